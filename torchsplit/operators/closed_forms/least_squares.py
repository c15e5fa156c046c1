"""The gradient of a least-squares data term."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from ...checks import is_concrete, require, require_finite, require_same_device
from ...internals import across_maps
from ...linear.base import Identity, LinearOperator
from ...linear.bounds import widened
from ...linear.conjugate import conjugate_gradients, default_tolerance, iterations_for
from ...linear.dense import times
from ...linear.factored import SparseForm
from ...spaces import (
    Scalar,
    Vector,
    add_scaled,
    as_scalar,
    as_vector,
    blockwise,
    leaves,
    norm,
    real_dtype,
    reciprocal,
    scale,
)
from ..base import MonotoneOperator
from ..coefficients import checked_weight, fit_weight, magnitude

TRACED_ITERATIONS = 64
"""The count of conjugate gradients where the condition number cannot be read, as under ``torch.export`` on CUDA."""


class _System(NamedTuple):
    """``(Id + step·H*H)z = x + pull``, with either its exact solution or its condition number."""

    step: Tensor
    pull: Vector
    exact: Callable[[Vector], Vector] | None = None
    condition: Scalar = 1.0


class LeastSquares(MonotoneOperator):
    """The gradient of ``(weight/2)·‖Hx − y‖²``, with both a forward and a resolvent.

    The resolvent is exact where ``H`` solves its normal equations in closed form. Otherwise it runs conjugate
    gradients, with implicit gradients, for at most the count that the condition number guarantees to be enough.

    Args:
        H: The forward model.
        y: The measurement, with the shape and precision of ``Hx``. One without a batch serves every sample.
        weight: A number, or one for each sample.
        tolerance: The relative residual of conjugate gradients. By default it is near the precision of the input.
        max_iter: A cap on their count.

    Example:
        >>> ts.LeastSquares(ts.Matrix(2 * torch.eye(2)), torch.ones(1, 2))(torch.zeros(1, 2))
        tensor([[-2., -2.]])
    """

    y: Any
    weight: Any
    is_subdifferential = True
    _back: Any = None
    _like: Any = None
    _step: Tensor | None = None
    _system: _System
    _count: int

    def __init__(
        self,
        H: LinearOperator,
        y: Vector,
        *,
        weight: Scalar = 1.0,
        tolerance: float | None = None,
        max_iter: int | None = None,
    ) -> None:
        super().__init__()
        if not isinstance(H, LinearOperator):
            raise TypeError(f"LeastSquares needs a LinearOperator H, not {type(H).__name__}. Try ts.Matrix(H).")
        if not (tolerance is None or 0 <= tolerance < 1) or not (max_iter is None or max_iter >= 1):
            raise ValueError(f"LeastSquares needs 0 ≤ tolerance < 1 and max_iter ≥ 1, not {tolerance} and {max_iter}.")
        y = as_vector(y)
        require_finite(y, "The measurement y")
        self.H = H
        self.hold("y", y)
        self.hold("weight", checked_weight(weight, "LeastSquares's weight"))
        self.tolerance, self.max_iter = tolerance, max_iter
        self._is_identity = type(H) is Identity

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        if not isinstance(self.y, Tensor):  # A list cannot be a buffer, but `.to()` must still move it.
            self.y = blockwise(fn, self.y)
        return super()._apply(fn, recurse)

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

    def forward(self, x: Vector) -> Vector:
        if self._back is None:
            return self.prepare(x).forward(x)
        gradient = (x if self._is_identity else self.H.normal(x)) - self._back
        return scale(self.weight, gradient) if isinstance(self.weight, Tensor) else gradient

    def resolvent(self, x: Vector, gamma: Scalar) -> Vector:
        if self._back is None:
            return self.prepare(x).resolvent(x, gamma)
        system, count = (self._system, self._count) if gamma is self._step else self._set_up(gamma)
        step, pull, exact, _ = system
        if self._is_identity:
            return add_scaled(pull, step, x)
        if exact is not None:
            return exact(x + pull)
        H = self.H
        return conjugate_gradients(
            lambda z: add_scaled(z, step, H.normal(z)), x + pull, max_iter=count, tol=self._tolerance()
        )

    def factor(self, gamma: Tensor) -> Self:
        if self._back is None:
            return self
        system, count = self._set_up(gamma)
        return self.replace(_step=gamma, _system=system, _count=count)

    def _set_up(self, gamma: Scalar) -> tuple[_System, int]:
        step = as_scalar(gamma * self.weight if isinstance(self.weight, Tensor) else gamma, self._back)
        if self._is_identity:  # Divided through, the system is z = pull + step·x.
            keep = 1 / (1 + step)
            return _System(keep, scale(step * keep, self._back)), 0
        system = _System(step, scale(step, self._back), self.H.normal_solver(step, self._like))
        if system.exact is not None:
            return system, 0
        condition: Any = ((1 + step * self.H.norm_bound() ** 2) / (1 + step * self.H.lower_bound() ** 2)).detach()
        condition = across_maps(condition)
        if is_concrete(condition):  # The one value read from the device: once a call, outside the steps.
            condition = float(condition.max())
            require(math.isfinite(condition), "LeastSquares's resolvent needs a finite step and bound on ‖H‖.")
        return _System(step, system.pull, None, condition), self._enough(condition)

    def replace(self, **attributes: Any) -> Self:
        twin = super().replace(**attributes)
        if "tolerance" in attributes and twin._step is not None:
            return twin.replace(_count=twin._enough(twin._system.condition))
        return twin

    def _tolerance(self) -> float:
        return max(self.tolerance or 0.0, default_tolerance(self._back))

    def _enough(self, condition: Scalar) -> int:
        """A count of conjugate gradients that reaches the tolerance, in few sizes so that steps seldom recompile."""
        stops_early = leaves(self._back)[0].is_cpu
        if not isinstance(condition, Tensor):
            count = iterations_for(condition, self._tolerance())
            count = 4 ** math.ceil(math.log(count + 64, 4)) if stops_early else 4 * math.ceil(count / 4)
            return count if self.max_iter is None else min(count, self.max_iter)
        if self.max_iter is not None:
            return self.max_iter
        count = 2**20 if stops_early else TRACED_ITERATIONS
        root = condition.sqrt()
        require(
            root / 2 * (root.log() + math.log(2 / self._tolerance())) <= count,
            "A traced LeastSquares resolvent runs a fixed number of iterations, and needs more conjugate gradients "
            "at this step. Give it max_iter, as in LeastSquares(H, y, max_iter=...).",
        )
        return count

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

    @property
    def as_measurement(self) -> tuple[LinearOperator, Scalar]:
        return self.H, magnitude(self.weight)

    def linear_part(self) -> Callable[[Vector], Vector]:
        return lambda x: scale(self.weight, self.H.normal(x))

    def dense_part(self, like: Tensor) -> Tensor | None:
        M = self.H.dense_normal(like)
        return None if M is None else times(self.weight, M)

    def stops_early(self, rounding: float) -> bool:
        limited = self.max_iter is not None or (self.tolerance or 0) > rounding
        return limited and self.H.normal_solver(1.0, self._like) is None

    def sparse_part(self, like: Tensor) -> SparseForm | None:
        form = self.H.sparse_normal(like)
        return form and form.times(self.weight)

    def value_at_origin(self, like: Tensor) -> Tensor:
        if self.H.as_matrix(like) is None:
            return super().value_at_origin(like)
        return -scale(self.weight, self.H.adjoint(widened(self.y)))

    def function_value(self, x: Vector) -> Tensor:
        return self.weight / 2 * norm(self.H(x) - self.y) ** 2

    def term_size(self, x: Vector) -> Tensor:
        bound = self.H.norm_bound()
        return self.weight * bound * (bound * norm(x) + norm(self.y))


def _fit_measurement(y: Tensor, image: Tensor) -> Tensor:
    y = y.float() if y.dtype in (torch.float16, torch.bfloat16) and real_dtype(image) == torch.float32 else y
    if real_dtype(y) != real_dtype(image) or (y.is_complex() and not image.is_complex()):
        raise TypeError(f"The measurement y has dtype {y.dtype}, but Hx has {image.dtype}. Convert y or the input.")
    if y.shape not in (image.shape, image.shape[1:], (1, *image.shape[1:])):
        raise ValueError(f"The measurement y has shape {tuple(y.shape)}, but Hx has shape {tuple(image.shape)}.")
    return y.to(image.dtype).expand_as(image)
