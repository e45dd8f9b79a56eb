"""Weights packed by compressed-tensors, and a packed model as transformers scores it."""

import json

import torch
from compressed_tensors.compressors.pack_quantized.helpers import pack_to_int32
from decoders import create, load, run
from safetensors.torch import load_file, save_file


def pack(module, codes, scales, zero_points, bits):
    def words(fields, axis):
        signed = (fields.int() - 2 ** (bits - 1)).to(torch.int8)
        return pack_to_int32(signed, bits, packed_dim=axis).contiguous()

    tensors = {"packed": words(codes, 1), "scale": scales, "shape": torch.tensor(codes.shape)}
    if zero_points is not None:
        tensors["zero_point"] = words(zero_points, 0)
    return {f"{module}.weight_{name}": tensor for name, tensor in tensors.items()}


def save_layers(path):
    tensors = {}
    for bits in range(2, 9):
        codes = torch.randint(2**bits, (37, 75), dtype=torch.uint8)
        zero_points = torch.randint(2**bits, (37, 3), dtype=torch.int32)
        tensors |= {f"{bits}.codes": codes, f"{bits}.zero_points": zero_points}
        tensors |= pack(str(bits), codes, (torch.rand(37, 3) + 0.1).bfloat16(), zero_points, bits)
    save_file(tensors, path)


def round_to_nearest(module, weight, scheme):
    bits = scheme["num_bits"]
    groups = weight.view(len(weight), -1, scheme.get("group_size", weight.shape[1]))
    scales = groups.abs().amax(-1) / 2 ** (bits - 1)
    zero_points = torch.full(scales.shape, 2 ** (bits - 1))
    if not scheme["symmetric"]:
        zero_points -= torch.randint(2, scales.shape)
    codes = ((groups / scales[..., None]).round() + zero_points[..., None]).clamp(0, 2**bits - 1)
    return pack(
        module, codes.flatten(1), scales, None if scheme["symmetric"] else zero_points, bits
    )


def save_packed_model(source, folder):
    usual = dict(type="int", num_bits=5, symmetric=False, strategy="channel")
    special = dict(type="int", num_bits=3, symmetric=True, strategy="group", group_size=32)
    chosen = "model.layers.1.mlp.down_proj"
    tensors = load_file(source / "model.safetensors")
    for module in [name.removesuffix(".weight") for name in tensors if "_proj." in name]:
        scheme = special if module == chosen else usual
        tensors |= round_to_nearest(module, tensors.pop(f"{module}.weight"), scheme)
    config = json.loads((source / "config.json").read_text())
    config["quantization_config"] = dict(
        quant_method="compressed-tensors",
        format="pack-quantized",
        quantization_status="compressed",
        ignore=["lm_head"],
        config_groups=dict(
            group_0=dict(targets=["Linear"], weights=usual),
            group_1=dict(targets=[chosen], weights=special),
        ),
    )
    folder.mkdir()
    (folder / "config.json").write_text(json.dumps(config))
    save_file(tensors, folder / "model.safetensors", metadata={"format": "pt"})


def main(output):
    save_layers(output / "layers.safetensors")
    # Enough tokens and vocabulary that batches, and pieces of logits, end inside a sample.
    model = create("llama", dict(vocab_size=8000, tie_word_embeddings=True))
    model.save_pretrained(output / "float")
    save_packed_model(output / "float", output / "packed")
    ids = torch.randint(8000, (7, 300))
    original, packed = (load(output / name)(ids, labels=ids) for name in ("float", "packed"))
    p, q = original.logits.log_softmax(-1), packed.logits.log_softmax(-1)
    scores = dict(
        inputs=ids,
        float_perplexity=original.loss.exp(),
        perplexity=packed.loss.exp(),
        kl=(p.exp() * (p - q)).sum(-1).mean(),
    )
    save_file(scores, output / "scores.safetensors")


if __name__ == "__main__":
    run(main)
