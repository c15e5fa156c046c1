"""Linear maps made from others: what ``L @ K``, ``c * L``, ``L + K`` and ``L.H`` return."""

from typing import Self

import torch
from torch import Tensor

from ..checks import require_finite, require_same_device
from ..spaces import Scalar, Vector, as_scalar, leaves, scale
from .base import LinearOperator, Solver


class Composition(LinearOperator):
    """``x ↦ outer(inner(x))``."""

    def __init__(self, outer: LinearOperator, inner: LinearOperator) -> None:
        super().__init__()
        self.outer, self.inner = outer, inner

    def forward(self, x: Vector) -> Vector:
        return self.outer(self.inner(x))

    def adjoint(self, y: Vector) -> Vector:
        return self.inner.adjoint(self.outer.adjoint(y))

    def normal(self, x: Vector) -> Vector:
        if self.outer.is_isometry:
            return self.inner.normal(x)
        return self.inner.adjoint(self.outer.normal(self.inner(x)))

    def norm_bound(self) -> Scalar:
        return self.outer.norm_bound() * self.inner.norm_bound()

    def lower_bound(self) -> Scalar:
        return self.outer.lower_bound() * self.inner.lower_bound()

    def normal_solver(self, gamma: Scalar, like: Vector) -> Solver | None:
        inner = self.inner
        if self.outer.is_isometry:
            return inner.normal_solver(gamma, like)
        solver = self.outer.normal_solver(gamma, _image(inner, like)) if inner.is_coisometry else None
        if solver is None:
            return None
        if inner.is_isometry:
            return lambda v: inner.adjoint(solver(inner(v)))

        def solve(v: Vector) -> Vector:
            seen = inner(v)
            return v + inner.adjoint(solver(seen) - seen)

        return solve

    def prepare(self, x: Vector) -> Self:
        inner = self.inner.prepare(x)
        return self.replace(inner=inner, outer=self.outer.prepare(_image(inner, x)))

    @property
    def is_isometry(self) -> bool:
        return self.outer.is_isometry and self.inner.is_isometry

    @property
    def is_coisometry(self) -> bool:
        return self.outer.is_coisometry and self.inner.is_coisometry


class Scaled(LinearOperator):
    """``x ↦ factor · Lx``. The factor is a real number, a ``(batch,)`` tensor or a parameter."""

    factor: Scalar

    def __init__(self, factor: Scalar, L: LinearOperator) -> None:
        super().__init__()
        if isinstance(factor, Tensor) and (factor.ndim > 1 or factor.is_complex()):
            raise ValueError(
                f"c * L takes a real c of shape () or (batch,), not {factor.dtype} of shape {tuple(factor.shape)}. To "
                "weigh each entry of the output, use Mask(c) @ L. To apply the map to a tensor x, write L(x)."
            )
        require_finite(torch.as_tensor(factor), "The factor of c * L")
        self.hold("factor", factor)
        self.L = L

    def forward(self, x: Vector) -> Vector:
        return scale(self.factor, self.L(x))

    def adjoint(self, y: Vector) -> Vector:
        return scale(self.factor, self.L.adjoint(y))

    def normal(self, x: Vector) -> Vector:
        return scale(self.factor**2, self.L.normal(x))

    def norm_bound(self) -> Scalar:
        return self._modulus() * self.L.norm_bound()

    def lower_bound(self) -> Scalar:
        return self._modulus() * self.L.lower_bound()

    def normal_solver(self, gamma: Scalar, like: Vector) -> Solver | None:
        return self.L.normal_solver(gamma * as_scalar(self.factor, like) ** 2, like)

    def prepare(self, x: Vector) -> Self:
        if isinstance(self.factor, Tensor) and self.factor.ndim > 0:
            require_same_device(self.factor, "The factor of c * L", leaves(x)[0])
        return self.replace(factor=as_scalar(self.factor, x), L=self.L.prepare(x))

    def _modulus(self) -> Scalar:
        return self.factor.abs() if isinstance(self.factor, Tensor) else abs(self.factor)

    def normal_slope(self) -> Scalar | None:
        slope = self.L.normal_slope()
        return None if slope is None else self.factor**2 * slope


class Sum(LinearOperator):
    """``x ↦ first(x) + second(x)``."""

    def __init__(self, first: LinearOperator, second: LinearOperator) -> None:
        super().__init__()
        self.first, self.second = first, second

    def forward(self, x: Vector) -> Vector:
        u, v = self.first(x), self.second(x)
        # Broadcasting or promotion would give an answer, but not the map whose adjoint and bound are stated here.
        spaces = [[(tuple(t.shape), t.dtype) for t in leaves(w)] for w in (u, v)]
        if spaces[0] != spaces[1]:
            raise ValueError(f"L + K needs outputs of one shape and dtype, but they are {spaces[0]} and {spaces[1]}.")
        return u + v

    def adjoint(self, y: Vector) -> Vector:
        return self.first.adjoint(y) + self.second.adjoint(y)

    def norm_bound(self) -> Scalar:
        return self.first.norm_bound() + self.second.norm_bound()

    def prepare(self, x: Vector) -> Self:
        return self.replace(first=self.first.prepare(x), second=self.second.prepare(x))


class Adjoint(LinearOperator):
    """``y ↦ L*y``."""

    def __init__(self, L: LinearOperator) -> None:
        super().__init__()
        self.L = L

    def forward(self, x: Vector) -> Vector:
        return self.L.adjoint(x)

    def adjoint(self, y: Vector) -> Vector:
        return self.L(y)

    def norm_bound(self) -> Scalar:
        return self.L.norm_bound()

    def normal_solver(self, gamma: Scalar, like: Vector) -> Solver | None:
        L = self.L
        if L.is_isometry or L.is_coisometry:
            return super().normal_solver(gamma, like)
        solver = L.normal_solver(gamma, _image(self, like))
        # Woodbury: (Id + γLL*)⁻¹ = Id − γL(Id + γL*L)⁻¹L*.
        return None if solver is None else lambda v: v - scale(gamma, L(solver(L.adjoint(v))))

    def prepare(self, x: Vector) -> Self:
        return self.replace(L=self.L.prepare(_image(self, x)))

    @property
    def H(self) -> LinearOperator:
        return self.L

    @property
    def is_isometry(self) -> bool:
        return self.L.is_coisometry

    @property
    def is_coisometry(self) -> bool:
        return self.L.is_isometry


def _image(L: LinearOperator, x: Vector) -> Vector:
    """A vector of the space that ``L`` maps into."""
    with torch.no_grad():
        return L(x)
