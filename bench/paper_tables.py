"""The three tables of the Beacon paper for a vision transformer, with beacon-plus beside them."""

import argparse
import itertools
import json
import os
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict, dataclass
from pathlib import Path

from harness import BEACON, print_header, print_row, run

# The paper's loops for each bit width. beacon-plus keeps its default.
LOOPS = {"1.58": 6, "2": 6, "3": 5, "4": 4}
METHODS = {
    "beacon": ["--method", "beacon"],
    "beacon, corrected": ["--method", "beacon", "--error-correction", "1"],
    "gptq": ["--method", "gptq"],
    "gptq-star": ["--method", "gptq-star"],
    "beacon-plus": [],
}


@dataclass
class Cell:
    top1: float
    seconds: float


class Results:
    """Every method at every width, tuned and not. A stopped benchmark goes on from its file."""

    def __init__(self, args: argparse.Namespace) -> None:
        self.args = args
        self.threads = ["--threads", max(1, len(os.sched_getaffinity(0)) // args.jobs)]
        path: Path = args.output / "results.json"
        settings = [str(v) for key, v in vars(args).items() if key not in ("output", "jobs")]
        saved = json.loads(path.read_text()) if path.exists() else {}
        cells = saved["cells"] if saved.get("settings") == settings else {}
        runs = itertools.product(METHODS, LOOPS, (False, True))
        missing = [run for run in runs if str(run) not in cells]
        with ThreadPoolExecutor(args.jobs) as pool:
            measured = pool.map(lambda run: self.measure(*run), missing)
            for key, cell in zip(missing, measured, strict=True):
                print(*key, cell, file=sys.stderr)
                cells[str(key)] = asdict(cell)
                path.write_text(json.dumps({"settings": settings, "cells": cells}, indent=1))
        self.cells = {key: Cell(**cell) for key, cell in cells.items()}

    def top1(self, model: Path) -> float:
        command = [BEACON, "eval", model, "--data", self.args.evaluation, "--json"]
        return run(*command, *self.threads).last_json()["top1"]

    def measure(self, method: str, bits: str, tuned: bool) -> Cell:
        args = self.args
        flags = [*METHODS[method], "--bits", bits, "--samples", args.samples, *self.threads]
        flags += ["--loops", LOOPS[bits]] if method != "beacon-plus" else []
        flags += ["--tune-epochs", args.tune_epochs] if tuned else []
        with tempfile.TemporaryDirectory() as scratch:
            output = Path(scratch) / "model"
            command = [BEACON, "quantize", args.model, "-o", output]
            finished = run(*command, "--calibration", args.calibration, *flags)
            return Cell(self.top1(output), finished.processor_seconds)

    def get(self, method: str, bits: str, tuned: bool) -> Cell:
        return self.cells[str((method, bits, tuned))]

    def both(self, method: str, bits: str) -> tuple[Cell, Cell]:
        return self.get(method, bits, tuned=False), self.get(method, bits, tuned=True)


def print_tables(results: Results, float_top1: float) -> None:
    def pair(method: str, bits: str, drop: bool = False) -> str:
        values = (float_top1 - c.top1 if drop else c.top1 for c in results.both(method, bits))
        return " / ".join(f"{value:.1f}" for value in values)

    def seconds(method: str, tuned: bool) -> float:
        return sum(results.get(method, bits, tuned).seconds for bits in LOOPS) / len(LOOPS)

    print(f"Float top-1: {float_top1:.1f}. Pairs are before / after tuning.")
    print("\nTable 1: top-1 without error correction, and with the default method.\n")
    print_header(["Bits", "beacon", "beacon-plus"])
    for bits in LOOPS:
        print_row(bits, pair("beacon", bits), pair("beacon-plus", bits))

    print("\nTable 2: the drop in top-1.\n")
    print_header(["", *(f"{bits} bits" for bits in LOOPS)])
    for method in ("gptq", "beacon", "beacon-plus"):
        print_row(method, *(pair(method, bits, drop=True) for bits in LOOPS))

    print("\nTable 3: top-1 of every method, and a run's mean time.\n")
    print_header(["Bits", *METHODS])
    for bits in LOOPS:
        print_row(bits, *(pair(method, bits) for method in METHODS))
    print_row(
        "Processor seconds", *(f"{seconds(m, False):.1f} / {seconds(m, True):.0f}" for m in METHODS)
    )
    print_row(
        "Ratio to gptq", *(f"{seconds(m, False) / seconds('gptq', False):.2f}" for m in METHODS)
    )


def plot(results: Results, float_top1: float, path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 3.6), layout="constrained")
    left, right = figure.subplots(1, 2, sharey=True)
    widths = [float(bits) for bits in LOOPS]
    for axes, tuned in ((left, False), (right, True)):
        axes.axhline(float_top1, color="grey", linestyle=":", label="float")
        for method in METHODS:
            top1 = [results.get(method, bits, tuned).top1 for bits in LOOPS]
            axes.plot(widths, top1, marker="o", label=method)
        axes.set(title="After tuning" if tuned else "Before tuning", xlabel="bits")
        axes.set_xticks(widths, list(LOOPS))
    left.set_ylabel("top-1, %")
    right.legend(loc="lower right")
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", type=Path, help="a timm or transformers folder")
    parser.add_argument("calibration", type=Path, help="images to calibrate and tune on")
    parser.add_argument("evaluation", type=Path, help="other images, with labels")
    parser.add_argument("--samples", type=int, default=128)
    parser.add_argument("--tune-epochs", type=int, default=1, help="default: the paper's 1")
    parser.add_argument("--jobs", type=int, default=1, help="runs at once, which share the cores")
    parser.add_argument("--output", type=Path, default=Path("build/paper-tables"))
    args = parser.parse_args()

    args.output.mkdir(parents=True, exist_ok=True)
    results = Results(args)
    float_top1 = results.top1(args.model)
    print_tables(results, float_top1)
    plot(results, float_top1, args.output / "top1.png")
    print(f"\nThe plot and the figures are in {args.output}; remove that folder to measure anew.")


if __name__ == "__main__":
    main()
