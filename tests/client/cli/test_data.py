"""Runs on no data, on several sources and on pipes, and the check that ends them."""

import json
import os
import re
import shutil
import signal
import subprocess
import time

import pytest
import torch
import transformers
from programs import BUILD, SMOLLM2, VITS, beacon, command, evaluate, model_bytes
from safetensors import safe_open

PROSE = BUILD.parent / "LICENSE"
SMALL = ["--bits", 3, "--samples", 4, "--sequence-length", 32, "--threads", 1]


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    """Random weights, with SmolLM2's tokenizer and chat template."""
    folder = tmp_path_factory.mktemp("data") / "model"
    torch.manual_seed(0)
    config = transformers.LlamaConfig(
        vocab_size=49152,
        hidden_size=32,
        intermediate_size=64,
        num_hidden_layers=2,
        num_attention_heads=2,
        tie_word_embeddings=True,
        initializer_range=0.2,
    )
    transformers.LlamaForCausalLM(config).save_pretrained(folder)
    for name in ("tokenizer.json", "tokenizer_config.json", "chat_template.jinja"):
        shutil.copyfile(SMOLLM2 / name, folder / name)
    return folder


def report(folder):
    return json.loads((folder / "report.json").read_text())


def test_with_no_data_the_model_writes_its_own_whatever_the_budget(model, tmp_path):
    result = beacon("quantize", model, "-o", tmp_path / "a", *SMALL)
    assert "writes its own text" in result.stderr and "conversations" not in result.stderr
    assert re.search(r"KL: +[\d.]+ .* the model's own text", result.stdout)
    written = report(tmp_path / "a")
    assert written["tokens"] == 128 and written["held_out"]["kl"] > 0
    assert 0 < written["sampling_seconds"] < written["seconds"]

    flags = ["--memory-budget", "1KiB", "--no-held-out-check"]
    assert "KL" not in beacon("quantize", model, "-o", tmp_path / "b", *SMALL, *flags).stdout
    assert model_bytes(tmp_path / "b") == model_bytes(tmp_path / "a")
    assert report(tmp_path / "b")["held_out"]["samples"] == 0


def test_a_stopped_run_does_not_sample_again(model, tmp_path):
    arguments = ["quantize", model, "-o", tmp_path / "out", "--bits", 3, "--sequence-length", 32]
    with subprocess.Popen(command(*arguments, "--samples", 64), stderr=subprocess.DEVNULL) as run:
        while not list(tmp_path.glob("*.partial/work/sampled-*.safetensors")):
            assert run.poll() is None
            time.sleep(0.001)
        run.send_signal(signal.SIGINT)
    assert not (tmp_path / "out").exists()
    (kept,) = tmp_path.glob("*.partial/work/sampled-*")
    with safe_open(kept, "pt") as file:
        seconds = float(file.metadata()["seconds"])
    beacon(*arguments, "--samples", 64)
    assert report(tmp_path / "out")["sampling_seconds"] == seconds
    assert os.listdir(tmp_path) == ["out"]


def test_rounding_needs_no_data_and_images_cannot_be_made_up(model, tmp_path):
    result = beacon("quantize", model, "-o", tmp_path / "a", *SMALL, "--method", "rtn")
    assert "own text" not in result.stderr and "warning" not in result.stderr
    assert report(tmp_path / "a")["samples"] == 0
    vit = next(folder for folder in sorted(VITS.iterdir()) if folder.is_dir())
    arguments = ["quantize", vit, "-o", tmp_path / "b", "--bits", 4]
    assert "--calibration" in beacon(*arguments, status=1).stderr
    beacon(*arguments, "--method", "rtn")


def test_the_dry_run_counts_the_sampling(model):
    arguments = ["quantize", model, *SMALL, "--dry-run"]
    assert re.search(r"Sampling: +224 tokens", beacon(*arguments).stdout)
    for flags in (["--calibration", PROSE], ["--method", "rtn"]):
        assert "Sampling" not in beacon(*arguments, *flags).stdout


def test_sources_are_named_and_share_the_windows(model, tmp_path):
    rows = "".join(json.dumps({"body": line}) + "\n" for line in PROSE.read_text().split("\n\n"))
    sources = ["--calibration", PROSE, "--calibration", "/dev/stdin", "--text-column", "body"]
    result = beacon("quantize", model, "-o", tmp_path / "out", *SMALL, *sources, input=rows)
    first, second = report(tmp_path / "out")["sources"]
    assert re.match(r"LICENSE: .* of plain text; 2 of its", first) and first in result.stderr
    assert re.match(rf"stdin: {rows.count(chr(10))} rows; 2 of its", second)


def test_the_closing_kl_is_that_of_the_output_on_the_windows_left_over(model, tmp_path):
    ids = torch.randint(49152, (8, 16), generator=torch.Generator().manual_seed(1)).tolist()
    lines = [json.dumps({"input_ids": row}) + "\n" for row in ids]
    (tmp_path / "all.jsonl").write_text("".join(lines))
    (tmp_path / "unseen.jsonl").write_text("".join(lines[i] for i in (1, 3, 5, 6)))
    flags = ["--bits", 3, "--samples", 4, "--sequence-length", 16]
    beacon(
        "quantize", model, "-o", tmp_path / "out", *flags, "--calibration", tmp_path / "all.jsonl"
    )
    scored = evaluate(
        tmp_path / "out", tmp_path / "unseen.jsonl", "--reference", model, "--sequence-length", 16
    )
    assert report(tmp_path / "out")["held_out"]["kl"] == pytest.approx(scored["kl"], rel=1e-3)

    data = ["--calibration", tmp_path / "unseen.jsonl"]
    assert "built-in text" in beacon("quantize", model, "-o", tmp_path / "b", *flags, *data).stdout


def test_image_folders_share_the_samples_and_leave_some_unseen(images, tmp_path):
    vit = next(folder for folder in sorted(VITS.iterdir()) if folder.is_dir())
    (tmp_path / "few").mkdir()
    shutil.copy(images / "00.png", tmp_path / "few")
    sources = ["--calibration", images, "--calibration", tmp_path / "few"]
    beacon("quantize", vit, "-o", tmp_path / "out", "--bits", 4, "--samples", 24, *sources)
    written = report(tmp_path / "out")
    assert [re.search(r": (\d+) of", text)[1] for text in written["sources"]] == ["23", "1"]
    assert written["held_out"]["samples"] == 1
