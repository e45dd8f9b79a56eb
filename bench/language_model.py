"""Beacon beside llm-compressor's GPTQ on one language model: quality, time and peak memory."""

import argparse
import sys
import tempfile
from pathlib import Path

from harness import BEACON, SMOLLM2, print_header, print_row, run, score

PEER = Path(__file__).with_name("llm_compressor_gptq.py")
# The peer's observers. imatrix_mse gives it a far better model than its default, min-max.
PEERS = {"llm-compressor": "imatrix_mse", "llm-compressor-defaults": None}
DEFAULT_RUNS = [
    *(f"3:{name}" for name in (*PEERS, "beacon-plus", "beacon")),
    *(
        f"{setting}:{name}"
        for setting in ("4", "3g64", "2g64")
        for name in ("llm-compressor", "beacon-plus")
    ),
]


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("calibration", type=Path, help="a text file")
    parser.add_argument("evaluation", type=Path, help="another text file")
    parser.add_argument("--model", type=Path, default=SMOLLM2)
    parser.add_argument("--samples", type=int, default=32)
    parser.add_argument("--sequence-length", type=int, default=512)
    parser.add_argument("--judge", type=Path, help="a scoring script to use instead of beacon eval")
    parser.add_argument(
        "--runs",
        nargs="+",
        default=DEFAULT_RUNS,
        metavar="BITS[gGROUP]:QUANTIZER",
        help=f"default: {' '.join(DEFAULT_RUNS)}",
    )
    return parser.parse_args()


def main() -> None:
    args = parse_arguments()
    print_header(["Bits", "Groups", "Quantizer", "KL", "Perplexity", "Seconds", "Ratio", "GiB"])
    # For each setting, the peer's quickest run so far.
    peer_seconds: dict[str, float] = {}
    for setting, name in (text.split(":") for text in args.runs):
        bits, _, group = setting.partition("g")
        with tempfile.TemporaryDirectory() as scratch:
            output = Path(scratch) / "model"
            common = [args.model, "-o", output, "--calibration", args.calibration, "--bits", bits]
            common += ["--group-size", group or 0, "--samples", args.samples]
            common += ["--sequence-length", args.sequence_length]
            if name in PEERS:
                observer = ["--observer", PEERS[name]] if PEERS[name] else []
                finished = run(sys.executable, PEER, *common, *observer)
                seconds = finished.last_json()["seconds"]
                peer_seconds[setting] = min(seconds, peer_seconds.get(setting, seconds))
                ratio = ""
            else:
                finished = run(BEACON, "quantize", *common, "--method", name, "--no-held-out-check")
                seconds = finished.seconds
                ratio = f"{seconds / peer_seconds[setting]:.2f}" if setting in peer_seconds else ""
            scores = score(args.model, output, args.evaluation, args.judge)
        quality = f"{scores['kl']:.3f}", f"{scores['perplexity']:.1f}"
        cost = f"{seconds:.0f}", ratio, f"{finished.peak_gib:.2f}"
        print_row(bits, group, name, *quality, *cost)


if __name__ == "__main__":
    main()
