"""Where calibration runs: devices, 16-bit forward passes, and ranks."""

import json
import socket
import subprocess
import time
from pathlib import Path

import psutil
import pytest
from programs import DECODERS, VITS, beacon, command, model_bytes, quantize, quantize_arguments
from safetensors.torch import load_file
from small_models import create

LLAMA = DECODERS / "llama"
CPU = Path("/proc/cpuinfo").read_text().split()


def errors(output):
    return [layer["error"] for layer in json.loads((output / "report.json").read_text())["layers"]]


def assert_as_good(output, reference, tolerance):
    assert sum(errors(output)) == pytest.approx(sum(errors(reference)), rel=tolerance)


def test_a_run_says_where_it_runs(ids, tmp_path):
    said = quantize(LLAMA, tmp_path / "o", ids, "--device", "cpu", "--devices", "cpu").stderr
    has_fast_integers = "avx512_vnni" in CPU if "avx512f" in CPU else "avx2" in CPU
    kind = "int16" if has_fast_integers else "float32"
    assert f"the model runs on cpu in {kind}; layers are solved on cpu" in said


def test_a_gpu_that_is_not_there_is_refused(ids, tmp_path):
    assert "cuda:99" in quantize(LLAMA, tmp_path / "o", ids, "--device", "cuda:99", status=1).stderr


def test_the_device_check_runs_end_to_end():
    assert "cpu agrees" in beacon("check-device", "--device", "cpu", "--width", 256).stdout


@pytest.mark.parametrize("name", ["llama_biases", "qwen3_moe", "qwen35", "gemma3", "deepseek_v3"])
def test_sixteen_bit_forward_passes_cost_little(name, ids, tmp_path):
    quantize(DECODERS / name, tmp_path / "wide", ids)
    quantize(DECODERS / name, tmp_path / "narrow", ids, "--forward-type", "bfloat16")
    assert errors(tmp_path / "narrow") != errors(tmp_path / "wide")
    assert_as_good(tmp_path / "narrow", tmp_path / "wide", 0.1)


@pytest.mark.skipif("avx2" not in CPU, reason="needs AVX2")
@pytest.mark.parametrize("family", ["llama3", "qwen3_moe"])
def test_integer_products_cost_nothing(family, ids, tmp_path):
    sizes = dict(hidden_size=128, intermediate_size=160, moe_intermediate_size=128)
    model = create(tmp_path / "m", family, **sizes)
    for name in ("float32", "int16"):
        quantize(model, tmp_path / name, ids, "--device", "cpu", "--forward-type", name)
    assert errors(tmp_path / "int16") != errors(tmp_path / "float32")
    assert_as_good(tmp_path / "int16", tmp_path / "float32", 0.02)


@pytest.mark.parametrize("kind", ["text", "images"])
def test_ranks_sum_what_one_process_would(kind, ids, images, tmp_path):
    model, data = (DECODERS / "llama_biases", ids) if kind == "text" else (VITS / "deit", images)
    quantize(model, tmp_path / "one", data)
    assert "in 3 ranks" in quantize(model, tmp_path / "three", data, "--ranks", 3).stderr
    assert_as_good(tmp_path / "three", tmp_path / "one", 0.05)
    # Sums differ in their last bits, which later layers amplify, but the first is all but the same.
    first = json.loads((tmp_path / "one/report.json").read_text())["layers"][0]["name"]
    one, three = (load_file(tmp_path / name / "model.safetensors") for name in ("one", "three"))
    packed = first + ".weight_packed"
    assert (one[packed] == three[packed]).all(1).float().mean() > 0.9


def test_ranks_that_are_started_apart_meet(ids, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as unused:
        address = f"127.0.0.1:{unused.getsockname()[1]}"
    flags = ["--ranks", 2, "--rendezvous", address, "--rank"]
    words = command(*quantize_arguments(LLAMA, tmp_path / "apart", ids, *flags, 1))
    with subprocess.Popen(words) as follower:
        quantize(LLAMA, tmp_path / "apart", ids, *flags, 0)
    assert follower.returncode == 0
    quantize(LLAMA, tmp_path / "together", ids, "--ranks", 2)
    assert model_bytes(tmp_path / "apart") == model_bytes(tmp_path / "together")


def saved_blocks(output):
    journal = output.with_suffix(".partial") / "work/journal.json"
    return json.loads(journal.read_text())["blocks"] if journal.exists() else 0


@pytest.mark.parametrize("ranks_after", [2, 1])
def test_a_lost_rank_ends_the_run_and_the_command_resumes(ranks_after, ids, tmp_path):
    model = create(tmp_path / "m", "smollm", num_hidden_layers=16)
    output = tmp_path / "o"
    words = command(*quantize_arguments(model, output, ids, "--ranks", 2))
    with subprocess.Popen(words, stderr=subprocess.PIPE, text=True) as leader:
        while saved_blocks(output) < 2 and leader.poll() is None:
            time.sleep(0.002)
        (follower,) = psutil.Process(leader.pid).children()
        follower.kill()
        said = leader.communicate()[1]
    assert leader.returncode == 1 and "has lost another rank" in said and "same command" in said

    assert "resuming after" in quantize(model, output, ids, "--ranks", ranks_after).stderr
    quantize(model, tmp_path / "unbroken", ids, "--ranks", 2)
    assert_as_good(output, tmp_path / "unbroken", 0.05)
    if ranks_after == 2:
        assert model_bytes(output) == model_bytes(tmp_path / "unbroken")


def test_what_ranks_cannot_share_is_refused(ids, tmp_path):
    few = quantize(LLAMA, tmp_path / "o", ids, "--ranks", 2, "--samples", 1, status=1)
    assert "use fewer ranks" in few.stderr
    experts = quantize(DECODERS / "mixtral", tmp_path / "o", ids, "--ranks", 2, status=1)
    assert "leave out --ranks" in experts.stderr
    assert not list(tmp_path.iterdir())
