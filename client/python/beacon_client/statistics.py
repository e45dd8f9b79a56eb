"""The sums that a job needs, gathered from rows of activations."""

from typing import Literal

import torch

from beacon_client.options import Method

PIECE_ROWS = 4096  # Rows to take at once, which bounds the temporaries.

# What error correction aims at: the float outputs, whose lengths beacon-plus then matches; those
# and the residual stream's error; or the float outputs with no regard to their lengths.
Aim = Literal["outputs", "residual", "inputs"]


class _Series:
    """Rows about the first piece's mean: centring raw sums would cancel most of their digits."""

    def __init__(self, first: torch.Tensor, centred: bool) -> None:
        self.centred = centred
        self.origin = first.mean(0, dtype=torch.float32)
        self.sum = torch.zeros_like(self.origin)  # Of weight * (row - origin).

    def take(self, rows: torch.Tensor, roots: torch.Tensor | None) -> torch.Tensor:
        rows = rows.float() - self.origin if self.centred else rows.float()
        if roots is not None:
            rows = rows * roots
        if self.centred:
            self.sum += (rows if roots is None else rows * roots).sum(0)
        return rows


class Statistics:
    """Y is a layer's input in the partly quantized model, and X the same in the float model.

    `centred` is for layers with a bias, which can take up any change of the mean output.
    """

    def __init__(
        self, weight: torch.Tensor, method: Method, centred: bool = False, aim: Aim = "outputs"
    ) -> None:
        self.rows = 0
        self.centred = centred
        self._weight = weight.detach().float()
        self._matches_length = method == "beacon-plus" and aim == "outputs"
        channels, inputs = weight.shape
        # K w for each channel is then smaller than K. The paper's greedy pass needs K itself.
        self._weighted = aim == "residual" or (
            aim == "outputs" and method != "beacon" and channels <= inputs
        )
        self._total = 0.0
        self._y: _Series | None = None
        self._x: _Series | None = None
        self._shift: _Series | None = None
        self._gram = self._weight.new_zeros(inputs, inputs)
        self._cross = self._weight.new_zeros(0)
        self._squares = self._weight.new_zeros(channels)

    def add(
        self,
        y: torch.Tensor,
        x: torch.Tensor | None = None,
        counts: torch.Tensor | None = None,
        shift: torch.Tensor | None = None,
    ) -> None:
        """`y` and `x` are [rows, N]. `counts` is how often each row counts; by default once.

        `shift`, [rows, C], is the residual stream's error, which is added to the float outputs.
        """
        if not len(y):
            return
        self.rows += len(y)
        self._total += len(y) if counts is None else float(counts.sum())
        roots = None if counts is None else counts.sqrt()[:, None]
        with torch.autocast(y.device.type, enabled=False):
            self._y = self._y or _Series(y, self.centred)
            y = self._y.take(y, roots)
            self._gram.addmm_(y.T, y)
            if x is None:
                return
            if not self._x:
                self._x = _Series(x, self.centred)
                self._cross = torch.zeros_like(self._weight if self._weighted else self._gram)
            x = self._x.take(x, roots)
            if self._weighted or self._matches_length:
                outputs = x @ self._weight.T
                if shift is not None:
                    self._shift = self._shift or _Series(shift, self.centred)
                    outputs += self._shift.take(shift, roots)
                self._squares += outputs.square().sum(0)
            self._cross.addmm_(*((outputs.T, y) if self._weighted else (y.T, x)))

    def finish(self) -> dict[str, torch.Tensor]:
        """The job's calibration tensors. Call it once, after the last `add`."""
        if not self._y:
            return {}
        root = self._total**0.5
        y = self._y.sum / root
        self._gram.addr_(y, y, alpha=-1)
        # Rounding can leave a constant input's centred square just below zero.
        self._gram.diagonal().clamp_(min=0)
        tensors = {"gram": self._gram}
        if self._x:
            x = self._x.sum / root
            outputs = (self._weight * x).sum(1) + (self._shift.sum / root if self._shift else 0)
            if self._weighted:
                tensors["weighted_cross"] = self._cross.addr_(outputs, y, alpha=-1)
            else:
                tensors["cross"] = self._cross.addr_(y, x, alpha=-1)
            if self._matches_length:
                tensors["output_norms"] = (self._squares - outputs.square()).clamp(min=0).sqrt()
        return tensors

    def bias_change(self, decoded: torch.Tensor) -> torch.Tensor:
        """What restores the float model's mean output once the weight has become `decoded`."""
        assert self.centred and self._y
        y, x = (s.origin + s.sum / self._total for s in (self._y, self._x or self._y))
        shift = self._shift.origin + self._shift.sum / self._total if self._shift else 0
        return (self._weight * x - decoded.to(y.device) * y).sum(1) + shift
