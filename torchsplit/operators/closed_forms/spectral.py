"""Functions of the singular values or eigenvalues of the matrices in the last two dimensions.

Autograd through a decomposition divides by the gaps between its values, which vanish at every low-rank solution.
These maps are smooth there, so their derivatives are written with divided differences (Daleckii and Krein).
"""

from typing import Any

import torch
from torch import Tensor

from ...pullback import needs_gradient, with_pullback
from ...spaces import Scalar, entry_sum, per_sample, ratio, root
from ..coefficients import ClosedForm, spread
from .barriers import positive_root
from .projections import simplex_level
from .sets import ConvexSet


def divided_differences(values: Tensor, images: Tensor, above: Tensor) -> Tensor:
    """Divided differences of ``max(v − t, 0)``. Only pairs on both sides of ``t`` divide, and those are distinct."""
    across = above[..., :, None] != above[..., None, :]
    gaps = torch.where(across, values[..., :, None] - values[..., None, :], 1)
    quotients = ((images[..., :, None] - images[..., None, :]) / gaps).clamp(0, 1)
    return torch.where(across, quotients, above[..., None].to(values.dtype))


def _threshold(x: Tensor, level: Tensor, factors: tuple[Tensor, Tensor, Tensor], above: Tensor | None = None) -> Tensor:
    """Lower the singular values by ``level``, which has their shape but for a last dimension of size 1."""
    U, s, Vh = factors
    shrunk = (s - level.detach()).clamp_min(0)
    value = (U * shrunk[..., None, :]) @ Vh
    if not needs_gradient(x, level):
        return value
    kept = (s > level.detach()) | (level.detach() == 0) if above is None else above

    def pullback(g: Tensor) -> list[Tensor]:
        sums = s[..., :, None] + s[..., None, :]
        turns = torch.where(sums > 0, (shrunk[..., :, None] + shrunk[..., None, :]) / sums, kept[..., None])
        gains = turns.diagonal(0, -2, -1)
        right, left = g @ Vh.mH, U.mH @ g
        core = left @ Vh.mH
        inside = (divided_differences(s, shrunk, kept) * (core + core.mH) + turns * (core - core.mH)) / 2
        to_x = (U @ inside + (right - U @ core) * gains[..., None, :]) @ Vh + (U * gains[..., None, :]) @ (
            left - core @ Vh
        )
        return [to_x, -(core.diagonal(0, -2, -1).real * kept).sum(-1, keepdim=True)]

    level = level.expand(*s.shape[:-1], 1)
    return with_pullback([value], [x, level], pullback, "A function of singular values")[0]


