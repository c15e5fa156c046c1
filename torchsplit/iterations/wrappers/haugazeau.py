"""The strongly convergent form of any method."""

from collections.abc import Callable

import torch
from torch import Tensor

from ...checks import require, show
from ...spaces import Scalar, Vector, add_scaled, as_scalar, inner, scale, subtract_scaled
from ..core.base import Iteration
from ..core.plan import Plan, State
from ..core.ranges import Ranged
from .base import WrappedPlan, Wrapper


class Haugazeau(Wrapper):
    """The form of a method that converges strongly, to the projection of its start onto its set of fixed points.

    Each iteration projects the start onto the intersection of two half-spaces: the method's cut, and one that
    remembers all earlier cuts (Combettes 2024, Lemma 4.6 and Theorem 4.7). The projection is in the method's own space
    and metric: for a primal-dual method it is that of the pair ``(x₀, 0)``. Expect many more iterations.

    The projection is due to Haugazeau (1968).

    Args:
        iteration: any method.
        relaxation: at most half the method's limit. ``None`` takes half the method's relaxation, learnable or fixed.
    """

    theorem = "Combettes 2024, Theorem 4.7"
    finds_nearest = True

    def __init__(self, iteration: Iteration, *, relaxation: Scalar | None = None) -> None:
        super().__init__(iteration)
        if isinstance(iteration, Wrapper):
            raise ValueError(
                f"Haugazeau needs a method's own exact update, so it cannot wrap {type(iteration).__name__}, which "
                "changes that update. Wrap the method itself."
            )
        self.depth = None if relaxation is None else Ranged("relaxation", relaxation)

    def wrap(self, plan: Plan, x0: Vector, implicit: bool) -> Plan:
        if self.depth is None:
            return HaugazeauPlan(plan, plan.steps.relaxation / 2)
        if self.depth.learnable:
            limit = plan.limits.relaxation / 2
            return HaugazeauPlan(plan, self.depth(limit, 0.75 * limit, x0, "Haugazeau"))
        fixed, limit = self.depth.fixed, plan.limits.relaxation / 2
        require(
            (fixed > 0) & (fixed <= limit),
            "The relaxation of Haugazeau lies outside the range of its theorem.",
            lambda: f"It is {show(fixed)}, but this method needs 0 < relaxation ≤ {show(limit)}.",
        )
        return HaugazeauPlan(plan, as_scalar(fixed, x0))


class HaugazeauPlan(WrappedPlan):
    """Remembers the start."""

    def __init__(self, wrapped: Plan, relaxation: Tensor) -> None:
        super().__init__(wrapped)
        self.relaxation = relaxation

    def resume(self, point: Vector) -> State:
        return State(point, (point, self.wrapped.resume(point).memory))

    def warm_start(self, point: Vector) -> State:
        raise ValueError("Haugazeau converges to the projection of its start, so it takes no warm start.")

    def advance(self, state: State) -> State:
        z, (anchor, memory) = state
        proposal = self.wrapped.propose(State(z, memory))
        retreat = scale(self.relaxation, z - proposal.point)
        point = project(anchor, z, retreat, lambda v: self.method.metric(v, self.ops, self.steps))
        return State(point, (anchor, proposal.memory))


def project(x: Vector, y: Vector, b: Vector, metric: Callable[[Vector], Vector]) -> Vector:
    """The projector ``Q(x, y, y − b)`` of Lemma 4.6.

    With ``w`` the part of ``x − y`` orthogonal to ``b``, the lemma's ``ρ = μν − χ²`` is ``ν‖w‖²``, and its three cases
    are ``y − b + min(1, χ/‖w‖²)w``. This form has no difference of large products to cancel.
    """
    a, metric_b = x - y, metric(b)
    metric_a = metric(a)
    mu, nu, chi = inner(a, metric_a), inner(b, metric_b), inner(a, metric_b)
    noise = (4 * torch.finfo(mu.dtype).eps) ** 2 * mu + torch.finfo(mu.dtype).tiny
    moves = nu > noise / 64
    along = torch.where(moves, chi / torch.where(moves, nu, 1), 0)
    w = subtract_scaled(a, along, b)
    square = inner(w, subtract_scaled(metric_a, along, metric_b))
    turns = moves & (square > noise)
    share = torch.where(turns, torch.minimum(chi, square) / torch.where(turns, square, 1), 0)
    return add_scaled(y - b, share, w)
