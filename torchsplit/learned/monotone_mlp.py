"""A learned monotone operator that is not a gradient."""

import math
from typing import Any, NamedTuple, Self

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ..component import Cost
from ..linear.bounds import round_up, widened
from ..linear.portable import inverse_of, spectral_norm
from ..operators.inner.iterated import Explicit, InnerPlan, check_tolerance
from ..precision import full_precision
from ..spaces import Scalar, add_scaled, as_scalar, real_dtype
from .arguments import check_counts, checked_input
from .monotone_linear import monotone_matrix


class _Parts(NamedTuple):
    """``x ↦ Mx + Wᵀ softplus(Wx + c) + b``, with bounds on the Lipschitz constants of the sum and its second term."""

    M: Tensor
    W: Tensor
    c: Tensor
    b: Tensor
    lipschitz: Tensor
    curvature: Tensor


class MonotoneMLP(Explicit):
    """``x ↦ (μId + RᵀR + K − Kᵀ)x + Wᵀ softplus(Wx + c) + b``: a learned game or variational inequality.

    ``RᵀR`` is positive semidefinite, the skew part ``K − Kᵀ`` adds nothing to ``⟨x − y, Qx − Qy⟩``, and the softplus
    term is the gradient of a convex function. So the sum is μ-strongly monotone for any weights. It is Lipschitz, with
    the norm of its matrix plus ``‖W‖²``, both from singular values in double precision. Use it as the ``Q`` of `Tseng`.

    It acts along the last dimension, and on the two parts of a complex input apart. Its resolvent takes an inner
    iteration, of about ``7γ‖W‖²`` steps in float32.

    Args:
        features: the size of the last dimension.
        width: the number of softplus units.
        strong_monotonicity: μ, which is fixed. If it is positive, the equilibrium exists and is unique.
        tolerance: the relative error allowed in the resolvent; by default, rounding error.
    """

    evaluation_cost = Cost.HEAVY
    _parts: _Parts | None = None

    def __init__(
        self, features: int, *, width: int = 32, strong_monotonicity: float = 0.0, tolerance: float | None = None
    ) -> None:
        super().__init__()
        check_counts("MonotoneMLP", features=features, width=width)
        if not 0 <= strong_monotonicity < math.inf:
            raise ValueError(f"strong_monotonicity must be finite and at least 0, not {strong_monotonicity}.")
        self.features, self._mu, self.tolerance = features, float(strong_monotonicity), check_tolerance(tolerance)
        self.root = nn.Parameter(torch.eye(features) / 2)
        self.skew = nn.Parameter(torch.randn(features, features) / (8 * math.sqrt(features)))
        self.weight = nn.Parameter(torch.randn(width, features) / (2 * math.sqrt(width + features)))
        self.bias = nn.Parameter(torch.randn(width) / 2)
        self.offset = nn.Parameter(torch.zeros(features))

    def _work_out(self, like: Tensor) -> _Parts:
        M, W = monotone_matrix(self.root, self.skew, self._mu, like), widened(self.weight)
        curvature = spectral_norm(W).square()
        bounds = [round_up(bound, like) for bound in (spectral_norm(M) + curvature, curvature)]
        return _Parts._make([*[t.to(real_dtype(like)) for t in (M, W, self.bias, self.offset)], *bounds])

    def _check(self, x: Tensor) -> Tensor:
        x = checked_input(x, "MonotoneMLP", self.weight)
        if x.ndim < 2 or x.shape[-1] != self.features:
            raise ValueError(
                f"MonotoneMLP needs an input of shape (batch, ..., {self.features}), not {tuple(x.shape)}."
            )
        return x

    def _for(self, x: Tensor) -> Any:
        return self if self._parts is not None and self._parts.M.dtype == real_dtype(x) else self.prepare(x)

    def prepare(self, x: Tensor) -> Self:
        return self.replace(_parts=self._work_out(self._check(x)), _gamma=None)

    def forward(self, x: Tensor) -> Tensor:
        x = self._check(x)
        op = self._for(x)
        if x.is_complex():
            return torch.complex(op(x.real), op(x.imag))
        with full_precision(x.device):
            return F.linear(x, op._parts.M) + _gradient(x, op._parts)

    def resolvent(self, x: Tensor, gamma: Scalar) -> Tensor:
        x = self._check(x)
        op = self._for(x)
        if x.is_complex():
            return torch.complex(op.resolvent(x.real, gamma), op.resolvent(x.imag, gamma))
        return Explicit.resolvent(op, x, gamma)

    def plan(self, gamma: Scalar) -> InnerPlan:
        # With the matrix inverted, the rest is cocoercive, so the count grows with γ and not with its square.
        parts = self._parts or self._work_out(self.weight)
        step = as_scalar(gamma, parts.M).reshape(-1)
        c = (step * parts.curvature / 2).detach()
        identity = torch.eye(self.features, dtype=parts.M.dtype, device=parts.M.device)
        inverse = inverse_of((1 + c[:, None, None]) * identity + step[:, None, None] * parts.M)
        return InnerPlan(c / (1 + c + step * self._mu), 1.0, (step, c, inverse, parts))

    def advance(self, state: Tensor, x: Tensor, *values: Any) -> Tensor:
        step, c, inverse, parts = values
        target = add_scaled(add_scaled(x, c, state), -step, _gradient(state, parts))
        return (target.unsqueeze(1).flatten(1, -2) @ inverse.mT).reshape(x.shape)

    @property
    def has_resolvent(self) -> bool:
        return True

    @property
    def lipschitz(self) -> Scalar:
        return (self._parts or self._work_out(self.weight)).lipschitz

    @property
    def strong_monotonicity(self) -> Scalar | None:
        return self._mu or None

    def extra_repr(self) -> str:
        return f"{self.features}, width={self.weight.shape[0]}, strong_monotonicity={self._mu}"


def _gradient(x: Tensor, parts: _Parts) -> Tensor:
    # F.softplus jumps where it switches to a straight line, and this does not.
    return parts.b - F.logsigmoid(-F.linear(x, parts.W, parts.c)) @ parts.W