def _decompose(x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    U, s, Vh = torch.linalg.svd(x.detach(), full_matrices=False)
    return U, s, Vh


def _shrink(x: Tensor, level: Tensor) -> Tensor:
    return _threshold(x, level if level.ndim == 0 else level[..., 0], _decompose(x))


def _require_matrices(x: Tensor, name: str) -> None:
    if x.ndim < 3:
        raise ValueError(f"{name} needs an input of shape (batch, ..., m, n), not {tuple(x.shape)}. Try x[None].")


def _require_square(x: Tensor, name: str) -> None:
    if x.ndim < 3 or x.shape[-1] != x.shape[-2]:
        raise ValueError(f"{name} needs an input of shape (batch, ..., n, n), not {tuple(x.shape)}.")


class Nuclear(ClosedForm):
    """The subdifferential of ``weight`` times the sum of the singular values, over the last two dimensions.

    Args:
        weight: A number, or one for each sample, at least 0.
    """

    has_full_domain = True
    weight: Any

    def __init__(self, weight: Scalar = 1.0) -> None:
        super().__init__()
        self._hold_weights(weight=weight)

    def _fit(self, x: Tensor) -> dict[str, Any]:
        _require_matrices(x, "Nuclear")
        return self._fit_weights(x, "weight")

    def resolvent(self, x: Tensor, gamma: Scalar) -> Tensor:
        return _shrink(x, per_sample(gamma, x) * spread(self._for(x).weight, x))

    def inverse_resolvent(self, x: Tensor, gamma: Scalar) -> Tensor:
        return x - _shrink(x, spread(self._for(x).weight, x))

    def function_value(self, x: Tensor) -> Tensor:
        return self.weight * entry_sum(torch.linalg.svdvals(x))


class _MatrixBall(ClosedForm, ConvexSet):
    radius: Any

    def __init__(self, radius: Scalar = 1.0) -> None:
        super().__init__()
        self._hold_weights(radius=radius)

    def _fit(self, x: Tensor) -> dict[str, Any]:
        _require_matrices(x, type(self).__name__)
        return self._fit_weights(x, "radius")


class SpectralBall(_MatrixBall):
    """The matrices, in the last two dimensions, whose largest singular value is at most ``radius``.

    Args:
        radius: A number, or one for each sample, at least 0.
    """

    def project(self, x: Tensor) -> Tensor:
        return x - _shrink(x, spread(self._for(x).radius, x))


class NuclearBall(_MatrixBall):
    """The matrices, in the last two dimensions, whose singular values sum to at most ``radius``.

    Args:
        radius: A number, or one for each sample, at least 0.
    """

    def project(self, x: Tensor) -> Tensor:
        U, s, Vh = factors = _decompose(x)
        if needs_gradient(x):  # The level uses only a sum of leading values, which is smooth also where they repeat.
            s = s + ((U.mH @ (x - x.detach())) * Vh.conj()).sum(-1).real
        radius = spread(self._for(x).radius, s)
        level, support = simplex_level(s, radius, (s.ndim - 1,))
        inside = s.sum(-1, keepdim=True) <= radius
        return torch.where(inside[..., None], x, _threshold(x, level.clamp_min(0), factors, support))


class SemidefiniteCone(ClosedForm, ConvexSet):
    """The symmetric, or Hermitian, positive semidefinite matrices in the last two dimensions."""

    def _fit(self, x: Tensor) -> dict[str, Any]:
        _require_square(x, "SemidefiniteCone")
        return {}

    def project(self, x: Tensor) -> Tensor:
        self._for(x)
        symmetric = (x + x.mH) / 2
        values, V = torch.linalg.eigh(symmetric.detach())
        positive = values.clamp_min(0)
        value = (V * positive[..., None, :]) @ V.mH

        def pullback(g: Tensor) -> list[Tensor]:
            return [V @ (divided_differences(values, positive, values > 0) * (V.mH @ g @ V)) @ V.mH]

        if needs_gradient(symmetric):
            value = with_pullback([value], [symmetric], pullback, "A function of eigenvalues")[0]
        return (value + value.mH) / 2


class LogDet(ClosedForm):
    """The subdifferential of ``−weight·log det X``, on the positive definite matrices in the last two dimensions.

    They are symmetric, or Hermitian. At weight 0 it becomes `SemidefiniteCone`.

    Args:
        weight: A number, or one for each sample, at least 0.

    Example:
        >>> ts.LogDet(2.0).resolvent(torch.tensor([[[1.0, 0.0], [0.0, -1.0]]]), 1.0)
        tensor([[[2., 0.],
                 [0., 1.]]])
    """

    weight: Any

    def __init__(self, weight: Scalar = 1.0) -> None:
        super().__init__()
        self._hold_weights(weight=weight)

    def _fit(self, x: Tensor) -> dict[str, Any]:
        _require_square(x, "LogDet")
        return self._fit_weights(x, "weight")

    def resolvent(self, x: Tensor, gamma: Scalar) -> Tensor:
        op, symmetric = self._for(x), (x + x.mH) / 2
        values, V = torch.linalg.eigh(symmetric.detach())
        level = (per_sample(gamma, values) * spread(op.weight, values)).expand_as(values)
        images = positive_root(values, level.detach())
        value = (V * images[..., None, :]) @ V.mH

        def pullback(g: Tensor) -> list[Tensor]:
            spacing, core = root(values.square() + 4 * level), V.mH @ g @ V
            slopes = ratio(images[..., :, None] + images[..., None, :], spacing[..., :, None] + spacing[..., None, :])
            return [V @ (slopes * core) @ V.mH, ratio(core.diagonal(0, -2, -1).real, spacing)]

        if needs_gradient(symmetric, level):
            value = with_pullback([value], [symmetric, level], pullback, "A function of eigenvalues")[0]
        return (value + value.mH) / 2

    def function_value(self, x: Tensor) -> Tensor:
        logs = torch.linalg.slogdet(x).logabsdet[..., None]
        return -entry_sum((spread(self.weight, logs) * logs).nan_to_num(0, torch.inf, -torch.inf))
