"""What a method may refine, and few need to."""

import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import torch
from torch import Tensor, nn

from ...operators.base import cocoercivity_of
from ...spaces import Scalar, Vector, reciprocal, root
from .plan import Plan, State, Steps
from .ranges import Ranged, finite_or, lesser
from .roles import Operators, Prepared, assemble, check_role


class Sensitivity(NamedTuple):
    """Bounds on changes, in the method's metric, where a unit vector is added to one operator.

    Attributes:
        push: the change that this makes in ``Tz``.
        rate: a Lipschitz constant of the relaxed iteration.
        start: that of `start`.
        read: that of `read`.
        read_push: the change that the vector itself makes in `read`.
    """

    push: Scalar
    rate: Scalar = 1.0
    start: Scalar = 1.0
    read: Scalar = 1.0
    read_push: Scalar = 0.0


class Refinements(nn.Module):
    """The optional part of `Iteration`. Each default suits a nonexpansive map on ``x`` itself."""

    if TYPE_CHECKING:  # What `Iteration` states.
        roles: Sequence[str]
        required: Sequence[str]
        step_names: tuple[str, ...]
        step: Ranged
        dual_step: Ranged
        relaxation: Ranged

        def step_limit(self, ops: Operators) -> Scalar: ...
        def relaxation_limit(self, ops: Operators, steps: Steps) -> Scalar: ...
        def start(self, x0: Vector, ops: Operators, steps: Steps) -> Vector: ...
        def update(self, z: Vector, ops: Operators, steps: Steps) -> Vector: ...
        def read(self, z: Vector, ops: Operators, steps: Steps) -> Vector: ...

    averaged = True
    """Whether ``T`` is also nonexpansive in the metric. Tseng-type and projective maps are not."""
    step_moves_solution = False
    """Whether the step is part of the problem, as in a relaxation, so that a solution has a gradient in it."""
    reason = ""
    """Why `choose` picked this method, if it did."""
    has_relaxation = True
    """Whether the iteration holds a relaxation. A wrapper leaves that to its method."""
    finds_nearest = False
    """Whether the limit is the fixed point nearest the start."""
    assumes: tuple[str, ...] = ()
    """What a certificate takes on the user's word."""

    def solution(self, z: Vector, ops: Operators, steps: Steps) -> Vector:
        """The answer, given that ``z`` is an unrelaxed update. It should satisfy the constraints in ``A``."""
        return self.read(z, ops, steps)

    def dual(self, z: Vector, ops: Operators, steps: Steps) -> Vector | None:
        """The dual solution, if the method has one."""
        return None

    def hypotheses(self, ops: Operators, steps: Steps) -> list[tuple[str, Scalar | None]]:
        """The conditions beyond roles and ranges, with their values."""
        return []

    def check_operator(self, letter: str, operator: Any) -> None:
        """Refuse an operator that does not fit its role."""
        check_role(type(self).__name__, letter, operator, "L" in self.roles)

    def prepare(self, given: dict[str, Any], x0: Vector, prepared: Prepared) -> Operators:
        """The operators of a call, prepared for inputs like ``x0``. The place to refuse an unfit combination."""
        return assemble(type(self).__name__, self.roles, given, x0, prepared)

    def factor(self, ops: Operators, steps: Steps) -> Operators:
        """The operators, told the step at which their resolvents will be asked for."""
        if steps.step is None:
            return ops
        return ops.replace(**{x: getattr(ops, x).factor(steps.step) for x in "AB" if x in ops.letters})

    def default_step(self, ops: Operators) -> Scalar:
        """Where a learnable step starts."""
        resolved = [getattr(ops, letter) for letter in "AB" if letter in ops.letters]
        limit = self.step_limit(ops)
        for operator in resolved:
            if operator.natural_step is not None:
                return lesser(operator.natural_step, 0.9 * limit)
        if not isinstance(limit, Tensor) and limit < math.inf:
            return 0.7 * limit
        return finite_or(0.7 * limit, unlimited_step(resolved))

    def default_relaxation(self, limit: Scalar) -> Scalar:
        """Where a learnable relaxation starts."""
        return (1 + limit) / 2

    def smooth_update(self, z: Vector, ops: Operators, steps: Steps) -> Vector:
        """A convergent map with the same fixed points, for implicit gradients. Override it if ``T`` is 0/0 there."""
        return self.update(z, ops, steps)

    def is_gradient_step(self, ops: Operators) -> bool:
        """Whether ``Id − T`` is the gradient of a convex function, so that its Jacobian is symmetric."""
        return False

    def weights(self, ops: Operators, steps: Steps) -> tuple[Scalar | None, ...] | None:
        """A factor for each block of ``z`` (``None`` is 1) that brings the blocks to the same units."""
        return None

    def residual_scale(self, z: Vector, ops: Operators, steps: Steps) -> Vector:
        """The vector that residuals are relative to."""
        return z

    def yardstick(self, z: Vector, ops: Operators, steps: Steps) -> Vector:
        """Another name for `residual_scale`."""
        return self.residual_scale(z, ops, steps)

    def idle_parameters(self) -> list[Tensor]:
        """Its weights, learnable steps aside, on which a solution does not depend."""
        return []

    def sensitivity(self, letter: str, ops: Operators, steps: Steps) -> Sensitivity | None:
        """How an iteration passes on a change, if it is known, where a constant is added to this operator."""
        return None

    def point_at(self, x: Vector, dual: Vector | None, ops: Operators, steps: Steps) -> Vector:
        """The point of the method's space for a solution ``x`` and its element ``dual`` of ``B``, or one near it."""
        return self.start(x, ops, steps)

    def imbalance(self, z: Vector, after: Vector, ops: Operators, steps: Steps) -> Tensor | None:
        """The factor on the step that would even out the primal and dual residuals of the move from ``z`` to ``after``.

        A method that offers it admits every such factor, with the dual step divided by it.
        """
        return None

    def carried(self, z: Vector, ops: Operators, steps: Steps, factor: Tensor) -> Vector:
        """The point that ``z`` stands for, once the step is ``factor`` times as long."""
        return z

    def compiled_kernel(self, plan: Plan, state: State) -> Callable[[State, int], State] | None:
        """Compiled code that makes several iterations of this very problem, if the method has any."""
        return None

    def _eager_kernel(self, plan: Plan, state: State) -> Callable[[State, int], State] | None:
        """The same without a compiler, for a problem so small that its time goes in Python."""
        return None

    def plan(self, ops: Operators, steps: Steps, limits: Steps, defaults: Steps) -> Plan:
        """The plan of a call. A method with memory returns its own kind."""
        return Plan(cast(Any, self), ops, steps, limits, defaults)


def unlimited_step(operators: list[Any]) -> Scalar:
    """``√(α/μ)``, which is best for a smooth, strongly monotone operator, kept between ``α`` and ``10α``."""
    step: Scalar = 1.0
    for operator in operators:
        alpha, mu = cocoercivity_of(operator), operator.strong_monotonicity
        if alpha is not None:
            alpha = finite_or(alpha, step)
            spread = lesser(reciprocal(alpha * (0.0 if mu is None else mu)), 100.0)
            step = alpha * (root(spread) if isinstance(spread, Tensor) else spread**0.5)
        elif mu is not None:
            step = finite_or(reciprocal(mu), step)
    return step


def balancing_factor(primal: tuple[Tensor, Tensor], dual: tuple[Tensor, Tensor]) -> Tensor:
    """The square root of the dual residual over the primal one, each given with the size of its terms, as in OSQP."""
    first, second = (torch.where(error > 0, (error / size).clamp_max(1), 0) for error, size in (primal, dual))
    return (second / first).nan_to_num(1.0).sqrt()
