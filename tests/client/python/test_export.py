"""Saved folders, against the loaders that define the format."""

import json
import subprocess

import pytest
import safetensors.torch
import torch
import transformers
from beacon_client import quantize, save, save_codes, save_compressed
from beacon_client.export import pack_rows
from compressed_tensors.compressors import pack_to_int32
from tiny_models import SIZES, decoder, gpt2, save_decoder, tokens


@pytest.fixture(params=["with the programs", "with only a server"])
def has_programs(request, server, monkeypatch, tmp_path):
    if request.param == "with only a server":
        monkeypatch.setenv("PATH", str(tmp_path / "nothing"))
    return request.param == "with the programs"


def read(folder, name="config.json"):
    return json.loads((folder / name).read_text())


@pytest.mark.parametrize("bits", range(2, 9))
def test_packing_matches_compressed_tensors(bits):
    for width in (1, 31, 32, 77):
        fields = torch.randint(2**bits, (300, width))
        expected = pack_to_int32((fields - 2 ** (bits - 1)).to(torch.int8), bits)
        assert torch.equal(pack_rows(fields, bits), expected)


@pytest.mark.parametrize(
    ("dtype", "options"),
    [
        (torch.bfloat16, {"bits": 3, "tune_epochs": 1}),
        (
            torch.float32,
            {"bits": 1.58, "group_size": 16, "layer_bits": {"mlp": 4}, "exclude": "o_proj"},
        ),
    ],
)
def test_transformers_loads_the_same_model(server, has_programs, tmp_path, dtype, options):
    model, batches = decoder(tie_word_embeddings=True).to(dtype), tokens()
    result = quantize(model, batches, server=server, progress=False, **options)
    save_compressed(model, result, tmp_path / "out")
    loaded = transformers.AutoModelForCausalLM.from_pretrained(tmp_path / "out").to(dtype)
    torch.testing.assert_close(loaded(batches[0]).logits, model(batches[0]).logits)
    assert (tmp_path / "out/report.html").exists() == has_programs
    with pytest.raises(FileExistsError):
        save_compressed(model, result, tmp_path / "out")
    model.model.layers[1].mlp.up_proj.weight.data += 1
    with pytest.raises(ValueError, match="up_proj is not what"):
        save_compressed(model, result, tmp_path / "other")
    assert [path.name for path in tmp_path.iterdir()] == ["out"]


def test_a_packed_head_is_untied_and_named_for_vllm(server, has_programs, tmp_path):
    model, batches = decoder(tie_word_embeddings=True), tokens()
    result = quantize(model, batches, bits=4, include="lm_head", server=server, progress=False)
    save_compressed(model, result, tmp_path / "out")
    (group,) = read(tmp_path / "out")["quantization_config"]["config_groups"].values()
    assert group["targets"] == ["Linear", "lm_head"]
    loaded = transformers.AutoModelForCausalLM.from_pretrained(tmp_path / "out")
    torch.testing.assert_close(loaded(batches[0]).logits, model(batches[0]).logits)


def test_modules_that_transformers_renames_keep_their_own_bits(server, has_programs, tmp_path):
    sizes = {key: value for key, value in SIZES.items() if key != "vocab_size"}
    config = transformers.ViTConfig(**sizes, image_size=16, patch_size=8)
    model, images = transformers.ViTForImageClassification(config).eval(), torch.randn(8, 3, 16, 16)
    options = {"bits": 3, "layer_bits": {"fc2": 8}, "exclude": "o_proj", "progress": False}
    save_compressed(model, quantize(model, [images], server=server, **options), tmp_path / "out")
    loaded = transformers.ViTForImageClassification.from_pretrained(tmp_path / "out")
    torch.testing.assert_close(loaded(images).logits, model(images).logits)


def test_further_templates_are_carried_and_unfusable_bits_warned_of(server, has_programs, tmp_path):
    model = save_decoder(tmp_path, "Llama")
    template = "additional_chat_templates/tools.jinja"
    (tmp_path / "float" / template).parent.mkdir()
    (tmp_path / "float" / template).write_text("{{ tools }}")
    options = {"bits": 3, "layer_bits": {"v_proj": 4}, "progress": False}
    result = quantize(model, tokens(1), server=server, **options)
    with pytest.warns(UserWarning, match="v_proj 4 bits, but vLLM fuses them"):
        save_compressed(model, result, tmp_path / "out", source=tmp_path / "float")
    assert (tmp_path / "out" / template).read_text() == "{{ tools }}"


