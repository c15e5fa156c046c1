"""Projections onto compound sets, and relaxations of constraints that cannot all be met."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from ..iterations.core.roles import Linear, Monotone
from ..iterations.methods.combettes_pesquet import CombettesPesquet
from ..iterations.methods.dykstra import Dykstra
from ..iterations.methods.forward_backward import ForwardBackward
from ..linear.stack import Stack
from ..operators.arithmetic import Scaled, Sum
from ..operators.base import MonotoneOperator
from ..operators.calculus.composite import Composite
from ..operators.calculus.yosida import Yosida
from ..operators.closed_forms.least_squares import LeastSquares
from ..operators.closed_forms.losses import SquaredL2
from ..spaces import Scalar
from .terms import listed, maps, one_each


def minkowski_projection(
    sets: Sequence[MonotoneOperator], z: Tensor, L: Linear = None, **steps: Any
) -> ForwardBackward:
    """Project ``z`` onto ``L₁C₁ + … + LₚCₚ``, which must be closed (Combettes 2024, Examples 8.14 and 8.15).

    The start and the solution are lists with one point ``xₖ`` for each set, and the projection is ``Σ Lₖxₖ``.

    Args:
        sets: The convex sets ``Cₖ``.
        z: The points to project.
        L: The maps ``Lₖ``; identities if omitted.
        **steps: ``step`` and ``relaxation``, as the method that is returned takes them.
    """
    sets = listed(sets, "sets")
    total = Stack([part.H for part in maps(L, len(sets), "minkowski_projection")]).H
    return ForwardBackward(A=sets, C=LeastSquares(total, z), **steps)


def intersection_projection(sets: Sequence[MonotoneOperator], z: Tensor, **steps: Any) -> Dykstra:
    """Project ``z`` onto an intersection of closed convex sets (Combettes 2024, Proposition 8.39).

    With other operators in place of the sets, this is the resolvent of their sum at ``z``.

    Args:
        sets: The convex sets.
        z: The points to project.
        **steps: ``step`` and ``relaxation``, as the method that is returned takes them.
    """
    return Dykstra(A=sets, C=SquaredL2(center=z), **steps)


def yosida_relaxation(
    A: Monotone,
    B: Monotone,
    L: Linear = None,
    *,
    weights: Scalar | Sequence[Scalar] = 1.0,
    indices: Scalar | Sequence[Scalar] = 1.0,
    **steps: Any,
) -> ForwardBackward:
    """Relax ``0 ∈ Ax`` and ``0 ∈ Bₖ(Lₖx)`` to ``0 ∈ Ax + Σ ωₖ Lₖ* Yosida(Bₖ, ρₖ)(Lₖx)``.

    The solutions are the same if there are any (Combettes 2024, Proposition 8.26). With sets, it keeps the constraint
    ``A`` and minimises the weighted squared distances to the others.

    Args:
        A: the term that is not relaxed, or ``None``.
        B: an operator with a resolvent, or a list of them.
        L: a linear map for each; the identity if omitted.
        weights: the ``ωₖ``.
        indices: the ``ρₖ``.
        **steps: ``step`` and ``relaxation``, as the method that is returned takes them.
    """
    terms = listed(B, "B")
    count = len(terms)
    rows = zip(
        terms,
        maps(L, count, "yosida_relaxation"),
        one_each(weights, count, "weights"),
        one_each(indices, count, "indices"),
        strict=True,
    )
    C = Sum([Scaled(Composite(Yosida(term, rho), linear), omega) for term, linear, omega, rho in rows])
    return ForwardBackward(A=A, C=C, **steps)


def parallel_relaxation(A: Monotone, B: Monotone, D: Monotone, **steps: Any) -> CombettesPesquet:
    """Relax ``0 ∈ Ax`` and ``0 ∈ Bₖx`` to ``0 ∈ Ax + Σ (Bₖ □ Dₖ)x`` (Combettes 2024, Example 7.12).

    The solutions are the same if there are any, provided that each ``Dₖ⁻¹`` is strictly monotone and vanishes at 0.
    It must be Lipschitz, and need not be a gradient. One ``D`` may serve every term.

    Args:
        A: used through its resolvent.
        B: The operators ``Bₖ``.
        D: Their partners ``Dₖ``.
        **steps: ``step`` and ``relaxation``, as the method that is returned takes them.
    """
    terms = listed(B, "B")
    return CombettesPesquet(A=A, B=terms, D=one_each(D, len(terms), "D"), **steps)


def backward_backward(A: Monotone, B: MonotoneOperator, index: Scalar = 1.0, **steps: Any) -> ForwardBackward:
    """The iteration ``x ↦ J_ρA(J_ρB x)``, with ``ρ = index`` (Combettes 2024, Proposition 8.28).

    It solves ``0 ∈ Ax + Yosida(B, ρ)x``, and not ``0 ∈ Ax + Bx``. Another step or relaxation keeps those solutions.

    Args:
        A: An operator with a resolvent.
        B: Another.
        index: ρ > 0.
        **steps: ``step`` and ``relaxation``, as the method that is returned takes them.
    """
    return ForwardBackward(A=A, C=Yosida(B, index), **{"step": index, "relaxation": 1.0, **steps})


def alternating_projections(first: Monotone, second: MonotoneOperator, **steps: Any) -> ForwardBackward:
    """The iteration ``x ↦ proj_first(proj_second x)``, whose limit is a point of ``first`` nearest to ``second``.

    Args:
        first: A convex set.
        second: Another.
        **steps: ``step`` and ``relaxation``, as the method that is returned takes them.
    """
    return backward_backward(first, second, **steps)
