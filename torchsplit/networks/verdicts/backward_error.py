"""The one test of an answer: by how much must the problem be shifted to make it exact?

One resolvent of each set-valued operator gives a point ``(b, b*)`` of its graph. Then ``x`` solves the problem whose
operators are shifted by ``s = Lx − b`` and whose right-hand side is ``r = ΣL*b* + Cx + Qx``. The backward error is the
largest of ``r`` and ``s``, each relative to the terms that cancel in it. Any steps and any dual give true points of the
graphs, so a poor choice of them can only make the error larger.
"""

from functools import cached_property, partial, reduce
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...checks import is_free_to_read
from ...linear.base import Identity, LinearOperator
from ...linear.matrix import Matrix
from ...operators.base import Zero
from ...operators.closed_forms.affine import Affine
from ...spaces import Blocks, Vector, as_scalar, blockwise, leaves, norm, ratio, scale, zeros_like
from ...spaces import inner as dot
from .pieces import Piece, by_entries, cone_axes, confines, is_set, onto_domain, takes_any_step
from .sizes import Sizes, least, peaks, worst

WITHIN = 0.03
"""The weight of what cancels within one term, such as the products in a row of ``Lx``."""
SMALL = 1e-4
"""No other steps are tried for an error below this, or below ten times this in an image, where they are dear."""
NOISE = 1e-12
"""Data below this share of the largest give no scale, since they may be zeros that were computed."""


class _Smooth(NamedTuple):
    """The evaluated terms at a point: their sum, the sizes in it, and for each term its own."""

    force: Vector
    terms: Tensor
    each: list[Tensor]
    outer: Tensor
    misfits: list[tuple[Tensor, Tensor] | None]
    """For a sum of squares its value, and the relative shift of its data that would remove it."""
    works: list[Tensor | None]
    """For a gradient, the size of its cost. A move along a flat direction does not inflate that."""
    unseen: Tensor | None
    """In an image, the pixels that no data term reaches."""
    priors: Tensor
    """The part of ``terms`` that is not from data terms."""


class _Kink(NamedTuple):
    """A point ``(b, star)`` of a kink's graph, the sizes of its entries, and the scale of the kink's cost."""

    b: Vector
    star: Vector
    length: Tensor
    force: Tensor
    energy: Tensor


