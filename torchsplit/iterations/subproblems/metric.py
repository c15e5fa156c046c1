"""A diagonal metric, fixed or learnable."""

import math
from collections.abc import Callable
from typing import Self

import torch
from torch import Tensor, nn

from ...checks import require
from ...linear.bounds import widened
from ...linear.dense import identity_like
from ...operators.base import MonotoneOperator
from ...operators.coefficients import fit_data
from ...spaces import Scalar


class DiagonalMetric(MonotoneOperator):
    """``x ↦ diagonal · x``, entry by entry: a metric ``U`` for the renormed methods, or a kernel ``K``.

    Args:
        diagonal: a positive tensor that broadcasts against the input.
        bounds: ``(low, high)`` makes the diagonal learnable. It starts at ``diagonal``, strictly between them, and
            stays between them whatever training does.
    """

    is_subdifferential = has_inverse_map = True
    origin: Tensor
    _fitted: Tensor | None = None
    _range: tuple[Tensor, Tensor] | None = None

    def __init__(self, diagonal: Tensor, *, bounds: tuple[float, float] | None = None) -> None:
        super().__init__()
        if not (isinstance(diagonal, Tensor) and diagonal.is_floating_point() and diagonal.numel() > 0):
            raise TypeError("DiagonalMetric takes a non-empty real floating-point tensor.")
        if isinstance(diagonal, nn.Parameter):
            raise TypeError("Training could take a parameter below zero. To learn a DiagonalMetric, give it bounds.")
        low, high = (0.0, math.inf) if bounds is None else bounds
        if bounds is not None and not 0 < low < high < math.inf:
            raise ValueError(f"DiagonalMetric needs bounds with 0 < low < high < ∞, not {bounds}.")
        require((diagonal > low) & (diagonal < high), f"The diagonal must lie strictly between {low} and {high}.")
        self.bounds, self.learnable = bounds, bounds is not None
        self.hold("origin", diagonal)
        if self.learnable:
            self.raw = nn.Parameter(torch.zeros_like(diagonal))

    @property
    def diagonal(self) -> Tensor:
        """The entries in force."""
        if self._fitted is not None:
            return self._fitted
        if self.bounds is None:
            return self.origin
        low, span = self.bounds[0], math.log(self.bounds[1] / self.bounds[0])
        start = torch.logit((self.origin / low).log() / span, 1e-6)
        return low * (span * torch.sigmoid(start + self.raw.nan_to_num())).exp()

    def prepare(self, x: Tensor) -> Self:
        if not isinstance(x, Tensor):
            raise TypeError(f"DiagonalMetric acts on one tensor, not a {type(x).__name__}. For several, use Product.")
        return self._with(fit_data(self.diagonal, x, "The diagonal of DiagonalMetric"), x)

    def detached(self, x: Tensor) -> Self:
        """The prepared metric, without its gradient."""
        return self._with(self.prepare(x).diagonal.detach(), x)

    def _with(self, diagonal: Tensor, x: Tensor) -> Self:
        own = diagonal.ndim == x.ndim and diagonal.shape[0] > 1
        entries = diagonal.reshape(len(x), -1) if own else diagonal.flatten()
        return self.replace(_fitted=diagonal, _range=(entries.amin(-1), entries.amax(-1)))

    def forward(self, x: Tensor) -> Tensor:
        return (self.prepare(x) if self._fitted is None else self).diagonal * x

    def inverse_map(self, like: Tensor) -> Callable[[Tensor], Tensor]:
        diagonal = self.prepare(like).diagonal
        return lambda u: u / diagonal

    @property
    def strong_monotonicity(self) -> Scalar:
        return self.diagonal.min() if self._range is None else self._range[0]

    @property
    def lipschitz(self) -> Scalar:
        return self.diagonal.max() if self._range is None else self._range[1]

    def linear_part(self) -> Callable[[Tensor], Tensor]:
        return self.forward

    def dense_part(self, like: Tensor) -> Tensor | None:
        return widened(self.diagonal) * identity_like(like) if self.diagonal.ndim <= 1 else None
