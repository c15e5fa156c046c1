"""A constraint ``Lx ∈ C``, and how far a point is from meeting it."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ...component import Component
from ...linear.base import Identity, LinearOperator
from ...linear.matrix import Matrix
from ...operators.base import MonotoneOperator
from ...operators.calculus.product import Product
from ...operators.calculus.shifted import Shifted
from ...operators.closed_forms.flats import AffineSet, HalfSpace, Hyperplane
from ...operators.closed_forms.sets import Box, ConvexSet, Point
from ...spaces import Vector, as_scalar, leaves


class Constraint(Component):
    """``Lx ∈ C``."""

    def __init__(self, C: MonotoneOperator, L: LinearOperator) -> None:
        super().__init__()
        self.C, self.L = C, L

    @property
    def is_direct(self) -> bool:
        """Whether the set holds ``x`` itself."""
        return type(self.L) is Identity

    def prepare(self, x: Tensor) -> "Constraint":
        L = self.L.prepare(x)
        return Constraint(self.C.prepare(L(x)), L)

    def project(self, v: Vector) -> Vector:
        """The point of ``C`` nearest to ``v``."""
        return self.C.resolvent(v, 1.0)

    def as_rows(self, x: Tensor) -> "Constraint":
        """An affine set or a half-space as bounds on a matrix's rows, whose violation is in the units of its data."""
        C: Any = self.C
        if not self.is_direct:
            return self
        if type(C) is AffineSet:
            return Constraint(Point(C.b), Matrix(C.M))
        if type(C) not in (HalfSpace, Hyperplane) or x.ndim != 2 or x.is_complex():
            return self
        C.prepare(x)  # It refuses data that do not fit.
        if not isinstance(C.normal, Tensor) or C.normal.shape not in (x.shape[1:], (1, x.shape[1])):
            return self
        offset = C.offset.reshape(-1, 1) if isinstance(C.offset, Tensor) else C.offset
        return Constraint(Box(high=offset) if type(C) is HalfSpace else Point(offset), Matrix(C.normal.reshape(1, -1)))


def as_constraint(given: Any) -> Constraint:
    """A set, or a pair of a set and a linear map, checked."""
    if isinstance(given, Constraint):
        return given
    C, L = given if isinstance(given, tuple | list) and len(given) == 2 else (given, Identity())
    if not _is_set(C):
        hint = " Give several constraints as separate arguments." if isinstance(C, tuple | list) else ""
        raise TypeError(
            f"A constraint is a convex set such as Box(0.0), or a pair (set, linear map), not a {type(C).__name__}."
            f"{hint or ' For a set of your own, subclass ConvexSet.'}"
        )
    if not isinstance(L, LinearOperator):
        hint = "Wrap a matrix in Matrix(M)." if isinstance(L, Tensor) else "Give several sets as separate arguments."
        raise TypeError(f"A constraint (set, L) needs a LinearOperator as L, not a {type(L).__name__}. {hint}")
    return Constraint(C, L)


def _is_set(C: Any) -> bool:
    if isinstance(C, Shifted):  # Its offset tilts the function, which is then no set's indicator.
        return isinstance(C.offset, float) and C.offset == 0 and _is_set(C.operator)
    return all(map(_is_set, C.operators)) if isinstance(C, Product) else isinstance(C, ConvexSet)


def largest_entry(v: Vector) -> Tensor:
    """The largest modulus in each sample."""
    return torch.stack([t.abs().reshape(len(t), -1).amax(1) for t in leaves(v)]).amax(0)


def violations(constraints: Sequence[Constraint], x: Tensor) -> Tensor:
    """The largest entry of ``|Lx − proj(Lx)|``, of shape ``(constraints, batch)``."""
    images = [(constraint, constraint.L(x)) for constraint in constraints]
    return torch.stack([largest_entry(v - constraint.project(v)) for constraint, v in images])


def gains(constraints: Sequence[Constraint], x: Tensor) -> Tensor:
    """For each constraint and sample, a bound on the entries of ``Lx`` where ``‖x‖ = 1``."""
    bounds = [
        torch.linalg.vector_norm(L.M, dim=-1).amax(-1) if isinstance(L, Matrix) else L.norm_bound()
        for L in [constraint.L for constraint in constraints]
    ]
    return torch.stack([as_scalar(bound, x).detach().expand(len(x)) for bound in bounds])
