"""The contract of a splitting method."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ...operators.base import MonotoneOperator, cocoercivity_of
from ...precision import full_precision
from ...spaces import Scalar, Vector, as_lists, as_vector, blockwise, leaves, reciprocal, root
from .plan import Plan, Steps
from .ranges import Ranged, finite_or, inside, lesser
from .roles import Operators, Prepared, assemble, check_role, is_list, prepare_once


class Iteration(nn.Module):
    """A splitting method: a map ``T`` whose relaxations ``z + λ(Tz − z)`` are Fejér monotone.

    A subclass states only what is its own. Its one obligation is that, for every fixed point ``z*`` and every step
    below `step_limit`, ``2⟨z − z*, z − Tz⟩ ≥ Λ‖z − Tz‖²`` in its `metric`, where ``Λ`` is `relaxation_limit`.
    Relaxation, `Haugazeau`, `Inertial` and acceleration rest on that inequality alone.

    Args:
        operators: those that belong to the model, by letter. ``None`` leaves one to the call.
        step: ``None`` is learnable. A number or a ``(batch,)`` tensor is fixed, and refused outside the range.
        dual_step: likewise.
        relaxation: likewise.
    """

    roles: Sequence[str] = ""
    """The letters that the method takes."""
    required: Sequence[str] = ""
    """Those that cannot be omitted."""
    step_names: tuple[str, ...] = ("step",)
    """The steps that the method has: none, ``step``, or ``step`` and ``dual_step``."""
    problem = ""
    """The problem solved, for certificates."""
    theorem = ""
    """The statement that proves convergence, for certificates."""
    averaged = True
    """Whether ``T`` is also nonexpansive in the metric. Tseng-type and projective maps are not."""
    step_moves_solution = False
    """Whether the step is part of the problem, as in a relaxation, so that a solution has a gradient in it."""
    reason = ""
    """Why `choose` picked this method, if it did."""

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
        self.relaxation = Ranged("relaxation", relaxation)

    # What a method states.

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

    def solution(self, z: Vector, ops: Operators, steps: Steps) -> Vector:
        """The answer, given that ``z`` is an unrelaxed update. It should satisfy the constraints in ``A``."""
        return self.read(z, ops, steps)

    def dual(self, z: Vector, ops: Operators, steps: Steps) -> Vector | None:
        """The dual solution, if the method has one."""
        return None

    # What a method may refine.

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

    def choose_steps(self, ops: Operators, x0: Vector) -> tuple[Steps, Steps, Steps]:
        """The values, limits and defaults of the steps, the relaxation aside."""
        if not self.step_names:
            return Steps(), Steps(), Steps()
        limit = self.step_limit(ops)
        default = inside(self.default_step(ops), limit)
        narrow = any(getattr(getattr(ops, letter, None), "natural_step", None) is not None for letter in "AB")
        return Steps(self.step(limit, default, x0, type(self).__name__, narrow)), Steps(limit), Steps(default)

    def smooth_update(self, z: Vector, ops: Operators, steps: Steps) -> Vector:
        """A convergent map with the same fixed points, for implicit gradients. Override it if ``T`` is 0/0 there."""
        return self.update(z, ops, steps)

    def is_gradient_step(self, ops: Operators) -> bool:
        """Whether ``Id − T`` is the gradient of a convex function, so that its Jacobian is symmetric."""
        return False

    def weights(self, ops: Operators, steps: Steps) -> tuple[Scalar | None, ...] | None:
        """A factor for each block of ``z`` (``None`` is 1) that brings the blocks to the same units."""
        return None

    def yardstick(self, z: Vector, ops: Operators, steps: Steps) -> Vector:
        """The vector that residuals are relative to."""
        return z

    def plan(self, ops: Operators, steps: Steps, limits: Steps, defaults: Steps) -> Plan:
        """The plan of a call. A method with memory returns its own kind."""
        return Plan(self, ops, steps, limits, defaults)

    # What all methods share.

    def forward(self, x: Vector, **operators: Any) -> Vector:
        """The primal iterate after one iteration from ``x``. To carry a dual variable along, use `bind`."""
        x = as_start(x)
        with full_precision(leaves(x)[0].device):
            plan = self.bind(x, **operators)
            return as_lists(plan.read(plan.advance(plan.start(x))))

    def bind(self, x0: Vector, **operators: Any) -> Plan:
        """Check the operators, work out the steps, and return the `Plan` that iterates on inputs like ``x0``."""
        return self.build(as_start(x0), operators, [], implicit=False)

    def build(self, x0: Vector, operators: dict[str, Any], prepared: Prepared, implicit: bool) -> Plan:
        """`bind` for networks. A true zero does not depend on the steps, so ``implicit`` detaches them."""
        given = self.gather(operators)
        for letter in ("C", "Q"):
            if letter in given:
                # Checking these reads their constants, which are worked out once they are prepared.
                plain = isinstance(given[letter], MonotoneOperator) and isinstance(x0, Tensor)
                self.check_operator(letter, prepare_once(given[letter], x0, prepared) if plain else given[letter])
        ops = self.prepare(given, x0, prepared)
        detach = implicit and not (self.step_moves_solution or depends_on_step(ops))
        with torch.set_grad_enabled(torch.is_grad_enabled() and not detach):
            steps, limits, defaults = self.choose_steps(ops, x0)
            steps = self._make_room(ops, steps)
            limit = self.relaxation_limit(ops, steps)
            default = inside(self.default_relaxation(limit), limit)
            relaxation = self.relaxation(limit, default, x0, type(self).__name__)
        steps = Steps(steps.step, steps.dual_step, relaxation)
        if detach:
            steps = Steps(*[None if value is None else value.detach() for value in steps])
        limits = Steps(limits.step, limits.dual_step, limit)
        return self.plan(self.factor(ops, steps), steps, limits, Steps(defaults.step, defaults.dual_step, default))

    def gather(self, operators: dict[str, Any]) -> dict[str, Any]:
        """The model's operators and the call's, all but ``C`` and ``Q`` checked."""
        name = type(self).__name__
        given = {letter: getattr(self, letter) for letter in self.roles if getattr(self, letter, None) is not None}
        for letter, operator in operators.items():
            if letter not in list(self.roles):
                raise TypeError(f"{name} takes the operators {', '.join(self.roles)}, but got {letter}=....")
            if operator is not None:
                if letter in given:
                    raise ValueError(f"{name} got {letter} both in its constructor and in the call. Give it once.")
                given[letter] = operator
        for letter in self.required:
            if letter not in given:
                raise ValueError(f"{name} needs {letter}. Give it to the constructor or to the call.")
        for letter, operator in given.items():
            if letter not in ("C", "Q"):
                self.check_operator(letter, operator)
        return given

    def _make_room(self, ops: Operators, steps: Steps) -> Steps:
        """Shrink learnable steps until a fixed relaxation above 1 is admissible.

        Scaling the steps by ``s ≤ 1`` leaves the gap ``g = 2 − Λ < 1`` at most ``sg``, and this ``s`` gives
        ``sg < 2 − λ``. The relaxation is still checked afterwards.
        """
        learnable = [name for name in self.step_names if getattr(self, name).learnable]
        if self.relaxation.learnable or not learnable:
            return steps
        fixed = self.relaxation.fixed
        if not isinstance(fixed, Tensor) and not 1 < fixed < 2:
            return steps
        excess = finite_or(reciprocal(2 - fixed) - 1, 0.0)
        shrink = 1 / (1 + finite_or(2 - self.relaxation_limit(ops, steps), 0.0) * excess)
        step = steps.step * shrink if "step" in learnable else steps.step
        return Steps(step, steps.dual_step * shrink if "dual_step" in learnable else steps.dual_step)


def as_start(x0: Vector) -> Vector:
    """A starting point as a vector in full precision, or a clear error."""
    x0 = as_vector(x0)
    tensors = leaves(x0)
    if not tensors:
        raise ValueError("The start is an empty list.")
    for t in tensors:
        if not (t.is_floating_point() or t.is_complex()):
            raise TypeError(f"The start must have a floating-point or complex dtype, not {t.dtype}.")
        if t.ndim == 0 or t.shape[0] != tensors[0].shape[0] or t.shape[0] == 0:
            shapes = ", ".join(str(tuple(t.shape)) for t in tensors)
            raise ValueError(
                f"Dimension 0 of the start is the batch: not empty, and the same throughout. Got {shapes}."
            )
    return blockwise(lambda t: t.float() if t.dtype in (torch.float16, torch.bfloat16) else t, x0)


def depends_on_step(ops: Operators) -> bool:
    """Whether the fixed points move with the step, as in plug-and-play."""
    modules = [operator for operator in ops.as_dict().values() if isinstance(operator, nn.Module)]
    return any(getattr(part, "depends_on_step", False) for module in modules for part in module.modules())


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
