"""What a recipe can add to plain quantization: rotation, residual correction and a size target."""

import json
import random
import re

import pytest
import torch
from programs import DECODERS, VITS, beacon, evaluate, model_bytes, quantize
from safetensors.torch import load_file, save_file
from small_models import create
from transformers import AutoModelForCausalLM

LLAMA = DECODERS / "llama"


@pytest.fixture(scope="module")
def texts(tmp_path_factory):
    """Enough ids to calibrate a small decoder on, and others to score it."""
    rng, folder = random.Random(3), tmp_path_factory.mktemp("ids")
    for name in ("fit", "held-out"):
        ids = [rng.randrange(250) for _ in range(4096)]
        (folder / name).write_text(json.dumps({"input_ids": ids}) + "\n")
    return folder / "fit", folder / "held-out"


@pytest.fixture(scope="module")
def wide(tmp_path_factory):
    """Wide enough for the K types."""
    sizes = dict(hidden_size=256, intermediate_size=256, num_hidden_layers=3)
    return create(tmp_path_factory.mktemp("wide") / "m", "smollm", **sizes)


def changed_copy(source, folder, change):
    folder.mkdir()
    for path in source.iterdir():
        (folder / path.name).write_bytes(path.read_bytes())
    tensors = load_file(folder / "model.safetensors")
    change(tensors)
    save_file(tensors, folder / "model.safetensors", {"format": "pt"})
    return folder


def kl(output, model, data):
    return evaluate(output, data, "--reference", model, "--sequence-length", 64)["kl"]


def report(output):
    return json.loads((output / "report.json").read_text())


def weight_bytes(output):
    return sum(p.stat().st_size for p in output.iterdir() if p.suffix in (".gguf", ".safetensors"))


def fit(model, output, data, size, *flags, status=0):
    common = ["--calibration", data, "--sequence-length", 64, "--target-size", size]
    return beacon("quantize", model, "-o", output, *common, *flags, status=status)


def test_rotation_spreads_outliers_and_transformers_runs_the_result(texts, tmp_path):
    def hide_outliers(tensors):
        # The same function, with a few columns that are far larger than the rest.
        for name, weight in tensors.items():
            if name.endswith("layernorm.weight"):
                weight[:3] /= 20
            elif re.search(r"(q|k|v|gate|up)_proj", name):
                weight[:, :3] *= 20

    model = changed_copy(LLAMA, tmp_path / "model", hide_outliers)
    quantize(model, tmp_path / "plain", texts[0], bits=4)
    said = quantize(model, tmp_path / "rotated", texts[0], "--rotate", bits=4).stderr
    assert "adapters" in said and "no longer tied" in said
    assert kl(tmp_path / "rotated", model, texts[1]) < 0.5 * kl(tmp_path / "plain", model, texts[1])

    quantize(model, tmp_path / "fine", texts[0], "--rotate", bits=8)
    ids = torch.arange(40)[None]
    wanted, got = (
        AutoModelForCausalLM.from_pretrained(folder, dtype=torch.float32)(ids).logits
        for folder in (model, tmp_path / "fine")
    )
    assert (got - wanted).norm() < 0.05 * wanted.norm()


def test_rotation_spreads_a_vision_models_outliers(images, tmp_path):
    def hide_outliers(tensors):
        for name, tensor in tensors.items():
            if re.search(r"norm[12]\.", name):
                tensor[:3] /= 20
            elif re.search(r"(qkv|fc1)\.weight", name):
                tensor[:, :3] *= 20

    model = changed_copy(VITS / "vit", tmp_path / "model", hide_outliers)
    kls = []
    for name, flags in (("plain", []), ("rotated", ["--rotate"])):
        quantize(model, tmp_path / name, images, "--method", "rtn", *flags, bits=4)
        kls.append(evaluate(tmp_path / name, images, "--reference", model)["kl"])
    assert kls[1] < 0.5 * kls[0]


def test_residual_correction_undoes_an_earlier_layers_error(texts, tmp_path):
    def repeat_attention(tensors):
        # The second attention then reads nearly what the first did, and can undo all of its error.
        for name in ("0.self_attn.o_proj", "0.mlp.down_proj", "1.self_attn.o_proj"):
            tensors[f"model.layers.{name}.weight"] *= 0.005
        for name in ("input_layernorm", *(f"self_attn.{part}_proj" for part in "qkv")):
            first = tensors[f"model.layers.0.{name}.weight"]
            tensors[f"model.layers.1.{name}.weight"] = first.clone()

    model = changed_copy(LLAMA, tmp_path / "model", repeat_attention)
    flags = ["--layer-bits", "layers.0.self_attn.o_proj=2", "--exclude", "mlp"]
    flags += ["--exclude", "[qkv]_proj"]
    kls = []
    for name, more in (("with", []), ("without", ["--no-residual-correction"])):
        quantize(model, tmp_path / name, texts[0], *flags, *more, bits=8)
        kls.append(kl(tmp_path / name, model, texts[1]))
    assert kls[0] < 0.6 * kls[1]


