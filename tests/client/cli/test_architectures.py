"""Each family from its folder to ours, and back into transformers."""

import json
import os
import shutil

import pytest
import torch
import transformers
from programs import DECODERS, beacon, evaluate, model_bytes, quantize
from safetensors.torch import load_file, save_file

GROUPS = ["--group-size", 16]


def config_of(folder):
    return json.loads((folder / "config.json").read_text())


def load(folder):
    is_wrapper = "text_config" in config_of(folder)
    kind = (
        transformers.AutoModelForImageTextToText
        if is_wrapper
        else transformers.AutoModelForCausalLM
    )
    model, info = kind.from_pretrained(
        folder, dtype=torch.float32, attn_implementation="eager", output_loading_info=True
    )
    assert not info["missing_keys"] and not info["unexpected_keys"]
    return model


def assert_runs_alike(packed, loaded, source, ids):
    windows = torch.tensor(json.loads(ids.read_text())["input_ids"]).view(-1, 64)
    logits = load(loaded)(windows, use_cache=False).logits
    loss = torch.nn.functional.cross_entropy(logits[:, :-1].flatten(0, 1), windows[:, 1:].flatten())
    ours = evaluate(packed, ids, "--sequence-length", 64, "--reference", source)
    assert ours["perplexity"] == pytest.approx(float(loss.exp()), rel=1e-4)
    assert 0 < ours["kl"] < 0.4


@pytest.mark.parametrize(
    "name, flags",
    [
        ("deepseek_v3", []),
        ("gemma2", []),
        ("gemma3_wrapper", ["--include-head", "--layer-bits", "self_attn=8"]),
        ("gemma4_wrapper", []),
        ("glm4_moe", ["--method", "gptq"]),
        ("glm5", ["--method", "rtn"]),
        ("granite", []),
        ("llama_no_prefix", []),
        ("llama_only_head", []),
        ("mistral3_wrapper", []),
        ("mixtral_stacked", ["--method", "beacon", "--error-correction", 1]),
        ("olmo3", []),
        ("phi3", GROUPS),
        ("qwen35_moe_wrapper", [*GROUPS, "--layer-bits", "experts=3", "--layer-bits", "o_proj=8"]),
        ("qwen35_wrapper", []),
        ("qwen3_moe_fp8", GROUPS),
        ("qwen3_next", ["--tune-epochs", 1]),
        ("qwen3_vl_wrapper", []),
        ("smollm3", []),
    ],
)
def test_transformers_runs_the_output(name, flags, ids, tmp_path):
    quantize(DECODERS / name, tmp_path / "packed", ids, *flags, bits=4)
    assert_runs_alike(tmp_path / "packed", tmp_path / "packed", DECODERS / name, ids)


def test_transformers_runs_gemma4s_experts_once_they_are_expanded(ids, tmp_path):
    quantize(DECODERS / "gemma4_moe", tmp_path / "packed", ids, bits=5)
    beacon("dequantize", tmp_path / "packed", "-o", tmp_path / "plain")
    assert_runs_alike(tmp_path / "packed", tmp_path / "plain", DECODERS / "gemma4_moe", ids)


def test_a_wrapper_keeps_its_tower_and_still_takes_images(ids, tmp_path):
    source, output = DECODERS / "gemma3_wrapper", tmp_path / "packed"
    assert "the vision tower" in quantize(source, output, ids, bits=8).stderr
    before, after = (load_file(folder / "model.safetensors") for folder in (source, output))
    tower = [name for name in before if "language_model" not in name]
    assert tower and all(before[name].equal(after[name]) for name in tower)

    prompt = torch.tensor([[2, 319, 319, 319, 319, 7, 8]])
    images = torch.randn(2, 1, 3, 16, 16, generator=torch.Generator().manual_seed(0))
    exact, other = (load(source)(prompt, pixel_values=image).logits for image in images)
    ours = load(output)(prompt, pixel_values=images[0]).logits
    assert (ours - exact).norm() < 0.1 * (other - exact).norm()


def test_a_packed_head_is_named_among_the_targets(ids, tmp_path):
    quantize(DECODERS / "llama", tmp_path / "out", ids, "--include-head", "--method", "rtn")
    (group,) = config_of(tmp_path / "out")["quantization_config"]["config_groups"].values()
    assert group["targets"] == ["Linear", "lm_head"]


def test_an_adapter_is_merged_and_its_files_stay_behind(ids, tmp_path):
    source, output = DECODERS / "llama_lora", tmp_path / "packed"
    assert "LoRA adapter" in quantize(source, output, ids, bits=8).stderr
    assert not list(output.glob("adapter*"))
    expected = load_file(source / "expected.tensors")
    ours, base = (
        load(folder)(expected["inputs"]).logits for folder in (output, DECODERS / "llama")
    )
    assert (ours - expected["logits"]).norm() < 0.1 * (base - expected["logits"]).norm()


def test_an_adapter_alone_is_refused_with_advice_that_works(ids, tmp_path):
    folder = tmp_path / "adapter"
    folder.mkdir()
    for path in (DECODERS / "llama_lora").glob("adapter*"):
        shutil.copy(path, folder)
    refusal = quantize(folder, tmp_path / "out", ids, "--dry-run", status=1).stderr
    assert "copy the base model's files into it" in refusal
    shutil.copytree(DECODERS / "llama", folder, dirs_exist_ok=True)
    quantize(folder, tmp_path / "out", ids, "--dry-run")


@pytest.mark.parametrize(
    "key, value", [("use_dora", True), ("peft_type", "IA3"), ("init_lora_weights", "pissa")]
)
def test_an_adapter_that_is_not_plain_lora_is_refused(key, value, ids, tmp_path):
    folder = shutil.copytree(DECODERS / "llama_lora", tmp_path / "model")
    settings = json.loads((folder / "adapter_config.json").read_text())
    (folder / "adapter_config.json").write_text(json.dumps(settings | {key: value}))
    refusal = quantize(folder, tmp_path / "out", ids, status=1).stderr
    assert key in refusal and "merge_and_unload" in refusal


def test_fp8_without_its_scales_is_refused(ids, tmp_path):
    folder = shutil.copytree(DECODERS / "qwen3_moe_fp8", tmp_path / "model")
    tensors = load_file(folder / "model.safetensors")
    del tensors["model.layers.1.self_attn.o_proj.weight_scale_inv"]
    save_file(tensors, folder / "model.safetensors")
    refusal = quantize(folder, tmp_path / "out", ids, status=1).stderr
    assert "layers.1.self_attn.o_proj.weight" in refusal and "scales are missing" in refusal


def test_a_hub_id_stands_for_its_snapshot_in_the_cache(ids, tmp_path):
    repository = tmp_path / "cache/models--acme--tiny"
    shutil.copytree(DECODERS / "llama", repository / "snapshots/abc123")
    (repository / "refs").mkdir()
    (repository / "refs/main").write_text("abc123")
    env = os.environ | {"HF_HUB_CACHE": str(tmp_path / "cache")}
    quantize("acme/tiny", tmp_path / "by_id", ids, "--method", "rtn", env=env)
    quantize(DECODERS / "llama", tmp_path / "by_path", ids, "--method", "rtn")
    assert model_bytes(tmp_path / "by_id") == model_bytes(tmp_path / "by_path")
    assert "hf download" in quantize("acme/other", tmp_path / "out", ids, env=env, status=1).stderr
