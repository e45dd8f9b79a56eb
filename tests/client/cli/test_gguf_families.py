"""Each family's GGUF file in llama.cpp, and beside the one that its converter makes."""

import functools

import gguf
import llama_cpp
import pytest
import transformers
from programs import beacon, quantize
from small_models import (
    ANSWERS,
    FAMILIES,
    TEXT,
    assert_same_weights,
    create,
    distances,
    expand,
    load,
    logits,
)

GGUF = ["--format", "gguf"]
# What llama.cpp does not read of the converter's keys, or reads with our value as its default.
MAY_LACK = ["attention.sliding_window", "expert_group", "yarn_"]

# For these the converter leaves out a key whose default is not the model's value: the pattern of
# sliding windows, or the lack of a soft cap.
MISCONVERTED = ["gemma3", "gemma3_with_tower", "gemma4_moe"]


@pytest.fixture(scope="module")
def written(small_model, ids, tmp_path_factory):
    @functools.cache
    def write(family):
        output = tmp_path_factory.mktemp("gguf") / "out"
        quantize(small_model(family), output, ids, *GGUF, bits=5)
        return output / "model.gguf"

    return write


@pytest.mark.parametrize("family", FAMILIES)
def test_llama_cpp_tokenizes_and_computes_as_transformers_does(
    family, small_model, written, tmp_path
):
    source, path = small_model(family), written(family)
    runtime = llama_cpp.Model(path)
    tokens = transformers.AutoTokenizer.from_pretrained(source)(TEXT).input_ids
    assert runtime.tokenize(TEXT) == tokens
    assert runtime.show(tokens).strip() == TEXT

    expanded = expand(path, tmp_path / "expanded")
    assert (
        transformers.AutoTokenizer.from_pretrained(tmp_path / "expanded")(TEXT).input_ids == tokens
    )
    assert_same_weights(expanded, load(source), 0.3)
    expected = logits(expanded, tokens)
    # With quantized weights llama.cpp rounds activations to 8 bits, which may change a token's
    # experts. Once it has expanded them itself, only its table for GELU is inexact.
    assert distances(runtime.logits(tokens), expected).median() < 0.08
    exact = llama_cpp.Model(llama_cpp.requantize(path, tmp_path / "float.gguf", "F32"))
    assert distances(exact.logits(tokens), expected).max() < (5e-3 if "gemma" in family else 2e-4)


@pytest.mark.parametrize("family", FAMILIES)
def test_the_converter_writes_the_same_keys_and_tensors(family, small_model, written, tmp_path):
    source, path = small_model(family), written(family)
    converted = llama_cpp.convert(source, tmp_path / "converted.gguf")
    ours, theirs = llama_cpp.keys_of(path), llama_cpp.keys_of(converted)
    name = theirs["general.architecture"]
    assert ours["general.architecture"] == name
    if family == "mistral":  # llama.cpp has no window for it.
        theirs["llama.context_length"] = 256
    theirs.pop(name + ".full_attention_interval", None)  # Stale, and overruled by a list.
    if name in ("qwen3moe", "qwen3next", "qwen35moe"):  # No block has such an MLP.
        theirs.pop(name + ".feed_forward_length")
    for key, value in theirs.items():
        if key.startswith(name + ".") and not (key not in ours and any(s in key for s in MAY_LACK)):
            assert ours.get(key) == pytest.approx(value), key

    # Reading its file gives the source back.
    expanded, original = expand(converted, tmp_path / "expanded"), load(source)
    assert_same_weights(expanded, original, 1e-6)
    tokens = list(range(5, 45))
    expected = logits(original, tokens)[:, : expanded.config.vocab_size]
    is_same = distances(logits(expanded, tokens), expected).max() < 1e-4
    assert is_same == (family not in MISCONVERTED)

    shapes = {name: list(tensor.shape) for name, tensor in llama_cpp.tensors_of(path).items()}
    for name, tensor in llama_cpp.tensors_of(converted).items():
        if "gate_up_exps" not in name and name != "token_embd.weight":
            assert shapes[name] == list(tensor.shape), name


@pytest.mark.parametrize("question", ANSWERS)
def test_llama_cpp_answers_through_the_template_and_stops(question, chat_model, tmp_path):
    data = ["--calibration", chat_model / "chats.jsonl", "--sequence-length", 32]
    beacon("quantize", chat_model, "-o", tmp_path / "out", "--type", "Q4_K_M", *data)
    flags = ["--jinja", "--conversation", "--single-turn", "--no-display-prompt", "--temp", 0]
    flags += ["--model", tmp_path / "out/chat-Q4_K_M.gguf", "--threads", 1, "--predict", 40]
    answer = llama_cpp.run("llama-completion", *flags, "--prompt", question)
    assert answer.strip() == ANSWERS[question] + " [end of text]"


def test_a_tower_is_left_out_with_a_warning(small_model):
    plan = beacon("quantize", small_model("gemma3_with_tower"), "--type", "Q4_0", "--dry-run")
    assert "holds only the language model" in plan.stdout + plan.stderr


def test_inputs_that_llama_cpp_reorders_still_get_blocks_of_256(ids, tmp_path):
    sizes = dict(linear_num_value_heads=4, linear_value_head_dim=64, linear_key_head_dim=64)
    source = create(tmp_path / "m", "qwen3_5_with_tower", **sizes)
    beacon(
        "quantize",
        source,
        "-o",
        tmp_path / "out",
        "--type",
        "Q3_K_S",
        "--calibration",
        ids,
        "--method",
        "rtn",
    )
    path = tmp_path / "out/m-Q3_K_S.gguf"
    tensor = llama_cpp.tensors_of(path)["blk.0.ssm_out.weight"]
    assert tensor.tensor_type == gguf.GGMLQuantizationType.Q3_K
    assert_same_weights(expand(path, tmp_path / "expanded"), load(source), 0.25)


@pytest.mark.parametrize(
    "family, changes, flags, cause",
    [
        ("llama2", dict(hidden_act="gelu"), [], 'activation "gelu"'),
        ("qwen3", dict(attention_bias=True), [], "attention_bias true"),
        ("qwen2", dict(head_dim=32), [], "head size 32"),
        ("qwen2", dict(rope_parameters=FAMILIES["llama3"][2]["rope_parameters"]), [], "rope freq"),
        ("gemma3", dict(query_pre_attn_scalar=7), [], "attention scale"),
        ("gemma2", {}, ["--include-head"], "not tied"),
        ("smollm3", dict(no_rope_layer_interval=2), [], "block 1 has rope false"),
        ("qwen3_moe", dict(norm_topk_prob=False), [], "norm_topk_prob false"),
        ("qwen3_moe", dict(mlp_only_layers=[0]), [], "block 0 has experts 0"),
        ("qwen3_moe", {}, ["--layer-bits", "experts.1.down_proj=8"], "one setting"),
        ("qwen3_next", dict(linear_key_head_dim=16), [], "linear_value_head_dim 32"),
        ("llama2", {}, ["--group-size", 16], "multiple of 32"),
    ],
)
def test_what_llama_cpp_would_run_wrongly_is_refused(family, changes, flags, cause, tmp_path):
    source = create(tmp_path / "m", family, **changes)
    run = beacon("quantize", source, "--bits", 4, "--dry-run", *GGUF, *flags, status=1)
    assert cause in run.stderr