class BackwardError:
    """The backward error as a function of an answer. It holds only the problem and the sizes of its data."""

    def __init__(self, pieces: list[Piece], like: Vector) -> None:
        self.pieces, self.zero = pieces, zeros_like(like)
        self.sizes, self.eps = Sizes(_is_image(pieces, like)), torch.finfo(norm(like).dtype).eps
        self.within, self.small = (1.0, 10 * SMALL) if self.sizes.by_norm else (WITHIN, SMALL)
        self.smooth = [(piece, T) for piece in pieces for T in piece.smooth]
        self.forces = [partial(_force, *pair) for pair in self.smooth]
        self.at_zero = [blockwise(lambda t: t.nan_to_num(0, 0, 0), F(self.zero)) for F in self.forces]
        self.load = sum(map(self.sizes, self.at_zero), self.sizes(self.zero))
        kinked = [piece for piece in pieces if piece.kink is not None]
        # The other terms leave only one value for a term on x itself, so that one needs no dual, and comes last.
        self.free = next((piece for piece in kinked if piece.L is None and piece.partner is None), None)
        self.bound = [piece for piece in kinked if piece is not self.free]
        self.kinked = self.bound if self.free is None else [*self.bound, self.free]

    def __call__(self, x: Vector, dual: Vector | None) -> Tensor:
        dual = fitted_dual(self, x) if self.bound and dual is None else dual
        error = self._at(x, dual)
        if self._may_fall(error):  # Nothing is small beside a solution at the origin, so the data give the scale.
            near = (self.sizes(x).amax(1, keepdim=True) / least(*self._data[:2]).nan_to_num(1, 1)).squeeze(1)
            if ((error > self.small) & (near < error.clamp_max(0.1))).any():
                error = torch.where(near < 0.1, self._lesser(error, self._at(self.zero, dual).maximum(near)), error)
        return error + 0 * norm(x)

    def _may_fall(self, error: Tensor) -> bool:
        return (
            not (error <= self.small).all() if is_free_to_read(error) or not self.sizes.by_norm else bool(self.kinked)
        )

    def _lesser(self, error: Tensor, other: Tensor) -> Tensor:
        return torch.where(error <= self.small, error, torch.fmin(error, other))

    def _at(self, x: Vector, dual: Vector | None) -> Tensor:
        """The least error over a few steps, and over the case that each term vanishes by itself."""
        smooth = self._smooth(x)
        reach, least_force = self._floors(x, smooth)
        images = [piece.image(x) for piece in self.kinked]
        spans = [self._span(piece, u, x, reach) for piece, u in zip(self.kinked, images, strict=True)]
        duals = [self._own_dual(piece, dual, u) for piece, u in zip(self.bound, images, strict=False)]
        if self.bound and not self.sizes.by_norm:  # An offset that dwarfs every row's bound excuses no force either.
            shares = torch.cat([self._narrowed(n, span) / span for n, span in enumerate(spans[: len(self.bound)])], 1)
            share = shares.nan_to_num(1).amax(1, keepdim=True)
            terms = smooth.terms * share.square().clamp_min(max(1e-5, 30 * self.eps**0.5))
            smooth = smooth._replace(terms=terms.maximum(self.sizes(smooth.force)))
        pulls = self._pulls(smooth, self.bound, duals, least_force)
        forces = [self.sizes(v) + self._slack(piece, pulls, x) for piece, v in zip(self.bound, duals, strict=True)]

        def attempt(stretch: float | None) -> tuple[Tensor, bool]:
            kinks: list[_Kink] = []
            r, varied = smooth.force, False
            error = shifted = torch.zeros_like(pulls[:, 0])
            for n, (piece, u, span) in enumerate(zip(self.kinked, images, spans, strict=True)):
                v, force = (-r, pulls) if piece is self.free else (duals[n], forces[n])
                b, star, lost, whole = self._graph_point(piece, u, v, self._narrowed(n, span) / force, stretch)
                s, length, size = self.sizes(u - b), self.sizes(b), self.sizes(star)
                whole_span = self._narrowed(n, span + length)
                if stretch is None and not (self.sizes.by_norm or piece.L is None or is_set(piece.kink)):
                    whole_span = 0.01 * whole_span  # Beside data at an offset, any fit would look exact.
                error = error.maximum(worst(s, whole_span)).maximum(worst(lost, force))
                shifted = shifted + (s * size + lost * length).sum(1)
                r, varied = r + piece.back(star), varied or whole
                kinks.append(_Kink(b, star, length, size, (size * span).sum(1)))
            stars = [kink.star for kink in kinks]
            error = error.maximum(worst(self.sizes(r), self._pulls(smooth, self.kinked, stars, least_force)))
            if smooth.unseen is not None:  # However large the data are, they excuse nothing in a hole.
                rest = self._pulls(smooth._replace(terms=smooth.priors), self.kinked, stars, least_force)
                error = error.maximum(worst(self.sizes(r * smooth.unseen), rest))
            if self.sizes.by_norm:
                error = error.maximum(self._net_force(r, smooth, kinks))
            else:
                error = error.maximum(self._gap(x, smooth, self.sizes(r), shifted, kinks))
            return error, varied

        error, varied = attempt(1.0)
        vanishing = [None] * all(takes_any_step(piece.kink) for piece in self.kinked) * bool(self.kinked)
        for stretch in (*vanishing, *[1e-2, 1e-4, 1e2] * (varied and not self.sizes.by_norm)):
            if self._may_fall(error):
                error = self._lesser(error, attempt(stretch)[0])
        for piece, u in zip(self.kinked, images, strict=True):
            if self.sizes.by_norm and confines(piece):
                error = error.maximum(self._worst_pixel(piece, u, x, reach))
        return error

    def _net_force(self, r: Vector, smooth: _Smooth, kinks: list[_Kink]) -> Tensor:
        """What pushes an image's mean level, beside the data. A level that has run far would excuse it in ``r``."""
        forces = sum((kink.force.sum(1, keepdim=True) for kink in kinks), self.load + 1e4 * self.eps * smooth.outer)
        return worst(self.sizes(blockwise(_level, r)) * (self.load > 0), forces)

    def _worst_pixel(self, piece: Piece, u: Vector, x: Vector, reach: Tensor) -> Tensor:
        """How far a constraint is missed, beside the image's relief. A norm or a high mean level would hide that."""
        relief = x - blockwise(_level, x)
        reach = reach + max(1e-4, 10 * self.eps**0.5) * self.sizes(x)
        span = self._span(piece, relief if piece.L is None else u, relief, reach)
        return worst(peaks(u - onto_domain(piece.kink, u)), span)

    def _smooth(self, x: Vector) -> _Smooth:
        sizes, total, size = self.sizes, self.zero, self.sizes(x)
        terms, outer, each, misfits, works = 0 * size, 0 * size, [], [], []
        unseen, priors = None, 0 * size
        for (piece, T), F, origin in zip(self.smooth, self.forces, self.at_zero, strict=True):
            force, data, within, misfit = F(x), sizes(origin), as_scalar(self.within, x), None
            if not sizes.by_norm and T.as_measurement and (value := T.function_value(piece.image(x))) is not None:
                # What cancels in H*(Hx − y) is the misfit, which data with a large mean would drown.
                misfit = value, ratio(value, T.function_value(piece.image(self.zero))).sqrt()
                within = misfit[1].clamp(WITHIN / 15, WITHIN)[:, None]
            misfits.append(misfit)
            own, inner = sizes(force), sizes(force - origin)
            if not (sizes.by_norm and is_free_to_read(data) and data.all()):
                change = sizes.through(lambda d, F=F, force=force: F(x + d) - force, size / 16, x)  # type: ignore[misc]
                inner = inner + 16 * change * (~data.any(1, keepdim=True) if sizes.by_norm else 1)
            total, terms, outer = total + force, terms + own + within * (data + inner), outer + own + data
            each.append(own + torch.where(data.any(1, keepdim=True), data, inner))
            if not T.as_measurement:
                priors = priors + own + data + inner
            elif sizes.by_norm and isinstance(x, Tensor):
                unseen = (force == 0) & (origin == 0) & (True if unseen is None else unseen)
            works.append(
                None if sizes.by_norm or not T.is_subdifferential else dot(x, force).abs() + dot(x, origin).abs()
            )
        unseen = None if unseen is None or (is_free_to_read(unseen) and not unseen.any()) else unseen
        return _Smooth(total, terms, each, outer, misfits, works, unseen, priors)

    def _pulls(self, smooth: _Smooth, pieces: list[Piece], duals: list[Vector], floor: Tensor) -> Tensor:
        """The size of the terms in each entry of ``r``."""
        total = smooth.terms
        for piece, v in zip(pieces, duals, strict=True):
            total = total + self.sizes(piece.back(v))
            if piece.L is not None:
                total = total + self.within * self.sizes.through(piece.back, self.sizes(v), v)
        return total.maximum(_floor(floor, total))

    def _span(self, piece: Piece, u: Vector, x: Vector, reach: Tensor) -> Tensor:
        """The size of the terms in each entry of ``Lx``."""
        if piece.L is None:
            return self.sizes(u) + reach
        span = self.sizes(u) + self.sizes.through(piece.image, self.within * self.sizes(x) + reach, x)
        if not self.sizes.by_norm and (axes := cone_axes(piece.kink)):  # A cone passes an error on to all its entries.
            span = (own := span.view_as(u)).maximum(WITHIN * own.amax(axes, keepdim=True)).view_as(span)
        return span.maximum(1e-12 * least(span).nan_to_num(1, 1))

    def _narrowed(self, n: int, span: Tensor) -> Tensor:
        """An offset says nothing of how exactly a set must be met. Its width and bounds do, within rounding."""
        if self.sizes.by_norm:
            return span
        width, bound = self._data[3][n]
        bound = torch.where(bound > NOISE * span, (10 * bound).maximum(1e-5 * span), torch.inf)
        return span.minimum(width.minimum(bound).maximum(10 * self.eps**0.5 * span))

    def _slack(self, piece: Piece, pulls: Tensor, x: Vector) -> Tensor:
        """For each entry of a dual, the value at which it would matter in ``r``."""
        if piece.L is None:
            return pulls
        share = self.sizes.through(piece.image, pulls.amin(1, keepdim=True) / pulls, x)
        return pulls.amin(1, keepdim=True) / torch.where(share > 0, share, 1)

    def _own_dual(self, piece: Piece, dual: Vector, u: Vector) -> Vector:
        v = dual if piece.block is None else dual[piece.block]
        return reduce(lambda rest, T: rest - T(u), piece.smooth, v)

    def _graph_point(
        self, piece: Piece, u: Vector, v: Vector, steps: Tensor, stretch: float | None
    ) -> tuple[Vector, Vector, Tensor, bool]:
        """A point near ``(u, v)``, what rounding may hide of its second half, and whether a step was shared.

        Without a ``stretch``, it is the point whose second half vanishes.
        """
        if stretch is None:
            # The square of this step must not overflow.
            return piece.kink.resolvent(u, as_scalar(self.eps**-2, u)), zeros_like(u), 0 * steps, False
        near = u if piece.partner is None else u - piece.partner(v)
        b, star, lost, shared = self._resolve(piece.kink, near, v, self.sizes.shaped(steps, u), stretch)
        return b if piece.partner is None else b + piece.partner(star), star, self.sizes(lost), shared

    def _resolve(
        self, T: Any, u: Vector, v: Vector, steps: Vector, stretch: float
    ) -> tuple[Vector, Vector, Vector, bool]:
        if T.block_operators:
            *blocks, shared = zip(
                *map(partial(self._resolve, stretch=stretch), T.block_operators, u, v, steps), strict=True
            )
            return Blocks(blocks[0]), Blocks(blocks[1]), Blocks(blocks[2]), any(shared)
        if type(T) is Zero:
            return u, zeros_like(u), zeros_like(u), False
        bounded = blockwise(lambda t: t.clamp(self.eps**4, self.eps**-4), steps)
        if not self.sizes.by_norm and isinstance(u, Tensor) and (J := by_entries(T, bounded)) is not None:
            b = J(w := u + bounded * v)
            return b, (w - b) / bounded, self.eps * w / bounded, False
        if not self.sizes.by_norm and (axes := cone_axes(T)):
            step = stretch * bounded.log().mean(axes, keepdim=True).exp()
            b = T.resolvent(w := u + step * v, 1.0)
            return b, (w - b) / step, self.eps * w / step, True
        free, logs = takes_any_step(T), torch.cat([t.reshape(len(t), -1) for t in leaves(bounded)], 1).log()
        step = stretch * logs.mean(1).exp() if free else as_scalar(1.0 if T.natural_step is None else T.natural_step, u)
        b = T.resolvent(w := u + scale(step, v), step)
        return b, scale(1 / step, w - b), scale(self.eps / step, w), free

    def _gap(self, x: Vector, smooth: _Smooth, r: Tensor, shifted: Tensor, kinks: list[_Kink]) -> Tensor:
        """What the shifts can change in the cost, beside its weakest term.

        This sum has no units. It shows a term that a stronger one drowns, and an ``x`` that has run far away.
        """
        size = self.sizes(x)
        moduli = [piece.modulus for piece in self.pieces]
        firm = as_scalar(sum(mu for mu in moduli if mu is not None), x) * size.square().sum(1)
        rounding = 3 * self.eps * sum((kink.energy for kink in kinks), (smooth.outer * size).sum(1))
        gap = ((r * size).sum(1) + shifted - rounding).relu()
        costs = []
        for piece, kink in zip(self.kinked, kinks, strict=True):
            if not is_set(piece.kink):  # Its value is not inflated by an offset in the data.
                value = None if piece.partner is not None else piece.kink.function_value(kink.b)
                value = (kink.force * kink.length).sum(1) if value is None else value.abs()
                costs.append(value.clamp(0.01 * kink.energy, kink.energy))
        for term, misfit, work in zip(smooth.each, smooth.misfits, smooth.works, strict=True):
            cost = (term * size).sum(1)
            cost = cost if work is None or misfit is not None else work.clamp(0.01 * cost, cost)
            costs.append(cost if misfit is None else cost.fmin(misfit[0].fmax(WITHIN * gap / (2 * misfit[1]))))
        return gap / (2 * least(torch.stack([0 * firm, *costs], 1)).squeeze(1) + firm)

    def _floors(self, x: Vector, smooth: _Smooth) -> tuple[Tensor, Tensor]:
        """The sizes against which entries of ``x`` and of ``r`` are measured where all their terms vanish.

        They come from the least data, so that a large entry excuses nothing in a small one.
        """
        size = self.sizes(x)
        largest = size.amax(1, keepdim=True)
        if self.sizes.by_norm:
            return 1e-12 * torch.where(largest > 0, largest, 1) + 0 * size, 0 * largest
        lengths, gives, stiffness, _ = self._data
        confined = least(lengths * (lengths > NOISE * largest))
        length = least(confined, gives * (gives > NOISE * largest))
        give = ratio(smooth.terms, stiffness).maximum(length.nan_to_num(0, 0)).minimum(confined)
        reach = torch.where(largest > 0, _floor(give, size), 1e-12 * length.nan_to_num(1, 1))
        tops = [term.amax(1, keepdim=True) for term in smooth.each]
        data = self.load * (self.load > NOISE * self.load.amax(1, keepdim=True))
        return reach, torch.where(data > 0, 0, least(data, *tops, stiffness * confined.nan_to_num(0, 0)))

    @cached_property
    def _data(self) -> tuple[Tensor, Tensor, Tensor, list[tuple[Tensor, Tensor]]]:
        """The lengths in the kinks and those in the smooth terms, their slope, and the sets' widths and bounds."""
        sizes, zero = self.sizes, self.zero
        ones = sizes(zero) + 1
        lengths, widths, stiffness = [0 * ones], [], 0 * ones
        for F, origin in zip(self.forces, self.at_zero, strict=True):
            stiffness = stiffness + sizes(F(sizes.signed(ones, zero)) - origin).nan_to_num(0, 0, 0)
        for piece in self.kinked:
            T, u, far = piece.kink, piece.image(zero), self.eps**-2
            points, width = [], 0 * sizes(u)
            if takes_any_step(T):
                # Where the term is least. A barrier has no such point, and a longer step only goes further.
                end, nearer = (sizes(T.resolvent(u, as_scalar(step, u))) for step in (far, far / 777))
                points.append(end * (end < 2 * nearer))
                if not T.has_full_domain:
                    ends = [onto_domain(T, sizes.signed(width + side, u)) for side in (far, -far)]
                    # A projection from far away errs by the rounding of that distance.
                    *sides, width = (t * (t < 1e-2 * far * self.eps) for t in map(sizes, (*ends, ends[0] - ends[1])))
                    points += sides
            unit: Any = 1.0 if piece.L is None or not points else sizes.through(piece.image, ones, zero)
            lengths += [point / unit for point in points]
            bound = 0 * width
            if len(points) == 3 and piece.L is not None:
                boxed = sizes(_in_boxes(T, u))
                bound = points[1].maximum(points[2]) * boxed
                bound = bound.where(bound > 0, boxed * unit * ratio(bound, unit).amax(1, keepdim=True))
            widths.append((torch.where(width > 0, width, torch.inf), bound))
        return torch.cat(lengths, 1), ratio(self.load, stiffness), stiffness, widths


