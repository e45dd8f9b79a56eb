"""Mixtures of experts: quality beside llm-compressor; memory, time and resuming at real sizes."""

import argparse
import json
import random
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import torch
from expert_models import QWEN3_30B, create_random, restore_names, upcycle
from harness import BEACON, ROOT, SMOLLM2, print_header, print_row, run, score


def quality(args: argparse.Namespace, scratch: Path) -> None:
    """KL at 3 bits, on a Mixtral whose experts are made from a dense model's MLPs."""
    model = upcycle(args.model, args.calibration, scratch / "model", args.blocks)
    flags = ["--calibration", args.calibration, "--bits", 3, "--group-size", args.group_size]
    flags += ["--samples", args.samples, "--sequence-length", args.sequence_length]
    peer = [args.peer_python, ROOT / "bench/llm_compressor_gptq.py"]
    columns = [f"KL on {text.name} (ratio)" for text in args.evaluation]
    print_header(["Quantizer", *columns, "Processor seconds"])
    first: list[float] = []
    for name, program in (("llm-compressor", peer), ("Beacon", [BEACON, "quantize"])):
        own = ["--observer", args.observer] if program is peer else ["--no-held-out-check"]
        finished = run(*program, model, "-o", scratch / name, *flags, *own)
        if program is peer:
            restore_names(scratch / name)
        kls = [score(model, scratch / name, text, args.judge)["kl"] for text in args.evaluation]
        first = first or kls
        cells = (f"{kl:.4f} ({kl / theirs:.2f})" for kl, theirs in zip(kls, first, strict=True))
        print_row(name, *cells, f"{finished.processor_seconds:.0f}")


@contextmanager
def replica() -> Iterator[str]:
    command = [str(BEACON.with_name("beacon-server")), "--log-format=json"]
    command += ["--listen=127.0.0.1:0", "--metrics-listen=127.0.0.1:0"]
    command += ["--threads=1"]
    with subprocess.Popen(command, stderr=subprocess.PIPE) as process:
        assert process.stderr
        events = (json.loads(line) for line in process.stderr if line.startswith(b"{"))
        address = next(event["address"] for event in events if event["event"] == "listening")
        # The log must go somewhere, or the server would wait on a full pipe.
        with subprocess.Popen(["cat"], stdin=process.stderr, stdout=subprocess.DEVNULL):
            try:
                yield address
            finally:
                process.terminate()


def scale(args: argparse.Namespace, scratch: Path) -> None:
    """Random blocks with Qwen3-30B-A3B's sizes."""
    sizes = QWEN3_30B | {"num_hidden_layers": args.blocks} | json.loads(args.sizes)
    model = create_random(scratch / "model", sizes)
    ids = scratch / "ids.jsonl"
    tokens = torch.randint(sizes["vocab_size"], (args.samples * args.sequence_length,))
    ids.write_text(json.dumps({"input_ids": tokens.tolist()}))

    def command(name: str, *flags: object) -> list[str]:
        words = [BEACON, "quantize", model, "-o", scratch / name, "--calibration", ids, "--bits", 3]
        words += ["--samples", args.samples, "--sequence-length", args.sequence_length]
        return [str(word) for word in (*words, "--method", args.method, *flags)]

    def weights(name: str) -> list[bytes]:
        return [path.read_bytes() for path in sorted((scratch / name).glob("*.safetensors"))]

    def report(name: str, *flags: object) -> float:
        finished = run(*command(name, *flags))
        hours = finished.seconds * 48 / args.blocks / 3600
        same = weights(name) == weights("embedded")
        cells = (f"{finished.seconds:.0f}", f"{hours:.1f}", f"{finished.peak_gib:.2f}", same)
        print_row(name, *cells)
        return finished.seconds

    print_header(["Run", "Seconds", "Hours for 48 blocks", "Peak GiB", "Same bytes"])
    seconds = report("embedded")
    for count in args.replicas:
        with ExitStack() as stack:
            addresses = [stack.enter_context(replica()) for _ in range(count)]
            report(f"{count} replicas of one thread", "--server", ",".join(addresses))
    moments = random.Random(0)
    for attempt in range(args.kills):
        moment = moments.uniform(0, 0.95 * seconds)
        name = f"kill {attempt + 1}, at {moment:.0f} s"
        with subprocess.Popen(
            command(name), stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
        ) as p:
            time.sleep(moment)
            p.kill()
        if not (scratch / name).exists():
            report(name)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parts = parser.add_subparsers(required=True)
    first, second = (
        parts.add_parser(part.__name__, description=part.__doc__) for part in (quality, scale)
    )
    first.set_defaults(part=quality, blocks=6, samples=32)
    first.add_argument("--model", type=Path, default=SMOLLM2, help="a Llama")
    first.add_argument("--calibration", type=Path, required=True, help="a text file")
    first.add_argument("--evaluation", type=Path, nargs="+", required=True, help="others")
    first.add_argument("--group-size", type=int, default=64)
    first.add_argument(
        "--judge", type=Path, help="a script that scores in the place of beacon eval"
    )
    first.add_argument("--observer", default="imatrix_mse", help="llm-compressor's")
    first.add_argument("--peer-python", default=sys.executable, help="one that has llm-compressor")
    second.set_defaults(part=scale, blocks=2, samples=8)
    second.add_argument("--sizes", default="{}", help="JSON that changes the config")
    second.add_argument("--method", default="beacon-plus")
    second.add_argument("--replicas", type=int, nargs="*", default=[1, 2])
    second.add_argument("--kills", type=int, default=2)
    for part in (first, second):
        part.add_argument("--blocks", type=int, default=argparse.SUPPRESS)
        part.add_argument("--samples", type=int, default=argparse.SUPPRESS)
        part.add_argument("--sequence-length", type=int, default=512)
    args = parser.parse_args()
    torch.manual_seed(0)
    torch.set_grad_enabled(False)
    with tempfile.TemporaryDirectory() as scratch:
        args.part(args, Path(scratch))


if __name__ == "__main__":
    main()
