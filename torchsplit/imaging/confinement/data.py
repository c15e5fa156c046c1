"""The images that fit the data to within the noise."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...linear.base import LinearOperator
from ...spaces import Vector, as_scalar, leaves, norm, ratio, scale

MARGIN = 4.0
"""Gaussian noise in ``m`` numbers is longer than ``σ(√m + t)`` with a probability of at most ``exp(−t²/2)``."""
ROUNDING = 1e-5
LONGEST_STEP = 100.0
"""In units of ``1/‖H‖²``. If no image fits the data, the half-space can lie arbitrarily far away."""


def length(v: Vector) -> Tensor:
    """The norm of each sample, in any units."""
    peak = torch.stack([t.detach().abs().reshape(len(t), -1).amax(1) for t in leaves(v)]).amax(0)
    return peak * norm(scale(ratio(1.0, peak), v))


def noise_bound(y: Vector, sigma: Tensor) -> Tensor:
    """A bound on the norm of the noise. An entry of ``y`` that is exactly zero counts as not measured."""
    count = sum((t != 0).reshape(len(t), -1).sum(1) * (2 if t.is_complex() else 1) for t in leaves(y))
    return sigma * (as_scalar(count, sigma).sqrt() + MARGIN) + ROUNDING * length(y)


class DataSet(NamedTuple):
    """The set ``‖Hx − y‖ ≤ radius``."""

    H: LinearOperator
    y: Vector
    radius: Tensor

    def misfit(self, x: Tensor) -> Tensor:
        """``‖Hx − y‖`` over the radius."""
        return ratio(length(self.H(x) - self.y), self.radius)

    def approach(self, x: Tensor) -> Tensor:
        """A step to the half-space ``⟨r, Hx − y⟩ ≤ radius·‖r‖``, where ``r`` is the present residual.

        That half-space holds the set, so the step brings ``x`` nearer to every image in it. It is the projection onto
        the set itself for a mask or single-coil MRI, if ``y`` is zero where nothing was measured.
        """
        residual = self.H(x) - self.y
        size, gain = length(residual), ratio(1.0, as_scalar(self.H.norm_bound(), x))
        normal = scale(gain, self.H.adjoint(scale(ratio(1.0, size), residual)))
        step = ratio(1.0, norm(normal).square()).clamp_max(LONGEST_STEP)
        return x - scale((size - self.radius).relu() * gain * step, normal)
