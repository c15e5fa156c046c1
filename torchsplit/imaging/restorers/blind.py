"""The denoiser that needs no noise level."""

from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from ...linear.base import Identity, LinearOperator
from ...operators.base import MonotoneOperator
from ...operators.closed_forms.least_squares import LeastSquares
from ...precision import full_precision
from ...spaces import Scalar, ratio
from .base import Stage, constrained
from .fast import FastRestorer
from .objective import Objective

LEVEL = 0.1
"""The noise level to which the guide's view of an image is scaled."""
WINDOW = 13


class BlindRestorer(FastRestorer):
    """A `FastRestorer` that denoises without being told the level, for training on measured data.

    Its guide sees the image in units of the noise around each pixel. So the level may vary with the signal, and
    ``model(a·y + b) = a·model(y) + b`` for ``a > 0``. The arguments are those of `FastRestorer`.

    It takes no volumes, and gives no error bars, which need a noise level.
    """

    _takes_volumes = False
    # Reading a property without a getter leads to `Restorer.__getattr__`, which names the models that have these.
    sample = interval = calibrate = property()

    def forward(
        self,
        y: Tensor,
        sigma: Scalar | None = None,
        operator: LinearOperator | None = None,
        *,
        strength: Scalar = 1.0,
        guide: Tensor | None = None,
        constraint: MonotoneOperator | None = None,
        spacing: Sequence[float] | None = None,
    ) -> Tensor:
        """Denoise images of shape ``(batch, channels, height, width)``, in any units."""
        network, x0, operators = self.problem(
            y, sigma, operator, strength=strength, guide=guide, constraint=constraint, spacing=spacing
        )
        return network(x0, **operators)

    def problem(
        self,
        y: Tensor,
        sigma: Scalar | None = None,
        operator: LinearOperator | None = None,
        *,
        strength: Scalar = 1.0,
        guide: Tensor | None = None,
        constraint: MonotoneOperator | None = None,
        spacing: Sequence[float] | None = None,
    ) -> Stage:
        if any(value is not None for value in (sigma, operator, guide, spacing)):
            raise ValueError("A BlindRestorer only denoises, and finds the level itself: give it y and a strength.")
        data = self._checked(y, LEVEL, None, strength)
        if y.is_complex():
            raise TypeError("A BlindRestorer takes real images.")
        with full_precision(y.device):
            centred = data.y - data.y.mean((2, 3), keepdim=True)
            view = ratio(centred, centred.detach().abs().amax((1, 2, 3), keepdim=True))
            local = (LEVEL**2 / data.sigma.view(-1, 1, 1, 1)) / (_local_noise(view) + 1e-4)
        logits = self.guide(view, torch.full_like(data.sigma, LEVEL), local)
        with full_precision(y.device):
            prior = self.prior(logits.to(data.y.dtype)).prepare(data.y)
        fit = LeastSquares(Identity(), data.y)
        return self._denoising(constrained(Objective(fit, prior, torch.ones_like(data.sigma)), constraint), data.y)


def _local_noise(y: Tensor) -> Tensor:
    """The noise level around each pixel, from the second difference along both axes (Immerkær, 1996)."""
    detail = F.pad(y, (1, 1, 1, 1), mode="replicate").diff(2, -1).diff(2, -2).abs().mean(1, keepdim=True)
    for window in ((WINDOW, 1), (1, WINDOW)):
        detail = F.avg_pool2d(detail, window, 1, (window[0] // 2, window[1] // 2), count_include_pad=False)
    return detail * ((torch.pi / 2) ** 0.5 / 6)
