"""Carries the batches through a model, one block at a time where it has a stack."""

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import nn

from beacon_client.batches import Batch
from beacon_client.calls import Call, capture
from beacon_client.edits import Edits
from beacon_client.plan import Place
from beacon_client.stacks import Stack, hidden_state


@dataclass
class _Position:
    """One batch, part of the way through a stack."""

    hidden: torch.Tensor  # On the CPU.
    device: torch.device
    calls: list[Call]  # For each block, without its first argument.


class Stream:
    """The model as it stands or, with `undo`, as it was before those edits."""

    def __init__(self, model: nn.Module, batches: Sequence[Batch], undo: Edits | None) -> None:
        self._model = model
        self._batches = batches
        self._undo = undo
        self._place: Place | None = None
        # None for a batch that does not go through every block.
        self._positions: list[_Position | None] = []

    def seek(self, place: Place | None) -> None:
        """Makes `run` cover only this block, or the whole model."""
        now, self._place = self._place, None
        if place is None:
            self._positions = []
            return
        stack, index = place
        if now is None or now[0] is not stack or now[1] > index:
            self._positions = []  # Freed before the next are made.
            self._positions = [self._enter(stack, batch) for batch in range(len(self._batches))]
            now = stack, 0
        for passed in range(now[1], index):
            self._place = stack, passed
            for batch, position in enumerate(self._positions):
                if position:
                    position.hidden = hidden_state(self.run(batch)).cpu()
        self._place = place

    def run(self, batch: int) -> Any:
        if self._place and (position := self._positions[batch]):
            stack, index = self._place
            module = stack.blocks[index]
            # A copy, since a block may write to its input.
            call = position.calls[index].with_input(position.hidden.to(position.device, copy=True))
        else:
            module, call = self._model, self._batches[batch].arguments()
        with self._undo.undone(module) if self._undo else contextlib.nullcontext():
            return call(module)

    def _enter(self, stack: Stack, batch: int) -> _Position | None:
        blocks = stack.blocks[:1] if stack.same_arguments else stack.blocks

        def keep(block: nn.Module, call: Call) -> Call:
            return call.with_input(call.input.clone() if block is blocks[0] else None)

        run = partial(self.run, batch)
        found = capture(run, blocks, keep, stop_at=blocks[-1], before_hooks=True)
        if any(len(calls) != 1 for calls in found.values()):
            return None
        hidden = found[blocks[0]][0].input
        calls = [found[block][0].with_input(None) for block in blocks]
        return _Position(hidden.cpu(), hidden.device, calls * (len(stack.blocks) // len(blocks)))
