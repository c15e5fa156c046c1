"""Lets a certificate see each splitting network that a call runs, wherever it is built."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple

import torch

from ...spaces import Vector
from .plan import Plan, State


class Call(NamedTuple):
    """One run of a network: its layers with their plans, and its depth, which is ``None`` for a solve."""

    network: Any
    layers: list[Any]
    plans: list[Plan]
    x0: Vector
    output: Callable[[], Vector]
    depth: int | None
    states: Sequence[State] = ()
    """Those after each layer, if they were kept."""
    reached: tuple[Plan, Vector] | None = None
    """For a solve, the plan that it ended with and its fixed point."""


_watcher: ContextVar[Callable[[Call], None] | None] = ContextVar("watcher", default=None)


@contextmanager
def watching(watcher: Callable[[Call], None] | None) -> Iterator[None]:
    """Tell ``watcher`` of each call that this thread makes in the block."""
    token = _watcher.set(watcher)
    try:
        yield
    finally:
        _watcher.reset(token)


def is_watched() -> bool:
    """Whether anyone will be told of a call."""
    return not torch.compiler.is_compiling() and _watcher.get() is not None


def report(call: Callable[[], Call]) -> None:
    """Tell the watcher, if there is one."""
    if not torch.compiler.is_compiling() and (watcher := _watcher.get()) is not None:
        with watching(None):
            watcher(call())
