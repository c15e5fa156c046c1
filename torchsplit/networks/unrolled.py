"""The unrolled network."""

from collections.abc import Iterator, Sequence
from typing import Any, cast

import torch
from torch import nn
from torch.utils.checkpoint import checkpoint as recompute

from ..checks import checks_together, require_count
from ..copying import copy_module
from ..iterations.core.base import Iteration, as_start
from ..iterations.core.binding import pinned_call
from ..iterations.core.plan import Plan, State
from ..iterations.core.roles import Prepared
from ..iterations.core.watch import Call, is_watched, report
from ..iterations.wrappers.base import layers_of
from ..iterations.wrappers.safeguarded import warn_if_never_taken
from ..precision import full_precision, full_precision_backward
from ..spaces import Vector, as_lists, leaves
from .engine.compiled import stepper
from .engine.heap import release_free_memory, reusing_memory
from .engine.loop import require_same_space
from .solver import Solution, require_iteration, warm_point

LAYERS_PER_RELEASE = 4


class PerLayer(tuple[Any, ...]):
    """An argument of an `Unrolled` call that differs from layer to layer: an operator or a step for each.

    A plain list would mean several blocks of one layer's operator.

    Example:
        >>> fits = [ts.LeastSquares(ts.Identity(), torch.tensor([[y]])) for y in (4.0, 8.0)]
        >>> net = ts.Unrolled(ts.ForwardBackward(step=0.5, relaxation=1.0), depth=2)
        >>> net(torch.zeros(1, 1), C=ts.PerLayer(fits))
        tensor([[5.]])
    """


class Unrolled(nn.Module):
    """A network whose layers are a fixed number of iterations of a splitting method.

    It is differentiated by ordinary autograd. The output is ``x`` after the last layer, which is not yet the problem's
    solution. With a relaxation other than 1, it may lie outside a constraint set that the solution lies in.

    A layer passes its whole state, dual variable included, to a next layer of the same method. A layer of another
    method gets only ``x``, and starts afresh from it.

    Args:
        layers: one iteration to repeat, or a list with one for each layer.
        depth: how often to repeat one iteration.
        tied: whether the repeats share their weights. Otherwise each is a copy. Computed tensors stay shared.
        checkpoint: keep only each layer's state for the backward pass, and compute the rest again.
        compile: fuse each iteration with `torch.compile`. Small problems stay eager.

    Example:
        >>> y = torch.rand(2, 1, 8, 8)
        >>> net = ts.Unrolled(ts.ForwardBackward(C=ts.learned.Ridge(1)), depth=3, tied=False)
        >>> net(y, C=ts.LeastSquares(ts.Identity(), y)).shape
        torch.Size([2, 1, 8, 8])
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
            stack += [copy_module(stack[-1]) for _ in range(len(stack), self.depth)]
        self.layers: Any = nn.ModuleList(stack)
        self.checkpoint = checkpoint
        self.fused = compile  # `compile` is a method of every module.

    def forward(
        self, x0: Vector, *, depth: int | None = None, warm_start: Solution | Vector | None = None, **operators: Any
    ) -> Vector:
        """The iterate after the last layer.

        Args:
            x0: the start, with the batch in dimension 0.
            depth: a greater one than the network's repeats the last layer.
            warm_start: a `Solution`, or a point of the method's space such as ``[x, dual]``, to go on from in place of
                ``x0``. It gets its gradient.
            **operators: those that come with the data, by letter, and any steps. `PerLayer` gives each layer its own.
        """
        return self._outputs(x0, depth, warm_start, operators, every=False)[-1]

    def iterates(
        self, x0: Vector, *, depth: int | None = None, warm_start: Solution | Vector | None = None, **operators: Any
    ) -> list[Vector]:
        """The iterate after each layer, for a loss on all of them."""
        return self._outputs(x0, depth, warm_start, operators, every=True)

    def state(
        self, x0: Vector, *, depth: int | None = None, warm_start: Solution | Vector | None = None, **operators: Any
    ) -> Vector:
        """The method's whole point after the last layer, dual variable included: the next call's ``warm_start``."""
        return self._outputs(x0, depth, warm_start, operators, every=False, whole=True)[-1]

    def bind(self, x0: Vector, **operators: Any) -> list[Plan]:
        """The plan of each distinct layer. A layer gets those of the call's operators that it has a role for."""
        return self._bind(as_start(x0), self.depth, operators)[1]

    def _bind(self, x0: Vector, depth: int, operators: dict[str, Any]) -> tuple[list[Iteration], list[Plan]]:
        varying = [name for name, given in operators.items() if isinstance(given, PerLayer)]
        for name in varying:
            if len(operators[name]) != depth:
                raise ValueError(f"{name} has {len(operators[name])} entries, but the call has {depth} layers.")
        count = depth if varying else min(depth, len(self.layers))
        stack, operators = pinned_call(list(self.layers), operators)
        layers = [stack[min(n, len(stack) - 1)] for n in range(count)]
        unknown = [name for name in operators if not any(layer.takes(name) for layer in self.layers)]
        prepared: Prepared = []
        plans = []
        for n, layer in enumerate(layers):
            own = {x: v[n] if x in varying else v for x, v in operators.items() if layer.takes(x) or x in unknown}
            plans.append(layer.build(x0, own, prepared, implicit=False))
        return layers, plans

    def _outputs(
        self,
        x0: Vector,
        depth: int | None,
        warm_start: Any,
        operators: dict[str, Any],
        every: bool,
        whole: bool = False,
    ) -> list[Vector]:
        x0, count = as_start(x0), self.depth if depth is None else depth
        require_count("depth", count)
        with full_precision(leaves(x0)[0].device), reusing_memory(x0):
            with checks_together():
                layers, plans = self._bind(x0, count, operators)
            state, outputs, states, taken, watched = plans[0].start(x0), [], [], [], is_watched()
            if warm_start is not None:
                state = plans[0].warm_start(warm_point(warm_start, state))
            for n, (plan, after) in enumerate(self._run(layers, plans, state, count)):
                taken.append(plan.taken(after))
                if watched:
                    states.append(after)
                if every or n == count - 1:
                    outputs.append(after.point if whole else plan.read(after))
            warn_if_never_taken(taken, outputs[-1])
            report(lambda: Call(self, layers, plans, x0, lambda: plan.read(after), count, states))
        for t in leaves(outputs):
            full_precision_backward(t)
        return [as_lists(output) for output in outputs]

    def _run(
        self, layers: list[Iteration], plans: list[Plan], state: State, depth: int
    ) -> Iterator[tuple[Plan, State]]:
        for n in range(depth):
            if n < len(plans):
                plan = plans[n]
                if n > 0 and _kind(layers[n]) != _kind(layers[n - 1]):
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
