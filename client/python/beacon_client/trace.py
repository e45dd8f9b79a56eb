"""Learns in what order a model's layers run, and which of them read one tensor."""

import contextlib
from collections import Counter
from collections.abc import Callable, Collection
from typing import Any

import torch
from torch import nn

from beacon_client.calls import Call, writes_to
from beacon_client.residual import watching_sums


def _is_plain(module: nn.Module, input: torch.Tensor, output: object) -> bool:
    """A subclass with its own forward may pad its input, or transform its weight."""
    base = next((kind for kind in (nn.Linear, nn.Conv2d) if isinstance(module, kind)), None)
    if base is None or type(module).forward is base.forward:
        return True
    try:
        expected = base.forward(module, input)
    except (RuntimeError, TypeError):
        return False
    return (
        isinstance(output, torch.Tensor)
        and output.shape == expected.shape
        and bool((output - expected).norm() <= 0.02 * expected.norm())
    )


class Trace:
    def __init__(self, modules: Collection[nn.Module]) -> None:
        self._modules = modules
        self.order: list[nn.Module] = []
        self.shapes: dict[nn.Module, torch.Size] = {}  # Of each module's first input.
        self.repeated: set[nn.Module] = set()  # Called more than once in a pass.
        self.unusual: set[nn.Module] = set()  # Not the product that their class stands for.
        self.onto_residual: set[nn.Module] = set()  # Whose output is added to another tensor.
        # The module that ran just before, where that read the very same tensor.
        self.shares_input: dict[nn.Module, nn.Module] = {}

    def watch(self, run: Callable[[], object]) -> None:
        """Adds one pass. A module that is new goes after the one that it followed."""
        calls: Counter[nn.Module] = Counter()
        last: tuple[nn.Module, torch.Tensor, int] | None = None

        def record(module: nn.Module, args: tuple[Any, ...], kwargs: Any, output: object) -> None:
            nonlocal last
            input = Call(args, kwargs).input
            calls[module] += 1
            if module not in self.shapes:
                self.shapes[module] = input.shape
                self.order.insert(self.order.index(last[0]) + 1 if last else 0, module)
                if last and last[1] is input and last[2] == writes_to(input):
                    self.shares_input[module] = last[0]
                if not _is_plain(module, input, output):
                    self.unusual.add(module)
            last = module, input, writes_to(input)

        with contextlib.ExitStack() as hooks:
            for module in self._modules:
                hooks.enter_context(
                    module.register_forward_hook(record, with_kwargs=True, prepend=True)
                )
            with watching_sums(self._modules, lambda module, _: self.onto_residual.add(module)):
                run()
        self.repeated.update(module for module, count in calls.items() if count > 1)
