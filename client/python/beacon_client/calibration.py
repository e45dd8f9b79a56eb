"""Gathers each step's statistics from the partly quantized model and the float one."""

import contextlib
from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from torch import nn

from beacon_client.batches import Batch
from beacon_client.calls import Call, Enough, capture
from beacon_client.edits import Edits
from beacon_client.experts import RoutedTokens
from beacon_client.layers import Convolution, Expert, Layer
from beacon_client.options import SolverOptions
from beacon_client.plan import Step
from beacon_client.residual import watching_sums
from beacon_client.statistics import Aim, Statistics
from beacon_client.streams import Stream

# What a classifier's class token counts for, in patches: the head reads nothing else.
CLASS_TOKEN_WEIGHT = 30

_Calls = dict[nn.Module, list[Call]]


def _shapes(calls: _Calls) -> list[list[torch.Size]]:
    return [[call.input.shape for call in some] for some in calls.values()]


def _check_finite(layer: Layer, batch: int, tensors: list[torch.Tensor]) -> None:
    if not all(tensor.sum(dtype=torch.float32).isfinite() for tensor in tensors):
        raise ValueError(
            f"{layer.name}: calibration holds a NaN or an infinity (batch {batch}); "
            "check the float model on this data"
        )


def _blank_padding(
    batch: Batch, name: str, _: nn.Module, args: tuple[Any, ...], kwargs: dict[str, Any]
) -> tuple[tuple[Any, ...], dict[str, Any]] | None:
    """Zeroes padding on its way into a mixture, so that an expert's rows show which it was."""
    call = Call(args, kwargs)
    if not isinstance(call.input, torch.Tensor):
        return None
    if (real := batch.real_tokens(call.input.shape[:-1], name)) is None:
        return None
    call = call.with_input(call.input.where(real.to(call.input.device)[..., None], 0))
    return call.args, call.kwargs


