"""A step for each block."""

import math
from collections.abc import Sequence
from functools import reduce
from typing import Any, NamedTuple, TypeAlias

import torch
from torch import Tensor, nn

from ...operators.base import Zero, cocoercivity_of
from ...spaces import Scalar, Vector, as_scalar
from ..core.base import unlimited_step
from ..core.ranges import Ranged, inside, lesser

StepSpec: TypeAlias = Scalar | Sequence[Scalar | None] | None
"""One value for every block, or a list with one for each. ``None`` is learnable."""


class Choice(NamedTuple):
    """One kind of step in one call: its value, strict upper bound and default in each block."""

    values: list[Tensor]
    limits: list[Scalar]
    defaults: list[Scalar]

    def tightest(self) -> tuple[Any, Any, Any]:
        """The value, limit and default of the block with the least limit, which stands for all in a `Plan`."""
        if not self.values:
            return None, None, None
        if not any(isinstance(limit, Tensor) for limit in self.limits):
            j = self.limits.index(min(self.limits))
            return self.values[j], self.limits[j], self.defaults[j]
        entries = torch.broadcast_tensors(*[as_scalar(value, self.values[0]) for part in self for value in part])
        table = torch.stack(entries).unflatten(0, (3, -1))
        index = table[1].argmin(0, keepdim=True)
        value, limit, default = (part.gather(0, index)[0] for part in table.unbind())
        return value, limit, default

    def shortfall(self, power: int = 1) -> Any:
        """The most by which a step is below its default, as a factor. With ``power=-1``, above it."""
        factors = [(default / value) ** power for value, default in zip(self.values, self.defaults, strict=True)]
        return reduce(torch.maximum, factors) if factors else 0.0


class BlockSteps(nn.Module):
    """A `Ranged` for each block. If the blocks come only with the call, one serves all, each in its own range."""

    def __init__(self, name: str, spec: StepSpec, count: int | None) -> None:
        super().__init__()
        self.name = name
        self.shared = not isinstance(spec, list | tuple) and (spec is not None or count is None)
        values: Any = spec if isinstance(spec, list | tuple) else [spec] * (1 if self.shared else count or 0)
        self.blocks: Any = nn.ModuleList([Ranged(name, value) for value in values])
        self.learnable = any(value is None for value in values)

    def forward(
        self, limits: list[Scalar], defaults: list[Scalar], operators: list[Any], like: Vector, method: str
    ) -> Choice:
        """The steps, given each block's limit, where a learnable step starts, and whose resolvent takes it."""
        if not self.shared and len(self.blocks) != len(limits):
            raise ValueError(f"{method} has {len(self.blocks)} values of {self.name}, but {len(limits)} such blocks.")
        defaults = [inside(default, limit) for default, limit in zip(defaults, limits, strict=True)]
        if self.shared and not self.learnable:
            least = reduce(lesser, [math.inf, *limits])
            values = [self.blocks[0](least, math.nan, like, method)] * len(limits)
        else:
            steps = [self.blocks[0]] * len(limits) if self.shared else self.blocks
            narrow = [operator is not None and operator.natural_step is not None for operator in operators]
            values = [
                step(limits[j], defaults[j], like, f"block {j} of {method}", narrow[j]) for j, step in enumerate(steps)
            ]
        return Choice(values if torch.is_grad_enabled() else [value.detach() for value in values], limits, defaults)


def own_step(operator: Any) -> Scalar | None:
    """A step in the units of an operator, if it has a constant that tells them."""
    if operator is None or isinstance(operator, Zero):
        return None
    if operator.natural_step is not None:
        return operator.natural_step
    curved = cocoercivity_of(operator) is not None or operator.strong_monotonicity is not None
    return unlimited_step([operator]) if curved else None


def resolvent_step(operator: Any, fallback: Scalar) -> Scalar:
    """`own_step`, or else ``fallback``."""
    step = own_step(operator)
    return fallback if step is None else step
