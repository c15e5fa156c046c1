"""Learned piecewise-linear monotone maps, with an exact resolvent at every step."""

from typing import Any, NamedTuple, Self

import torch
from torch import Tensor, nn

from ..component import Cost
from ..linear.portable import for_onnx
from ..operators.base import MonotoneOperator
from ..spaces import Scalar, as_scalar, per_sample, real_dtype, root
from .arguments import bounded, check_counts, check_scale, checked_input

_STEEPEST = 9.0
"""Slopes lie between ``exp(−9)`` and ``exp(9)``, so that no piece is narrower than float32 can tell."""


class _Graph(NamedTuple):
    """A broken line in the plane of ``(p, a)``: each piece's extent, and its end that is nearer the centre."""

    dp: Tensor
    da: Tensor
    p: Tensor
    a: Tensor


class _Table(NamedTuple):
    """``t ↦ intercept + slope·t`` between knots. Each has the shape (batch or 1, curves, pieces or pieces − 1)."""

    knots: Tensor
    slope: Tensor
    intercept: Tensor

    def look_up(self, t: Tensor) -> tuple[Tensor, Tensor]:
        knots, slope, intercept = (column.expand(t.shape[0], -1, -1) for column in self)
        if for_onnx():
            piece = (knots[:, :, None] < t[..., None]).long().sum(3)
        else:
            piece = torch.searchsorted(knots.contiguous(), t.detach().contiguous())
        return slope.gather(2, piece), intercept.gather(2, piece)


class _Curves(MonotoneOperator):
    """Increasing broken lines, with knots evenly spaced in ``p + a``, so that a piece may be steep or flat."""

    evaluation_cost = Cost.HEAVY
    is_subdifferential = True
    _graph: _Graph | None = None
    _direct: _Table
    _at_step: tuple[Any, Any] = (None, None)

    def __init__(self, channels: int, curves: int, pieces: int, span: float) -> None:
        super().__init__()
        self.channels, self.span = channels, check_scale(type(self).__name__, "span", span)
        self.slopes = nn.Parameter(torch.zeros(curves, pieces))
        self.stretch = nn.Parameter(torch.zeros(curves, 1))

    def _trace(self, dp: Tensor, da: Tensor, reach: Tensor) -> _Graph:
        """The graph, from each piece's shares of ``p + a`` and the length that the knots cover on one side."""
        raise NotImplementedError

    def _knots(self, ends: Tensor) -> Tensor:
        raise NotImplementedError

    def _apply_table(self, table: _Table, x: Tensor) -> Tensor:
        raise NotImplementedError

    def _log_slopes(self, dtype: torch.dtype) -> Tensor:
        # The factor lets an ordinary learning rate cross the whole range.
        return bounded(4 * self.slopes.to(dtype), _STEEPEST)

    def _table(self, start: Tensor, run: Tensor, value: Tensor, rise: Tensor) -> _Table:
        slope = rise / run
        return _Table(self._knots(start).detach(), slope, value - slope * start)

    def _resolvent_table(self, graph: _Graph, gamma: Scalar) -> _Table:
        step = as_scalar(gamma, graph.p).reshape(-1, 1, 1)
        return self._table(graph.p + step * graph.a, graph.dp + step * graph.da, graph.p, graph.dp)

    def _check(self, x: Tensor) -> Tensor:
        x = checked_input(x, type(self).__name__, self.slopes)
        if x.ndim < 2 or x.shape[1] != self.channels:
            raise ValueError(
                f"{type(self).__name__} needs an input of shape (batch, {self.channels}, ...), not {tuple(x.shape)}."
            )
        return x

    def _for(self, x: Tensor) -> Any:
        return self if self._graph is not None and self._graph.p.dtype == real_dtype(x) else self.prepare(x)

    def prepare(self, x: Tensor) -> Self:
        dtype = real_dtype(self._check(x))
        logarithm = self._log_slopes(dtype)[None]
        reach = self.span * bounded(self.stretch.to(dtype), 4.0).exp()
        graph = self._trace((-logarithm).sigmoid(), logarithm.sigmoid(), reach)
        direct = self._table(graph.p, graph.dp, graph.a, graph.da)
        return self.replace(_graph=graph, _direct=direct, _at_step=(None, None))

    def factor(self, gamma: Tensor) -> Self:
        return (
            self if self._graph is None else self.replace(_at_step=(gamma, self._resolvent_table(self._graph, gamma)))
        )

    def forward(self, x: Tensor) -> Tensor:
        x = self._check(x)
        return self._apply_table(self._for(x)._direct, x)

    def resolvent(self, x: Tensor, gamma: Scalar) -> Tensor:
        x = self._check(x)
        op = self._for(x)
        per_sample(gamma, x)
        return self._apply_table(
            op._at_step[1] if gamma is op._at_step[0] else op._resolvent_table(op._graph, gamma), x
        )

    def _extreme_slope(self, sign: int) -> Tensor:
        dtype = torch.promote_types(self.slopes.dtype, torch.float32) if self._graph is None else self._graph.p.dtype
        return (sign * ((sign * self._log_slopes(dtype)).max() + 32 * torch.finfo(dtype).eps)).exp()

    @property
    def lipschitz(self) -> Scalar:
        return self._extreme_slope(1)

    @property
    def cocoercivity(self) -> Scalar:
        return 1 / self._extreme_slope(1)

    @property
    def strong_monotonicity(self) -> Scalar:
        return self._extreme_slope(-1)

    def extra_repr(self) -> str:
        return f"{self.channels}, pieces={self.slopes.shape[1]}, span={self.span}"


