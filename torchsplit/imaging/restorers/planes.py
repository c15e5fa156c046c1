"""A prior for images as a prior for volumes: its weighted mean over the three families of planes."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeAlias

import torch
from torch import Tensor

from ...component import Cost
from ...learned.stencil import Stencil
from ...linear.base import LinearOperator
from ...linear.inputs import is_untraced
from ...operators.inner.iterated import Explicit
from ...precision import full_precision
from ...spaces import Scalar
from .stages import recomputed

SLAB = 2**16
"""About this many voxels are worked on at a time on a CPU, and 64 times as many elsewhere."""
STENCILS = 2**29
"""The bytes that stencils may take. Planes beyond that go through the filters, which is about three times slower."""
LARGE = 2**22
"""Above this many voxels in a sample, what the weights are made from is kept in half precision."""
THIN = 8
"""Planes narrower than this count for less, since the U-Net sees too little of them."""

Shares: TypeAlias = tuple[float, ...] | None
"""The weights of the planes across each axis of a volume, which sum to at most 1. ``None`` for an image."""
Weights: TypeAlias = Callable[[], Tensor]
"""Gives the local weights of some planes, in [0, 1], and the same ones each time."""


def plane_shares(like: Tensor, spacing: Sequence[float] | None, *, converged: bool = True) -> Shares:
    """How much each family of planes counts. One with coarse pixels counts for less, as its neighbours differ more.

    The families together smooth more than one does, so at a solution the shares are scaled down by their own norm. A
    few layers stop short of that solution, and take the plain mean. Both rules were chosen on validation volumes.
    """
    if like.ndim != 5:
        if spacing is not None:
            raise ValueError(
                f"spacing is for volumes (batch, 1, depth, height, width), but the result is {tuple(like.shape)}."
            )
        return None
    try:
        steps = [1.0] * 3 if spacing is None else [float(step) for step in spacing]
    except (TypeError, ValueError):
        steps = []
    if len(steps) != 3 or not all(0 < step < math.inf for step in steps):
        raise ValueError(f"spacing must be three positive numbers, for depth, height and width, not {spacing!r}.")
    shares = []
    for axis in range(3):
        narrowest = min(n for other, n in enumerate(like.shape[2:]) if other != axis)
        # A plane's pixels have the area of a voxel's volume over the step across the plane.
        shares.append((steps[axis] / max(steps)) ** 2 * min(1, (narrowest - 1) / (THIN - 1)))
    if not (total := sum(shares)):
        return 1.0, 0.0, 0.0
    factor = math.hypot(*shares) / total if converged else 1.0
    return tuple([factor * share / total for share in shares])


class Planes(Explicit):
    """``x ↦ Σ share · L*(w ⊙ Lx)``, where ``L`` filters each plane of a family, and the sum is over the families.

    Each term is the gradient of a convex quadratic and ``‖L‖²``-Lipschitz, and the shares sum to at most 1. So the
    whole has the constants of the prior for images. The weights would take hundreds of bytes a voxel, so they are
    made again, a slab of planes at a time, whenever they are needed.

    Args:
        L: filters for gray images.
        weights: makes a slab's `Weights` from its guides, levels and local factors, and whether to save memory.
        shares: those of the families.
        like: a volume.
        guides: the volumes that the weights are read from.
        level: the noise level of each sample.
        local: a factor on the weights at each voxel, if any.
    """

    is_subdifferential = follows_dtype = True
    evaluation_cost = Cost.HEAVY

    def __init__(
        self,
        L: LinearOperator,
        weights: Callable[[list[Tensor], Tensor, Tensor | None, bool], Weights],
        shares: Sequence[float],
        like: Tensor,
        guides: list[Tensor],
        level: Tensor,
        local: Tensor | None = None,
    ) -> None:
        super().__init__()
        with full_precision(like.device):
            self.L: Any = L.prepare(like[:1, :, 0])
        self.shape, self.tolerance = like.shape, None
        self.families: list[tuple[int, float, int, list[_Slab]]] = []
        room, small = STENCILS, like[0].numel() > LARGE
        for axis, share in enumerate(shares, 2):
            if not share:
                continue
            size = max(1, SLAB * (1 if like.is_cpu else 64) * like.shape[axis] // like[0].numel())
            parts = zip(*[_planes(guide, axis).split(size) for guide in guides], strict=True)
            levels = level.repeat_interleave(like.shape[axis]).split(size)
            factors = [None] * len(levels) if local is None else _planes(local, axis).split(size)
            slabs = []
            for part, own, factor in zip(parts, levels, factors, strict=True):
                room -= Stencil.bytes_for(self.L, part[0])
                slabs.append(_Slab(weights(list(part), own, factor, small), own.dtype if room > 0 else None))
            self.families.append((axis, share, size, slabs))

    def forward(self, x: Tensor) -> Tensor:
        return self._summed(x, lambda slab, planes, share: share * slab.apply(self.L, planes))

    def shaken(self, like: Tensor, noise: Callable[[Tensor], Tensor]) -> Tensor:
        """A draw whose covariance is this operator, given white ``noise`` like any tensor."""

        def draw(slab: _Slab, planes: Tensor, share: float) -> Tensor:
            weights = slab.weights()
            return self.L.adjoint((share * weights).sqrt_() * noise(planes.expand_as(weights)))

        return self._summed(like, draw)

    def _summed(self, x: Tensor, function: Callable[["_Slab", Tensor, float], Tensor]) -> Tensor:
        if x.shape != self.shape:
            raise ValueError(f"This prior is for volumes of shape {tuple(self.shape)}, not {tuple(x.shape)}.")
        total = torch.zeros_like(x)
        with full_precision(x.device):
            for axis, share, size, slabs in self.families:
                pairs = zip(slabs, _planes(x, axis).split(size), strict=True)
                planes = torch.cat([function(slab, part, share) for slab, part in pairs])
                total = total + planes.unflatten(0, (len(x), -1)).movedim(1, axis)
        return total

    def linear_part(self) -> Callable[[Tensor], Tensor]:
        return self.forward

    @property
    def lipschitz(self) -> Scalar:
        return self.L.norm_bound() ** 2

    @property
    def cocoercivity(self) -> Scalar:
        return 1 / self.lipschitz


class _Slab:
    """Some planes of one family. It may keep a `Stencil` for inputs of the precision ``keeps``."""

    def __init__(self, weights: Weights, keeps: torch.dtype | None) -> None:
        self.weights, self.keeps = weights, keeps
        self.stencil: Stencil | None = None

    def apply(self, L: Any, planes: Tensor) -> Tensor:
        plain = not torch.is_grad_enabled() and is_untraced(planes)
        if not (plain and planes.real.dtype == self.keeps and Stencil.suits(L)):
            return recomputed(partial(self._through_filters, L), planes)
        if self.stencil is None:
            self.stencil = Stencil(L, self.weights())
        return self.stencil(planes)

    def _through_filters(self, L: Any, planes: Tensor) -> Tensor:
        return L.adjoint(L(planes) * self.weights().to(planes.real.dtype))


def _planes(x: Tensor, axis: int) -> Tensor:
    """The planes across an axis of a batch of volumes, as a batch of images."""
    return x.movedim(axis, 1).flatten(0, 1)
