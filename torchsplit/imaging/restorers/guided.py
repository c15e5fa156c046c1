"""What the restorers with a guided prior share."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ...checks import checks_together, require_finite, require_same_device
from ...learned.ridge import GuidedRidge
from ...linear.base import Identity, LinearOperator
from ...operators.base import MonotoneOperator
from ...operators.closed_forms.least_squares import LeastSquares
from ...precision import full_precision
from ...spaces import Scalar, scale
from .base import Measurement, Restorer, Stage, constrained
from .guide import Guide
from .inversion import Inversion
from .objective import Objective

EARLIER_STAGES = 2


class GuidedRestorer(Restorer):
    """Each stage minimises ``½‖Hx − y‖² + ½Σ w·(Lx)²``, with weights ``w`` that a U-Net reads from a guide image.

    A subclass gives the network that does so.
    """

    boost: float
    """What `Inversion.weight` is given."""

    def __init__(
        self,
        channels: int,
        filters: int,
        kernel_size: int,
        max_gain: float,
        widths: Sequence[int],
        blocks: Sequence[int],
    ) -> None:
        super().__init__()
        self.prior = GuidedRidge(channels, filters=filters, kernel_size=kernel_size, max_gain=max_gain)
        self.guide = Guide(channels, filters, widths, blocks)
        self.channels = channels
        self.architecture = {
            "channels": channels,
            "filters": filters,
            "kernel_size": kernel_size,
            "max_gain": max_gain,
            "widths": list(widths),
            "blocks": list(blocks),
        }

    def problem(
        self,
        y: Tensor,
        sigma: Scalar,
        operator: LinearOperator | None = None,
        *,
        strength: Scalar = 1.0,
        guide: Tensor | None = None,
        constraint: MonotoneOperator | None = None,
    ) -> Stage:
        with checks_together():
            data = self._checked(y, sigma, operator, strength)
            if guide is not None:
                _check_guide(guide, data.back)
            fit = LeastSquares(Identity(), data.y) if data.operator is None else None
        if fit is None:
            return self._inversion(data, guide, constraint)
        y, sigma = data.y, data.sigma
        # Below the trained range the prior fades with the variance, so that no noise means no change.
        fade = (sigma / self.sigma_range[0]).clamp_max(1).square()
        prior = self._prior(y if guide is None else guide, sigma, y)
        C = Objective(fit, prior, fade, fixed=guide is not None)
        return self._denoising(constrained(C, constraint), y)

    def inherit(self, other: Restorer) -> None:
        super().inherit(other)
        assert isinstance(other, GuidedRestorer)
        self.guide.inherit(other.guide)

    def _denoising(self, operators: dict[str, Any], y: Tensor) -> Stage:
        """The stage that denoises ``y`` with these operators."""
        raise NotImplementedError

    def _finishing(self, operators: dict[str, Any], x: Tensor) -> Stage:
        """The stage that solves their problem from a close estimate."""
        raise NotImplementedError

    def _inversion(self, data: Measurement, guide: Tensor | None, constraint: MonotoneOperator | None) -> Stage:
        """The last of a few stages, each guided by the one before. The earlier ones carry no gradient."""
        with full_precision(data.back.device), checks_together():
            task = Inversion(data)
            x = task.smooth_estimate()
            if guide is None:
                first = task.first_level
                with torch.no_grad():
                    for stage in range(EARLIER_STAGES):
                        level = first * (task.level / first) ** (stage / EARLIER_STAGES)
                        prior = self._prior(scale(1 / task.white, task.guide(x, level)), level, x)
                        x = task.estimate(x, task.weight(level, self.boost), prior, 15)
                guide = task.guide(x, task.level)
            weight, prior = (
                task.weight(task.level, self.boost),
                self._prior(scale(1 / task.white, guide), task.level, x),
            )
            x = task.estimate(x, weight, prior, 100)
            C = Objective(task.fit(weight), prior, torch.ones_like(weight))
        return self._finishing(constrained(C, constraint), x)

    def _prior(self, guide: Tensor, sigma: Tensor, like: Tensor) -> MonotoneOperator:
        """The prior for a guide with noise of level ``sigma``, prepared for images like ``like``."""
        low, high = self.sigma_range
        # Above the trained range, the guide is scaled down into it.
        guide, level = scale(high / sigma.clamp_min(high), guide), sigma.clamp(low, high)
        if guide.is_complex():  # An edge in either part is kept.
            logits = torch.minimum(self.guide(guide.real, level), self.guide(guide.imag, level))
        else:
            logits = self.guide(guide, level)
        with full_precision(like.device), checks_together():
            # In place, since fresh memory of this size costs more than the arithmetic.
            return self.prior._weighted(logits.to(sigma.dtype).sigmoid_()).prepare(like)

    def prior_for(self, guide: Tensor, sigma: Scalar) -> MonotoneOperator:
        """The prior for a guide image with this noise level, as a ``C`` for an iteration of your own."""
        data = self._checked(guide, sigma, None, 1.0)
        return self._prior(data.y, data.sigma, data.y)


def _check_guide(guide: Tensor, like: Tensor) -> None:
    if not isinstance(guide, Tensor) or not (guide.is_floating_point() or guide.is_complex()):
        raise TypeError("guide must be a floating-point tensor.")
    if guide.shape != like.shape:
        raise ValueError(f"guide must have the restored image's shape, {tuple(like.shape)}, not {tuple(guide.shape)}.")
    require_same_device(guide, "The guide", like)
    require_finite(guide, "guide")
