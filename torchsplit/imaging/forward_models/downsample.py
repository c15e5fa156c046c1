"""Antialiased downsampling."""

from typing import Literal

import numpy as np
import torch
from torch import Tensor

from ...linear.base import LinearOperator
from ...linear.filtering import accumulate, decimate, spread
from ...linear.inputs import require_signal
from ...spaces import Scalar


class Downsample(LinearOperator):
    """Shrink images by a whole factor, with antialiasing: ``(B, C, fH, fW) → (B, C, H, W)``.

    Args:
        factor: ``f``. The input's height and width must be multiples of it.
        kernel: ``"bicubic"`` is the filter of Pillow and of PyTorch's ``interpolate(antialias=True)``, here with
            mirrored borders (``b a | a b c``). ``"box"`` averages ``f × f`` pixels, as a sensor does.
    """

    def __init__(self, factor: int, kernel: Literal["bicubic", "box"] = "bicubic") -> None:
        super().__init__()
        if not isinstance(factor, int) or factor < 1:
            raise ValueError(f"The factor must be a positive integer, not {factor!r}.")
        if kernel not in ("bicubic", "box"):
            raise ValueError(f'kernel must be "bicubic" or "box", not {kernel!r}.')
        self.factor, self.kernel = factor, kernel
        taps = _bicubic(factor) if kernel == "bicubic" else np.full(factor, 1 / factor)
        self._taps = tuple(taps.tolist())
        self._bound = _squared_norm(taps, factor)  # Of one axis, hence the norm of two.

    def forward(self, x: Tensor) -> Tensor:
        require_signal(x, 2, "Downsample")
        if x.shape[2] % self.factor or x.shape[3] % self.factor:
            raise ValueError(
                f"Downsample({self.factor}) needs a height and width that are multiples of {self.factor}, "
                f"not {tuple(x.shape[2:])}. Crop the image."
            )
        for axis in (2, 3):
            x = decimate(x.index_select(axis, self._sources(x.shape[axis], x.device)), self._taps, axis, self.factor)
        return x

    def adjoint(self, y: Tensor) -> Tensor:
        require_signal(y, 2, "Downsample")
        for axis in (3, 2):
            size = self.factor * y.shape[axis]
            y = accumulate(spread(y, self._taps, axis, self.factor), axis, self._sources(size, y.device), size)
        return y

    def norm_bound(self) -> Scalar:
        return self._bound

    def _sources(self, size: int, device: torch.device) -> Tensor:
        reach = (len(self._taps) - self.factor) // 2
        positions = torch.arange(-reach, size + reach, device=device) % (2 * size)
        return torch.minimum(positions, 2 * size - 1 - positions)


def _bicubic(factor: int) -> np.ndarray:
    """Keys' cubic with ``a = −½``, stretched by the factor and centred on a block of that many pixels."""
    reach = 3 * factor // 2
    t = np.abs(np.arange(-reach, factor + reach) - (factor - 1) / 2) / factor
    taps = np.where(t < 1, (1.5 * t - 2.5) * t**2 + 1, ((2.5 - 0.5 * t) * t - 4) * t + 2)
    return taps / taps.sum()


def _squared_norm(taps: np.ndarray, factor: int) -> float:
    # Symmetric taps take a mirrored input to the mirrored output, so the norm is at most that of the circular map A.
    # AA* convolves with every factor-th entry of the taps' autocorrelation, whose peak is bounded as in peak_response.
    correlation = np.correlate(taps, taps, "full")[(len(taps) - 1) % factor :: factor]
    points = 4096
    peak = np.abs(np.fft.rfft(correlation, points)).max() / np.cos(np.pi * (len(correlation) // 2) / points)
    return float(peak) * (1 + 1e-6)
