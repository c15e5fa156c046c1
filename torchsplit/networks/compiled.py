"""The fused path: one iteration compiled, with an eager fallback."""

import types
import warnings
from collections.abc import Callable
from typing import Any

import torch

from ..checks import is_concrete
from ..iterations.plan import Plan, State
from ..spaces import leaves
from .pace import parts_of

SMALLEST = 2**14
"""A state with fewer numbers than this stays eager: compiling takes seconds and would save microseconds."""

_compiled: dict[tuple[type, ...], Callable[[Plan, State], State] | None] = {}
_notices: set[type] = set()


def _advance(plan: Plan, state: State) -> State:
    return plan.advance(state)


def stepper(plan: Plan, state: State) -> Callable[[State], State]:
    """``plan.advance``, compiled where that pays and works."""
    tensors = leaves(state.point)
    if not plan.fusable or not is_concrete(tensors[0]) or sum(t.numel() for t in tensors) < SMALLEST:
        return plan.advance
    key = (type(plan), type(plan.method), *map(type, parts_of(plan)))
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


def _notify(error: Any) -> None:
    if type(error) not in _notices:
        _notices.add(type(error))
        cause = (str(error).strip() or repr(error)).splitlines()[0]
        warnings.warn(f"compile=True is not available, so the same steps run eagerly: {cause}", stacklevel=2)
