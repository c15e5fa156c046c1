"""Reconstruction from photon counts: the Poisson likelihood with a guided prior, on non-negative images.

Shot noise has the variance ``v`` of the local brightness, and ``2√v`` has noise of level 1. So the U-Net reads that
square root, where `Inversion`'s rules for white noise apply, and the prior's weights are divided by ``v``. That is why
one rule for the weight serves dim and bright images. Its constants were tuned on validation images.
"""

import torch
from torch import Tensor

from ...iterations.methods.condat_vu import CondatVu
from ...linear.base import LinearOperator
from ...linear.mask import Mask
from ...networks.solver import solve
from ...operators.base import MonotoneOperator
from ...operators.closed_forms.barriers import Poisson
from ...operators.closed_forms.least_squares import LeastSquares
from ...operators.closed_forms.sets import Box
from ...precision import full_precision
from ...spaces import entry_sum, inner, norm, ratio, scale, select
from .base import Measurement
from .guided import EARLIER_STAGES, GuidedRestorer
from .inversion import Inversion
from .planes import Shares
from .posterior import Posterior, pooled
from .stages import cut_short

FLOOR = 3 / 8
"""Added to a variance in photons, as in Anscombe's transform."""
CONTRAST = 1.4
"""What stands for white in the guide is this many times the span of ``√v``."""
PULL = 1.4
"""A factor on the data's pull on a guide."""
NEWTON_STEPS = 30
TINY = 1e-4
"""A background of this many photons keeps the logarithm finite where the image is black."""


@torch.no_grad()
def from_counts(
    model: GuidedRestorer,
    counts: Tensor,
    H: LinearOperator,
    background: Tensor,
    shares: Shares,
    strength: float = 1.0,
    white: Tensor | None = None,
) -> tuple[Tensor, Posterior]:
    """The image ``x ≥ 0`` for ``counts ~ Poisson(Hx + background)``, and Laplace's approximation of its posterior."""
    with full_precision(counts.device):
        data = _Counts(counts, H, background)
        task, x = data.start()
        top = quantiles(x, 0.999)[0] / 0.9 if white is None else white * data.gain
        floor = data.haze + FLOOR + 0.1 * _mean(x)
        span = (CONTRAST * ((top + floor).sqrt() - floor.sqrt())).clamp_min(1.0)
        task.assume(strength / span)
        last, first = task.level, task.first_level
        # The fewer the photons, the less of the model's usual boost the data get.
        boost = (0.28 * (0.45 / task.sigma) ** 0.35).clamp(0.25, 1) * (1 + model.boost) - 1
        for stage in range(EARLIER_STAGES + 1):
            level = first * (last / first) ** (stage / EARLIER_STAGES)
            variance = pooled(x) + _each(floor, x)
            guide = 2 * (x + _each(floor, x)).sqrt() + data.detail(x, variance, floor, PULL * task.pull(level))
            prior = None  # A volume's is large, so the last one goes first.
            local = _each(floor, x) / variance.mean(1, keepdim=True)
            prior = model._prior(scale(1 / span, guide), level, x, shares, local)
            weight = floor * task.weight(level, boost) / strength**2
            x = data.descend(x, weight, prior, variance, NEWTON_STEPS if stage == EARLIER_STAGES else 1)
        assert prior is not None
        x = data.with_flux(data.solved(x, weight, prior))
        information = (data.mean(x) + FLOOR).rsqrt()
        fit = LeastSquares(Mask(information) @ data.H, torch.zeros_like(counts), weight=weight)
    root = variance.sqrt()
    return scale(1 / data.gain, x), Posterior(fit, prior, weight.sqrt() / data.gain, task.doubt(), lambda v: root * v)


