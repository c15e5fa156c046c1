"""Parallel-beam computed tomography."""

import math
from collections.abc import Iterable, Sequence
from typing import Self, TypeAlias

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...linear.base import LinearOperator
from ...linear.bounds import collatz_bound
from ...linear.inputs import as_coefficients, require_signal
from ...spaces import Scalar, real_dtype

_Footprint: TypeAlias = tuple[Tensor, Tensor, Tensor]
"""For some views and every pixel: the first of the two detectors that it reaches, and its weight on each."""

_PAIRS_AT_ONCE = 2**19
_PAIRS_KEPT = 2**25


class CT(LinearOperator):
    """Line integrals along parallel rays, by Joseph's method: ``(B, C, H, W) → (B, C, views, detectors)``.

    Pixels and detectors are one unit wide, and the axis of rotation is the centre of both. Angles turn as in
    `skimage.transform.radon`: the view at 0° sums each column. The norm is about ``√(views · width)``.

    Args:
        size: the image's ``(H, W)``, or one number for a square.
        views: the angles in degrees, or how many to spread evenly over 180°.
        detectors: how many there are. The default covers the image's diagonal.
    """

    _kept: tuple[_Footprint, ...] | None = None

    def __init__(
        self, size: int | Sequence[int], views: int | Sequence[float] | Tensor, *, detectors: int | None = None
    ) -> None:
        super().__init__()
        self.size = (size, size) if isinstance(size, int) else tuple(size)
        if len(self.size) != 2 or not all(isinstance(n, int) and n > 0 for n in self.size):
            raise ValueError(f"size is a positive integer or (height, width), not {size!r}.")
        if isinstance(views, Tensor) and views.requires_grad:
            raise ValueError("CT is not differentiable in its angles. Detach them.")
        device = views.device if isinstance(views, Tensor) else torch.device("cpu")
        angles = [180 * k / views for k in range(views)] if isinstance(views, int) else views
        angles = as_coefficients(torch.as_tensor(angles, dtype=torch.float64, device="cpu"), "The list of views")
        if angles.ndim != 1:
            raise ValueError(f"views is an integer or a list of angles, not of shape {tuple(angles.shape)}.")
        self.angles = tuple(angles.tolist())
        if detectors is None:  # With the parity of the width, so that the rays at 0° pass through pixel centres.
            detectors = self.size[1] + 2 * math.ceil((math.hypot(*self.size) - self.size[1]) / 2)
        if not isinstance(detectors, int) or detectors < 1:
            raise ValueError(f"detectors must be a positive integer, not {detectors!r}.")
        self.detectors = detectors
        ones = torch.ones(1, 1, *self.size, dtype=torch.float32, device=device)
        # In single precision a weight errs by a few roundings of a position, and a sum by one for each term.
        rounding = 1 + 16 * torch.finfo(torch.float32).eps * (sum(self.size) + detectors + len(self.angles))
        self._bound = rounding * float(collatz_bound(self.prepare(ones).normal, ones, steps=2))

    def forward(self, x: Tensor) -> Tensor:
        self._check(x, self.size, "images")
        pixels, pieces = x.flatten(2).unsqueeze(2), []
        for first, near, far in self._footprints(x):
            first = first.expand(*x.shape[:2], -1, -1)
            zeros = x.new_zeros(*first.shape[:3], self.detectors + 3)
            left, right = zeros.scatter_add(3, first, near * pixels), zeros.scatter_add(3, first, far * pixels)
            pieces.append(left[..., 2:-1] + right[..., 1:-2])
        return torch.cat(pieces, 2)

    def adjoint(self, y: Tensor) -> Tensor:
        self._check(y, (len(self.angles), self.detectors), "sinograms")
        padded, start = pad(y, (2, 2)), 0
        pixels = y.new_zeros(*y.shape[:2], self.size[0] * self.size[1])
        for first, near, far in self._footprints(y):
            rows = padded.narrow(2, start, first.shape[0])
            start += first.shape[0]
            first = first.expand(*y.shape[:2], -1, -1)
            pixels = pixels + torch.addcmul(near * rows.gather(3, first), far, rows[..., 1:].gather(3, first)).sum(2)
        return pixels.unflatten(2, self.size)

    def norm_bound(self) -> Scalar:
        return self._bound

    def filtered_backprojection(self, y: Tensor) -> Tensor:
        """The classical reconstruction from a real sinogram, with the ramp filter, for views spread evenly."""
        self._check(y, (len(self.angles), self.detectors), "sinograms")
        size = 2 * self.detectors
        lag = torch.arange(size, device=y.device)
        lag = torch.minimum(lag, size - lag).to(y.dtype)
        ramp = torch.where(lag == 0, 0.25, -(lag % 2) / (math.pi * lag.clamp_min(1)) ** 2)
        filtered = torch.fft.irfft(torch.fft.rfft(y, size) * torch.fft.rfft(ramp), size)[..., : self.detectors]
        # Joseph's weights ripple across oblique views, so this interpolates linearly instead.
        padded, pixels = pad(filtered, (2, 2)), y.new_zeros(*y.shape[:2], self.size[0] * self.size[1])
        for view, angle in enumerate(self.angles):
            first, offset, _ = self._positions([angle], y)
            row = padded[:, :, view]
            pixels = pixels + torch.lerp(row[..., first[0]], row[..., first[0] + 1], offset[0])
        return pixels.unflatten(2, self.size) * (math.pi / len(self.angles))

    def prepare(self, x: Tensor) -> Self:
        self._check(x, self.size, "images")
        if len(self.angles) * self.size[0] * self.size[1] > _PAIRS_KEPT:
            return self
        return self.replace(_kept=tuple(self._footprints(x)))

    def _check(self, x: Tensor, shape: tuple[int, ...], what: str) -> None:
        require_signal(x, 2, "CT")
        if x.shape[2:] != shape:
            raise ValueError(
                f"This CT's {what} have shape (batch, channels, {shape[0]}, {shape[1]}), not {tuple(x.shape)}."
            )

    def _footprints(self, like: Tensor) -> Iterable[_Footprint]:
        kept = self._kept
        if kept is not None and kept[0][1].dtype == real_dtype(like) and kept[0][1].device == like.device:
            return kept
        step = max(1, _PAIRS_AT_ONCE // (self.size[0] * self.size[1]))
        return (self._footprint(self.angles[k : k + step], like) for k in range(0, len(self.angles), step))

    def _footprint(self, angles: Sequence[float], like: Tensor) -> _Footprint:
        # Interpolating along a ray gives each pixel a triangle of area 1 and half-width max(|cos|, |sin|) ≤ 1.
        first, offset, width = self._positions(angles, like)
        return first, (width - offset).clamp_min(0) / width**2, (width - 1 + offset).clamp_min(0) / width**2

    def _positions(self, angles: Sequence[float], like: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Where pixels fall on the detector row, which has two idle entries at each end for those that miss it."""
        dtype, device = real_dtype(like), like.device
        directions = [(math.cos(math.radians(angle)), math.sin(math.radians(angle))) for angle in angles]
        cos, sin = torch.tensor(directions, dtype=dtype, device=device).reshape(-1, 2, 1, 1).unbind(1)
        rows, columns = [torch.arange(n, dtype=dtype, device=device) - (n - 1) / 2 for n in self.size]
        position = (cos * columns + (self.detectors + 3) / 2) - sin * rows.unsqueeze(1)
        position = position.flatten(1).clamp(0, self.detectors + 2)
        first = position.floor()
        return first.long(), position - first, torch.maximum(cos.abs(), sin.abs()).flatten(1)
