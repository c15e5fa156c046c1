"""The one test of an answer: by how much must the problem be shifted to make it exact?

One resolvent of each set-valued operator gives a point ``(b, b*)`` of its graph. Then ``x`` solves the problem whose
operators are shifted by ``s = Lx − b`` and whose right-hand side is ``r = ΣL*b* + Cx + Qx``. The backward error is the
largest of three ratios: ``r`` and ``s``, each to the terms that cancel in it, and what both can change in the cost, to
the cost. Any steps and any dual give true points of the graphs, so a poor choice of them can only make it larger.
"""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from ...checks import is_free_to_read
from ...spaces import Vector, blockwise, norm, ratio, scale
from ...spaces import inner as dot
from .graphs import fitted_dual, graph_point, own_dual
from .pieces import Piece, confines, is_set, onto_domain, takes_any_step
from .scales import WITHIN, Scales
from .sizes import least, peaks, worst


class BackwardError:
    """The backward error as a function of an answer. It holds only the problem and the sizes of its data."""

    def __init__(self, pieces: list[Piece], like: Vector) -> None:
        kinked = [piece for piece in pieces if piece.kink is not None]
        # The other terms leave only one value for a term on x itself, so that one needs no dual, and comes last.
        self.free = next((piece for piece in kinked if piece.L is None and piece.partner is None), None)
        self.bound = [piece for piece in kinked if piece is not self.free]
        self.scales = Scales(pieces, self.bound if self.free is None else [*self.bound, self.free], like)
        self.sizes, self.eps = self.scales.sizes, self.scales.eps
        self.small = 1e-3 if self.sizes.by_norm else 3e-4  # No other graph points are tried for an error below this.

    def __call__(self, x: Vector, dual: Vector | None) -> Tensor:
        if self.bound and dual is None:
            dual = fitted_dual(self.bound, self.free, self.scales.forces, x)
        error = self._at(x, dual)
        if self._may_fall(error):  # Nothing is small beside a solution at the origin, so the data give the scale.
            near = self.sizes(x).amax(1) / self.scales.shortest
            if ((error > self.small) & (near < error.clamp_max(0.1))).any():
                at_origin = self._at(self.scales.zero, dual).maximum(near)
                error = torch.where(near < 0.1, self._lesser(error, at_origin), error)
        return error + 0 * norm(x)

    def _at(self, x: Vector, dual: Vector | None) -> Tensor:
        """The least error over a few steps, and over the case that each kink vanishes by itself."""
        answer, kinked, by_norm = _Answer(self.scales, self.bound, x, dual), self.scales.kinked, self.sizes.by_norm
        error, varied = answer.error(1.0)
        if self._may_fall(error):
            vanishing = [None] * (bool(kinked) and all(takes_any_step(piece.kink) for piece in kinked))
            for stretch in (*vanishing, *[1e-2, 1e-4, 1e2] * (varied and not by_norm)):
                error = self._lesser(error, answer.error(stretch)[0]) if self._may_fall(error) else error
        for n, (piece, u) in enumerate(zip(kinked, answer.images, strict=True)):
            if by_norm and confines(piece):  # A norm would hide the few pixels that miss a constraint.
                error = error.maximum(worst(peaks(u - onto_domain(piece.kink, u)), self.scales.relief(n, u, x)))
        return error

    def _may_fall(self, error: Tensor) -> bool:
        may_read = is_free_to_read(error) or not self.sizes.by_norm
        return not (error <= self.small).all() if may_read else bool(self.scales.kinked)

    def _lesser(self, error: Tensor, other: Tensor) -> Tensor:
        return torch.where(error <= self.small, error, torch.fmin(error, other))


