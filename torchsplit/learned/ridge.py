"""Priors of the form ``L* B L`` on a learned filter bank."""

import math
from collections.abc import Callable
from typing import Any, Self, cast

import torch
from torch import Tensor, nn

from ..checks import is_concrete
from ..component import Cost
from ..internals import version_of
from ..linear.base import LinearOperator
from ..linear.inputs import is_untraced
from ..operators.base import MonotoneOperator, lipschitz_of
from ..operators.calculus.composite import Composite
from ..operators.weak import REMEDY
from ..precision import full_precision
from ..spaces import Scalar, Vector, as_scalar
from .activations import HardClip, LocalWeights, PooledClip, SoftClip
from .filter_bank import FilterBank, band_rows
from .patch_bank import PatchBank
from .stencil import Stencil


class _OnFilters(Composite):
    """``L*(B − (ρ/b²)·S)L``, where ``b ≥ ‖L‖`` and ``S`` is a firmly nonexpansive gradient, ``concave``.

    ``L*SL/b²`` has curvature at most 1 and ``L*BL`` at least 0, so the whole has at least −ρ. That is its ``deficit``.
    """

    evaluation_cost = Cost.HEAVY
    deficit = 0.0
    concave: Any
    _dip: Any = None
    _recent: list[tuple[Any, Tensor, Tensor]] | None = None

    def weakened(self, S: MonotoneOperator, amplification: float) -> Self:
        """Take off as much of ``S`` as a denoiser of this gain allows."""
        if amplification > 1:
            self.deficit = 1 - 1 / amplification
            self.add_module("concave", S)
        return self

    def forward(self, x: Tensor) -> Tensor:
        L, B = cast(Any, (self.L, self.B))
        if self.deficit and self._dip is None:
            return self.prepare(x)(x)
        ready = getattr(L, "kernels", None) and hasattr(B, "on_rows")
        if ready and type(B) is LocalWeights and not self.deficit and x.is_complex() and band_rows(x, len(L.weight)):
            return torch.complex(self.forward(x.real.contiguous()), self.forward(x.imag.contiguous()))
        if ready and (rows := band_rows(x, len(L.weight))) is not None and L.kernels[0].dtype == x.dtype:
            return self._by_bands(x, rows)
        if not self.deficit:
            return super().forward(x)
        with full_precision(x.device):
            u = L(x.to(torch.promote_types(x.dtype, torch.float32)))
            return L.adjoint(torch.addcmul(B(u), self._dip, self.concave(u), value=-1))

    def _by_bands(self, x: Tensor, rows: int) -> Tensor:
        """A solve's step, its verdict and its answer all ask for the same points, so the last two are remembered."""
        # A copy with other parts shares this list, and a weight may have changed in place.
        held = [
            v
            for part in self.modules()
            for v in (*vars(part).values(), *part._buffers.values(), *part._parameters.values())
        ]
        state = [(id(t), version_of(t)) for t in held if isinstance(t, Tensor)], self.L, self.B
        for then, known, result in self._recent or ():
            if then == state and torch.equal(known, x):
                return result.clone()
        L, B = cast(Any, (self.L, self.B))
        result = L._around(x, self._on_rows, B.reach, rows)
        if self._recent is not None:
            self._recent[:] = [*self._recent[-1:], (state, x.clone(), result.clone())]
        return result

    def _on_rows(self, u: Tensor, rows: slice) -> Tensor:
        B: Any = self.B
        if self._dip is None:
            return B.on_rows(u, rows)
        taken = self.concave(u)  # First, since B may work in place.
        return B.on_rows(u, rows).addcmul_(taken, self._dip, value=-1)

    def prepare(self, x: Tensor) -> Self:
        L = self.L.prepare(x)
        # B needs only the shape of the responses, which is known without a convolution.
        responses = x.new_zeros(()).expand(x.shape[0], L.weight.shape[0], *x.shape[2:])
        ready = self.replace(B=self.B.prepare(responses), L=L, _recent=[])
        if not self.deficit:
            return ready
        dip = self.deficit / as_scalar(L.norm_bound(), x) ** 2
        return ready.replace(concave=self.concave.prepare(responses), _dip=dip)

    def convex_part(self) -> MonotoneOperator:
        """``L*BL``."""
        return _OnFilters(self.B, self.L)

    def concave_part(self, x: Tensor) -> Tensor:
        """What the prepared operator takes off that at ``x``."""
        return self._dip * self.L.adjoint(self.concave(self.L(x)))

    # With a deficit the operator is not monotone, so it offers nothing that rests on that.

    @property
    def has_resolvent(self) -> bool:
        return not self.deficit and super().has_resolvent

    def resolvent(self, x: Vector, gamma: Scalar) -> Vector:
        if self.deficit:
            raise NotImplementedError(f"A prior with an amplification above 1 has no resolvent of its own. {REMEDY}")
        return super().resolvent(x, gamma)

    @property
    def is_subdifferential(self) -> bool:
        return not self.deficit and super().is_subdifferential

    @property
    def cocoercivity(self) -> Scalar | None:
        return None if self.deficit else super().cocoercivity

    @property
    def lipschitz(self) -> Scalar | None:
        beta: Any = super().lipschitz
        if not self.deficit:
            return beta
        return beta.clamp_min(self.deficit) if isinstance(beta, Tensor) else max(beta, self.deficit)

    @property
    def strong_monotonicity(self) -> Scalar | None:
        return -self.deficit or None

    @property
    def as_composition(self) -> tuple[MonotoneOperator, LinearOperator] | None:  # type: ignore[override]
        return None if self.deficit else super().as_composition

    def function_value(self, x: Vector) -> Tensor | None:
        return None if self.deficit else super().function_value(x)

    def linear_part(self) -> Callable[[Tensor], Tensor] | None:
        """Without gradients, a gray image's prior becomes a `Stencil` when it is first applied."""
        if self.deficit:
            return None
        if type(self.B) is not LocalWeights:
            return super().linear_part()
        L, weights = cast(Any, self.L), self.B.weights
        if not Stencil.suits(L):
            return self.forward
        stencil: list[Stencil] = []

        def apply(x: Tensor) -> Tensor:
            if torch.is_grad_enabled() or not is_concrete(x) or not is_untraced(x):
                return self.forward(x)
            if not stencil:
                stencil.append(Stencil(L, weights.expand(-1, len(L.weight), *x.shape[2:])))
            return stencil[0](x)

        return apply


