"""What tuning trains. The rates are those of client/tune/parameters.cc, which gives the reasons."""

import dataclasses
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import torch
from torch import nn

from beacon_client.edits import Edits
from beacon_client.layers import Layer
from beacon_client.results import LayerResult

_VALUE_RATE = 1e-3
_SCALE_RATE = 2e-3
_LEAST_MAGNITUDE = 0.02


def norm_parameters(model: nn.Module) -> set[nn.Parameter]:
    """By class name, since most model families define an RMSNorm of their own."""
    kinds = ("LayerNorm", "RMSNorm", "RmsNorm", "BatchNorm", "GroupNorm")
    return {
        parameter
        for module in model.modules()
        if any(kind in base.__name__ for base in type(module).__mro__ for kind in kinds)
        for parameter in module.parameters(recurse=False)
    }


def _rescale(weight: LayerResult, logs: torch.Tensor, dtype: torch.dtype) -> LayerResult:
    """In a two-level grid, each group's numbers stay the same multiples of its block's."""
    changes: dict[str, Any] = {}
    for key in ("scales", "offsets"):
        of_groups, of_blocks = getattr(weight, key), getattr(weight, "block_" + key)
        if of_groups is None:
            continue
        before = (of_groups if of_blocks is None else of_blocks).float()
        floor = before.abs().clamp(max=torch.finfo(dtype).tiny)
        after = (before.abs() * logs.exp()).maximum(floor).to(dtype).float() * before.sign()
        if of_blocks is not None:
            changes["block_" + key] = after.to(of_blocks.dtype)
            multiples = of_groups.unflatten(1, (after.shape[1], -1)) / before[..., None]
            after = (multiples.nan_to_num(0).round() * after[..., None]).flatten(1)
        changes[key] = after.to(of_groups.dtype)
    return dataclasses.replace(weight, **changes)


class Trained:
    """The norms, and the scales and biases of `layers`, whose scales are exact in `dtypes`."""

    def __init__(
        self,
        model: nn.Module,
        layers: Sequence[Layer],
        weights: dict[str, LayerResult],
        dtypes: dict[str, torch.dtype],
    ) -> None:
        self._model, self._weights, self._dtypes = model, weights, dtypes
        chosen = norm_parameters(model) | {each.bias for each in layers if each.bias is not None}
        # In float32: a step is smaller than the spacing of bfloat16.
        self._values = {
            p: p.detach().float().clone().requires_grad_()
            for p in model.parameters()
            if p in chosen
        }
        self._layers: dict[str, list[Layer]] = defaultdict(list)
        for layer in layers:
            self._layers[layer.name].append(layer)
        self._logs = {}
        for name, parts in self._layers.items():
            scales = weights[name].block_scales
            shape = (weights[name].scales if scales is None else scales).shape
            self._logs[name] = torch.zeros(shape, device=parts[0].weight.device).requires_grad_()

    def groups(self) -> list[dict[str, Any]]:
        """For the optimizer."""
        sizes = (max(float(p.detach().abs().mean()), _LEAST_MAGNITUDE) for p in self._values)
        pairs = zip(self._values.values(), sizes, strict=True)
        groups = [{"params": [value], "lr": _VALUE_RATE * size} for value, size in pairs]
        return [*groups, {"params": [*self._logs.values()], "lr": _SCALE_RATE}]

    def current(self) -> dict[str, torch.Tensor]:
        """Every parameter of the model, by name."""
        changed = {p: value.to(p.dtype) for p, value in self._values.items()}
        for name, parts in self._layers.items():
            for layer, logs in zip(parts, self._logs[name].chunk(len(parts)), strict=True):
                if layer.weight not in changed:
                    changed[layer.weight] = layer.weight.detach().clone()
                scaled = layer.matrix().unflatten(1, (logs.shape[1], -1)) * logs.exp()[..., None]
                target = layer.part_of(changed[layer.weight])
                target.copy_(scaled.reshape(target.shape))
        return {name: changed.get(p, p.detach()) for name, p in self._model.named_parameters()}

    def keep(self, edits: Edits) -> None:
        """Writes the values into the model, and the scales into `weights` too."""
        for parameter, value in self._values.items():
            edits.open(parameter)
            parameter.data.copy_(value)
        for name, parts in self._layers.items():
            logs = self._logs[name].detach().cpu()
            weight = self._weights[name] = _rescale(self._weights[name], logs, self._dtypes[name])
            for layer, rows in zip(parts, weight.decode().chunk(len(parts)), strict=True):
                target = layer.view(layer.weight)
                target.copy_(rows.view(target.shape))
