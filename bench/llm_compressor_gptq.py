"""Quantizes a model with llm-compressor's GPTQ, and prints the seconds from loading to saving."""

import argparse
import json
import time
from pathlib import Path

import torch
from datasets import Dataset
from llmcompressor import oneshot
from llmcompressor.modifiers.quantization import GPTQModifier
from transformers import AutoModelForCausalLM, AutoTokenizer


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", type=Path)
    parser.add_argument("-o", "--output", type=Path, required=True)
    parser.add_argument("--calibration", type=Path, required=True)
    for flag in ("--bits", "--group-size", "--samples", "--sequence-length"):
        parser.add_argument(flag, type=int, required=True)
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
    ids = torch.tensor(tokenizer(args.calibration.read_text()).input_ids)
    windows = ids.unfold(0, args.sequence_length, args.sequence_length)
    windows = windows[torch.linspace(0, len(windows) - 1, args.samples).long()]
    if ids[0] == tokenizer.bos_token_id:
        windows[:, 0] = tokenizer.bos_token_id  # As every prompt of such a model begins.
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
