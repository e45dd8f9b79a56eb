"""`--format gguf --bits B`: the gguf package finds the solver's own answer in the file."""

import json
import re
import shutil

import gguf
import pytest
import torch
import transformers
from programs import DECODERS, VITS, beacon, quantize
from safetensors.torch import load_file, save_file
from small_models import TEMPLATE, VOCABULARY, create

GGUF = ["--format", "gguf"]


def expand(path, source):
    """A GGUF file's tensors as floats, under transformers' names and in its order of rows."""
    reader = gguf.GGUFReader(path)
    config = transformers.AutoConfig.from_pretrained(source)
    name = reader.fields["general.architecture"].contents()
    architecture = next(key for key, value in gguf.MODEL_ARCH_NAMES.items() if value == name)
    names = gguf.get_tensor_name_map(architecture, config.num_hidden_layers)
    stored = {tensor.name: tensor for tensor in reader.tensors}
    weights, types = {}, {}
    for key in [*load_file(source / "model.safetensors"), "lm_head.weight"]:
        if tensor := stored.get(names.get_name(key, try_suffixes=(".weight", ".bias"))):
            value = torch.from_numpy(gguf.dequantize(tensor.data, tensor.tensor_type).copy())
            if name == "llama" and re.search("[qk]_proj", key):
                value = value.unflatten(0, (-1, config.head_dim // 2, 2)).transpose(1, 2)
                value = value.flatten(0, 2)
            weights[key], types[key] = value, tensor.tensor_type.name
    return weights, types


@pytest.fixture(scope="module")
def llama(tmp_path_factory):
    """Its width fits the K types, and its MLP's width only the others."""
    return create(tmp_path_factory.mktemp("llama"), "llama3", hidden_size=256)


@pytest.mark.parametrize(
    "bits, wide, narrow",
    [
        (1.58, "Q2_K", "Q4_0"),
        (2, "Q2_K", "Q4_0"),
        (3, "Q3_K", "Q4_0"),
        (4, "Q4_K", "Q4_0"),
        (5, "Q5_K", "Q5_0"),
        (6, "Q6_K", "Q8_0"),
        (7, "Q8_0", "Q8_0"),
        (8, "Q8_0", "Q8_0"),
    ],
)
def test_the_file_holds_the_solvers_own_answer(bits, wide, narrow, llama, ids, tmp_path):
    # Round-to-nearest's error on the calibration data follows from the weights, and the report
    # has the solver's figure for it. Any change on the way into the file would show.
    quantize(llama, tmp_path / "out", ids, *GGUF, "--method", "rtn", bits=bits)
    weights, types = expand(tmp_path / "out/model.gguf", llama)
    report = json.loads((tmp_path / "out/report.json").read_text())
    model = transformers.AutoModelForCausalLM.from_pretrained(llama)
    original = {name: value.clone() for name, value in model.state_dict().items()}
    model.load_state_dict({k: v for k, v in weights.items() if "layers" in k}, strict=False)
    inputs = {}
    for name, module in model.named_modules():
        module.register_forward_pre_hook(lambda _, args, name=name: inputs.update({name: args}))
    model(torch.tensor(json.loads(ids.read_text())["input_ids"]).view(-1, 64))

    for layer in report["layers"]:
        key = layer["name"] + ".weight"
        assert types[key] == layer["type"] == (narrow if "down_proj" in key else wide)
        assert max(len(row.unique()) for row in weights[key].view(-1, 16)[::50]) <= round(2**bits)
        x = inputs[layer["name"]][0].flatten(0, 1)
        missed, whole = (x @ w.T for w in (weights[key] - original[key], original[key]))
        error = (missed.square().sum(0) / whole.square().sum(0)).mean()
        assert float(error) == pytest.approx(layer["error"], rel=1e-3), key
    for key in ("model.embed_tokens.weight", "lm_head.weight"):
        assert types[key] == "Q8_0"
        assert (weights[key] - original[key]).abs().max() < original[key].abs().max() / 250


def test_groups_tuning_and_exclusions_reach_the_file_exactly(llama, tmp_path):
    # All windows are alike, and damping leaves much error, so tuning is sure to help.
    ids = tmp_path / "ids.jsonl"
    ids.write_text(json.dumps({"input_ids": list(range(64)) * 8}))
    # With float16 weights and a grid that needs no restriction, both formats solve the same jobs.
    source = shutil.copytree(llama, tmp_path / "half")
    halves = {k: v.half() for k, v in load_file(source / "model.safetensors").items()}
    save_file(halves, source / "model.safetensors", {"format": "pt"})
    flags = ["--group-size", 32, "--tune-epochs", 2, "--exclude", "layers.0.self_attn"]
    flags += ["--damping", 100, "--include-head"]
    quantize(source, tmp_path / "gguf", ids, *flags, *GGUF, bits=2)
    quantize(source, tmp_path / "packed", ids, *flags, bits=2)
    beacon("dequantize", tmp_path / "packed", "-o", tmp_path / "plain", "--dtype", "float32")
    weights, types = expand(tmp_path / "gguf/model.gguf", source)
    for key, expected in load_file(tmp_path / "plain/model.safetensors").items():
        assert "embed" in key or weights[key].equal(expected.float()), key
    assert types["model.layers.0.self_attn.q_proj.weight"] == "F16"
    assert json.loads((tmp_path / "gguf/report.json").read_text())["tuning"]["kept"]


def test_the_plan_gives_types_and_the_size(llama, ids, tmp_path):
    plan = beacon("quantize", llama, "--bits", 3, "--dry-run", *GGUF).stdout
    assert re.search(r"up_proj +96x256 +3 +16 +Q3_K +3.44", plan)
    assert "stored as Q4_0, 4.50 bits per weight, because Q3_K needs a width" in plan
    quantize(llama, tmp_path / "out", ids, *GGUF)
    size = sum(path.stat().st_size for path in (tmp_path / "out").iterdir())
    assert int(re.search(r"\((\d+) bytes\)", plan)[1]) == pytest.approx(size, rel=0.01)
    fields = gguf.GGUFReader(tmp_path / "out/model.gguf").fields
    assert fields["tokenizer.chat_template"].contents() == TEMPLATE
    assert fields["tokenizer.ggml.pre"].contents() == "llama-bpe"
    assert fields["tokenizer.ggml.add_bos_token"].contents()
    assert len(fields["tokenizer.ggml.tokens"].data) == VOCABULARY


@pytest.mark.parametrize(
    "model, cause",
    [
        (VITS / "deit", "no architecture of llama.cpp's"),
        (DECODERS / "llama", "tokenizer.json is missing"),
    ],
)
def test_what_the_format_cannot_hold_is_refused_at_planning(model, cause):
    assert cause in beacon("quantize", model, "--bits", 4, "--dry-run", *GGUF, status=1).stderr
