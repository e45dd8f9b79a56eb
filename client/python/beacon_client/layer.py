"""One weight matrix, as one job."""

import torch

from beacon_client.client import Client, connect
from beacon_client.options import Method, SolverOptions, resolve_grid
from beacon_client.results import LayerResult
from beacon_client.statistics import PIECE_ROWS, Statistics
from beacon_client.wire import Job


def quantize_layer(
    weight: torch.Tensor,
    *,
    bits: float | None = None,
    inputs: torch.Tensor | None = None,
    float_inputs: torch.Tensor | None = None,
    gram: torch.Tensor | None = None,
    cross: torch.Tensor | None = None,
    r: torch.Tensor | None = None,
    l: torch.Tensor | None = None,  # noqa: E741 (the paper's letter)
    output_norms: torch.Tensor | None = None,
    method: Method = "beacon-plus",
    group_size: int = 0,
    loops: int | None = None,
    damping: float | None = None,
    error_correction: float | None = None,
    zero_point_in_range: bool = False,
    scale_dtype: torch.dtype = torch.float32,
    name: str = "layer",
    server: Client | str | None = None,
    grid: str = "uniform",
) -> LayerResult:
    """Quantizes a [C, N] weight, laid out as in torch.nn.Linear, and leaves it as it is.

    With Y the layer's input and X the same in the float model, calibration is one of:
      `inputs` = Y, [..., N]     and, for error correction, `float_inputs` = X
      `gram` = YᵀY               and `cross` = YᵀX
      `r`, where Y = U R         and `l` = UᵀX
    Only "rtn" does without. `output_norms`, [C], is the length of X w for each channel, and is
    worked out from `float_inputs` where those are given.

    `grid` is "uniform", "affine", or a type of llama.cpp's such as "Q4_K", which needs no `bits`.
    """
    grid, bits, group_size = resolve_grid(grid, bits, group_size)
    options = SolverOptions(
        bits,
        method,
        group_size,
        loops,
        damping,
        error_correction,
        zero_point_in_range,
        scale_dtype,
        grid,
    )
    given = {"weight": weight, "inputs": inputs, "float_inputs": float_inputs, "gram": gram}
    given |= {"cross": cross, "r": r, "l": l, "output_norms": output_norms}
    tensors = {role: tensor for role, tensor in given.items() if tensor is not None}
    _check(name, tensors, method)
    options.groups(name, weight.shape[1])
    if inputs is not None:
        tensors = _gather(weight, tensors, method) | tensors
    with connect(server) as client:
        return client.solve(Job(name, options, tensors))


def _check(name: str, tensors: dict[str, torch.Tensor], method: Method) -> None:
    """Only what we rely on here. The server checks the other shapes, and every value."""
    for role, tensor in tensors.items():
        if not isinstance(tensor, torch.Tensor) or not tensor.is_floating_point():
            kind = getattr(tensor, "dtype", type(tensor).__name__)
            raise TypeError(f"{name}: {role} must be a floating-point torch.Tensor, not {kind}")
        if not tensor.numel():
            raise ValueError(f"{name}: {role} is empty")
    shape = list(tensors["weight"].shape)
    if len(shape) != 2:
        raise ValueError(f"{name}: weight must be [channels, inputs], not {shape}")
    pairs = {"inputs": "float_inputs", "gram": "cross", "r": "l"}
    forms = pairs.keys() & tensors.keys()
    if len(forms) > 1 or (not forms and method != "rtn"):
        raise ValueError(f"{name}: give exactly one of inputs, gram and r")
    for first, second in pairs.items():
        if second in tensors and (
            first not in forms or tensors[first].shape != tensors[second].shape
        ):
            raise ValueError(f"{name}: {second} needs {first} of the same shape")
    if "inputs" in forms and (found := list(tensors["inputs"].shape))[-1:] != shape[1:]:
        raise ValueError(f"{name}: inputs must be [..., {shape[1]}] for this weight, not {found}")


def _gather(
    weight: torch.Tensor, tensors: dict[str, torch.Tensor], method: Method
) -> dict[str, torch.Tensor]:
    """Takes the activations out of `tensors`, and returns their sums."""
    streams = [tensors.pop(role).detach() for role in ("inputs", "float_inputs") if role in tensors]
    statistics = Statistics(weight, method)
    pieces = (stream.reshape(-1, weight.shape[1]).split(PIECE_ROWS) for stream in streams)
    for rows in zip(*pieces, strict=True):
        statistics.add(*(piece.to(weight.device, torch.float32) for piece in rows))
    return statistics.finish()
