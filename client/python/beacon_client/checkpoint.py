"""A model's own files, and where in them its layers are stored."""

import shutil
import tempfile
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import safetensors.torch
import torch
from torch import nn

from beacon_client.layers import Convolution, Expert, Layer

# A source folder's files that describe the float weights, and so are not carried over.
_NOT_CARRIED = (
    ".safetensors", ".index.json", ".bin", ".pt", ".pth", ".ckpt", ".gguf", ".h5", ".msgpack",
    ".onnx", ".ot", ".npz", ".tflite",
)  # fmt: skip
_ROW_BITS = 32


def write_model(model: nn.Module, state: Mapping[str, torch.Tensor], folder: Path) -> None:
    if hasattr(model, "save_pretrained") and hasattr(model, "config"):
        # It knows which tensors are tied, and their names in a checkpoint.
        model.save_pretrained(folder, state_dict=dict(state))
        return
    # Copied, since safetensors refuses tensors that share memory.
    copies = {
        name: t.cpu().clone(memory_format=torch.contiguous_format) for name, t in state.items()
    }
    safetensors.torch.save_file(copies, folder / "model.safetensors", {"format": "pt"})


def carry_over(source: Path, folder: Path) -> None:
    for file in [*source.iterdir(), *source.glob("additional_chat_templates/*")]:
        copy = folder / file.relative_to(source)
        wanted = not file.name.startswith(".") and not file.name.endswith(_NOT_CARRIED)
        if wanted and file.is_file() and not copy.exists():
            copy.parent.mkdir(exist_ok=True)
            shutil.copyfile(file, copy)


@dataclass(frozen=True)
class Stored:
    """Some of a layer's channels, which a checkpoint holds as the matrix `name`.weight."""

    name: str
    begin: int
    end: int


def find_stored(model: nn.Module, layers: list[Layer]) -> dict[Layer, list[Stored]]:
    """Leaves out each layer that is not stored as matrices of its own.

    transformers renames tensors as it saves them, and cuts a stack of experts into matrices. So we
    have it save stand-ins that are one input wide, in which each channel holds its own number.
    """
    names = {parameter: name for name, parameter in model.named_parameters(remove_duplicate=False)}
    layers = [layer for layer in layers if not isinstance(layer, Convolution)]
    if not layers:
        return {}
    stand_ins: dict[str, torch.Tensor] = {}
    for index, layer in enumerate(layers):
        is_expert = isinstance(layer, Expert)
        key = names[layer.weight] if is_expert else f"{layer.name}.weight".removeprefix(".")
        shape = list(layer.weight.shape)
        shape[-2 if layer.transposed else -1] = 1
        column = layer.view(stand_ins.setdefault(key, torch.full(shape, -1)))
        column[:, 0] = (index << _ROW_BITS) + torch.arange(len(column))

    found: dict[Layer, list[Stored]] = defaultdict(list)
    with tempfile.TemporaryDirectory() as scratch:
        write_model(model, stand_ins, Path(scratch))
        for file in Path(scratch).glob("*.safetensors"):
            for name, saved in safetensors.torch.load_file(file).items():
                numbers = saved.flatten()
                index, begin = divmod(int(numbers[0]), 1 << _ROW_BITS)
                is_run = torch.equal(numbers, numbers[0] + torch.arange(len(numbers)))
                if index >= 0 and is_run and saved.dim() <= 2 and f".{name}".endswith(".weight"):
                    part = Stored(name[: -len(".weight")], begin, begin + len(numbers))
                    found[layers[index]].append(part)
    return {
        layer: sorted(parts, key=lambda part: part.begin)
        for layer in layers
        if sum(part.end - part.begin for part in found[layer]) == len(layer.matrix())
        # No loader joins packed matrices again, except those of experts.
        and (len(parts := found[layer]) == 1 or isinstance(layer, Expert))
    }
