"""Each kind of layer as a [C, N] matrix that multiplies rows of N inputs."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import nn

from beacon_client.calls import Call
from beacon_client.statistics import PIECE_ROWS

# [rows, N], and how much each row counts if they differ.
Piece = tuple[torch.Tensor, torch.Tensor | None]


def _pieces(rows: torch.Tensor, counts: torch.Tensor | None) -> Iterator[Piece]:
    for begin in range(0, len(rows), PIECE_ROWS):
        piece = rows[begin : begin + PIECE_ROWS]
        if counts is None:
            yield piece, None
        else:
            # Dropped rather than multiplied by zero: a padded row may hold anything, even a NaN.
            part = counts[begin : begin + PIECE_ROWS]
            yield piece[part > 0], part[part > 0]


@dataclass(eq=False)
class Layer:
    """A Linear, or transformers' Conv1D, which is one transposed."""

    name: str
    module: nn.Module
    weight: nn.Parameter
    bias: nn.Parameter | None
    transposed: bool = False
    part: int | slice | None = None  # Of the parameters' first axis, if not all of it is ours.

    def view(self, parameter: torch.Tensor) -> torch.Tensor:
        """Our part of the weight or the bias, with output channels first."""
        return self.part_of(parameter.data)

    def part_of(self, tensor: torch.Tensor) -> torch.Tensor:
        """The same of any tensor of that shape, and with its gradient."""
        data = tensor if self.part is None else tensor[self.part]
        return data.T if self.transposed and data.dim() == 2 else data

    def matrix(self) -> torch.Tensor:
        return self.view(self.weight).flatten(1)

    def pieces(self, call: Call, counts: torch.Tensor | None) -> Iterator[Piece]:
        """The rows that a call multiplies. `counts` has one number for each of its tokens."""
        return _pieces(call.input.reshape(-1, call.input.shape[-1]), counts)


class Convolution(Layer):
    """One group of a Conv2d. Its rows are the patches under the kernel."""

    def pieces(self, call: Call, counts: torch.Tensor | None) -> Iterator[Piece]:
        conv = self.module
        assert isinstance(self.part, slice)
        images = call.input.reshape(-1, *call.input.shape[-3:])
        group = self.part.start // (conv.out_channels // conv.groups)
        mode = "constant" if conv.padding_mode == "zeros" else conv.padding_mode
        at_once = max(1, PIECE_ROWS // images.shape[2:].numel())
        for some in images.chunk(conv.groups, 1)[group].split(at_once):
            # The only form of the padding that covers "same" with an even kernel.
            padded = F.pad(some, conv._reversed_padding_repeated_twice, mode)
            patches = F.unfold(padded, conv.kernel_size, conv.dilation, 0, conv.stride)
            yield patches.transpose(1, 2).flatten(0, 1), None


@dataclass(eq=False)
class Expert(Layer):
    """One matrix of one expert, where transformers stacks all experts in a 3-D parameter."""

    up: "Expert | None" = None  # The expert's first matrix, if this is its second.

    def inputs(
        self, tokens: torch.Tensor, values: Callable[[nn.Parameter], torch.Tensor] = lambda p: p
    ) -> torch.Tensor:
        """What it multiplies when the expert is given `tokens`, if its parameters have `values`."""
        if not (up := self.up):
            return tokens
        weight = up.view(values(up.weight)).to(tokens.device)
        bias = None if up.bias is None else up.view(values(up.bias)).to(tokens.device)
        hidden = F.linear(tokens, weight, bias)
        return (
            self.module._apply_gate(hidden) if self.module.has_gate else self.module.act_fn(hidden)
        )


def is_stacked_experts(module: nn.Module) -> bool:
    """By the marks that transformers puts on every module that follows its convention."""
    marks = ("has_gate", "has_bias", "is_transposed", "down_proj")
    return all(hasattr(module, mark) for mark in marks) and module.down_proj.dim() == 3


def _experts(name: str, module: nn.Module) -> list[Layer]:
    def expert(matrix: str, index: int, up: Expert | None) -> Expert:
        bias = getattr(module, matrix + "_bias", None) if module.has_bias else None
        weight, label = getattr(module, matrix), f"{name}.{index}.{matrix}"
        return Expert(label, module, weight, bias, module.is_transposed, index, up)

    first = "gate_up_proj" if module.has_gate else "up_proj"
    ups = [expert(first, index, None) for index in range(len(module.down_proj))]
    return [*ups, *(expert("down_proj", index, up) for index, up in enumerate(ups))]


def layers_of(name: str, module: nn.Module) -> list[Layer]:
    """The module's own layers. The groups of a convolution share its name."""
    if is_stacked_experts(module):
        return _experts(name, module)
    weight, bias = (module._parameters.get(key) for key in ("weight", "bias"))
    if weight is None or not weight.is_floating_point() or not weight.numel():
        return []
    if isinstance(module, nn.Linear) and weight.dim() == 2:
        return [Layer(name, module, weight, bias)]
    if type(module).__name__ == "Conv1D" and hasattr(module, "nf"):
        return [Layer(name, module, weight, bias, transposed=True)]
    if isinstance(module, nn.Conv2d):
        size = module.out_channels // module.groups
        parts = (slice(begin, begin + size) for begin in range(0, module.out_channels, size))
        return [Convolution(name, module, weight, bias, part=part) for part in parts]
    return []
