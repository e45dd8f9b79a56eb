"""Sends a model's jobs, writes their answers into it, and keeps them."""

import dataclasses
import time
from collections import defaultdict
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor

import torch

from beacon_client.client import Client
from beacon_client.edits import Edits
from beacon_client.layers import Layer
from beacon_client.options import SolverOptions
from beacon_client.results import LayerReport, LayerResult
from beacon_client.statistics import Statistics
from beacon_client.wire import Job

# A step's jobs, such as those of a block's experts, do not depend on each other.
_JOBS_IN_FLIGHT = 8


class Solver:
    def __init__(self, client: Client, edits: Edits, options: Mapping[str, SolverOptions]) -> None:
        self._client = client
        self._edits = edits
        self._options = options
        self._parts: dict[str, list[LayerResult]] = defaultdict(list)
        self._rows: dict[str, int] = {}
        self._seconds: dict[str, float] = defaultdict(float)

    def solve(self, jobs: Sequence[list[Layer]], statistics: Sequence[Statistics]) -> None:
        """Each job is some layers that read the same rows, and has its own statistics."""
        pairs = list(zip(jobs, statistics, strict=True))
        answers = self._send([self._make_job(*pair) for pair in pairs])
        for pair, answer in zip(pairs, answers, strict=True):
            self._apply(*pair, *answer)

    def _make_job(self, layers: list[Layer], statistics: Statistics) -> Job:
        options = self._options[layers[0].name]
        if not statistics.rows:
            options = dataclasses.replace(options, method="rtn")
        weight = torch.cat([layer.matrix() for layer in layers])
        if options.method == "beacon-plus" and options.damping is None:
            # The fewer rows a Gram matrix has for its width, the more of it is chance.
            damping = min(0.1 + 4 * weight.shape[1] / statistics.rows, 1)
            options = dataclasses.replace(options, damping=damping)
        name = "+".join(layer.name for layer in layers) or "layer"
        return Job(name, options, {"weight": weight} | statistics.finish())

    def _send(self, jobs: list[Job]) -> list[tuple[LayerResult, float]]:
        def timed(job: Job) -> tuple[LayerResult, float]:
            start = time.monotonic()
            return self._client.solve(job), time.monotonic() - start

        if len(jobs) == 1:
            # On this thread, where Ctrl-C cancels even a long job at once.
            return [timed(jobs[0])]
        with ThreadPoolExecutor(_JOBS_IN_FLIGHT) as pool:
            return list(pool.map(timed, jobs))

    def _apply(
        self, layers: list[Layer], statistics: Statistics, answer: LayerResult, seconds: float
    ) -> None:
        decoded = answer.decode().to(layers[0].weight.device, layers[0].weight.dtype)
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
            self._seconds[layer.name] += seconds * (end - begin) / len(decoded)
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
                grid=weight.grid,
                symmetric=self._options[name].centred_zero_point,
                dead_inputs=weight.dead_inputs,
                damping=weight.damping,
                seconds=self._seconds[name],
            )
            for name, weight in weights.items()
        ]
        return weights, reports
