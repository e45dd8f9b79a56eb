import contextlib
import os
import shutil
import signal
import socket
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import beacon_client.quantizer_pb2 as pb
import grpc
import pytest
import torch
from beacon_client import Client, ServerError, pace, quantize_layer
from beacon_client.options import SolverOptions
from beacon_client.wire import Job, open_stream

Code = grpc.StatusCode
WEIGHT = torch.randn(1024, 16, generator=torch.Generator().manual_seed(1))


def solve(server):
    return quantize_layer(WEIGHT, gram=torch.eye(16) + 1, bits=3, server=server).decode()


@contextlib.contextmanager
def relay(upstream, fault=lambda turn, response, context: None):
    """Stands before a real server, and lets `fault` spoil its replies. Yields the ranges asked."""
    asked = []

    def handle(requests, context):
        header = next(requests)
        turn = len(asked)
        asked.append([(part.begin, part.end) for part in header.header.ranges])
        with grpc.insecure_channel(upstream) as channel:
            sent = (message for some in ([header], requests) for message in some)
            for response in open_stream(channel)(sent):
                fault(turn, response, context)
                yield response

    method = grpc.stream_stream_rpc_method_handler(
        handle, pb.QuantizeLayerRequest.FromString, pb.QuantizeLayerResponse.SerializeToString
    )
    handler = grpc.method_handlers_generic_handler("beacon.v1.Quantizer", {"QuantizeLayer": method})
    server = grpc.server(ThreadPoolExecutor(4), [handler])
    port = server.add_insecure_port("127.0.0.1:0")
    server.start()
    yield f"127.0.0.1:{port}", asked
    server.stop(None).wait()


@pytest.fixture
def dead_address():
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        yield f"127.0.0.1:{held.getsockname()[1]}"


def test_a_broken_stream_is_resumed_for_the_missing_channels(address):
    delivered = []

    def cut_after_one(turn, response, context):
        if turn == 0 and delivered:
            context.abort(Code.UNAVAILABLE, "gone")
        if turn == 0 and response.HasField("channels"):
            delivered.append(response.channels.range.end - response.channels.range.begin)

    with relay(address, cut_after_one) as (flaky, asked):
        assert torch.equal(solve(flaky), solve(address))
    assert sum(end - begin for begin, end in asked[1]) == len(WEIGHT) - delivered[0]


def test_a_busy_server_is_waited_for_without_limit(address):
    def busy(turn, response, context):
        if turn < 3:
            context.abort(Code.RESOURCE_EXHAUSTED, "the queue is full")

    with relay(address, busy) as (slow, asked), Client(slow, retry_for=0) as client:
        assert torch.equal(solve(client), solve(address))
    assert len(asked) == 4


@pytest.mark.parametrize(("code", "attempts"), [(Code.INTERNAL, 6), (Code.FAILED_PRECONDITION, 1)])
def test_a_job_that_keeps_failing_is_given_up(address, code, attempts):
    def fail(turn, response, context):
        if response.HasField("channels"):
            context.abort(code, "no")

    with relay(address, fail) as (bad, asked), pytest.raises(ServerError) as caught:
        solve(bad)
    assert (caught.value.code, len(asked)) == (code, attempts)


def test_a_large_layer_is_spread_over_replicas(address, monkeypatch):
    monkeypatch.setattr(pace.Pace, "most_parts", lambda *_: 4)
    with relay(address) as (first, asked_first), relay(address) as (second, asked_second):
        assert torch.equal(solve(f"{first}, {second}"), solve(address))
    assert sorted(asked_first + asked_second) == [[(0, 512)], [(512, 1024)]]


def test_a_job_is_split_only_while_solving_outweighs_upload_and_factorisation():
    job = Job("down", SolverOptions(4), {})
    job.tensors = {"weight": torch.empty(4096, 14336, device="meta")}
    rule = pace.Pace()
    for channels, upload, prepare, solve, parts in [
        (4096, 1, 9, 45, 4),
        (1024, 1, 9, 6, 2),
        (4096, 2, 1, 1, 1),
        (4096, 0, 0, 1, 1),
        (1, 1e-6, 1e-6, 1, 1),
    ]:
        times = dict(upload_seconds=upload, prepare_seconds=prepare, solve_seconds=solve)
        rule.observe(job, channels, pb.Summary(**times))
        assert rule.most_parts(job) == parts


def test_jobs_from_several_threads_spread_over_the_replicas(address):
    both_running = threading.Barrier(2, timeout=60)

    def meet(turn, response, context):
        if response.HasField("accepted"):
            both_running.wait()

    with (
        relay(address, meet) as (first, asked_first),
        relay(address, meet) as (second, asked_second),
        Client(f"{first},{second}") as client,
        ThreadPoolExecutor(2) as pool,
    ):
        list(pool.map(solve, [client] * 2))
    assert asked_first == asked_second == [[(0, 1024)]]


