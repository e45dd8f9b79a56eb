"""Quantizes a whole model in place."""

import dataclasses
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any

import torch
from torch import nn
from tqdm.auto import tqdm

from beacon_client import tuning
from beacon_client.batches import read_batches
from beacon_client.calibration import Calibration
from beacon_client.client import Client, connect
from beacon_client.edits import Edits, calibrating
from beacon_client.layers import Layer
from beacon_client.losses import Loss
from beacon_client.options import WIRE_DTYPES, Method, SolverOptions
from beacon_client.plan import make_plan
from beacon_client.results import LayerReport, LayerResult, ModelResult, Report
from beacon_client.selection import Selection, count_class_tokens, select
from beacon_client.statistics import Statistics
from beacon_client.wire import Job


def quantize(
    model: nn.Module,
    batches: Iterable[Any],
    *,
    bits: float,
    server: Client | str | None = None,
    method: Method = "beacon-plus",
    group_size: int = 0,
    loops: int | None = None,
    damping: float | None = None,
    error_correction: float | None = None,
    scale_dtype: torch.dtype | None = None,
    include: Collection[str] = (),
    exclude: Collection[str] = (),
    layer_bits: Mapping[str, float] | None = None,
    mask: Callable[[Any], torch.Tensor] | None = None,
    class_tokens: int | None = None,
    tune_epochs: int = 0,
    tune_loss: Loss | None = None,
    progress: bool = True,
) -> ModelResult:
    """Replaces the model's weights with their decoded values, and corrects its biases.

    A batch is a tensor, or a tuple or dict of the model's arguments. Padding is read from its
    `attention_mask`, or from `mask(batch)`: [samples, tokens], true at real tokens.

    `include`, `exclude` and the keys of `layer_bits` are globs on parts of names, or regular
    expressions after "re:". `class_tokens` is how many leading tokens a classifier's head reads; it
    is found for vision transformers. `tune_epochs` then trains the normalization parameters on the
    same batches, by default on the KL for logits and the squared error for other outputs. Scales
    are exact in `scale_dtype`, by default each weight's own type.

    After any exception the model's weights, hooks and mode are as they were.
    """
    if not isinstance(model, nn.Module):
        raise TypeError(f"model must be a torch.nn.Module, not {type(model).__name__}")
    base = SolverOptions(bits, method, group_size, loops, damping, error_correction, True)
    selection = select(model, include, exclude, layer_bits or {})
    options = _options_by_layer(selection, base, scale_dtype)
    data = read_batches(model, batches, mask)
    tuning.check(model, data, tune_epochs, tune_loss)
    if class_tokens is None:
        class_tokens = count_class_tokens(model)

    with calibrating(model), Edits() as edits, connect(server) as client:
        steps = make_plan(model, selection, data)
        if not steps:
            name, reason = next(iter(selection.reasons.items()))
            raise ValueError(f"no layer is left to quantize; the first is {name} ({reason})")
        calibration = Calibration(model, data, edits, base, class_tokens)
        solver = _Solver(client, edits, options)
        total = len(selection.layers)
        with tqdm(desc="quantizing", total=total, unit="layer", disable=not progress) as bar:
            for step in steps:
                bar.set_postfix_str(step.jobs[0][0].name, refresh=False)
                for job, statistics in zip(step.jobs, calibration.gather(step), strict=True):
                    solver.solve(job, statistics)
                    bar.update(len(job))
        del calibration
        tuned = None
        if tune_epochs:
            tuned = tuning.tune(model, data, edits, tune_epochs, tune_loss, progress)
        weights, layers = solver.finish()
        parameters = sum(parameter.numel() for parameter in model.parameters())
        blocks = len({step.place for step in steps if step.place})
        return ModelResult(
            weights, Report(layers, selection.skipped(model), parameters, blocks, tuned)
        )


def _options_by_layer(
    selection: Selection, base: SolverOptions, scale_dtype: torch.dtype | None
) -> dict[str, SolverOptions]:
    """Also finds the faults that would otherwise end a run part of the way through."""
    options = {}
    for layer in selection.layers:
        own_dtype = layer.weight.dtype if layer.weight.dtype in WIRE_DTYPES else torch.float32
        bits = selection.bits.get(layer.name, base.bits)
        options[layer.name] = dataclasses.replace(
            base, bits=bits, scale_dtype=scale_dtype or own_dtype
        )
        base.groups(layer.name, layer.matrix().shape[1])
        if not layer.matrix().isfinite().all():
            raise ValueError(
                f"{layer.name}: the weight holds a NaN or an infinity; check the model"
            )
    return options


class _Solver:
    """Sends jobs, writes their answers into the model, and keeps them."""

    def __init__(self, client: Client, edits: Edits, options: Mapping[str, SolverOptions]) -> None:
        self._client = client
        self._edits = edits
        self._options = options
        self._parts: dict[str, list[LayerResult]] = defaultdict(list)
        self._rows: dict[str, int] = {}

    def solve(self, layers: list[Layer], statistics: Statistics) -> None:
        options = self._options[layers[0].name]
        if not statistics.rows:
            options = dataclasses.replace(options, method="rtn")
        weight = torch.cat([layer.matrix() for layer in layers])
        name = "+".join(layer.name for layer in layers) or "layer"
        answer = self._client.solve(Job(name, options, {"weight": weight} | statistics.finish()))
        decoded = answer.decode().to(weight.device, weight.dtype)
        corrects_bias = statistics.centred and statistics.rows
        bias_change = statistics.bias_change(decoded) if corrects_bias else None
        begin = 0
        for layer in layers:
            end = begin + len(layer.matrix())
            self._edits.open(layer.weight)
            target = layer.view(layer.weight)
            target.copy_(decoded[begin:end].view(target.shape))
            if bias_change is not None and layer.bias is not None:
                self._edits.open(layer.bias)
                layer.view(layer.bias).add_(bias_change[begin:end])
            self._parts[layer.name].append(answer.channels(begin, end))
            self._rows[layer.name] = statistics.rows
            begin = end

    def finish(self) -> tuple[dict[str, LayerResult], list[LayerReport]]:
        weights = {name: LayerResult.join(self._parts.pop(name)) for name in list(self._parts)}
        reports = [
            LayerReport(
                name=name,
                channels=weight.codes.shape[0],
                inputs=weight.codes.shape[1],
                bits=self._options[name].bits,
                group_size=self._options[name].group_size,
                rows=self._rows[name],
                error=float(weight.errors.mean()),
                rtn_error=float(weight.rtn_errors.mean()),
                warnings=weight.warnings,
            )
            for name, weight in weights.items()
        ]
        return weights, reports
