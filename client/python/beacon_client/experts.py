"""Calibrates transformers' stacked experts, by the rule of client/pipeline/routed_tokens.cc."""

from collections.abc import Iterator
from dataclasses import dataclass

import torch

from beacon_client.edits import Edits
from beacon_client.layers import Expert
from beacon_client.statistics import PIECE_ROWS, Statistics

# With fewer rows than this for each input, an expert borrows the rest from all of the block's.
_ROWS_PER_INPUT = 2
# A borrowed token's gate, as a part of the usual one.
_BORROWED_GATE = 0.5


@dataclass
class RoutedTokens:
    """Every real token that reaches a block's experts, on the CPU.

    Both streams follow the partly quantized model's routing, so that their rows pair up.
    """

    rows: torch.Tensor  # [tokens, width]
    chosen: torch.Tensor  # [tokens, active]: the experts of each token,
    gates: torch.Tensor  # and their weights.
    float_rows: torch.Tensor | None = None
    errors: torch.Tensor | None = None  # Of the residual stream that the experts add to.

    def add_to(self, sums: Statistics, expert: Expert, edits: Edits) -> None:
        device = expert.weight.device
        for tokens, gates, shares in self._of(expert):
            y = expert.inputs(self.rows[tokens].to(device))
            x = shift = None
            if self.float_rows is not None:
                x = expert.inputs(self.float_rows[tokens].to(device), edits.original)
            if self.errors is not None:
                shift = (self.errors[tokens] * shares[:, None]).to(device)
            sums.add(y, x, gates.square().to(device), shift)
        sums.rows = int((self.chosen == expert.part).any(1).sum())

    def _of(self, expert: Expert) -> Iterator[tuple[torch.Tensor, ...]]:
        """Tokens, their gates, and the part of the residual stream's error that it is to undo."""
        is_ours = self.chosen == expert.part
        if not len(own := is_ours.any(1).nonzero()[:, 0]):
            return iter(())
        squares = self.gates.square().sum(1)
        gates = (self.gates * is_ours).sum(1)[own]
        # Of all ways for a token's gated outputs to undo its error, this changes them least.
        shares = gates / squares[own].clamp(min=1e-20)

        wanted = _ROWS_PER_INPUT * max(expert.module.down_proj.shape[1:])
        count = min(max(wanted - len(own), 0), len(self.rows))
        borrowed = torch.arange(count) * len(self.rows) // max(count, 1)
        usual = float(squares.mean() / self.gates.shape[1]) ** 0.5
        columns = (
            torch.cat([own, borrowed]),
            torch.cat([gates, torch.full((count,), _BORROWED_GATE * usual)]),
            torch.cat([shares, torch.zeros(count)]),
        )
        return zip(*(column.split(PIECE_ROWS) for column in columns), strict=True)
