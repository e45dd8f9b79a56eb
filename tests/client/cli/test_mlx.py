"""mlx-lm runs what we write, and we read what it writes."""

import json
import re
import shutil

import mlx.core as mx
import mlx_lm
import numpy as np
import pytest
import torch
from programs import VITS, beacon, evaluate, quantize
from safetensors.torch import load_file, save_file
from small_models import (
    ANSWERS,
    FAMILIES,
    YARN,
    assert_same_weights,
    create,
    distances,
    expand,
    load,
    logits,
)

MLX = ["--format", "mlx"]
TOKENS = list(range(5, 45))
mx.disable_compile()  # On a CPU it would call the C++ compiler.


def mlx_logits(folder):
    model, _ = mlx_lm.utils.load_model(folder)
    return np.array(model(mx.array([TOKENS]))[0].astype(mx.float32))


@pytest.mark.parametrize("family", FAMILIES)
def test_mlx_lm_computes_what_the_expanded_weights_do(family, small_model, ids, tmp_path):
    source = small_model(family)
    said = quantize(source, tmp_path / "out", ids, *MLX, bits=5).stderr
    limit = re.search(r"right only for the first (\d+) tokens", said)
    assert bool(limit) == (family in ("gemma2", "mistral"))
    right = slice(limit and int(limit[1]))
    expanded, original = expand(tmp_path / "out", tmp_path / "expanded"), load(source)
    assert_same_weights(expanded, original, 0.3)
    # With the source's config, in case the folder's has lost something.
    names = {name.replace("language_model.", ""): name for name in original.state_dict()}
    original.load_state_dict({names[k]: v for k, v in expanded.state_dict().items()}, strict=False)
    expected = logits(original, TOKENS)
    assert distances(logits(expanded, TOKENS), expected).max() < 1e-5
    assert distances(mlx_logits(tmp_path / "out"), expected)[right].max() < 2e-4


def test_each_layer_may_have_its_own_bits(small_model, ids, tmp_path):
    bits = dict(q_proj=2, k_proj=4, v_proj=5, o_proj=6, embed_tokens=8)
    flags = [word for name in bits for word in ("--layer-bits", f"{name}={bits[name]}")]
    flags += [*MLX, "--exclude", "layers.1.mlp"]
    plan = beacon("quantize", small_model("smollm"), "--bits", 3, "--dry-run", *flags).stdout
    quantize(small_model("smollm"), tmp_path / "out", ids, *flags, "--tune-epochs", 1)
    size = sum(path.stat().st_size for path in (tmp_path / "out").iterdir())
    assert int(re.search(r"\((\d+) bytes\)", plan)[1]) == pytest.approx(size, rel=0.1)

    model, config = mlx_lm.utils.load_model(tmp_path / "out")
    assert config["tie_word_embeddings"]
    for name, module in model.named_modules():
        if name.endswith(("_proj", "embed_tokens")):
            wanted = None if "layers.1.mlp" in name else bits.get(name.split(".")[-1], 3)
            assert getattr(module, "bits", None) == wanted, name
    down, up = model.layers[0].mlp.down_proj, model.layers[0].mlp.up_proj
    assert (down.group_size, up.group_size) == (32, 64)  # 64 does not divide 96.
    steps = np.array(up.biases / up.scales)
    assert np.abs(steps - steps.round()).mean() > 0.1  # Offsets are not whole zero points.
    expected = logits(expand(tmp_path / "out", tmp_path / "expanded"), TOKENS)
    assert distances(mlx_logits(tmp_path / "out"), expected).max() < 2e-4


def test_mlx_lm_answers_through_the_template_and_stops(chat_model, tmp_path):
    quantize(chat_model, tmp_path / "out", chat_model / "chats.jsonl", *MLX, bits=4)
    model, tokenizer = mlx_lm.load(tmp_path / "out")
    assert model.model.embed_tokens.scales.dtype == mx.bfloat16
    for question, answer in ANSWERS.items():
        chat = [{"role": "user", "content": question}]
        prompt = tokenizer.apply_chat_template(chat, add_generation_prompt=True)
        assert mlx_lm.generate(model, tokenizer, prompt, max_tokens=40) == answer


@pytest.mark.parametrize("family", ["llama2", "mixtral", "qwen3_5_with_tower"])
def test_we_read_what_mlx_lm_converts(family, small_model, ids, tmp_path):
    source = shutil.copytree(small_model(family), tmp_path / "source")
    config = json.loads((source / "config.json").read_text())
    if "rope_parameters" in config:  # mlx-lm wants these in the older form.
        rope = config.pop("rope_parameters")
        config |= dict(rope_theta=rope.pop("rope_theta"), rope_scaling=rope)
    config.get("text_config", {})["full_attention_interval"] = 2  # It ignores layer_types.
    (source / "config.json").write_text(json.dumps(config))
    mlx_lm.convert(str(source), str(tmp_path / "out"), quantize=True, q_bits=3, q_group_size=32)
    expected = logits(expand(tmp_path / "out", tmp_path / "expanded"), TOKENS)
    assert distances(mlx_logits(tmp_path / "out"), expected).max() < 2e-4
    assert evaluate(tmp_path / "out", ids) == pytest.approx(evaluate(tmp_path / "expanded", ids))


def test_a_damaged_folder_gets_a_clear_error(small_model, ids, tmp_path):
    quantize(small_model("smollm"), tmp_path / "out", ids, *MLX, "--method", "rtn")
    path = tmp_path / "out/model.safetensors"
    whole = {name: tensor.clone() for name, tensor in load_file(path).items()}
    module = "model.layers.1.mlp.up_proj"
    for suffix, shape in [(".biases", (96, 2)), (".scales", (96, 3)), (".weight", (96, 6))]:
        save_file(whole | {module + suffix: torch.zeros(shape)}, path)
        assert module in beacon("eval", tmp_path / "out", "--data", ids, status=1).stderr


@pytest.mark.parametrize(
    "family, changes, flags, cause",
    [
        ("llama2", dict(hidden_act="gelu"), [], 'activation "gelu"'),
        ("qwen3", dict(attention_bias=True), [], "attention_bias true"),
        ("qwen3_moe", dict(rope_parameters=YARN), [], "rope frequencies"),
        ("qwen2", dict(rope_parameters=dict(YARN, attention_factor=2.0)), [], "attention factor"),
        ("gemma3", dict(layer_types=["full_attention", "sliding_attention"]), [], "sliding window"),
        ("glm4_moe", dict(tie_word_embeddings=True), [], "is tied"),
        ("mixtral", {}, ["--exclude", "experts.1"], "one setting"),
        ("llama2", {}, ["--group-size", 16], "32, 64 or 128"),
        ("llama2", {}, ["--layer-bits", "q_proj=7"], "not 7"),
    ],
)
def test_what_mlx_lm_would_run_wrongly_is_refused(family, changes, flags, cause, tmp_path):
    source = create(tmp_path / "m", family, **changes)
    run = beacon("quantize", source, "--bits", 4, "--dry-run", *MLX, *flags, status=1)
    assert cause in run.stderr


def test_a_vision_transformer_is_refused():
    run = beacon("quantize", VITS / "deit", "--bits", 4, "--dry-run", *MLX, status=1)
    assert "MLX cannot hold" in run.stderr
