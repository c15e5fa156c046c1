"""Any network under the theorem."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...checks import is_captured, is_concrete, is_free_to_read, warn_caller
from ...graphs import mark, shield, sources, withhold
from ...internals import in_forward_mode
from ...linear.inputs import is_transformed
from ...pullback import needs_gradient
from ...spaces import Vector, as_vector, blockwise, leaves, norm, ratio, scale, select
from ..core.base import Iteration
from ..core.plan import Plan, State, Steps
from ..core.roles import Operators
from .base import WrappedPlan, Wrapper, layers_of

BUDGET, MOST_BUDGET = 100.0, 1e7
DECAY = 1.1
ALLOWANCE, RATE = 4.0, 0.8
PATIENCE = 32
"""The iterations after which an accelerated solve goes on without a proposal that has not ended it."""


class Context(NamedTuple):
    """What a proposal is told.

    Attributes:
        operators: those of the call by letter, prepared: ``context.operators.C(z)``.
        update: the point to which the method itself would go from ``z``.
        layer: the number of this iteration, from 0.
        previous: the point before ``z``, which at first is ``z``.
        steps: the method's steps.
    """

    operators: Operators
    update: Vector
    layer: int
    previous: Vector
    steps: Steps


class Safeguarded(Wrapper):
    """A method that goes where any network proposes, whenever that is safe, and takes its own step otherwise.

    Let ``u`` be the method's update of ``z``, ``c`` the candidate, and ``Rw = Tw − w``. A sample takes ``c`` whole if

    1. ``‖Rc‖`` is at most ``‖Ru‖``, or at most ``4‖z₁ − z₀‖·0.8ⁿ`` in iteration ``n`` (after Heaton, Chen, Wang and
       Yin, 2023). The second lets a proposal that converges fast have a larger residual than a short step leaves;
    2. ``⟨c − u, Rc + Ru⟩ ≥ 0`` in the method's metric. For a gradient step on a quadratic this says that the objective
       is no higher. It refuses a far point whose residual merely happens to be small;
    3. ``‖c − u‖ ≤ b·(‖z₀‖ + ‖z₁ − z₀‖)/k^1.1``, where ``c`` would be the k-th candidate taken, and ``b`` is 100 times
       the factor by which it lowers the residual, kept from 100 to 10⁷.

    Proof. Each iterate is the method's update plus a deviation, and by (3) the deviations have a finite sum, whatever
    the proposal does. So the sequence is quasi-Fejér monotone, and the method's conclusion stands (Combettes 2024,
    Section 11). The first ``free`` deviations are finitely many, and add a finite amount. Tests (1) and (2) are for
    speed. The theorem is about the limit: it says nothing of the output at a finite depth. For a bound on an image
    that a network returns, see `torchsplit.imaging.Confined`.

    In training mode a refused candidate still gets a gradient: that of the point taken, plus a pull of the same size
    toward that point. That takes a second call of the proposal, and reaches only its own weights: the gradients of the
    start, the operators and the steps are exact. In evaluation mode all are. The NaN of a refused candidate reaches
    no gradient, except under `torch.compile`.

    An `Unrolled` warns if a sample took no candidate. In training mode a solve warns that the proposal cannot learn.

    Args:
        iteration: any method.
        proposal: a module or function. ``proposal(z, context)`` returns a point of the method's space, given the
            current one and a `Context`. It must treat each sample on its own.
        free: how many iterations at the start skip (1) and (2), with ``b`` = 10⁴. This is for a
            network whose output should be better than the problem's solution, as in imaging.

    Example:
        >>> fit = ts.SquaredL2(center=3.0)
        >>> for guess in (3.0, torch.nan):
        ...     layer = ts.Safeguarded(ts.ForwardBackward(C=fit, step=0.5, relaxation=1.0), lambda z, _: 0 * z + guess)
        ...     print(ts.Unrolled(layer, depth=1)(torch.ones(1, 1)).item())
        3.0
        2.0
    """

    theorem = "summable deviations (Combettes 2024, Section 11)"

    def __init__(self, iteration: Iteration, proposal: Callable[[Vector, Context], Vector], *, free: int = 0) -> None:
        super().__init__(iteration)
        if any(layer.finds_nearest for layer in layers_of(iteration)):
            raise ValueError("Safeguarded cannot wrap Haugazeau, whose iterates must stay projections of the start.")
        if not callable(proposal):
            raise TypeError(f"A proposal is a module or function of (z, context), not a {type(proposal).__name__}.")
        if isinstance(free, bool) or not isinstance(free, int) or free < 0:
            raise ValueError(f"free must be a whole number of iterations, at least 0, not {free!r}.")
        self.proposal, self.free = proposal, free

    def wrap(self, plan: Plan, x0: Vector, implicit: bool) -> Plan:
        return SafeguardedPlan(plan, self, implicit)

    def idle_parameters(self) -> list[Tensor]:
        return list(self.proposal.parameters()) if isinstance(self.proposal, torch.nn.Module) else []


class Memory(NamedTuple):
    """The iterations done, the point before, the units of (1) and (3), the candidates taken, and if the last was."""

    layer: int
    previous: Vector
    envelope: Tensor
    unit: Tensor
    total: Tensor
    taken: Tensor
    wrapped: Any


class SafeguardedPlan(WrappedPlan):
    """Asks the proposal at each iteration."""

    may_leap = True

    def __init__(self, wrapped: Plan, layer: Safeguarded, implicit: bool) -> None:
        super().__init__(wrapped)
        self.proposal, self.free, self.teaches = layer.proposal, layer.free, layer.training
        self.is_idle = implicit and layer.training and torch.is_grad_enabled() and not is_transformed()

    def resume(self, point: Vector) -> State:
        zero = torch.zeros_like(self.length(point))
        return State(
            point, Memory(0, point, zero, zero.clone(), zero.clone(), zero > 0, self.wrapped.resume(point).memory)
        )

    def taken(self, state: State) -> Tensor:
        return state.memory.taken

    def without_memory(self, state: State) -> tuple[Plan, State]:
        memory = state.memory
        if memory.layer <= self.free or (memory.layer < self.free + PATIENCE and memory.taken.any()):
            return self, state
        return self.wrapped.without_memory(State(state.point, memory.wrapped))

    def advance(self, state: State) -> State:
        z, memory = state
        own, inner = self.wrapped.advance(State(z, memory.wrapped))
        since = mark()
        if self.is_idle and memory.layer == 0 and not torch.compiler.is_compiling():
            candidate = self._ask_in_a_solve(z, own, memory)
        else:
            candidate = self._ask(_copied, z, own, memory)
        with torch.no_grad():
            envelope, unit = RATE * memory.envelope, memory.unit
            if memory.layer == 0:
                first = self.length(own - z)
                envelope, unit = ALLOWANCE * first, self.length(z) + first
            finite = self.length(candidate).isfinite()
            allowed = unit / (memory.total + 1) ** DECAY
            tried = select(finite, candidate, own)
            if memory.layer < self.free:
                taken = finite & (self.length(tried - own) <= BUDGET**2 * allowed)
            else:
                taken = finite & self._accepts(tried, own, envelope, allowed)
        point = select(taken, candidate, own)
        shield(leaves(point), leaves(candidate), since, taken)
        if self.teaches and self._needs_lesson(finite & ~taken, memory.layer):
            point = self._with_lesson(point, finite & ~taken, z, own, memory)
        return State(point, Memory(memory.layer + 1, z, envelope, unit, memory.total + taken, taken, inner))

    def _ask(self, passed: Callable[[Vector], Vector], z: Vector, own: Vector, memory: Memory) -> Vector:
        context = Context(self.ops, passed(own), memory.layer, passed(memory.previous), self.steps)
        return _checked(self.proposal(passed(z), context), z)

    def _problem(self, z: Vector) -> list[Tensor]:
        """Tensors that depend on all the operators' data and weights and on the steps, and on nothing else."""
        return [*leaves(self.smooth_update(_detached(z))), *[t for t in self.steps if isinstance(t, Tensor)]]

    def _needs_lesson(self, refused: Tensor, layer: int) -> bool:
        if not torch.is_grad_enabled() or in_forward_mode():
            return False
        # Where nothing can be read, a free layer is not asked twice for a refusal that hardly ever comes.
        return bool(refused.any()) if is_free_to_read(refused) else layer >= self.free

    def _with_lesson(self, point: Vector, refused: Tensor, z: Vector, own: Vector, memory: Memory) -> Vector:
        """``point``, with a gradient for a second call of the proposal that reaches only the proposal's own weights."""
        problem = self._problem(z)
        if torch.compiler.is_compiling() and needs_gradient(*problem):  # A traced graph cannot keep the two apart.
            return point
        since = mark()
        pupil = self._ask(_detached, z, own, memory)
        distance = norm(pupil - own).detach()
        taught = blockwise(lambda t, c: _Taught.apply(t, c, refused, distance), point, pupil)
        if not torch.compiler.is_compiling():
            shield(leaves(taught), leaves(pupil), since, distance.isfinite() & ~refused)
            withhold(leaves(pupil), since, sources(problem))
        return taught

    def _ask_in_a_solve(self, z: Vector, own: Vector, memory: Memory) -> Vector:
        """The candidate, with a warning if it has weights that are waiting for a gradient."""
        with torch.enable_grad():
            candidate = self._ask(_detached, z, own, memory)
            if (found := sources(leaves(candidate))) and found - sources(self._problem(z)):
                warn_caller(
                    "The proposal of Safeguarded gets no gradient in an Equilibrium or a solve, since the solution "
                    "does not depend on it. Train it in an Unrolled, with free=depth for an imaging network. If it is "
                    "there only for speed, call eval() or use torch.no_grad()."
                )
        return _detached(candidate)

    def _accepts(self, candidate: Vector, own: Vector, envelope: Tensor, allowed: Tensor) -> Tensor:
        deviation = candidate - own
        theirs, ours = self.smooth_update(candidate) - candidate, self.smooth_update(own) - own
        residual = self.length(theirs) + torch.finfo(allowed.dtype).eps * self.length(deviation)
        drop = self.length(ours) / residual
        within = self.length(deviation) <= (BUDGET * drop).clamp(BUDGET, MOST_BUDGET) * allowed
        return ((drop >= 1) | (residual <= envelope)) & within & (self.inner(deviation, theirs + ours) >= 0)


