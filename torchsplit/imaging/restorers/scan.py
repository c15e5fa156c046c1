"""The restorer for MRI and CT, which is trained through its operators."""

from collections.abc import Sequence
from functools import partial, reduce
from typing import Any, Literal

import torch
from torch import Tensor, nn

from ...checks import require, require_size
from ...linear.base import Identity, LinearOperator
from ...linear.fourier import AsComplex
from ...linear.gradient import Gradient
from ...linear.mask import Mask
from ...networks.engine.heap import reusing_memory
from ...operators.base import MonotoneOperator
from ...operators.calculus.composite import Composite
from ...operators.closed_forms.least_squares import LeastSquares
from ...operators.closed_forms.losses import SquaredL2
from ...precision import full_precision
from ...pullback import needs_gradient, with_pullback
from ...spaces import Scalar, chirp, per_sample, ratio, scale
from ..photos.noise import estimate_noise
from .base import constrained
from .guided import GuidedRestorer, Posed, check_guide
from .objective import equilibrium
from .planes import Shares, plane_shares
from .posterior import Posterior, doubt_for
from .spectrum import Spectrum, filtered, solve_near
from .stages import last_effort

COUNT = 30
"""The conjugate gradients of an earlier stage. The last takes half as many again before its solve."""
SMOOTHING = 20.0
"""About the prior's response over that of the squared gradient."""
LAST_SMOOTHING, LAST_FLOOR = 1.0, 8.0
"""The prior's response is nearly flat, and saying so shortens the start of MRI's last solve. The stages before it were
trained with the other."""
MOST_WEIGHT = 1500.0
"""A larger weight would gain little, and slow the conjugate gradients."""
SEEN = 0.25
"""The mean eigenvalue to which ``H*H`` is scaled."""


