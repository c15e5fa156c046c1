"""Draws from the Gaussian posterior of a quadratic problem (Papandreou and Yuille, NIPS 2010).

If ``A`` is the problem's Hessian and ``b`` has the covariance ``A``, then ``A⁻¹b`` has the covariance ``A⁻¹``. Each
term of ``A`` has the form ``K*K``, so ``b`` is a sum of terms ``K*n`` for white noise ``n``.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...checks import warn_caller
from ...linear.conjugate import descend
from ...linear.filtering import correlate, extend
from ...operators.arithmetic import Scaled
from ...operators.base import MonotoneOperator
from ...precision import full_precision
from ...spaces import as_scalar, ratio, scale
from .planes import Planes

DRAWS = 16
AT_ONCE = 2**19
"""Draws are solved together up to this many entries on a CPU, and 32 times as many elsewhere."""
MAX_ITER = 2000


class Posterior(NamedTuple):
    """The Gaussian whose covariance is ``temperature²`` times the inverse of the Hessian of ``fit + prior``.

    Attributes:
        fit: the gradient of the data term.
        prior: that of a quadratic prior.
        temperature: one for each sample.
        doubt: the weight of the prior's bias in `spread`, for each sample. None is 0.
        whiten: a symmetric map that is roughly the Hessian's inverse square root. It only speeds up the solves.
    """

    fit: MonotoneOperator
    prior: MonotoneOperator
    temperature: Tensor
    doubt: Tensor | None = None
    whiten: Callable[[Tensor], Tensor] = lambda v: v

    def draws(self, x: Tensor, count: int, generator: torch.Generator | None) -> Tensor:
        """Draws around ``x``, of shape ``(count, batch, ...)``."""
        with full_precision(x.device):
            system, draws = _System(self, x, 3e-3), x.new_empty(count, *x.shape)
            for place, deviation in zip(draws, system.deviations(count, generator), strict=True):
                place.copy_(x + scale(self.temperature, deviation))
        return draws

    def spread(self, x: Tensor, count: int, generator: torch.Generator | None) -> Tensor:
        """The size of the error of the answer ``x`` at each pixel, up to a factor that has to be calibrated.

        It is the standard deviation of ``count`` draws. Where the operator hides much, the guide lacks detail, and the
        draws are too sure that there is none. So the bias that the prior would give an image like ``x`` is added.
        """
        with full_precision(x.device):
            # In units of the temperature, squares neither overflow nor underflow.
            system = _System(self, x, 1e-2)
            variance: Any = sum(_parts(deviation).square() for deviation in system.deviations(count, generator))
            variance = variance / count
            if self.doubt is not None:
                bias = system.solve(system.prior(scale(ratio(1.0, self.temperature), x)))
                variance = variance + scale(self.doubt, pooled(pooled(_parts(bias).square())))
            spread = scale(self.temperature, pooled(pooled(variance)).sqrt())
        return torch.complex(*spread.chunk(2, 1)) if x.is_complex() else spread


def doubt_for(blind: Tensor, level: Tensor) -> Tensor:
    """The weight of the bias, given the share of the image that the noise hides and the noise level of the prior.

    The rule makes one calibration serve blurs, masks and downsampling. It was fitted on validation images.
    """
    return 44 * blind**2.5 * (0.05 / level) ** 0.8


def pooled(x: Tensor) -> Tensor:
    """Each pixel averaged with its neighbours, by the weights 1, 2, 1 along each axis."""
    for axis in range(2, x.ndim):
        taps = [3 if other == axis else 1 for other in range(2, x.ndim)]
        x = correlate(extend(x, taps, "reflect"), x.new_tensor([0.25, 0.5, 0.25]).view(1, 1, *taps))
    return x


class _System:
    """A posterior's Hessian for images like ``like``, solved until residuals have shrunk by ``reduction``."""

    def __init__(self, posterior: Posterior, like: Tensor, reduction: float) -> None:
        self.fit, self.prior = posterior.fit.prepare(like), posterior.prior.prepare(like)
        self.parts: list[Any] = [self.fit.linear_part(), self.prior.linear_part()]
        self.like, self.whiten, self.reduction = like, posterior.whiten, reduction

    def deviations(self, count: int, generator: torch.Generator | None) -> Iterator[Tensor]:
        """Draws of mean 0 at temperature 1. They are solved as one batch, or as few as a bound on memory allows."""
        if generator is not None and not isinstance(generator, torch.Generator):
            raise TypeError(f"generator must be a torch.Generator, not {type(generator).__name__}.")
        like, noise = self.like, partial(_white_noise, generator=generator)
        size = max(1, AT_ONCE * (1 if like.is_cpu else 32) // like.numel())
        for start in range(0, count, size):
            draws = range(min(size, count - start))
            b = torch.cat([_shaken(self.fit, like, noise) + _shaken(self.prior, like, noise) for _ in draws])
            yield from self.solve(b).split(len(like))

    def solve(self, b: Tensor) -> Tensor:
        """For one or more batches of right-hand sides, one after the other."""
        whiten = partial(self._for_all, self.whiten)
        found = descend(partial(self._for_all, self._whitened), whiten(b), MAX_ITER, self.reduction)
        if (found.residual > 1.01 * self.reduction).any():
            warn_caller(
                f"The draws did not converge in {MAX_ITER} iterations, so their spread is too small. The data may "
                "leave part of the image undetermined.",
                RuntimeWarning,
            )
        return whiten(found.solution)

    def _whitened(self, v: Tensor) -> Tensor:
        v = self.whiten(v)
        return self.whiten(self.parts[0](v) + self.parts[1](v))

    def _for_all(self, function: Callable[[Tensor], Tensor], v: Tensor) -> Tensor:
        # The data of one image broadcast over its draws. Those of a batch, or of a volume's planes, do not.
        batch = len(self.like)
        return function(v) if batch == 1 and v.ndim == 4 else torch.cat([function(u) for u in v.split(batch)])


def _parts(x: Tensor) -> Tensor:
    return torch.cat([x.real, x.imag], 1) if x.is_complex() else x


def _shaken(C: MonotoneOperator, like: Tensor, noise: Callable[[Tensor], Tensor]) -> Tensor:
    """A draw whose covariance is the linear part of a prepared operator."""
    if isinstance(C, Scaled):
        return scale(as_scalar(C.weight, like).sqrt(), _shaken(C.operator, like, noise))
    if isinstance(C, Planes):
        return C.shaken(like, noise)
    if C.summands is not None:
        return torch.stack([_shaken(term, like, noise) for term in C.summands]).sum(0)
    if C.as_measurement is not None:
        H, weight = C.as_measurement
        return scale(as_scalar(weight, like).sqrt(), H.adjoint(noise(H(like))))
    if C.as_composition is not None:
        B, L = C.as_composition
        return L.adjoint(_shaken(B, L(like), noise))
    diagonal = C.linear_part()  # What is left multiplies entry by entry.
    assert diagonal is not None
    return diagonal(torch.ones_like(like.real)).sqrt() * noise(like)


def _white_noise(like: Tensor, generator: torch.Generator | None) -> Tensor:
    """Of variance 1 in each real coordinate."""
    device = like.device if generator is None else generator.device
    noise = torch.randn(like.shape, generator=generator, dtype=like.dtype, device=device).to(like.device)
    return noise * 2**0.5 if like.is_complex() else noise