def fitted_dual(test: BackwardError, x: Vector, count: int = 1000) -> Vector:
    """A dual for an answer that came without one: that of one proximal step from ``x``, which a solution shares."""
    bound, free, pull = test.bound, test.free, sum([F(x) for F in test.forces], test.zero)
    step = ratio(norm(x), norm(pull) + sum(map(norm, test.at_zero))).clamp(1e-12, 1e12)
    step = torch.where((norm(x) > 0) & (step > 1e-12), step, 1)
    bounds = [1.0 if piece.L is None else piece.L.norm_bound() for piece in bound]
    sigmas = [step * len(bound) * value**2 for value in bounds]
    ahead = duals = Blocks([zeros_like(piece.image(x)) for piece in bound])
    for n in range(count):
        a = x - scale(step, sum([piece.back(v) for piece, v in zip(bound, ahead, strict=True)], pull))
        a, following = a if free is None else free.kink.resolvent(a, step), []
        for piece, v, sigma in zip(bound, ahead, sigmas, strict=True):
            w = piece.image(a) + scale(sigma, v) - (0 * v if piece.partner is None else piece.partner(v))
            following.append(scale(1 / sigma, w - piece.kink.resolvent(w, sigma)))
        ahead, duals = Blocks(following) + (Blocks(following) - duals) * (n % 100 / (n % 100 + 3)), Blocks(following)
    whole = {p.block: sum([T(p.image(x)) for T in p.smooth], v) for p, v in zip(bound, duals, strict=True)}
    return whole.get(None, whole)


