"""Offers one server more work than its memory holds, some of it cancelled or malformed.

Exits with 1 unless the server survives, every result equals that of the same job run alone, memory
stays within the budget plus a fixed overhead, health is prompt, and every gauge returns to zero.
"""

import argparse
import hashlib
import multiprocessing
import random
import sys
import tempfile
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

import grpc
import numpy as np
from grpc_health.v1 import health_pb2, health_pb2_grpc
from soak_server import ROOT, Server

sys.path.append(str(ROOT / "proto"))
api, services = grpc.protos_and_services("beacon/v1/quantizer.proto")

OVERHEAD_MIB = 768
HEALTH_LIMIT_SECONDS = 0.1
JOB_TIMEOUT_SECONDS = 120
DIRECT = [("grpc.enable_http_proxy", 0), ("grpc.use_local_subchannel_pool", 1)]
SHAPES = [(1, 7), (48, 100), (96, 64), (200, 128), (64, 256), (384, 192)] * 8
SHAPES += [(256, 512), (512, 384), (128, 1024), (1024, 256), (64, 1536)]
GAUGES = ("_queued", "_running", "_outstanding", "_busy", "_reserved_bytes")

Job = list[Any]  # Its requests.


def make_job(seed: int) -> Job:
    rng = np.random.default_rng(seed)
    channels, inputs = SHAPES[seed]
    rows = rng.standard_normal((inputs + 8, inputs), np.float32)
    weight = rng.standard_normal((channels, inputs)).astype("<f2" if seed % 4 else "<f4")
    tensors = {api.TENSOR_ROLE_WEIGHT: weight}
    if seed % 7 < 2:
        tensors[api.TENSOR_ROLE_R] = np.linalg.qr(rows).R
    else:
        tensors[api.TENSOR_ROLE_GRAM] = rows.T @ rows
    options = api.SolverOptions(method=1 + seed % 5, levels=rng.choice([3, 4, 8, 16, 256]))
    header = api.JobHeader(name=f"soak.{seed}", options=options)
    chunks = []
    for role, tensor in tensors.items():
        kind = api.DATA_TYPE_FLOAT16 if tensor.itemsize == 2 else api.DATA_TYPE_FLOAT32
        header.tensors.add(role=role, type=kind, shape=tensor.shape)
        data = tensor.tobytes()
        for offset in range(0, len(data), 1 << 20):
            chunks.append(api.TensorChunk(role=role, offset=offset, data=data[offset:][: 1 << 20]))
    return [api.QuantizeLayerRequest(header=header)] + [
        api.QuantizeLayerRequest(chunk=chunk) for chunk in chunks
    ]


def spoil(job: Job, rng: random.Random) -> Job:
    huge, nan = api.QuantizeLayerRequest(), api.QuantizeLayerRequest()
    huge.CopyFrom(job[0])
    huge.header.tensors[0].shape[0] = 1 << 62
    nan.CopyFrom(job[1])
    nan.chunk.data = b"\xff" * len(nan.chunk.data)
    return rng.choice([job[1:], job[:-1], job + job[-1:], [huge], [job[0], nan, *job[2:]]])


def digest(stub: Any, job: Job, cancel_after: int | None = None) -> str:
    """The hash of the job's results, or how it ended. Retries while the server is busy."""
    deadline = time.monotonic() + JOB_TIMEOUT_SECONDS
    while True:
        call = stub.QuantizeLayer(iter(job), timeout=deadline - time.monotonic())
        parts = {}
        try:
            for count, reply in enumerate(call):
                if count == cancel_after:
                    call.cancel()
                    return "CANCELLED"
                if reply.HasField("channels"):
                    parts[reply.channels.range.begin] = reply.channels.SerializeToString()
            return hashlib.sha256(b"".join(parts[first] for first in sorted(parts))).hexdigest()
        except grpc.RpcError as error:
            if error.code() != grpc.StatusCode.RESOURCE_EXHAUSTED:
                return str(error.code().name)
            time.sleep(random.uniform(0.05, 0.2))


