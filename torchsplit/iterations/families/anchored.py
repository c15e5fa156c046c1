"""The role ``C = ρ(Id − z)`` of the methods that compute a resolvent."""

from typing import Any

from torch import Tensor

from ...checks import require
from ...operators.base import MonotoneOperator
from ...spaces import Scalar, Vector, as_scalar, scale, zeros_like
from ..core.base import Iteration
from ..core.plan import Steps
from ..core.roles import Operators


class Anchored(Iteration):
    """A method on the dual of a problem with the term ``Cx = ρ(x − z)``. Of the start it uses only the shape."""

    def check_operator(self, letter: str, operator: Any) -> None:
        if letter == "C" and not (isinstance(operator, MonotoneOperator) and operator.slope is not None):
            raise ValueError(
                f"{type(self).__name__} needs C to be ρ(x − z), such as SquaredL2(rho, center=z), not "
                f"{type(operator).__name__}. For another C, use CondatVu."
            )
        super().check_operator(letter, operator)

    def gather(self, operators: dict[str, Any]) -> dict[str, Any]:
        if self.C is None and operators.get("C") is None:
            raise ValueError(f"{type(self).__name__} needs C=SquaredL2(rho, center=z), the point z to stay near.")
        return super().gather(operators)

    def anchor(self, C: Any, like: Vector) -> tuple[Tensor, Vector]:
        """``ρ`` and ``z``."""
        rho = as_scalar(C.slope, like)
        require(rho > 0, f"{type(self).__name__} needs C = ρ(x − z) with ρ > 0. For ρ = 0, use ChambollePock.")
        return rho, scale(-1 / rho, C(zeros_like(like)))

    def hypotheses(self, ops: Operators, steps: Steps) -> list[tuple[str, Scalar | None]]:
        return [("Cx = ρ(x − z), with ρ > 0", ops.rho)]
