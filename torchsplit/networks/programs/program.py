"""``min ½xᵀPx + qᵀx + Σgₖ(Aₖx)`` in units in which its rows and columns are of like size."""

from collections.abc import Callable, Iterator, Sequence
from copy import copy
from functools import cached_property
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from ...linear.conjugate import descend
from ...operators.calculus.shifted import Shifted
from ...operators.closed_forms.sets import Box
from ..verdicts.pieces import by_entries
from ..verdicts.sizes import Sizes
from .cones import Cones, cones_of
from .elimination import Elimination, eliminate
from .scaling import Scaling, typical
from .sets import Sets
from .systems import Dense, Sparse, remembered

EQUALITY = 30.0
"""Equations that are not eliminated are weighted up, since they are always active."""


class Point(NamedTuple):
    """The unknowns ``x``, a point ``z`` near ``Ax`` in the domain of ``g``, and its multipliers ``y ∈ ∂g(z)``."""

    x: Tensor
    z: Tensor
    y: Tensor

    def only(self, samples: Tensor) -> "Point":
        """That of some samples."""
        return Point(*[t[samples] for t in self])

    def updated(self, samples: Tensor, other: "Point") -> "Point":
        """The point in which these samples are those of ``other``."""
        return Point(*[t.index_put((samples,), new) for t, new in zip(self, other, strict=True)])


class Rows(NamedTuple):
    """Some rows of ``A``, with their ``∂g``: a box, a cone or any operator, prepared for tensors like ``like``."""

    operator: Any
    like: Tensor

    @property
    def size(self) -> int:
        """How many rows."""
        return self.like[0].numel()

    @property
    def cones(self) -> Cones | None:
        """The cones, if the operator is made of some with any apex."""
        T = self.operator
        return cones_of(T.operator if type(T) is Shifted and not T.offset.any() else T, self.like)

    @property
    def group(self) -> int:
        """How many consecutive rows the operator mixes, so that they must share their scale."""
        if (cones := self.cones) is not None:
            return cones.size // cones.shape[0]
        return self.size if by_entries(self.operator, torch.ones_like(self.like)) is None else 1

    def sides(self) -> list[Tensor]:
        """``low``, ``high`` and the apex, for each sample and row."""
        apex = self.operator.center if type(self.operator) is Shifted else 0.0
        return [(self.like + t).flatten(1) for t in (*(self.operator.box_sides or (-torch.inf, torch.inf)), apex)]

    def only(self, samples: Tensor) -> "Rows":
        """A box or cones for some samples."""
        like = self.like[samples]
        low, high, apex = (t[samples].reshape(like.shape) for t in self.sides())
        T = Box(low, high) if (cones := self.cones) is None else Shifted(cones.operator, center=apex)
        return Rows(T.prepare(like), like)

    def resolvent(self, steps: Tensor) -> Callable[[Tensor], Tensor]:
        """That of the operator on rows, at a step for each row. One that mixes its rows takes the first step."""
        shape, T = self.like.shape, self.operator
        J = by_entries(T, steps.reshape(shape)) or (lambda u: T.resolvent(u, steps[:, 0]))
        return lambda s: J(s.reshape(shape)).reshape(s.shape)


