"""Variational inequalities and complementarity problems."""

from typing import Any

from ..iterations.choice import is_well_cocoercive
from ..iterations.core.base import Iteration
from ..iterations.core.roles import Monotone
from ..iterations.methods.forward_backward import ForwardBackward
from ..iterations.methods.tseng import Tseng
from ..operators.base import MonotoneOperator
from ..operators.closed_forms.sets import Box
from ..operators.requirements import monotone


def variational_inequality(F: MonotoneOperator, constraint: Monotone, **steps: Any) -> Iteration:
    """Find ``x`` in a set with ``⟨y − x, Fx⟩ ≥ 0`` for all ``y`` in it (Combettes 2024, Problem 3.3, Example 8.3).

    This is `ForwardBackward` if ``F`` is a gradient or has a good cocoercivity constant, and `Tseng` otherwise. The
    dual is ``Fx``.

    Args:
        F: monotone and Lipschitz.
        constraint: the set, or a list with one for each block. With ``∂f`` in its place, the inequality is
            ``⟨y − x, Fx⟩ + f(y) ≥ f(x)`` (Example 8.2).
        **steps: ``step`` and ``relaxation``, as the method that is returned takes them.
    """
    if is_well_cocoercive(monotone(F, "variational_inequality")):
        return ForwardBackward(A=constraint, C=F, **steps)
    return Tseng(A=constraint, Q=F, **steps)


def complementarity(F: MonotoneOperator, cone: Monotone = None, **steps: Any) -> Iteration:
    """Find ``x`` in a cone, with ``Fx`` in the dual cone and ``⟨x, Fx⟩ = 0`` (Combettes 2024, Problem 3.4).

    The cone is ``x ≥ 0`` if omitted. This is `variational_inequality` on that cone.

    Args:
        F: Monotone and Lipschitz.
        cone: A closed convex cone.
        **steps: ``step`` and ``relaxation``, as the method that is returned takes them.
    """
    return variational_inequality(F, Box(0.0, None) if cone is None else cone, **steps)