class Calibration:
    def __init__(
        self,
        model: nn.Module,
        batches: Sequence[Batch],
        edits: Edits,
        options: SolverOptions,
        class_tokens: int,
        residual_correction: bool | None,
    ) -> None:
        self._batches = batches
        self._edits = edits
        self._method = options.method
        self._is_plus = options.method == "beacon-plus"
        self._class_tokens = class_tokens if self._is_plus else 0
        # Only beacon-plus corrects errors unasked.
        corrects = self._is_plus if options.error_correction is None else options.error_correction
        self._quantized = Stream(model, batches, None)
        self._float = Stream(model, batches, edits) if corrects and self._method != "rtn" else None
        self._corrects_residual = (
            self._is_plus if residual_correction is None else residual_correction
        )
        if residual_correction and not (self._is_plus and self._float):
            raise ValueError("residual_correction needs beacon-plus with error correction")
        self._vocabulary = getattr(model, "get_output_embeddings", lambda: None)()

    def gather(self, step: Step) -> list[Statistics]:
        """One for each of the step's jobs."""
        self._quantized.seek(step.place)
        if isinstance(step.jobs[0][0], Expert):
            return self._gather_experts(step)
        # Where experts are modules, the float model sends other tokens to them.
        if self._float and not step.routes:
            self._float.seek(step.place)
            aims: list[Aim] = [
                "inputs" if step.jobs[0][0].module is self._vocabulary else "outputs"
            ]
            if step.onto_residual and self._corrects_residual:
                aims.insert(0, "residual")
            for aim in aims:
                if statistics := self._gather(step, self._float, aim):
                    return statistics
        return self._gather(step, None, "outputs")

    def _start(self, job: list[Layer], aim: Aim) -> Statistics:
        centred = self._is_plus and all(layer.bias is not None for layer in job)
        return Statistics(torch.cat([layer.matrix() for layer in job]), self._method, centred, aim)

    def _gather_experts(self, step: Step) -> list[Statistics]:
        tokens = self._route(step)
        statistics = []
        for (expert,) in step.jobs:
            assert isinstance(expert, Expert)
            sums = self._start([expert], "outputs" if tokens.errors is None else "residual")
            tokens.add_to(sums, expert, self._edits)
            statistics.append(sums)
        return statistics

    def _route(self, step: Step) -> RoutedTokens:
        layer = step.jobs[0][0]
        exact = self._float if step.runs_once else None
        if exact:
            exact.seek(step.place)
        wants_errors = bool(exact) and step.onto_residual and self._corrects_residual
        parts = []
        for index, batch in enumerate(self._batches):
            residuals: list[torch.Tensor] | None = [] if wants_errors else None
            streams = (
                self._capture(step, s, index, residuals) for s in (self._quantized, exact) if s
            )
            for calls in zip(*(found[layer.module] for found in streams), strict=True):
                columns = [*calls[0].values[:3], *(call.input for call in calls[1:])]
                columns[2] = columns[2].float()
                if residuals:
                    columns.append(residuals[1] - residuals[0])
                real = batch.real_tokens(calls[0].input.shape[:-1], layer.name)
                kept = slice(None) if real is None else real.flatten().cpu()
                parts.append([column.flatten(0, -2).cpu()[kept] for column in columns])
                _check_finite(layer, index, parts[-1])
        return RoutedTokens(*(torch.cat(column) for column in zip(*parts, strict=False)))

    def _gather(self, step: Step, exact: Stream | None, aim: Aim) -> list[Statistics]:
        """Nothing, if the two streams' rows turn out not to pair up."""
        statistics = [self._start(job, aim) for job in step.jobs]
        for index in range(len(self._batches)):
            residuals: list[torch.Tensor] | None = [] if aim == "residual" else None
            streams = [
                self._capture(step, s, index, residuals) for s in (self._quantized, exact) if s
            ]
            if _shapes(streams[0]) != _shapes(streams[-1]):
                return []
            shift = None
            if residuals is not None and streams[0][step.jobs[0][0].module]:
                if len(residuals) != 2:
                    return []
                shift = residuals[1] - residuals[0]
            for job, sums in zip(step.jobs, statistics, strict=True):
                self._add(step, job[0], index, streams, shift, sums)
        return statistics

    def _capture(
        self, step: Step, stream: Stream, index: int, residuals: list[torch.Tensor] | None
    ) -> _Calls:
        """With `residuals`, it runs on until the output is added to a tensor, and appends that."""
        first = step.jobs[0][0]
        modules = [job[0].module for job in step.jobs] + [r.expert for r in step.routes.values()]
        stop_at = first.module if step.runs_once and residuals is None else None

        def keep(_: nn.Module, call: Call) -> Call:
            # If the pass goes on, it may write over this input.
            return call.with_input(call.input.clone()) if stop_at is None else call

        def found(_: nn.Module, residual: torch.Tensor) -> None:
            assert residuals is not None
            residuals.append(residual.float())
            raise Enough

        with contextlib.ExitStack() as hooks:
            for mixture in {route.mixture for route in step.routes.values()}:
                blank = partial(_blank_padding, self._batches[index], first.name)
                hooks.enter_context(mixture.register_forward_pre_hook(blank, with_kwargs=True))
            if residuals is not None:
                hooks.enter_context(watching_sums([first.module], found))
            return capture(partial(stream.run, index), modules, keep, stop_at=stop_at)

    def _add(
        self,
        step: Step,
        layer: Layer,
        index: int,
        streams: list[_Calls],
        shift: torch.Tensor | None,
        sums: Statistics,
    ) -> None:
        for turn, calls in enumerate(zip(*(s[layer.module] for s in streams), strict=True)):
            counts = self._counts(layer, self._batches[index], calls[0].input)
            if (route := step.routes.get(layer.module)) and counts is None:
                counts = _unblanked(streams[0][route.expert][turn : turn + 1], calls[0])
            if shift is not None:
                calls += (Call((shift,), {}),)
            for pieces in zip(*(layer.pieces(call, counts) for call in calls), strict=True):
                rows = [piece[0] for piece in pieces]
                _check_finite(layer, index, rows)
                y, x, errors = [*rows, None, None][:3]
                sums.add(y, x, pieces[0][1], errors)

    def _counts(self, layer: Layer, batch: Batch, input: torch.Tensor) -> torch.Tensor | None:
        """How much each token of a layer's input counts, unless all count once."""
        if isinstance(layer, Convolution):
            return None
        real = batch.real_tokens(input.shape[:-1], layer.name)
        counts = None if real is None else real.to(input.device, torch.float32)
        if input.dim() == 3 and 0 < self._class_tokens < input.shape[1]:
            counts = torch.ones(input.shape[:2], device=input.device) if counts is None else counts
            counts[:, : self._class_tokens] *= CLASS_TOKEN_WEIGHT
        return None if counts is None else counts.flatten()


def _unblanked(expert_calls: list[Call], call: Call) -> torch.Tensor | None:
    """0 for each row of a layer's call that entered its expert as zeros, and 1 for the others."""
    if not expert_calls or expert_calls[0].input.shape[:-1] != call.input.shape[:-1]:
        return None
    return (expert_calls[0].input != 0).any(-1).flatten().float()
