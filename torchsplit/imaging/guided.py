"""What the restorers with a guided prior share."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ..checks import require_finite, require_same_device
from ..learned.ridge import GuidedRidge
from ..linear.base import Identity, LinearOperator
from ..operators.base import MonotoneOperator
from ..operators.least_squares import LeastSquares
from ..spaces import Scalar, scale
from .guide import Guide
from .objective import Objective
from .restorer import Measurement, Restorer


class GuidedRestorer(Restorer):
    """Each stage minimises ``½‖Hx − y‖² + ½Σ w·(Lx)²``, with weights ``w`` that a U-Net reads from a guide image.

    A subclass gives the ``network`` that does so.
    """

    network: nn.Module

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
    ) -> tuple[Any, Tensor, dict[str, Any]]:
        data = self._checked(y, sigma, operator, strength)
        if guide is not None:
            _check_guide(guide, data.back)
        if data.operator is None:
            return self._denoising(data.y, data.sigma, data.y if guide is None else guide)
        return self._inversion(data, guide)

    def inherit(self, other: Restorer) -> None:
        super().inherit(other)
        assert isinstance(other, GuidedRestorer)
        self.guide.inherit(other.guide)

    def _denoising(self, y: Tensor, sigma: Tensor, guide: Tensor) -> tuple[Any, Tensor, dict[str, Any]]:
        C = Objective(LeastSquares(Identity(), y), *self._prior(guide, sigma, y))
        return self.network, self._start(C, y), {"C": C}

    def _inversion(self, data: Measurement, guide: Tensor | None) -> tuple[Any, Tensor, dict[str, Any]]:
        raise NotImplementedError

    def _start(self, C: MonotoneOperator, x: Tensor) -> Tensor:
        """Where the network starts on ``Cx = 0``, given an estimate."""
        return x

    def _prior(self, guide: Tensor, sigma: Tensor, like: Tensor) -> tuple[MonotoneOperator, Tensor]:
        """The prior for a guide with noise of level ``sigma``, prepared for images like ``like``, and its weight."""
        low, high = self.sigma_range
        # Above the trained range the guide is scaled down into it. Below, the prior fades with the variance.
        guide = scale(high / sigma.clamp_min(high), guide)
        level = sigma.clamp(low, high)
        if guide.is_complex():  # An edge in either part is kept.
            logits = torch.minimum(self.guide(guide.real, level), self.guide(guide.imag, level))
        else:
            logits = self.guide(guide, level)
        return self.prior(logits.to(sigma.dtype)).prepare(like), (sigma.clamp_max(low) / low).square()


def _check_guide(guide: Tensor, like: Tensor) -> None:
    if not isinstance(guide, Tensor) or not (guide.is_floating_point() or guide.is_complex()):
        raise TypeError("guide must be a floating-point tensor.")
    if guide.shape != like.shape:
        raise ValueError(f"guide must have the restored image's shape, {tuple(like.shape)}, not {tuple(guide.shape)}.")
    require_same_device(guide, "The guide", like)
    require_finite(guide, "guide")
