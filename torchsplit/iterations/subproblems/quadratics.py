"""The linear part of an affine operator, as a map or as a matrix."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ...linear import algebra
from ...linear.base import LinearOperator
from ...linear.matrix import Matrix
from ...linear.stack import Stack
from ...operators.arithmetic import Scaled, Sum
from ...operators.base import MonotoneOperator
from ...operators.closed_forms.affine import Affine, multiply, widen
from ...operators.closed_forms.least_squares import LeastSquares
from ...spaces import Scalar, Vector, add_scaled, as_scalar, scale
from .metric import DiagonalMetric

LARGEST = 2048
"""The most columns for which a dense normal matrix is formed."""


class Gram(MonotoneOperator):
    """``L*L + shift·Id``, for a prepared ``L``."""

    is_subdifferential = True

    def __init__(self, L: LinearOperator, shift: float = 0.0) -> None:
        super().__init__()
        self.L, self.shift = L, shift

    def forward(self, x: Vector) -> Vector:
        return add_scaled(self.L.normal(x), self.shift, x)

    @property
    def slope(self) -> Scalar | None:
        square = _tight(self.L)
        return None if square is None else square + self.shift

    @property
    def lipschitz(self) -> Scalar:
        return self.L.norm_bound() ** 2 + self.shift

    @property
    def strong_monotonicity(self) -> Scalar:
        return self.L.lower_bound() ** 2 + self.shift


def _tight(L: LinearOperator) -> Scalar | None:
    """``c``, if ``L*L = c·Id``."""
    if L.is_isometry:
        return 1.0
    if isinstance(L, algebra.Scaled):
        square = _tight(L.L)
        return None if square is None else L.factor**2 * square
    if isinstance(L, Stack):
        squares: list[Any] = [_tight(part) for part in L.maps]
        return None if any(square is None for square in squares) else sum(squares)
    return None


def linear_part(A: MonotoneOperator) -> Callable[[Vector], Vector] | None:
    """``x ↦ Ax − A0`` for a prepared ``A`` that is known to be affine, without that subtraction."""
    slope = A.slope
    if slope is not None:
        return lambda x: scale(slope, x)
    if isinstance(A, (Gram, DiagonalMetric)):
        return A.forward
    if isinstance(A, LeastSquares):
        return lambda x: scale(A.weight, A.H.normal(x))
    if isinstance(A, Affine):
        return lambda x: multiply(A.M, x)
    if isinstance(A, Scaled):
        part = linear_part(A.operator)
        return None if part is None else lambda x: scale(A.weight, part(x))
    if isinstance(A, Sum):
        parts: list[Any] = [linear_part(term) for term in A.operators]
        if all(part is not None for part in parts):
            return lambda x: sum([part(x) for part in parts[1:]], parts[0](x))
    return None


def matrix_of(A: MonotoneOperator, like: Vector) -> Tensor | None:
    """The linear part of a prepared ``A`` as a double-precision matrix along the last axis, if it is known as one."""
    if not isinstance(like, Tensor) or like.ndim < 2 or like.shape[-1] > LARGEST:
        return None
    if A.slope is not None:
        return times(A.slope, _identity(like))
    if isinstance(A, DiagonalMetric):
        return widen(A.diagonal) * _identity(like) if A.diagonal.ndim <= 1 else None
    if isinstance(A, Affine):
        return widen(A.M)
    if isinstance(A, Sum):
        return _total([matrix_of(term, like) for term in A.operators])
    if isinstance(A, Gram):
        gram = _gram(A.L, like)
        return None if gram is None else gram + A.shift * _identity(like)
    if isinstance(A, (LeastSquares, Scaled)):
        M = _gram(A.H, like) if isinstance(A, LeastSquares) else matrix_of(A.operator, like)
        return None if M is None else times(A.weight, M)
    return None


def times(factor: Scalar, M: Tensor) -> Tensor:
    """A matrix times a scalar, which gives one matrix for each sample if the scalar has a batch."""
    return as_scalar(factor, M)[..., None, None] * M


def _gram(L: LinearOperator, like: Tensor) -> Tensor | None:
    square = _tight(L)
    if square is not None:
        return times(square, _identity(like))
    if isinstance(L, Matrix):
        return widen(L.M).mH @ widen(L.M)
    return _total([_gram(part, like) for part in L.maps]) if isinstance(L, Stack) else None


def _identity(like: Tensor) -> Tensor:
    return torch.eye(like.shape[-1], dtype=torch.complex128 if like.is_complex() else torch.float64, device=like.device)


def _total(matrices: list[Any]) -> Tensor | None:
    return None if any(M is None for M in matrices) else sum(matrices[1:], matrices[0])
