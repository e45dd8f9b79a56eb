"""Every change that a run makes to the model, so that each can be undone."""

import contextlib
from collections.abc import Iterator

import torch
from torch import nn


class Edits:
    """Keeps the float values of changed parameters, on the CPU. An exception puts them back."""

    def __init__(self) -> None:
        self._originals: dict[nn.Parameter, torch.Tensor] = {}
        self._undo = contextlib.ExitStack()

    def __enter__(self) -> "Edits":
        return self

    def __exit__(self, error: type[BaseException] | None, *_: object) -> None:
        if error:
            for parameter, original in self._originals.items():
                parameter.data = original.to(parameter.device)
            self._undo.close()

    def __bool__(self) -> bool:
        return bool(self._originals)

    def open(self, parameter: nn.Parameter) -> None:
        """Call this before writing to `parameter.data`."""
        if parameter not in self._originals:
            self._originals[parameter] = parameter.data.cpu()
            parameter.data = parameter.data.clone()

    def original(self, parameter: nn.Parameter) -> torch.Tensor:
        return self._originals.get(parameter, parameter.data)

    def untie(self, model: nn.Module, head: nn.Module) -> nn.Parameter:
        """Gives the head a weight of its own, and says so in the model's configs."""
        self._undo.callback(setattr, head, "weight", head.weight)
        head.weight = nn.Parameter(head.weight.data.clone(), head.weight.requires_grad)
        for config in (getattr(module, "config", None) for module in model.modules()):
            if getattr(config, "tie_word_embeddings", False):
                self._undo.callback(setattr, config, "tie_word_embeddings", True)
                setattr(config, "tie_word_embeddings", False)  # noqa: B010 (its type is unknown)
        return head.weight

    @contextlib.contextmanager
    def undone(self, module: nn.Module) -> Iterator[None]:
        """Makes `module` the float one for a while."""
        edited = {p: p.data for p in module.parameters() if p in self._originals}
        try:
            for parameter in edited:
                parameter.data = self._originals[parameter].to(parameter.device)
            yield
        finally:
            for parameter, data in edited.items():
                parameter.data = data


@contextlib.contextmanager
def calibrating(model: nn.Module) -> Iterator[None]:
    """Evaluation mode, without the caches and fused paths that would hide a layer's input."""
    # A parameter can take new values only from the mode that it was made in.
    modes = {parameter.is_inference() for parameter in model.parameters()}
    if len(modes) > 1:
        raise ValueError("only some weights were made in torch.inference_mode; load all outside it")
    with contextlib.ExitStack() as undo:
        undo.enter_context(torch.inference_mode(modes.pop()))
        undo.enter_context(torch.no_grad())
        undo.callback(
            torch.backends.mha.set_fastpath_enabled, torch.backends.mha.get_fastpath_enabled()
        )
        torch.backends.mha.set_fastpath_enabled(False)
        for module in model.modules():
            undo.callback(setattr, module, "training", module.training)
            config = getattr(module, "config", None)
            if getattr(config, "use_cache", None) is True:
                undo.callback(setattr, config, "use_cache", True)
                setattr(config, "use_cache", False)  # noqa: B010 (its type is unknown)
        model.eval()
        yield
