"""What the model benchmarks share: running programs, timing them, and printing tables."""

import json
import subprocess
import sys
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
BEACON = ROOT / "build" / "bin" / "beacon"
AUTO_ROUND = ROOT / "build" / "auto-round"
LLAMA_CPP = ROOT / "build" / "llama.cpp"
SMOLLM2 = ROOT / "build" / "models" / "smollm2-q4_1"


@dataclass
class Finished:
    output: str
    seconds: float
    processor_seconds: float
    peak_gib: float
    log: str

    def last_json(self) -> dict[str, float]:
        values: dict[str, float] = json.loads(self.output.splitlines()[-1])
        return values


def run(*command: object) -> Finished:
    """Runs a program to its end. Its log is shown only if it fails."""
    words = [str(word) for word in command]
    start = time.perf_counter()
    # GNU time starts it, because a child of this process would inherit our own peak memory.
    result = subprocess.run(["time", "-f", "\n%U %S %M", *words], capture_output=True, text=True)
    seconds = time.perf_counter() - start
    if result.returncode != 0:
        sys.exit(f"{' '.join(words)} failed:\n{result.stderr[-4000:]}")
    user, system, peak_kib = map(float, result.stderr.split()[-3:])
    return Finished(result.stdout, seconds, user + system, peak_kib / 2**20, result.stderr)


def score(model: Path, quantized: Path, data: Path, judge: Path | None) -> dict[str, float]:
    """By `beacon eval`, or by a script that takes FLOAT_DIR QUANTIZED_DIR DATA and prints JSON."""
    if judge:
        return run(sys.executable, judge, model, quantized, data).last_json()
    return run(
        BEACON, "eval", quantized, "--data", data, "--reference", model, "--json"
    ).last_json()


def print_row(*cells: object) -> None:
    print("| " + " | ".join(str(cell) for cell in cells) + " |", flush=True)


def print_header(cells: Sequence[object]) -> None:
    print_row(*cells)
    print("|" + "---|" * len(cells), flush=True)
