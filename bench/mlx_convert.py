"""Beacon's MLX output beside mlx_lm.convert's, at the same bits and groups.

`beacon eval` scores both folders. mlx_lm.convert rounds to nearest, and uses no calibration text.
"""

import argparse
import sys
import tempfile
from pathlib import Path

from harness import BEACON, SMOLLM2, print_header, print_row, run, score


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("calibration", type=Path, help="a text file")
    parser.add_argument("evaluation", type=Path, nargs="+", help="other text files")
    parser.add_argument("--model", type=Path, default=SMOLLM2)
    parser.add_argument("--bits", type=int, nargs="+", default=[3])
    parser.add_argument("--group-size", type=int, default=64)
    parser.add_argument("--samples", type=int, default=32)
    parser.add_argument("--sequence-length", type=int, default=512)
    return parser.parse_args()


def main() -> None:
    args = parse_arguments()
    columns = [f"KL on {text.name}" for text in args.evaluation]
    print_header(["Bits", "Quantizer", *columns, "MiB", "Processor seconds"])
    for bits in args.bits:
        theirs = [sys.executable, "-m", "mlx_lm", "convert", "--hf-path", args.model, "--quantize"]
        theirs += ["--q-bits", bits, "--q-group-size", args.group_size, "--mlx-path"]
        ours = [BEACON, "quantize", args.model, "--format", "mlx", "--bits", bits]
        ours += ["--group-size", args.group_size, "--calibration", args.calibration]
        ours += ["--samples", args.samples, "--sequence-length", args.sequence_length, "-o"]
        for name, command in (("mlx_lm.convert", theirs), ("Beacon", ours)):
            with tempfile.TemporaryDirectory() as scratch:
                output = Path(scratch) / "model"
                seconds = run(*command, output).processor_seconds
                size = sum(path.stat().st_size for path in output.glob("*.safetensors"))
                kls = [score(args.model, output, text, None)["kl"] for text in args.evaluation]
            quality = (f"{kl:.3f}" for kl in kls)
            print_row(bits, name, *quality, f"{size / 2**20:.2f}", f"{seconds:.0f}")


if __name__ == "__main__":
    main()
