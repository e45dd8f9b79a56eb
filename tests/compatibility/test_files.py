"""What release 0.1 wrote opens today, and its unfinished runs go on as they began.

What was finished must come through byte for byte. What is solved here may differ where this
processor rounds a near tie the other way, so it need only be as near as that can explain.
"""

import json
import shutil

import gguf
import numpy as np
import pytest
import safetensors
import torch
from released import LAYER_FLAGS, RELEASE, RUNS, run_arguments
from safetensors.torch import load_file


def read_json(path):
    return json.loads(path.read_text())


def unfinished(name, folder):
    shutil.copytree(RELEASE / f"unfinished-{name}.partial", folder / "out.partial")
    return run_arguments(RELEASE, name, folder / "out")


def stored_tensors(folder):
    """By name: the type and shape, and the bytes."""
    if (folder / "model.gguf").exists():
        tensors = gguf.GGUFReader(folder / "model.gguf").tensors
        return {t.name: ((t.tensor_type, *t.shape), t.data.reshape(-1).view("u1")) for t in tensors}
    return {
        name: ((t.dtype, *t.shape), t.flatten().view(torch.uint8).numpy())
        for name, t in load_file(folder / "model.safetensors").items()
    }


def expanded(beacon, folder, scratch):
    if (folder / "model.gguf").exists():
        tensors = gguf.GGUFReader(folder / "model.gguf").tensors
        return {t.name: gguf.dequantize(t.data, t.tensor_type) for t in tensors}
    beacon("dequantize", folder, "-o", scratch, "--dtype", "float32")
    tensors = load_file(scratch / "model.safetensors")
    return {name: tensor.float().numpy() for name, tensor in tensors.items()}


@pytest.mark.parametrize("name", RUNS)
def test_an_unfinished_run_ends_as_the_release_would_have_ended_it(beacon, tmp_path, name):
    assert "resuming after model.layers.0" in beacon(*unfinished(name, tmp_path)).stderr
    ours, theirs = tmp_path / "out", RELEASE / name
    assert {path.name for path in ours.iterdir()} == {path.name for path in theirs.iterdir()}
    assert not (tmp_path / "out.partial").exists()

    stored, expected = stored_tensors(ours), stored_tensors(theirs)
    assert {key: form for key, (form, _) in stored.items()} == {
        key: form for key, (form, _) in expected.items()
    }
    for key, (_, data) in expected.items():
        if ".1." not in key or "norm" in key:
            assert np.array_equal(stored[key][1], data), key

    # Quantizing leaves an error of a tenth or more. Other calibration or another target would move
    # a weight about as far again.
    weights = expanded(beacon, ours, tmp_path / "ours")
    for key, weight in expanded(beacon, theirs, tmp_path / "theirs").items():
        assert np.linalg.norm(weights[key] - weight) <= 0.06 * np.linalg.norm(weight), key

    report, old_report = read_json(ours / "report.json"), read_json(theirs / "report.json")
    assert report.keys() >= old_report.keys()
    assert report["options"].items() >= old_report["options"].items()
    for layer, old_layer in zip(report["layers"], old_report["layers"], strict=True):
        assert layer.keys() >= old_layer.keys()
        assert (layer["name"], layer["type"]) == (old_layer["name"], old_layer["type"])
        assert layer["error"] == pytest.approx(old_layer["error"], rel=0.1)
    if name == "compressed-tensors":
        assert read_json(ours / "config.json") == read_json(theirs / "config.json")


def test_an_unfinished_run_is_kept_from_other_options(beacon, tmp_path):
    message = beacon(*unfinished("gguf", tmp_path), "--loops", "3", status=1).stderr
    assert "loops 4, not 3" in message and "--restart" in message
    journal = "work/journal.json"
    kept = read_json(tmp_path / "out.partial" / journal)
    assert kept == read_json(RELEASE / "unfinished-gguf.partial" / journal)


def test_a_finished_output_is_left_as_it_is(beacon, tmp_path):
    name = "compressed-tensors"
    shutil.copytree(RELEASE / name, tmp_path / "out")
    arguments = run_arguments(RELEASE, name, tmp_path / "out")
    assert "--overwrite" in beacon(*arguments, status=1).stderr
    for path in (RELEASE / name).iterdir():
        assert (tmp_path / "out" / path.name).read_bytes() == path.read_bytes()


def test_a_run_killed_after_publishing_only_clears_up(beacon, tmp_path):
    name = "compressed-tensors"
    shutil.copytree(RELEASE / name, tmp_path / "out")
    assert "Quantized 14 layers" in beacon(*unfinished(name, tmp_path)).stdout
    assert not (tmp_path / "out.partial").exists()
    assert read_json(tmp_path / "out/report.json") == read_json(RELEASE / name / "report.json")


def test_a_checkpoint_scores_as_it_did(beacon):
    data = ["--data", RELEASE / "ids.jsonl", "--sequence-length", "48", "--json"]
    done = beacon("eval", RELEASE / "compressed-tensors", "--reference", RELEASE / "model", *data)
    scores, expected = json.loads(done.stdout), read_json(RELEASE / "scores.json")
    assert {key: scores[key] for key in expected} == pytest.approx(expected, rel=1e-3)


def test_a_job_gives_the_releases_result_in_the_releases_form(beacon, tmp_path):
    beacon("layer", RELEASE / "job.safetensors", "-o", tmp_path / "result", *LAYER_FLAGS)
    paths = tmp_path / "result", RELEASE / "result.safetensors"
    metadata, old_metadata = (safetensors.safe_open(path, "pt").metadata() for path in paths)
    assert metadata == old_metadata
    result, expected = map(load_file, paths)
    assert {key: (t.dtype, t.shape) for key, t in result.items()} == {
        key: (t.dtype, t.shape) for key, t in expected.items()
    }
    torch.testing.assert_close(result["rtn_errors"], expected["rtn_errors"], rtol=1e-3, atol=0)
    assert result["errors"].mean() <= 1.03 * expected["errors"].mean()
