"""What quantizing returns."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import torch


@dataclass(frozen=True)
class QuantizedWeight:
    """A [C, N] weight as `scale * (code - zero_point)`, with G groups a channel, on the CPU."""

    codes: torch.Tensor  # uint8 [C, N]
    scales: torch.Tensor  # [C, G]
    zero_points: torch.Tensor  # int32 [C, G]
    levels: int

    def decode(self) -> torch.Tensor:
        """float32 [C, N]"""
        steps = self.codes.unflatten(1, (self.scales.shape[1], -1)) - self.zero_points[..., None]
        return (steps * self.scales.float()[..., None]).flatten(1)


@dataclass(frozen=True)
class LayerResult(QuantizedWeight):
    # float32 [C]: the squared error of each channel's output on the job's data, as a fraction of
    # that output's squared length; and the same for round-to-nearest.
    errors: torch.Tensor
    rtn_errors: torch.Tensor
    warnings: tuple[str, ...] = ()

    def channels(self, begin: int, end: int) -> "LayerResult":
        parts = (self.codes, self.scales, self.zero_points, self.errors, self.rtn_errors)
        codes, scales, zeros, errors, rtn_errors = (part[begin:end] for part in parts)
        return LayerResult(codes, scales, zeros, self.levels, errors, rtn_errors, self.warnings)

    @staticmethod
    def join(parts: Sequence["LayerResult"]) -> "LayerResult":
        codes, scales, zeros, errors, rtn_errors = (
            torch.cat([getattr(part, name) for part in parts])
            for name in ("codes", "scales", "zero_points", "errors", "rtn_errors")
        )
        warnings = tuple(dict.fromkeys(text for part in parts for text in part.warnings))
        return LayerResult(codes, scales, zeros, parts[0].levels, errors, rtn_errors, warnings)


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


@dataclass(frozen=True)
class TuningReport:
    loss: str  # "kl" for logits, otherwise "mse"
    before: float  # On the held-out batches.
    after: float
    kept: bool


@dataclass(frozen=True)
class Report:
    layers: list[LayerReport]  # In the order they ran.
    skipped: dict[str, str]  # Each weight left in float, and why.
    parameters: int  # Of the whole model.
    replayed_blocks: int  # Blocks that ran alone; other layers need the model run up to them.
    tuning: TuningReport | None = None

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
