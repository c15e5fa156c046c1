"""The fused path: one iteration compiled, with an eager fallback."""

import types
from collections.abc import Callable
from typing import Any

import torch

from ...checks import is_concrete, warn_caller
from ...iterations.core.plan import Plan, State
from ...spaces import leaves
from ..fusion.kernel import row_kernel

Sweep = Callable[[State, int], tuple[State, State]]
"""Makes several iterations, and returns the last two states."""

SMALLEST = 2**14
"""A state with fewer numbers than this stays eager: compiling takes seconds and would save microseconds."""

_compiled: dict[tuple[type, ...], Callable[[Plan, State], State] | None] = {}
_notices: set[type] = set()


def _advance(plan: Plan, state: State) -> State:
    return plan.advance(state)


def stepper(plan: Plan, state: State) -> Callable[[State], State]:
    """``plan.advance``, compiled where that pays and works."""
    if not _pays(plan, state):
        return plan.advance
    key = (type(plan), type(plan.method), *map(type, plan.ops.parts()))
    if key not in _compiled:
        # PyTorch limits the compilations of one code object, so each structure of problem gets its own.
        _compiled[key] = torch.compile(types.FunctionType(_advance.__code__.replace(), globals()))

    def advance(state: State) -> State:
        compiled = _compiled[key]
        if compiled is None:
            return plan.advance(state)
        try:
            return compiled(plan, state)
        except Exception as error:  # The compiler fails in many ways, bare assertions among them.
            state = plan.advance(state)  # A fault of the input surfaces here, as itself.
            _compiled[key] = None
            _notify(error)
            return state

    return advance


def sweeper(plan: Plan, state: State, compile: bool) -> Sweep:
    """The fastest way to iterate from states like this one, without gradients."""
    if compile and _pays(plan, state):
        kernel = plan.method.compiled_kernel(plan, state) or row_kernel(plan, state)
    else:
        kernel = plan.method._eager_kernel(plan, state) if type(plan) is Plan else None
    advance = stepper(plan, state) if compile and kernel is None else plan.advance

    def sweep(state: State, count: int) -> tuple[State, State]:
        if kernel is not None:
            before = kernel(state, count - 1) if count > 1 else state
            return before, kernel(before, 1)
        for _ in range(count - 1):
            state = advance(state)
        return state, advance(state)

    return sweep


def _pays(plan: Plan, state: State) -> bool:
    tensors = leaves(state.point)
    return plan.fusable and is_concrete(tensors[0]) and sum(t.numel() for t in tensors) >= SMALLEST


def _notify(error: Any) -> None:
    if type(error) not in _notices:
        _notices.add(type(error))
        cause = (str(error).strip() or repr(error)).splitlines()[0]
        warn_caller(f"compile=True is not available, so the same steps run eagerly: {cause}")
