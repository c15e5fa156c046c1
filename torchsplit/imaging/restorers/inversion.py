"""The rules by which a prior trained to denoise serves any linear operator.

They choose noise levels, weights and starting points, on which no guarantee depends. Their constants were tuned on
validation photographs under blur, masks, downsampling, MRI and CT together.
"""

import torch
from torch import Tensor

from ...checks import is_concrete, refuse_mapping
from ...linear.gradient import Gradient
from ...operators.base import MonotoneOperator
from ...operators.calculus.composite import Composite
from ...operators.closed_forms.least_squares import LeastSquares
from ...operators.closed_forms.losses import SquaredL2
from ...spaces import Scalar, inner, norm, ratio, scale
from .base import Measurement
from .posterior import doubt_for
from .stages import cut_short, toward_zero

FIRST_LEVEL = 18 / 255
LEAST_NOISE = 0.001
USUAL = 0.05, 2.0
"""The peaks of a back-projection, over `seen` for the lower one, within which images are taken to lie in [0, 1]."""
MOST_WEIGHT = 1000.0
"""Noiseless data get a large weight rather than an infinite one."""


class Inversion:
    """A measurement in the units where ``‖H‖`` is about 1.

    Everything here has its exact gradient where autograd is recording.

    Attributes:
        white: What stands for 1 in the image: 1, unless the data are clearly in other units.
        sigma: The noise level in those units.
        seen: The mean eigenvalue of ``H*H``: 1 for the identity, ½ for a mask that keeps half, little for a wide blur.
        level: The level of the denoiser whose prior suits the problem. For the identity it is ``sigma``.
        first_level: The higher level at which a guided model's stages begin.
    """

    def __init__(self, data: Measurement) -> None:
        assert data.operator is not None
        refuse_mapping(data.back, "A restorer with an operator")
        self.data = data
        self.H = data.operator.prepare(data.back)
        # Estimates, since a certified bound may be loose. Every sample gets the same probe.
        probe = torch.randn(data.back.shape[1:], generator=torch.Generator().manual_seed(0), device="cpu")
        self.probe = probe = probe.to(data.back).expand_as(data.back)
        direction = probe + 1
        for _ in range(6):
            direction = self.H.normal(scale(ratio(1.0, norm(direction)), direction))
        self.unit = torch.where(norm(direction) > 0, ratio(1.0, norm(direction)), 1)
        self.back = scale(self.unit, data.back)
        echo = self._normal(probe)
        self.seen = ratio(inner(probe, echo), inner(probe, probe)).clamp(0, 1)
        # 0 where each component is seen whole or not at all, as by a mask. Near 1 where most are only faint, as
        # through a blur: undoing that amplifies the noise, which calls for the prior of a higher level.
        self.faint = (1 - ratio(inner(echo, echo), inner(probe, echo))).clamp(0, 1)
        peak = self.back.abs().flatten(1).amax(1)
        self.white = torch.ones_like(peak)
        foreign = (peak > 0) & ((peak < USUAL[0] * self.seen) | (peak > USUAL[1]))
        if is_concrete(peak) and foreign.any():
            self.sigma = torch.full_like(peak, 0.005)
            self.white = torch.where(foreign, self.smooth_estimate().abs().flatten(1).amax(1), 1)
        self.assume((data.sigma * self.unit.sqrt() / self.white).clamp_min(LEAST_NOISE))

    def assume(self, sigma: Tensor) -> None:
        """Set the levels for this noise."""
        self.sigma = sigma
        unseen = 0.024 * (100 * self.sigma) ** 0.35 * (1 + 0.45 * self.faint * (100 * self.sigma) ** 0.6)
        self.level = torch.lerp(unseen.square(), self.sigma.square(), self.seen).sqrt()
        self.first_level = (self.level * (1 + 3.5 * self.faint)).clamp_min(FIRST_LEVEL)

    def weight(self, level: Tensor, boost: Scalar) -> Tensor:
        """The weight of the data against the prior of a denoiser for ``level``.

        That prior overstates its case where it does not face white noise of its level. There the ratio of the variances
        is raised by a factor of up to ``1 + boost``.
        """
        return (self.temperature(level, boost) / self.sigma).square().clamp_max(MOST_WEIGHT)

    def temperature(self, level: Tensor, boost: Scalar) -> Tensor:
        """The ``τ`` for which that prior, over ``τ²``, is taken as the image's negative log-density."""
        return level * (1 + boost * (1 - self.seen.sqrt() * self.sigma / level).clamp_min(0)).sqrt()

    def doubt(self) -> Tensor:
        """The weight of the prior's bias in error bars."""
        signal = (0.3 / self.sigma).square()
        hidden = cut_short(lambda v: v + scale(signal, self._normal(v)), self.probe, 30, 1e-2)
        return doubt_for(ratio(inner(self.probe, hidden), inner(self.probe, self.probe)).clamp(0, 1), self.level)

    def fit(self, weight: Scalar) -> LeastSquares:
        """The data term."""
        assert self.data.operator is not None
        H = self.data.operator if torch.is_grad_enabled() else self.H
        return LeastSquares(H, self.data.y, weight=weight * self.unit)

    def smooth_estimate(self) -> Tensor:
        """Least squares with a penalty on the squared gradient, from the best constant image."""
        ones, D = torch.ones_like(self.back), Gradient(self.back.ndim - 2)
        flat = scale(ratio(inner(self.back, ones), inner(self._normal(ones), ones)), ones)
        penalty = (self.sigma / 0.03).square().clamp(0.003, 1)
        return toward_zero(self.fit(1.0) + Composite(SquaredL2(penalty), D), flat, reduction=3e-4, max_iter=100)

    def guide(self, x: Tensor, level: Tensor) -> Tensor:
        """``x`` moved toward the data, which brings back detail along with noise of about ``level``."""
        return toward_zero(self.fit(self.pull(level)) + SquaredL2(center=x), x, reduction=1e-2, max_iter=15)

    def pull(self, level: Tensor) -> Tensor:
        """The weight of the data in that move."""
        return (4 / (1.02 - self.seen) * (level / self.sigma).square()).clamp_max(MOST_WEIGHT)

    def estimate(
        self, x: Tensor, weight: Tensor, prior: MonotoneOperator, max_iter: int, reduction: float = 5e-3
    ) -> Tensor:
        """``x`` moved toward the solution for a linear prior."""
        return toward_zero(self.fit(weight) + prior, x, reduction=reduction, max_iter=max_iter)

    def _normal(self, x: Tensor) -> Tensor:
        return scale(self.unit, self.H.normal(x))
