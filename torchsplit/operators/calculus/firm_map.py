"""A user's firmly nonexpansive or averaged map as a monotone operator."""

import math
from collections.abc import Callable

from ...component import call_user
from ...spaces import Scalar, Vector, add_scaled
from ..inner.iterated import OneStep, check_tolerance


class FirmMap(OneStep):
    """The operator whose resolvent at one step is a given map ``T`` (Combettes 2024, Lemma 2.34, Example 3.16).

    Its zeros are the fixed points of ``T``. At any other step the resolvent takes an inner iteration. That ``T`` is
    firmly nonexpansive is taken on your word; `torchsplit.audit` searches for a counterexample.

    Args:
        function: ``T``, a function or a module.
        step: the step at which ``T`` is the resolvent.
        averaged: θ in (0, 1], if ``T`` is θ-averaged. The resolvent is then ``Id + (T − Id)/(2θ)``.
        tolerance: the relative error allowed at other steps; by default, rounding error.
    """

    basis = "declared"

    def __init__(
        self,
        function: Callable[[Vector], Vector],
        *,
        step: float = 1.0,
        averaged: float = 0.5,
        tolerance: float | None = None,
    ) -> None:
        super().__init__()
        if not callable(function):
            raise TypeError(f"FirmMap takes a function or a module, not {type(function).__name__}.")
        if not 0 < step < math.inf:
            raise ValueError(f"The step of FirmMap must be positive and finite, not {step}.")
        if not 0 < averaged <= 1:
            raise ValueError(f"averaged must lie in (0, 1], not {averaged}.")
        self.function, self.step, self.averaged = function, step, averaged
        self.tolerance = check_tolerance(tolerance)

    @property
    def natural_step(self) -> Scalar:
        return self.step

    def reflect(self, x: Vector) -> Vector:
        return add_scaled(x, 1 / self.averaged, call_user(self.function, x) - x)