def test_damping_grows_as_data_shrinks_unless_it_is_given(texts, tmp_path):
    def damping(*flags):
        quantize(LLAMA, tmp_path / "o", texts[0], "--overwrite", *flags)
        return report(tmp_path / "o")["layers"][0]["damping"]

    assert damping("--samples", 64) == pytest.approx(0.1 + 4 * 64 / 4096)
    assert damping("--samples", 2) == 1
    assert damping("--samples", 2, "--damping", 0.1) == 0.1


@pytest.mark.parametrize("kind", ["compressed-tensors", "gguf", "mlx"])
def test_a_size_target_is_met_and_spent_where_it_matters(kind, wide, texts, tmp_path):
    def mute_first_mlp(tensors):
        tensors["model.layers.0.mlp.down_proj.weight"] *= 0.01

    model = changed_copy(wide, tmp_path / "model", mute_first_mlp)
    refusal = fit(model, tmp_path / "o", texts[0], "1KiB", "--format", kind, status=1).stderr
    least = int(re.search(r"at least .* \((\d+) bytes\)", refusal)[1])
    fit(model, tmp_path / "least", texts[0], least, "--format", kind)
    assert weight_bytes(tmp_path / "least") <= least

    target = int(least * 1.3)
    fit(model, tmp_path / "o", texts[0], target, "--format", kind)
    assert 0.98 * target <= weight_bytes(tmp_path / "o") <= target
    layers = {layer["name"]: layer for layer in report(tmp_path / "o")["layers"]}
    muted, heard = (layers[f"model.layers.{i}.mlp.up_proj"] for i in (0, 1))
    assert muted["sensitivity"] < 0.01 * heard["sensitivity"]
    assert muted["bits"] < heard["bits"]


def test_sensitivities_predict_the_kl(texts, tmp_path):
    fit(LLAMA, tmp_path / "o", texts[0], "140KiB", "--group-size", 32, "--method", "gptq")
    source = load_file(LLAMA / "model.safetensors")
    # With error feedback a weight moves further than its rounding does, so take a step's own error.
    scales = load_file(tmp_path / "o/model.safetensors")
    predicted = sum(
        layer["sensitivity"]
        * float(scales[layer["name"] + ".weight_scale"].float().square().mean() / 12)
        / float(source[layer["name"] + ".weight"].float().square().mean())
        for layer in report(tmp_path / "o")["layers"]
    )
    assert 0.5 < kl(tmp_path / "o", LLAMA, texts[1]) / predicted < 2


def test_a_size_target_serves_experts_and_images_and_repeats(texts, images, tmp_path):
    for model, data, size in (
        (DECODERS / "qwen3_moe", texts[0], 0.45),
        (VITS / "vit", images, 0.7),
    ):
        target = int(size * weight_bytes(model))
        first, second = (tmp_path / f"{model.name}-{i}" for i in (1, 2))
        fit(model, first, data, target)
        fit(model, second, data, target, "--memory-budget", "1KiB")
        assert weight_bytes(first) <= target
        assert model_bytes(first) == model_bytes(second)


@pytest.mark.parametrize("size", [["--type", "Q2_K"], ["--bits", 2, "--format", "mlx"]])
@pytest.mark.parametrize(
    ("method", "codes"), [("beacon-plus", "--no-tune-codes"), ("rtn", "--tune-codes")]
)
def test_tuning_works_in_a_typed_grid(size, method, codes, wide, texts, tmp_path):
    # Half of the windows are left for tuning, so that it trains on ids like those that score it.
    # So few random ids can better the rounded codes, but not the solver's.
    flags = ["--calibration", texts[0], "--sequence-length", 64, "--samples", 32]
    flags += ["--method", method]
    beacon("quantize", wide, "-o", tmp_path / "o", *size, *flags, "--tune-epochs", 2, codes)
    beacon("quantize", wide, "-o", tmp_path / "plain", *size, *flags)
    tuning = report(tmp_path / "o")["tuning"]
    assert tuning["kept"]
    assert (tuning["moved_codes"] > 0) == (codes == "--tune-codes")
    assert kl(tmp_path / "o", wide, texts[1]) < kl(tmp_path / "plain", wide, texts[1])


@pytest.mark.parametrize(
    ("flags", "status", "cause"),
    [
        ([], 2, "One of --bits, --type and --target-size"),
        (["--bits", 4, "--type", "Q4_K_M"], 2, "excludes"),
        (["--type", "Q4_K_M", "--format", "compressed-tensors"], 2, "--type makes a GGUF file"),
        (["--target-size", "0"], 2, "--target-size"),
        (["--type", "IQ2_XS"], 1, "use one of Q2_K"),
        (["--type", "Q4_K_M", "--group-size", 32], 1, "its own groups"),
        (["--type", "Q4_K_M", "--method", "beacon"], 1, "only the uniform grid"),
        (["--bits", 4, "--pure"], 1, "--pure needs --type"),
        (["--target-size", "1GiB", "--method", "beacon"], 1, "grouped scales"),
        (["--bits", 4, "--method", "gptq", "--residual-correction"], 1, "needs beacon-plus"),
    ],
)
def test_flags_that_do_not_go_together(flags, status, cause, wide):
    assert cause in beacon("quantize", wide, "--dry-run", *flags, status=status).stderr