class ScanRestorer(GuidedRestorer):
    """Reconstructs from a scanner's data in its own units, real or complex. Scaling the data only scales the result.

    Each stage minimises ``w‖Hx − y‖² + Σ v·(Lx)²``, with local weights ``v`` that a U-Net reads from the stage before.
    Every stage's noise level and weight ``w`` are learned, as functions of σ and of the share of the image that is
    measured. The earlier stages are cut short, since they only make a guide. The last is solved to a tolerance.

    A complex image is smoothed with its slowly varying phase taken out. If ``sigma`` is left out, it is estimated.
    Gradients treat an estimate from real data as a constant. Volumes are taken too, as from 3-D k-space.

    Args:
        modality: ``"mri"`` or ``"ct"``, which decides how σ is estimated and how the stages are preconditioned.
        stages: their number.
        filters: as in `FastRestorer`, and so are the others.
    """

    guarantee = (
        "Its last stage converges. That stage's guide, its scale and the weight of its data are all computed from y, "
        "so no bound on the gain is proved, even for a fixed guide."
    )

    def __init__(
        self,
        modality: Literal["mri", "ct"] = "mri",
        *,
        stages: int = 5,
        filters: int = 48,
        kernel_size: int = 5,
        max_gain: float = 96.0,
        widths: Sequence[int] = (32, 64, 96),
        blocks: Sequence[int] = (2, 2, 2),
    ) -> None:
        super().__init__(1, filters, kernel_size, max_gain, widths, blocks)
        require_size("stages", stages, 2, 32)
        if modality not in ("mri", "ct"):
            raise ValueError(f'modality must be "mri" or "ct", not {modality!r}.')
        del self.architecture["channels"]
        self.modality, self.architecture = modality, {"modality": modality, "stages": stages, **self.architecture}
        # For each stage, seven logarithms and their slopes in the share that is measured.
        self.schedule = nn.Parameter(torch.zeros(stages, 7, 2))
        self.network = equilibrium(2e-5)

    def forward(
        self, y: Tensor, sigma: Scalar | None = None, operator: LinearOperator | None = None, **options: Any
    ) -> Tensor:
        """As `Restorer.forward`, in any units. In training mode the last stage is cut short like the others."""
        with reusing_memory(y):
            network, x0, operators = self.problem(y, sigma, operator, **options)
            return x0 if self._stops_short(operators) else network(x0, **operators)

    def _stops_short(self, operators: dict[str, Any]) -> bool:
        return self.training and "A" not in operators

    def _pose(
        self,
        y: Tensor,
        sigma: Scalar | None,
        operator: LinearOperator | None,
        strength: Scalar,
        guide: Tensor | None,
        constraint: MonotoneOperator | None,
        spacing: Sequence[float] | None,
    ) -> Posed:
        given = Identity() if operator is None else operator
        data = self._checked(y, 0.0 if sigma is None else sigma, given, strength)
        if sigma is None:
            data = self._checked(y, self._noise(data.y, operator is None), given, strength)
        check_guide(guide, data.back)
        shares, exact = plane_shares(data.back, spacing), needs_gradient(data.back, data.sigma, guide)
        with full_precision(y.device), torch.set_grad_enabled(exact):
            scan = _Scan(given, data.y, data.back, self.modality == "ct")
        x, sigma = scan.start, ratio(data.sigma * scan.unit.sqrt(), scan.peak)
        count = len(self.schedule)
        for n in range(0 if guide is None else count - 1, count):
            base, slope = (3 * self.schedule[n].to(sigma.dtype)).split(1, 1)
            aliasing, noise, least, trust, pull, realness, contrast = (base + slope * scan.share).clamp(-6, 6).exp()
            level = (0.07 * 0.2 ** (n / (count - 1)) * aliasing).hypot(noise * sigma)
            variances = (level / sigma.hypot(0.0015 * least)).square()
            with full_precision(y.device):
                view = scan.toward_data(x, 4 * pull * variances) if guide is None else guide
            prior = self._scan_prior(view, scan, contrast, level, 0.02 * realness, shares)
            with full_precision(y.device):
                weight = 1 / (1 / (2.5 * trust * variances) + 1 / MOST_WEIGHT)
                fit = LeastSquares(given if exact else scan.H, data.y, weight=weight * scan.unit)
                C = fit + prior
                x = scan.solve(C, x, weight, constraint, thorough=not self.training, last=n == count - 1)

        def posterior() -> Posterior:
            signal = per_sample(ratio(0.3, sigma.hypot(0.0015 * least)).square(), scan.response)
            doubt = doubt_for((1 / (1 + signal * scan.response)).flatten(1).mean(1), level)
            temperature, root = level * (2.5 * trust).sqrt() * scan.peak, scan.near(weight).rsqrt()
            return Posterior(fit, prior, temperature, doubt, partial(filtered, response=root))

        return (self.network, x, constrained(C.replace(is_made_from_data=True), constraint)), posterior

    def _scan_prior(
        self, view: Tensor, scan: "_Scan", contrast: Tensor, level: Tensor, realness: Tensor, shares: Shares
    ) -> Any:
        view = scale(ratio(contrast, scan.peak), view)
        if not view.is_complex():
            return self._prior(view, level, view, shares)
        turn = torch.exp(
            -1j * filtered(view if scan.exact else view.detach(), (-1.5 * scan.spectrum.roughness).exp()).angle()
        )
        smoothing = Composite(self._prior((turn * view).real, level, view, shares), Mask(turn))
        return smoothing + Composite(SquaredL2(realness), AsComplex().H @ Mask(1j * turn))

    def _noise(self, y: Tensor, is_image: bool) -> Tensor:
        if y.is_complex() and not is_image:
            return torch.stack([_kspace_noise(sample) for sample in y])
        if y.ndim not in (4, 5):
            raise ValueError(f"sigma cannot be estimated from real data of shape {tuple(y.shape)}. Give it as sigma=.")
        y = y.detach().flatten(2, -2)  # The planes of a volume, one below the other.
        # Beyond 1, so that the estimate does not take the data for clipped ones.
        peaks = [float(sample.abs().max()) / 4 or 1.0 for sample in y]
        return y.real.new_tensor([p * estimate_noise(sample.real / p) for sample, p in zip(y, peaks, strict=True)])


