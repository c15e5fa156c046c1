"""The contract of a splitting method."""

import math
from collections.abc import Sequence
from typing import Any

from torch import nn

from ...spaces import Scalar, Vector
from .binding import Binding, as_start
from .plan import Steps
from .ranges import Ranged
from .refinements import unlimited_step
from .roles import Operators, depends_on_step, is_list

__all__ = ["Iteration", "as_start", "depends_on_step", "unlimited_step"]


class Iteration(Binding):
    """A splitting method: a map ``T`` whose relaxations ``z + λ(Tz − z)`` are Fejér monotone.

    A subclass states only what is its own. Its one obligation is that, for every fixed point ``z*`` and every step
    below `step_limit`, ``2⟨z − z*, z − Tz⟩ ≥ Λ‖z − Tz‖²`` in its `metric`, where ``Λ`` is `relaxation_limit`.
    Relaxation, `Haugazeau`, `Inertial` and acceleration rest on that inequality alone. `Refinements` has what few
    methods need, and `Binding` runs them all.

    Args:
        operators: those that belong to the model, by letter. ``None`` leaves one to the call.
        step: ``None`` is learnable. A number or a ``(batch,)`` tensor is fixed, and refused outside the range.
            `Unconstrained` maps any tensor into the range. A call may give another.
        dual_step: likewise.
        relaxation: likewise.
    """

    roles: Sequence[str] = ""
    """The letters that the method takes."""
    required: Sequence[str] = ""
    """Those that cannot be omitted."""
    step_names: tuple[str, ...] = ("step",)
    """The steps that the method has: none, ``step``, or ``step`` and ``dual_step``."""
    problem: str = ""
    """The problem solved. An `Inclusion` lets certificates and the stopping rule work on its terms."""
    theorem = ""
    """The statement that proves convergence, for certificates."""

    def __init__(
        self,
        operators: dict[str, Any],
        *,
        step: Scalar | None = None,
        dual_step: Scalar | None = None,
        relaxation: Scalar | None = None,
    ) -> None:
        super().__init__()
        for letter, operator in operators.items():
            if operator is not None:
                self.check_operator(letter, operator)
            setattr(self, letter, nn.ModuleList(operator) if is_list(operator) else operator)
        if "step" in self.step_names:
            self.step = Ranged("step", step)
        if "dual_step" in self.step_names:
            self.dual_step = Ranged("dual_step", dual_step)
        if self.has_relaxation:
            self.relaxation = Ranged("relaxation", relaxation)

    def step_limit(self, ops: Operators) -> Scalar:
        """The strict upper bound on the step."""
        return math.inf

    def relaxation_limit(self, ops: Operators, steps: Steps) -> Scalar:
        """The strict upper bound ``Λ`` on the relaxation."""
        return 2.0

    def start(self, x0: Vector, ops: Operators, steps: Steps) -> Vector:
        """The first point ``z`` of the method's space."""
        return x0

    def update(self, z: Vector, ops: Operators, steps: Steps) -> Vector:
        """``Tz``, unrelaxed."""
        raise NotImplementedError(f"{type(self).__name__} does not define update().")

    def metric(self, v: Vector, ops: Operators, steps: Steps) -> Vector:
        """``Uv``, where ``⟨u, Uv⟩`` is the inner product in which the method is Fejér monotone."""
        return v

    def read(self, z: Vector, ops: Operators, steps: Steps) -> Vector:
        """The primal iterate ``xₙ``."""
        return z
