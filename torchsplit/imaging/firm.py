"""The restorer with one fixed convex prior."""

from typing import Any

import torch
from torch import Tensor, nn

from ..iterations.forward_backward import ForwardBackward
from ..learned.activations import PooledClip
from ..learned.ridge import Ridge
from ..linear.base import Identity, LinearOperator
from ..networks.equilibrium import Equilibrium
from ..operators.base import MonotoneOperator
from ..operators.least_squares import LeastSquares
from ..spaces import Scalar
from .restorer import Restorer


class FirmRestorer(Restorer):
    """The minimiser of ``½‖Hx − y‖² + R(x)``, for a learned convex ``R`` that depends on the noise level alone.

    Args:
        channels: 1 for gray, 3 for colour.
        filters: The number of filters in the prior.
        kernel_size: Their odd side.
        max_gain: The cap on the prior's Lipschitz constant.
        groups: The number of learned groups of filters whose responses are clipped together.
        window: The odd side of the neighbourhood that a group spans.
    """

    guarantee = "It converges, and as a denoiser it is firmly nonexpansive in y, end to end."

    def __init__(
        self,
        channels: int = 1,
        *,
        filters: int = 32,
        kernel_size: int = 7,
        max_gain: float = 64.0,
        groups: int = 16,
        window: int = 3,
    ) -> None:
        super().__init__()
        self.prior = Ridge(
            channels,
            filters=filters,
            kernel_size=kernel_size,
            max_gain=max_gain,
            B=PooledClip(filters, groups, window, 2),
        )
        self.exponent = nn.Parameter(torch.zeros(groups))
        self.network = Equilibrium(ForwardBackward(relaxation=1.0), tol=1e-5, max_iter=1000, backward_tol=1e-2)
        self.channels = channels
        self.architecture = {
            "channels": channels,
            "filters": filters,
            "kernel_size": kernel_size,
            "max_gain": max_gain,
            "groups": groups,
            "window": window,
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
        if guide is not None:
            raise ValueError("FirmRestorer has one fixed prior and takes no guide. Use an adaptive or a fast model.")
        data = self._checked(y, sigma, operator, strength)
        return self.network, data.y, {"C": LeastSquares(Identity(), data.y) + self._prior(data.sigma, data.y)}

    def _prior(self, sigma: Tensor, like: Tensor) -> MonotoneOperator:
        """The prior whose thresholds are powers of ``sigma``, and proportional to it outside the trained range."""
        relative = (10 * sigma).clamp_min(1e-12).log()[:, None]
        trained = (10 * sigma.clamp(*self.sigma_range)).log()[:, None]
        shift = relative + (0.3 + self.exponent.to(sigma.dtype)) * trained
        return self.prior.replace(B=self.prior.B.shifted(shift)).prepare(like)
