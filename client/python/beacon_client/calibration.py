"""Gathers each step's statistics from the partly quantized model and the float one."""

import contextlib
from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from torch import nn

from beacon_client.batches import Batch
from beacon_client.calls import Call, capture
from beacon_client.edits import Edits
from beacon_client.layers import Convolution, Layer
from beacon_client.options import SolverOptions
from beacon_client.plan import Step
from beacon_client.statistics import Statistics
from beacon_client.streams import Stream

# What a classifier's class token counts for, in patches: the head reads nothing else.
CLASS_TOKEN_WEIGHT = 30

_Calls = dict[nn.Module, list[Call]]


def _shapes(calls: _Calls) -> list[list[torch.Size]]:
    return [[call.input.shape for call in some] for some in calls.values()]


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
    ) -> None:
        self._batches = batches
        self._method = options.method
        self._is_plus = options.method == "beacon-plus"
        self._class_tokens = class_tokens if self._is_plus else 0
        # Only beacon-plus corrects errors unasked.
        corrects = self._is_plus if options.error_correction is None else options.error_correction
        self._quantized = Stream(model, batches, None)
        self._float = Stream(model, batches, edits) if corrects and self._method != "rtn" else None

    def gather(self, step: Step) -> list[Statistics]:
        """One for each of the step's jobs."""
        self._quantized.seek(step.place)
        if self._float and not step.is_routed:
            self._float.seek(step.place)
            if statistics := self._gather(step, self._float):
                return statistics
        return self._gather(step, None)

    def _gather(self, step: Step, exact: Stream | None) -> list[Statistics]:
        """Nothing, if the two streams' rows turn out not to pair up."""
        statistics = [
            Statistics(
                torch.cat([layer.matrix() for layer in job]),
                self._method,
                centred=self._is_plus and all(layer.bias is not None for layer in job),
            )
            for job in step.jobs
        ]
        for index in range(len(self._batches)):
            streams = [self._capture(step, s, index) for s in (self._quantized, exact) if s]
            if _shapes(streams[0]) != _shapes(streams[-1]):
                return []
            for job, sums in zip(step.jobs, statistics, strict=True):
                self._add(step, job[0], index, streams, sums)
        return statistics

    def _capture(self, step: Step, stream: Stream, index: int) -> _Calls:
        first = step.jobs[0][0]
        modules = [job[0].module for job in step.jobs] + [r.expert for r in step.routes.values()]

        def keep(_: nn.Module, call: Call) -> Call:
            # If the pass goes on, it may write over this input.
            return call if step.runs_once else call.with_input(call.input.clone())

        with contextlib.ExitStack() as hooks:
            for mixture in {route.mixture for route in step.routes.values()}:
                blank = partial(_blank_padding, self._batches[index], first.name)
                hooks.enter_context(mixture.register_forward_pre_hook(blank, with_kwargs=True))
            stop_at = first.module if step.runs_once else None
            return capture(partial(stream.run, index), modules, keep, stop_at=stop_at)

    def _add(
        self, step: Step, layer: Layer, index: int, streams: list[_Calls], sums: Statistics
    ) -> None:
        for turn, calls in enumerate(zip(*(s[layer.module] for s in streams), strict=True)):
            counts = self._counts(layer, self._batches[index], calls[0].input)
            if (route := step.routes.get(layer.module)) and counts is None:
                counts = _unblanked(streams[0][route.expert][turn : turn + 1], calls[0])
            for pieces in zip(*(layer.pieces(call, counts) for call in calls), strict=True):
                rows = [piece[0] for piece in pieces]
                if not all(part.sum(dtype=torch.float32).isfinite() for part in rows):
                    raise ValueError(
                        f"{layer.name}: calibration holds a NaN or an infinity (batch {index}); "
                        "check the float model on this data"
                    )
                sums.add(rows[0], rows[1] if len(rows) > 1 else None, pieces[0][1])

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
