"""`python -m beacon_client`, on families that `beacon quantize` does not know."""

import json
import subprocess
import sys

import pytest
import tokenizers
import torch
import transformers
from beacon_client.__main__ import main
from tiny_models import distance, save_decoder, tokens

SHORT = ["--samples", "8", "--sequence-length", "32"]


def weight_bytes(folder):
    return sum(path.stat().st_size for path in folder.glob("*.safetensors"))


def load(folder):
    return transformers.AutoModelForCausalLM.from_pretrained(folder)


def test_a_folder_becomes_a_smaller_one_that_transformers_runs(tmp_path):
    save_decoder(tmp_path, "GPTNeoX", dtype=torch.bfloat16, hidden_size=64, intermediate_size=256)
    refusal = subprocess.run(["beacon", "quantize", "float", "--bits=4", "--dry-run"], cwd=tmp_path)
    assert refusal.returncode == 1
    flags = ["float", "-o", "out", "--bits", "4", "--calibration", "data.txt", *SHORT]
    subprocess.run([sys.executable, "-m", "beacon_client", *flags], cwd=tmp_path, check=True)

    source, output = tmp_path / "float", tmp_path / "out"
    assert weight_bytes(output) < 0.5 * weight_bytes(source)
    assert 0 < distance(load(output), load(source), tokens(1)[0]) < 0.05
    assert (output / "tokenizer.json").read_bytes() == (source / "tokenizer.json").read_bytes()
    report = json.loads((output / "report.json").read_text())
    assert (report["family"], report["samples"], len(report["layers"])) == ("gpt_neox", 8, 8)
    assert {path.name for path in tmp_path.iterdir()} == {"float", "data.txt", "out"}


@pytest.fixture
def run(address, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return lambda *flags: main(["float", "-o", "out", "--server", address, *SHORT, *flags])


def test_without_data_the_model_writes_its_own(run, tmp_path):
    save_decoder(tmp_path, "Starcoder2")
    assert run("--bits=4") == 0
    first = (tmp_path / "out/model.safetensors").read_bytes()
    assert run("--bits=4", "--overwrite") == 0
    assert (tmp_path / "out/model.safetensors").read_bytes() == first
    assert json.loads((tmp_path / "out/report.json").read_text())["tokens"] == 8 * 32


def test_an_encoder_whose_tokenizer_only_transformers_runs(run, tmp_path):
    config = dict(vocab_size=8, hidden_size=32, num_hidden_layers=2, num_attention_heads=2)
    config = transformers.BertConfig(**config, intermediate_size=32)
    transformers.BertModel(config).save_pretrained(tmp_path / "float")
    words = {word: index for index, word in enumerate(["[UNK]", "a", "b", "c", "##d"])}
    tokenizer = tokenizers.Tokenizer(tokenizers.models.WordPiece(words))
    tokenizer.pre_tokenizer = tokenizers.pre_tokenizers.Whitespace()
    transformers.PreTrainedTokenizerFast(tokenizer_object=tokenizer).save_pretrained("float")
    (tmp_path / "data.txt").write_text("a bd c ad b " * 100)
    assert run("--bits=8", "--calibration=data.txt") == 0
    ours, theirs = map(transformers.AutoModel.from_pretrained, ("out", "float"))
    assert 0 < distance(ours, theirs, torch.tensor([[1, 2, 4, 3]])) < 1e-3


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--bits=9"], "bits must be"),
        (["--bits=4", "--calibration=missing.txt"], "missing.txt"),
        (["--bits=4", "--sequence-length=99999"], "context of"),
        (["--bits=4", "--exclude=typo"], "matches no layer"),
        (["--bits=4", "--device=abacus"], "--device abacus"),
        (["--bits=4", "--format=mlx"], "only compressed-tensors"),
        (["--bits=4", "-o", "float/inside"], "overlaps the model"),
        (["--bits=4", "-o", "data.txt"], "is in the way"),
    ],
)
def test_a_mistake_is_named_and_writes_nothing(run, tmp_path, capsys, flags, message):
    save_decoder(tmp_path, "GPTNeoX")
    assert run(*flags) == 1
    assert message in capsys.readouterr().err
    assert {path.name for path in tmp_path.iterdir()} == {"float", "data.txt"}
