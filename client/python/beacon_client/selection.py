"""Which layers are quantized, and why the others are not."""

import collections
import fnmatch
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass

from torch import nn

from beacon_client.layers import Convolution, Layer, layers_of

_HEAD_NAMES = ("lm_head", "head", "heads", "head_dist", "classifier", "fc", "score")
_CLASS_TOKENS = ("cls_token", "class_token", "dist_token", "distillation_token")
_MAX_COLOURS = 4
# vLLM makes one matrix of the siblings that have these names.
_FUSED = (("q_proj", "k_proj", "v_proj"), ("gate_proj", "up_proj"), ("w1", "w3"))


def _matching(pattern: str, names: Collection[str]) -> set[str]:
    """As on the command line: a glob on whole parts of a name, or "re:" and its start."""
    if pattern.startswith("re:"):
        try:
            found = set(filter(re.compile(pattern[3:]).match, names))
        except re.error as error:
            raise ValueError(f"{pattern!r} is not a regular expression: {error}") from None
    else:
        found = {name for name in names if fnmatch.fnmatchcase(f".{name}.", f"*.{pattern}.*")}
    if not found:
        raise ValueError(f"{pattern!r} matches no layer; names are like {next(iter(names))!r}")
    return found


def _matching_any(patterns: Collection[str], names: Collection[str]) -> set[str]:
    patterns = [patterns] if isinstance(patterns, str) else patterns
    return {name for pattern in patterns for name in _matching(pattern, names)}


def head_modules(model: nn.Module) -> set[nn.Module]:
    """The layers that turn features into logits, as far as the model's names tell."""
    heads = [getattr(model, name, None) for name in _HEAD_NAMES]
    for getter in ("get_output_embeddings", "get_classifier"):
        found = getattr(model, getter, lambda: None)()
        heads += found if isinstance(found, tuple) else [found]
    last = (
        [m for m in h.modules() if layers_of("", m)][-1:] for h in heads if isinstance(h, nn.Module)
    )
    return {module for modules in last for module in modules}


def count_class_tokens(model: nn.Module) -> int:
    """The leading tokens that are all a vision transformer's head reads."""
    if not head_modules(model) or getattr(model, "global_pool", "token") != "token":
        return 0
    return sum(name.rpartition(".")[2] in _CLASS_TOKENS for name, _ in model.named_parameters())


def _reads_image(layer: Layer) -> bool:
    return isinstance(layer, Convolution) and layer.module.in_channels <= _MAX_COLOURS


def _reason_to_spare(model: nn.Module, layer: Layer, heads: set[nn.Module]) -> str | None:
    """These are small, and cost more accuracy than others."""
    parent, _, own_name = layer.name.rpartition(".")
    if layer.module in heads:
        return "the output head"
    if _reads_image(layer):
        return "it reads the image"
    if isinstance(layer, Convolution) and layer.module.groups == layer.module.in_channels:
        return "a depthwise convolution"
    if own_name in ("gate", "router") and hasattr(model.get_submodule(parent), "experts"):
        return "a router"
    return None


@dataclass
class Selection:
    layers: list[Layer]
    bits: dict[str, float | str]  # Or a grid's name. Of the layers that have their own.
    reasons: dict[str, str]  # By the name of a layer that was left out.
    candidates: list[Layer]
    tied_heads: list[Layer]  # Those of `layers` that need a weight of their own first.

    def drop(self, module: nn.Module, reason: str) -> None:
        self.reasons |= {layer.name: reason for layer in self.layers if layer.module is module}
        self.layers = [layer for layer in self.layers if layer.module is not module]

    def skipped(self, model: nn.Module) -> dict[str, str]:
        """Every matrix that stays in float, whether or not it is a layer's."""
        skipped = dict(self.reasons)
        known = {(layer.module, id(layer.weight)) for layer in self.candidates}
        for prefix, module in model.named_modules():
            for name, parameter in module.named_parameters(prefix, recurse=False):
                is_matrix = sum(size > 1 for size in parameter.shape) > 1
                if is_matrix and (module, id(parameter)) not in known:
                    skipped[name] = f"a parameter of {type(module).__name__}"
        return skipped


def unfusable(selection: Selection, usual_bits: float) -> str | None:
    """A sentence about the first layers that vLLM would fuse, but that differ in their bits."""
    setting = dict.fromkeys((layer.name for layer in selection.candidates), "no quantization")
    for layer in selection.layers:
        setting[layer.name] = f"{selection.bits.get(layer.name, usual_bits)} bits"
    for name, own in setting.items():
        parent, dot, last = name.rpartition(".")
        for sibling in (parent + dot + other for f in _FUSED if f[0] == last for other in f):
            if setting.get(sibling, own) != own:
                return (
                    f"{name} has {own} and {sibling} {setting[sibling]}, but vLLM fuses them, "
                    "and cannot load such a model"
                )
    return None


def select(
    model: nn.Module,
    include: Collection[str],
    exclude: Collection[str],
    layer_bits: Mapping[str, float | str],
) -> Selection:
    if getattr(getattr(model, "config", None), "quantization_config", None):
        raise ValueError("the model is already quantized; start from the float model")
    candidates = [layer for item in model.named_modules() for layer in layers_of(*item)]
    if not candidates:
        raise ValueError(f"{type(model).__name__} has no float Linear, Conv1D or Conv2d layer")
    if any(parameter.is_meta for parameter in model.parameters()):
        raise ValueError("some weights are on the meta device; load the model without offloading")
    names = dict.fromkeys(layer.name for layer in candidates)
    included, excluded = (_matching_any(patterns, names) for patterns in (include, exclude))
    bits = {name: b for pattern, b in layer_bits.items() for name in _matching(pattern, names)}
    owners = collections.Counter(
        parameter.data_ptr()
        for module in model.modules()
        for parameter in module.parameters(recurse=False)
    )
    # A model that is nothing but its head has been handed to us for that layer.
    heads = head_modules(model) if len(names) > 1 else set()
    selection = Selection([], bits, {}, candidates, [])
    for layer in candidates:
        is_head = layer.module in heads
        # As on the command line, bits of their own turn on the layers at the model's two ends.
        wanted = layer.name in included or (layer.name in bits and (is_head or _reads_image(layer)))
        is_tied = owners[layer.weight.data_ptr()] > 1
        if layer.name in excluded:
            selection.reasons[layer.name] = "excluded"
        elif is_tied and not (is_head and wanted):
            way_out = "; `include` unties it" if is_head else ""
            selection.reasons[layer.name] = "its weight is tied to another module's" + way_out
        elif not wanted and (reason := _reason_to_spare(model, layer, heads)):
            selection.reasons[layer.name] = reason + "; `include` takes it"
        else:
            selection.layers.append(layer)
            selection.tied_heads += [layer] if is_tied else []
    return selection
