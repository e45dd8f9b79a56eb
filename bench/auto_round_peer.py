"""Quantizes a model with auto-round, and prints the seconds from loading to saving.

The weights are saved expanded, so that any scorer reads them.
"""

import json
import time

import torch
from auto_round import AutoRound
from auto_round.algorithms.transforms.spinquant import SpinQuantConfig, SpinQuantPreprocessor
from peer_inputs import calibration_windows, peer_parser
from transformers import AutoModelForCausalLM, AutoTokenizer


def main() -> None:
    parser = peer_parser(__doc__)
    parser.add_argument("--iterations", type=int, default=200, help="for each block")
    parser.add_argument("--batch-size", type=int, default=1)
    parser.add_argument("--rotate", action="store_true", help="its QuaRot, folded into the weights")
    parser.add_argument(
        "--neuqi", action="store_true", help="its search for scales and zero points"
    )
    parser.add_argument("--extensions", action="store_true", help="SignRoundV2; a symmetric grid")
    args = parser.parse_args()

    start = time.perf_counter()
    # float32, as bfloat16 is several times slower on a CPU.
    model = AutoModelForCausalLM.from_pretrained(args.model, dtype=torch.float32)
    tokenizer = AutoTokenizer.from_pretrained(args.model)
    if args.rotate:
        rotation = SpinQuantConfig(online_r1_rotation=False, random_r1=True)
        SpinQuantPreprocessor(model, rotation).preprocess()
    quantizer = AutoRound(
        model,
        tokenizer=tokenizer,
        bits=args.bits,
        group_size=args.group_size or -1,
        sym=args.extensions,
        dataset=list(calibration_windows(args, tokenizer).split(1)),
        nsamples=args.samples,
        seqlen=args.sequence_length,
        iters=args.iterations,
        batch_size=args.batch_size,
        enable_neuqi=args.neuqi,
        enable_alg_ext=args.extensions,
        amp=False,
        device_map="cpu",
        low_cpu_mem_usage=False,
    )
    model, _ = quantizer.quantize()
    model.save_pretrained(args.output)
    tokenizer.save_pretrained(args.output)
    print(json.dumps({"seconds": time.perf_counter() - start}))


if __name__ == "__main__":
    main()
