"""PyPI's `gguf` reads what we write. llama.cpp runs it too, where llama-cpp-python is installed."""

import json
import re
import shutil

import gguf
import numpy as np
import pytest
import torch
import transformers
from programs import BUILD, DECODERS, SMOLLM2, VITS, beacon, quantize
from safetensors.torch import load_file, save_file

TOKENIZERS = BUILD / "fixtures/token_ids"
VOCABULARY = 2048
GGUF = ["--format", "gguf"]
YARN = dict(rope_type="yarn", factor=4.0, original_max_position_embeddings=128)
LLAMA3 = dict(YARN, rope_type="llama3", low_freq_factor=1.0, high_freq_factor=4.0)
# A model_type, a tokenizer's layout, and options.
FAMILIES = {
    "llama2": ("llama", "llama2", dict(rope_scaling=dict(rope_type="linear", factor=2.0))),
    "llama3": ("llama", "llama3", dict(rope_scaling=LLAMA3, attention_bias=True, mlp_bias=True)),
    "smollm": ("llama", "digits", dict(tie_word_embeddings=True)),
    "mistral": ("mistral", "mistral", dict(sliding_window=256, head_dim=32)),
    "qwen2": ("qwen2", "qwen2", dict(rope_scaling=YARN)),
    "qwen3": ("qwen3", "qwen3", dict(head_dim=32, tie_word_embeddings=True)),
}


def create(folder, family):
    """A model whose width fits the K types, and whose MLP's width fits only the others."""
    model_type, layout, options = FAMILIES[family]
    sizes = dict(
        hidden_size=256, intermediate_size=96, num_attention_heads=4, num_key_value_heads=2
    )
    sizes |= dict(vocab_size=VOCABULARY, num_hidden_layers=2, max_position_embeddings=512)
    config = transformers.AutoConfig.for_model(
        model_type, **sizes, **json.loads(json.dumps(options))
    )
    torch.manual_seed(0)
    model = transformers.AutoModelForCausalLM.from_config(config)
    for parameter in model.parameters():
        if parameter.ndim == 1:
            parameter.add_(0.3 * torch.randn_like(parameter))
        else:
            parameter.normal_(std=parameter.shape[1] ** -0.5)
    model.save_pretrained(folder)
    for path in (TOKENIZERS / layout).glob("tokenizer*.json"):
        shutil.copy(path, folder)
    (folder / "chat_template.jinja").write_text("{{ messages[0].content }} ✓")
    return folder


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
    return create(tmp_path_factory.mktemp("llama"), "llama3")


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
        assert max(len(row.unique()) for row in weights[key]) <= round(2**bits)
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
    assert re.search(r"up_proj +96x256 +3 +- +Q3_K +3.44", plan)
    assert "stored as Q4_0, 4.50 bits a weight, because Q3_K needs a width" in plan
    quantize(llama, tmp_path / "out", ids, *GGUF)
    size = sum(path.stat().st_size for path in (tmp_path / "out").iterdir())
    assert int(re.search(r"\((\d+) bytes\)", plan)[1]) == pytest.approx(size, rel=0.01)
    fields = gguf.GGUFReader(tmp_path / "out/model.gguf").fields
    assert fields["tokenizer.chat_template"].contents() == "{{ messages[0].content }} ✓"
    assert fields["tokenizer.ggml.pre"].contents() == "llama-bpe"
    assert fields["tokenizer.ggml.add_bos_token"].contents()
    assert len(fields["tokenizer.ggml.tokens"].data) == VOCABULARY


@pytest.mark.parametrize(
    "model, flags, cause",
    [
        (DECODERS / "gemma3", [], "gemma3_text"),
        (VITS / "deit", [], "only Llama"),
        (DECODERS / "llama_biases", [], "gelu"),
        (DECODERS / "qwen3_v4", [], "attention_bias"),
        (DECODERS / "llama", [], "tokenizer.json is missing"),
        (SMOLLM2, ["--group-size", 16], "multiple of 32"),
    ],
)
def test_what_the_format_cannot_hold_is_refused_at_planning(model, flags, cause):
    assert (
        cause in beacon("quantize", model, "--bits", 4, "--dry-run", *GGUF, *flags, status=1).stderr
    )


@pytest.mark.parametrize("family", FAMILIES)
def test_llama_cpp_tokenizes_and_computes_as_transformers_does(family, ids, tmp_path):
    llama_cpp = pytest.importorskip(
        "llama_cpp", reason="only its benchmark builds llama-cpp-python"
    )
    source = create(tmp_path / "source", family)
    quantize(source, tmp_path / "out", ids, *GGUF, bits=4)
    path = tmp_path / "out/model.gguf"
    runtime = llama_cpp.Llama(str(path), n_ctx=256, logits_all=True, verbose=False)

    tokenizer = transformers.AutoTokenizer.from_pretrained(source)
    text = "Subject to the terms, it's 12345 naïve Licensors' Works:\n  see 日本語 (below)." * 3
    tokens = tokenizer(text).input_ids
    assert runtime.tokenize(text.encode(), special=True) == tokens

    model = transformers.AutoModelForCausalLM.from_pretrained(source)
    model.load_state_dict(expand(path, source)[0], strict=False)
    expected = model(torch.tensor([tokens])).logits[0].numpy()
    runtime.eval(tokens)
    # llama.cpp rounds activations to 8 bits.
    distance = np.linalg.norm(runtime.scores[: len(tokens)] - expected) / np.linalg.norm(expected)
    print(family, distance)
    assert distance < 0.04
