"""Saved folders, against the loaders that define the format and against the C++ client."""

import json
import subprocess

import numpy as np
import pytest
import safetensors.torch
import timm
import tokenizers
import torch
import transformers
from beacon_client import quantize, save_compressed
from beacon_client.export import pack_rows
from compressed_tensors.compressors import pack_to_int32
from PIL import Image
from tiny_models import VOCABULARY, decoder, gpt2, tokens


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
def test_transformers_loads_the_same_model(server, tmp_path, dtype, options):
    model, batches = decoder(tie_word_embeddings=True).to(dtype), tokens()
    result = quantize(model, batches, server=server, progress=False, **options)
    save_compressed(model, result, tmp_path / "out")
    loaded = transformers.AutoModelForCausalLM.from_pretrained(tmp_path / "out").to(dtype)
    torch.testing.assert_close(loaded(batches[0]).logits, model(batches[0]).logits)
    with pytest.raises(FileExistsError):
        save_compressed(model, result, tmp_path / "out")
    model.model.layers[1].mlp.up_proj.weight.data += 1
    with pytest.raises(ValueError, match="up_proj is not what"):
        save_compressed(model, result, tmp_path / "other")
    assert [path.name for path in tmp_path.iterdir()] == ["out"]


@pytest.mark.parametrize("make", [gpt2, lambda: decoder("Mixtral", num_local_experts=2)])
def test_what_no_loader_could_read_is_refused(server, tmp_path, make):
    model = make()
    result = quantize(model, tokens(1), bits=4, server=server, progress=False)
    with pytest.raises(ValueError, match="save the decoded weights"):
        save_compressed(model, result, tmp_path / "out")


def text_case(folder):
    model, ids = decoder(attention_bias=True), torch.cat(tokens(4))
    model.save_pretrained(folder / "float")
    letters = [chr(0x100 + index) for index in range(VOCABULARY)]
    vocabulary = {letter: index for index, letter in enumerate(letters)}
    tokenizer = tokenizers.Tokenizer(tokenizers.models.BPE(vocabulary, []))
    tokenizer.save(str(folder / "float/tokenizer.json"))
    (folder / "data").write_text("".join(letters[index] for index in ids.flatten()), "utf-8")
    return model, ids


def image_case(folder):
    sizes = {"img_size": 32, "patch_size": 8, "embed_dim": 32, "depth": 2, "num_heads": 2}
    model = timm.create_model("deit_tiny_patch16_224", num_classes=10, **sizes).eval()
    timm.models._hub.save_for_hf(model, folder / "float", model_args=sizes, safe_serialization=True)
    config = json.loads((folder / "float/config.json").read_text())["pretrained_cfg"]
    transform = timm.data.create_transform(**timm.data.resolve_data_config(pretrained_cfg=config))
    (folder / "data").mkdir()
    images = [Image.fromarray(np.uint8(torch.rand(40, 40, 3).numpy() * 255)) for _ in range(16)]
    for index, image in enumerate(images):
        image.save(folder / f"data/{index:02}.png")
    return model, torch.stack([transform(image) for image in images])


@pytest.mark.parametrize("case", [text_case, image_case])
def test_the_cpp_client_writes_the_same_codes(server, address, tmp_path, case):
    model, samples = case(tmp_path)
    flags = ["--bits", "3", "--samples", "16", "--server", address, "--calibration", "data"]
    flags += ["--sequence-length", "32"] if case is text_case else []
    subprocess.run(["beacon", "quantize", "float", "-o", "cpp", *flags], cwd=tmp_path, check=True)
    result = quantize(model, samples.split(8), bits=3, server=server, progress=False)
    save_compressed(model, result, tmp_path / "python", source=tmp_path / "float")

    folders = [tmp_path / name for name in ("python", "cpp")]
    ours, theirs = (safetensors.torch.load_file(f / "model.safetensors") for f in folders)
    torch.testing.assert_close(ours, theirs, rtol=1e-3, atol=1e-5)
    ours, theirs = (json.loads((f / "config.json").read_text()) for f in folders)
    groups = [config["quantization_config"]["config_groups"] for config in (ours, theirs)]
    assert groups[0] == groups[1]
