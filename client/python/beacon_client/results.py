"""What quantizing returns."""

import dataclasses
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import torch

# From llama.cpp's definition of the IQ4 types.
_IQ4_TABLE = (-127, -104, -83, -65, -49, -35, -22, -10, 1, 13, 25, 38, 53, 69, 89, 113)


@dataclass(frozen=True)
class QuantizedWeight:
    """A [C, N] weight as `scale * (code - zero_point)`, with G groups a channel, on the CPU.

    Other grids than the uniform one may add an offset, or look the code up in a table.
    """

    codes: torch.Tensor  # uint8 [C, N]
    scales: torch.Tensor  # [C, G]
    zero_points: torch.Tensor  # int32 [C, G]
    levels: int
    _: KW_ONLY
    grid: str = "uniform"
    offsets: torch.Tensor | None = None  # [C, G]
    # [C, N / 256] in a two-level grid, whose scales and offsets are whole multiples of these.
    block_scales: torch.Tensor | None = None
    block_offsets: torch.Tensor | None = None

    def decode(self) -> torch.Tensor:
        """float32 [C, N]"""
        codes = self.codes.unflatten(1, (self.scales.shape[1], -1))
        if self.grid.startswith("IQ4"):
            steps = torch.tensor(_IQ4_TABLE, dtype=torch.int8)[codes.int()]
        else:
            steps = codes - self.zero_points[..., None]
        values = steps * self.scales.float()[..., None]
        if self.offsets is not None:
            values += self.offsets.float()[..., None]
        return values.flatten(1)

    def tensors(self) -> dict[str, torch.Tensor]:
        """Every tensor that is present, by name. Each has one row for each channel."""
        return {key: value for key, value in vars(self).items() if isinstance(value, torch.Tensor)}


@dataclass(frozen=True)
class LayerResult(QuantizedWeight):
    # float32 [C]: the squared error of each channel's output on the job's data, as a fraction of
    # that output's squared length; and the same for round-to-nearest.
    errors: torch.Tensor
    rtn_errors: torch.Tensor
    warnings: tuple[str, ...] = ()
    _: KW_ONLY
    dead_inputs: int = 0  # Inputs that were always zero. Their weights are rounded to nearest.
    damping: float = 0  # Above the one asked for if the Gram matrix was too near singular.

    def channels(self, begin: int, end: int) -> "LayerResult":
        parts: dict[str, Any] = {key: tensor[begin:end] for key, tensor in self.tensors().items()}
        return dataclasses.replace(self, **parts)

    @staticmethod
    def join(parts: Sequence["LayerResult"]) -> "LayerResult":
        joined: dict[str, Any] = {
            key: torch.cat([getattr(part, key) for part in parts]) for key in parts[0].tensors()
        }
        return dataclasses.replace(
            parts[0],
            **joined,
            warnings=tuple(dict.fromkeys(text for part in parts for text in part.warnings)),
            dead_inputs=sum(part.dead_inputs for part in parts),
            damping=max(part.damping for part in parts),
        )


@dataclass(frozen=True)
class LayerReport:
    name: str
    channels: int
    inputs: int
    bits: float
    group_size: int
    rows: int  # Of calibration, without padding. With none, the layer was merely rounded.
    error: float  # The means of LayerResult's.
    rtn_error: float
    warnings: tuple[str, ...]
    _: KW_ONLY
    grid: str = "uniform"
    symmetric: bool = False
    dead_inputs: int = 0
    damping: float = 0
    seconds: float = 0  # Of solving. Layers that travel as one job share it by their channels.


@dataclass(frozen=True)
class TuningReport:
    loss: str  # "kl" for logits, otherwise "mse"
    before: float  # On the held-out batches.
    after: float
    kept: bool
    _: KW_ONLY
    trained_samples: int = 0
    held_out_samples: int = 0


@dataclass(frozen=True)
class Report:
    layers: list[LayerReport]  # In the order they ran.
    skipped: dict[str, str]  # Each weight left in float, and why.
    parameters: int  # Of the whole model.
    replayed_blocks: int  # Blocks that ran alone; other layers need the model run up to them.
    tuning: TuningReport | None = None
    _: KW_ONLY
    options: dict[str, Any] = field(default_factory=dict)  # As `quantize` was given them.
    samples: int = 0
    seconds: float = 0
    warnings: tuple[str, ...] = ()  # Beside the layers' own.

    @property
    def rounded(self) -> list[str]:
        """Layers that calibration never reached, and that were rounded to nearest."""
        return [layer.name for layer in self.layers if not layer.rows]

    @property
    def quantized_share(self) -> float:
        return sum(layer.channels * layer.inputs for layer in self.layers) / self.parameters

    def __str__(self) -> str:
        lines = [
            f"Quantized {len(self.layers)} layers: {self.quantized_share:.1%} "
            f"of {self.parameters:,} parameters."
        ]
        lines += [f"Only rounded: {name} (it got no token)" for name in self.rounded]
        lines += [f"Left in float: {name} ({why})" for name, why in self.skipped.items()]
        lines += [f"Warning: {text}" for text in self.warnings]
        warned = {text: layer.name for layer in reversed(self.layers) for text in layer.warnings}
        lines += [f"Warning, first at {name}: {text}" for text, name in warned.items()]
        if tuning := self.tuning:
            lines.append(
                f"Tuning took the held-out {tuning.loss} from {tuning.before:.4g} to "
                f"{tuning.after:.4g}, and was {'kept' if tuning.kept else 'undone'}."
            )
        return "\n".join(lines)


@dataclass(frozen=True)
class ModelResult:
    # By layer name. Rows are output channels, however the module itself holds its weight.
    weights: dict[str, LayerResult] = field(repr=False)
    report: Report
