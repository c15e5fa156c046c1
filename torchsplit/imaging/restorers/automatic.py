"""Reconstruction in one call, from data in any units."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, Literal, TypeAlias

import torch
from torch import Tensor

from ...checks import require, require_finite, warn_caller
from ...linear.base import Identity, LinearOperator
from ...linear.blur import Blur
from ...spaces import Scalar, as_scalar, chirp, inner, norm, per_sample, ratio, scale, select
from ...storage.checkpoint import load
from ..calibration import images_needed
from ..forward_models.arrays import as_readings
from ..forward_models.projector import Projector
from .adaptive import AdaptiveRestorer
from .base import Measurement, Restorer
from .blind import BlindRestorer
from .channels import OneChannel, require_separate_channels
from .counts import from_counts, quantiles
from .error_bars import Kind, kind_of
from .fast import FastRestorer
from .inversion import Inversion
from .planes import plane_shares
from .posterior import DRAWS, Posterior
from .readings import find_camera, noise_level, photon_value
from .scan import ScanRestorer

Noise: TypeAlias = Literal["auto", "gaussian", "poisson"]
Width: TypeAlias = Callable[[Any, Kind, Posterior, Tensor], Tensor]
"""Gives the half-width of the error bars from a model, the kind of problem, its posterior and its answer."""
Found: TypeAlias = tuple[Tensor, ...]
"""An answer, and how far its error bars reach below it and above it."""


def reconstruct(
    y: Tensor,
    operator: LinearOperator | None = None,
    noise: Noise = "auto",
    *,
    sigma: Scalar | None = None,
    background: Scalar = 0.0,
    gain: Scalar | None = None,
    offset: Scalar = 0.0,
    read_noise: Scalar = 0.0,
    spacing: Sequence[float] | None = None,
    model: Restorer | None = None,
    strength: float = 1.0,
    white: float | None = None,
) -> Tensor:
    """The image or volume ``x`` behind ``y = Hx + background + offset + noise``, in the units of ``y``.

    With Poisson noise it minimises the true likelihood plus a guided prior over ``x ≥ 0``, and then scales the result
    so that ``Hx`` holds the measured flux. The result has no gradient; for one, call a model itself.

    Args:
        y: The data, a tensor or an array: ``(batch, channels, ...)``, or one image without its leading axes. Three
            channels of an image are RGB, and any others are taken one by one.
        operator: The forward model ``H``; the identity if omitted.
        noise: ``"auto"`` is Poisson if a gain or a read noise is given, or if the data clearly show shot noise.
        sigma: The level of Gaussian noise. Estimated if omitted, where the data are images, sinograms or k-space.
        background: The mean of light that is not from the image: a number, one for each sample, or a map like ``y``.
            It has shot noise of its own.
        gain: What one photon adds to ``y``: 1 for counts. Estimated if omitted.
        offset: What the camera reads in the dark, in the same forms as ``background``.
        read_noise: The standard deviation of that reading.
        spacing: For a volume, the distance between voxels along its three axes.
        model: By default ``mri`` or ``ct`` for those operators with Gaussian noise, and otherwise an adaptive one.
        strength: Above 1 smooths more, below 1 less.
        white: The span of the result from dark to bright. Estimated if omitted; give one for all tiles of an image.

    Returns:
        Images with the shape of ``operator.adjoint(y)``.

    Example:
        >>> H = ts.Blur(ts.imaging.gaussian_kernel(5, 1.0), "reflect")
        >>> counts = torch.poisson(H(torch.linspace(1, 9, 24).expand(1, 1, 24, 24)))
        >>> x = ts.imaging.reconstruct(counts, H, noise="poisson")
        >>> bool(x.min() >= 0), round(float(H(x).sum() / counts.sum()), 3)
        (True, 1.0)
    """
    job = _Job(noise, sigma, background, gain, offset, read_noise, spacing, model, strength, white)
    return job.run(y, operator)[0]


def reconstruct_with_interval(
    y: Tensor,
    operator: LinearOperator | None = None,
    noise: Noise = "auto",
    *,
    coverage: float = 0.9,
    generator: torch.Generator | None = None,
    **options: Any,
) -> tuple[Tensor, Tensor, Tensor]:
    """`reconstruct` with error bars, as ``(x, low, high)``. They are calibrated as a model's ``interval`` is.

    Args:
        y: As in `reconstruct`.
        operator: Likewise.
        noise: Likewise. For photon counts, ``low`` is at least 0.
        coverage: The share of the pixels whose truth the bars should hold.
        generator: The source of the randomness in the draws that they are made from.
        **options: The other arguments of `reconstruct`. A ``model`` must be a guided one.
    """
    images_needed(coverage)

    def width(model: Any, kind: Kind, posterior: Posterior, x: Tensor) -> Tensor:
        return model.calibration.factor(kind, coverage, model) * posterior.spread(x, DRAWS, generator)

    x, below, above = _job(noise, width, options).run(y, operator)
    return x, x - below, x + above


def spread_of(
    y: Tensor, operator: LinearOperator | None, generator: torch.Generator | None, noise: Noise, **options: Any
) -> tuple[Kind, Tensor, Tensor]:
    """The kind of problem, the answer of `reconstruct` and its uncalibrated spread."""
    if noise == "auto":
        raise ValueError('A calibration batch must name its noise, as "gaussian" or "poisson".')
    kinds = []

    def width(model: Any, kind: Kind, posterior: Posterior, x: Tensor) -> Tensor:
        kinds.append(kind)
        return posterior.spread(x, DRAWS, generator)

    x, _, spread = _job(noise, width, options).run(y, operator)
    return kinds[0], x, spread


def _job(noise: Noise, width: Width, options: dict[str, Any]) -> "_Job":
    known = reconstruct.__kwdefaults__ or {}
    if unknown := options.keys() - known.keys():
        raise TypeError(f"reconstruct has no option {', '.join(sorted(unknown))}. It has {', '.join(known)}.")
    return _Job(noise, width=width, **options)


@dataclass(frozen=True)
class _Job:
    """The options of `reconstruct`. Without ``width``, the error bars that its methods give have no length."""

    noise: Noise
    sigma: Any = None
    background: Any = 0.0
    gain: Any = None
    offset: Any = 0.0
    read_noise: Any = 0.0
    spacing: Sequence[float] | None = None
    model: Any = None
    strength: float = 1.0
    white: float | None = None
    width: Width | None = None

    @torch.no_grad()
    def run(self, y: Tensor, operator: LinearOperator | None) -> Found:
        """Check the arguments, choose the model, and take the channels in turn if it is a gray one."""
        if operator is not None and not isinstance(operator, LinearOperator):
            raise TypeError(f"operator must be a LinearOperator, not {type(operator).__name__}.")
        H, y = Identity() if operator is None else operator, as_readings(y, "y")
        require_finite(y, "y")
        added, back = _with_leading_axes(y, H, 4 if self.spacing is None else 5)
        y = y[(None,) * added]
        job, channels = self._fitted(y), back.shape[1]
        model = load(_model_for(H, back, job.noise), device=y.device) if self.model is None else self.model
        if not isinstance(model, Restorer):
            raise TypeError(f"model must be a restorer, as ts.load gives, not {type(model).__name__}.")
        if self.width is not None:
            _ = model.interval  # The error names the models that have one.
        if model.channels == 1 < channels:
            require_separate_channels(H, back)
            parts = [OneChannel(H, back, channel) for channel in range(channels)]
            found = [job._for(part, model)._solve(part.own(y), H if type(H) is Identity else part) for part in parts]
            whole = tuple(torch.cat(results, 1) for results in zip(*found, strict=True))
        else:
            whole = replace(job, model=model)._solve(y, H)
        return tuple(t[(0,) * added] for t in whole)

    def _fitted(self, y: Tensor) -> "_Job":
        """This job with its values as tensors, and with the kind of noise that they imply."""
        if self.noise not in ("auto", "gaussian", "poisson"):
            raise ValueError(f'noise must be "auto", "gaussian" or "poisson", not {self.noise!r}.')
        for name, value in (("strength", self.strength), ("white", 1.0 if self.white is None else self.white)):
            if not isinstance(value, Real) or not 0 < value < math.inf:
                raise ValueError(f"{name} must be a positive number, not {value!r}.")
        maps = {name: _map(getattr(self, name), name, y) for name in ("background", "offset")}
        given = {name: getattr(self, name) for name in ("sigma", "gain", "read_noise")}
        levels = {name: None if value is None else _level(value, name, y) for name, value in given.items()}
        job = replace(self, **maps, **levels)  # type: ignore[arg-type]
        shot = job.gain is not None or bool(job.read_noise.any())
        if (shot or job.noise == "poisson") and (job.sigma is not None or job.noise == "gaussian"):
            raise ValueError('sigma is for noise="gaussian", and gain and read_noise are for noise="poisson".')
        require(job.gain is None or job.gain > 0, "gain must be positive.")
        return replace(job, noise="poisson" if shot else job.noise if job.sigma is None else "gaussian")

    def _for(self, part: OneChannel, model: Restorer) -> "_Job":
        return replace(self, model=model, background=part.own(self.background), offset=part.own(self.offset))

    def _solve(self, y: Tensor, H: LinearOperator) -> Found:
        y, back = y - self.offset, H.adjoint(y)
        known = _measured(H, back)
        require(known.flatten(1).any(1), "The operator measures nothing: it is zero.")
        if self.noise == "poisson":
            return self._poisson(y, H, back, known)
        if self.noise == "gaussian" or self._refusal(H, back) is not None:
            return self._gaussian(y, H, back, known)
        cameras = [find_camera(*pair) for pair in zip(y, known, strict=True)]
        gain, pedestal = y.new_tensor([camera or (1.0, 0.0) for camera in cameras]).T
        # The variance vanishes at the pedestal. Below 0 that is read noise. Above, it is a black level that the user
        # has not taken away, so it stays in the image, which needs an operator that keeps a constant constant.
        black, flat = pedestal.clamp_min(0), H(torch.ones_like(back))
        level = ratio(inner(flat, flat), flat.flatten(1).sum(1))
        keeps_constants = norm(flat - scale(level, known.to(flat))) <= 1e-3 * norm(flat)
        shot = torch.tensor([camera is not None for camera in cameras], device=y.device) & (
            keeps_constants | (black == 0)
        )
        if not shot.any():
            return self._gaussian(y, H, back, known)
        job = replace(self, gain=gain, read_noise=(gain * (black - pedestal)).sqrt())
        x, *bars = job._poisson(select(shot, y - per_sample(black, y), known.to(y)), H, back, known)
        counted = x + per_sample(black / level, x), *bars
        return counted if shot.all() else tuple(select(shot, counted, self._gaussian(y, H, back, known)))

    def _refusal(self, H: LinearOperator, back: Tensor) -> str | None:
        """Why these cannot be taken as photon counts, if so."""
        if not isinstance(self.model, FastRestorer | AdaptiveRestorer) or isinstance(self.model, BlindRestorer):
            return f"Photon counts need a fast or an adaptive model, not a {type(self.model).__name__}."
        flat = H(torch.ones_like(back))
        if flat.is_complex() or back.is_complex() or (flat.flatten(1).amin(1) < -1e-4 * flat.flatten(1).amax(1)).any():
            return (
                "Photon counts need a real operator that turns light into light, but this one gives negative or "
                "complex values."
            )
        return None

    def _poisson(self, y: Tensor, H: LinearOperator, back: Tensor, known: Tensor) -> Found:
        if (refusal := self._refusal(H, back)) is not None:
            raise ValueError(refusal)
        require(self.background >= 0, "background is light, so it must be at least 0.")
        self.model._checked(y, 0.0, H, 1.0)
        gain = self.gain
        if gain is None:
            gain = y.new_tensor([photon_value(*pair) for pair in zip(y, known, strict=True)])
        # Read noise of variance r photons² is taken as the shot noise of r more photons of background.
        extra = per_sample((self.read_noise / gain).square(), y)
        counts, background = scale(1 / gain, y) + extra, scale(1 / gain, self.background) + extra
        below, above = ((known * sign * counts).clamp_min(0).flatten(1).sum(1) for sign in (-1, 1))
        require(
            below <= 0.05 * above + 0.25 * (known * (extra > 0)).flatten(1).sum(1),
            "Counts cannot be negative, but much of y is below its offset. Check offset, or give the camera's "
            "read_noise. If a background was subtracted, add it back and give it as background.",
        )
        white = None if self.white is None else self.white / gain
        shares = plane_shares(back, self.spacing)
        x, posterior = from_counts(self.model, counts, H, background, shares, self.strength, white)
        x, half = self._in_units(gain, x, kind_of(x, H, counts=True), posterior)
        return x, half if self.width is None else torch.minimum(half, x), half

    def _gaussian(self, y: Tensor, H: LinearOperator, back: Tensor, known: Tensor) -> Found:
        y, sigma = y - self.background, self.sigma
        unit, black = torch.ones_like(self.read_noise), torch.zeros_like(self.read_noise)
        if not isinstance(self.model, ScanRestorer):  # Which finds its own units and noise.
            sigma = _noise(y, known) if sigma is None else sigma
            flat = H(torch.ones_like(back))
            black, unit = _units(y, sigma, H, flat, self.white)
            y, sigma = scale(1 / unit, y - scale(black, flat)), sigma / unit
        options = {"strength": self.strength} | ({} if self.spacing is None else {"spacing": self.spacing})
        operator = None if type(H) is Identity and isinstance(self.model, ScanRestorer) else H
        if self.width is None:
            x, posterior = self.model(y, sigma, operator, **options), None
        else:
            x, posterior = self.model._posterior(y, sigma, operator, **options)
        x, half = self._in_units(unit, x, kind_of(x, H), posterior)
        return x + per_sample(black, x), half, half

    def _in_units(self, unit: Tensor, x: Tensor, kind: Kind, posterior: Any) -> Found:
        half = (
            x.new_zeros(()).expand_as(x)
            if self.width is None
            else scale(unit, self.width(self.model, kind, posterior, x))
        )
        return scale(unit, x), half


def _with_leading_axes(y: Tensor, H: LinearOperator, least: int) -> tuple[int, Tensor]:
    """How many leading axes ``y`` lacks, and ``H*y`` with them."""
    errors = {}
    for added in range(3):
        try:
            back = H.adjoint(y[(None,) * added])
        except ValueError as error:
            errors[added] = f" {error}"
            continue
        if isinstance(back, Tensor) and least <= back.ndim <= 5 and back.numel():
            return added, back
    cause = errors.get(min(2, max(0, least - y.ndim)), "")
    if any(isinstance(part, Blur) and part.ndim == 2 for part in H.modules()) and y.ndim in (3, 5):
        cause += " A Blur for volumes needs ndim=3."
    raise ValueError(
        f"reconstruct needs an operator whose adjoint turns y, of shape {tuple(y.shape)}, into images "
        f"(batch, channels, height, width) or volumes.{cause}"
    )


def _model_for(H: LinearOperator, back: Tensor, noise: Noise) -> str:
    if noise != "poisson":
        if back.is_complex() or H(back).is_complex():
            return "mri"
        if any(isinstance(part, Projector) for part in H.modules()):
            return "ct"
    return "adaptive-color" if back.ndim == 4 and back.shape[1] == 3 else "adaptive-gray"


def _measured(H: LinearOperator, like: Tensor) -> Tensor:
    """Which entries of the data depend on the image."""
    return H(chirp(like) + 2) != 0


def _noise(y: Tensor, known: Tensor) -> Tensor:
    levels = [None if y.is_complex() else noise_level(*pair) for pair in zip(y, known, strict=True)]
    if None not in levels:
        return y.new_tensor(levels)
    warn_caller(
        "The noise cannot be estimated from data that are not images, so 1% of the data's size is assumed. Give sigma."
    )
    return 0.01 * norm(y) / known.flatten(1).sum(1).sqrt()


def _units(y: Tensor, sigma: Tensor, H: LinearOperator, flat: Tensor, white: float | None) -> tuple[Tensor, Tensor]:
    """The image's black level and its span, from a smooth estimate. ``flat`` is the data of an image of ones."""
    mean = ratio(inner(y, flat), inner(flat, flat))
    y = y - scale(mean, flat)
    size = y.abs().flatten(1).amax(1)
    size = torch.where(size > 0, size, 1)
    y = scale(1 / size, y)
    task = Inversion(Measurement(y, sigma / size, H, H.adjoint(y)))
    low, high = size * quantiles(task.smooth_estimate().real, 0.001, 0.999)
    noise = sigma * task.unit.sqrt()
    span = torch.maximum((high - low) / 0.9, 4 * noise) if white is None else torch.full_like(low, white)
    if type(H) is Identity:  # Below its trained range a denoiser would fade.
        span = torch.where(noise > 0, torch.minimum(span, 255 * noise), span)
    return mean + low, torch.where(span > 0, span, 1)


def _map(value: Any, name: str, y: Tensor) -> Tensor:
    """A number, one for each sample, or a map, as a tensor like ``y``."""
    t = (as_scalar(float(value), y) if isinstance(value, Real) else as_readings(value, name)).to(y.real)
    require_finite(t, name)
    try:
        return (t.view(-1, *[1] * (y.ndim - 1)) if t.shape == y.shape[:1] else t).expand(y.shape)
    except RuntimeError:
        raise ValueError(f"{name} has shape {tuple(t.shape)}, which does not fit y's {tuple(y.shape)}.") from None


def _level(value: Any, name: str, y: Tensor) -> Tensor:
    """A number or one for each sample, as the latter."""
    t = (as_scalar(float(value), y) if isinstance(value, Real) else as_readings(value, name)).to(y.real)
    if t.shape not in ((), (1,), y.shape[:1]):
        raise ValueError(f"{name} must be a number or have shape (batch,) = ({len(y)},), not {tuple(t.shape)}.")
    require(t.isfinite() & (t >= 0), f"{name} must be finite and at least 0.")
    return t.expand(len(y))
