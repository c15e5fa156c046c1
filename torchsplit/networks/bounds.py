"""What strong monotonicity gives: a unique solution, a bound on the error, and a bound on the gain in the data."""

import re
from typing import Any

import torch
from torch import Tensor

from ..iterations.plan import Plan
from ..linear.base import Identity
from ..operators.arithmetic import Sum
from ..operators.base import Zero, lipschitz_of
from ..operators.composite import Composite
from ..operators.least_squares import LeastSquares
from ..spaces import Vector, as_scalar, norm, reciprocal, scale, subtract_scaled

_TERM = r"(?:[ABCQ]x|L\*B\(Lx\)|L\*\(B □ D\)\(Lx\))"


class Terms:
    """A plan's problem as a sum of monotone terms. It has none unless the method's ``problem`` is such a sum."""

    def __init__(self, plan: Plan, like: Vector) -> None:
        self.like = like
        self.plain: list[Any] = []
        self.composite: list[Any] = []
        self.partnered = False
        ops, problem = plan.ops, plan.method.problem
        if re.fullmatch(rf"0 ∈ {_TERM}(?: \+ {_TERM})*", problem):
            self.plain = [getattr(ops, x) for x in "ABCQ" if f"{x}x" in problem and type(getattr(ops, x)) is not Zero]
            self.composite = [(ops.B, ops.L)] if "L*" in problem else []
            self.partnered = "D" in problem and type(ops.D_inverse) is not Zero
        self.mu = self._mu(self.plain)
        self.is_strongly_monotone = bool((self.mu > 0).all())

    def _mu(self, terms: list[Any]) -> Tensor:
        constants = [term.strong_monotonicity for term in terms]
        return as_scalar(sum((mu for mu in constants if mu is not None), 0.0), self.like)

    def has_unique_solution(self) -> bool:
        """A strongly monotone sum has one zero if it is maximal, as when all terms but one have full domain."""
        everywhere = self.partnered or all(_is_smooth(B) or B.is_entrywise for B, _ in self.composite)
        confined = [term for term in self.plain if not (_is_smooth(term) or term.is_entrywise)]
        return self.is_strongly_monotone and everywhere and len(confined) <= 1

    def can_bound_error(self) -> bool:
        """Whether a point of the sum's graph can be found: all terms but one must be single-valued."""
        smooth = not self.partnered and all(_is_smooth(B) for B, _ in self.composite)
        return self.is_strongly_monotone and smooth and sum(not _is_smooth(term) for term in self.plain) <= 1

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
        terms = [part for term in self.plain for part in (term.operators if type(term) is Sum else [term])]
        fits = [term for term in terms if type(term) is LeastSquares]
        if len(fits) != 1 or not self.is_strongly_monotone:
            return None
        H, w = fits[0].H, as_scalar(fits[0].weight, self.like)
        if not (w > 0).all():
            return None
        others = self._mu([term for term in terms if term is not fits[0]])
        bound = torch.minimum(w * H.norm_bound() / self.mu, (w * reciprocal(others)).sqrt() / 2)
        return torch.minimum(bound, as_scalar(reciprocal(H.lower_bound()), self.like)), type(H) is Identity


def _is_smooth(operator: Any) -> bool:
    return operator.has_forward and lipschitz_of(operator) is not None
