"""What the methods in a given metric share."""

from typing import Any

from ...checks import require
from ...operators.base import MonotoneOperator
from ...operators.calculus.product import Product
from ...operators.closed_forms.affine import Quadratic
from ...spaces import Scalar, Vector, zeros_like
from ..core.base import Iteration, depends_on_step
from ..core.binding import STEPS
from ..core.plan import Plan, Steps
from ..core.roles import Operators, Prepared
from ..subproblems.kernel_inverse import invert
from ..subproblems.metric import DiagonalMetric


class Renormed(Iteration):
    """A method that is Fejér monotone in ``⟨x, Uy⟩``, and applies ``(U + γA)⁻¹`` in place of a resolvent."""

    required = "U"

    def check_operator(self, letter: str, operator: Any) -> None:
        if letter == "U" and not _is_metric(operator):
            raise TypeError(
                f"{type(self).__name__} needs a metric as U: a DiagonalMetric, a Quadratic(M) without b, or a Product "
                f"of them, not this {type(operator).__name__}. For a more general kernel, use WarpedResolvent."
            )
        super().check_operator(letter, operator)

    def build(self, x0: Vector, operators: dict[str, Any], prepared: Prepared, implicit: bool) -> Plan:
        given = self.gather({name: value for name, value in operators.items() if name not in STEPS})
        if implicit and isinstance(given["U"], DiagonalMetric) and not depends_on_step(Operators(given)):
            # Like a step, the metric does not move a true zero, and its implicit gradient would be noise.
            prepared.insert(0, (given["U"], given["U"].detached(x0)))
        return super().build(x0, operators, prepared, implicit)

    def prepare(self, given: dict[str, Any], x0: Vector, prepared: Prepared) -> Operators:
        ops = super().prepare(given, x0, prepared)
        least = ops.U.strong_monotonicity
        require(least is not None and least > 0, f"The metric U of {type(self).__name__} must be positive definite.")
        return ops.replace(origin=zeros_like(x0))

    def factor(self, ops: Operators, steps: Steps) -> Operators:
        refusal = (
            f"{type(self).__name__} cannot invert U + γA, which is singular to rounding. Use a U that is better "
            "conditioned."
        )
        return ops.replace(inversion=invert(ops.U, ops.A, steps.step, ops.origin, refusal))

    def metric(self, v: Vector, ops: Operators, steps: Steps) -> Vector:
        return ops.U(v)

    def hypotheses(self, ops: Operators, steps: Steps) -> list[tuple[str, Scalar | None]]:
        return [("U is self-adjoint, with λmin(U) > 0", ops.U.strong_monotonicity)]


def _is_metric(U: MonotoneOperator) -> bool:
    if isinstance(U, Product):
        return all(_is_metric(part) for part in U.operators)
    return isinstance(U, DiagonalMetric) or (isinstance(U, Quadratic) and U.b is None)
