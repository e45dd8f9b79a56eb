"""Times the whole `beacon layer` process beside llm-compressor's GPTQ call, on synthetic layers.

With no names it prints every table, which takes about five minutes and 3 GB of temporary files.
Things that are compared take turns, and each is given its best time.
"""

import argparse
import functools
import os
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path

import torch
from harness import BEACON, Finished, print_header, print_row, run
from layer_peer import layer_error, time_peer, time_product, write_jobs
from soak_server import Server

SIDE = 4096
METHODS = ("beacon-plus", "beacon", "gptq")


class Bench:
    def __init__(self, folder: Path, threads: int, repeats: int) -> None:
        self.folder = folder
        self.threads = threads
        self.repeats = repeats
        self.result = folder / "result.safetensors"
        self.by_channels = write_jobs(folder, SIDE, 2 * SIDE, [1, 1024, SIDE, 14336])
        self.square = self.by_channels[2]

    def layer(
        self, job: Path, method: str, bits: int | str = 3, threads: int = 0, server: str = ""
    ) -> Finished:
        self.result.unlink(missing_ok=True)
        where = ["--server", server] if server else ["--devices", "cpu"]
        size = "--bits" if isinstance(bits, int) else "--grid"
        solver = ["--method", method, size, bits, "--loops", 4]
        threads = threads or self.threads
        return run(BEACON, "layer", job, "-o", self.result, *solver, *where, "--threads", threads)

    def timer(
        self, method: str, bits: int | str = 3, threads: int = 0, server: str = ""
    ) -> Callable[[], float]:
        return lambda: self.layer(self.square, method, bits, threads, server).seconds

    def best(self, timers: Sequence[Callable[[], float]]) -> list[float]:
        rounds = [[timer() for timer in timers] for _ in range(self.repeats)]
        return [min(times) for times in zip(*rounds, strict=True)]

    def compare(
        self, names: list[str], pair: Callable[[str], list[Callable[[], float]]], *methods: str
    ) -> None:
        print_header(["Method", *(f"{name}, s" for name in names), "Ratio"])
        for method in methods:
            first, second = self.best(pair(method))
            print_row(method, f"{first:.2f}", f"{second:.2f}", f"{first / second:.2f}")


def peer(bench: Bench) -> None:
    peers_result = bench.folder / "peer.safetensors"
    product, theirs, *ours = bench.best(
        [
            functools.partial(time_product, bench.square),
            functools.partial(time_peer, bench.square, peers_result, 3),
            *(bench.timer(method) for method in METHODS),
        ]
    )

    def row(name: str, seconds: float, result: Path) -> None:
        ratios = f"{seconds / theirs:.2f}", f"{seconds / product:.2f}"
        print_row(name, f"{seconds:.2f}", *ratios, f"{layer_error(bench.square, result):.4f}")

    print_header(["", "Seconds", "To the peer", f"In products of {product:.2f} s", "Layer error"])
    row("llm-compressor", theirs, peers_result)
    for method, seconds in zip(METHODS, ours, strict=True):
        bench.layer(bench.square, method)
        row(method, seconds, bench.result)


def threads(bench: Bench) -> None:
    """A matrix product shows what the machine's second core is worth."""

    def product(count: int) -> float:
        torch.set_num_threads(count)
        seconds = time_product(bench.square)
        torch.set_num_threads(bench.threads)
        return seconds

    def pair(method: str) -> list[Callable[[], float]]:
        if method == "torch.mm":
            return [functools.partial(product, count) for count in (1, 2)]
        return [bench.timer(method, threads=count) for count in (1, 2)]

    bench.compare(["One thread", "Two threads"], pair, *METHODS, "torch.mm")


def server_threads(bench: Bench) -> None:
    """The same on running servers, by their own clocks, so with no program to load."""

    def start(count: int) -> Server:
        return Server(bench.folder / f"server{count}.log", "--devices=cpu", f"--threads={count}")

    def job_seconds(method: str, server: Server) -> float:
        bench.layer(bench.square, method, server=server.address)
        job = server.events("job")[-1]
        return sum(float(str(job[f"{step}_seconds"])) for step in ("upload", "prepare", "solve"))

    with start(1) as one, start(2) as two:

        def pair(method: str) -> list[Callable[[], float]]:
            return [functools.partial(job_seconds, method, server) for server in (one, two)]

        bench.compare(["One thread", "Two threads"], pair, *METHODS)


def bits(bench: Bench) -> None:
    def pair(method: str) -> list[Callable[[], float]]:
        return [bench.timer(method, bits=width) for width in (8, 2)]

    bench.compare(["8 bits", "2 bits"], pair, *METHODS[:2])


def grids(bench: Bench) -> None:
    sizes: list[int | str] = ["Q4_K", 4]

    def pair(method: str) -> list[Callable[[], float]]:
        return [bench.timer(method, bits=grid) for grid in sizes]

    bench.compare(["Q4_K", "4 bits per channel"], pair, METHODS[0])


def remote(bench: Bench) -> None:
    flags = "--devices=cpu", f"--threads={bench.threads}"
    with Server(bench.folder / "server.log", *flags) as server:

        def pair(method: str) -> list[Callable[[], float]]:
            return [bench.timer(method, server=target) for target in (server.address, "")]

        bench.compare(["Loopback", "Embedded"], pair, METHODS[0])


def growth(bench: Bench, jobs: list[tuple[int, int, Path, Path]]) -> None:
    """The same job with one channel stands for start-up, reading and factorisation."""
    print_header(["Channels x inputs", "Seconds", "Of which fixed", "ps per C N^2", "Peak GiB"])
    for channel_count, input_count, job, one_channel in jobs:
        fixed = bench.layer(one_channel, METHODS[0]).seconds
        whole = bench.layer(job, METHODS[0])
        rate = (whole.seconds - fixed) / (channel_count * input_count**2) * 1e12
        figures = f"{whole.seconds:.2f}", f"{fixed:.2f}", f"{rate:.1f}", f"{whole.peak_gib:.2f}"
        print_row(f"{channel_count} x {input_count}", *figures)


def channels(bench: Bench) -> None:
    one, *jobs = bench.by_channels
    growth(bench, [(c, SIDE, job, one) for c, job in zip((1024, SIDE, 14336), jobs, strict=True)])


def inputs(bench: Bench) -> None:
    jobs = []
    for count in (SIDE, 8192, 14336):
        one, job = write_jobs(bench.folder, count, 1024, [1, 1024])
        jobs.append((1024, count, job, one))
    growth(bench, jobs)


def main() -> None:
    every = peer, threads, server_threads, bits, grids, remote, channels, inputs
    tables = {table.__name__: table for table in every}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", metavar="TABLE", help=", ".join(tables))
    parser.add_argument("--threads", type=int, default=len(os.sched_getaffinity(0)))
    parser.add_argument("--repeats", type=int, default=2)
    args = parser.parse_args()
    if unknown := set(args.tables) - set(tables):
        parser.error(f"no table is named {', '.join(unknown)}; choose from {', '.join(tables)}")
    torch.set_num_threads(args.threads)
    with tempfile.TemporaryDirectory(prefix="beacon-layer-speed-") as folder:
        bench = Bench(Path(folder), args.threads, args.repeats)
        for name in args.tables or tables:
            print(f"\n{name}\n")
            tables[name](bench)


if __name__ == "__main__":
    main()
