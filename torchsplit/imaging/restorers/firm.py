"""The restorer with one fixed prior, and a bound on its gain."""

from typing import Any

import torch
from torch import Tensor, nn

from ...checks import require_size
from ...learned.activations import PooledClip, threshold_shift
from ...learned.ridge import Ridge
from ...linear.base import Identity, LinearOperator
from ...linear.conjugate import descend
from ...networks.engine.shortcuts import quasi_newton
from ...operators.arithmetic import Sum
from ...operators.base import MonotoneOperator
from ...operators.calculus.composite import Composite
from ...operators.closed_forms.least_squares import LeastSquares
from ...operators.coefficients import checked_weight, fit_weight
from ...operators.inner.iterated import Explicit
from ...operators.weak import Covered
from ...precision import full_precision
from ...pullback import needs_gradient, with_pullback
from ...spaces import Scalar
from .base import Restorer, Stage, constrained
from .inversion import Inversion
from .objective import Objective, equilibrium, for_training
from .shrink import Shrink
from .spectrum import filtered

STIFF_SHARE = 0.1
"""About how much of the filters' response is left after clipping, for a preconditioner."""


class FirmRestorer(Restorer):
    """The minimiser of ``½‖Hx − y‖² + R(x) − ρS(x)``, for learned convex ``R`` and ``S`` that depend on σ alone.

    As a denoiser it moves at most ``amplification = 1/(1 − ρ)`` times as far as ``y`` does: see `Ridge`. An operator's
    data may be too weak to make up for ρ. Then ``S`` is replaced by its tangent at a first estimate, which keeps the
    problem convex and makes that estimate a guide. In training mode the tolerances are looser.

    Args:
        channels: 1 for gray, 3 for colour.
        filters: The number of filters in the prior.
        kernel_size: Their odd side.
        max_gain: The cap on the prior's Lipschitz constant.
        groups: The number of learned groups of filters whose responses are clipped together.
        window: The odd side of the neighbourhood that a group spans.
        amplification: The largest gain allowed. At 1 there is no ``S``, and the denoiser is firmly nonexpansive.
        orthogonal: As in `Ridge`. ``groups`` and ``window`` are then not used.
        scales: Above 1, ``R`` also has 3 × 3 filters at half the resolution, at a quarter, and so on.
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
        amplification: float = 1.0,
        orthogonal: bool = False,
        scales: int = 1,
    ) -> None:
        super().__init__()
        require_size("scales", scales, 1, 6)

        B = None if orthogonal else PooledClip(filters, groups, window, 2)
        options: dict[str, Any] = {"B": B, "amplification": amplification, "orthogonal": orthogonal}
        self.prior = Ridge(channels, filters=filters, kernel_size=kernel_size, max_gain=max_gain, **options)
        if scales > 1:
            options = {"filters": 8 * channels, "kernel_size": 3, "max_gain": max_gain / 4, "orthogonal": True}
            self.coarse = nn.ModuleList([Ridge(channels, **options) for _ in range(1, scales)])
        self.exponent = nn.Parameter(torch.zeros(sum(len(clip.log_threshold) for clip in self._clips())))
        # The error is about the residual times the prior's Lipschitz constant.
        self.network = equilibrium(6.4e-4 / max(max_gain, 32) if orthogonal else 2e-6, 5000)
        self.channels = channels
        self.architecture = {
            "channels": channels,
            "filters": filters,
            "kernel_size": kernel_size,
            "max_gain": max_gain,
            "groups": groups,
            "window": window,
        }
        if (amplification, orthogonal, scales) != (1, False, 1):  # Otherwise older releases read the file.
            self.architecture |= {"amplification": amplification, "orthogonal": orthogonal, "scales": scales}
        if amplification > 1:
            self.guarantee = (
                f"As a denoiser it converges, and amplifies no change in y by more than {amplification:g}, end to end. "
                "With an operator its last stage converges for the guide that a first estimate gives, and there is no "
                "bound end to end."
            )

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
        self._refuse_guide(guide)
        data = self._checked(y, sigma, operator, strength)
        # A gradient depends on which responses are clipped, so a prior with a concave part trains on tighter solves.
        looser = (2 * self.network.tol, 0.01) if self.prior.deficit else (10 * self.network.tol, 0.05)
        network = for_training(self.network, *looser) if self.training else self.network
        white: Scalar = 1.0
        with full_precision(y.device):
            if data.operator is None:
                x, level, fit = data.y, data.sigma, LeastSquares(Identity(), data.y)
            else:
                task = Inversion(data)
                with torch.no_grad():
                    x = task.smooth_estimate()
                level, white, fit = task.level, task.white, task.fit(task.weight(task.level, boost=1.0))
            prior, one = self._prior(level, white, x), torch.ones_like(level)
            C: Any = fit + prior if self.prior.deficit else Objective(fit, prior, one, fixed=data.operator is None)
            with torch.no_grad():
                ready = C.prepare(x)
                tol = network.tol / 2 * (20 * level).clamp(0.3, 1)  # Faint noise leaves less room for error.
                if data.operator is None and not isinstance(self.prior.B, PooledClip):
                    # With orthogonal filters this is nearly one shrinkage of each response, which saves a few passes.
                    x = x - (start := prior.prepare(x))(x / (0.75 * start.lipschitz))
                # Orthogonal filters have a flat response, and with an operator theirs says little about the whole.
                if data.operator is None and isinstance(self.prior.B, PooledClip):
                    gain = 1 / (1 + STIFF_SHARE * _response(self.prior.L.prepare(x).weight, x))
                    x = quasi_newton(ready, x, 400, tol=tol, precondition=lambda v: filtered(v, gain))
                else:
                    x = quasi_newton(ready, x, 400, tol=tol)
            if self.prior.deficit:
                # The identity's data term is 1-strongly monotone, and the deficit is below 1.
                C = Covered(C) if data.operator is None else Objective(fit, _Tangent(prior, _followed(C, x)), one)
        return network, x, constrained(C, constraint)

    def as_operator(self, sigma: Scalar) -> MonotoneOperator:
        """The prior for this noise level, whose resolvent at step 1 is the denoiser. It follows the model's weights.

        With an ``amplification`` above 1 it has no resolvent: use it with a data term, as `Ridge` says.

        Example:
            >>> y = torch.rand(1, 1, 8, 8)
            >>> layer = ts.ForwardBackward(A=ts.Box(0.0, 1.0), C=ts.load("firm-gray").as_operator(0.1))
            >>> ts.certify(ts.Unrolled(layer, depth=3), y, C=ts.LeastSquares(ts.Identity(), y)).status
            'proved'
        """
        return _Prior(self, sigma)

    def inherit(self, other: Restorer) -> None:
        super().inherit(other)
        count = len(self.prior.B.log_threshold)
        if isinstance(other, FirmRestorer) and count == len(other.prior.B.log_threshold):
            self.exponent.data[:count] = other.exponent.data[:count]

    def _ridges(self) -> list[Any]:
        return [self.prior, *getattr(self, "coarse", ())]

    def _clips(self) -> list[Any]:
        return [ridge.B for ridge in self._ridges()] + ([self.prior.concave] if self.prior.deficit else [])

    def _prior(self, sigma: Tensor, white: Scalar, like: Tensor) -> MonotoneOperator:
        """The prior for images like ``like``, whose thresholds are powers of ``sigma``."""
        clips = self._clips()
        shift = threshold_shift(sigma, white, self.exponent.to(sigma.dtype).nan_to_num(), self.sigma_range)
        shifts = shift.split([len(clip.log_threshold) for clip in clips], 1)
        clips = [clip.shifted(part) for clip, part in zip(clips, shifts, strict=True)]
        fine, *coarse = (ridge.replace(B=B) for ridge, B in zip(self._ridges(), clips, strict=False))
        terms = [fine.replace(concave=clips[-1]) if fine.deficit else fine]
        size = tuple(like.shape[2:])
        terms += [Composite(B, Shrink(2**n, size)) for n, B in enumerate(coarse, 1) if 2**n <= min(size)]
        return terms[0] if len(terms) == 1 else Sum(terms)


class _Tangent(Explicit):
    """The gradient of a prior whose concave part is replaced by its tangent at a guide, which makes it convex."""

    is_subdifferential = True
    offset: Tensor

    def __init__(self, prior: Any, guide: Tensor) -> None:
        super().__init__()
        weak, *others = prior.summands or [prior]
        self.convex = Sum([weak.convex_part(), *others])
        self.hold("offset", weak.prepare(guide).concave_part(guide))

    def prepare(self, x: Tensor) -> Any:
        return self.replace(convex=self.convex.prepare(x))

    def forward(self, x: Tensor) -> Tensor:
        return self.convex(x) - self.offset

    @property
    def lipschitz(self) -> Scalar | None:
        return self.convex.lipschitz


def _followed(C: MonotoneOperator, x: Tensor) -> Tensor:
    """A local minimiser ``x``, with the gradient that it has as a zero of ``C``."""
    if not torch.is_grad_enabled() or not needs_gradient(residual := C.prepare(x)(x)):
        return x
    with torch.no_grad():
        frozen = C.prepare(x)
    point = x.detach().requires_grad_()
    slope = frozen(point)

    def pullback(gradient: Tensor) -> list[Tensor]:
        tol = 1e-9 if gradient.real.dtype == torch.float64 else 1e-3
        return [-descend(lambda v: torch.autograd.grad(slope, point, v, True)[0], gradient, 2000, tol).solution]

    return with_pullback([x], [residual], pullback, "A restorer with an operator")[0]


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

    sigma: Scalar

    def __init__(self, model: FirmRestorer, sigma: Scalar) -> None:
        super().__init__()
        self.model, self.deficit = model, model.prior.deficit
        self.hold("sigma", checked_weight(sigma, "sigma"))

    def prepare(self, x: Tensor) -> Any:
        return self.model._prior(fit_weight(self.sigma, x, "sigma").expand(len(x)), 1.0, x).prepare(x)

    def forward(self, x: Tensor) -> Tensor:
        return self.prepare(x)(x)

    def resolvent(self, x: Tensor, gamma: Scalar) -> Tensor:
        return self.model.prior.resolvent(x, gamma) if self.deficit else super().resolvent(x, gamma)

    @property
    def has_resolvent(self) -> bool:
        return not self.deficit

    @property
    def is_subdifferential(self) -> bool:
        return not self.deficit

    @property
    def strong_monotonicity(self) -> Scalar | None:
        return self.model.prior.strong_monotonicity

    @property
    def lipschitz(self) -> Scalar:
        return sum(ridge.lipschitz for ridge in self.model._ridges())
