"""The Krasnosel'skiĭ–Mann iteration."""

from collections.abc import Callable
from typing import Any

from ...component import Component
from ...spaces import Scalar, Vector, as_vector
from ..core.base import Iteration
from ..core.plan import Steps
from ..core.roles import Operators, Prepared


class KrasnoselskiiMann(Iteration):
    """The relaxed iteration of a θ-averaged map, for ``Tx = x``.

    Converges for ``λ < 1/θ`` (Combettes 2024, Proposition 5.8). It has no step.

    The method is due to Mann (1953) and Krasnosel'skiĭ (1955).

    Args:
        T: a function or a module that treats each sample on its own. A module's parameters are learned, and it must
            be θ-averaged for all their values.
        averaged: θ in ``]0, 1]``, taken on your word: 1 if ``T`` is nonexpansive, ½ if it is firmly nonexpansive.
        relaxation: ``None`` is learnable, and starts at ``1/(2θ)``.
    """

    roles = required = "T"
    step_names = ()
    problem = "Tx = x"
    theorem = "Combettes 2024, Proposition 5.8"
    assumes = ("T is θ-averaged, for the θ that was declared",)

    def __init__(
        self, T: Callable[[Vector], Vector] | None = None, *, averaged: float = 1.0, relaxation: Scalar | None = None
    ) -> None:
        if not (isinstance(averaged, int | float) and 0 < averaged <= 1):
            raise ValueError(f"averaged is the θ of a θ-averaged map, a number in ]0, 1], not {averaged}.")
        super().__init__({"T": T}, relaxation=relaxation)
        self.theta = float(averaged)

    def check_operator(self, letter: str, operator: Any) -> None:
        if not callable(operator):
            raise TypeError(f"KrasnoselskiiMann needs a function or a module as T, not {type(operator).__name__}.")

    def prepare(self, given: dict[str, Any], x0: Vector, prepared: Prepared) -> Operators:
        # Another object's `prepare`, if it has one, means something else.
        return super().prepare(given, x0, prepared) if isinstance(given["T"], Component) else Operators(given)

    def relaxation_limit(self, ops: Operators, steps: Steps) -> Scalar:
        return 1 / self.theta

    def default_relaxation(self, limit: Scalar) -> Scalar:
        return limit / 2

    def update(self, x: Vector, ops: Operators, steps: Steps) -> Vector:
        return as_vector(ops.T(x))

    def hypotheses(self, ops: Operators, steps: Steps) -> list[tuple[str, Scalar | None]]:
        return [("0 < θ ≤ 1", self.theta)]
