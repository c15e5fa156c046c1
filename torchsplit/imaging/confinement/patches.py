"""Balls on the patches of an image, and how wide they are before calibration."""

from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from ...linear.gradient import Gradient
from ...operators.closed_forms.projections import squared_modulus
from ...operators.closed_forms.sets import ConvexSet
from ...spaces import ratio, root, scale, select
from .data import length

FARTHEST = 1e9
"""In radii. Cutting an offset to this is a projection onto a box around the balls, and keeps its square finite."""
FLOOR = 0.1


def patch_means(values: Tensor, patch: int) -> Tensor:
    """The mean over the channels and over each patch. Patches tile the image, and those at its far edges are cut."""
    pool: Any = getattr(functional, f"avg_pool{values.ndim - 2}d")
    return pool(values.mean(1, keepdim=True), [min(patch, side) for side in values.shape[2:]], ceil_mode=True)


def patch_sizes(v: Tensor, patch: int) -> Tensor:
    """The root mean square of each patch."""
    peak = v.detach().abs().flatten(1).amax(1)  # Squares may underflow or overflow.
    return scale(peak, root(patch_means(squared_modulus(scale(ratio(1.0, peak), v)), patch)))


def per_pixel(values: Tensor, like: Tensor, patch: int) -> Tensor:
    """One value for each patch, repeated over its pixels."""
    for axis in range(2, like.ndim):
        values = values.repeat_interleave(patch, axis).narrow(axis, 0, like.shape[axis])
    return values


def widths(reference: Tensor, patch: int) -> Tensor:
    """The radii up to one factor. A reference errs most where it has edges, and on the patches beside them.

    No guarantee depends on this rule. On MRI the square root gave smaller radii than a proportional rule did.
    """
    ndim = reference.ndim - 2
    edges = patch_sizes(Gradient(ndim)(reference), patch)
    pool: Any = getattr(functional, f"avg_pool{ndim}d")
    around = pool(functional.pad(edges, [1, 1] * ndim, mode="replicate"), 3, stride=1)
    usual = edges.flatten(1).mean(1) + 1e-2 * reference.abs().flatten(1).mean(1)
    return scale(usual, root(scale(ratio(0.5, usual), edges + around)) + FLOOR)


def whole_size(v: Tensor) -> Tensor:
    """The root mean square of each sample."""
    return length(v) / v[0].numel() ** 0.5


def within(x: Tensor, center: Tensor, radius: Tensor) -> Tensor:
    """The projection onto one ball for the whole image. It stays in any convex set that holds ``x`` and ``center``."""
    distance = whole_size(x - center)
    return select(distance <= radius, x, center + scale(ratio(radius, distance), x - center))


class PatchBalls(ConvexSet):
    """The images whose root mean square distance from ``center``, on each patch, is at most that patch's ``radius``."""

    center: Tensor
    radius: Tensor

    def __init__(self, center: Tensor, radius: Tensor, patch: int) -> None:
        super().__init__()
        self.hold("center", center)
        self.hold("radius", radius)
        self.patch = patch

    def project(self, x: Tensor) -> Tensor:
        inverse = per_pixel(ratio(1.0, self.radius), x, self.patch)
        offset = x - self.center
        parts = [offset.real, offset.imag] if x.is_complex() else [offset]
        parts = [(part * inverse).clamp(-FARTHEST, FARTHEST) for part in parts]
        offset = torch.complex(*parts) if x.is_complex() else parts[0]
        square = patch_means(squared_modulus(offset), self.patch)
        inside = per_pixel((square <= 1) & (ratio(1.0, self.radius) > 0), x, self.patch)
        shrink = per_pixel(self.radius * square.clamp_min(1).rsqrt(), x, self.patch)
        return torch.where(inside, x, self.center + shrink * offset)