def run_client(address: str, seeds: range, jobs: list[Job], alone: list[str]) -> Counter[str]:
    tally: Counter[str] = Counter()
    with grpc.insecure_channel(address, DIRECT) as channel:
        stub = services.QuantizerStub(channel)
        for seed in seeds:
            rng = random.Random(seed)
            index = rng.randrange(len(jobs))
            if seed % 20 == 0:
                kind, right = (
                    "malformed",
                    digest(stub, spoil(jobs[index], rng)) == "INVALID_ARGUMENT",
                )
            elif seed % 20 == 10:
                kind, right = (
                    "cancelled",
                    digest(stub, jobs[index], rng.randrange(3)) == "CANCELLED",
                )
            else:
                kind, right = "solved", digest(stub, jobs[index]) == alone[index]
            tally[kind if right else "wrong"] += 1
    return tally


def probe_health(address: str, pipe: Connection) -> None:
    """In a process of its own, so that it never waits for the clients' interpreter lock."""
    with grpc.insecure_channel(address, DIRECT) as channel:
        check = health_pb2_grpc.HealthStub(channel).Check
        check(health_pb2.HealthCheckRequest(), timeout=10)
        pipe.send("ready")
        seconds = []
        while not pipe.poll(0.02):
            start = time.monotonic()
            check(health_pb2.HealthCheckRequest(), timeout=10)
            seconds.append(time.monotonic() - start)
    pipe.send(seconds)


def soak(server: Server, clients: int, count: int, budget_mib: int) -> list[tuple[bool, str]]:
    jobs = [make_job(seed) for seed in range(len(SHAPES))]
    with grpc.insecure_channel(server.address, DIRECT) as channel:
        alone = [digest(services.QuantizerStub(channel), job) for job in jobs]
    context = multiprocessing.get_context("spawn")
    pipe, far_end = context.Pipe()
    context.Process(target=probe_health, args=(server.address, far_end), daemon=True).start()
    far_end.close()
    pipe.recv()

    start = time.monotonic()
    with ThreadPoolExecutor(clients) as pool:
        shares = [range(first, count, clients) for first in range(clients)]
        tallies = pool.map(lambda seeds: run_client(server.address, seeds, jobs, alone), shares)
        tally = sum(tallies, Counter[str]())
    elapsed = time.monotonic() - start
    pipe.send("stop")
    health = pipe.recv()

    time.sleep(1)  # A cancelled job has this long to stop.
    metrics = server.metrics()
    stuck = [
        name for name, value in metrics.items() if value and name.split("{")[0].endswith(GAUGES)
    ]
    busy = metrics['beacon_jobs_total{outcome="busy"}']
    peak = server.peak_resident_mib()
    return [
        (
            not tally["wrong"] and all(len(result) == 64 for result in alone),
            f"{count} jobs from {clients} clients in {elapsed:.0f} s: {dict(tally)}",
        ),
        (busy > 0, f"the queue overflowed {busy:.0f} times"),
        (
            peak <= budget_mib + OVERHEAD_MIB,
            f"peak resident {peak:.0f} MiB, budget {budget_mib} MiB",
        ),
        (
            max(health) <= HEALTH_LIMIT_SECONDS,
            f"health: median {np.median(health) * 1e3:.1f} ms, worst {max(health) * 1e3:.1f} ms",
        ),
        (not stuck, f"gauges not back at zero: {stuck}"),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--clients", type=int, default=16)
    parser.add_argument("--jobs", type=int, default=2000)
    parser.add_argument("--budget-mib", type=int, default=128)
    args = parser.parse_args()
    flags = ["--threads=2", f"--memory-budget={args.budget_mib}MiB", "--max-queued-jobs=4"]
    with tempfile.TemporaryDirectory() as folder, Server(Path(folder, "log"), *flags) as server:
        findings = soak(server, args.clients, args.jobs, args.budget_mib)
    findings.append((server.process.returncode == 0, f"exit code {server.process.returncode}"))
    for passed, text in findings:
        print("ok  " if passed else "FAIL", text)
    sys.exit(0 if all(passed for passed, _ in findings) else 1)


if __name__ == "__main__":
    main()
