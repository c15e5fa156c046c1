"""A search for counterexamples to what an operator declares."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..checks import require_finite
from ..linear.base import LinearOperator
from ..precision import full_precision
from ..spaces import Scalar, Vector, as_lists, as_scalar, as_vector, blockwise, from_leaves, leaves, norm, ratio, scale
from .base import MonotoneOperator
from .claims import Claim, linear_claims, monotone_claims

_RADII = (1.0, 0.1, 0.01)
"""The distances between the two points of a pair, relative to the size of the input."""
GAIN, RADIUS = "gain", "spectral radius"
"""The names of a network's findings."""


class Finding(NamedTuple):
    """The worst case found for one claim.

    Attributes:
        claim: what was tested.
        declared: the limit that the operator claims, or that a network's certificate gives. Infinite if there is none.
        found: the same quantity at ``pair``.
        violated: whether ``pair`` breaks the claim by more than the tolerance and rounding.
        sample: the sample of the batch in which it was found.
        pair: the two inputs, as whole batches.
    """

    claim: str
    declared: float
    found: float
    violated: bool
    sample: int
    pair: tuple[Vector, Vector]


class Audit(NamedTuple):
    """The result of `audit`. Print it.

    Attributes:
        operator: the name of its class.
        findings: one for each claim, by name.
    """

    operator: str
    findings: dict[str, Finding]

    @property
    def passed(self) -> bool:
        """Whether no counterexample was found. That proves nothing."""
        return not any(finding.violated for finding in self.findings.values())

    @property
    def evidence(self) -> str:
        """The kind of statement that an audit makes: ``"measured"``, and never proved."""
        return "measured"

    @property
    def gain(self) -> float | None:
        """For a network, the largest gain found. The true one may be larger."""
        return self.findings[GAIN].found if GAIN in self.findings else None

    @property
    def spectral_radius(self) -> float | None:
        """For a network that runs an iteration, an estimate of its spectral radius at the point reached."""
        return self.findings[RADIUS].found if RADIUS in self.findings else None

    def __bool__(self) -> bool:
        return self.passed

    def __repr__(self) -> str:
        verdict = "no counterexample found, which is not a proof" if self.passed else "counterexample found"
        column = "declared"
        if GAIN in self.findings:
            verdict, column = "measured at this input, which is not a proof" if self.passed else verdict, "certified"
        width = max(len(name) for name in self.findings)
        rows = [f"Audit of {self.operator}: {verdict}.", f"  {'':<{width}}  {column:>10}  worst found"]
        for f in self.findings.values():
            free = f.declared == math.inf and GAIN in self.findings
            limit, outcome = ("none", "") if free else (f"{f.declared:.5g}", "VIOLATED" if f.violated else "held")
            rows.append(f"  {f.claim:<{width}}  {limit:>10}  {f.found:>11.5g}  {outcome}".rstrip())
        return "\n".join(rows)


def checked_input(x: Vector) -> Vector:
    """A copy of an audit's input in full precision, or a clear error."""
    x = as_vector(x)
    if not all(t.ndim > 0 and t.numel() > 0 and (t.is_floating_point() or t.is_complex()) for t in leaves(x)):
        raise TypeError("audit needs a non-empty floating-point or complex input, with the batch as dimension 0.")
    require_finite(x, "The input of audit")
    with torch.inference_mode(False):
        return blockwise(lambda t: t.detach().to(torch.promote_types(t.dtype, torch.float32), copy=True), x)


