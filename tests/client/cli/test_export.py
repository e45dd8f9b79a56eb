"""`beacon export`, on a folder of codes that is made as docs/export.md says."""

import json

import pytest
import torch
import transformers
from programs import DECODERS, beacon
from safetensors import safe_open
from safetensors.torch import load_file, save_file

LLAMA = DECODERS / "llama"
NAMES = [f"model.layers.{block}.mlp.down_proj" for block in (0, 1)]


@pytest.fixture
def codes(tmp_path):
    torch.manual_seed(0)
    (folder := tmp_path / "codes").mkdir()
    tensors = {
        name: t for path in LLAMA.glob("*.safetensors") for name, t in load_file(path).items()
    }
    for name in NAMES:
        weight = tensors[name + ".weight"]
        save_file({"weight": weight, "inputs": torch.randn(300, weight.shape[1])}, tmp_path / "job")
        beacon("layer", tmp_path / "job", "-o", folder / f"{name}.safetensors", "--bits", 4)
    (tmp_path / "job").unlink()
    index = {"format_version": 1, "layers": [{"name": name} for name in NAMES], "later": "ignored"}
    (folder / "codes.json").write_text(json.dumps(index))
    return folder


def export(codes, *flags, **options):
    return beacon("export", codes, "--model", LLAMA, "-o", codes.parent / "out", *flags, **options)


def test_transformers_runs_the_layers_that_beacon_layer_solved(codes):
    assert "Exported 2 layers" in export(codes).stdout
    load = transformers.AutoModelForCausalLM.from_pretrained
    expected = load(LLAMA, dtype=torch.float32)
    stored = load_file(codes.parent / "out/model.safetensors")
    for name in NAMES:
        layer, scales = load_file(codes / f"{name}.safetensors"), stored[name + ".weight_scale"]
        assert torch.equal(scales, layer["scales"].to(scales.dtype))
        steps = layer["codes"] - layer["zero_points"]
        expected.get_submodule(name).weight.copy_(scales.float() * steps)
    ids = torch.arange(20)[None]
    actual = load(codes.parent / "out", dtype=torch.float32)(ids).logits
    torch.testing.assert_close(actual, expected(ids).logits)

    report = json.loads((codes.parent / "out/report.json").read_text())
    assert report["layers"][1]["error"] == pytest.approx(float(layer["errors"].mean()))
    assert NAMES[1] in (codes.parent / "out/report.html").read_text()
    assert "--overwrite" in export(codes, status=1).stderr
    export(codes, "--overwrite")


def test_a_faulty_folder_is_named_and_nothing_is_written(codes):
    def refusal(*flags):
        message = export(codes, *flags, status=1).stderr
        assert [path.name for path in codes.parent.iterdir()] == ["codes"]
        return message

    assert "grid uniform, which compressed-tensors stores" in refusal("--format", "gguf")
    assert "--model" in beacon("export", codes, "-o", codes.parent / "out", status=1).stderr

    path = codes / f"{NAMES[1]}.safetensors"
    good, metadata = load_file(path), safe_open(path, "pt").metadata()
    good = {name: tensor.clone() for name, tensor in good.items()}
    for change, other_metadata, message in [
        ({"codes": good["codes"] + 1}, {}, "a code is above 15"),
        ({"codes": good["codes"].int()}, {}, "needs codes as uint8"),
        ({"codes": good["codes"][:, :8].contiguous()}, {}, "is that another model?"),
        ({"scales": good["scales"] / 0}, {}, "not finite"),
        ({"zero_points": good["zero_points"] - 20}, {}, "zero point is outside 0 to 15"),
        ({"errors": good["errors"][:3]}, {}, "needs errors as float32"),
        ({"offsets": good["scales"].clone()}, {}, "its grid has no offsets"),
        ({}, {"levels": "7"}, "levels"),
        ({}, {"grid": "Q9"}, "unknown grid"),
        ({}, {"beacon_format_version": "3"}, "use a later Beacon"),
    ]:
        save_file(good | change, path, metadata | other_metadata)
        assert message in refusal()
    save_file(good, path, metadata)

    first = {"name": NAMES[0]}
    for change, message in [
        ({"format_version": 2}, "use a later Beacon"),
        ({"layers": []}, "at least one layer"),
        ({"layers": [first, first]}, "listed twice"),
        ({"layers": [first | {"file": "../secret"}]}, "not a path inside"),
        ({"model": "/etc"}, "not a path inside"),
        ({"layers": [first | {"symmetric": "yes"}]}, "symmetric has the wrong type"),
        ({"layers": [first | {"dtype": "int8"}]}, "dtype must be"),
        ({"layers": [{"name": "typo", "file": path.name}]}, "has no typo.weight"),
        ({"layers": [{"name": "missing"}]}, "missing.safetensors"),
    ]:
        index = {"format_version": 1, "layers": [first]} | change
        (codes / "codes.json").write_text(json.dumps(index))
        assert message in refusal()