def test_ctrl_c_cancels_the_call(address):
    ended = threading.Event()

    def interrupt(turn, response, context):
        if response.HasField("channels") and context.add_callback(ended.set):
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
            ended.wait(60)

    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    with relay(address, interrupt) as (stuck, _), Client(stuck) as client:
        with pytest.raises(KeyboardInterrupt):
            solve(client)
        assert ended.wait(30)
    signal.signal(signal.SIGINT, previous)


def test_a_dead_replica_is_passed_over(address, dead_address, caplog):
    expected = solve(address)
    with Client(f"{dead_address},{address}") as client:
        assert all(torch.equal(solve(client), expected) for _ in range(12))
    assert caplog.text.count("trying again") <= 1


def test_a_wrong_address_fails_with_advice(dead_address):
    with pytest.raises(ServerError, match="no server took the job"):
        solve(Client(dead_address, connect_timeout=0.1))


def test_mutual_tls_and_tokens(start_server, address, tmp_path):
    cert, key, tokens, token = (tmp_path / name for name in ("cert", "key", "tokens", "token"))
    make = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=beacon"
    names = ["-addext", "subjectAltName=DNS:localhost"]
    subprocess.run([*make.split(), *names, "-out", cert, "-keyout", key], check=True)
    tokens.write_text("secret\n")
    secure = start_server(
        "--tls-cert", cert, "--tls-key", key, "--tls-client-ca", cert, "--token-file", tokens
    )
    by_name = secure.replace("127.0.0.1", "localhost")
    ours = {"tls_ca": cert, "tls_cert": cert, "tls_key": key, "token_file": token}

    token.write_text("stale\n")
    with Client(by_name, **ours) as client:
        with pytest.raises(ServerError) as caught:
            solve(client)
        assert caught.value.code == Code.UNAUTHENTICATED
        token.write_text("secret\n")
        assert torch.equal(solve(client), solve(address))
    assert torch.equal(solve(Client(secure, tls_server_name="localhost", **ours)), solve(address))
    for target, change in ((secure, {}), (by_name, {"tls_cert": None, "tls_key": None})):
        with pytest.raises(ServerError, match="TLS settings"):
            solve(Client(target, connect_timeout=0, **ours | change))


@pytest.mark.parametrize(
    ("target", "options", "message"),
    [
        ("", {}, "no server is named"),
        ("http://localhost:1", {}, "is a URL"),
        ("localhost:99999", {}, "not an address"),
        ("beacon.invalid", {"token_file": __file__}, "in plain text"),
        ("localhost", {"token_file": __file__}, "without spaces"),
        ("localhost", {"tls_ca": __file__}, "PEM"),
        ("localhost", {"tls_cert": __file__}, "go together"),
        (None, {"tls": True}, "need a server"),
    ],
)
def test_bad_settings_are_refused_before_any_connection(target, options, message):
    with pytest.raises(ValueError, match=message):
        Client(target, **options)


def put_on_path(monkeypatch, folder, script):
    program = folder / "beacon-server"
    program.write_text(f"#!/bin/sh\n{script}\n")
    program.chmod(0o755)
    monkeypatch.setenv("PATH", f"{folder}:{os.environ['PATH']}")


def test_without_a_server_one_is_started_and_stopped(address, monkeypatch, tmp_path):
    real = shutil.which("beacon-server")
    put_on_path(monkeypatch, tmp_path, f'echo $$ >"{tmp_path}/pid"; exec "{real}" "$@"')
    torch.testing.assert_close(solve(None), solve(address))
    assert not Path("/proc", (tmp_path / "pid").read_text().strip()).exists()


def test_a_local_server_gets_its_devices_and_its_part_of_a_gpu():
    with pytest.raises(ServerError, match="'tpu' does not name devices"):
        Client(devices="tpu")
    with pytest.raises(ServerError, match="gpu-memory-fraction must be"):
        Client(devices="cpu", gpu_memory_fraction=1.5)
    with pytest.raises(ValueError, match="its own devices"):
        Client("localhost:1", devices="cpu")


def test_a_server_that_is_missing_or_broken_is_explained(monkeypatch, tmp_path):
    put_on_path(monkeypatch, tmp_path, "echo no libtorch >&2")
    with pytest.raises(ServerError, match="stopped at once: no libtorch"):
        Client()
    monkeypatch.setenv("PATH", str(tmp_path / "empty"))
    with pytest.raises(ServerError, match="not on the PATH.*deb"):
        Client()