class Spline(_Curves):
    """A learned increasing piecewise-linear map for each channel, with an exact resolvent at every step.

    Each slope is an exponential of a weight, so the map is increasing for any weights. It is the derivative of a convex
    function, and its constants are its extreme slopes. The resolvent is the same broken line read on other axes: it
    takes ``p + γa`` to ``p``, with slopes ``1/(1 + γ·slope)`` in (0, 1), so it is firmly nonexpansive.

    It starts as the identity. Inputs have the shape ``(batch, channels, ...)``. The real and imaginary parts of a
    complex input are treated apart.

    Args:
        channels: the size of dimension 1.
        pieces: the number of linear pieces, which is even. The outer two go on for ever.
        span: the resolvent at step 1 starts with its knots evenly spread over ``±span``. Each channel learns its own.
    """

    def __init__(self, channels: int, *, pieces: int = 32, span: float = 3.0) -> None:
        check_counts("Spline", channels=channels, pieces=pieces)
        if pieces % 2:
            raise ValueError(f"Spline has as many pieces on each side, so their number must be even, not {pieces}.")
        super().__init__(channels, channels, pieces, span)
        self.center = nn.Parameter(torch.zeros(channels, 1))

    def _trace(self, dp: Tensor, da: Tensor, reach: Tensor) -> _Graph:
        half = dp.shape[2] // 2
        center = reach * bounded(self.center.to(dp.dtype), 1.0)

        def ends(share: Tensor) -> Tensor:
            left, right = share.split(half, 2)
            return torch.cat([-_before(left.flip(2)).flip(2), _before(right)], 2) * (reach / half)

        return _Graph(dp, da, ends(dp) + center, ends(da) - center)

    def _knots(self, ends: Tensor) -> Tensor:
        half = ends.shape[2] // 2
        return torch.cat([ends[..., :half], ends[..., half + 1 :]], 2)

    def _apply_table(self, table: _Table, x: Tensor) -> Tensor:
        if x.is_complex():
            return torch.complex(self._apply_table(table, x.real), self._apply_table(table, x.imag))
        t = x.unsqueeze(-1).flatten(2)
        slope, intercept = table.look_up(t)
        return torch.addcmul(intercept, slope, t).reshape(x.shape)


class GroupSpline(_Curves):
    """``v ↦ φ(‖v‖)·v/‖v‖`` on each group of channels, with a learned increasing piecewise-linear φ and ``φ(0) = 0``.

    It is the gradient of a convex function of ``‖v‖``. The eigenvalues of its Jacobian are ``φ′(r)`` and ``φ(r)/r``,
    which both lie between the extreme slopes of φ. The resolvent keeps the direction of ``v`` and applies the resolvent
    of φ to its length, exactly, at every step. See `Spline`.

    Args:
        channels: the size of dimension 1.
        group_size: the number of consecutive channels in a group; all of them by default. Each group has its own φ.
        pieces: the number of linear pieces. The last goes on for ever.
        span: the resolvent at step 1 starts with its knots evenly spread up to this length. Each group learns its own.
    """

    def __init__(self, channels: int, *, group_size: int | None = None, pieces: int = 16, span: float = 3.0) -> None:
        size = channels if group_size is None else group_size
        check_counts("GroupSpline", channels=channels, group_size=size, pieces=pieces)
        if channels % size or pieces < 2:
            raise ValueError(
                f"GroupSpline needs a group_size that divides channels, and at least 2 pieces, not {size}, {channels} "
                f"and {pieces}."
            )
        super().__init__(channels, channels // size, pieces, span)

    def _trace(self, dp: Tensor, da: Tensor, reach: Tensor) -> _Graph:
        spacing = reach / dp.shape[2]
        return _Graph(dp, da, _before(dp) * spacing, _before(da) * spacing)

    def _knots(self, ends: Tensor) -> Tensor:
        return ends[..., 1:]

    def _apply_table(self, table: _Table, x: Tensor) -> Tensor:
        v = x.unsqueeze(-1).flatten(2).unflatten(1, (self.slopes.shape[0], -1))
        length = root((v.conj() * v).real.sum(2))
        slope, intercept = table.look_up(length)
        # The first piece has no intercept, so there the divisor may be any positive number.
        gain = slope + intercept / torch.maximum(length, table.knots[..., :1] / 2)
        return (gain.unsqueeze(2) * v).reshape(x.shape)


def _before(lengths: Tensor) -> Tensor:
    """The sum of the lengths that come before each one."""
    return nn.functional.pad(lengths[..., :-1].cumsum(2), (1, 0))