class Ridge(_OnFilters):
    """The prior ``L* B L``: learned filters, a monotone function of their responses, and the filters' adjoint.

    For every value of the weights ``‖L‖² ≤ max_gain``, by a certified bound that holds at every input size. The
    filters have zero mean and a mirrored boundary, so adding a constant to the input changes nothing. With the default
    ``B``, a smooth clip of learned groups of responses, the prior is the gradient of a convex function and is at least
    ``1/max_gain``-cocoercive. Use it as ``C``; its resolvent takes an inner iteration.

    A convex prior must shrink edges along with the noise. With an ``amplification`` g above 1, a second convex
    function is taken off it, whose curvature is at most ``ρ = 1 − 1/g`` for every value of the weights. The prior
    then need not be monotone, but ``x − y + prior(x)`` is ``(1/g)``-strongly monotone. So that has one zero, which
    moves at most g times as far as ``y`` does. A method refuses a problem whose other terms do not make up for ρ.

    Args:
        channels: The channels of the input.
        filters: How many filters: a multiple of 2 for images, and of 4 for volumes.
        kernel_size: The odd side of a filter.
        ndim: 1 for signals, 2 for images, 3 for volumes.
        max_gain: The cap on ``‖L‖²``, which is learned and starts at 27% of it. A higher cap smooths flat areas more,
            and the iterations of a solve grow with its square root.
        B: A single-valued operator on ``filters`` channels, such as ``Spline(filters)``, in place of the clip.
        amplification: The largest gain of the denoiser that this prior makes. At 1 it is firmly nonexpansive.
        orthogonal: Keep the filters orthogonal on every patch, with ``‖L‖² = max_gain``, and clip each response alone.
            That makes the most of an ``amplification``. ``filters`` is then any number up to
            ``channels·(kernel_size**ndim − 1)``.

    Example:
        >>> prior = ts.learned.Ridge(1)
        >>> bool(prior.lipschitz <= 16 and prior(torch.ones(1, 1, 8, 8)).abs().max() < 1e-5)
        True
    """

    def __init__(
        self,
        channels: int,
        *,
        filters: int = 32,
        kernel_size: int = 5,
        ndim: int = 2,
        max_gain: float = 16.0,
        B: MonotoneOperator | None = None,
        amplification: float = 1.0,
        orthogonal: bool = False,
    ) -> None:
        _check_amplification(amplification)
        L = (PatchBank if orthogonal else FilterBank)(channels, filters, kernel_size, ndim, max_gain)
        # About a filter's response to white noise of level 0.1. Free filters start at 27% of the cap.
        noise = 0.1 * math.sqrt(max_gain / kernel_size**ndim * (1 if orthogonal else 0.27))
        if B is None and orthogonal:
            B = SoftClip(filters, min(1.0, 3 / max_gain) * noise)
        super().__init__(PooledClip(filters, max(1, filters // 4), 1, ndim) if B is None else B, L)
        if amplification > 1 and not (self.B.is_subdifferential and lipschitz_of(self.B) is not None):
            raise ValueError(
                f"An amplification above 1 needs a B that is a Lipschitz gradient, not {type(B).__name__}."
            )
        self.weakened(HardClip(filters, 4 * noise), amplification)


class GuidedRidge(nn.Module):
    """Makes the prior ``x ↦ L*(w ⊙ Lx)`` from local weights ``w``, which any network may compute from a guide.

    Whatever the weights are, the prior is the gradient of a convex quadratic and at least ``1/max_gain``-cocoercive.
    They only say how much each response is penalised, so they can keep or smooth what is in ``x`` but add nothing.
    The arguments are those of `Ridge`. With an ``amplification`` above 1 the weights reach a little below 0, and the
    denoiser has at most that gain for a fixed guide.
    """

    amplification = 1.0

    def __init__(
        self,
        channels: int,
        *,
        filters: int = 32,
        kernel_size: int = 5,
        ndim: int = 2,
        max_gain: float = 16.0,
        amplification: float = 1.0,
    ) -> None:
        super().__init__()
        self.amplification = _check_amplification(amplification)
        self.L = FilterBank(channels, filters, kernel_size, ndim, max_gain)

    def forward(self, logits: Tensor) -> MonotoneOperator:
        """The prior with ``w = sigmoid(logits)``, for logits that broadcast to ``(batch, filters, *size)``."""
        if logits.is_complex():
            raise ValueError("GuidedRidge needs real logits, since a complex weight is not monotone. Take logits.real.")
        return self._weighted(logits.sigmoid())

    def _weighted(self, weights: Tensor) -> MonotoneOperator:
        return _OnFilters(LocalWeights(weights), self.L).weakened(_Whole(), self.amplification)


class _Whole(MonotoneOperator):
    """The identity, which lowers every local weight alike."""

    def forward(self, u: Tensor) -> Tensor:
        return u.clone()


def _check_amplification(value: float) -> float:
    if isinstance(value, bool) or not isinstance(value, int | float) or not 1 <= value <= 1000:
        raise ValueError(f"amplification is the largest gain allowed, a number from 1 to 1000, not {value!r}.")
    return float(value)
