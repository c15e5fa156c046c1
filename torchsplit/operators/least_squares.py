"""The gradient of a least-squares data term."""

import math
from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor

from ..checks import is_concrete, require, require_finite, require_same_device
from ..linear.base import Identity, LinearOperator
from ..linear.conjugate import conjugate_gradients, default_tolerance, iterations_for
from ..spaces import (
    Scalar,
    Vector,
    add_scaled,
    as_scalar,
    as_vector,
    blockwise,
    leaves,
    real_dtype,
    reciprocal,
    scale,
)
from .base import MonotoneOperator
from .coefficients import checked_weight, fit_weight, magnitude

TRACED_ITERATIONS = 64
"""The count of conjugate gradients where the condition number cannot be read, as under ``torch.export``."""


class LeastSquares(MonotoneOperator):
    """The gradient of ``(weight/2)·‖Hx − y‖²``, with both a forward and a resolvent.

    The resolvent is exact where ``H`` solves its normal equations in closed form. Otherwise it runs conjugate
    gradients, with implicit gradients, for at most the count that the condition number guarantees to be enough.

    Args:
        H: The forward model.
        y: The measurement, with the shape and precision of ``Hx``. One without a batch serves every sample.
        weight: A number, or one for each sample.
        tol: The relative residual of conjugate gradients. By default it is near the precision of the input.
        max_iter: A cap on their count.
    """

    y: Any
    weight: Any
    is_subdifferential = True
    _back: Any = None
    _like: Any = None
    _step: Tensor | None = None
    _solve: Callable[[Vector], Vector]

    def __init__(
        self,
        H: LinearOperator,
        y: Vector,
        *,
        weight: Scalar = 1.0,
        tol: float | None = None,
        max_iter: int | None = None,
    ) -> None:
        super().__init__()
        if not isinstance(H, LinearOperator):
            raise TypeError(f"LeastSquares needs a LinearOperator H, not {type(H).__name__}. Try ts.Matrix(H).")
        if not (tol is None or 0 < tol < 1) or not (max_iter is None or max_iter >= 1):
            raise ValueError(f"LeastSquares needs 0 < tol < 1 and max_iter ≥ 1, not {tol} and {max_iter}.")
        y = as_vector(y)
        require_finite(y, "The measurement y")
        self.H = H
        self.hold("y", y)
        self.hold("weight", checked_weight(weight, "LeastSquares's weight"))
        self.tol, self.max_iter = tol, max_iter
        self._is_identity = type(H) is Identity

    def prepare(self, x: Vector) -> Self:
        for t in leaves(self.y):
            require_same_device(t, "The measurement y", leaves(x)[0])
        H = self.H.prepare(x)
        with torch.no_grad():
            image = H(x)
        if isinstance(image, Tensor) != isinstance(self.y, Tensor) or len(leaves(image)) != len(leaves(self.y)):
            raise ValueError(f"Hx has {len(leaves(image))} block(s), so the measurement y must have the same form.")
        y = blockwise(_fit_measurement, self.y, image)
        back = H.adjoint(y)
        if any(b.is_complex() and not t.is_complex() for b, t in zip(leaves(back), leaves(x), strict=True)):
            raise TypeError("H*y is complex, but the input is real. Start from a complex input.")
        unit = not isinstance(self.weight, Tensor) and self.weight == 1
        weight = 1.0 if unit else fit_weight(self.weight, x, "LeastSquares's weight")
        return self.replace(H=H, y=y, weight=weight, _back=back, _like=blockwise(Tensor.detach, x), _step=None)

    def _weighted(self, gamma: Scalar) -> Scalar:
        return gamma * self.weight if isinstance(self.weight, Tensor) else gamma

    def forward(self, x: Vector) -> Vector:
        if self._back is None:
            return self.prepare(x).forward(x)
        gradient = (x if self._is_identity else self.H.normal(x)) - self._back
        return scale(self.weight, gradient) if isinstance(self.weight, Tensor) else gradient

    def resolvent(self, x: Vector, gamma: Scalar) -> Vector:
        if self._back is None:
            return self.prepare(x).resolvent(x, gamma)
        return self._solve(x) if gamma is self._step else self._solver(gamma)(x)

    def factor(self, gamma: Tensor) -> Self:
        return self if self._back is None else self.replace(_step=gamma, _solve=self._solver(gamma))

    def _solver(self, gamma: Scalar) -> Callable[[Vector], Vector]:
        H, back = self.H, self._back
        step = as_scalar(self._weighted(gamma), back)
        if self._is_identity:
            keep = 1 / (1 + step)
            pull = scale(step * keep, back)
            return lambda x: add_scaled(pull, keep, x)
        pull = scale(step, back)
        exact = H.normal_solver(step, self._like)
        if exact is not None:
            return lambda x: exact(x + pull)
        tol = self.tol or default_tolerance(back)
        count = self._count(step, tol)
        return lambda x: conjugate_gradients(
            lambda z: add_scaled(z, step, H.normal(z)), x + pull, max_iter=count, tol=tol
        )

    def _count(self, step: Tensor, tol: float) -> int:
        """How many conjugate gradients are enough. This reads one number, in `factor` and so outside the steps."""
        condition = ((1 + step * self.H.norm_bound() ** 2) / (1 + step * self.H.lower_bound() ** 2)).detach()
        if is_concrete(condition):
            require(condition.isfinite(), "LeastSquares's resolvent needs a finite step and a finite bound on ‖H‖.")
            return min(iterations_for(float(condition.max()), tol), self.max_iter or 2**31)
        if self.max_iter is not None:
            return self.max_iter
        root = condition.sqrt()
        require(
            root / 2 * (root.log() + math.log(2 / tol)) <= TRACED_ITERATIONS,
            "A traced LeastSquares resolvent needs more conjugate gradients at this step. Give it max_iter.",
        )
        return TRACED_ITERATIONS

    def inverse_map(self, like: Vector) -> Callable[[Vector], Vector]:
        op = self.prepare(like)
        y, inverse = op.y, reciprocal(op.weight)
        return lambda u: add_scaled(y, inverse, u)

    @property
    def has_inverse_map(self) -> bool:
        return self._is_identity and self.strong_monotonicity is not None

    @property
    def slope(self) -> Scalar | None:
        return magnitude(self.weight) if self._is_identity else None

    @property
    def lipschitz(self) -> Scalar:
        return magnitude(self.weight) * self.H.norm_bound() ** 2

    @property
    def cocoercivity(self) -> Scalar:
        return reciprocal(self.lipschitz)

    @property
    def strong_monotonicity(self) -> Scalar | None:
        lower = 1.0 if self._is_identity else self.H.lower_bound()
        if any(not isinstance(value, Tensor) and value == 0 for value in (lower, self.weight)):
            return None
        return magnitude(self.weight) * lower**2


def _fit_measurement(y: Tensor, image: Tensor) -> Tensor:
    if real_dtype(y) != real_dtype(image) or (y.is_complex() and not image.is_complex()):
        raise TypeError(f"The measurement y has dtype {y.dtype}, but Hx has {image.dtype}. Convert y or the input.")
    if y.shape not in (image.shape, image.shape[1:], (1, *image.shape[1:])):
        raise ValueError(f"The measurement y has shape {tuple(y.shape)}, but Hx has shape {tuple(image.shape)}.")
    return y.to(image.dtype).expand_as(image)
