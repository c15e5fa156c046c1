"""What the deep firmly nonexpansive networks share."""

import math
from typing import Any, NamedTuple, Self

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ..component import Cost
from ..linear.bounds import margin, widened
from ..operators.inner.iterated import OneStep, check_tolerance
from ..precision import full_precision
from ..spaces import Scalar, real_dtype
from .arguments import bounded


class Bend(NamedTuple):
    """``t ↦ outer·t + rise·clip(t·sharpness + bias)``, with the clip to [−1, 1]."""

    outer: Tensor
    rise: Tensor
    sharpness: Tensor
    bias: Tensor

    def __call__(self, t: Tensor) -> Tensor:
        clipped = F.hardtanh(torch.addcmul(self.bias, t, self.sharpness))
        return torch.addcmul(self.outer * t, self.rise, clipped)


class Bends(nn.Module):
    """For each layer and feature, a broken line of three pieces. Its slopes are sines, so it is 1-Lipschitz.

    Args:
        depth: the number of layers.
        width: the number of features.
        threshold: half the length of the middle piece, at first.
        inner: the slope of the middle piece, at first.
        outer: the slope of the other two, at first.
    """

    def __init__(self, depth: int, width: int, *, threshold: float, inner: float, outer: float) -> None:
        super().__init__()
        self.threshold = threshold
        self.inner = nn.Parameter(torch.full((depth, width), math.asin(inner) / 2))
        self.outer = nn.Parameter(torch.full((depth, width), math.asin(outer) / 2))
        self.stretch = nn.Parameter(torch.zeros(depth, width))
        self.bias = nn.Parameter(torch.zeros(depth, width))

    def forward(self, dtype: torch.dtype, trailing: int = 0) -> list[Bend]:
        """Each layer's map, for features followed by ``trailing`` more dimensions."""
        inner, outer = (angle(2 * widened(raw)).sin() for raw in (self.inner, self.outer))
        threshold = self.threshold * bounded(2 * widened(self.stretch), 6.0).exp()
        columns = torch.stack(
            [outer, (inner - outer) * threshold, 1 / threshold, bounded(2 * widened(self.bias), 50)], 1
        )
        return [Bend(*apart(row)) for row in columns.to(dtype).reshape(*columns.shape, *[1] * trailing).unbind()]


class FirmNetwork(OneStep):
    """The operator whose resolvent at step 1 is ``(Id + N)/2``. A subclass gives a 1-Lipschitz ``N`` of real inputs."""

    evaluation_cost = Cost.HEAVY
    _weights: Any = None
    _shrink: Tensor

    def __init__(self, depth: int, rank: int, tolerance: float | None) -> None:
        super().__init__()
        self.tolerance = check_tolerance(tolerance)
        # Rounding moves a matrix of norm 1 by at most ε√rank/2, and a layer's gain by a few times that.
        self._roundings = (depth + 1) * math.sqrt(rank)

    def _check(self, x: Tensor) -> Tensor:
        """``x`` in full precision, or an error if it does not fit."""
        raise NotImplementedError

    def _constrain(self, x: Tensor) -> tuple[Any, ...]:
        """The weights that `_network` uses, in the precision of ``x``."""
        raise NotImplementedError

    def _network(self, x: Tensor, *weights: Any) -> Tensor:
        raise NotImplementedError

    def _for(self, x: Tensor) -> Self:
        return self if self._weights is not None and self._shrink.dtype == real_dtype(x) else self.prepare(x)

    def prepare(self, x: Tensor) -> Self:
        x = self._check(x).real
        with full_precision(x.device):
            shrink = x.new_full((), 1 - self._roundings * margin(x.dtype, x.device))
            return self.replace(_weights=self._constrain(x), _shrink=shrink)

    def reflect(self, x: Tensor) -> Tensor:
        x = self._check(x)
        op = self._for(x)
        if x.is_complex():
            return torch.complex(op.reflect(x.real), op.reflect(x.imag))
        with full_precision(x.device):
            return op._shrink * op._network(x, *op._weights)

    def resolvent(self, x: Tensor, gamma: Scalar) -> Tensor:
        x = self._check(x)
        return OneStep.resolvent(self._for(x), x, gamma)


def apart(t: Tensor) -> list[Tensor]:
    """The slices along dimension 0, as copies: an exported loop cannot use tensors that share memory."""
    return [part.clone() for part in t.unbind()]


def angle(raw: Tensor) -> Tensor:
    """Any value, infinity and NaN included, as a number whose sine is accurate."""
    return raw.nan_to_num().clamp(-1e6, 1e6)
