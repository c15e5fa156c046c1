"""Convolution with a blur kernel."""

import math
from collections.abc import Sequence
from typing import Literal, Self

import torch
from torch import Tensor

from ..checks import require_finite
from ..spaces import Scalar, per_sample, root
from .base import LinearOperator, Solver
from .bounds import peak_response, round_down, round_up, widened
from .filtering import correlate, crop, extend, fast_length, fold, multiply_spectrum, response, zero_extend
from .inputs import as_coefficients, fitted, require_ndim, require_signal

_MOST_DIRECT_TAPS = 25


class Blur(LinearOperator):
    """True convolution of each channel with a kernel, as `scipy.signal.convolve` does it.

    The kernel's centre is the tap ``size // 2`` of each axis. Small kernels are applied directly, and others by FFT.

    Args:
        kernel: real or complex, of shape ``(h, w)``, ``(batch, h, w)`` or ``(batch or 1, channels or 1, h, w)``.
            It is not normalised. An `nn.Parameter` is learned, and the bounds follow it.
        boundary: ``"valid"`` keeps only the outputs that need nothing outside the input, so each axis loses
            ``size − 1`` entries. ``"circular"`` wraps around, and ``"reflect"`` mirrors about the edge pixel
            (``c b | a b c``); both keep the size.
        ndim: the number of spatial axes. The default is 1 for a kernel with one axis, and otherwise 2.

    Example:
        >>> ts.Blur(torch.ones(3, 3) / 9, "valid")(torch.ones(1, 1, 3, 3)).round()
        tensor([[[[1.]]]])
    """

    kernel: Tensor
    _response: Tensor | None = None
    _prepared_for: tuple[tuple[int, ...], torch.dtype] | None = None
    _bounds: tuple[Scalar, Tensor] | None = None

    def __init__(
        self, kernel: Tensor, boundary: Literal["valid", "circular", "reflect"] = "valid", *, ndim: int | None = None
    ) -> None:
        super().__init__()
        kernel = as_coefficients(kernel, "The kernel")
        if boundary not in ("valid", "circular", "reflect"):
            raise ValueError(f'boundary must be "valid", "circular" or "reflect", not {boundary!r}.')
        self.ndim = (1 if kernel.ndim == 1 else 2) if ndim is None else ndim
        require_ndim(self.ndim)
        if not self.ndim <= kernel.ndim <= self.ndim + 2:
            raise ValueError(
                f"A {self.ndim}-D kernel has {self.ndim} axes, after optional batch and channel axes, "
                f"but its shape is {tuple(kernel.shape)}."
            )
        self.boundary = boundary
        self.hold("kernel", kernel)

    def forward(self, x: Tensor) -> Tensor:
        kernel, x = self._fit(x)
        sizes, taps = self._checked_sizes(x), kernel.shape[2:]
        if math.prod(taps) <= _MOST_DIRECT_TAPS:
            x = x if self.boundary == "valid" else extend(x, taps, self.boundary)
            return correlate(x, kernel.flip(tuple(range(2, x.ndim))))
        x = extend(x, taps, "reflect") if self.boundary == "reflect" else x
        out = multiply_spectrum(x, self._spectrum(kernel, sizes, x), self._grid(sizes))
        return crop(out, _grown(sizes, taps, -1) if self.boundary == "valid" else sizes)

    def adjoint(self, y: Tensor) -> Tensor:
        kernel, y = self._fit(y)
        taps = kernel.shape[2:]
        extended = _grown(y.shape[2:], taps, 1)
        if math.prod(taps) <= _MOST_DIRECT_TAPS:
            out = correlate(zero_extend(y, taps), kernel.conj())
        else:
            sizes = extended if self.boundary == "valid" else tuple(y.shape[2:])
            out = multiply_spectrum(y, self._spectrum(kernel, sizes, y).conj(), self._grid(sizes))
            if self.boundary == "circular":
                return out
            out = crop(out, extended)
        return out if self.boundary == "valid" else fold(out, taps, self.boundary)

    def normal(self, x: Tensor) -> Tensor:
        if self.boundary != "circular" or math.prod(self.kernel.shape[-self.ndim :]) <= _MOST_DIRECT_TAPS:
            return self.adjoint(self.forward(x))
        kernel, x = self._fit(x)
        return multiply_spectrum(x, self._power(kernel, x), x.shape[2:])

    def norm_bound(self) -> Scalar:
        if self._bounds is not None:
            return self._bounds[1]
        return round_up(self._bound_for_any_size(widened(self._batched(self.kernel))), self.kernel).squeeze(0)

    def lower_bound(self) -> Scalar:
        return 0.0 if self._bounds is None else self._bounds[0]

    def normal_solver(self, gamma: Scalar, like: Tensor) -> Solver | None:
        if self.boundary != "circular":
            return None
        kernel, like = self._fit(like)
        gain, dtype = 1 / (1 + per_sample(gamma, like) * self._power(kernel, like)), like.dtype
        return lambda v: multiply_spectrum(v.to(dtype), gain, v.shape[2:])

    def prepare(self, x: Tensor) -> Self:
        kernel, x = self._fit(x)
        sizes, taps = self._checked_sizes(x), kernel.shape[2:]
        if self._prepared_for is not None:  # A learned kernel may have changed since.
            return self.replace(_prepared_for=None).prepare(x)
        require_finite(kernel, "The kernel", explains_nan=True)
        precise, spectrum = widened(kernel), None
        lower: Scalar = 0.0
        if self.boundary == "circular":
            spectrum = self._spectrum(precise, sizes, x)
            modulus = spectrum.abs().flatten(1)
            upper = modulus.amax(1)
            lower = round_down(modulus.amin(1), upper, x).squeeze(0)
            spectrum = spectrum.to(torch.promote_types(x.dtype, torch.complex64))
        else:
            upper = self._bound_for_any_size(precise)
            if self.boundary == "reflect":
                upper = torch.minimum(upper, _schur_bound(precise.abs(), sizes))
            if math.prod(taps) > _MOST_DIRECT_TAPS:
                spectrum = self._spectrum(kernel, sizes, x)
        bounds = (lower, round_up(upper, x).squeeze(0))
        return self.replace(kernel=kernel, _response=spectrum, _prepared_for=(sizes, x.dtype), _bounds=bounds)

    def _batched(self, kernel: Tensor) -> Tensor:
        leading = (*kernel.shape[: -self.ndim], 1, 1)[:2]
        return kernel.reshape(*leading, *kernel.shape[-self.ndim :])

    def _fit(self, x: Tensor) -> tuple[Tensor, Tensor]:
        require_signal(x, self.ndim, "Blur")
        kernel = self._batched(fitted(self.kernel, x, "The kernel"))
        for axis, name in enumerate(("samples", "channels")):
            if kernel.shape[axis] != 1 and kernel.shape[axis] != x.shape[axis]:
                raise ValueError(
                    f"A kernel of shape {tuple(self.kernel.shape)} is for {kernel.shape[axis]} {name}, "
                    f"but the input has shape {tuple(x.shape)}."
                )
        return kernel, x.to(kernel.dtype) if kernel.is_complex() else x

    def _checked_sizes(self, x: Tensor) -> tuple[int, ...]:
        sizes, taps = tuple(x.shape[2:]), tuple(self.kernel.shape[-self.ndim :])
        if self.boundary == "valid" and any(n < k for n, k in zip(sizes, taps, strict=True)):
            raise ValueError(f'With boundary="valid" the input, {sizes}, must be no smaller than the kernel, {taps}.')
        return sizes

    def _grid(self, sizes: tuple[int, ...]) -> tuple[int, ...]:
        if self.boundary == "circular":
            return sizes
        if self.boundary == "reflect":
            sizes = _grown(sizes, self.kernel.shape[-self.ndim :], 1)
        return tuple([fast_length(n) for n in sizes])

    def _spectrum(self, kernel: Tensor, sizes: tuple[int, ...], like: Tensor) -> Tensor:
        if self._response is not None and self._prepared_for == (sizes, like.dtype):
            return self._response
        # With the last tap at the origin, the valid outputs come first.
        origin = [k // 2 if self.boundary == "circular" else k - 1 for k in kernel.shape[2:]]
        return response(kernel, self._grid(sizes), origin, real=not like.is_complex())

    def _power(self, kernel: Tensor, x: Tensor) -> Tensor:
        spectrum = self._spectrum(kernel, tuple(x.shape[2:]), x)
        return spectrum.real**2 + spectrum.imag**2

    def _bound_for_any_size(self, kernel: Tensor) -> Tensor:
        # Each boundary is part of a circular convolution; for "reflect", of the mirrored input, which holds each
        # entry at most twice for each axis.
        mirrored = sum([k > 1 for k in kernel.shape[2:]]) if self.boundary == "reflect" else 0
        return peak_response(kernel, self.ndim).amax(1) * 2 ** (mirrored / 2)


def _schur_bound(modulus: Tensor, sizes: Sequence[int]) -> Tensor:
    """``‖A‖² ≤ largest row sum × largest column sum`` of ``|A|``, for the reflecting boundary."""
    taps, device = modulus.shape[2:], modulus.device
    columns = modulus
    for axis, (size, k) in enumerate(zip(sizes, taps, strict=True), 2):
        # Past k + 2 entries the two borders do not meet, and more entries add no new column sum.
        size = min(size, k + 2)
        positions = torch.arange(size + k - 1, device=device) - torch.arange(k - 1, -1, -1, device=device)[:, None]
        reads = ((positions >= 0) & (positions < size)).to(modulus.dtype)
        columns = (columns.movedim(axis, -1) @ fold(reads[None], [k], "reflect")[0]).movedim(-1, axis)
    return root((modulus.flatten(2).sum(2) * columns.flatten(2).amax(2)).amax(1))


def _grown(sizes: Sequence[int], taps: Sequence[int], sign: int) -> tuple[int, ...]:
    return tuple([n + sign * (k - 1) for n, k in zip(sizes, taps, strict=True)])
