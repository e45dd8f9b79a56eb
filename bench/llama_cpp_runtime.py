"""Beacon's GGUF files beside llama-quantize's with an importance matrix, scored in llama.cpp.

Both sides calibrate on the same token ids. A run is a type such as Q4_K_M, perhaps followed by
",pure" or ",rotate", or else "size:TYPE" for --target-size at the size of our own such file.
"""

import argparse
import json
import os
import re
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

from harness import BEACON, LLAMA_CPP, ROOT, print_header, print_row, run
from size_plot import OURS, TARGETED, THEIRS, Point, draw

CONVERTER = Path(__file__).with_name("llama_cpp_convert.py")
WINDOW = 512
THREADS = len(os.sched_getaffinity(0))
DEFAULT_RUNS = ["Q2_K,pure", "Q3_K,pure", "Q4_K,pure", "IQ4_XS,pure", "Q3_K_M", "Q4_K_M"]


def tool(name: str, *arguments: object) -> str:
    finished = run(LLAMA_CPP / "bin" / f"llama-{name}", *arguments)
    return finished.output + finished.log


def spread_windows(model: Path, source: Path, count: int, text: Path) -> None:
    """Writes evenly spaced windows as one text, and beside it the ids that llama.cpp will cut."""
    from transformers import AutoTokenizer

    tokenizer = AutoTokenizer.from_pretrained(model)
    ids = tokenizer(source.read_text(), add_special_tokens=False).input_ids
    # One window more, as the joins may cost a few tokens.
    starts = [i * (len(ids) // WINDOW - 1) // count * WINDOW for i in range(count + 1)]
    text.write_text("".join(tokenizer.decode(ids[start : start + WINDOW]) for start in starts))
    ids = tokenizer(text.read_text()).input_ids[: count * WINDOW]
    if ids[0] == tokenizer.bos_token_id:
        ids[::WINDOW] = [tokenizer.bos_token_id] * count
    text.with_suffix(".jsonl").write_text(json.dumps({"input_ids": ids}) + "\n")


@dataclass
class Bench:
    """Makes each file once, so that a later command with the same folder goes on from there."""

    model: Path
    calibration: Path
    fields: list[Path]
    samples: int
    windows: int
    work: Path

    def text(self, source: Path, count: int) -> Path:
        path = self.work / f"{source.stem}-{count}.txt"
        if not path.exists():
            spread_windows(self.model, source, count, path)
        return path

    def chunks(self, source: Path, count: int) -> list[object]:
        sizes = ["-c", WINDOW, "-b", WINDOW, "--chunks", count, "-t", THREADS, "--no-escape"]
        return ["-f", self.text(source, count), *sizes]

    def float_file(self) -> Path:
        path = self.work / "float.gguf"
        if not path.exists():
            with tempfile.TemporaryDirectory() as scratch:
                rounded = Path(scratch) / "rounded"
                flags = ["--format", "gguf", "--bits", 8, "--method", "rtn", "--no-held-out-check"]
                run(BEACON, "quantize", self.model, "-o", rounded, *flags)
                run(sys.executable, CONVERTER, self.model, rounded / "model.gguf", path)
        return path

    def theirs(self, name: str) -> Path:
        matrix = self.work / "imatrix.gguf"
        if not matrix.exists():
            chunks = self.chunks(self.calibration, self.samples)
            tool("imatrix", "-m", self.float_file(), *chunks, "--no-ppl", "-o", matrix)
        kind, *options = name.split(",")
        path = self.work / f"theirs-{name}.gguf"
        if not path.exists():
            # Its --pure reaches the embeddings and the head too, and ours leaves them their types.
            ends = ["--token-embedding-type", "q6_k", "--output-tensor-type", "q6_k"]
            flags = ["--imatrix", matrix, *(["--pure", *ends] if "pure" in options else [])]
            tool("quantize", *flags, self.float_file(), path, kind, THREADS)
        return path

    def ours(self, name: str) -> Path:
        folder = self.work / f"ours-{name}"
        if not folder.exists():
            kind, *options = name.split(",")
            flags: list[object] = ["--type", kind]
            if kind.startswith("size:"):
                size = self.ours(kind.removeprefix("size:")).stat().st_size
                flags = ["--format", "gguf", "--target-size", size]
            flags += [f"--{option}" for option in options]
            ids = self.text(self.calibration, self.samples).with_suffix(".jsonl")
            flags += ["--calibration", ids, "--samples", self.samples, "--sequence-length", WINDOW]
            run(BEACON, "quantize", self.model, "-o", folder, *flags, "--no-held-out-check")
        return next(folder.glob("*.gguf"))

    def kl(self, path: Path, field: Path) -> float:
        """llama-perplexity scores the second half of each window."""
        log = path.with_suffix(f".{field.stem}-{self.windows}.log")
        if not log.exists():
            base = self.work / f"{field.stem}-{self.windows}.logits"
            flags = [*self.chunks(field, self.windows), "--kl-divergence-base", base]
            if not base.exists():
                tool("perplexity", "-m", self.float_file(), *flags)
            log.write_text(tool("perplexity", "-m", path, *flags, "--kl-divergence"))
        return float(re.findall(r"Mean +KLD: +(\S+)", log.read_text())[0])


def tokens_per_second(*paths: Path) -> list[float]:
    """Of generation: the files take turns, and each is given its best of three."""

    def once(path: Path) -> float:
        flags = ["-p", 0, "-n", 64, "-r", 1, "-t", THREADS, "-o", "json"]
        with tempfile.TemporaryDirectory() as scratch:
            link = Path(scratch) / "model.gguf"  # llama-bench would split the path at its commas.
            link.symlink_to(path.resolve())
            output = run(LLAMA_CPP / "bin" / "llama-bench", "-m", link, *flags).output
        return float(json.loads(output)[0]["avg_ts"])

    rounds = [[once(path) for path in paths] for _ in range(3)]
    return [max(speeds) for speeds in zip(*rounds, strict=True)]


def compare(bench: Bench, runs: list[str], with_speed: bool, plot: Path | None) -> None:
    sides: dict[str, list[Point]] = {}
    columns = [f"{side}, {field.stem}" for field in bench.fields for side in ("KL", "Ratio")]
    print_header(["Ours / llama.cpp's", "Bytes", *columns, *["Tokens a second"] * with_speed])
    for name in runs:
        peer = name.removeprefix("size:").replace(",rotate", "")
        files = bench.ours(name), bench.theirs(peer)
        cells = [" / ".join(str(path.stat().st_size) for path in files)]
        for field in bench.fields:
            ours, theirs = (bench.kl(path, field) for path in files)
            cells += [f"{ours:.4f} / {theirs:.4f}", f"{ours / theirs:.2f}"]
        if with_speed:
            cells.append("{:.0f} / {:.0f}".format(*tokens_per_second(*files)))
        print_row(name, *cells)
        own = TARGETED if name.startswith("size:") else OURS
        for side, path in zip((own, THEIRS), files, strict=True):
            kls = [bench.kl(path, field) for field in bench.fields]
            point = Point(peer.removesuffix(",pure"), path.stat().st_size, kls)
            sides.setdefault(side, []).append(point)
    if plot:
        draw(sides, [field.stem for field in bench.fields], plot)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", type=Path, help="K types need widths that are multiples of 256")
    parser.add_argument("calibration", type=Path, help="a text file")
    parser.add_argument("fields", type=Path, nargs="+", help="text files to score on")
    parser.add_argument("--runs", nargs="+", default=DEFAULT_RUNS)
    parser.add_argument("--samples", type=int, default=32, help="calibration windows")
    parser.add_argument("--windows", type=int, default=20, help="scored windows of each field")
    parser.add_argument("--speed", action="store_true", help="also time generation")
    parser.add_argument("--plot", type=Path, help="draw KL against size in this image file")
    parser.add_argument("--work", type=Path, help="keep the files here, and use those that it has")
    args = parser.parse_args()
    if not (LLAMA_CPP / "bin" / "llama-perplexity").exists():
        run(ROOT / "scripts" / "build-llama-cpp")
    with tempfile.TemporaryDirectory() as scratch:
        work = args.work or Path(scratch)
        work.mkdir(exist_ok=True)
        bench = Bench(args.model, args.calibration, args.fields, args.samples, args.windows, work)
        compare(bench, args.runs, args.speed, args.plot)


if __name__ == "__main__":
    main()
