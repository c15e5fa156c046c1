"""Orthogonal wavelet transforms."""

import numpy as np
import torch
from torch import Tensor

from ..spaces import Scalar
from .base import LinearOperator
from .filtering import accumulate, crop, decimate, spread
from .inputs import require_ndim, require_signal


class Wavelet(LinearOperator):
    """An orthogonal wavelet transform with periodic borders, for inputs of any size.

    The output has the input's shape, with the coarsest approximation in the first corner. Where every axis is a
    multiple of ``2**levels`` it equals PyWavelets' ``coeffs_to_array(wavedecn(x, name, "periodization", levels))``.
    On an axis of odd length the last entry joins the approximation unchanged, which keeps the map orthogonal.

    Args:
        name: an orthogonal wavelet of PyWavelets: ``"haar"``, ``"dbN"``, ``"symN"`` or ``"coifN"``.
        levels: how many times the approximation is split.
        ndim: the number of spatial axes, after the batch and channel axes.
    """

    is_isometry = is_coisometry = True

    def __init__(self, name: str = "db4", levels: int = 3, *, ndim: int = 2) -> None:
        super().__init__()
        require_ndim(ndim)
        if not isinstance(levels, int) or levels < 1:
            raise ValueError(f"levels must be a positive integer, not {levels!r}.")
        self.name, self.levels, self.ndim = name, levels, ndim
        self._low = _scaling_filter(name)
        self._high = tuple((-1) ** t * tap for t, tap in enumerate(self._low[::-1]))

    def forward(self, x: Tensor) -> Tensor:
        require_signal(x, self.ndim, "Wavelet")
        return self._analyse(x, self.levels)

    def adjoint(self, y: Tensor) -> Tensor:
        require_signal(y, self.ndim, "Wavelet")
        return self._synthesise(y, self.levels)

    def norm_bound(self) -> Scalar:
        return 1.0

    def _analyse(self, x: Tensor, levels: int) -> Tensor:
        for axis in range(2, x.ndim):
            x = self._split(x, axis)
        return x if levels == 1 else _with_corner(x, self._analyse(_corner(x), levels - 1))

    def _synthesise(self, y: Tensor, levels: int) -> Tensor:
        if levels > 1:
            y = _with_corner(y, self._synthesise(_corner(y), levels - 1))
        for axis in range(2, y.ndim):
            y = self._merge(y, axis)
        return y

    def _split(self, x: Tensor, axis: int) -> Tensor:
        half, odd = x.shape[axis] // 2, x.shape[axis] % 2
        if half == 0:
            return x
        wrapped = x.index_select(axis, self._wrap(2 * half, x.device))
        low, high = decimate(wrapped, self._low, axis, 2), decimate(wrapped, self._high, axis, 2)
        return torch.cat([low, x.narrow(axis, 2 * half, odd), high], axis)

    def _merge(self, y: Tensor, axis: int) -> Tensor:
        half, odd = y.shape[axis] // 2, y.shape[axis] % 2
        if half == 0:
            return y
        low, last, high = y.split([half, odd, half], axis)
        wrapped = spread(low, self._low, axis, 2) + spread(high, self._high, axis, 2)
        return torch.cat([accumulate(wrapped, axis, self._wrap(2 * half, y.device), 2 * half), last], axis)

    def _wrap(self, size: int, device: torch.device) -> Tensor:
        reach = len(self._low) // 2 - 1
        return torch.arange(-reach, size + reach, device=device) % size


def _corner(x: Tensor) -> Tensor:
    return crop(x, [(n + 1) // 2 for n in x.shape[2:]])


def _with_corner(x: Tensor, corner: Tensor) -> Tensor:
    x = x.clone()
    _corner(x).copy_(corner)
    return x


def _scaling_filter(name: str) -> tuple[float, ...]:
    import pywt

    families = ("haar", "db", "sym", "coif")
    if name not in [wavelet for family in families for wavelet in pywt.wavelist(family)]:
        raise ValueError(f'{name!r} is not an orthogonal wavelet. Use "haar", or a name like "db4", "sym8" or "coif2".')
    taps = np.array(pywt.Wavelet(name).rec_lo)
    # The tabulated symlets are orthogonal to only about eleven digits. A Newton step on Σₜ h[t] h[t + 2m] = δ(m)
    # restores the rest, so that the adjoint is the inverse to rounding.
    shifts = [np.eye(len(taps), k=m) for m in range(0, len(taps), 2)]
    jacobian = np.stack([(shift + shift.T) @ taps for shift in shifts])
    defect = jacobian @ taps / 2 - np.eye(len(shifts))[0]
    return tuple((taps - np.linalg.lstsq(jacobian, defect, rcond=1e-7)[0]).tolist())
