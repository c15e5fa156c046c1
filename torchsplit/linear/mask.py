"""Multiplication entry by entry."""

from typing import Self

from torch import Tensor

from ..checks import require_finite
from ..component import Cost
from ..spaces import Scalar, per_sample
from .base import LinearOperator, Solver
from .bounds import round_down, round_up, widened
from .inputs import as_coefficients, fitted


class Mask(LinearOperator):
    """``x ↦ mask · x``, entry by entry. The output keeps the input's shape.

    Args:
        mask: true or 1 where an entry is observed; any real or complex weights will do. It broadcasts against the
            input, so ``(H, W)`` serves a whole batch and ``(batch, 1, H, W)`` gives each image its own.

    Example:
        >>> ts.Mask(torch.tensor([True, False]))(torch.ones(1, 2))
        tensor([[1., 0.]])
    """

    evaluation_cost = Cost.LIGHT
    mask: Tensor
    _bounds: tuple[Tensor, Tensor] | None = None

    def __init__(self, mask: Tensor) -> None:
        super().__init__()
        self.hold("mask", as_coefficients(mask, "The mask"))

    def forward(self, x: Tensor) -> Tensor:
        return self._fit(x) * x

    def adjoint(self, y: Tensor) -> Tensor:
        return self._fit(y).conj() * y

    def norm_bound(self) -> Scalar:
        return (self._bounds or _modulus_range(self.mask.flatten()))[1]

    def lower_bound(self) -> Scalar:
        return (self._bounds or _modulus_range(self.mask.flatten()))[0]

    def normal_solver(self, gamma: Scalar, like: Tensor) -> Solver:
        mask = self._fit(like)
        gain = 1 / (1 + per_sample(gamma, like) * (mask.conj() * mask).real)
        return lambda v: gain * v

    def prepare(self, x: Tensor) -> Self:
        mask = self._fit(x)
        require_finite(mask, "The mask", explains_nan=True)
        own = mask.ndim == x.ndim and mask.shape[0] > 1
        return self.replace(mask=mask, _bounds=_modulus_range(mask.reshape(len(x), -1) if own else mask.flatten()))

    def _fit(self, x: Tensor) -> Tensor:
        mask = fitted(self.mask, x, "The mask")
        if mask.ndim > x.ndim or any(m != 1 and m != n for m, n in zip(mask.shape[::-1], x.shape[::-1], strict=False)):
            raise ValueError(f"A mask of shape {tuple(mask.shape)} does not fit an input of shape {tuple(x.shape)}.")
        return mask


def _modulus_range(mask: Tensor) -> tuple[Tensor, Tensor]:
    if not mask.is_complex():  # Nothing is rounded.
        return mask.abs().amin(-1), mask.abs().amax(-1)
    modulus = widened(mask).abs()
    largest = modulus.amax(-1)
    return round_down(modulus.amin(-1), largest, mask), round_up(largest, mask)
