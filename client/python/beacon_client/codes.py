"""Writes a folder of codes, which `beacon export` turns into a model. See docs/export.md."""

import json
import warnings
from collections.abc import Collection
from pathlib import Path
from typing import Any

import safetensors.torch
import torch
from torch import nn

from beacon_client.checkpoint import Stored, carry_over, find_stored, write_model
from beacon_client.layers import Convolution, Expert, Layer, layers_of
from beacon_client.options import WIRE_DTYPES
from beacon_client.results import LayerResult, ModelResult
from beacon_client.selection import head_modules

INSTEAD = "save the decoded weights with the model's own means, or the codes in result.weights"


def check_packable(
    model: nn.Module, quantized: Collection[Layer], pack_conv1d: bool
) -> dict[Layer, list[Stored]]:
    """Those of the layers that a checkpoint can hold packed, or an error if it would not load."""
    packed = {
        layer: parts
        for layer, parts in find_stored(model, list(quantized)).items()
        if pack_conv1d or isinstance(layer, Expert) or not layer.transposed
    }
    names = {layer.name for layer in quantized}
    for layer in (layer for layer in quantized if isinstance(layer, Expert)):
        if layer not in packed:
            raise ValueError(
                f"no loader reads this family's experts packed; exclude them, or {INSTEAD}"
            )
    for name, module in model.named_modules():
        chosen = [expert.name in names for expert in layers_of(name, module)]
        if any(chosen) and not all(chosen):
            raise ValueError(f"{name}: loaders need all of a block's experts quantized, or none")
    if not packed:
        for_vllm = any(layer.transposed for layer in quantized)
        raise ValueError(
            f"compressed-tensors packs only Linear layers, and we have none; {INSTEAD}"
            + (". vLLM alone loads Conv1D layers packed: see pack_conv1d" if for_vllm else "")
        )
    return packed


def _float_layers(model: nn.Module, packed: Collection[str]) -> list[str]:
    """Under both their names. Routers, too, are linear layers to vLLM."""
    layers = []
    for name, module in model.named_modules():
        own = layers_of(name, module)
        weight = module._parameters.get("weight")
        if not own and getattr(weight, "ndim", 0) == 2 and not isinstance(module, nn.Embedding):
            own = [Layer(name, module, weight, None)]
        layers += [o for o in own if o.name not in packed and not isinstance(o, Convolution)]
    stored = find_stored(model, layers)
    names = []
    for layer in layers:
        names += [part.name for part in stored.get(layer, [])]
        names += [] if isinstance(layer, Expert) else [layer.name]
    return list(dict.fromkeys(names))


class Packing:
    """Which of a model's quantized layers are saved packed, and under what names."""

    def __init__(self, model: nn.Module, result: ModelResult, pack_conv1d: bool = False) -> None:
        self.model, self.result = model, result
        layers = (layer for item in model.named_modules() for layer in layers_of(*item))
        quantized = [layer for layer in layers if layer.name in result.weights]
        self.packed = check_packable(model, quantized, pack_conv1d)
        for layer in self.packed:
            decoded = result.weights[layer.name].decode().to(layer.weight.dtype)
            if not torch.equal(layer.matrix().cpu(), decoded):
                raise ValueError(
                    f"{layer.name} is not what `quantize` left; save before changing the model"
                )
        names = {layer.name for layer in self.packed}
        self.float_layers = _float_layers(model, names)
        if others := [name for name in result.weights if name not in names]:
            warnings.warn(
                f"compressed-tensors packs only Linear layers: {len(others)} others, such as "
                f"{others[0]}, are stored as their decoded values",
                stacklevel=3,
            )

    def other_tensors(self) -> dict[str, torch.Tensor]:
        """The model's state without the packed weights."""
        weights = {id(layer.weight) for layer in self.packed}
        state = self.model.state_dict(keep_vars=True)
        return {name: t.detach() for name, t in state.items() if id(t) not in weights}


def _write_layer(weight: LayerResult, path: Path) -> None:
    tensors = {
        name: (tensor.float() if tensor.is_floating_point() else tensor).contiguous()
        for name, tensor in weight.tensors().items()
    }
    version = "1" if weight.grid == "uniform" else "2"
    metadata = {"beacon_format_version": version, "levels": str(weight.levels), "grid": weight.grid}
    safetensors.torch.save_file(tensors, path, metadata)


def write_codes(packing: Packing, folder: Path, source: Path | None, name: str) -> None:
    """Fills an empty folder. `name` is the model's, for the reports."""
    model, result, report = packing.model, packing.result, packing.result.report
    (model_folder := folder / "model" / name).mkdir(parents=True)
    write_model(model, packing.other_tensors(), model_folder)
    if source is not None:
        carry_over(source, model_folder)
    if not (model_folder / "config.json").exists():
        (model_folder / "config.json").write_text("{}\n")

    (folder / "layers").mkdir()
    layers, heads = {layer.name: layer for layer in packing.packed}, head_modules(model)
    entries: list[dict[str, Any]] = []
    for solved in (solved for solved in report.layers if solved.name in layers):
        layer, weight = layers[solved.name], result.weights[solved.name]
        dtype = weight.scales.dtype if weight.grid in ("uniform", "affine") else layer.weight.dtype
        for part in packing.packed[layer]:
            file = f"layers/{len(entries)}.safetensors"
            _write_layer(weight.channels(part.begin, part.end), folder / file)
            entry = {
                "name": part.name,
                "file": file,
                "dtype": str(dtype if dtype in WIRE_DTYPES else torch.float32)[len("torch.") :],
                "symmetric": solved.symmetric,
                "head": layer.module in heads,
                "tokens": solved.rows,
                "dead_inputs": solved.dead_inputs,
                "damping": solved.damping,
                "solve_seconds": solved.seconds * (part.end - part.begin) / solved.channels,
                "warnings": solved.warnings,
            }
            if isinstance(layer, Expert):
                entry["expert"] = layer.part
            elif part.name != layer.name:
                entry["loaded_as"] = layer.name
            entries.append(entry)

    index: dict[str, Any] = {
        "format_version": 1,
        "model": f"model/{name}",
        "options": report.options,
    }
    index |= {"samples": report.samples, "seconds": report.seconds, "warnings": report.warnings}
    if (tuning := report.tuning) and tuning.loss == "kl":
        index["tuning"] = {
            "kl_before": tuning.before,
            "kl_after": tuning.after,
            "kept": tuning.kept,
        }
        index["tuning"] |= {
            "trained_samples": tuning.trained_samples,
            "held_out_samples": tuning.held_out_samples,
        }
    index |= {"float_layers": packing.float_layers, "layers": entries}
    (folder / "codes.json").write_text(json.dumps(index, indent=1) + "\n")
