"""How one layer is to be solved."""

from dataclasses import dataclass
from typing import Literal, NamedTuple, get_args

import torch

Method = Literal["beacon-plus", "beacon", "gptq", "gptq-star", "rtn"]
WIRE_DTYPES = (torch.float32, torch.float16, torch.bfloat16)

_LEVELS: dict[float, int] = {1.58: 3} | {bits: 2**bits for bits in range(2, 9)}


class GridTraits(NamedTuple):
    bits: float = 0  # Both are 0 where the options choose them.
    group_size: int = 0
    has_offsets: bool = False
    block_size: int = 0  # Of a two-level grid.


# As the proto's Grid describes them.
GRIDS = {
    "uniform": GridTraits(),
    "affine": GridTraits(has_offsets=True),
    "Q2_K": GridTraits(2, 16, True, 256),
    "Q3_K": GridTraits(3, 16, False, 256),
    "Q4_K": GridTraits(4, 32, True, 256),
    "Q5_K": GridTraits(5, 32, True, 256),
    "Q6_K": GridTraits(6, 16, False, 256),
    "IQ4_XS": GridTraits(4, 32, False, 256),
    "IQ4_NL": GridTraits(4, 32),
    "Q4_0": GridTraits(4, 32),
    "Q4_1": GridTraits(4, 32, True),
    "Q5_0": GridTraits(5, 32),
    "Q5_1": GridTraits(5, 32, True),
    "Q8_0": GridTraits(8, 32),
    "Q2_0": GridTraits(2, 64),
    "TQ2_0": GridTraits(1.58, 256),
}


def resolve_grid(grid: str, bits: float | None, group_size: int) -> tuple[str, float, int]:
    """The same three, with the grid's usual spelling and with whatever it fixes filled in."""
    name = next((known for known in GRIDS if known.lower() == str(grid).lower()), None)
    if name is None:
        raise ValueError(f"grid must be one of {', '.join(GRIDS)}, not {grid!r}")
    traits = GRIDS[name]
    if not traits.bits:
        if bits is None:
            raise TypeError(f"the {name} grid needs bits: 1.58, or a whole number from 2 to 8")
        return name, bits, group_size
    if bits not in (None, traits.bits) or group_size not in (0, traits.group_size):
        raise ValueError(
            f"{name} has {traits.bits} bits in groups of {traits.group_size}; "
            "leave out bits and group_size"
        )
    return name, traits.bits, traits.group_size


@dataclass(frozen=True)
class SolverOptions:
    """The proto's SolverOptions, checked. None leaves the choice to the server."""

    bits: float
    method: Method = "beacon-plus"
    group_size: int = 0
    loops: int | None = None
    damping: float | None = None
    error_correction: float | None = None
    zero_point_in_range: bool = False
    scale_dtype: torch.dtype = torch.float32
    grid: str = "uniform"
    centred_zero_point: bool = False

    def __post_init__(self) -> None:
        if self.bits not in _LEVELS:
            raise ValueError(f"bits must be 1.58 or a whole number from 2 to 8, not {self.bits!r}")
        if self.method not in get_args(Method):
            raise ValueError(f"method must be one of {get_args(Method)}, not {self.method!r}")
        if not isinstance(self.group_size, int) or self.group_size < 0:
            raise ValueError(f"group_size must be 0 or a positive count, not {self.group_size!r}")
        if self.grid != "uniform" and self.method in ("beacon", "gptq-star"):
            raise ValueError(f"{self.method} takes only the uniform grid; use beacon-plus")
        if self.grid != "uniform" and self.centred_zero_point:
            raise ValueError(f"only the uniform grid can be symmetric, not {self.grid}")
        if self.group_size and self.method in ("beacon", "gptq-star"):
            raise ValueError(f"{self.method} has one scale a channel; leave out group_size")
        for name, most in (("loops", 100), ("damping", 100), ("error_correction", 1)):
            value = getattr(self, name)
            if value is not None and not 0 <= value <= most:
                raise ValueError(f"{name} must be from 0 to {most}, not {value!r}")
        if self.scale_dtype not in WIRE_DTYPES:
            raise ValueError(f"scale_dtype must be one of {WIRE_DTYPES}, not {self.scale_dtype}")

    @property
    def levels(self) -> int:
        return _LEVELS[self.bits]

    def groups(self, name: str, inputs: int) -> int:
        """The scales that each channel of this layer has."""
        traits = GRIDS[self.grid]
        if traits.bits and inputs % (span := traits.block_size or traits.group_size):
            raise ValueError(
                f"{name}: {self.grid} needs a multiple of {span} inputs, not {inputs}; "
                "give the layer another grid, or leave it out"
            )
        if self.group_size and inputs % self.group_size:
            raise ValueError(
                f"{name}: group_size {self.group_size} does not divide its {inputs} inputs; "
                "choose one that does, or leave the layer out"
            )
        return inputs // self.group_size if self.group_size else 1
