"""The settings of a solve."""

import numbers
from dataclasses import dataclass
from typing import Literal, TypeAlias, get_args

from ...checks import require_count

GradientMode: TypeAlias = Literal["exact", "truncated", "jacobian_free"]


@dataclass(frozen=True)
class Options:
    """The checked settings that `solve` and `Equilibrium` share. `solve` describes them."""

    tol: float
    max_iter: int
    accelerate: bool = True
    check_every: int | None = None
    compile: bool = False
    gradient: GradientMode = "exact"
    backward_tol: float | None = None
    backward_max_iter: int | None = None
    fallback: bool = True

    def __post_init__(self) -> None:
        for name in ("tol", "backward_tol"):
            value = getattr(self, name)
            if (value is not None or name == "tol") and not (isinstance(value, numbers.Real) and float(value) >= 0):
                raise ValueError(f"{name} must be a number that is at least 0, not {value!r}.")
        for name in ("max_iter", "check_every", "backward_max_iter"):
            if getattr(self, name) is not None or name == "max_iter":
                require_count(name, getattr(self, name))
        if self.gradient not in get_args(GradientMode):
            raise ValueError(f"gradient must be one of {', '.join(get_args(GradientMode))}, not {self.gradient!r}.")

    def backward(self) -> "Options":
        """The settings of the backward solve."""
        tol = self.tol if self.backward_tol is None else self.backward_tol
        max_iter = self.backward_max_iter or (10 if self.gradient == "truncated" else self.max_iter)
        return Options(tol, max_iter, self.accelerate, self.check_every)
