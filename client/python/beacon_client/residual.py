"""Finds the layers whose output is added straight onto another tensor: the residual stream."""

import contextlib
from collections.abc import Callable, Collection, Iterator
from typing import Any

import torch
from torch import nn
from torch.overrides import TorchFunctionMode

# Is told the layer, and what its output is added to, divided by any factor on that output.
Found = Callable[[nn.Module, torch.Tensor], None]

_ADD = ("add", "add_", "__add__", "__radd__", "__iadd__")
_MULTIPLY = ("mul", "__mul__", "__rmul__")


class _Watch(TorchFunctionMode):  # type: ignore[misc]
    """Follows the latest layer's output, through changes of shape and of scale, up to a sum."""

    def __init__(self, found: Found) -> None:
        super().__init__()
        self._found = found
        self._followed: object = None
        self._factor = 1.0

    def follow(self, module: nn.Module, _: object, output: object) -> None:
        self._followed = None
        if isinstance(output, torch.Tensor):
            self._module, self._shape = module, output.shape
            self._followed, self._factor = output, 1.0

    def __torch_function__(self, func: Any, _: object, args: Any = (), kwargs: Any = None) -> Any:
        followed: Any = self._followed
        if followed is None or not any(value is followed for value in args):
            return func(*args, **(kwargs or {}))
        name = getattr(func, "__name__", "")
        others = [value for value in args if value is not followed]
        other = others[0] if len(args) == 2 and others and not kwargs else None
        if name in _ADD and isinstance(other, torch.Tensor) and other.shape == followed.shape:
            self._followed = None
            self._found(self._module, other.reshape(self._shape) / self._factor)
        result = func(*args, **(kwargs or {}))
        if name in _MULTIPLY and isinstance(other, int | float) and other:
            self._followed, self._factor = result, self._factor * other
        elif name in ("view", "reshape"):
            self._followed = result
        elif result is followed and not name.startswith(("dropout", "to", "contiguous", "type")):
            self._followed = None  # It has been changed in place.
        return result


@contextlib.contextmanager
def watching_sums(modules: Collection[nn.Module], found: Found) -> Iterator[None]:
    with contextlib.ExitStack() as hooks:
        watch = _Watch(found)
        for module in modules:
            hooks.enter_context(module.register_forward_hook(watch.follow))
        with watch:
            yield
