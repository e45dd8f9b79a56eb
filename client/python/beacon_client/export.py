"""Writes a quantized model in compressed-tensors' "pack-quantized" format."""

import json
import os
import shutil
import tempfile
import warnings
from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import safetensors.torch
import torch
from torch import nn

from beacon_client.layers import is_stacked_experts
from beacon_client.results import ModelResult, QuantizedWeight

# A source folder's files that describe the float weights, and so are not carried over.
_NOT_CARRIED = (
    ".safetensors", ".index.json", ".bin", ".pt", ".pth", ".ckpt", ".gguf", ".h5", ".msgpack",
    ".onnx", ".ot", ".npz", ".tflite",
)  # fmt: skip
_PACK_ROWS = 256


def _stored_bits(weight: QuantizedWeight) -> int:
    return (weight.levels - 1).bit_length()


def pack_rows(fields: torch.Tensor, bits: int) -> torch.Tensor:
    """Each row as a dense stream of `bits`-wide fields, lowest bit first, in int32 words."""
    words = []
    for rows in fields.to(torch.uint8).split(_PACK_ROWS):
        stream = np.unpackbits(rows.numpy()[..., None], axis=2, count=bits, bitorder="little")
        stream = stream.reshape(len(rows), -1)
        stream = np.pad(stream, ((0, 0), (0, -stream.shape[1] % 32)))
        words.append(np.ascontiguousarray(np.packbits(stream, 1, bitorder="little")).view("<i4"))
    return torch.from_numpy(np.concatenate(words))


def _packed_state(
    model: nn.Module, packed: Mapping[str, QuantizedWeight]
) -> dict[str, torch.Tensor]:
    state = dict(model.state_dict())
    for name, weight in packed.items():
        prefix = f"{name}.weight".removeprefix(".")
        current = state.pop(prefix)
        if not torch.equal(current.cpu(), weight.decode().to(current.dtype)):
            raise ValueError(f"{name} is not what `quantize` left; save before changing the model")
        bits = _stored_bits(weight)
        state[prefix + "_packed"] = pack_rows(weight.codes, bits)
        state[prefix + "_scale"] = weight.scales
        state[prefix + "_zero_point"] = pack_rows(weight.zero_points.T, bits).T.contiguous()
        state[prefix + "_shape"] = torch.tensor(weight.codes.shape)
    return state


def _quantization_config(result: ModelResult, linears: list[str]) -> dict[str, Any]:
    settings = defaultdict(list)
    for layer in result.report.layers:
        if layer.name in linears:
            settings[_stored_bits(result.weights[layer.name]), layer.group_size].append(layer.name)
    groups = {
        f"group_{index}": {
            "targets": ["Linear"] if len(settings) == 1 else names,
            "weights": {
                "num_bits": bits,
                "type": "int",
                "symmetric": False,
                "strategy": "group" if group_size else "channel",
                "group_size": group_size or None,
            },
        }
        for index, ((bits, group_size), names) in enumerate(settings.items())
    }
    return {
        "quant_method": "compressed-tensors",
        "format": "pack-quantized",
        "quantization_status": "compressed",
        "config_groups": groups,
        "ignore": [name for name in linears if name not in result.weights],
    }


def _write_model(model: nn.Module, state: dict[str, torch.Tensor], folder: Path) -> None:
    if hasattr(model, "save_pretrained") and hasattr(model, "config"):
        # It knows which tensors are tied, and their names in a checkpoint.
        model.save_pretrained(folder, state_dict=state)
        return
    # Copied, since safetensors refuses tensors that share memory.
    copies = {
        name: t.cpu().clone(memory_format=torch.contiguous_format) for name, t in state.items()
    }
    safetensors.torch.save_file(copies, folder / "model.safetensors", {"format": "pt"})


def _carry_over(source: Path, folder: Path) -> None:
    for file in source.iterdir():
        wanted = not file.name.startswith(".") and not file.name.endswith(_NOT_CARRIED)
        if wanted and file.is_file() and not (folder / file.name).exists():
            shutil.copyfile(file, folder / file.name)


def save_compressed(
    model: nn.Module,
    result: ModelResult,
    folder: str | os.PathLike[str],
    *,
    source: str | os.PathLike[str] | None = None,
) -> None:
    """Writes `model`, as `quantize` left it, to a new folder that appears whole or not at all.

    `source` is the float model's folder, whose tokenizer and other small files are carried over.
    The format packs only Linear layers: others are stored as their decoded values, with a warning.
    """
    folder = Path(folder).resolve()
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise FileExistsError(f"{folder} is in the way; remove it, or choose another folder")
    instead = "save the decoded weights with the model's own means, or the codes in result.weights"
    if any(map(is_stacked_experts, model.modules())):
        raise ValueError(f"transformers cannot load experts that have zero points; {instead}")
    linears = [name for name, module in model.named_modules() if isinstance(module, nn.Linear)]
    packed = {name: result.weights[name] for name in linears if name in result.weights}
    if not packed:
        raise ValueError(
            f"compressed-tensors packs only Linear layers, and we have none; {instead}"
        )
    if others := [name for name in result.weights if name not in packed]:
        warnings.warn(
            f"compressed-tensors packs only Linear layers: {len(others)} others, such as "
            f"{others[0]}, are stored as their decoded values",
            stacklevel=2,
        )
    state = _packed_state(model, packed)

    folder.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=f".{folder.name}.", dir=folder.parent) as scratch:
        staged = Path(scratch, "model")
        staged.mkdir()
        _write_model(model, state, staged)
        if source is not None:
            _carry_over(Path(source), staged)
        path = staged / "config.json"
        config = json.loads(path.read_bytes()) if path.exists() else {}
        config["quantization_config"] = _quantization_config(result, linears)
        path.write_text(json.dumps(config, indent=2) + "\n")
        staged.rename(folder)
