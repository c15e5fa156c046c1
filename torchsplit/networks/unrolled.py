"""The unrolled network."""

import copy
from collections.abc import Iterator, Sequence
from typing import Any, cast

import torch
from torch import nn
from torch.utils.checkpoint import checkpoint as recompute

from ..checks import require_count
from ..iterations.core.base import Iteration, as_start
from ..iterations.core.plan import Plan, State
from ..iterations.core.roles import Prepared
from ..iterations.wrappers.base import layers_of
from ..precision import full_precision
from ..spaces import Vector, as_lists, leaves
from .engine.compiled import stepper
from .engine.heap import release_free_memory
from .engine.loop import require_same_space
from .solver import require_iteration

LAYERS_PER_RELEASE = 4


class Unrolled(nn.Module):
    """A fixed number of iterations, differentiated by autograd. The output is the last primal iterate.

    Layers of the same method hand on their whole state, dual variable included. Another method starts afresh from the
    primal iterate. A relaxation other than 1 lets the iterate leave a constraint set that the limit lies in.

    Args:
        layers: one iteration to repeat, or a list with one for each layer.
        depth: how often to repeat one iteration.
        tied: whether the repeats share their weights. Otherwise each is a copy.
        checkpoint: keep only each layer's state for the backward pass, and compute the rest again.
        compile: fuse each iteration with `torch.compile`. Small problems stay eager.
    """

    def __init__(
        self,
        layers: Iteration | Sequence[Iteration],
        depth: int | None = None,
        *,
        tied: bool = True,
        checkpoint: bool = False,
        compile: bool = False,
    ) -> None:
        super().__init__()
        if isinstance(layers, list | tuple | nn.ModuleList):
            stack = list(layers)
            if depth not in (None, len(stack)):
                raise ValueError(f"Unrolled got {len(stack)} layers but depth={depth}. Leave depth out with a list.")
            depth = len(stack)
        else:
            stack = [layers]
        require_count("depth", depth)
        for layer in stack:
            require_iteration(layer)
        self.depth = cast(int, depth)
        if not tied:
            stack += [copy.deepcopy(stack[-1]) for _ in range(len(stack), self.depth)]
        self.layers: Any = nn.ModuleList(stack)
        self.checkpoint = checkpoint
        self.fused = compile  # `compile` is a method of every module.

    def forward(self, x0: Vector, *, depth: int | None = None, **operators: Any) -> Vector:
        """The iterate after the last layer. A greater ``depth`` than the network's repeats that layer."""
        x0 = as_start(x0)
        with full_precision(leaves(x0)[0].device):
            for last in self._run(x0, depth, operators):  # noqa: B007
                pass
            plan, state = last
            return as_lists(plan.read(state))

    def iterates(self, x0: Vector, *, depth: int | None = None, **operators: Any) -> list[Vector]:
        """The iterate after each layer, for a loss on all of them."""
        x0 = as_start(x0)
        with full_precision(leaves(x0)[0].device):
            return [as_lists(plan.read(state)) for plan, state in self._run(x0, depth, operators)]

    def bind(self, x0: Vector, **operators: Any) -> list[Plan]:
        """The plan of each distinct layer. A layer gets those of the call's operators that it has a role for."""
        x0 = as_start(x0)
        prepared: Prepared = []
        known = [letter for layer in self.layers for letter in layer.roles]
        plans = []
        for layer in self.layers:
            own = {x: operator for x, operator in operators.items() if x in list(layer.roles) or x not in known}
            plans.append(layer.build(x0, own, prepared, implicit=False))
        return plans

    def _run(self, x0: Vector, depth: int | None, operators: dict[str, Any]) -> Iterator[tuple[Plan, State]]:
        depth = self.depth if depth is None else depth
        require_count("depth", depth)
        plans = self.bind(x0, **operators)
        state = plans[0].start(x0)
        for n in range(depth):
            if n < len(plans):
                plan = plans[n]
                if n > 0 and _kind(self.layers[n]) != _kind(self.layers[n - 1]):
                    state = plan.start(plans[n - 1].read(state))
                advance = stepper(plan, state) if self.fused else plan.advance
            before = state
            if self.checkpoint and torch.is_grad_enabled():
                state = _recomputed(advance, state, release=(n + 1) % LAYERS_PER_RELEASE == 0)
            else:
                state = advance(state)
            if n == 0:
                require_same_space(before.point, state.point)
            yield plan, state


def _kind(layer: Iteration) -> list[type]:
    return [type(part) for part in layers_of(layer)]


def _recomputed(advance: Any, state: State, release: bool) -> State:
    def run(state: State) -> State:
        if release:
            release_free_memory(state.point)
        with full_precision(leaves(state.point)[0].device):
            return advance(state)

    return recompute(run, state, use_reentrant=False)
