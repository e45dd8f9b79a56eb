"""Times `beacon layer` on one square layer, embedded and through a server on loopback, by turns,
and sets the server's peak memory beside what it reserved for the job."""

import argparse
import filecmp
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
from safetensors.numpy import save_file
from soak_server import ROOT, Server


def write_job(path: Path, size: int) -> None:
    rng = np.random.default_rng(0)
    directions = rng.standard_normal((256, size), np.float32)
    gram = directions.T @ directions + 16 * np.eye(size, dtype=np.float32)
    save_file({"weight": rng.standard_normal((size, size), np.float32), "gram": gram}, path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=4096)
    parser.add_argument("--method", default="beacon-plus")
    parser.add_argument("--repeats", type=int, default=3)
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as name, Server(Path(name, "log")) as server:
        idle_mib = server.peak_resident_mib()
        write_job(Path(name, "job"), args.size)
        layer = [str(ROOT / "build/bin/beacon"), "layer", f"{name}/job", "--bits=3", "--overwrite"]

        def seconds(output: str, *flags: str) -> float:
            start = time.monotonic()
            command = [*layer, "--method", args.method, "-o", f"{name}/{output}", *flags]
            subprocess.run(command, check=True, capture_output=True)
            return time.monotonic() - start

        pairs = [
            (seconds("embedded"), seconds("remote", "--server", server.address))
            for _ in range(args.repeats)
        ]
        embedded, remote = np.median(pairs, axis=0)
        print(f"embedded {embedded:.2f} s, remote {remote:.2f} s: {remote / embedded:.3f} times")
        print("same bytes:", filecmp.cmp(f"{name}/embedded", f"{name}/remote", shallow=False))
        reserved_mib = int(str(server.events("job")[0]["reserved_bytes"])) / 2**20
        peak_mib = server.peak_resident_mib()
        print(f"server: {idle_mib:.0f} MiB idle, {peak_mib:.0f} peak, {reserved_mib:.0f} reserved")
        print(server.events("job")[-1])


if __name__ == "__main__":
    main()
