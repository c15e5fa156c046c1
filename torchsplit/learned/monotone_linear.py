"""Learned linear maps that are monotone for any weights (Winston and Kolter, 2020)."""

import math
from typing import Any, Self

import torch
from torch import Tensor, nn

from ..component import Cost
from ..linear.bounds import round_up, widened
from ..linear.convolution import Convolution
from ..linear.portable import inverse_of, spectral_norm
from ..operators.base import MonotoneOperator
from ..operators.closed_forms.held_matrix import fit_matrix, multiply
from ..operators.inner.iterated import Explicit
from ..spaces import Scalar, as_scalar, real_dtype
from .arguments import check_counts


class MonotoneLinear(MonotoneOperator):
    """``x ↦ (μId + RᵀR + K − Kᵀ)x`` along the last dimension. Every μ-strongly monotone matrix has this form.

    Its Lipschitz constant is its norm, from singular values in double precision, and its resolvent is exact.

    Args:
        features: the size of the last dimension.
        strong_monotonicity: μ ≥ 0, which is fixed.

    Example:
        >>> W, x = ts.learned.MonotoneLinear(4, strong_monotonicity=0.5), torch.randn(9, 4)
        >>> bool(((W(x) * x).sum(1) >= 0.5 * x.square().sum(1)).all())
        True
    """

    evaluation_cost = Cost.MEDIUM
    _M: Tensor | None = None
    _norm: Tensor
    _step: Tensor | None = None
    _inverse: Tensor

    def __init__(self, features: int, *, strong_monotonicity: float = 0.0) -> None:
        super().__init__()
        check_counts("MonotoneLinear", features=features)
        self._mu = checked_modulus(strong_monotonicity)
        self.root = nn.Parameter(torch.eye(features) / 2 + torch.randn(features, features) / (8 * features**0.5))
        self.skew = nn.Parameter(torch.randn(features, features) / (8 * features**0.5))

    def prepare(self, x: Tensor) -> Self:
        M = monotone_matrix(self.root, self.skew, self._mu, x)
        return self.replace(_M=fit_matrix(M, x, "MonotoneLinear"), _norm=_norm(M, x), _step=None)

    def forward(self, x: Tensor) -> Tensor:
        return self.prepare(x)(x) if self._M is None else multiply(self._M, x)

    def factor(self, gamma: Tensor) -> Self:
        if self._M is None:
            return self
        identity = torch.eye(len(self._M), dtype=self._M.dtype, device=self._M.device)
        return self.replace(_step=gamma, _inverse=inverse_of(identity + gamma[..., None, None] * self._M))

    def resolvent(self, x: Tensor, gamma: Scalar) -> Tensor:
        op = self if gamma is self._step else (self.prepare(x) if self._M is None else self).factor(as_scalar(gamma, x))
        return multiply(op._inverse, x)

    @property
    def lipschitz(self) -> Scalar:
        return self.prepare(self.root)._norm if self._M is None else self._norm

    @property
    def strong_monotonicity(self) -> Scalar | None:
        return self._mu or None


class MonotoneConvolution(Explicit):
    """``x ↦ (μId + R*R + K − K*)x`` for convolutions ``R`` and ``K`` with a zero boundary.

    Its Lipschitz constant is ``μ + ‖R‖² + 2‖K‖``, by bounds that hold at every size. Its resolvent takes an inner
    iteration, so use it as the ``Q`` of `Tseng`.

    Args:
        channels: the size of dimension 1.
        kernel_size: the side of a filter.
        ndim: 1 for signals, 2 for images, 3 for volumes.
        strong_monotonicity: μ ≥ 0, which is fixed.
    """

    evaluation_cost = Cost.HEAVY

    def __init__(self, channels: int, *, kernel_size: int = 3, ndim: int = 2, strong_monotonicity: float = 0.0) -> None:
        super().__init__()
        check_counts("MonotoneConvolution", channels=channels, kernel_size=kernel_size, ndim=ndim)
        self._mu, shape = checked_modulus(strong_monotonicity), (channels, channels, *[kernel_size] * ndim)
        size = math.prod(shape[1:]) ** -0.5
        self.root: Any = Convolution(nn.Parameter(torch.randn(shape) * size / 2))
        self.skew: Any = Convolution(nn.Parameter(torch.randn(shape) * size / 8))

    def prepare(self, x: Tensor) -> Self:
        return self.replace(root=self.root.prepare(x), skew=self.skew.prepare(x))

    def forward(self, x: Tensor) -> Tensor:
        return self._mu * x + self.root.normal(x) + self.skew(x) - self.skew.adjoint(x)

    @property
    def lipschitz(self) -> Scalar:
        return self._mu + self.root.norm_bound() ** 2 + 2 * self.skew.norm_bound()

    @property
    def strong_monotonicity(self) -> Scalar | None:
        return self._mu or None


def monotone_matrix(root: Tensor, skew: Tensor, mu: float, like: Tensor) -> Tensor:
    """``μId + RᵀR + K − Kᵀ`` in double precision, with room for its rounding to the precision of ``like``."""
    R, K = widened(root), widened(skew)
    M = R.T @ R + K - K.T
    # Rounding the matrix could tip an eigenvalue of its symmetric part below μ. This much more outweighs that.
    size = M.detach().norm() + mu * math.sqrt(len(M))
    return M + (mu + torch.finfo(real_dtype(like)).eps * size) * torch.eye(len(M), dtype=M.dtype, device=M.device)


def _norm(M: Tensor, like: Tensor) -> Tensor:
    return round_up(spectral_norm(M), like)


def checked_modulus(mu: float) -> float:
    """Refuse a strong monotonicity that is negative or not finite."""
    if not 0 <= mu < math.inf:
        raise ValueError(f"strong_monotonicity must be finite and at least 0, not {mu}.")
    return float(mu)
