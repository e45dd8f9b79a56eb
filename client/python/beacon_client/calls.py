"""A module's arguments, and catching them as the model runs."""

import contextlib
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import nn


def tensors_in(value: object) -> Iterator[torch.Tensor]:
    if isinstance(value, torch.Tensor):
        yield value
    elif isinstance(value, tuple | list | Mapping):
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from tensors_in(item)


def writes_to(tensor: torch.Tensor) -> int:
    """A count that rises with each change in place. Inference mode keeps none."""
    return 0 if tensor.is_inference() else int(tensor._version)


@dataclass(frozen=True)
class Call:
    args: tuple[Any, ...]
    kwargs: dict[str, Any]

    @property
    def values(self) -> list[Any]:
        return [*self.args, *self.kwargs.values()]

    @property
    def input(self) -> Any:
        """The first argument, however it was passed."""
        return next(iter(self.values), None)

    def with_input(self, value: object) -> "Call":
        if self.args:
            return Call((value, *self.args[1:]), self.kwargs)
        return Call((), self.kwargs | {next(iter(self.kwargs)): value})

    def __call__(self, module: nn.Module) -> Any:
        return module(*self.args, **self.kwargs)


class Enough(BaseException):
    """Ends a forward pass early. It is no Exception, so that the model cannot swallow it."""


def capture(
    run: Callable[[], object],
    modules: Collection[nn.Module],
    keep: Callable[[nn.Module, Call], Call],
    *,
    stop_at: nn.Module | None,
    before_hooks: bool = False,
) -> dict[nn.Module, list[Call]]:
    """What `keep` makes of each call of `modules` during `run`, up to the first of `stop_at`."""
    calls: dict[nn.Module, list[Call]] = {module: [] for module in modules}

    def record(module: nn.Module, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
        calls[module].append(keep(module, Call(args, dict(kwargs))))
        if module is stop_at:
            raise Enough

    with contextlib.ExitStack() as hooks, contextlib.suppress(Enough):
        for module in calls:
            hooks.enter_context(
                module.register_forward_pre_hook(record, with_kwargs=True, prepend=before_hooks)
            )
        run()
    return calls
