"""What the restorers with a guided prior share."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial, reduce
from typing import Any, TypeAlias

import torch
from torch import Tensor

from ...checks import checks_together, require_count, require_finite, require_same_device
from ...learned.ridge import GuidedRidge
from ...linear.base import Identity, LinearOperator
from ...operators.base import MonotoneOperator
from ...operators.closed_forms.least_squares import LeastSquares
from ...precision import full_precision
from ...pullback import needs_gradient
from ...spaces import Scalar, scale
from ..calibration import images_needed, read_batch
from .base import Measurement, Restorer, Stage, constrained
from .error_bars import Calibration, Kind, kind_of, scores_of
from .guide import Guide
from .inversion import Inversion
from .objective import Objective
from .planes import Planes, Shares, Weights, plane_shares
from .posterior import DRAWS, Posterior
from .stages import last_effort, recomputed

EARLIER_STAGES = 2
BATCH_KEYS = ("y", "operator", "sigma", "target")

Posed: TypeAlias = tuple[Stage, Callable[[], Posterior]]


class GuidedRestorer(Restorer):
    """Each stage minimises ``½‖Hx − y‖² + ½Σ w·(Lx)²``, with weights ``w`` that a U-Net reads from a guide image.

    Only the last stage is solved; any earlier ones are cut short, since they only make its guide. A gray model also
    takes volumes, with its prior on all three families of planes. A subclass gives the network of the last stage.
    """

    boost: float
    """What `Inversion.weight` is given."""
    _takes_volumes = _denoiser_converges = True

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
        self.calibration = Calibration()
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
        sigma: Scalar | None = None,
        operator: LinearOperator | None = None,
        *,
        strength: Scalar = 1.0,
        guide: Tensor | None = None,
        constraint: MonotoneOperator | None = None,
        spacing: Sequence[float] | None = None,
    ) -> Stage:
        return self._pose(y, sigma, operator, strength, guide, constraint, spacing)[0]

    @torch.no_grad()
    def sample(
        self,
        y: Tensor,
        sigma: Scalar | None = None,
        operator: LinearOperator | None = None,
        count: int = DRAWS,
        *,
        generator: torch.Generator | None = None,
        strength: Scalar = 1.0,
        guide: Tensor | None = None,
        spacing: Sequence[float] | None = None,
    ) -> Tensor:
        """Images that the data and the prior both allow, of shape ``(count, batch, ...)``, without gradients.

        For a fixed guide the posterior is Gaussian. These are draws with its covariance, around the model's output.
        They are not calibrated, and leave out the uncertainty of the guide itself.

        Args:
            y: As in a call, and so are the arguments that are not listed here.
            count: The number of draws.
            generator: The source of their randomness.
        """
        require_count("count", count)
        x, posterior = self._posterior(y, sigma, operator, strength=strength, guide=guide, spacing=spacing)
        return posterior.draws(x, count, generator)

    @torch.no_grad()
    def interval(
        self,
        y: Tensor,
        sigma: Scalar | None = None,
        operator: LinearOperator | None = None,
        coverage: float = 0.9,
        *,
        count: int = DRAWS,
        generator: torch.Generator | None = None,
        strength: Scalar = 1.0,
        guide: Tensor | None = None,
        spacing: Sequence[float] | None = None,
    ) -> tuple[Tensor, Tensor]:
        """Error bars ``(low, high)`` for each pixel, centred on the model's output, without gradients.

        They are calibrated, not proved: on images, operators and noise like those given to `calibrate`, they hold the
        truth in the share ``coverage`` of the pixels, on average. A model that is not calibrated warns.
        For complex images they bound the real and the imaginary part, each on its own.

        Args:
            y: As in a call, and so are the arguments that are not listed here.
            coverage: Between 0 and 1.
            count: The number of draws, at least the default. More give a smoother map, and slightly more coverage.
            generator: The source of their randomness.
        """
        images_needed(coverage)
        require_count("count", count)
        if count < DRAWS:
            raise ValueError(f"count must be at least {DRAWS}, which the calibration assumes, not {count}.")
        x, posterior = self._posterior(y, sigma, operator, strength=strength, guide=guide, spacing=spacing)
        factor = self.calibration.factor(kind_of(x, operator), coverage, self)
        width = factor * posterior.spread(x, count, generator)
        return x - width, x + width

    @torch.no_grad()
    def calibrate(
        self, batches: Iterable[Mapping[str, Any]], coverage: float = 0.9, *, generator: torch.Generator | None = None
    ) -> None:
        """Fit `interval` to your own data. The result is part of the model's state, so it is saved and loaded with it.

        Denoising, operators and photon counts each have their own calibration, for images and for volumes. Those of
        the kinds among the batches are replaced. Calibrate after training, on images that were not trained on.

        Args:
            batches: Dictionaries of the true images ``target`` and the arguments of a call: ``y``, ``sigma``, and
                ``operator`` or ``spacing`` if there is one. A dictionary with ``noise="poisson"`` or
                ``"gaussian"`` holds the arguments of `reconstruct` instead.
            coverage: The highest that you need: 0.9 takes 9 images, and 0.99 takes 99. Every coverage that the number
                of images allows is calibrated.
            generator: The source of the draws' randomness.

        Raises:
            ValueError: If there are too few images for the coverage. The model is then unchanged.
        """
        from .automatic import spread_of  # It builds on this class.

        images_needed(coverage)
        scores: dict[Kind, list[Tensor]] = {}
        for batch in batches:
            options = {key: batch[key] for key in batch if key not in BATCH_KEYS} if isinstance(batch, Mapping) else {}
            y, operator, sigma, target = read_batch(
                {key: batch[key] for key in batch if key not in options} if options else batch
            )
            if "noise" in options:
                kind, x, spread = spread_of(y, operator, generator, model=self, sigma=sigma, **options)
            else:
                x, posterior = self._posterior(y, sigma, operator, **options)
                kind, spread = kind_of(x, operator), posterior.spread(x, DRAWS, generator)
            scores.setdefault(kind, []).append(scores_of(x, spread, target, generator))
        self.calibration.fit(scores, coverage, self)

    def prior_for(self, guide: Tensor, sigma: Scalar, *, spacing: Sequence[float] | None = None) -> MonotoneOperator:
        """The prior for a guide image or volume with this noise level, as a ``C`` for an iteration of your own."""
        data = self._checked(guide, sigma, None, 1.0)
        return self._prior(data.y, data.sigma, data.y, plane_shares(data.y, spacing))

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

    def _posterior(
        self,
        y: Tensor,
        sigma: Scalar | None,
        operator: LinearOperator | None,
        *,
        strength: Scalar = 1.0,
        guide: Tensor | None = None,
        spacing: Sequence[float] | None = None,
    ) -> tuple[Tensor, Posterior]:
        """The model's output, and the Gaussian around it."""
        (network, x0, operators), posterior = self._pose(y, sigma, operator, strength, guide, None, spacing)
        return network(x0, **operators), posterior()

    def _pose(
        self,
        y: Tensor,
        sigma: Any,
        operator: LinearOperator | None,
        strength: Scalar,
        guide: Tensor | None,
        constraint: MonotoneOperator | None,
        spacing: Sequence[float] | None,
    ) -> Posed:
        """The last stage, and the maker of its posterior."""
        with checks_together():
            data = self._checked(y, sigma, operator, strength)
            check_guide(guide, data.back)
            fit = LeastSquares(Identity(), data.y) if data.operator is None else None
        shares = plane_shares(data.back, spacing, converged=fit is None or self._denoiser_converges)
        if fit is None:
            return self._inversion(data, guide, constraint, shares)
        y, sigma = data.y, data.sigma
        # Below the trained range the prior fades with the variance, so that no noise means no change.
        fade = (sigma / self.sigma_range[0]).clamp_max(1).square()
        prior = self._prior(y if guide is None else guide, sigma, y, shares)
        C = Objective(fit, prior, fade, fixed=guide is not None)
        return self._denoising(constrained(C, constraint), y), lambda: Posterior(fit, fade * prior, sigma)

    def _inversion(
        self, data: Measurement, guide: Tensor | None, constraint: MonotoneOperator | None, shares: Shares
    ) -> Posed:
        """The last of a few stages, each guided by the one before.

        The earlier ones carry a gradient only if the data or the operator need one. Training does well without it.
        """
        with full_precision(data.back.device), checks_together():
            with torch.set_grad_enabled(needs_gradient(data.back, data.sigma)):
                task = Inversion(data)
                x = task.smooth_estimate()
                if guide is None:
                    first = task.first_level
                    for stage in range(EARLIER_STAGES):
                        level = first * (task.level / first) ** (stage / EARLIER_STAGES)
                        prior = self._prior(scale(1 / task.white, task.guide(x, level)), level, x, shares)
                        x = task.estimate(x, task.weight(level, self.boost), prior, 15)
                        del prior  # A volume's is large.
                    guide = task.guide(x, task.level)
            weight = task.weight(task.level, self.boost)
            prior = self._prior(scale(1 / task.white, guide), task.level, x, shares)
            with torch.no_grad():  # Only a start.
                x = task.estimate(x, weight, prior, *last_effort(x, 100, 5e-3))
            C = Objective(task.fit(weight), prior, torch.ones_like(weight))
        temperature = task.white * task.temperature(task.level, self.boost)
        return self._finishing(constrained(C, constraint), x), lambda: Posterior(
            C.fit, prior, temperature, task.doubt()
        )

    def _prior(
        self, guide: Tensor, sigma: Tensor, like: Tensor, shares: Shares = None, local: Tensor | None = None
    ) -> MonotoneOperator:
        """The prior for a guide with noise of level ``sigma``, prepared for images or volumes like ``like``.

        ``local`` is a factor in [0, 1] on its weights at each pixel.
        """
        low, high = self.sigma_range
        # Above the trained range, the guide is scaled down into it.
        guide, level = scale(high / sigma.clamp_min(high), guide), sigma.clamp(low, high)
        parts = [guide.real, guide.imag] if guide.is_complex() else [guide]
        if shares is not None:
            return Planes(self.prior.L, self._plane_weights, shares, like, parts, level, local)
        weights = _weights([self.guide(part, level) for part in parts], sigma.dtype, local)
        with full_precision(like.device), checks_together():
            return self.prior._weighted(weights).prepare(like)

    def _plane_weights(self, parts: list[Tensor], level: Tensor, local: Tensor | None, small: bool) -> Weights:
        """A function that gives the weights of some planes, and holds only the U-Net's last features."""
        size, features = parts[0].shape[2:], [recomputed(self.guide.encode, part, level) for part in parts]
        features = [t.clamp(-6e4, 6e4).half() if small else t for t in features]
        decode = partial(self.guide.decode, size=size)
        return lambda: _weights([decode(t) for t in features], level.dtype, local)


def _weights(logits: list[Tensor], dtype: torch.dtype, local: Tensor | None) -> Tensor:
    """Weights in [0, 1] from the logits of a guide's real and imaginary parts. An edge in either is kept."""
    # In place, since fresh memory of this size costs more than the arithmetic.
    weights = reduce(torch.minimum, logits).to(dtype).sigmoid_()
    return weights if local is None else weights * local.clamp(0, 1)


def check_guide(guide: Tensor | None, like: Tensor) -> None:
    """Refuse a guide that does not fit images like ``like``."""
    if guide is None:
        return
    if not isinstance(guide, Tensor) or not (guide.is_floating_point() or guide.is_complex()):
        raise TypeError("guide must be a floating-point tensor.")
    if guide.shape != like.shape:
        raise ValueError(f"guide must have the restored image's shape, {tuple(like.shape)}, not {tuple(guide.shape)}.")
    require_same_device(guide, "The guide", like)
    require_finite(guide, "guide")
