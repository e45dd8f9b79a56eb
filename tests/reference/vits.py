"""Small random vision transformers, one a folder, with timm's or transformers' logits."""

import json
import re

import timm
import torch
import transformers
from decoders import randomize, run
from safetensors.torch import save_file
from timm.models._hub import save_for_hf

SMALL = dict(img_size=32, patch_size=8, embed_dim=64, depth=2, num_heads=2, num_classes=32)
TIMM = {
    "vit": ("vit_tiny_patch16_224", {}),
    "vit_mean_pool": ("vit_base_patch16_224_miil", dict(global_pool="avg", img_size=(32, 44))),
    "vit_clip": ("vit_base_patch16_clip_quickgelu_224", dict(mlp_ratio=1.5)),
    "deit": ("deit_tiny_patch16_224", dict(drop_path_rate=0.1)),
    "deit_distilled": ("deit_small_distilled_patch16_224", {}),
    "deit3": ("deit3_small_patch16_224", {}),
}
SUPPORTED = r"(vit|deit3?)_[a-z]+(_distilled)?_patch\d+(_clip)?(_quickgelu)?_\d+(_miil)?"


def save_logits(folder, forward, size):
    images = torch.randn(3, 3, *size)
    save_file({"inputs": images, "logits": forward(images)}, folder / "expected.tensors")


def save_timm(folder, architecture, options):
    model = randomize(timm.create_model(architecture, **SMALL | options))
    save_for_hf(model, folder, model_args=SMALL | options, safe_serialization=True)
    loaded = timm.create_model(f"local-dir:{folder}", pretrained=True).eval()
    save_logits(folder, loaded, loaded.patch_embed.img_size)


def save_transformers(folder, original_names, **options):
    sizes = dict(hidden_size=64, intermediate_size=96, num_hidden_layers=2, num_attention_heads=2)
    config = transformers.ViTConfig(image_size=32, patch_size=8, num_labels=32, **sizes, **options)
    model = randomize(transformers.ViTForImageClassification(config))
    model.save_pretrained(folder, save_original_format=original_names)
    transformers.ViTImageProcessor(size=dict(height=32, width=32)).save_pretrained(folder)
    save_logits(folder, lambda images: model(images).logits, (32, 32))


def describe(architecture):
    """The full-size model's shapes, or None for one that we must refuse."""
    if not re.fullmatch(SUPPORTED, architecture):
        return None
    with torch.device("meta"):
        model = timm.create_model(architecture, num_classes=10, weight_init="skip")
    shapes = {name: list(tensor.shape) for name, tensor in model.state_dict().items()}
    return dict(heads=model.blocks[0].attn.num_heads, shapes=shapes)


def main(output):
    for name, (architecture, options) in TIMM.items():
        save_timm(output / name, architecture, options)
    save_transformers(output / "transformers_vit", True)
    save_transformers(output / "transformers_vit_renamed", False, qkv_bias=False, hidden_act="relu")
    known = {name: describe(name) for name in timm.list_models()}
    (output / "architectures.json").write_text(json.dumps(known))


if __name__ == "__main__":
    run(main)
