"""Finds the stacks of blocks in a model, by watching it run."""

import contextlib
import weakref
from collections import Counter
from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import nn

from beacon_client.calls import Call, tensors_in, writes_to


@dataclass(eq=False)
class Stack:
    """Blocks that run once each, and whose first argument is the output of the one before."""

    blocks: list[nn.Module] = field(default_factory=list)
    same_arguments: bool = True  # Whether their other arguments are the same for all.
    replayable: bool = True


def hidden_state(output: Any) -> Any:
    return output[0] if isinstance(output, tuple | list) and output else output


def _is_stateless(value: object) -> bool:
    """A cache, list or dict may carry something from one block to the next."""
    if isinstance(value, tuple):
        return all(map(_is_stateless, value))
    return isinstance(value, torch.Tensor | int | float | str | torch.dtype | torch.device | None)


class _Watcher:
    """Cuts the calls of one container's children into stacks."""

    def __init__(self) -> None:
        self.stacks: list[Stack] = []
        self._output: weakref.ref[torch.Tensor] | None = None
        self._version = 0
        self._made: list[weakref.ref[torch.Tensor]] = []
        self._others: Call | None = None

    def before(self, block: nn.Module, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
        call = Call(args, dict(kwargs))
        is_tensor = isinstance(call.input, torch.Tensor)
        others = call.with_input(None) if is_tensor else call
        follows = (
            is_tensor
            and self._output is not None
            and writes_to(call.input) == self._version
            and self._output() is call.input
            and not any(made() is t for t in tensors_in(others.values) for made in self._made)
        )
        if not follows:
            self.stacks.append(Stack())
            self._made, self._others = [], others
        stack = self.stacks[-1]
        stack.blocks.append(block)
        stack.replayable &= is_tensor and all(map(_is_stateless, others.values))
        assert self._others
        stack.same_arguments &= others.kwargs.keys() == self._others.kwargs.keys() and (
            list(map(id, others.values)) == list(map(id, self._others.values))
        )

    def after(self, block: nn.Module, args: tuple[Any, ...], output: Any) -> None:
        hidden = hidden_state(output)
        self._output = None
        if isinstance(hidden, torch.Tensor):
            self._output, self._version = weakref.ref(hidden), writes_to(hidden)
        self._made += map(weakref.ref, tensors_in(output))


def find_stacks(
    model: nn.Module, run: Callable[[], object], layers: Collection[nn.Module]
) -> list[Stack]:
    """Stacks that share no module. Where one lies inside another, the longer is taken."""
    watchers = []
    with contextlib.ExitStack() as hooks:
        for container in model.modules():
            if not isinstance(container, nn.ModuleList | nn.Sequential):
                continue
            watchers.append(watcher := _Watcher())
            for block in container.children():
                hooks.enter_context(
                    block.register_forward_pre_hook(watcher.before, with_kwargs=True, prepend=True)
                )
                hooks.enter_context(block.register_forward_hook(watcher.after))
        run()

    def length(stack: Stack) -> int:
        return sum(any(module in layers for module in block.modules()) for block in stack.blocks)

    found = [stack for watcher in watchers for stack in watcher.stacks]
    calls = Counter(block for stack in found for block in stack.blocks)
    stacks: list[Stack] = []
    taken: set[nn.Module] = set()
    for stack in sorted(found, key=length, reverse=True):
        inside = [
            module for block in stack.blocks for module in block.modules() if module in layers
        ]
        if (
            stack.replayable
            and length(stack) > 1
            and all(calls[block] == 1 for block in stack.blocks)
            and len(set(inside)) == len(inside)
            and taken.isdisjoint(inside)
        ):
            stacks.append(stack)
            taken.update(inside)
    return stacks
