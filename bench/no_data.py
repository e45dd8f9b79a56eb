"""Quantizes a language model on its own text and on given files, and scores each on other texts."""

import argparse
import json
import tempfile
from pathlib import Path

from harness import BEACON, SMOLLM2, print_header, print_row, run, score


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("evaluation", type=Path, nargs="+", help="text files to score on")
    parser.add_argument("--model", type=Path, default=SMOLLM2)
    parser.add_argument("--calibration", type=Path, action="append", default=[], help="adds a run")
    parser.add_argument("--bits", default="3")
    parser.add_argument("--group-size", type=int, default=0)
    parser.add_argument("--samples", type=int, default=32)
    parser.add_argument("--sequence-length", type=int, default=512)
    parser.add_argument("--judge", type=Path, help="a scoring script to use instead of beacon eval")
    args = parser.parse_args()
    flags = ["--bits", args.bits, "--group-size", args.group_size, "--samples", args.samples]
    flags += ["--sequence-length", args.sequence_length]

    columns = [f"KL on {text.name}" for text in args.evaluation]
    print_header(["Data", *columns, "Closing KL", "Seconds", "Sampling", "Closing check", "GiB"])
    for data in (None, *args.calibration):
        with tempfile.TemporaryDirectory() as scratch:
            output = Path(scratch) / "model"
            source = ["--calibration", data] if data else []
            finished = run(BEACON, "quantize", args.model, "-o", output, *flags, *source)
            report = json.loads((output / "report.json").read_text())
            kls = [score(args.model, output, text, args.judge)["kl"] for text in args.evaluation]
        check = report["held_out"]
        shares = [
            part / report["seconds"] for part in (report["sampling_seconds"], check["seconds"])
        ]
        print_row(
            data.name if data else "none",
            *(f"{kl:.3f}" for kl in (*kls, check["kl"])),
            f"{finished.seconds:.0f}",
            *(f"{share:.0%}" for share in shares),
            f"{finished.peak_gib:.2f}",
        )


if __name__ == "__main__":
    main()
