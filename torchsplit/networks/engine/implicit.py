"""Gradients at a fixed point, by the implicit function theorem.

If ``z = T(z, θ)``, the gradient ``g`` of a loss in ``z`` reaches ``θ`` as ``(∂T/∂θ)ᵀu``, where ``u = g + (∂T/∂z)ᵀu``.
That equation is the method's own linearisation, so the same loop solves it, with the memory of one iteration.
"""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.autograd import forward_ad

from ...checks import refuse_mapping
from ...internals import are_transforms_active, tangents
from ...iterations.core.base import Iteration
from ...iterations.core.plan import Plan, State, Steps
from ...linear.conjugate import descend
from ...precision import full_precision, hold_until_the_pass_ends, needs_hold
from ...pullback import with_pullback, without_derivative
from ...spaces import Scalar, Vector, as_scalar, blockwise, from_leaves, leaves, norm, ratio, select, zeros_like
from .gauge import Gauge
from .loop import Advice, iterate
from .options import Options
from .run import Run
from .shortfall import warn_unless_converged

MOST_ROUNDING = 1e-3
"""The largest relative residual that rounding excuses."""


def attach_gradient(image: Vector, point: Vector, frozen: Plan, options: Options) -> Vector:
    """``image = T(point, θ)``, with the gradient of the fixed point.

    Args:
        image: one update from the fixed point, with its graph to the weights and data.
        point: the fixed point.
        frozen: the same plan made without a graph, so that the backward solve computes no weight gradients.
        options: the settings of the solve.
    """
    transpose = _transposed_jacobian(frozen, point)

    def solve_adjoint(*gradients: Tensor) -> list[Tensor]:
        refuse_mapping(gradients[0], "The backward pass of a solve")
        g, backward = from_leaves(gradients, point), options.backward()
        plan = AdjointPlan(frozen, lambda u: g + transpose(u))
        if needs_hold(gradients[0].device):  # For the last iteration's own gradient, which follows.
            hold_until_the_pass_ends(gradients[0])
        with full_precision(gradients[0].device):
            if backward.accelerate and frozen.method.is_gradient_step(frozen.ops):
                run = _by_conjugate_gradients(lambda u: u - transpose(u), g, backward)
            else:
                run = iterate(plan, State(g), backward, Advice(Gauge()))
        if options.gradient == "exact":
            warn_unless_converged(run, backward, type(frozen.method).__name__, "backward_")
        return leaves(run.point)

    values, remedy = [t.detach() for t in leaves(image)], "An Unrolled has them."
    return from_leaves(with_pullback(values, leaves(image), solve_adjoint, "A solve", remedy=remedy), image)


def attach_tangent(z: Vector, point: Vector, plan: Plan, options: Options) -> Vector:
    """``z`` with the tangent of the fixed point: the ``u`` that one update from ``point`` leaves unchanged."""

    def update(u: Vector) -> Vector:
        duals = map(forward_ad.unpack_dual, leaves(plan.smooth_update(blockwise(forward_ad.make_dual, point, u))))
        return from_leaves([torch.zeros_like(t) if tangent is None else tangent for t, tangent in duals], u)

    first, backward = update(zeros_like(point)), options.backward()
    u = blockwise(Tensor.detach, first)
    if options.gradient != "jacobian_free":
        linearised = AdjointPlan(plan, update)
        linearised.weights = plan.weights
        run = iterate(linearised, State(u), backward, Advice(Gauge()))
        if options.gradient == "exact":
            warn_unless_converged(run, backward, type(plan.method).__name__, "backward_")
        u = run.point
    with tangents(False):
        u = blockwise(lambda t: without_derivative(t, "A solve", *leaves(first), *leaves(z)), u)
    return blockwise(forward_ad.make_dual, z, u)


def _by_conjugate_gradients(apply: Callable[[Vector], Vector], g: Vector, options: Options) -> Run:
    """Their own residual comes by recursion, and goes on falling where rounding has taken over. So it is measured."""
    u = descend(apply, g, options.max_iter, options.tol).solution
    residual = ratio(norm(g - apply(u)), norm(g)) + 0 * norm(u)
    rounding = (8 * torch.finfo(residual.dtype).eps * ratio(norm(u), norm(g))).clamp_max(MOST_ROUNDING)
    # Where there is no solution they run away, and the last iteration's gradient is the better guess.
    u = select(residual > 10, g, u)
    return Run(u, residual <= 1.01 * options.tol + rounding, residual, stalled=residual > 0.01)


def _transposed_jacobian(plan: Plan, point: Vector) -> Callable[[Vector], Vector]:
    """``u ↦ (∂T/∂z)ᵀu``. The graph is built now, since the weights may be swapped before the backward pass."""
    if are_transforms_active():

        def update(*tensors: Tensor) -> list[Tensor]:
            return leaves(plan.smooth_update(from_leaves(tensors, point)))

        pullback = torch.func.vjp(update, *[t.detach() for t in leaves(point)])[1]
        return lambda u: from_leaves(pullback(leaves(u)), u)
    z = blockwise(lambda t: t.detach().requires_grad_(), point)
    image = leaves(plan.smooth_update(z))
    live = [i for i, t in enumerate(image) if t.requires_grad]

    def transpose(u: Vector) -> Vector:
        if not live:
            return zeros_like(u)
        parts = leaves(u)
        outputs, cotangents = [image[i] for i in live], [parts[i] for i in live]
        return from_leaves(torch.autograd.grad(outputs, leaves(z), cotangents, True, materialize_grads=True), u)

    return transpose


class AdjointPlan(Plan):
    """The iteration ``u ↦ g + (∂T/∂z)ᵀu``, in the dual of the method's space."""

    def __init__(self, plan: Plan, update: Callable[[Vector], Vector]) -> None:
        own_map = type(plan.method).smooth_update is Iteration.smooth_update
        relaxation = as_scalar(plan.defaults.relaxation if own_map else 1.0, plan.steps.relaxation).detach()
        steps = Steps(plan.steps.step, plan.steps.dual_step, relaxation)
        super().__init__(plan.method, plan.ops, steps, plan.limits, plan.defaults)
        self.update, self.unrelaxed = update, not own_map
        if plan.weights is not None:
            self.weights = tuple(None if weight is None else 1 / weight for weight in plan.weights)

    def propose(self, state: State) -> State:
        return State(self.update(state.point))

    def size(self, point: Vector) -> Tensor:
        return self.length(point)

    def gain(self) -> Scalar:
        return 1.0  # A small step enlarges u, whose size is capped, and leaves the residual as large as g.
