"""How one layer is to be solved."""

from dataclasses import dataclass
from typing import Literal, get_args

import torch

Method = Literal["beacon-plus", "beacon", "gptq", "gptq-star", "rtn"]
WIRE_DTYPES = (torch.float32, torch.float16, torch.bfloat16)

_LEVELS: dict[float, int] = {1.58: 3} | {bits: 2**bits for bits in range(2, 9)}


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

    def __post_init__(self) -> None:
        if self.bits not in _LEVELS:
            raise ValueError(f"bits must be 1.58 or a whole number from 2 to 8, not {self.bits!r}")
        if self.method not in get_args(Method):
            raise ValueError(f"method must be one of {get_args(Method)}, not {self.method!r}")
        if not isinstance(self.group_size, int) or self.group_size < 0:
            raise ValueError(f"group_size must be 0 or a positive count, not {self.group_size!r}")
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
        if self.group_size and inputs % self.group_size:
            raise ValueError(
                f"{name}: group_size {self.group_size} does not divide its {inputs} inputs; "
                "choose one that does, or leave the layer out"
            )
        return inputs // self.group_size if self.group_size else 1
