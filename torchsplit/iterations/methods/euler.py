"""The explicit Euler method."""

from ...spaces import Scalar, Vector, reciprocal, subtract_scaled
from ..core.base import Iteration
from ..core.plan import Steps
from ..core.refinements import Sensitivity
from ..core.roles import Monotone, Operators


class Euler(Iteration):
    """The Euler method for ``Cx = 0``, with ``C`` α-cocoercive: ``Tx = x − γCx``. Gradient descent is a case of it.

    Converges for ``γ < 2α`` (Combettes 2024, Proposition 5.4). A relaxation only multiplies the step, so ``λ < 2α/γ``.

    The method is due to Cauchy (1847), as gradient descent.

    Args:
        C: α-cocoercive.
        step: γ < 2α. ``None`` is learnable within the range, here and below.
        relaxation: λ < 2α/γ.
    """

    roles = "C"
    problem = "Cx = 0"
    theorem = "Combettes 2024, Proposition 5.4"

    def __init__(self, C: Monotone = None, *, step: Scalar | None = None, relaxation: Scalar | None = None) -> None:
        super().__init__({"C": C}, step=step, relaxation=relaxation)

    def step_limit(self, ops: Operators) -> Scalar:
        return 2 * ops.cocoercivity("C")

    def relaxation_limit(self, ops: Operators, steps: Steps) -> Scalar:
        return reciprocal(steps.step * reciprocal(self.step_limit(ops)))

    def default_relaxation(self, limit: Scalar) -> Scalar:
        return 1.0

    def update(self, x: Vector, ops: Operators, steps: Steps) -> Vector:
        return subtract_scaled(x, steps.step, ops.C(x))

    def is_gradient_step(self, ops: Operators) -> bool:
        return ops.C.is_subdifferential

    def sensitivity(self, letter: str, ops: Operators, steps: Steps) -> Sensitivity:
        return Sensitivity(steps.step)
