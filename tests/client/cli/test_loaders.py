"""transformers and timm load what we write, and compute from it what `beacon eval` does."""

import json

import pytest
import timm
import torch
import transformers
from PIL import Image
from programs import DECODERS, VITS, beacon, evaluate, quantize
from safetensors.torch import load_file


def load(folder, kind=transformers.AutoModelForCausalLM):
    model, info = kind.from_pretrained(folder, dtype=torch.float32, output_loading_info=True)
    assert not info["missing_keys"] and not info["unexpected_keys"]
    return model


def kl(reference, logits):
    p, q = reference.log_softmax(-1), logits.log_softmax(-1)
    return float((p.exp() * (p - q)).sum(-1).mean())


MIXED = ["--layer-bits", "down_proj=8", "--layer-bits", "layers.0.self_attn=2"]
MIXED += ["--exclude", "layers.1.self_attn.o_proj", "--group-size", 32]


@pytest.mark.parametrize(
    "name, bits, flags",
    [
        ("llama", 3, []),
        ("llama", 4, ["--include-head", "--method", "beacon"]),
        ("llama_biases", 1.58, ["--tune-epochs", 1]),
        ("llama2_linear_v4", 5, ["--method", "beacon", "--error-correction", 1]),
        ("llama3", 3, MIXED),
        ("mistral", 6, [*MIXED, "--method", "gptq"]),
        ("qwen2", 4, MIXED),
        ("qwen2_yarn_v4", 7, ["--method", "gptq-star"]),
        ("qwen3", 4, [*MIXED, "--layer-bits", "lm_head=8"]),
        ("gemma3", 3, MIXED),
        ("gemma3_v4", 4, ["--include-head", "--method", "rtn"]),
    ],
)
def test_transformers_runs_a_packed_decoder(name, bits, flags, ids, tmp_path):
    source, output = DECODERS / name, tmp_path / "packed"
    quantize(source, output, ids, *flags, bits=bits)
    windows = torch.tensor(json.loads(ids.read_text())["input_ids"]).view(-1, 64)
    theirs = load(output)(windows, labels=windows)
    ours = evaluate(output, ids, "--sequence-length", 64, "--reference", source)
    assert ours["perplexity"] == pytest.approx(float(theirs.loss.exp()), rel=1e-4)
    assert ours["kl"] == pytest.approx(kl(load(source)(windows).logits, theirs.logits), rel=2e-3)
    assert ours["kl"] < (1 if bits < 2 else 0.4)


def test_a_dequantized_decoder_is_an_ordinary_model_with_the_same_weights(ids, tmp_path):
    quantize(DECODERS / "qwen3", tmp_path / "packed", ids, *MIXED, "--include-head")
    beacon("dequantize", tmp_path / "packed", "-o", tmp_path / "exact", "--dtype", "float32")
    plain, window = load(tmp_path / "exact"), torch.arange(40)[None]
    assert not hasattr(plain.config, "quantization_config")
    torch.testing.assert_close(plain(window).logits, load(tmp_path / "packed")(window).logits)

    beacon("dequantize", tmp_path / "packed", "-o", tmp_path / "narrow")
    assert (
        load_file(tmp_path / "narrow/model.safetensors")["lm_head.weight"].dtype == torch.bfloat16
    )
    again = beacon("dequantize", tmp_path / "narrow", "-o", tmp_path / "again", status=1)
    assert "float model already" in again.stderr


def pixels(folder, transform):
    return torch.stack([transform(Image.open(path)) for path in sorted(folder.glob("*.png"))])


@pytest.mark.parametrize(
    "name, flags",
    [
        ("deit", ["--tune-epochs", 1]),
        ("deit_distilled", ["--include-head", "--include-patch-embedding"]),
        ("deit_distilled", ["--rotate", "--include-head", "--tune-epochs", 1]),
        ("deit3", ["--rotate"]),
        ("deit3", ["--method", "beacon", "--tune-epochs", 1]),
    ],
)
def test_timm_runs_a_dequantized_classifier(name, flags, images, tmp_path):
    quantize(VITS / name, tmp_path / "packed", images, *flags, bits=4)
    beacon("dequantize", tmp_path / "packed", "-o", tmp_path / "plain")
    source, plain = (
        timm.create_model(f"local-dir:{folder}", pretrained=True).eval()
        for folder in (VITS / name, tmp_path / "plain")
    )
    batch = pixels(images, timm.data.create_transform(**timm.data.resolve_model_data_config(plain)))
    ours = evaluate(tmp_path / "packed", images, "--reference", VITS / name)
    assert ours["kl"] == pytest.approx(kl(source(batch), plain(batch)), rel=1e-2)
    assert ours["kl"] < 0.05
    hits = plain(batch).topk(5).indices == torch.arange(24)[:, None]
    assert ours["top1"] == pytest.approx(100 * int(hits[:, 0].sum()) / 24)
    assert ours["top5"] == pytest.approx(100 * int(hits.sum()) / 24)


@pytest.mark.parametrize(
    "flags", [["--exclude", "intermediate"], ["--layer-bits", "layer.1=8", "--include-head"]]
)
def test_transformers_runs_a_packed_classifier(flags, images, tmp_path):
    source, kind = VITS / "transformers_vit", transformers.AutoModelForImageClassification
    quantize(source, tmp_path / "packed", images, *flags, bits=4)
    beacon("dequantize", tmp_path / "packed", "-o", tmp_path / "plain")
    processor = transformers.AutoImageProcessor.from_pretrained(tmp_path / "packed")
    batch = pixels(images, lambda image: processor(image, return_tensors="pt").pixel_values[0])
    logits = [load(tmp_path / name, kind)(batch).logits for name in ("packed", "plain")]
    torch.testing.assert_close(*logits)
    assert kl(load(source, kind)(batch).logits, logits[0]) < 0.05


def test_the_wrong_kind_of_data_is_named(ids, images, tmp_path):
    assert "image" in quantize(DECODERS / "llama", tmp_path / "out", images, status=1).stderr
    assert "text" in quantize(VITS / "deit", tmp_path / "out", ids, status=1).stderr
    assert not list(tmp_path.iterdir())
