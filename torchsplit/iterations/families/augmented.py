"""What the alternating direction methods share."""

from typing import Any

from ...operators.base import MonotoneOperator, keeps_step
from ...spaces import Scalar, Vector, zeros_like
from ..core.base import unlimited_step
from ..core.inclusion import Inclusion, Term
from ..core.ranges import finite_or, lesser
from ..core.roles import Operators, Prepared
from ..methods.douglas_rachford import ShadowIteration


class Augmented(ShadowIteration):
    """A method on the augmented Lagrangian ``f(x) + g(y) + ⟨Lx − y, v*⟩ + ‖Lx − y‖²/(2γ)``."""

    roles = "ABL"
    required = "B"
    problem = Inclusion(Term.A, Term.LB)
    damping = 0.0, 0.0
    """The weights ``c₁`` and ``c₂`` of proximal terms, which shorten the steps that the resolvents get."""

    def check_operator(self, letter: str, operator: Any) -> None:
        # What A needs depends on L, and is checked with the subproblem.
        if not (letter == "A" and isinstance(operator, MonotoneOperator)):
            super().check_operator(letter, operator)

    def prepare(self, given: dict[str, Any], x0: Vector, prepared: Prepared) -> Operators:
        return super().prepare(given, x0, prepared).replace(origin=zeros_like(x0))

    def default_step(self, ops: Operators) -> Scalar:
        """The geometric mean of the extreme eigenvalues of ``LA⁻¹L*``, with the least guessed where it is unknown."""
        if ops.B.natural_step is not None:
            # Saved steps are relative to this default, so it allows for the damping only where no step is learned.
            return (1 + self.damping[1] * keeps_step(ops.B)) * ops.B.natural_step
        natural, slope = ops.A.natural_step, ops.L.normal_slope()
        if natural is not None and slope is not None and keeps_step(ops.A):
            return finite_or(slope + self.damping[0], 1.0) * natural
        high = ops.L.norm_bound()
        low = -lesser(-ops.L.lower_bound(), -high / 5)
        return finite_or(high * low, 1.0) * (unlimited_step([ops.B, ops.A]) if natural is None else natural)
