"""Quantizes a whole model in place."""

import dataclasses
import time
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
from beacon_client.layers import Expert
from beacon_client.losses import Loss
from beacon_client.options import WIRE_DTYPES, Method, SolverOptions, resolve_grid
from beacon_client.plan import make_plan
from beacon_client.results import ModelResult, Report
from beacon_client.selection import Selection, count_class_tokens, select, unfusable
from beacon_client.solver import Solver
from beacon_client.trained import Trained


def quantize(
    model: nn.Module,
    batches: Iterable[Any],
    *,
    bits: float | None = None,
    server: Client | str | None = None,
    method: Method = "beacon-plus",
    group_size: int = 0,
    loops: int | None = None,
    damping: float | None = None,
    error_correction: float | None = None,
    scale_dtype: torch.dtype | None = None,
    include: Collection[str] = (),
    exclude: Collection[str] = (),
    layer_bits: Mapping[str, float | str] | None = None,
    mask: Callable[[Any], torch.Tensor] | None = None,
    class_tokens: int | None = None,
    tune_epochs: int = 0,
    tune_loss: Loss | None = None,
    progress: bool = True,
    grid: str = "uniform",
    symmetric: bool | None = None,
    residual_correction: bool | None = None,
    tune_batches: Iterable[Any] | None = None,
) -> ModelResult:
    """Replaces the model's weights with their decoded values, and corrects its biases.

    A batch is a tensor, or a tuple or dict of the model's arguments. Padding is read from its
    `attention_mask`, or from `mask(batch)`: [samples, tokens], true at real tokens.

    `include`, `exclude` and the keys of `layer_bits` are globs on parts of names, or regular
    expressions after "re:". `class_tokens` is how many leading tokens a classifier's head reads; it
    is found for vision transformers. Scales are exact in `scale_dtype`, by default each weight's
    own type.

    `tune_epochs` then trains the normalization parameters, and with beacon-plus the scales and
    biases, by default on the KL for logits and the squared error for other outputs. It uses
    `tune_batches` if they are given, which is better than using `batches` again.

    `grid` is "uniform" for compressed-tensors, "affine" for MLX, or a type of llama.cpp's such as
    "Q4_K" for GGUF. Those types need no `bits`, and may be values of `layer_bits`. `symmetric`
    allows only zero points that compressed-tensors need not store. By default stacked experts alone
    are symmetric, because transformers loads them in no other form.

    With `residual_correction`, a layer whose output is added onto the residual stream also aims to
    undo that stream's error so far. It is on by default with beacon-plus's error correction.

    After any exception the model's weights, hooks and mode are as they were.
    """
    # MKL picks its vector kernels at their first call, and may pick wrongly if two threads make it.
    torch.ones(1).exp()
    if not isinstance(model, nn.Module):
        raise TypeError(f"model must be a torch.nn.Module, not {type(model).__name__}")
    start = time.monotonic()
    grid, bits, group_size = resolve_grid(grid, bits, group_size)
    base = SolverOptions(
        bits, method, group_size, loops, damping, error_correction, True, grid=grid
    )
    selection = select(model, include, exclude, layer_bits or {})
    options = _options_by_layer(selection, base, scale_dtype, symmetric)
    data = read_batches(model, batches, mask)
    tune_data = data if tune_batches is None else read_batches(model, tune_batches, mask)
    tuning.check(model, tune_data, tune_epochs, tune_loss)
    if class_tokens is None:
        class_tokens = count_class_tokens(model)

    connection = connect(server, shares_gpu=data[0].device.type == "cuda")
    with connection as client, calibrating(model), Edits() as edits:
        for layer in selection.tied_heads:
            layer.weight = edits.untie(model, layer.module)
        steps = make_plan(model, selection, data)
        if not steps:
            name, reason = next(iter(selection.reasons.items()))
            raise ValueError(f"no layer is left to quantize; the first is {name} ({reason})")
        calibration = Calibration(model, data, edits, base, class_tokens, residual_correction)
        solver = Solver(client, edits, options)
        total = len(selection.layers)
        with tqdm(desc="quantizing", total=total, unit="layer", disable=not progress) as bar:
            for step in steps:
                bar.set_postfix_str(step.jobs[0][0].name, refresh=False)
                solver.solve(step.jobs, calibration.gather(step))
                bar.update(sum(map(len, step.jobs)))
        del calibration
        weights, layers = solver.finish()
        tuned = None
        if tune_epochs:
            scaled = [each for each in selection.layers if each.name in weights]
            dtypes = {name: own.scale_dtype for name, own in options.items()}
            trained = Trained(model, scaled if method == "beacon-plus" else [], weights, dtypes)
            tuned = tuning.tune(model, trained, tune_data, edits, tune_epochs, tune_loss, progress)
        problem = unfusable(selection, bits) if grid == "uniform" else None
        asked = {"method": method, "bits": bits, "group_size": group_size, "grid": grid}
        report = Report(
            layers,
            selection.skipped(model),
            sum(parameter.numel() for parameter in model.parameters()),
            len({step.place for step in steps if step.place}),
            tuned,
            options=asked | {"layer_bits": dict(layer_bits or {}), "tune_epochs": tune_epochs},
            samples=sum(batch.samples for batch in data),
            seconds=time.monotonic() - start,
            warnings=(problem,) if problem else (),
        )
        return ModelResult(weights, report)


def _options_by_layer(
    selection: Selection,
    base: SolverOptions,
    scale_dtype: torch.dtype | None,
    symmetric: bool | None,
) -> dict[str, SolverOptions]:
    """Also finds the faults that would otherwise end a run part of the way through."""
    options = {}
    for layer in selection.layers:
        own_dtype = layer.weight.dtype if layer.weight.dtype in WIRE_DTYPES else torch.float32
        own = selection.bits.get(layer.name, base.bits)
        if isinstance(own, str):
            grid, bits, group_size = resolve_grid(own, None, 0)
        else:
            grid, bits, group_size = resolve_grid(base.grid, own, base.group_size)
        usually_centred = isinstance(layer, Expert) and grid == "uniform"
        options[layer.name] = dataclasses.replace(
            base,
            bits=bits,
            grid=grid,
            group_size=group_size,
            scale_dtype=scale_dtype or own_dtype,
            centred_zero_point=usually_centred if symmetric is None else symmetric,
        )
        options[layer.name].groups(layer.name, layer.matrix().shape[1])
        if not layer.matrix().isfinite().all():
            raise ValueError(
                f"{layer.name}: the weight holds a NaN or an infinity; check the model"
            )
    return options
