"""The sizes against which a backward error's shifts are measured.

Sizes that an offset in the data inflates count for little, and give way to those that it cannot change: a set's width,
a fit's misfit, an image's relief. Where all the terms of an entry vanish, the least of the data stands in.
"""

from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...linear.base import Identity, LinearOperator
from ...linear.matrix import Matrix
from ...operators.closed_forms.affine import Affine
from ...operators.closed_forms.spectral import LogDet
from ...spaces import Blocks, Vector, as_scalar, blockwise, leaves, norm, ratio, zeros_like
from .pieces import Piece, cone_axes, holds_set, onto_domain, takes_any_step
from .sizes import Sizes, least, peaks

WITHIN = 0.03
"""The most weight of what cancels within one term, such as the products in a row of ``L*v``."""
NOISE = 1e-12
"""Data below this share of the largest give no scale, since they may be zeros that were computed."""


class _Kink(NamedTuple):
    """What a kink's data say: lengths in the units of ``x``, and each row's width and bound, or 0 if it has none."""

    lengths: list[Tensor]
    width: Tensor
    bound: Tensor


class Scales:
    """The sizes of a problem's data.

    Attributes:
        exact: the weight of the terms of a constraint or an exact fit, whose error the cost does not show.
        rounding: the least weight. At the default tolerance it leaves room for three roundings in single precision.
        room: the same for a sum over all unknowns, whose rounding grows with their number.
    """

    def __init__(self, pieces: list[Piece], kinked: list[Piece], like: Vector) -> None:
        self.kinked, self.zero = kinked, zeros_like(like)
        self.sizes, self.eps = Sizes(_is_image(pieces, like)), torch.finfo(norm(like).dtype).eps
        self.rounding, self.holds_set = self.eps**0.5, [holds_set(piece.kink) for piece in kinked]
        self.modulus = as_scalar(sum(piece.modulus for piece in pieces if piece.modulus is not None), like)
        self.exact = max(1e-3, 15 * self.rounding)
        self.smooth = [(piece, T) for piece in pieces for T in piece.smooth]
        self.forces: list[Any] = [partial(lambda p, T, x: p.back(T(p.image(x))), *pair) for pair in self.smooth]
        self.at_zero = [blockwise(lambda t: t.nan_to_num(0, 0, 0), F(self.zero)) for F in self.forces]
        self.data = sum([blockwise(Tensor.abs, t) for t in self.at_zero], blockwise(Tensor.abs, self.zero))
        self.load = self.sizes(self.data)
        self.room = self.rounding * min(max(self.load.shape[1] / 10, 1) ** 0.5, 10)

    def within(self, misfit: Tensor, plain: Tensor, shares: Sequence[Tensor]) -> Tensor:
        """The weight of what cancels within the smooth terms, as a column.

        It falls with three shares: their cost's of their data's energy, that energy's of all that is added up in them,
        and what the rows' bounds leave of their terms.
        """
        if self.sizes.by_norm:
            return torch.full_like(misfit, 0.3)[:, None]
        share = torch.cat(list(shares), 1).nan_to_num(1).amax(1) if shares else 1
        share = share * (2 * plain).nan_to_num(1).clamp_max(1).sqrt()
        return (WITHIN * misfit.nan_to_num(1).sqrt().clamp(3e-3, 1) * share).clamp_min(self.room)[:, None]

    def span(self, n: int, u: Vector, x: Vector, reach: Tensor) -> tuple[Tensor, Tensor]:
        """The weighted terms in each entry of kink ``n``'s ``u = Lx``, and the share that its width and bounds left."""
        piece, sizes, terms = self.kinked[n], self.sizes, self.sizes(u)
        if piece.L is not None:
            terms, reach = terms + sizes.through(piece.image, sizes(x), x), sizes.through(piece.image, reach, x)
        weight = self.exact if self.holds_set[n] else 1.0
        span = weight * terms + reach / (1 + 10 * terms / reach).nan_to_num(1)
        span = span.maximum(1e-12 * least(span).nan_to_num(1, 1))
        if sizes.by_norm:
            return span, span
        # A cone or a function of eigenvalues passes the error of one entry on to the others.
        if axes := (-2, -1) if type(piece.kink) is LogDet else cone_axes(piece.kink):
            own = span.view_as(u)
            span = own.maximum(max(WITHIN, 3 * self.rounding / weight) * own.amax(axes, keepdim=True)).view_as(span)
        _, width, bound = self._kinks[n]
        bound = torch.where(bound > NOISE * terms, bound.maximum(1e-3 * span), torch.inf)
        narrow = span.minimum(bound.minimum(0.1 * width.where(width > 0, torch.inf)).maximum(self.rounding * terms))
        return narrow, narrow / span

    def exactly(self, share: Tensor) -> Tensor:
        """The error of a shift that is this share of terms of weight ``exact``. A share of ``tol`` always passes."""
        return (share / self.exact).minimum(share.sqrt())

    def relief(self, n: int, u: Vector, x: Vector) -> Tensor:
        """The `span` of a constraint's worst pixel: the image's variation, or the set's own size if that is less."""
        piece, sizes, level = self.kinked[n], self.sizes, self.sizes(x)
        span = sizes(blockwise(lambda t: t - t.mean(tuple(range(1, t.ndim)), keepdim=True), x)) + 1e-4 * level
        if piece.L is not None:
            span, level = sizes(u) + sizes.through(piece.image, span, x), sizes(u) + level.amax(1, keepdim=True)
        own = least(10 * peaks(onto_domain(piece.kink, zeros_like(u))), self._kinks[n].width)
        return span.minimum(own.maximum(1e-6 * span)) + self.rounding * level

    def force(self, n: int, v: Vector, pull: Tensor, x: Vector) -> Tensor:
        """The weighted size of each entry of a dual, with the value at which it would matter beside ``pull``."""
        if (piece := self.kinked[n]).L is not None:
            share = self.sizes.through(piece.image, pull.amin(1, keepdim=True) / pull, x)
            pull = pull.amin(1, keepdim=True) / torch.where(share > 0, share, 1)
        # Less for a set, so that its step is longer, and takes a row that is nearly active for an active one.
        return (0.1 if self.holds_set[n] else 1) * (self.sizes(v) + pull)

    def floors(self, size: Tensor, terms: Tensor, each: list[Tensor]) -> tuple[Tensor, Tensor]:
        """What stands in for entries of ``x`` and ``r``, given the sizes of ``x``, all smooth terms and each one."""
        largest = size.amax(1, keepdim=True)
        if self.sizes.by_norm:
            return 1e-12 * torch.where(largest > 0, largest, 1) + 0 * size, 0 * largest
        confined, length = (least(t * (t > NOISE * largest)) for t in self._lengths)
        give = ratio(terms, self._stiffness).maximum(length.nan_to_num(0, 0)).minimum(confined)
        reach = torch.where(largest > 0, self.floor(give, size), 1e-12 * length.nan_to_num(1, 1))
        data = self.load * (self.load > NOISE * self.load.amax(1, keepdim=True))
        tops = [term.amax(1, keepdim=True) for term in each]
        return reach, torch.where(data > 0, 0, least(data, *tops, self._stiffness * confined.nan_to_num(0, 0)))

    @staticmethod
    def floor(floor: Tensor, sizes: Tensor) -> Tensor:
        """A floor that is neither lost in the rounding of the largest of these sizes, nor near it."""
        largest = sizes.amax(1, keepdim=True)
        return floor.clamp(1e-10 * largest, WITHIN * largest).clamp_min(torch.finfo(sizes.dtype).tiny ** 0.75)

    @property
    def shortest(self) -> Tensor:
        """The least length in the data, or 1."""
        return least(self._lengths[1]).nan_to_num(1, 1)[:, 0]

    @cached_property
    def _lengths(self) -> tuple[Tensor, Tensor]:
        """Those in the kinks, and those with the smooth terms' too."""
        lengths = torch.cat([0 * self.load, *[t for kink in self._kinks for t in kink.lengths]], 1)
        return lengths, torch.cat([lengths, ratio(self.load, self._stiffness)], 1)

    @cached_property
    def _stiffness(self) -> Tensor:
        probe = self.sizes.signed(torch.ones_like(self.load), self.zero)
        slopes = [self.sizes(F(probe) - origin) for F, origin in zip(self.forces, self.at_zero, strict=True)]
        return sum(slopes, 0 * self.load).nan_to_num(0, 0, 0)

    @cached_property
    def _kinks(self) -> list[_Kink]:
        return [self._kink(piece) for piece in self.kinked]

    def _kink(self, piece: Piece) -> _Kink:
        sizes, T, u, far = self.sizes, piece.kink, piece.image(self.zero), self.eps**-2
        width = bound = 0 * sizes(u)
        if not takes_any_step(T):
            return _Kink([], width, bound)
        # Where the term is least. A barrier has no such point, and a longer step only goes further.
        end, nearer = (sizes(T.resolvent(u, as_scalar(step, u))) for step in (far, far / 777))
        unit: Any = 1.0 if piece.L is None else sizes.through(piece.image, torch.ones_like(self.load), self.zero)
        sides = []
        if not T.has_full_domain:
            ends = [onto_domain(T, sizes.signed(width + side, u)) for side in (far, -far)]
            # A projection from far away errs by the rounding of that distance.
            *sides, width = (t * (t < 1e-2 * far * self.eps) for t in map(sizes, (*ends, ends[0] - ends[1])))
            if piece.L is not None:  # A row whose bound is zero borrows the largest of its box.
                bound = sides[0].maximum(sides[1]) * (boxed := sizes(_in_boxes(T, u)))
                bound = bound.where(bound > 0, boxed * unit * ratio(bound, unit).amax(1, keepdim=True))
        return _Kink([point / unit for point in (end * (end < 2 * nearer), *sides)], width, bound)


def _in_boxes(T: Any, u: Vector) -> Vector:
    """1 in the entries that belong to a box, and 0 in the others."""
    if T.block_operators:
        return Blocks(list(map(_in_boxes, T.block_operators, u)))
    return blockwise(lambda t: torch.full_like(t, T.box_sides is not None), u)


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
