"""Beacon beside llm-compressor and auto-round on one language model: quality, time and peak memory.

A run is BITS[gGROUP]:QUANTIZER. Flags may follow, each after a comma and without its dashes, as in
3:beacon-plus,rotate,tune-epochs=1 or 3:auto-round,iterations=100.
"""

import argparse
import sys
import tempfile
from pathlib import Path

from harness import AUTO_ROUND, BEACON, SMOLLM2, print_header, print_row, run, score

BENCH = Path(__file__).parent
GPTQ = [sys.executable, BENCH / "llm_compressor_gptq.py"]
PEERS: dict[str, list[object]] = {
    # This observer gives it a far better model than its default, min-max.
    "llm-compressor": [*GPTQ, "--observer", "imatrix_mse"],
    "llm-compressor-defaults": [*GPTQ],
    "auto-round": ["env", f"PYTHONPATH={AUTO_ROUND}", sys.executable, BENCH / "auto_round_peer.py"],
}
DEFAULT_RUNS = [
    "3:llm-compressor-defaults",
    *(f"3:{name}" for name in ("llm-compressor", "beacon-plus", "beacon")),
    *(
        f"{setting}:{name}"
        for setting in ("4", "3g64", "2g64")
        for name in ("llm-compressor", "beacon-plus")
    ),
]


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("calibration", type=Path, help="a text file")
    parser.add_argument("evaluation", type=Path, nargs="*", help="text files to score on")
    parser.add_argument("--model", type=Path, default=SMOLLM2)
    parser.add_argument("--blocks", type=int, help="keep only so many of the model's blocks")
    parser.add_argument("--samples", type=int, default=32)
    parser.add_argument("--sequence-length", type=int, default=512)
    parser.add_argument("--judge", type=Path, help="a scoring script to use instead of beacon eval")
    parser.add_argument("--runs", nargs="+", default=DEFAULT_RUNS, help="default: %(default)s")
    return parser.parse_args()


def shorten(model: Path, blocks: int, folder: Path) -> Path:
    from transformers import AutoModelForCausalLM, AutoTokenizer

    AutoModelForCausalLM.from_pretrained(model, num_hidden_layers=blocks).save_pretrained(folder)
    AutoTokenizer.from_pretrained(model).save_pretrained(folder)
    return folder


def compare(args: argparse.Namespace, model: Path) -> None:
    columns = [f"KL on {text.name}" for text in args.evaluation]
    print_header(["Bits", "Groups", "Quantizer", *columns, "Seconds", "Ratio", "GiB"])
    # For each setting, the peer's quickest run so far.
    peer_seconds: dict[str, float] = {}
    for setting, name in (text.split(":") for text in args.runs):
        bits, _, group = setting.partition("g")
        with tempfile.TemporaryDirectory() as scratch:
            output = Path(scratch) / "model"
            common = [model, "-o", output, "--calibration", args.calibration, "--bits", bits]
            common += ["--group-size", group or 0, "--sequence-length", args.sequence_length]
            quantizer, *flags = name.split(",")
            if not any(flag.startswith("samples=") for flag in flags):
                flags.append(f"samples={args.samples}")
            common += [f"--{flag}" for flag in flags]
            if quantizer in PEERS:
                finished = run(*PEERS[quantizer], *common)
                seconds = finished.last_json()["seconds"]
                peer_seconds[setting] = min(seconds, peer_seconds.get(setting, seconds))
                ratio = ""
            else:
                common += ["--no-held-out-check", "--method", quantizer]
                finished = run(BEACON, "quantize", *common)
                seconds = finished.seconds
                ratio = f"{seconds / peer_seconds[setting]:.2f}" if setting in peer_seconds else ""
            kls = [score(model, output, text, args.judge)["kl"] for text in args.evaluation]
        cost = f"{seconds:.0f}", ratio, f"{finished.peak_gib:.2f}"
        print_row(bits, group, name, *(f"{kl:.4f}" for kl in kls), *cost)


def main() -> None:
    args = parse_arguments()
    with tempfile.TemporaryDirectory() as scratch:
        compare(
            args, shorten(args.model, args.blocks, Path(scratch)) if args.blocks else args.model
        )


if __name__ == "__main__":
    main()
