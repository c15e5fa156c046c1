"""A filter bank as a linear map."""

from collections.abc import Callable
from functools import partial
from typing import Literal, Self

import torch
import torch.nn.functional as F
from torch import Tensor

from ..checks import require_finite
from ..component import Cost, follow
from ..spaces import Scalar
from .base import LinearOperator
from .convolution_norm import spectral_bound
from .correlation import correlate, laid_out, shifted_copies, spread
from .onednn import Tiles

BOUNDARIES = ("zeros", "valid", "circular", "symmetric")


class Convolution(LinearOperator):
    """A bank of filters on signals, images or volumes: a cross-correlation, as in `torch.nn.functional.conv2d`.

    The norm bound holds for every input size. Except with the symmetric boundary, it exceeds the norm on large inputs
    by at most 0.03% in one dimension, 1% in two and 6% in three.

    Args:
        weight: Real filters of shape ``(filters, channels, *kernel)``, with one to three kernel axes. Pass a
            `torch.nn.Parameter` to learn them.
        boundary: What lies outside the input: ``"zeros"``, its periodic copies (``"circular"``), or its mirror
            images, edge sample included (``"symmetric"``). These keep the size. ``"valid"`` keeps only the
            positions where the filters fit.
    """

    evaluation_cost = Cost.HEAVY
    weight: Tensor
    _bound: Scalar | None = None

    def __init__(
        self, weight: Tensor, *, boundary: Literal["zeros", "valid", "circular", "symmetric"] = "zeros"
    ) -> None:
        super().__init__()
        if not isinstance(weight, Tensor) or not weight.is_floating_point():
            raise TypeError("Convolution takes its weight as a real floating-point tensor.")
        if not 3 <= weight.ndim <= 5 or weight.numel() == 0:
            raise ValueError(
                "Convolution needs a weight of shape (filters, channels, *kernel), with one to three kernel axes, "
                f"not {tuple(weight.shape)}."
            )
        if boundary not in BOUNDARIES:
            raise ValueError(f"boundary must be one of {', '.join(BOUNDARIES)}, not {boundary!r}.")
        require_finite(weight, "The weight of Convolution", explains_nan=True)
        self.hold("weight", weight)
        self.boundary = boundary
        self.kernels: tuple[Tensor, Tensor] | None = None

    def forward(self, x: Tensor) -> Tensor:
        self._check(x, self.weight.shape[1], "input")
        if self.boundary == "valid" and any(n < k for n, k in zip(x.shape[2:], self.weight.shape[2:], strict=True)):
            raise ValueError(
                f"With a valid boundary the input, {tuple(x.shape[2:])}, cannot be smaller than the filters, "
                f"{tuple(self.weight.shape[2:])}."
            )
        if x.is_complex():
            return torch.complex(self.forward(x.real), self.forward(x.imag))
        return self._run(correlate, self._extend(x))

    def adjoint(self, y: Tensor) -> Tensor:
        self._check(y, self.weight.shape[0], "adjoint's input")
        if y.is_complex():
            return torch.complex(self.adjoint(y.real), self.adjoint(y.imag))
        return self._fold(self._run(spread, y))

    def _around(self, x: Tensor, between: Callable[[Tensor, slice], Tensor], reach: int, rows: int) -> Tensor:
        """``L* between(Lx)`` for real images, a band of ``rows`` at a time, without gradients.

        The responses then stay in the cache. ``between`` is given some rows of them, and which. Its result may depend
        on those up to ``reach`` rows away.
        """
        self._check(x, self.weight.shape[1], "input")
        extended, extra = self._extend(x), self.weight.shape[2] - 1
        total, height = torch.zeros_like(extended), extended.shape[2] - extra
        weight, shifted = self._kernels_for(x)
        back = Tiles(weight) if Tiles.suit(x, weight) else partial(spread, weight=weight, shifted=shifted)
        for top in range(0, height, rows):
            first, last = max(top - reach, 0), min(top + rows + reach, height)
            band = between(correlate(extended[:, :, first : last + extra], weight, shifted), slice(first, last))
            total[:, :, top : top + rows + extra].add_(back(band[:, :, top - first : top - first + rows]))
        return self._fold(total)

    def norm_bound(self) -> Scalar:
        if self._bound is not None:
            return self._bound
        weight = self.weight.to(torch.promote_types(self.weight.dtype, torch.float32))
        if self.boundary == "symmetric":
            # The bank joined by its mirror images has equal energy on each mirrored copy of the input, so its norm
            # is at most that of a circular convolution. The bank itself is part of it.
            weight = F.pad(weight, [side for k in weight.shape[:1:-1] for side in (1 - k % 2, 0)])
            for axis in range(2, weight.ndim):
                if weight.shape[axis] > 1:
                    weight = torch.cat([weight, weight.flip(axis)])
        return spectral_bound(weight)

    def prepare(self, x: Tensor) -> Self:
        self._check(x, self.weight.shape[1], "input")
        ready = self.replace(kernels=self._kernels(x), _bound=None)
        return ready.replace(_bound=ready.norm_bound())

    def extra_repr(self) -> str:
        return f"{tuple(self.weight.shape)}, boundary={self.boundary!r}"

    def _check(self, x: Tensor, channels: int, name: str) -> None:
        if x.ndim != self.weight.ndim or x.shape[1] != channels:
            axes = ("length", "height, width", "depth, height, width")[self.weight.ndim - 3]
            raise ValueError(f"The filters' {name} must have shape (batch, {channels}, {axes}), not {tuple(x.shape)}.")
        if not (x.is_floating_point() or x.is_complex()):
            raise TypeError(f"The filters' {name} must be floating-point or complex, not {x.dtype}.")

    def _kernels(self, x: Tensor) -> tuple[Tensor, Tensor]:
        weight = follow(self.weight, x, "The filter bank")
        # The copy has no graph under no_grad, which spares an implicit backward solve the weight's gradients.
        weight = weight.clone()
        weight = laid_out(weight.unsqueeze(2) if weight.ndim == 3 else weight)
        with torch.no_grad():  # Unlike detach, this keeps forward-mode tangents.
            return weight, shifted_copies(weight)

    def _kernels_for(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return self.kernels if self.kernels is not None and self.kernels[0].dtype == x.dtype else self._kernels(x)

    def _run(self, kernel: Callable[[Tensor, Tensor, Tensor], Tensor], x: Tensor) -> Tensor:
        kernels = self._kernels_for(x)
        return kernel(x.unsqueeze(2), *kernels).squeeze(2) if x.ndim == 3 else kernel(x, *kernels)

    def _extend(self, x: Tensor) -> Tensor:
        if self.boundary == "valid":
            return x
        if self.boundary == "zeros":
            return F.pad(x, [side for k in self.weight.shape[:1:-1] for side in ((k - 1) // 2, k // 2)])
        for axis in range(2, x.ndim):
            x = x.index_select(axis, self._sources(x.shape[axis], self.weight.shape[axis], x.device))
        return x

    def _fold(self, z: Tensor) -> Tensor:
        """The adjoint of `_extend`."""
        if self.boundary == "valid":
            return z
        for axis in range(2, z.ndim):
            k = self.weight.shape[axis]
            n = z.shape[axis] - k + 1
            inside = z.narrow(axis, (k - 1) // 2, n)
            if self.boundary == "zeros":
                z = inside
            else:
                z = z.new_zeros(inside.shape).index_add(axis, self._sources(n, k, z.device), z)
        return z

    def _sources(self, n: int, k: int, device: torch.device) -> Tensor:
        """For each position on an extended axis, the position that it copies."""
        position = torch.arange(-((k - 1) // 2), n + k // 2, device=device)
        if self.boundary == "circular":
            return position % n
        position = position % (2 * n)
        return torch.minimum(position, 2 * n - 1 - position)
