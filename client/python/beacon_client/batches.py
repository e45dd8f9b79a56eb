"""Calibration batches, and which of their tokens are padding."""

import inspect
import itertools
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import nn

from beacon_client.calls import Call, tensors_in

MAX_BATCHES = 100_000

# In a decoder, these layers read the encoder's tokens.
_READS_ENCODER = re.compile(
    r"(encoder_attn|EncDecAttention|cross_?att\w*)\..*\b(k|v|key|value)(_proj)?$"
)


def _copy_to(value: Any, device: torch.device) -> Any:
    if isinstance(value, torch.Tensor):
        return value.detach().to(device, copy=True)
    if type(value) in (tuple, list):
        return type(value)(_copy_to(item, device) for item in value)
    if type(value) is dict:
        return {key: _copy_to(item, device) for key, item in value.items()}
    return value


@dataclass(frozen=True)
class Batch:
    call: Call
    device: torch.device
    # bool [samples, tokens], False at padding. The second is for a model with two sequences.
    mask: torch.Tensor | None
    decoder_mask: torch.Tensor | None
    has_decoder: bool

    @property
    def samples(self) -> int:
        return next((len(tensor) for tensor in tensors_in(self.call.values) if tensor.dim()), 1)

    def arguments(self) -> Call:
        """A copy, since a model may write to its input."""
        return Call(*_copy_to((self.call.args, self.call.kwargs), self.device))

    def real_tokens(self, shape: torch.Size, layer: str | None = None) -> torch.Tensor | None:
        """The mask laid out as `shape`, the leading sizes of a layer's input or of the output.

        None if there is no padding, or if that tensor does not have one row a token.
        """
        in_decoder = self.has_decoder and (
            layer is None or ("encoder." not in layer and not _READS_ENCODER.search(layer))
        )
        mask = self.decoder_mask if in_decoder else self.mask
        if mask is None:
            return None
        layouts = (mask, mask.flatten(), mask.transpose(0, -1))
        return next((layout for layout in layouts if layout.shape == shape), None)


def _read_mask(value: object, padded: bool) -> torch.Tensor | None:
    if not isinstance(value, torch.Tensor) or value.dim() != 2:
        return None
    # An additive mask holds 0 at real tokens and something very negative elsewhere.
    mask = value == 0 if padded or bool((value < 0).any()) else value != 0
    return None if mask.all() else mask


def _as_call(batch: object, index: int) -> Call:
    if isinstance(batch, torch.Tensor):
        return Call((batch,), {})
    if isinstance(batch, Mapping):
        return Call((), dict(batch))
    if isinstance(batch, tuple | list):
        return Call(tuple(batch), {})
    raise TypeError(
        f"batch {index} is a {type(batch).__name__}; each must be a tensor, or a tuple or dict of "
        "the model's arguments"
    )


def read_batches(
    model: nn.Module, batches: Iterable[Any], mask: Callable[[Any], torch.Tensor] | None
) -> list[Batch]:
    if isinstance(batches, torch.Tensor | Mapping | str):
        raise TypeError("batches must be a list or an iterator of batches; pass [batch] for one")
    batches = list(itertools.islice(batches, MAX_BATCHES + 1))
    if not 0 < len(batches) <= MAX_BATCHES:
        found = "more" if batches else "none; has the iterator been used up?"
        raise ValueError(f"calibration needs 1 to {MAX_BATCHES} batches, and got {found}")
    device = next(model.parameters()).device
    signature = inspect.signature(model.forward)
    has_decoder = bool(getattr(getattr(model, "config", None), "is_encoder_decoder", False))
    result = []
    for index, batch in enumerate(batches):
        call = _as_call(batch, index)
        try:
            named = signature.bind(*call.args, **call.kwargs).arguments | call.kwargs
        except TypeError as error:
            raise TypeError(
                f"batch {index} does not fit {type(model).__name__}.forward ({error}); pass only "
                "the model's arguments, without labels"
            ) from None
        if mask:
            real = _read_mask(mask(batch), padded=False)
        elif "src_key_padding_mask" in named:
            real = _read_mask(named["src_key_padding_mask"], padded=True)
        else:
            real = _read_mask(named.get("attention_mask"), padded=False)
        decoder = _read_mask(named.get("decoder_attention_mask"), padded=False)
        result.append(Batch(call, device, real, decoder, has_decoder))
    if all(batch.mask is not None and not batch.mask.any() for batch in result):
        raise ValueError("every token of every batch is padding; a mask holds 1 at real tokens")
    return result
