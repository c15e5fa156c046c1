"""An iteration bound to the operators and steps of one call."""

from __future__ import annotations

from contextlib import AbstractContextManager
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor

from ...spaces import Blocks, Scalar, Vector, inner, leaves, scale, towards
from .roles import Operators

if TYPE_CHECKING:
    from .base import Iteration


class Steps(NamedTuple):
    """The step, dual step and relaxation of one call. A method without one of them has ``None`` there."""

    step: Any = None
    dual_step: Any = None
    relaxation: Any = None


class State(NamedTuple):
    """A point of the method's space, and whatever else the next iteration needs."""

    point: Vector
    memory: Any = ()


class Plan:
    """All that is worked out once a call, and the step that uses it. `Iteration.bind` makes one.

    Attributes:
        method: the iteration, without its wrappers.
        ops: the prepared operators.
        steps: the values in force.
        limits: the theorem's strict upper bound on each.
        defaults: where each would start if it were learnable.
    """

    memoryless = True
    """Whether the next point depends on the current point alone, as acceleration needs."""
    may_leap = False
    """Whether one iteration may reach the solution, so that a solve checks again at once."""
    fusable = True
    """Whether one compiled graph serves every iteration. It does not where a schedule picks the work."""

    def __init__(self, method: Iteration, ops: Operators, steps: Steps, limits: Steps, defaults: Steps) -> None:
        self.method, self.ops, self.steps, self.limits, self.defaults = method, ops, steps, limits, defaults
        self.weights = method.weights(ops, steps)
        fixed = getattr(method.relaxation, "fixed", None)
        self.unrelaxed = isinstance(fixed, float) and fixed == 1

    def start(self, x0: Vector) -> State:
        """The first state."""
        return self.resume(self.method.start(x0, self.ops, self.steps))

    def resume(self, point: Vector) -> State:
        """The state at a given point, with no history."""
        return State(point)

    def warm_start(self, point: Vector) -> State:
        """The state at the point where another solve ended."""
        return self.resume(point)

    def propose(self, state: State) -> State:
        """The unrelaxed update. With it, the half-space that the method cuts is known."""
        return State(self.method.update(state.point, self.ops, self.steps))

    def advance(self, state: State) -> State:
        """One iteration: the Fejér step ``z + λ(Tz − z)``."""
        proposal = self.propose(state)
        if self.unrelaxed:
            return proposal
        return State(towards(state.point, proposal.point, self.steps.relaxation), proposal.memory)

    def read(self, state: State) -> Vector:
        """The primal iterate."""
        return self.method.read(state.point, self.ops, self.steps)

    def smooth_update(self, point: Vector) -> Vector:
        """A differentiable map whose fixed points are the method's."""
        return self.method.smooth_update(point, self.ops, self.steps)

    def inner(self, u: Vector, v: Vector) -> Tensor:
        """The inner product in which the method is Fejér monotone, of shape ``(batch,)``."""
        return inner(u, self.method.metric(v, self.ops, self.steps))

    def balanced(self, v: Vector) -> Vector:
        """``v`` with its blocks brought to the same units."""
        if self.weights is None:
            return v
        return Blocks([block if w is None else scale(w, block) for w, block in zip(self.weights, v, strict=True)])

    def length(self, v: Vector) -> Tensor:
        """The norm of `balanced`, in one pass over memory. It is for tests of a stop, not for gradients."""
        if isinstance(v, Tensor):
            return _length(v)
        lengths = []
        for weight, block in zip(self.weights or [None] * len(v), v, strict=True):
            lengths += [_length(t) if weight is None else weight * _length(t) for t in leaves(block)]
        return torch.linalg.vector_norm(torch.stack(lengths), dim=0)

    def size(self, point: Vector) -> Tensor:
        """What a residual at ``point`` is relative to."""
        return self.length(self.method.yardstick(point, self.ops, self.steps))

    def residual(self, before: State, after: State) -> Tensor:
        """``‖Tz − z‖`` at the point of ``before``, given the state that followed it."""
        if self.memoryless:
            return self.length(after.point - before.point) / self.steps.relaxation
        return self.residual_from(before.point, after.memory)

    def residual_from(self, point: Vector, memory: Any) -> Tensor:
        """The residual at ``point``, given the memory that the iteration from there left."""
        return self.length(self.smooth_update(point) - point)

    def gain(self) -> Scalar:
        """How much a residual must be magnified because a step is far below its default."""
        gain: Any = 1.0
        for value, default in zip(self.steps[:2], self.defaults[:2], strict=True):
            if value is not None:
                gain = (default / (4 * value)).clamp_min(gain)
        return gain

    def recording(self) -> Any:
        """The schedule that replays the iterations made so far, if a schedule or an executor chose their blocks."""
        return None

    def running_on(self, executor: Any) -> AbstractContextManager[Plan]:
        """This plan with its work sent to a `concurrent.futures.Executor`."""
        raise ValueError(
            f"{type(self.method).__name__} has no blocks to send to an executor. "
            "Use BlockProjectiveSplitting or SaddleSplitting."
        )

    def without_memory(self, state: State) -> tuple[Plan, State]:
        """The plan within this one and its state, once acceleration may take the place of what this one adds."""
        return self, state

    def innermost(self) -> Plan:
        """The method's own plan, without its wrappers."""
        return self

    def rescaled(self, factor: Tensor) -> Plan:
        """The method's plan with its step times ``factor``, and its dual step divided by it."""
        step, dual_step, relaxation = self.steps
        steps = Steps(step * factor, None if dual_step is None else dual_step / factor, relaxation)
        defaults = [
            None if value is None else torch.where(factor == 1, default, value)
            for value, default in zip(steps[:2], self.defaults[:2], strict=True)
        ]
        ops = self.method.factor(self.ops, steps)
        return self.method.plan(ops, steps, self.limits, Steps(defaults[0], defaults[1], self.defaults.relaxation))

    def taken(self, state: State) -> Tensor | None:
        """Which samples reached this state by a proposal, if there is one."""
        return None


def _length(t: Tensor) -> Tensor:
    return torch.linalg.vector_norm(t, dim=tuple(range(1, t.ndim))) if t.ndim > 1 else t.abs()
