"""How far a model's output on one batch is from the float model's."""

from collections.abc import Mapping
from typing import Literal

import torch

from beacon_client.batches import Batch
from beacon_client.calls import tensors_in

Loss = Literal["kl", "mse"]

_KEPT_TOKENS = 128
_KEPT_LABELS = 1024


def _has_logits(output: object) -> bool:
    return isinstance(output, Mapping) and isinstance(output.get("logits"), torch.Tensor)


def _main_tensor(output: object) -> torch.Tensor:
    if isinstance(output, Mapping) and _has_logits(output):
        return output["logits"]
    for tensor in tensors_in(output):
        if tensor.is_floating_point() and tensor.dim():
            return tensor
    raise ValueError("tuning needs a model that returns a float tensor; leave out tune_epochs")


def usual_loss(output: object, has_head: bool) -> Loss:
    tensor = _main_tensor(output)
    # A dense prediction has its classes on another axis than the last.
    has_classes = tensor.dim() in (2, 3) and tensor.shape[-1] > 1
    return "kl" if has_classes and (has_head or _has_logits(output)) else "mse"


class Target:
    """The float model's output, on the CPU.

    Of a distribution it keeps the likeliest classes, and counts all the others as one.
    """

    def __init__(self, batch: Batch, output: object, loss: Loss) -> None:
        tensor = _main_tensor(output)
        self._real = batch.real_tokens(tensor.shape[:-1])
        self._classes: torch.Tensor | None = None
        rows = self._rows(output)
        if loss == "kl":
            kept = min(rows.shape[1], _KEPT_TOKENS if tensor.dim() == 3 else _KEPT_LABELS)
            self._classes = rows.topk(kept).indices.cpu()
            rows = self._probabilities(rows)
        self._values = rows.cpu()
        self.rows = len(rows)
        self.name = loss

    def loss(self, output: object) -> torch.Tensor:
        """The mean over rows."""
        rows = self._rows(output)
        wanted = self._values.to(rows.device)
        if self._classes is None:
            return (rows - wanted).square().mean()
        return (wanted * (wanted / self._probabilities(rows)).log()).sum(1).mean()

    def _rows(self, output: object) -> torch.Tensor:
        tensor = _main_tensor(output)
        if self._real is not None:
            tensor = tensor[self._real.to(tensor.device)]
        return tensor.reshape(-1, tensor.shape[-1]).float()

    def _probabilities(self, logits: torch.Tensor) -> torch.Tensor:
        assert self._classes is not None
        every, classes = logits.softmax(1), self._classes.to(logits.device)
        rest = every.scatter(1, classes, 0).sum(1, keepdim=True)
        return torch.cat([every.gather(1, classes), rest], 1).clamp(min=1e-18)
