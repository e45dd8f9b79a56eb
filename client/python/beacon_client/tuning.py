"""With the codes frozen, trains a quantized model to match the float model."""

import random
from collections.abc import Sequence

import torch
from torch import nn
from tqdm.auto import tqdm

from beacon_client.batches import Batch
from beacon_client.edits import Edits
from beacon_client.losses import Loss, Target, usual_loss
from beacon_client.results import TuningReport
from beacon_client.selection import head_modules
from beacon_client.trained import Trained, norm_parameters

MAX_EPOCHS = 1000

_BATCHES_PER_HELD_OUT = 16
_MAX_HELD_OUT = 32


def _with_tokens(batches: Sequence[Batch]) -> list[Batch]:
    return [batch for batch in batches if batch.mask is None or batch.mask.any()]


def check(model: nn.Module, batches: Sequence[Batch], epochs: int, loss: Loss | None) -> None:
    if loss not in (None, "kl", "mse"):
        raise ValueError(f"tune_loss must be 'kl' or 'mse', not {loss!r}")
    if not isinstance(epochs, int) or not 0 <= epochs <= MAX_EPOCHS:
        raise ValueError(f"tune_epochs must be from 0 to {MAX_EPOCHS}, not {epochs!r}")
    if epochs and len(_with_tokens(batches)) < 2:
        raise ValueError("tuning needs at least 2 batches, since one is held out; split the data")
    if epochs and any(parameter.is_inference() for parameter in model.parameters()):
        raise ValueError("tuning needs gradients; load the model outside torch.inference_mode")
    if epochs and not norm_parameters(model):
        raise ValueError("the model has no normalization parameters; leave out tune_epochs")


def _teach(
    model: nn.Module, batches: Sequence[Batch], edits: Edits, loss: Loss | None
) -> list[tuple[Batch, Target]]:
    has_head = bool(head_modules(model))
    with edits.undone(model):
        outputs = ((batch, batch.arguments()(model)) for batch in batches)
        return [(b, Target(b, out, loss or usual_loss(out, has_head))) for b, out in outputs]


def tune(
    model: nn.Module,
    parameters: Trained,
    batches: Sequence[Batch],
    edits: Edits,
    epochs: int,
    kind: Loss | None,
    progress: bool,
) -> TuningReport:
    """Each batch is one step. The result is kept only if it lowers the held-out loss."""
    pairs = _teach(model, _with_tokens(batches), edits, kind)
    # Held-out batches are spread evenly, since the data may be sorted.
    count = len(pairs)
    held = min(max(count // _BATCHES_PER_HELD_OUT, 1), _MAX_HELD_OUT)
    is_held = [(i + 1) * held // count > i * held // count for i in range(count)]
    held_out = [pair for pair, flag in zip(pairs, is_held, strict=True) if flag]
    trained = [pair for pair, flag in zip(pairs, is_held, strict=True) if not flag]

    def loss(batch: Batch, target: Target) -> torch.Tensor:
        call, current = batch.arguments(), parameters.current()
        return target.loss(torch.func.functional_call(model, current, call.args, call.kwargs))

    def held_out_loss() -> float:
        total = sum(float(loss(batch, target)) * target.rows for batch, target in held_out)
        return total / sum(target.rows for _, target in held_out)

    before = held_out_loss()
    shuffler = random.Random(0)
    order = [pair for _ in range(epochs) for pair in shuffler.sample(trained, len(trained))]
    optimizer = torch.optim.Adam(parameters.groups())
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, len(order))
    for pair in tqdm(order, "tuning", unit="batch", disable=not progress):
        with torch.enable_grad():
            if (value := loss(*pair)).requires_grad:
                value.backward()
        optimizer.step()
        optimizer.zero_grad()
        schedule.step()
    after = held_out_loss()
    if after < before:
        parameters.keep(edits)
    return TuningReport(
        pairs[0][1].name,
        before,
        after,
        kept=after < before,
        trained_samples=sum(batch.samples for batch, _ in trained),
        held_out_samples=sum(batch.samples for batch, _ in held_out),
    )
