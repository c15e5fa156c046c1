"""A metric and steps that change during the first iterations, for any method."""

import copy
from collections.abc import Sequence
from typing import Any

from torch import nn

from ...component import replaced
from ...copying import copy_module
from ...operators.base import MonotoneOperator
from ...spaces import Vector
from ..core.base import Iteration
from ..core.plan import Plan
from ..core.ranges import Ranged
from ..core.roles import Prepared
from .base import Wrapper
from .scheduled import ScheduledPlan


class VariableMetric(Wrapper):
    """A method whose first iterations each have their own metric and steps, and whose later ones have the method's.

    Each stage lies in the theorem's range, so it is Fejér monotone in its own metric. There are finitely many, so the
    changes of metric are summable and the method's conclusion stands (Combettes 2024, Section 11). The operators are
    shared. Train the stages in an `Unrolled`: an equilibrium does not depend on them.

    Args:
        iteration: any method. To add inertia, write ``Inertial(VariableMetric(method, ...))``.
        stages: how many there are, each with a copy of the method's steps, relaxation and ``U``, learnable where those
            are. For a primal-dual method the steps are the metric. A renormed method also takes a list of metrics.
    """

    theorem = "finitely many changes of metric (Combettes 2024, Section 11)"

    def __init__(self, iteration: Iteration, stages: int | Sequence[MonotoneOperator]) -> None:
        super().__init__(iteration)
        if isinstance(iteration, Wrapper):
            raise ValueError(
                f"VariableMetric cannot wrap {type(iteration).__name__}. "
                "Wrap the method itself; Inertial may go around that."
            )
        metrics = _metrics(iteration, stages)
        steps = {name: part for name, part in iteration.named_children() if isinstance(part, Ranged)}
        self.stages: Any = nn.ModuleList(
            [
                nn.ModuleDict(
                    {name: copy_module(part) for name, part in steps.items()} | ({} if U is None else {"U": U})
                )
                for U in metrics
            ]
        )

    def build(self, x0: Vector, operators: dict[str, Any], prepared: Prepared, implicit: bool) -> Plan:
        last = self.iteration.build(x0, operators, prepared, implicit)
        method: Any = self.iteration
        plans = []
        for stage in self.stages:
            own = {letter: operator for letter, operator in operators.items() if letter not in stage}
            twin: Any = replaced(method, **dict(stage.items()))
            plans.append(twin.build(x0, own, prepared, implicit))
        return ScheduledPlan(last, plans)


def _metrics(iteration: Iteration, stages: Any) -> list[Any]:
    if isinstance(stages, int) and not isinstance(stages, bool) and stages >= 1:
        return [copy.deepcopy(getattr(iteration, "U", None)) for _ in range(stages)]
    if not isinstance(stages, list | tuple) or not stages:
        raise ValueError(f"stages must be a positive whole number or a non-empty list of metrics, not {stages!r}.")
    if "U" not in iteration.roles:
        raise ValueError(
            f"{type(iteration).__name__} has no metric U. Give a number of stages, which varies its steps, or use "
            "RenormedForwardBackward or RenormedProximalPoint."
        )
    for U in stages:
        iteration.check_operator("U", U)
    return list(stages)
