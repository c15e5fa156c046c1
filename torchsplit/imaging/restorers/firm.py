"""The restorer with one fixed convex prior."""

from typing import Any

import torch
from torch import Tensor, nn

from ...learned.activations import PooledClip
from ...learned.ridge import Ridge
from ...linear.base import Identity, LinearOperator
from ...networks.engine.shortcuts import quasi_newton
from ...operators.base import MonotoneOperator
from ...operators.closed_forms.least_squares import LeastSquares
from ...operators.coefficients import checked_weight, fit_weight
from ...operators.inner.iterated import Explicit
from ...precision import full_precision
from ...spaces import Scalar
from .base import Restorer, Stage, constrained
from .inversion import Inversion
from .objective import Objective, equilibrium, for_training
from .spectrum import filtered

STIFF_SHARE = 0.1
"""About how much of the filters' response is left after clipping, for a preconditioner."""


class FirmRestorer(Restorer):
    """The minimiser of ``½‖Hx − y‖² + R(x)``, for a learned convex ``R`` that depends on the noise level alone.

    In training mode the tolerances are looser.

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
        # The error is about the residual times the gain, which is high here.
        self.network = equilibrium(2e-6, 5000)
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
        constraint: MonotoneOperator | None = None,
    ) -> Stage:
        if guide is not None:
            raise ValueError("FirmRestorer has one fixed prior and takes no guide. Use an adaptive or a fast model.")
        data = self._checked(y, sigma, operator, strength)
        if data.operator is None:
            x, level, white, fit = data.y, data.sigma, None, LeastSquares(Identity(), data.y)
        else:
            with full_precision(y.device):
                task = Inversion(data)
                white = task.white
                x, level, fit = task.smooth_estimate(), task.level, task.fit(task.weight(task.level, boost=1.0))
        C = Objective(fit, self._prior(level, white), torch.ones_like(level), fixed=data.operator is None)
        # With this prior's high gain, training solves ten times as tightly as the adaptive model's does.
        network = for_training(self.network, 2e-5) if self.training else self.network
        with full_precision(y.device), torch.no_grad():
            ready = C.prepare(x)
            tol = network.tol / 2 * (20 * level).clamp(0.3, 1)  # Faint noise leaves less room for error.
            if data.operator is None:
                gain = 1 / (1 + STIFF_SHARE * _response(ready.prior.L.weight, x))
                x = quasi_newton(ready, x, 400, tol=tol, precondition=lambda v: filtered(v, gain))
            else:  # The prior's response then says little about the whole problem's.
                x = quasi_newton(ready, x, 400, tol=tol)
        return network, x, constrained(C, constraint)

    def as_operator(self, sigma: Scalar) -> MonotoneOperator:
        """The prior for this noise level, whose resolvent at step 1 is the denoiser. It follows the model's weights.

        Example:
            >>> y = torch.rand(1, 1, 8, 8)
            >>> layer = ts.ForwardBackward(A=ts.Box(0.0, 1.0), C=ts.load("firm-gray").as_operator(0.1))
            >>> ts.certify(ts.Unrolled(layer, depth=3), y, C=ts.LeastSquares(ts.Identity(), y)).status
            'proved'
        """
        return _Prior(self, sigma)

    def _prior(self, sigma: Tensor, white: Tensor | None = None) -> MonotoneOperator:
        """The prior whose thresholds are powers of ``sigma``, and proportional to it outside the trained range."""
        relative = (10 * sigma).clamp_min(1e-12).log()[:, None]
        trained = (10 * sigma.clamp(*self.sigma_range)).log()[:, None]
        shift = relative + (0.3 + self.exponent.to(sigma.dtype)) * trained
        shift = shift if white is None else shift + white.log()[:, None]
        return self.prior.replace(B=self.prior.B.shifted(shift))


def _response(filters: Tensor, like: Tensor) -> Tensor:
    """The frequency response of ``L*L`` on the grid of ``like``, through the filters' summed correlation."""
    lags = [2 * k - 1 for k in filters.shape[2:]]
    correlation = torch.fft.ifft2(torch.fft.fft2(filters, lags).abs().square().sum(0).mean(0))
    down, across = (
        torch.exp(-2j * torch.pi * torch.fft.fftfreq(n)[:, None] * torch.fft.fftfreq(k, 1 / k)).to(correlation)
        for n, k in zip(like.shape[2:], lags, strict=True)
    )
    return (down @ correlation @ across.T).real.clamp_min(0)


class _Prior(Explicit):
    """A model's prior at one noise level, made afresh at each call."""

    is_subdifferential = True

    def __init__(self, model: FirmRestorer, sigma: Scalar) -> None:
        super().__init__()
        self.model = model
        self.hold("sigma", checked_weight(sigma, "sigma"))

    def prepare(self, x: Tensor) -> Any:
        return self.model._prior(fit_weight(self.sigma, x, "sigma").expand(len(x))).prepare(x)  # type: ignore[arg-type]

    def forward(self, x: Tensor) -> Tensor:
        return self.prepare(x)(x)

    @property
    def lipschitz(self) -> Scalar:
        return self.model.prior.lipschitz