class _Taught(torch.autograd.Function):
    """``point``. Where a candidate was refused, it gets the point's gradient and a pull of that size toward it."""

    generate_vmap_rule = True

    @staticmethod
    def forward(point: Tensor, candidate: Tensor, refused: Tensor, distance: Tensor) -> Tensor:
        return point.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, ...], output: Any) -> None:
        ctx.save_for_backward(*inputs)

    @staticmethod
    def backward(ctx: Any, g: Tensor) -> tuple[Tensor | None, ...]:
        point, candidate, refused, distance = ctx.saved_tensors
        lesson = g + scale(ratio(norm(g), distance), (candidate - point).detach())
        return g, select(refused & norm(lesson).isfinite(), lesson, torch.zeros_like(g)), None, None


def warn_if_never_taken(taken: list[Tensor | None], output: Vector) -> None:
    """Say so if a network returns the plain method's iterate. ``taken`` has each layer's `Plan.taken`."""
    masks = [mask for mask in taken if mask is not None]
    if not masks or not is_concrete(masks[0]) or is_captured(masks[0]):
        return
    if (~torch.stack(masks).any(0) & (norm(output) > 0)).any():
        warn_caller(
            "Safeguarded refused the proposal in every layer, for at least one sample, so the output there is the "
            "plain method's. The safeguard tests for progress toward the problem's solution. An imaging network aims "
            f"at a better image than that solution, and so fails the tests: give free={len(taken)} to skip them. If "
            "yours is not such a network, it may be untrained or unsuited to these data, or it may return NaN."
        )


def _copied(v: Vector) -> Vector:
    return blockwise(Tensor.clone, v)  # The proposal may change it in place.


def _detached(v: Vector) -> Vector:
    return blockwise(lambda t: t.detach().clone(), v)


def _checked(candidate: Any, z: Vector) -> Vector:
    candidate = as_vector(candidate)
    found, needed = ([tuple(t.shape) for t in leaves(v)] for v in (candidate, z))
    if found != needed or isinstance(candidate, Tensor) != isinstance(z, Tensor):
        raise ValueError(f"A proposal must return a point of the method's space, like z: {needed}, not {found}.")
    return blockwise(lambda c, t: (c.real if c.is_complex() and not t.is_complex() else c).to(t.dtype), candidate, z)