class _Answer:
    """The terms at ``x``, which do not depend on the choice of graph points."""

    def __init__(self, scales: Scales, bound: list[Piece], x: Vector, dual: Vector | None) -> None:
        sizes = scales.sizes
        self.scales, self.sizes, self.x, self.size = scales, sizes, x, sizes(x)
        each, is_known = self._evaluate()
        reach, self.least_force = scales.floors(self.size, self.own + WITHIN * (self.inside + scales.load), each)
        self.images = [piece.image(x) for piece in scales.kinked]
        self.spans = [scales.span(n, u, x, reach) for n, u in enumerate(self.images)]
        energies = torch.stack([0 * self.cost, *[sizes.work(term, self.size, x) for term in each]], 1)
        work, energy = sizes.work(self.own, self.size, x), energies.sum(1)
        plain = energy / (energy + sizes.work(self.inside, self.size, x))
        self.within = scales.within(
            (self.cost + work) / energy, plain, [share for _, share in self.spans[: len(bound)]]
        )
        self.work, self.weakest, net = work, least(energies)[:, 0].nan_to_num(0, 0), WITHIN * work / energy
        # What stands in for a cost that vanishes: beside r a share of the weakest term's data, and beside s the forces.
        weight = self.within.minimum(net.clamp_min(scales.room)[:, None]) if is_known else self.within
        self.faint, self.strain = weight * energies, work * (net + scales.rounding)
        self.data = scale(self.within[:, 0], scales.data)
        self.duals = [own_dual(piece, dual, u) for piece, u in zip(bound, self.images, strict=False)]
        pull = self._pulls(self.duals)[0] + self.within * scales.load
        self.forces = [*[scales.force(n, v, pull, x) for n, v in enumerate(self.duals)], pull]

    def _evaluate(self) -> tuple[list[Tensor], bool]:
        """Add up the smooth terms, their sizes, the sizes inside them and their costs.

        Give each one's size, and whether they are those of a vector whose cost is known.
        """
        scales, sizes, x, each, is_known = self.scales, self.sizes, self.x, [], not self.sizes.by_norm
        self.force, self.own, self.inside, self.cost = scales.zero, 0 * self.size, 0 * self.size, 0 * self.size[:, 0]
        for (piece, T), F, origin in zip(scales.smooth, scales.forces, scales.at_zero, strict=True):
            force, data = F(x), sizes(origin)
            own, inside = sizes(force), sizes(force - origin)
            if not (sizes.by_norm and is_free_to_read(data) and data.all()):
                inside = inside + 16 * sizes.through(partial(_change, F, x, force), self.size / 16, x)
            each.append(own + torch.where(data.any(1, keepdim=True), data, inside))
            if not (sizes.by_norm and T.as_measurement):  # There the data stand for it, pixel by pixel.
                self.inside = self.inside + inside
            # The value of an image's prior would take another pass through its filters.
            is_cheap = not sizes.by_norm or T.as_measurement or T.slope is not None
            value = T.function_value(piece.image(x)) if is_cheap else None
            self.cost = self.cost + (_work(force, x) if value is None else value.abs())
            self.force, self.own, is_known = self.force + force, self.own + own, is_known and value is not None
        return each, is_known

    def _pulls(self, duals: list[Vector]) -> tuple[Tensor, Tensor]:
        """The weighted terms in each entry of ``r`` apart from the data, and the products in the rows of ``L*v``."""
        sizes, scales, own, products = self.sizes, self.scales, self.own, 0 * self.size
        for piece, v in zip(scales.kinked, duals, strict=False):
            own = own + sizes(piece.back(v))
            products = products if piece.L is None else products + sizes.through(piece.back, sizes(v), v)
        total = own + self.within * self.inside + WITHIN * products
        return total.maximum(scales.floor(self.least_force, total + WITHIN * scales.load)), products

    def error(self, stretch: float | None) -> tuple[Tensor, bool]:
        """The error at the graph points that `graph_point` gives, and whether another ``stretch`` gives others."""
        sizes, scales, x, r, varied = self.sizes, self.scales, self.x, self.force, False
        stars, costs = list[Vector](), list[Tensor]()
        error = gap = hidden = torch.zeros_like(self.cost)
        for n, (piece, u, (span, _)) in enumerate(zip(scales.kinked, self.images, self.spans, strict=True)):
            v, force, rise = self.duals[n] if n < len(self.duals) else -r, self.forces[n], 0.0
            b, star, lost, shared = graph_point(piece, u, v, span / force, stretch, sizes)
            share = worst(sizes(s := u - b), span)
            if scales.holds_set[n] or stretch is None:  # The cost does not show such a shift.
                share = scales.exactly(share * scales.exact if scales.holds_set[n] else share)
            if not is_set(piece.kink):
                cost, rise = _cost(piece, u, b, star)
                costs.append(cost.where(cost > 0, 3e-4 * sizes.work(sizes(star), span, u))[:, None])
                hidden = hidden if sizes.by_norm else hidden + (lost * sizes(b)).sum(1)
            error, gap = error.maximum(share).maximum(worst(lost, force)), gap + (rise - dot(s, star)).abs()
            r, varied = r + piece.back(star), varied or shared
            stars.append(star)
        total, products = self._pulls(stars)
        # The data count pixel by pixel, so that however large they are, they excuse nothing in a hole.
        share = sizes(blockwise(lambda a, terms, d: a / (terms + d), r, sizes.shaped(total, r), self.data)).amax(1)
        if sizes.by_norm:
            share = scales.exactly(share) if stretch is None else share
            loss = dot(r, x).abs() + sizes.work(ratio(sizes(r) ** 2, self.inside + scales.load), self.size, x)
        else:  # Rounding is excused, but not that of an x that has run far beyond the data.
            rounding = scales.eps * ((products + self.inside.minimum(100 * scales.load)) * self.size).sum(1)
            loss = (_work(r, x) + hidden - rounding).relu()
        cost, floor = sum(costs, self.cost[:, None])[:, 0], least(self.faint, *costs)[:, 0]
        gap = ratio(gap, cost + (floor if stretch is None else floor.fmin(self.strain)))
        loss = loss.fmin(norm(r) ** 2 / scales.modulus) / (cost + floor)
        exact_fit = scales.exactly((cost / self.weakest).sqrt().maximum(self.work / self.weakest))
        return error.maximum(share).maximum(gap + loss.fmin(exact_fit)), varied


def _cost(piece: Piece, u: Vector, b: Vector, star: Vector) -> tuple[Tensor, Any]:
    """The size of a kink's cost at ``b``, and how much higher that is at ``u``."""
    value = None if piece.partner is not None else piece.kink.function_value(b)
    if value is None:
        return _work(b, star), 0.0
    return value.abs(), (piece.kink.function_value(u) - value).nan_to_num(0, 0, 0)


def _change(F: Any, x: Vector, force: Vector, move: Vector) -> Vector:
    return F(x + move) - force


def _work(u: Vector, v: Vector) -> Tensor:
    return dot(blockwise(Tensor.abs, u), blockwise(Tensor.abs, v))
