"""Routed experts on their way through calibration."""

import json
import shutil
import subprocess
import time

import pytest
import torch
import transformers
from programs import DECODERS, beacon, command, evaluate, model_bytes, quantize, quantize_arguments
from safetensors.torch import load_file, save_file

MODEL = DECODERS / "qwen3_moe"


def layers_of(output):
    layers = json.loads((output / "report.json").read_text())["layers"]
    return {layer["name"]: layer for layer in layers}


def test_the_report_counts_the_tokens_that_the_router_sends(ids, tmp_path):
    # With its attention in float, the first block routes as the float model does.
    quantize(MODEL, tmp_path / "out", ids, "--exclude", "layers.0.self_attn")
    model = transformers.AutoModelForCausalLM.from_pretrained(MODEL)
    windows = torch.tensor(json.loads(ids.read_text())["input_ids"]).view(-1, 64)
    scores = model(windows, output_router_logits=True).router_logits[0]
    layers = layers_of(tmp_path / "out")
    counts = [layers[f"model.layers.0.mlp.experts.{e}.down_proj"]["tokens"] for e in range(4)]
    assert counts == scores.topk(2).indices.flatten().bincount().tolist()
    router = "model.layers.0.mlp.gate.weight"
    before, after = (load_file(f / "model.safetensors") for f in (MODEL, tmp_path / "out"))
    assert before[router].equal(after[router])


def test_an_expert_with_no_tokens_is_calibrated_on_the_blocks(ids, tmp_path):
    folder = shutil.copytree(DECODERS / "glm4_moe", tmp_path / "model")
    tensors = load_file(folder / "model.safetensors")
    tensors["model.layers.1.mlp.gate.e_score_correction_bias"][5] = -100
    save_file(tensors, folder / "model.safetensors")
    quantize(folder, tmp_path / "out", ids)
    for name in ("gate_proj", "down_proj"):
        layer = layers_of(tmp_path / "out")[f"model.layers.1.mlp.experts.5.{name}"]
        assert layer["tokens"] == 0 and layer["dead_inputs"] == 0
        assert 0 < layer["error"] < layer["rtn_error"]


def test_calibration_beats_rounding(ids, tmp_path):
    kl = {}
    for method in ("beacon-plus", "rtn"):
        quantize(MODEL, tmp_path / method, ids, "--method", method, "--exclude", "self_attn")
        scores = evaluate(tmp_path / method, ids, "--sequence-length", 64, "--reference", MODEL)
        kl[method] = scores["kl"]
    assert kl["beacon-plus"] < 0.7 * kl["rtn"]


def test_neither_the_budget_nor_a_server_nor_a_kill_changes_a_byte(server, tmp_path):
    # More than one batch, and a last one that is short.
    ids = tmp_path / "ids.jsonl"
    tokens = torch.randint(300, (40 * 64,), generator=torch.Generator().manual_seed(0))
    ids.write_text(json.dumps({"input_ids": tokens.tolist()}))
    model = DECODERS / "qwen3_next"
    quantize(model, tmp_path / "plain", ids)
    quantize(model, tmp_path / "spilled", ids, "--memory-budget", "1MiB", "--server", server)

    arguments = quantize_arguments(model, tmp_path / "killed", ids)
    journal = tmp_path / "killed.partial/work/journal.json"
    with subprocess.Popen(command(*arguments), stderr=subprocess.DEVNULL) as process:
        while process.poll() is None and not (
            journal.exists() and "experts" in journal.read_text()
        ):
            time.sleep(0.002)
        process.kill()
    if not (tmp_path / "killed").exists():
        assert "resuming after" in beacon(*arguments).stderr
    for name in ("spilled", "killed"):
        assert model_bytes(tmp_path / name) == model_bytes(tmp_path / "plain")


def test_stacked_and_single_experts_give_the_same_weights(ids, tmp_path):
    model = transformers.AutoModelForCausalLM.from_pretrained(DECODERS / "mixtral")
    model.save_pretrained(tmp_path / "stacked", save_original_format=False)
    outputs = []
    for source in (DECODERS / "mixtral", tmp_path / "stacked"):
        quantize(source, tmp_path / "out", ids, "--overwrite")
        outputs.append((tmp_path / "out/model.safetensors").read_bytes())
    assert outputs[0] == outputs[1]


@pytest.mark.parametrize("flags", [["--layer-bits", "down_proj=8"], ["--exclude", "experts.2"]])
def test_a_blocks_experts_need_one_setting(flags, ids, tmp_path):
    refusal = quantize(MODEL, tmp_path / "out", ids, *flags, status=1).stderr
    assert "give them one setting" in refusal and "'layers.0.*experts'" in refusal
    quantize(MODEL, tmp_path / "out", ids, "--exclude", "layers.0.*experts")
    assert not any(".0.mlp.experts" in name for name in layers_of(tmp_path / "out"))
    assert (
        evaluate(tmp_path / "out", ids, "--sequence-length", 64, "--reference", MODEL)["kl"] < 0.4
    )
