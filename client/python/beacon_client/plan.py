"""Puts a model's layers into steps, each of which takes one pass over the batches."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

from torch import nn

from beacon_client.batches import Batch
from beacon_client.layers import Expert, Layer
from beacon_client.selection import Selection
from beacon_client.stacks import Stack, find_stacks
from beacon_client.trace import Trace

_MAX_STEP_BYTES = 2 << 30  # Of Gram matrices, where a step has several.

Place = tuple[Stack, int]


@dataclass(frozen=True)
class Route:
    """How tokens reach a layer of an expert that is a module of its own."""

    mixture: nn.Module  # It holds the list of experts, and sees every token.
    expert: nn.Module
    role: Hashable  # Equal for the same layer of each expert.


@dataclass
class Step:
    jobs: list[list[Layer]]  # The layers of one job read the same rows.
    place: Place | None  # The block that holds them, if that can run alone.
    routes: dict[nn.Module, Route]
    runs_once: bool
    onto_residual: bool  # Its output, one layer's or the experts', goes onto the residual stream.


def _find_routes(model: nn.Module, trace: Trace) -> dict[nn.Module, Route]:
    routes = {}
    for mixture in model.modules():
        for name, experts in mixture.named_children():
            if not isinstance(experts, nn.ModuleList | nn.ModuleDict):
                continue
            shapes = [
                next((trace.shapes[m] for m in expert.modules() if m in trace.shapes), None)
                for expert in experts.children()
            ]
            seen = [shape for shape in shapes if shape is not None]
            # Experts take rows of one width, and each a number of its own.
            looks_routed = (
                all(len(shape) == 2 and shape[1] == seen[0][1] for shape in seen)
                and len(set(seen)) > 1
            )
            if name.endswith("experts") or looks_routed:
                for expert in experts.children():
                    for path, module in expert.named_modules():
                        routes[module] = Route(mixture, expert, (experts, path))
    return routes


def _within_memory(jobs: list[list[Layer]]) -> Iterator[list[list[Layer]]]:
    size = max(1, _MAX_STEP_BYTES // (4 * jobs[0][0].matrix().shape[1] ** 2))
    return (jobs[begin : begin + size] for begin in range(0, len(jobs), size))


def _can_share_job(a: Layer, b: Layer, selection: Selection, trace: Trace) -> bool:
    return (
        type(a) is type(b) is Layer
        and trace.shares_input.get(b.module) is a.module
        and trace.repeated.isdisjoint((a.module, b.module))
        and selection.bits.get(a.name) == selection.bits.get(b.name)
        and a.weight.dtype == b.weight.dtype
    )


def _group(
    selection: Selection, trace: Trace, routes: dict[nn.Module, Route]
) -> list[list[list[Layer]]]:
    """The jobs of each step. Experts that the trace never saw go with their siblings."""
    order = {module: index for index, module in enumerate(trace.order)}
    steps: dict[Hashable, list[list[Layer]]] = {}
    job: list[Layer] = []
    for layer in sorted(selection.layers, key=lambda layer: order.get(layer.module, len(order))):
        route = routes.get(layer.module)
        if job and not route and _can_share_job(job[-1], layer, selection, trace):
            job.append(layer)
        else:
            job = [layer]
            steps.setdefault(route.role if route else id(layer.weight), []).append(job)
    return [some for jobs in steps.values() for some in _within_memory(jobs)]


def make_plan(model: nn.Module, selection: Selection, batches: Sequence[Batch]) -> list[Step]:
    """Runs the model, on as few batches as reach every layer. Drops those that it cannot take."""
    modules = {layer.module for layer in selection.layers}
    trace = Trace(modules)

    def watch(batch: Batch) -> None:
        trace.watch(partial(batch.arguments(), model))

    stacks = find_stacks(model, partial(watch, batches[0]), modules)
    routes = _find_routes(model, trace)

    def unreached() -> set[nn.Module]:
        roles = {routes[module].role for module in trace.order if module in routes}
        unseen = modules.difference(trace.order)
        return {
            module for module in unseen if module not in routes or routes[module].role not in roles
        }

    for batch in batches[1:]:
        if unreached():
            watch(batch)
    for layer in list(selection.layers):
        if layer.module in trace.unusual:
            selection.drop(layer.module, f"{type(layer.module).__name__} is not a plain product")
    never_ran = unreached()
    for layer in list(selection.layers):
        if layer.module in never_ran:
            selection.drop(layer.module, "its forward never ran on these batches")

    places = {
        module: (stack, index)
        for stack in stacks
        for index, block in enumerate(stack.blocks)
        for module in block.modules()
    }
    steps = []
    for jobs in _group(selection, trace, routes):
        hooked = {job[0].module for job in jobs}
        own_routes = {module: routes[module] for module in hooked if module in routes}
        own_places = {places.get(module) for module in hooked}
        runs_once = not own_routes and trace.repeated.isdisjoint(hooked)
        first, *others = (layer for job in jobs for layer in job)
        is_alone = runs_once and not others and type(first) is Layer
        place = own_places.pop() if len(own_places) == 1 else None
        is_last_of_expert = isinstance(first, Expert) and first.up is not None
        onto_residual = (is_alone or is_last_of_expert) and first.module in trace.onto_residual
        steps.append(Step(jobs, place, own_routes, runs_once, onto_residual))
    return steps
