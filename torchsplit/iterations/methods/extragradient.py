"""The extragradient method of Antipin and Korpelevich."""

from typing import Any

from ...checks import require
from ...spaces import Scalar, Vector, reciprocal, subtract_scaled
from ..core.base import Iteration
from ..core.inclusion import Inclusion, Term
from ..core.plan import Steps
from ..core.ranges import finite_or, lesser
from ..core.roles import Monotone, Operators, is_list


class Extragradient(Iteration):
    """The extragradient method for ``0 ∈ Ax + Qx``: ``m = J_γA(x − γQx)``, ``Tx = J_γA(x − γQm)``.

    ``Q`` is β-Lipschitz, and ``A`` is a subdifferential, such as a constraint. Converges for ``γ < 1/β``. Section 7.1
    of Combettes 2024 has ``A = 0`` and ``λ = 1``. In general, cyclic monotonicity at ``x*``, ``m`` and ``Tx`` gives
    ``‖Tx − x*‖² ≤ ‖x − x*‖² − e² − r² + 2γβer``, where ``e = ‖x − m‖`` and ``r = ‖m − Tx‖ ≤ γβe``. With
    ``‖Tx − x‖ ≤ e + r``, every ``λ < 2/(1 + γβ)`` is then Fejér monotone. The answer is ``m``, and the dual ``Qm``.

    The method is due to Korpelevich (1976).

    Args:
        A: a subdifferential, used through its resolvent.
        Q: monotone and β-Lipschitz.
        step: γ < 1/β. ``None`` is learnable within the range, here and below.
        relaxation: λ < 2/(1 + γβ).
    """

    roles = "AQ"
    problem = Inclusion(Term.A, Term.Q)
    theorem = "Combettes 2024, Section 7.1, extended to a subdifferential A"
    averaged = False

    def __init__(
        self, A: Monotone = None, Q: Monotone = None, *, step: Scalar | None = None, relaxation: Scalar | None = None
    ) -> None:
        super().__init__({"A": A, "Q": Q}, step=step, relaxation=relaxation)

    def check_operator(self, letter: str, operator: Any) -> None:
        super().check_operator(letter, operator)
        if letter == "A":
            for A in operator if is_list(operator) else [operator]:
                require(
                    A.is_subdifferential,
                    f"Extragradient needs a subdifferential as A, and {type(A).__name__} is not declared to be one. "
                    "Use Tseng(A=..., Q=...).",
                )

    def step_limit(self, ops: Operators) -> Scalar:
        return reciprocal(ops.lipschitz("Q"))

    def relaxation_limit(self, ops: Operators, steps: Steps) -> Scalar:
        return 2 / (1 + steps.step * ops.lipschitz("Q"))

    def default_relaxation(self, limit: Scalar) -> Scalar:
        return 1.0

    def update(self, x: Vector, ops: Operators, steps: Steps) -> Vector:
        m = self.solution(x, ops, steps)
        return ops.A.resolvent(subtract_scaled(x, steps.step, ops.Q(m)), steps.step)

    def solution(self, x: Vector, ops: Operators, steps: Steps) -> Vector:
        # As γβ nears 1, a small Tx − x says that m is nearly a zero, and nothing of x.
        return ops.A.resolvent(subtract_scaled(x, steps.step, ops.Q(x)), steps.step)

    def dual(self, x: Vector, ops: Operators, steps: Steps) -> Vector:
        return ops.Q(self.solution(x, ops, steps))

    def hypotheses(self, ops: Operators, steps: Steps) -> list[tuple[str, Scalar | None]]:
        return [("A is a subdifferential", None)]

    def _make_room(self, ops: Operators, steps: Steps) -> Steps:
        """A fixed relaxation needs ``γβ < 2/λ − 1``."""
        if self.relaxation.learnable or not self.step.learnable:
            return steps
        room = finite_or(2 / self.relaxation.fixed - 1, 1.0)
        return Steps(steps.step * lesser(room, 1.0))