class Program:
    """The program in ``x̃ = x/D``, with its rows times ``E`` and its cost times ``c``.

    Args:
        scaling: the matrices, which must have the groups of ``blocks``.
        q: ``(batch, n)``.
        blocks: the rows of ``A``, in order.
        eps: the precision in which the data were given.

    Attributes:
        columns, rows, cost: ``D``, ``E`` and ``c``.
        sets: the box and the cones. The rows of any other operator are open there.
        is_conic: whether there is no other operator. Only then can some samples be taken apart from the others.
        is_box: whether all rows are those of a box.
        is_separable: whether ``g`` acts on each row alone, so that a solution can be finished on its active rows.
        falling: the part of ``q`` that can make the cost fall without end.
        elimination: that of the equations, in a part of the program that `parts` gave.
    """

    elimination: Elimination | None = None
    only_confines = False
    _samples: Tensor | None = None

    def __init__(self, scaling: Scaling, q: Tensor, blocks: Sequence[Rows], eps: float) -> None:
        self.blocks, self.eps, self.sizes = blocks, eps, [block.size for block in blocks]
        self._given, self.matrices, self._counts = (scaling.given, q), scaling.even, scaling.counts
        self.cost, self.columns, self.rows = scaling.cost, scaling.columns, scaling.rows
        self.q, self.may_fall = self.cost * self.columns * scaling.without_rounding(q), ~scaling.was_definite
        self.falling = self.q * self.may_fall
        cones = [(sum(self.sizes[:k]), block.cones) for k, block in enumerate(blocks)]
        sides = [self.rows * torch.cat(side, 1) for side in zip(*[block.sides() for block in blocks], strict=True)]
        self.sets = Sets(sides[0], sides[1], sides[2], tuple((start, c) for start, c in cones if c is not None))
        boxes = sum(block.operator.box_sides is not None for block in blocks)
        self.is_box, self.is_conic = boxes == len(blocks), boxes + len(self.sets.cones) == len(blocks)
        self.is_separable = self.is_box or (not self.sets.cones and all(block.group == 1 for block in blocks))
        self.first_step = self._first_step()

    def given(self) -> tuple[Dense, Tensor, Sequence[Rows]]:
        """The matrices, ``q`` and the blocks as they were given."""
        (matrices, q), some = self._given, self._samples
        if some is None:
            return matrices, q, self.blocks
        return matrices.only(some), q[some], [block.only(some) for block in self.blocks]

    @cached_property
    def weights(self) -> Tensor:
        """``W``, for all samples or for each."""
        equal = self.sets.low == self.sets.high
        return torch.where(equal[:1] if (equal == equal[:1]).all() else equal, EQUALITY, 1.0).to(self.q)

    def resolvent(self, steps: Tensor) -> Callable[[Tensor], Tensor]:
        """That of ``g`` in these units, at a step for each sample or for each of its rows."""
        if self.is_conic:
            return self.sets.project
        given = (1e-60 if self.only_confines else 1) * steps * self.cost / self.rows**2
        maps = [block.resolvent(part) for block, part in zip(self.blocks, given.split(self.sizes, 1), strict=True)]

        def J(s: Tensor) -> Tensor:
            u = s / self.rows
            p = torch.cat([J(part) for J, part in zip(maps, u.split(self.sizes, 1), strict=True)], 1)
            return torch.where(p == u, s, self.rows * p)  # A row that is not moved has a multiplier of exactly 0.

        return J

    def changed(self, **attributes: Any) -> Self:
        """A copy with other attributes."""
        twin = copy(self)
        vars(twin).update(attributes)
        for name in {"weights", "_reduction"} - attributes.keys():
            vars(twin).pop(name, None)
        return twin

    def without_cost(self) -> Self:
        """A program that has a solution if this one is feasible."""
        twin = self.changed(q=0 * self.q, falling=0 * self.q, only_confines=True)
        twin.first_step = twin._first_step()
        return twin

    def only(self, samples: Tensor) -> Self:
        """The conic program of the samples with these ascending indices."""
        if len(samples) == len(self.q):
            return self

        def pick(t: Tensor) -> Tensor:
            return t if len(t) == 1 else t[samples]

        names = "q", "falling", "first_step", "cost", "columns", "rows"
        twin = self.changed(**{name: pick(getattr(self, name)) for name in names}, sets=self.sets.map(pick))
        twin._samples = samples if self._samples is None else self._samples[samples]
        twin.matrices, twin.elimination = (
            self.matrices.only(samples),
            self.elimination and self.elimination.only(samples),
        )
        return twin

    def parts(self) -> list[tuple[Tensor, Self]]:
        """The samples that have the same equations, and their program with those eliminated.

        An equation on one unknown stays, since a batch may fix other unknowns in each sample.
        """
        samples = torch.arange(len(self.q), device=self.q.device)
        if not self.is_conic:
            return [(samples, self)]
        equations = (self.sets.low == self.sets.high) & (self._counts > 1)
        parts = [(samples, self)] if isinstance(self.matrices, Sparse) else self._parts(samples, equations)
        return [(some, part._consistent()) for some, part in parts]

    def _consistent(self) -> Self:
        """The program whose equations agree exactly, where some are redundant and agree but for rounding."""
        (low, high, _, _), A = self.sets, self.matrices
        equal, gone = low == high, 0 if self.elimination is None else len(self.elimination.gone)
        if self.eps < 1e-10 or not (redundant := (equal & (self._counts > 1)).sum(1, keepdim=True) > gone).any():
            return self
        x = descend(lambda v: A.back(equal * A.image(v)), A.back(low.where(equal, 0)), 200, 1e-12).solution
        image = A.image(x)
        noise = 8 * self.eps * (image.abs() + Sizes().through(A.image, x.abs(), x))
        mend = equal & redundant & (~equal | ((image - low).abs() <= noise)).all(1, keepdim=True)
        return self.changed(sets=self.sets._replace(low=image.where(mend, low), high=image.where(mend, high)))

    def _parts(self, samples: Tensor, rows: Tensor) -> Iterator[tuple[Tensor, Self]]:
        if not (rows == rows[:1]).all():
            patterns, kinds = rows.unique(dim=0, return_inverse=True)
            for kind, pattern in enumerate(patterns):
                some = (kinds == kind).nonzero()[:, 0]
                yield from self.only(some)._parts(samples[some], pattern[None])
            return
        found = remembered(
            self.matrices.kept, ("equations", *rows[0].tolist()), lambda: eliminate(self.matrices, rows[0])
        )
        if isinstance(found, Tensor):
            yield from self._parts(samples, found)
        else:
            yield samples, self.changed(elimination=found)

    @property
    def reduced(self) -> Self:
        """The program that is iterated on: this one without its eliminated rows, in the unknowns that they leave."""
        return self if self.elimination is None else self._reduction[0]

    def restricted(self, point: Point) -> Point:
        """A point as one of `reduced`."""
        if (e := self.elimination) is None:
            return point
        return Point(e.along(point.x), point.z[:, e.kept] - self._reduction[2], point.y[:, e.kept])

    def lifted(self, point: Point) -> Point:
        """A point of `reduced` as one of this program."""
        if (e := self.elimination) is None:
            return point
        _, origin, shift = self._reduction
        x, z = origin + e.spread(point.x), self.sets.low.index_copy(1, e.kept, point.z + shift)
        return Point(x, z, e.multipliers(self.matrices, -self.q, x, point.y))

    @cached_property
    def _reduction(self) -> tuple[Self, Tensor, Tensor]:
        e = self.elimination
        assert e is not None
        origin = e.particular(self.sets.low)
        shift, q = self.matrices.image(origin)[:, e.kept], e.along(self.q + self.matrices.curve(origin))
        sets = self.sets.without(e.gone.tolist(), e.kept).map(lambda t: t - shift)
        units = {"rows": self.rows[:, e.kept], "columns": torch.ones_like(q[:1])}
        return self.changed(matrices=e.matrices, q=q, falling=q, sets=sets, elimination=None, **units), origin, shift

    def _first_step(self) -> Tensor:
        """A step in the units of the data: the size of the bounds over that of the cost's slope, or ``1/‖P‖``."""
        curved, (low, high, apex, cones) = self.matrices.diagonal.amax(1) > 0, self.sets
        sides = torch.cat([low, high, *[apex] * bool(cones)], 1).abs().nan_to_num(0, 0, 0)
        slope = typical(self.q.abs())
        if not self.is_conic:  # The sets' nearest and farthest points stand in, and the penalties' minima and slopes.
            onto = self.changed(only_confines=True).resolvent(torch.ones_like(self.q[:, :1]))
            zero, least = torch.zeros_like(low), self.resolvent(torch.full_like(slope, 1e30))
            ends = torch.cat([least(zero), *[onto(zero + far) for far in (0, 1e30, -1e30)]], 1).abs()
            sides = torch.where((ends > 1e-30) & (ends < 1e12), ends, 0)
            short = 1e-6 * typical(sides).clamp_min(1e-30)
            slope = slope.where(slope > 0, typical((self.resolvent(short)(zero) - onto(zero)).abs()) / short)
        sides = sides * (sides > 1e-12 * sides.amax(1, keepdim=True))  # A zero that was computed gives no scale.
        step = (typical(sides) / slope)[:, 0]
        step = torch.where((step > 0) & step.isfinite(), step, 1)
        return quantised(torch.where(curved, step.clamp_max(1), step))


def quantised(step: Tensor) -> Tensor:
    """The nearest power of 2, so that samples share factorisations."""
    return step.log2().round().exp2()