@pytest.mark.parametrize(
    ("family", "config"),
    [
        ("Mixtral", {"num_local_experts": 3}),
        ("Olmoe", {"num_experts": 3, "num_experts_per_tok": 2}),
    ],
)
def test_transformers_loads_stacked_experts(server, tmp_path, family, config):
    model, batches = decoder(family, **config), tokens()
    options = {"bits": 4, "group_size": 16, "layer_bits": {"self_attn": 8}, "progress": False}
    save(model, quantize(model, batches, server=server, **options), tmp_path / "out")
    stored = safetensors.torch.load_file(tmp_path / "out/model.safetensors")
    assert sum(".experts." in name and name.endswith("_packed") for name in stored) == 2 * 3 * 3
    loaded = transformers.AutoModelForCausalLM.from_pretrained(tmp_path / "out")
    torch.testing.assert_close(loaded(batches[0]).logits, model(batches[0]).logits)


def test_codes_can_be_exported_on_another_machine(server, tmp_path, monkeypatch):
    model = decoder("Mixtral", num_local_experts=2)
    result = quantize(model, tokens(1), bits=4, server=server, progress=False)
    save(model, result, tmp_path / "here")
    with monkeypatch.context() as patch:
        patch.setenv("PATH", str(tmp_path / "nothing"))
        for function in (save, save_compressed):
            with pytest.raises((RuntimeError, ValueError), match="call `save_codes`"):
                function(model, result, tmp_path / "refused")
        save_codes(model, result, tmp_path / "codes")
    subprocess.run(["beacon", "export", "codes", "-o", "there"], cwd=tmp_path, check=True)
    for name in ("model.safetensors", "config.json"):
        assert (tmp_path / "there" / name).read_bytes() == (tmp_path / "here" / name).read_bytes()


@pytest.mark.parametrize(
    "options",
    [
        {"grid": "affine", "bits": 3, "group_size": 32},
        {"grid": "IQ4_NL", "layer_bits": {"down_proj": "Q2_K", "v_proj": "Q8_0"}},
    ],
)
def test_mlx_and_gguf_hold_the_very_weights(server, tmp_path, options):
    model = save_decoder(tmp_path, "Llama", intermediate_size=256)
    result = quantize(model, tokens(4), server=server, progress=False, **options)
    with pytest.raises(ValueError, match="call `save`"):
        save_compressed(model, result, tmp_path / "out")
    save(model, result, tmp_path / "out", source=tmp_path / "float")
    assert (tmp_path / "out/model.gguf").exists() == (options["grid"] != "affine")
    command = ["beacon", "dequantize", "out", "-o", "back", "--dtype", "float32"]
    subprocess.run(command, cwd=tmp_path, check=True)
    back = safetensors.torch.load_file(tmp_path / "back/model.safetensors")
    for name, weight in result.weights.items():
        torch.testing.assert_close(back[name + ".weight"], weight.decode(), rtol=1e-6, atol=1e-7)


def test_conv1d_is_packed_only_when_asked_for(server, tmp_path):
    model = gpt2()
    result = quantize(model, tokens(1), bits=4, server=server, progress=False)
    with pytest.raises(ValueError, match="save the decoded weights.*pack_conv1d"):
        save_compressed(model, result, tmp_path / "out")
    save(model, result, tmp_path / "out", pack_conv1d=True)
    stored = safetensors.torch.load_file(tmp_path / "out/model.safetensors")
    name = "transformer.h.0.attn.c_attn"
    assert torch.equal(stored[name + ".weight_packed"], pack_rows(result.weights[name].codes, 4))
    assert name + ".weight" not in stored


def test_experts_that_no_loader_could_read_are_refused(server, tmp_path):
    model = decoder("GptOss", num_local_experts=2, num_experts_per_tok=2, head_dim=8)
    result = quantize(model, tokens(1), bits=4, server=server, progress=False)
    with pytest.raises(ValueError, match="save the decoded weights"):
        save_compressed(model, result, tmp_path / "out")
    model = decoder("Mixtral", num_local_experts=2)
    result = quantize(model, tokens(1), bits=4, symmetric=False, server=server, progress=False)
    with pytest.raises(ValueError, match="must be symmetric"):
        save(model, result, tmp_path / "out")
    assert not list(tmp_path.iterdir())
