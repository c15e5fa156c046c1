"""What strong monotonicity gives: a unique solution, a bound on the error, and a bound on the gain in the data."""

from typing import Any

import torch
from torch import Tensor

from ...iterations.core.inclusion import Term, terms_of
from ...iterations.core.plan import Plan
from ...linear.base import Identity
from ...operators.arithmetic import Sum
from ...operators.base import Zero, cocoercivity_of, is_smooth
from ...operators.calculus.composite import Composite
from ...operators.calculus.product import Product
from ...spaces import Vector, as_scalar, ratio, reciprocal
from .distance import distance_bound
from .report import is_positive


class Terms:
    """A plan's problem as a sum of monotone terms. It has none unless the method's ``problem`` is such a sum."""

    def __init__(self, plan: Plan, like: Vector) -> None:
        self.like = like
        ops, terms = plan.ops, terms_of(plan.method.problem)
        plain = [getattr(ops, term.name) for term in terms if term not in (Term.LB, Term.LBD)]
        self.plain: list[Any] = [term for term in plain if type(term) is not Zero]
        self.composite: list[Any] = [(ops.B, ops.L)] if len(plain) < len(terms) else []
        self.D_inverse: Any = ops.D_inverse if Term.LBD in terms else Zero()
        self.summands = [part for term in self.plain for part in term.summands or _held_terms(term)]
        self.mu = self._mu(self.plain)
        self.is_strongly_monotone = bool((self.mu > 0).all())

    def _mu(self, terms: list[Any]) -> Tensor:
        constants = [term.strong_monotonicity for term in terms]
        return as_scalar(sum((mu for mu in constants if mu is not None), 0.0), self.like)

    def has_unique_solution(self) -> bool:
        """A strongly monotone sum has one zero if it is maximal, as when all terms but one have full domain."""
        everywhere = all(_parallel_sum_has_full_domain(B, self.D_inverse) for B, _ in self.composite)
        confined = [term for term in self.plain if not term.has_full_domain]
        return self.is_strongly_monotone and everywhere and len(confined) <= 1

    def can_bound_error(self) -> bool:
        """Whether a point of the sum's graph can be found: all terms but one must be single-valued."""
        smooth = type(self.D_inverse) is Zero and all(is_smooth(B) for B, _ in self.composite)
        kinked = [term for term in self.plain if not is_smooth(term)]
        return self.is_strongly_monotone and smooth and len(kinked) <= 1 and all(A.has_resolvent for A in kinked)

    def error_bound(self, x: Vector) -> Tensor:
        """A bound on ``‖x − x*‖`` for any ``x``."""
        smooth = [term for term in self.plain if is_smooth(term)] + [Composite(B, L) for B, L in self.composite]
        (A,) = [term for term in self.plain if not is_smooth(term)] or [Zero()]
        return distance_bound(A, Sum(smooth) if smooth else Zero(), self.mu, x)

    def only_fit(self) -> Any:
        """The data term, if there is just one. A second, however deep in an operator, may hold the same ``y``."""
        fits = [term for term in self.summands if term.as_measurement is not None]
        others = [A for A in self.summands if A not in fits] + [B for B, _ in self.composite] + [self.D_inverse]
        hidden = any(getattr(part, "as_measurement", None) for term in others for part in term.modules())
        return fits[0] if len(fits) == 1 and not hidden else None

    def gain(self) -> tuple[Tensor, bool] | None:
        """The solution's Lipschitz constant in the ``y`` of the one data term, and whether it is firm.

        Monotonicity gives ``w‖HΔx‖² + μ′‖Δx‖² ≤ w⟨HΔx, Δy⟩``, where ``μ′`` belongs to the other terms. That may be
        negative. The first bound below uses ``‖HΔx‖ ≤ ‖H‖‖Δx‖``, the second holds for ``μ′ > 0``, and the third uses
        ``‖HΔx‖ ≥ h‖Δx‖``. For ``H = Id`` and ``μ′ ≥ 0`` the inequality is firm nonexpansiveness.
        """
        fit = self.only_fit()
        if fit is None or not self.has_unique_solution():
            return None
        H, weight = fit.as_measurement
        w = as_scalar(weight, self.like)
        if not (w > 0).all():
            return None
        others = self._mu([term for term in self.summands if term is not fit])
        bound = torch.minimum(w * H.norm_bound() / self.mu, (w * reciprocal(others.clamp_min(0))).sqrt() / 2)
        h = as_scalar(H.lower_bound(), self.like)
        third = reciprocal((h + ratio(others.clamp_max(0), w * h)).clamp_min(0))
        return torch.minimum(bound, as_scalar(third, self.like)), type(H) is Identity and bool((others >= 0).all())


def _held_terms(term: Any) -> list[Any]:
    """The terms of an operator that keeps them from other callers, since one of them was made from the data."""
    return getattr(term, "terms_for_a_fixed_guide", None) or [term]


def _parallel_sum_has_full_domain(B: Any, D_inverse: Any) -> bool:
    """The domain of ``B □ D`` is the range of ``B⁻¹ + D⁻¹``, which is everything if that sum is strongly monotone."""
    if type(D_inverse) is Zero:
        return B.has_full_domain
    if type(B) is Product and type(D_inverse) is Product:
        return all(map(_parallel_sum_has_full_domain, B.operators, D_inverse.operators))
    return is_smooth(D_inverse) and (is_positive(D_inverse.strong_monotonicity) or is_positive(cocoercivity_of(B)))
