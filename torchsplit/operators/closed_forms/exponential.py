"""The exponential cone. Its projection is the root of a function of one variable (Friberg, 2023).

The curved part of its boundary is made of the rays ``U = (ρ, 1, e^ρ)``, with the normals ``N = (1, 1 − ρ, −e^−ρ)``.
A point outside the cone and its polar is ``aU + bN`` for one ``ρ`` with ``a, b > 0``, and its projection is ``aU``.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...checks import is_free_to_read
from ...linear.inputs import is_untraced
from ..coefficients import ClosedForm, fit_dims
from .sets import ConvexSet

STEPS = 8
"""Six reach the rounding of double precision on random points whose entries differ by up to twenty decades."""


class Location(NamedTuple):
    """Where points lie: in the cone, in its polar, over the ray ``rho``, or else over a flat part."""

    inside: Tensor
    polar: Tensor
    curved: Tensor
    rho: Tensor


class ExponentialCone(ClosedForm, ConvexSet):
    """The closure of the set of ``(r, s, t)`` with ``s·exp(r/s) ≤ t`` and ``s > 0``, as in CVXPY's ``ExpCone``.

    Args:
        dim: The dimension, of size 3, that holds ``r``, ``s`` and ``t``.

    Example:
        >>> ts.ExponentialCone().project(torch.tensor([[1.0, 0.0, 0.0]])).round(decimals=3)
        tensor([[0.1080, 0.0970, 0.2940]])
    """

    accepts_complex = False

    def __init__(self, *, dim: int = -1) -> None:
        super().__init__()
        self.dim = dim

    def _fit(self, x: Tensor) -> dict[str, Any]:
        dim = fit_dims(self.dim, x, "ExponentialCone")[0]
        if x.shape[dim] != 3:
            raise ValueError(f"ExponentialCone needs size 3 along dimension {dim}, but the input is {tuple(x.shape)}.")
        return {"dim": dim}

    def project(self, x: Tensor) -> Tensor:
        dim = self._for(x).dim
        v = x.movedim(dim, 0).contiguous()
        unit = v.detach().abs().amax(0).clamp_min(torch.finfo(x.dtype).tiny ** 0.5)
        inside, polar, curved, rho = locate(v.detach() / unit)
        for _ in range(0 if is_untraced(x) else 2):  # At the root, two steps have its first and second derivatives.
            left, right, rise, fall = _sides(rho, *(v / unit))
            change = (left - right) / torch.where(curved & (rise > fall), rise - fall, 1)
            rho = rho - (change - change.detach())
        ray = torch.stack([rho, torch.ones_like(rho), rho.exp()])
        ray = ray / ray.square().sum(0).sqrt()
        flat = torch.stack([v[0].clamp_max(0), v[1].clamp_min(0), v[2].clamp_min(0)])
        outside = torch.where(curved, (v * ray).sum(0).clamp_min(0) * ray, flat)
        return torch.where(inside, v, torch.where(polar, 0, outside)).movedim(0, dim)


def locate(v: Tensor) -> Location:
    """For points of about unit size, with ``r``, ``s`` and ``t`` along dimension 0."""
    (r, s, t), eps = v, torch.finfo(v.dtype).eps
    far = 44.0 if eps < 1e-10 else 20.0  # Beyond this ρ, the boundary is flat to rounding.
    upper, lower = r / s, 1 - s / r
    inside = (s > 0) & (t > 0) & (upper <= (t / s).log())
    polar = (r > 0) & (t < 0) & (-lower <= (-t / r).log())
    # Between these, a and b are positive.
    low, high = torch.where(r > 0, lower, -far).clamp_min(-far), torch.where(s > 0, upper, far).clamp_max(far)
    curved = ~(inside | polar) & ((r > 0) | (s > 0)) & (low < high)
    low, high = torch.where(curved, low, 0), torch.where(curved, high, 0)
    guess = t.sign() * (1 + t.abs() / (r.abs() + s.abs() + eps**2)).log()
    rho, going, may_stop = guess.clamp(low, high), curved, is_free_to_read(v)
    for _ in range(STEPS):
        left, right, rise, fall = _sides(rho, r, s, t)
        excess = left - right
        low, high = torch.where(excess < 0, rho, low), torch.where(excess > 0, rho, high)
        # One side is exponential where the other is not small, and nearly linear where it is.
        by_logs = rho - (left / right).log() / (rise / left - fall / right)
        plain = rho - excess / (rise - fall - rho.tanh() * excess)
        fits = (by_logs >= low) & (by_logs <= high) & ((by_logs - rho).abs() > (plain - rho).abs())
        following = torch.where(fits, by_logs, plain)
        settled = (following - rho).abs() < eps**0.5 / 2
        following = torch.where(settled | ((following >= low) & (following <= high)), following, (low + high) / 2)
        rho, going = torch.where(going, following, rho), going & ~settled
        if may_stop and not going.any():
            break
    return Location(inside, polar, curved & (rho.abs() < far - 1), rho)


def _sides(rho: Tensor, r: Tensor, s: Tensor, t: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The two sides of the last entry of ``v = aU + bN``, times ``ρ² − ρ + 1``, and their slopes."""
    up, before = rho.exp(), rho - 1
    a, b, square, slope = before * r + s, r - rho * s, rho * before + 1, rho + before
    above = t.clamp_min(0)
    below = above - t
    return a * up + below * square, b / up + above * square, (a + r) * up + below * slope, above * slope - (b + s) / up
