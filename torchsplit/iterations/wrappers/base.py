"""What the wrappers of an iteration share."""

from collections.abc import Iterator
from contextlib import contextmanager
from copy import copy
from typing import Any

from torch import Tensor

from ...spaces import Scalar, Vector
from ..core.base import Iteration
from ..core.binding import with_steps
from ..core.plan import Plan, State
from ..core.roles import Prepared


class Wrapper(Iteration):
    """An iteration that changes how another one steps, and keeps its operators, ranges and solutions."""

    averaged = has_relaxation = False
    step_names = ()
    own_steps: tuple[str, ...] = ()
    """The wrapper's own values that a call may give."""

    def __init__(self, iteration: Iteration) -> None:
        super().__init__({})
        if not isinstance(iteration, Iteration):
            raise TypeError(f"{type(self).__name__} wraps an Iteration, not {type(iteration).__name__}.")
        self.iteration = iteration
        self.roles, self.required, self.problem = iteration.roles, iteration.required, iteration.problem

    def wrap(self, plan: Plan, x0: Vector, implicit: bool) -> Plan:
        """The plan that steps in this wrapper's way."""
        raise NotImplementedError(f"{type(self).__name__} does not define wrap().")

    def build(self, x0: Vector, operators: dict[str, Any], prepared: Prepared, implicit: bool) -> Plan:
        twin, operators = with_steps(self, operators, self.own_steps) if self.own_steps else (self, operators)
        return twin.wrap(self.iteration.build(x0, operators, prepared, implicit), x0, implicit)

    def takes(self, keyword: str) -> bool:
        return keyword in self.own_steps or self.iteration.takes(keyword)


class WrappedPlan(Plan):
    """A plan around another. The last item of its memory is the other's."""

    memoryless = False

    def __init__(self, wrapped: Plan) -> None:
        super().__init__(wrapped.method, wrapped.ops, wrapped.steps, wrapped.limits, wrapped.defaults)
        self.wrapped, self.fusable = wrapped, wrapped.fusable

    def residual_from(self, point: Vector, memory: Any) -> Tensor:
        return self.wrapped.residual_from(point, memory[-1])

    def balanced(self, v: Vector) -> Vector:
        return self.wrapped.balanced(v)

    def recording(self) -> Any:
        return self.wrapped.recording()

    def gain(self) -> Scalar:
        return self.wrapped.gain()

    @contextmanager
    def running_on(self, executor: Any) -> Iterator[Plan]:
        with self.wrapped.running_on(executor) as running:
            twin = copy(self)
            twin.wrapped, twin.fusable = running, running.fusable
            yield twin

    def innermost(self) -> Plan:
        return self.wrapped.innermost()

    def taken(self, state: State) -> Tensor | None:
        return self.wrapped.taken(State(state.point, state.memory[-1]))


def layers_of(iteration: Iteration) -> list[Iteration]:
    """The wrappers of an iteration from the outside in, and last the method itself."""
    return [iteration, *layers_of(iteration.iteration)] if isinstance(iteration, Wrapper) else [iteration]
