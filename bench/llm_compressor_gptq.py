"""Quantizes a model with llm-compressor's GPTQ, and prints the seconds from loading to saving."""

import json
import time

import torch
from datasets import Dataset
from llmcompressor import oneshot
from llmcompressor.modifiers.quantization import GPTQModifier
from peer_inputs import calibration_windows, peer_parser
from transformers import AutoModelForCausalLM, AutoTokenizer


def main() -> None:
    parser = peer_parser(__doc__)
    parser.add_argument("--observer", help="default: llm-compressor's own")
    args = parser.parse_args()

    weights = {"num_bits": args.bits, "type": "int", "symmetric": False, "strategy": "channel"}
    if args.group_size:
        weights |= {"strategy": "group", "group_size": args.group_size}
    if args.observer:
        weights["observer"] = args.observer

    start = time.perf_counter()
    # float32, as bfloat16 is several times slower on a CPU.
    model = AutoModelForCausalLM.from_pretrained(args.model, dtype=torch.float32)
    tokenizer = AutoTokenizer.from_pretrained(args.model)
    windows = calibration_windows(args, tokenizer)
    columns = {"input_ids": windows.tolist(), "attention_mask": torch.ones_like(windows).tolist()}
    groups = {"group_0": {"targets": ["Linear"], "weights": weights}}
    oneshot(
        model=model,
        processor=tokenizer,
        dataset=Dataset.from_dict(columns),
        recipe=GPTQModifier(config_groups=groups, ignore=["lm_head"]),
        max_seq_length=args.sequence_length,
        num_calibration_samples=args.samples,
    )
    model.save_pretrained(args.output, save_compressed=True)
    tokenizer.save_pretrained(args.output)
    print(json.dumps({"seconds": time.perf_counter() - start}))


if __name__ == "__main__":
    main()