def audit(
    operator: MonotoneOperator | LinearOperator,
    x: Vector,
    *,
    gamma: Scalar | None = None,
    iterations: int = 30,
    tolerance: float = 1e-4,
    seed: int = 0,
) -> Audit:
    """Search by gradient ascent for two inputs that break what an operator declares.

    For a monotone operator it tests firm nonexpansiveness of the resolvent, monotonicity, each constant, and that the
    resolvent and the forward map belong to one operator. For a linear map it tests the norm bound, the adjoint and
    linearity. A map that autograd cannot follow gets a random search. A counterexample is a proof; finding none is not.

    Args:
        operator: a monotone operator or a linear map. Wrap a denoiser in `torchsplit.learned.PlugAndPlay`.
        x: typical inputs. Each sample starts its own searches, at three distances.
        gamma: the step of the resolvent; by default the operator's natural step, or 1.
        iterations: the length of each search.
        tolerance: the relative excess that counts as a violation, over and above rounding.
        seed: of the random starts. The global random state is left alone.
    """
    if not isinstance(operator, MonotoneOperator | LinearOperator):
        raise TypeError(
            f"audit takes a MonotoneOperator or a LinearOperator, not {type(operator).__name__}. "
            "For a network, use ts.audit. To test a denoiser as a resolvent, wrap it in ts.learned.PlugAndPlay."
        )
    if iterations < 1 or not tolerance >= 0:
        raise ValueError(f"audit needs iterations ≥ 1 and tolerance ≥ 0, not {iterations} and {tolerance}.")
    x = checked_input(x)
    if gamma is not None and not bool(torch.as_tensor((gamma > 0) & (gamma < math.inf)).all()):
        raise ValueError(f"gamma must be positive and finite, not {gamma}.")
    with torch.inference_mode(False), torch.no_grad(), full_precision(leaves(x)[0].device):
        prepared = operator.prepare(x)
        if isinstance(prepared, LinearOperator):
            claims = linear_claims(prepared)
        else:
            step = prepared.natural_step if gamma is None else gamma
            claims = monotone_claims(prepared, as_scalar(1.0 if step is None else step, x))
        generator = torch.Generator().manual_seed(seed)
        findings = {claim.name: _search(claim, x, iterations, tolerance, generator) for claim in claims}
    return Audit(type(operator).__name__, findings)


def _search(claim: Claim, x: Vector, iterations: int, tolerance: float, generator: torch.Generator) -> Finding:
    def noise() -> Vector:
        return _unit(blockwise(lambda t: torch.randn(t.shape, dtype=t.dtype, generator=generator).to(t.device), x))

    size = norm(x)
    size = torch.where(size > 0, size, math.sqrt(sum(t[0].numel() for t in leaves(x))))
    worst: Any = None
    for radius in _RADII:
        point, direction, momentum = x, noise(), None
        for n in range(iterations):
            with torch.enable_grad():
                both = blockwise(lambda t: t.detach().requires_grad_(), as_vector([point, direction]))
                pair = both[0], both[0] + scale(radius * size, _unit(both[1]))
                seen = claim.measure(*pair)
                gain = (seen.left.square() - seen.right.square()).sum()
                gradients = torch.autograd.grad(gain, leaves(both), materialize_grads=True) if seen.smooth else None
            excess = (seen.left - (1 + tolerance) * seen.right - seen.rounding) / (radius * size)
            violated = ~(excess <= 0)  # NaN is a violation too.
            # Among pairs that hold, or among pairs that do not, keep the one whose constant is worst.
            badness = (claim.sign * (seen.found - claim.declared)).nan_to_num(-math.inf)
            k = int(torch.where(violated == violated.any(), badness.clamp_min(-1e30), -math.inf).argmax())
            rank = bool(violated[k]), float(badness[k])
            if worst is None or rank > worst[0]:
                declared = float((claim.declared + torch.zeros_like(size))[k])
                u, v = (as_lists(blockwise(Tensor.detach, t)) for t in pair)
                worst = rank, Finding(claim.name, declared, float(seen.found[k]), rank[0], k, (u, v))
            if gradients is None:
                point, direction = x + scale(radius * size, noise()), noise()
                continue
            ascent = as_vector([_unit(g) for g in from_leaves([g.nan_to_num(0, 0, 0) for g in gradients], both)])
            momentum = ascent if momentum is None else 0.7 * momentum + 0.3 * ascent
            rate = (1 - n / iterations) ** 2
            point = point + scale(0.5 * rate * radius * size, momentum[0])
            direction = _unit(direction + rate * momentum[1])
    return worst[1]


def _unit(v: Vector) -> Vector:
    return scale(ratio(1.0, norm(v)), v)
