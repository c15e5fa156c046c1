"""A plan that goes through other plans before its own."""

from collections.abc import Sequence

from ...spaces import Vector
from ..core.plan import Plan, State
from .base import WrappedPlan


class ScheduledPlan(WrappedPlan):
    """Takes ``repeats`` iterations with each of ``stages``, and all later ones with the plan that it wraps."""

    def __init__(self, wrapped: Plan, stages: Sequence[Plan], repeats: int = 1) -> None:
        super().__init__(wrapped)
        self.stages, self.repeats, self.fusable = list(stages), repeats, False

    def _at(self, count: int) -> Plan:
        return self.stages[count // self.repeats] if count < len(self.stages) * self.repeats else self.wrapped

    def start(self, x0: Vector) -> State:
        return self.resume(self._at(0).start(x0).point)

    def resume(self, point: Vector) -> State:
        return State(point, (0, self.wrapped.resume(point).memory))

    def warm_start(self, point: Vector) -> State:
        """Skips the stages, which would throw away the accuracy of the point."""
        return State(point, (len(self.stages) * self.repeats, self.wrapped.warm_start(point).memory))

    def advance(self, state: State) -> State:
        count, memory = state.memory
        point, memory = self._at(count).advance(State(state.point, memory))
        return State(point, (min(count + 1, len(self.stages) * self.repeats), memory))

    def without_memory(self, state: State) -> tuple[Plan, State]:
        count, memory = state.memory
        if count < len(self.stages) * self.repeats:
            return self, state
        return self.wrapped.without_memory(State(state.point, memory))
