"""Forward differences of vectors, signals, images and volumes."""

import math
from typing import Any, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..component import Cost
from ..spaces import Scalar, per_sample, real_dtype
from .base import LinearOperator, Solver
from .filtering import crop
from .inputs import is_fused, is_untraced, require_floating, require_ndim, require_signal


class Differenced(Tensor):
    """Images that take their own differences, as the symbols of a compiler do."""

    def differences(self, adjoint: bool) -> Tensor:
        """`Gradient` of these images, or its adjoint."""
        raise NotImplementedError


class Gradient(LinearOperator):
    """Forward differences along each spatial axis, the last one zero: ``(B, C, H, W) → (B, 2C, H, W)``.

    The first ``C`` channels hold the differences down the height, and the next ``C`` those along the width.

    Args:
        ndim: the number of spatial axes. Left out, the map takes vectors ``(B, N)``, signals ``(B, C, N)`` and images.
            Volumes ``(B, C, D, H, W)`` need ``ndim=3``, because the norm is larger there.

    Example:
        >>> ts.Gradient()(torch.rand(1, 1, 4, 4)).shape
        torch.Size([1, 2, 4, 4])
    """

    evaluation_cost = Cost.LIGHT

    def __init__(self, ndim: int | None = None) -> None:
        super().__init__()
        if ndim is not None:
            require_ndim(ndim)
        self.ndim = ndim

    def forward(self, x: Tensor) -> Tensor:
        ndim = self._axes(x)
        if x.ndim == 2:
            return self.forward(x[:, None])[:, 0]
        if is_untraced(x):
            return x.differences(False) if isinstance(x, Differenced) else _differences_in_place(x, ndim)
        if is_fused() and ndim > 1:
            return _fusable_differences(x, ndim)
        return torch.cat([_padded(x.diff(dim=axis), axis, 0, 1) for axis in range(-ndim, 0)], 1)

    def adjoint(self, y: Tensor) -> Tensor:
        ndim = self._axes(y)
        if y.ndim == 2:
            return self.adjoint(y[:, None])[:, 0]
        if y.shape[1] % ndim:
            raise ValueError(f"Gradient's adjoint takes a multiple of {ndim} channels, not shape {tuple(y.shape)}.")
        if is_untraced(y):
            return y.differences(True) if isinstance(y, Differenced) else _adjoint_in_place(y, ndim)
        parts, out = y.chunk(ndim, 1), y.new_zeros(())
        if is_fused() and ndim > 1:
            # The entry before each one of the last part exists in memory, so no load needs a mask.
            size, inside = parts[-1][0].numel(), _inside(y, -1)
            before = y.flatten(1)[:, -size - 1 : -1].reshape(parts[-1].shape)
            parts, out = parts[:-1], before * _inside(y, -1, first=True) - parts[-1] * inside
        for axis, part in enumerate(parts, -ndim):
            used = part.narrow(axis, 0, part.shape[axis] - 1)
            out = out + (_padded(used, axis, 1, 0) - _padded(used, axis, 0, 1))
        return out

    def norm_bound(self) -> Scalar:
        return 2 * math.sqrt(self.ndim or 2)

    def normal_solver(self, gamma: Scalar, like: Tensor) -> Solver:
        if like.ndim == 2:
            of_signals = self.normal_solver(gamma, like[:, None])
            return lambda v: of_signals(v[:, None])[:, 0]
        # L*L is the Neumann Laplacian, which is circulant on the mirrored signal.
        axes = tuple(range(-self._axes(like), 0))
        sizes = [2 * like.shape[axis] for axis in axes]
        real = not like.is_complex()
        eigenvalues = like.new_zeros((), dtype=real_dtype(like))
        for axis, size in zip(axes, sizes, strict=True):
            k = torch.arange(size // 2 + 1 if real and axis == -1 else size, device=like.device)
            angle = torch.minimum(k, size - k).to(eigenvalues.dtype) * (math.pi / size)
            eigenvalues = eigenvalues[..., None] + 4 * angle.sin() ** 2
        gain = 1 / (1 + per_sample(gamma, like) * eigenvalues)
        there, back = (torch.fft.rfftn, torch.fft.irfftn) if real else (torch.fft.fftn, torch.fft.ifftn)

        def solve(v: Tensor) -> Tensor:
            for axis in axes:
                v = torch.cat([v, v.flip(axis)], axis)
            return crop(back(gain * there(v, dim=axes), s=sizes, dim=axes), [size // 2 for size in sizes])

        return solve

    def as_matrix(self, like: Tensor) -> Any:
        from scipy.sparse import diags

        n = like.shape[-1]
        return diags([[-1.0] * (n - 1) + [0.0], [1.0] * (n - 1)], [0, 1], (n, n), "csr") if like.ndim == 2 else None

    def prepare(self, x: Tensor) -> Self:
        return self.replace(ndim=self._axes(x))

    def _axes(self, x: Tensor) -> int:
        require_floating(x, "Gradient")
        if x.ndim == 2 and self.ndim in (None, 1):
            return 1
        if self.ndim is not None:
            require_signal(x, self.ndim, "Gradient")
            return self.ndim
        if x.ndim not in (3, 4):
            raise ValueError(
                f"Gradient() takes a tensor of shape (batch, channels, height, width), (batch, channels, length) or "
                f"(batch, length), not {tuple(x.shape)}. For volumes use Gradient(ndim=3)."
            )
        return x.ndim - 2


def _padded(t: Tensor, axis: int, before: int, after: int) -> Tensor:
    return pad(t, (0, 0) * (-1 - axis) + (before, after))


def _inside(like: Tensor, axis: int, first: bool = False) -> Tensor:
    """Ones along a negative ``axis``, but for a zero at its last entry, or at its first."""
    pieces = [like.new_ones(like.shape[axis] - 1), like.new_zeros(1)]
    return torch.cat(pieces[::-1] if first else pieces).reshape(-1, *[1] * (-1 - axis))


def _fusable_differences(x: Tensor, ndim: int) -> Tensor:
    """One pointwise expression, which the compiler fuses with what reads it. A join would be written to memory."""
    size = x[0].numel()
    flat = torch.cat([x.flatten(1), x.new_zeros(len(x), math.prod(x.shape[3:]))], 1)
    here, out = flat[:, :size].reshape(x.shape), x.new_zeros(())
    which = torch.arange(ndim, device=x.device).reshape(-1, *[1] * (ndim + 1))
    for axis in range(ndim):
        shift = math.prod(x.shape[3 + axis :])
        difference = (flat[:, shift : size + shift].reshape(x.shape) - here) * _inside(x, axis - ndim)
        out = torch.where(which == axis, difference[:, None], out)
    return out.flatten(1, 2)


def _differences_in_place(x: Tensor, ndim: int) -> Tensor:
    """Writing with ``out=`` saves two passes over memory in three, but cannot be traced or differentiated."""
    out = x.new_empty(x.shape[0], ndim * x.shape[1], *x.shape[2:])
    for axis, part in enumerate(out.chunk(ndim, 1), 2):
        n = x.shape[axis] - 1
        torch.sub(x.narrow(axis, 1, n), x.narrow(axis, 0, n), out=part.narrow(axis, 0, n))
        part.select(axis, n).zero_()
    return out


def _adjoint_in_place(y: Tensor, ndim: int) -> Tensor:
    first, *others = y.chunk(ndim, 1)
    n = y.shape[2] - 1
    if n == 0:
        out = first.new_zeros(first.shape)
    else:
        out = first.new_empty(first.shape)
        torch.neg(first.select(2, 0), out=out.select(2, 0))
        torch.sub(first.narrow(2, 0, n - 1), first.narrow(2, 1, n - 1), out=out.narrow(2, 1, n - 1))
        out.select(2, n).copy_(first.select(2, n - 1))
    for axis, part in enumerate(others, 3):
        n = y.shape[axis] - 1
        used = part.narrow(axis, 0, n)
        out.narrow(axis, 0, n).sub_(used)
        out.narrow(axis, 1, n).add_(used)
    return out
