"""What the backward pass may do in the part of a graph that a user's network has just recorded."""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

from .checks import is_captured, is_concrete, is_free_to_read
from .internals import (
    DispatchMode,
    across_maps,
    is_recorded_since,
    map_tensors,
    next_node_number,
    pop_mode,
    push_mode,
    writes_or_views,
)


def mark() -> int:
    """The present place in the graph. What is recorded from now on comes since this mark."""
    return 0 if torch.compiler.is_compiling() else next_node_number()


def sources(tensors: Iterable[Tensor]) -> set[Any]:
    """The graph's nodes for the leaf tensors that these depend on."""
    return {node for node in _reached(_nodes(tensors), lambda _: True) if _is_leaf(node)}


def shield(joined: list[Tensor], outputs: list[Tensor], since: int, kept: Tensor) -> None:
    """Keep the NaN of discarded samples out of the gradient.

    A discarded sample has the gradient zero, but zero times its NaN is NaN, which a sum over the batch then carries
    into every shared weight. So if a sample was discarded, the backward pass of ``outputs`` reads NaN as zero.

    Args:
        joined: what was made of the samples that were kept. Its backward pass reads ``kept`` on the host.
        outputs: the network's.
        since: the `mark` before the network ran.
        kept: for each sample, whether its output is used.
    """
    if torch.compiler.is_compiling() or is_captured(kept):
        return
    kept, roots = across_maps(kept), _nodes(outputs)
    if not roots or not is_concrete(kept) or (is_free_to_read(kept) and kept.all()):
        return

    def arm(_: Any) -> None:
        if roots and not kept.all():
            for node in _recorded(roots, since):
                # The engine restores the modes after each node, even one that fails.
                node.register_prehook(lambda _: push_mode(_Finite()))
                node.register_hook(_leave)
        roots.clear()

    for node in _nodes(joined):
        node.register_prehook(arm)


def withhold(outputs: list[Tensor], since: int, barred: set[Any]) -> None:
    """Let no gradient pass from what was recorded since the mark into anything that depends on ``barred`` sources."""
    inside, verdicts = _recorded(_nodes(outputs), since), {}
    for node in inside:
        for edge, _ in node.next_functions:
            if edge is not None and edge not in inside and edge not in verdicts:
                verdicts[edge] = not barred.isdisjoint(_reached([edge], lambda _: True))
        closed = [verdicts.get(edge, False) for edge, _ in node.next_functions]
        if any(closed):
            node.register_hook(lambda given, _, closed=closed: tuple(map(_unless, closed, given)))


def _unless(closed: bool, gradient: Tensor | None) -> Tensor | None:
    return torch.zeros_like(gradient) if closed and gradient is not None else gradient


def _leave(*_: Any) -> None:
    pop_mode()


def _nodes(tensors: Iterable[Tensor]) -> list[Any]:
    plain = [t if t.requires_grad else across_maps(t) for t in tensors]
    return [t.grad_fn or t.view_as(t).grad_fn for t in plain if t.requires_grad and torch.is_grad_enabled()]


def _is_leaf(node: Any) -> bool:
    return hasattr(node, "variable")


def _recorded(roots: list[Any], since: int) -> set[Any]:
    return _reached(roots, lambda node: not _is_leaf(node) and is_recorded_since(node, since))


def _reached(roots: list[Any], admits: Callable[[Any], bool]) -> set[Any]:
    found, waiting = set(), list(roots)
    while waiting:
        node = waiting.pop()
        if node is not None and node not in found and admits(node):
            found.add(node)
            waiting += [edge for edge, _ in node.next_functions]
    return found


class _Finite(DispatchMode):
    """Each operation takes and gives zero for NaN, and the largest number for infinity."""

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # Skipping would import the compiler, which takes seconds.

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if writes_or_views(func):
            return func(*args, **(kwargs or {}))
        return map_tensors(_finite, func(*map_tensors(_finite, args), **(kwargs or {})))


def _finite(t: Tensor) -> Tensor:
    if t.layout != torch.strided or not (t.is_floating_point() or t.is_complex()):
        return t
    return t.resolve_conj().resolve_neg().nan_to_num()
