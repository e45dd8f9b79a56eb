"""A client written from the proto alone, with grpcio's default limits."""

import json
import os
import subprocess
import sys
from pathlib import Path

import grpc
import numpy as np
import pytest
from grpc_health.v1 import health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha.proto_reflection_descriptor_database import (
    ProtoReflectionDescriptorDatabase,
)

sys.path.append(str(Path(__file__).parents[3] / "proto"))
api, services = grpc.protos_and_services("beacon/v1/quantizer.proto")


@pytest.fixture
def server():
    command = [os.environ["BEACON_SERVER"], "--log-format=json"]
    command += ["--listen=127.0.0.1:0", "--metrics-listen=127.0.0.1:0"]
    with subprocess.Popen(command, stderr=subprocess.PIPE) as process:
        events = (json.loads(line) for line in process.stderr if line.startswith(b"{"))
        address = next(event["address"] for event in events if event["event"] == "listening")
        try:
            with grpc.insecure_channel(address, [("grpc.enable_http_proxy", 0)]) as channel:
                yield process, channel
        finally:
            process.terminate()
    assert process.returncode == 0


def requests(tensors):
    specs = [
        api.TensorSpec(role=role, type=api.DATA_TYPE_FLOAT32, shape=tensor.shape)
        for role, tensor in tensors.items()
    ]
    options = api.SolverOptions(levels=8, compare_to_rtn=True)
    yield api.QuantizeLayerRequest(header=api.JobHeader(options=options, tensors=specs))
    for role, tensor in tensors.items():
        data = tensor.tobytes()
        for offset in range(0, len(data), 4 << 20):
            chunk = api.TensorChunk(role=role, offset=offset, data=data[offset:][: 4 << 20])
            yield api.QuantizeLayerRequest(chunk=chunk)


def test_a_2048_by_2048_job_sent_all_at_once(server):
    size = 2048
    random = np.random.default_rng(0)
    weight = random.standard_normal((size, size), np.float32)
    directions = random.standard_normal((64, size), np.float32)
    gram = directions.T @ directions + np.eye(size, dtype=np.float32)

    job = requests({api.TENSOR_ROLE_WEIGHT: weight, api.TENSOR_ROLE_GRAM: gram})
    replies = list(services.QuantizerStub(server[1]).QuantizeLayer(job, timeout=300))

    kinds = [reply.WhichOneof("event") for reply in replies if not reply.HasField("progress")]
    assert kinds == ["accepted", "notes", *["channels"] * (len(kinds) - 3), "summary"]
    parts = [reply.channels for reply in replies if reply.HasField("channels")]
    parts.sort(key=lambda part: part.range.begin)

    def gather(field, dtype):
        data = b"".join(getattr(part, field) for part in parts)
        return np.frombuffer(data, dtype).reshape(size, -1)

    codes = gather("codes", "u1")
    assert codes.shape == weight.shape and codes.max() == 7
    decoded = gather("scales", "<f4") * (codes - gather("zero_points", "<i4"))

    def squared_output(rows):
        return ((rows @ directions.T) ** 2).sum(1) + (rows**2).sum(1)

    errors = squared_output(decoded - weight) / squared_output(weight)
    np.testing.assert_allclose(gather("errors", "<f4")[:, 0], errors, rtol=0.02)
    assert replies[-1].summary.mean_error == pytest.approx(errors.mean(), rel=0.02)
    assert errors.mean() < gather("rtn_errors", "<f4").mean() / 2


def test_reflection_and_health_through_a_drain(server):
    process, channel = server
    reflection = ProtoReflectionDescriptorDatabase(channel)
    assert "beacon.v1.Quantizer" in reflection.get_services()

    request = health_pb2.HealthCheckRequest(service="beacon.v1.Quantizer")
    updates = health_pb2_grpc.HealthStub(channel).Watch(request, timeout=60)
    assert next(updates).status == health_pb2.HealthCheckResponse.SERVING
    process.terminate()
    assert next(updates).status == health_pb2.HealthCheckResponse.NOT_SERVING
    process.wait()