class _Counts:
    """The data, with the operator scaled so that a constant image gives about that many photons.

    Attributes:
        gain: the factor by which the images here exceed the user's.
        haze: the mean background.
    """

    def __init__(self, counts: Tensor, H: LinearOperator, background: Tensor) -> None:
        ones = torch.ones_like(H.adjoint(counts))
        flat = H(ones)
        self.gain = ratio(inner(flat, flat), entry_sum(flat))
        self.H = (H * (1 / self.gain)).prepare(ones)
        # An entry that no light reaches says nothing of the image.
        self.lit = (flat > 1e-5 * _each(self.gain, flat)).to(flat.dtype)
        self.y, self.background = counts.clamp_min(0) * self.lit, background * self.lit + TINY
        self.signal = (counts - background) * self.lit
        self.haze = entry_sum(self.background) / entry_sum(self.lit)

    def mean(self, x: Tensor) -> Tensor:
        """The expected counts."""
        return self.H(x).clamp_min(0) + self.background

    def start(self) -> tuple[Inversion, Tensor]:
        """The operator's measures, and a smooth positive estimate."""
        usual = (entry_sum(self.y) / entry_sum(self.lit)).clamp_min(TINY)
        peak = torch.maximum(quantiles(pooled(self.signal) if self.y.ndim > 2 else self.signal, 0.999)[0], usual.sqrt())
        y = scale(1 / peak, self.signal)
        task = Inversion(Measurement(y, usual.sqrt() / peak, self.H, self.H.adjoint(y)))
        x = scale(peak, task.smooth_estimate())
        return task, torch.maximum(x, _each(0.05 * _mean(x.abs()), x))

    def detail(self, x: Tensor, variance: Tensor, floor: Tensor, pull: Tensor) -> Tensor:
        """A move toward the data in units of the local noise, which brings back detail along with that noise."""
        mean, root = self.mean(x), variance.sqrt()
        trust = _each(pull, mean) / (mean + _each(floor - self.haze, mean))
        slope = root * self.H.adjoint(trust * (self.y - mean))
        return cut_short(lambda v: v + root * self.H.adjoint(trust * self.H(root * v)), slope, 15, 1e-2)

    def descend(self, x: Tensor, weight: Tensor, prior: MonotoneOperator, variance: Tensor, steps: int) -> Tensor:
        """Projected Newton steps toward the minimiser. They only give a guide or a start, so they need no theorem."""
        P, root = prior.linear_part(), variance.sqrt()
        assert P is not None
        active = torch.ones_like(weight, dtype=torch.bool)
        for _ in range(steps):
            mean, smoothing = self.mean(x), P(x)
            slope = scale(weight, self.H.adjoint(self.lit - self.y / mean)) + smoothing
            free = root * ((x > 1e-3 * root) | (slope < 0))
            # Between the Hessian, which is 0 where nothing was counted, and its expectation.
            curvature = scale(weight / 2, (self.y / mean + 1) / (mean + 0.01))

            def hessian(v: Tensor, free: Tensor = free, curvature: Tensor = curvature) -> Tensor:
                return free * (self.H.adjoint(curvature * self.H(free * v)) + P(free * v))

            move = torch.where(free > 0, -free * cut_short(hessian, free * slope, 20, 0.05), -x)
            before, waiting = x, active
            for _ in range(8):
                change = (before + move).clamp_min(0) - before
                shift = self.mean(before + change) - mean
                misfit = entry_sum(shift - self.y * (shift / mean).log1p())
                better = waiting & (weight * misfit + inner(change, smoothing + P(change) / 2) < 0)
                x, waiting, move = select(better, before + change, x), waiting & ~better, move / 3
                if not waiting.any():
                    break
            active = active & (norm((x - before) / root) > 2e-3 * x[0].numel() ** 0.5)
            if not active.any():
                break
        return x

    def solved(self, x: Tensor, weight: Tensor, prior: MonotoneOperator) -> Tensor:
        """The minimiser, by a method that converges from any start, or a warning."""
        unit = _mean(x + _each(self.haze, x)).clamp_min(TINY)
        y, background = scale(1 / unit, self.y), scale(1 / unit, self.background)
        fit = Poisson(y, weight=_each(weight / unit, y), background=background)
        method = CondatVu(Box(0.0), fit, self.H, prior)
        start = [scale(1 / unit, x), scale(weight / unit, 1 - self.y / self.mean(x))]
        found = solve(method, start[0], tol=1e-4, max_iter=2000, warm_start=start)
        return scale(unit, found.x.clamp_min(0))

    def with_flux(self, x: Tensor) -> Tensor:
        """``x`` scaled to explain every photon above the background. The prior takes away a little."""
        return scale(ratio(entry_sum(self.signal).clamp_min(0), entry_sum(self.H(x))), x)


def quantiles(x: Tensor, *levels: float) -> Tensor:
    """Those of each sample, of shape ``(levels, batch)``."""
    values = x.flatten(1)
    return torch.stack([values.kthvalue(1 + round(level * (values.shape[1] - 1))).values for level in levels])


def _mean(x: Tensor) -> Tensor:
    return x.flatten(1).mean(1)


def _each(value: Tensor, like: Tensor) -> Tensor:
    return value.view(-1, *[1] * (like.ndim - 1))
