"""Programs of release 0.1 and of today work with each other, or say why they cannot."""

import contextlib
import inspect
import json

import beacon_client
import grpc
import numpy as np
import pytest
import torch
from released import DIRECT, LAYER_FLAGS, RELEASE, names_in_use, run_arguments
from safetensors.torch import load_file

JOB = RELEASE / "job.safetensors"


def test_every_released_flag_and_metric_is_still_there(programs, server):
    today = names_in_use(programs, server["metrics"])
    for where, names in json.loads((RELEASE / "names.json").read_text()).items():
        assert set(names) <= set(today[where]), where


def test_every_released_python_argument_is_where_it_was():
    for name, released in json.loads((RELEASE / "python.json").read_text()).items():
        today = list(inspect.signature(getattr(beacon_client, name)).parameters.values())
        positional = [p.name for p in today if p.kind != p.KEYWORD_ONLY]
        assert positional[: len(released["positional"])] == released["positional"], name
        assert {p.name for p in today} >= set(released["keywords"]), name
        assert {p.name for p in today if p.default is p.empty} <= set(released["required"]), name


def test_the_releases_client_is_served(old, server, beacon, tmp_path):
    tensors = {name: tensor.numpy() for name, tensor in load_file(JOB).items()}
    header = old.JobHeader(options=dict(levels=8, group_size=16, compare_to_rtn=True))
    chunks = []
    for name, tensor in tensors.items():
        role = "TENSOR_ROLE_" + name.upper()
        header.tensors.add(role=role, type="DATA_TYPE_FLOAT32", shape=tensor.shape)
        chunks.append(old.QuantizeLayerRequest(chunk=dict(role=role, data=tensor.tobytes())))
    with grpc.insecure_channel(server["address"], DIRECT) as channel:
        requests = iter([old.QuantizeLayerRequest(header=header), *chunks])
        replies = list(old.stub(channel, "QuantizeLayer")(requests))
        info = old.stub(channel, "GetServerInfo")(old.GetServerInfoRequest())
        old.stub(channel, "ListJobs")(old.ListJobsRequest())
    assert info.max_channels >= 1 << 22 and info.max_inputs >= 1 << 17

    kinds = [reply.WhichOneof("event") for reply in replies if not reply.HasField("progress")]
    assert kinds == ["accepted", "notes", *["channels"] * (len(kinds) - 3), "summary"]
    parts = [reply.channels for reply in replies if reply.HasField("channels")]
    parts.sort(key=lambda part: part.range.begin)
    beacon("layer", JOB, "-o", tmp_path / "result", *LAYER_FLAGS, "--server", server["address"])
    for name, tensor in load_file(tmp_path / "result").items():
        assert b"".join(getattr(part, name) for part in parts) == np.asarray(tensor).tobytes(), name


def test_the_releases_server_takes_a_model_in_the_uniform_grid(old, server, beacon, tmp_path):
    with old.server(server["address"]) as (address, _):
        assert "  grids: uniform\n" in beacon("status", "--server", address).stdout
        for name, target in (("old", address), ("new", server["address"])):
            arguments = run_arguments(RELEASE, "compressed-tensors", tmp_path / name)
            beacon(*arguments, "--server", target)
    files = [(tmp_path / name / "model.safetensors").read_bytes() for name in ("old", "new")]
    assert files[0] == files[1]
    assert " Q4_K " in beacon("status", "--server", server["address"]).stdout


@pytest.fixture(params=["command line", "python"])
def solve_in_a_grid(request, beacon, tmp_path):
    """A function from servers to the result's offsets, which checks any refusal's words."""

    def by_command(servers, refusal=None):
        flags = ["--overwrite", "--grid", "Q4_1", "--server", servers]
        done = beacon("layer", JOB, "-o", tmp_path / "result", *flags, status=int(bool(refusal)))
        if not refusal:
            return load_file(tmp_path / "result")["offsets"]
        assert refusal in done.stderr.splitlines()[-1]
        assert not (tmp_path / "result").exists()

    def by_python(servers, refusal=None):
        error = pytest.raises(beacon_client.ServerError, match=refusal)
        with error if refusal else contextlib.nullcontext():
            result = beacon_client.quantize_layer(**load_file(JOB), grid="Q4_1", server=servers)
            return result.offsets.float()

    return by_python if request.param == "python" else by_command


def test_a_grid_is_never_solved_by_a_server_that_lacks_it(old, server, solve_in_a_grid):
    with old.server(server["address"]) as (address, headers):
        solve_in_a_grid(address, refusal="the server does not know the grid Q4_1; upgrade it")
    assert len(headers) == 1


def test_a_grid_finds_the_one_replica_that_knows_it(old, server, solve_in_a_grid):
    expected = solve_in_a_grid(server["address"])
    with contextlib.ExitStack() as stack:
        replicas = [stack.enter_context(old.server(server["address"])) for _ in range(9)]
        targets = ",".join([*(address for address, _ in replicas), server["address"]])
        # A client begins with a replica of its own choice, which may be the new one.
        for _ in range(12):
            assert torch.equal(solve_in_a_grid(targets), expected)
            if asked := [len(headers) for _, headers in replicas if headers]:
                break
    assert set(asked) == {1}