def _kspace_noise(y: Tensor) -> Tensor:
    """The noise in each part, from the outermost samples. What signal is left there makes it an overestimate."""
    moduli = y.abs()
    if y.ndim in (3, 4):
        axes = torch.meshgrid(*[torch.linspace(-1, 1, n, device=y.device) for n in y.shape[1:]], indexing="ij")
        radius = reduce(torch.hypot, axes).expand_as(moduli)[moduli > 0]
        moduli = moduli[moduli > 0][radius.topk(len(radius) // 10).indices]
    moduli = moduli[moduli > 0]
    # The lower quartile of a Rayleigh distribution is 0.7585σ.
    return moduli.kthvalue(max(1, len(moduli) // 4)).values / 0.7585 if len(moduli) else moduli.sum()


class _Scan:
    """What the stages need of the data, none of it learned.

    Attributes:
        exact: whether autograd was recording when it was made. Then every stage has its exact gradient.
        unit: the factor that scales ``H*H``.
        share: the logarithm of twice the measurements for each unknown, within limits.
        start: a smooth estimate.
        peak: what stands for white in it.
    """

    def __init__(self, H: LinearOperator, y: Tensor, back: Tensor, is_ct: bool) -> None:
        self.exact = torch.is_grad_enabled()
        self.H, self.y, self.is_ct = H.prepare(back), y, is_ct
        self.spectrum = Spectrum(self.H, back, smooth=is_ct)
        require(self.spectrum.mean > 0, "The operator measures nothing: it is zero.")
        self.unit, self.response = SEEN / self.spectrum.mean, SEEN * self.spectrum.response
        measured = (self.H(chirp(back)) != 0).flatten(1).sum(1) / back[0].numel()
        self.share = (2 * measured).log().clamp(-2, 1.5).to(self.unit.dtype)
        D, near = Gradient(back.ndim - 2), self.response + 0.02 * self.spectrum.roughness + 1e-3
        self.start = solve_near(
            lambda x: scale(self.unit, self.H.normal(x)) + 0.02 * D.normal(x), scale(self.unit, back), near, 8, 0.02
        )
        moduli = self.start.abs().flatten(1)
        self.peak = moduli.topk(max(1, moduli.shape[1] // 500)).values[:, -1] / 0.9

    def toward_data(self, x: Tensor, pull: Tensor) -> Tensor:
        """``x`` after nearly a proximal step on the data term, which brings back detail along with noise."""
        misfit = scale(self.unit, self.H.adjoint(self.y - self.H(x)))
        return x + filtered(misfit, 1 / (self.response + per_sample(1 / pull, self.response) + 0.05))

    def near(self, weight: Tensor, smoothing: float = SMOOTHING, floor: float = 0.5) -> Tensor:
        """The frequency response that a stage's operator nearly has."""
        return per_sample(weight, self.response) * self.response + smoothing * self.spectrum.roughness + floor

    def solve(
        self, C: MonotoneOperator, x: Tensor, weight: Tensor, constraint: Any, thorough: bool, last: bool
    ) -> Tensor:
        """Nearly the zero of the affine ``C`` within the constraint.

        Unless it is ``exact``, the gradient is a rough implicit one of the free zero, which is enough to train on.
        """
        is_start = thorough and last  # Of the network, which gives the gradient.
        C, x = C.prepare(x), x if self.exact and not is_start else x.detach()
        part: Any = C.linear_part()
        count = COUNT + last * COUNT // 2
        with torch.set_grad_enabled(self.exact and not is_start):
            is_tuned = is_start and constraint is None and not self.is_ct
            near = self.near(weight, LAST_SMOOTHING, LAST_FLOOR) if is_tuned else self.near(weight)
            if constraint is None:
                x = x - solve_near(part, C(x), near, *(last_effort(x, count, 0.003) if is_start else (count, 0.003)))
            else:
                x = _within(constraint.prepare(x), part, C(0 * x), x, near, count)
        if is_start or self.exact or not torch.is_grad_enabled():
            return x
        pull = -C(x)
        if not pull.requires_grad:
            return x
        return with_pullback([x], [pull], lambda g: [solve_near(part, g, near, 20, 0.02)], "A stage")[0]


def _within(constraint: Any, part: Any, offset: Tensor, x: Tensor, near: Tensor, count: int) -> Tensor:
    """A few rounds of ADMM with a few conjugate gradients each."""
    penalty, z, dual = 4.0, constraint.resolvent(x, 1.0), torch.zeros_like(x)
    for _ in range(count // 4):
        slope = part(x) + offset + penalty * (x - z + dual)
        x = x - solve_near(lambda v: part(v) + penalty * v, slope, near + penalty, 3, 0.1)
        z = constraint.resolvent(x + dual, 1 / penalty)
        dual = dual + x - z
    return z