def _in_boxes(T: Any, u: Vector) -> Vector:
    """1 in the entries that belong to a box, and 0 in the others."""
    if T.block_operators:
        return Blocks(list(map(_in_boxes, T.block_operators, u)))
    return blockwise(lambda t: torch.full_like(t, T.box_sides is not None), u)


def _level(t: Tensor) -> Tensor:
    return t.mean(tuple(range(1, t.ndim)), keepdim=True)


def _force(piece: Piece, T: Any, x: Vector) -> Vector:
    return piece.back(T(piece.image(x)))


def _floor(floor: Tensor, sizes: Tensor) -> Tensor:
    largest = sizes.amax(1, keepdim=True)
    return floor.clamp(1e-10 * largest, WITHIN * largest).clamp_min(torch.finfo(sizes.dtype).tiny ** 0.75)


def _is_image(pieces: list[Piece], x: Vector) -> bool:
    """Whether all entries share their units: those of a picture, or of a signal that is filtered."""
    tensors = leaves(x)
    if all(t.ndim >= 4 and min(t.shape[-2:]) >= 8 for t in tensors):
        return True
    if any(t.ndim < 3 or t[0].numel() <= 32 for t in tensors):
        return False
    operators = [T for piece in pieces for T in (piece.kink, piece.L, *piece.smooth) if isinstance(T, torch.nn.Module)]
    parts = [part for T in operators for part in T.modules()]
    filters = [part for part in parts if isinstance(part, LinearOperator) and type(part) is not Identity]
    return bool(filters) and not any(isinstance(part, Matrix | Affine) for part in parts)
