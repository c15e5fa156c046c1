"""What strong monotonicity gives: a unique solution, a bound on the error, and a bound on the gain in the data."""

import re
from typing import Any

import torch
from torch import Tensor

from ...iterations.core.plan import Plan
from ...linear.base import Identity
from ...operators.arithmetic import Scaled, Sum
from ...operators.base import Zero, cocoercivity_of, lipschitz_of
from ...operators.calculus.composite import Composite
from ...operators.calculus.product import Product
from ...operators.calculus.shifted import Shifted
from ...operators.closed_forms.distances import Distance
from ...operators.closed_forms.least_squares import LeastSquares
from ...operators.closed_forms.norms import L2, GroupL2, Linf
from ...operators.closed_forms.spectral import Nuclear
from ...spaces import Vector, as_scalar, norm, reciprocal, scale, subtract_scaled
from .report import is_positive

_TERM = r"(?:[ABCQ]x|L\*B\(Lx\)|L\*\(B □ D\)\(Lx\))"


class Terms:
    """A plan's problem as a sum of monotone terms. It has none unless the method's ``problem`` is such a sum."""

    def __init__(self, plan: Plan, like: Vector) -> None:
        self.like = like
        self.plain: list[Any] = []
        self.composite: list[Any] = []
        self.D_inverse: Any = Zero()
        ops, problem = plan.ops, "0 ∈ Cx" if plan.method.problem == "Cx = 0" else plan.method.problem
        if re.fullmatch(rf"0 ∈ {_TERM}(?: \+ {_TERM})*", problem):
            self.plain = [getattr(ops, x) for x in "ABCQ" if f"{x}x" in problem and type(getattr(ops, x)) is not Zero]
            self.composite = [(ops.B, ops.L)] if "L*" in problem else []
            self.D_inverse = ops.D_inverse if "D" in problem else Zero()
        self.mu = self._mu(self.plain)
        self.is_strongly_monotone = bool((self.mu > 0).all())

    def _mu(self, terms: list[Any]) -> Tensor:
        constants = [term.strong_monotonicity for term in terms]
        return as_scalar(sum((mu for mu in constants if mu is not None), 0.0), self.like)

    def has_unique_solution(self) -> bool:
        """A strongly monotone sum has one zero if it is maximal, as when all terms but one have full domain."""
        everywhere = all(_parallel_sum_has_full_domain(B, self.D_inverse) for B, _ in self.composite)
        confined = [term for term in self.plain if not _has_full_domain(term)]
        return self.is_strongly_monotone and everywhere and len(confined) <= 1

    def can_bound_error(self) -> bool:
        """Whether a point of the sum's graph can be found: all terms but one must be single-valued."""
        smooth = type(self.D_inverse) is Zero and all(_is_smooth(B) for B, _ in self.composite)
        rough = [term for term in self.plain if not _is_smooth(term)]
        return self.is_strongly_monotone and smooth and len(rough) <= 1 and all(A.has_resolvent for A in rough)

    def error_bound(self, x: Vector) -> Tensor:
        """A bound on ``‖x − x*‖`` for any ``x``.

        With ``F`` the single-valued terms, ``p = J_γA(x − γFx)`` has ``u = (x − p)/γ − Fx + Fp`` in ``(A + F)p``, so
        ``‖p − x*‖ ≤ ‖u‖/μ``. The last term allows for rounding in ``u``.
        """
        smooth = [term for term in self.plain if _is_smooth(term)] + [Composite(B, L) for B, L in self.composite]
        (A,) = [term for term in self.plain if not _is_smooth(term)] or [Zero()]
        F: Any = Sum(smooth) if smooth else Zero()
        gamma = as_scalar(1 / (F.lipschitz + self.mu) if A.natural_step is None else A.natural_step, x)
        pull = F(x)
        p = A.resolvent(subtract_scaled(x, gamma, pull), gamma)
        u = scale(1 / gamma, x - p) - pull + F(p)
        rounding = 16 * torch.finfo(gamma.dtype).eps * (norm(x) * (1 / gamma + F.lipschitz) + norm(pull))
        return norm(x - p) + (norm(u) + rounding) / self.mu

    def gain(self) -> tuple[Tensor, bool] | None:
        """The solution's Lipschitz constant in the ``y`` of the one `LeastSquares`, and whether ``H`` is the identity.

        Monotonicity gives ``w‖HΔx‖² + μ′‖Δx‖² ≤ w⟨HΔx, Δy⟩``, where ``μ′`` belongs to the other terms. Each of the
        three bounds below follows from it, and so does firm nonexpansiveness for ``H = Id``.
        """
        terms = [part for term in self.plain for part in _summands(term)]
        fits = [term for term in terms if type(term) is LeastSquares]
        if len(fits) != 1 or not self.is_strongly_monotone:
            return None
        H, w = fits[0].H, as_scalar(fits[0].weight, self.like)
        if not (w > 0).all():
            return None
        others = self._mu([term for term in terms if term is not fits[0]])
        bound = torch.minimum(w * H.norm_bound() / self.mu, (w * reciprocal(others)).sqrt() / 2)
        return torch.minimum(bound, as_scalar(reciprocal(H.lower_bound()), self.like)), type(H) is Identity


def _summands(term: Any) -> list[Any]:
    return list(term.operators) if type(term) is Sum else getattr(term, "summands", None) or [term]


def _is_smooth(operator: Any) -> bool:
    # The inverse of an operator whose weight is a tensor of zeros is a constraint, with the constant ∞.
    beta = lipschitz_of(operator) if operator.has_forward else None
    return beta is not None and bool(torch.as_tensor(beta).isfinite().all())


def _has_full_domain(operator: Any) -> bool:
    if type(operator) in (Product, Sum):
        return all(_has_full_domain(part) for part in operator.operators)
    if type(operator) in (Scaled, Shifted):
        return _has_full_domain(operator.operator)
    return _is_smooth(operator) or operator.is_entrywise or type(operator) in (GroupL2, L2, Linf, Nuclear, Distance)


def _parallel_sum_has_full_domain(B: Any, D_inverse: Any) -> bool:
    """The domain of ``B □ D`` is the range of ``B⁻¹ + D⁻¹``, which is everything if that sum is strongly monotone."""
    if type(D_inverse) is Zero:
        return _has_full_domain(B)
    if type(B) is Product and type(D_inverse) is Product:
        return all(map(_parallel_sum_has_full_domain, B.operators, D_inverse.operators))
    return _is_smooth(D_inverse) and (is_positive(D_inverse.strong_monotonicity) or is_positive(cocoercivity_of(B)))
