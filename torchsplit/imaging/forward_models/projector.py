"""What the CT geometries share: each pixel casts a triangle on a row of detectors."""

import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, Self

import torch
from numpy.typing import ArrayLike
from torch import Tensor
from torch.nn.functional import pad

from ...checks import warn_caller
from ...default_device import cpu_by_default
from ...linear.base import LinearOperator
from ...linear.bounds import collatz_bound
from ...linear.inputs import as_coefficients, is_untraced, require_signal
from ...precision import widest
from ...spaces import Scalar, real_dtype
from .arrays import as_readings, as_whole, looks_like_radians
from .view_weights import coverage, overlap_shares

PAIRS_AT_ONCE = 2**18
"""Pairs of a pixel and a view. On a CPU, so that the work stays in the cache."""
PAIRS_A_LAUNCH = 2**24
PAIRS_KEPT = 2**26


class Shadow(NamedTuple):
    """Where each pixel falls in some views, in detectors from the centre, with its triangle's half-width and area.

    ``gain`` is the pixel's weight in filtered back-projection. Each broadcasts to ``(batch, 1, views, pixels)``.
    """

    position: Tensor
    width: Tensor
    area: Tensor | float
    gain: Tensor | float


Footprint = tuple[Tensor, list[Tensor]]
"""For some views and every pixel: the first of the detectors that it reaches, and its weight on each."""


class Projector(LinearOperator):
    """``(B, C, H, W) → (B, C, views, detectors)``.

    A subclass gives `_shadow` and `_rays`, and calls `_bound_norm`.
    """

    taps = 2
    """The most detectors that a pixel reaches."""
    pixel_size = 1.0
    _kept: tuple[Footprint, ...] | None = None
    _geometry: Tensor

    def __init__(self, size: int | Sequence[int], views: Any, offset: Scalar, turn: float) -> None:
        super().__init__()
        size = as_whole(size)
        self.size = (size, size) if isinstance(size, int) else tuple(size)
        if len(self.size) != 2 or not all(isinstance(n, int) and n > 0 for n in self.size):
            raise ValueError(f"size is a positive integer or (height, width), not {size!r}.")
        if any(isinstance(t, Tensor) and t.requires_grad for t in (views, offset)):
            raise ValueError(f"{type(self).__name__} is not differentiable in its angles or its offset. Detach them.")
        device = views.device if isinstance(views, Tensor) else torch.get_default_device()
        count = as_whole(views)
        angles = [turn * k / count for k in range(count)] if isinstance(count, int) else views
        with cpu_by_default():
            angles, offsets = (
                as_coefficients(as_readings(value, name).cpu().double(), name)
                for value, name in ((angles, "The list of views"), (offset, "The offset"))
            )
        if angles.ndim not in (1, 2) or offsets.ndim > 1:
            raise ValueError(
                "views is an integer or a list of angles, and offset a number, each perhaps with a batch axis. They "
                f"have the shapes {tuple(angles.shape)} and {tuple(offsets.shape)}."
            )
        if looks_like_radians(angles):
            warn_caller(
                f"{type(self).__name__} takes angles in degrees, but these look like radians: {angles.shape[-1]} views "
                f"from {angles.min():.3g} to {angles.max():.3g}. If they are, convert them with torch.rad2deg."
            )
        self.angles, self.views = tuple(angles.tolist()), angles.shape[-1]
        self._radians, self._offsets = torch.atleast_2d(angles).deg2rad().tolist(), offsets.flatten().tolist()
        self.batch = max(len(self._radians), len(self._offsets))
        if {len(self._radians), len(self._offsets)} - {1, self.batch}:
            raise ValueError(f"There are angles for {len(self._radians)} samples, but {len(self._offsets)} offsets.")
        self._hold_geometry(torch.device("cpu") if device.type == "meta" else device)

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_radians" not in state:  # A pickle of release 1.
            radians = [math.radians(angle) for angle in state["angles"]]
            state = state | {"_radians": [radians], "_offsets": [0.0], "batch": 1, "views": len(radians)}
        super().__setstate__(state)
        if "_geometry" not in self._buffers:  # A pickle of release 1 or 2.
            self._hold_geometry(torch.device("cpu"))

    def forward(self, x: Tensor) -> Tensor:
        self._check(x, self.size, "images")
        return _Linear.apply(x, self, False) if self._streams(x) else self._project(x)

    def adjoint(self, y: Tensor) -> Tensor:
        self._check(y, (self.views, self.detectors), "sinograms")
        return _Linear.apply(y, self, True) if self._streams(y) else self._spread(y)

    def norm_bound(self) -> Scalar:
        return self._bound

    def filtered_backprojection(self, y: Tensor | ArrayLike) -> Tensor:
        """The classical reconstruction from a real sinogram, with the ramp filter.

        The views may be uneven, and a fan's may be a short scan. In a whole turn, the row of detectors may be shifted
        so far that it sees only half of the object. If a range of directions is missing, it warns.
        """
        y = as_readings(y, "The sinogram")
        self._check(y, (self.views, self.detectors), "sinograms")
        # The filter spreads a shifted row past its short end, where the pixels of the other half need it.
        margin = min(self.detectors, math.ceil(2 * max(map(abs, self._offsets))))
        length = self.detectors + 2 * margin
        size = 2 * (self.detectors + margin)
        lag = torch.arange(size, device=y.device)
        lag = torch.minimum(lag, size - lag).to(y.dtype)
        ramp = torch.where(lag == 0, 0.25, -(lag % 2) / (math.pi * lag.clamp_min(1)) ** 2)
        with cpu_by_default():
            weights = self._weights().to(y.dtype)
        weighted = pad(y * weights.to(y.device), (margin, 0))
        filtered = torch.fft.irfft(torch.fft.rfft(weighted, size) * torch.fft.rfft(ramp), size)
        # The triangles ripple across oblique views, so this interpolates linearly instead.
        padded, pixels = pad(filtered[..., :length], (2, 2)), 0 * y[:, :, 0, :1]
        for views, shadow in self._shadows(y):
            position = (shadow.position + (length + 3) / 2).clamp(0, length + 2)
            first, rows = position.floor().long().expand(*y.shape[:2], -1, -1), padded[:, :, views]
            values = torch.lerp(rows.gather(3, first), rows[..., 1:].gather(3, first), position.frac())
            pixels = pixels + (shadow.gain * values).sum(2)
        return pixels.unflatten(2, self.size)

    def prepare(self, x: Tensor) -> Self:
        self._check(x, self.size, "images")
        if not self._is_small():
            return self.replace(_geometry=self._geometry.to(x.device))
        return self.replace(_kept=tuple(self._footprints(x)))

    def _is_small(self) -> bool:
        return self.batch * self.views * self.size[0] * self.size[1] * self.taps <= PAIRS_KEPT

    def _hold_geometry(self, device: torch.device) -> None:
        """As whole and fractional parts in integers, which move with the module and which ``.half()`` cannot round."""
        angles, offsets = (torch.tensor(v, dtype=torch.float64, device="cpu") for v in (self._radians, self._offsets))
        values = torch.stack(torch.broadcast_tensors(angles.cos(), angles.sin(), offsets[:, None].clamp(-1e18, 1e18)))
        parts = torch.stack([values.trunc(), values.frac() * 2.0**53]).long()
        self.register_buffer("_geometry", parts.to(device), persistent=False)

    def _directions(self, device: torch.device) -> Tensor:
        """The cosines, sines and offsets, ``(3, batch, views)``, as precisely as ``device`` allows."""
        whole, fraction = self._geometry.to(device).to(widest(device))
        return torch.add(whole, fraction, alpha=2.0**-53)

    def _shadow(self, cos: Tensor, sin: Tensor, rows: Tensor, columns: Tensor, offset: Tensor) -> Shadow:
        raise NotImplementedError

    def _rays(self, angles: Tensor, offset: float) -> tuple[Tensor, Tensor | float]:
        """The arc that each ray of one sample stands for, and a further factor on it before the ramp filter."""
        raise NotImplementedError

    def _weights(self) -> Tensor:
        """The factors on the sinogram before the ramp filter."""
        weights, least = [], math.pi
        for n in range(self.batch):
            angles = torch.tensor(self._radians[n % len(self._radians)], dtype=torch.float64, device="cpu")
            offset, turn = self._offsets[n % len(self._offsets)], coverage(angles, 2 * math.pi)
            arcs, factor = self._rays(angles, offset)
            if 1 <= abs(offset) < self.detectors / 2 and self.views > 3 and not len(turn.lengths):
                arcs, factor = turn.arcs[:, None] / 2, 2 * factor * overlap_shares(self.detectors, offset)
            elif abs(offset) > 0.1 * self.detectors and self.detectors / 2 - abs(offset) < 0.8 * self._radius():
                warn_caller(
                    f"With an offset of {offset:g}, the row of detectors misses one side of the image. Filtered "
                    "back-projection then needs a whole turn, and the axis within the row. "
                    'A model such as ts.load("ct") does better.'
                )
            # Each line counts once if the arcs add up to half a turn. Where they fall short, this keeps the mean level.
            covered = float(arcs.sum(0).mean())
            weights.append((arcs * factor * (math.pi / covered)).expand(-1, self.detectors))
            least = min(least, covered)
        if least < 0.97 * math.pi:
            warn_caller(
                f"The views miss {1 - least / math.pi:.0%} of the directions, so filtered back-projection smears the "
                'image. A model such as ts.load("ct") does better.'
            )
        return torch.stack(weights)[:, None]

    def _radius(self) -> float:
        """About how many detectors from the axis the image's inscribed circle ends."""
        one = torch.ones((), dtype=torch.float64, device="cpu")
        return float(self._shadow(one, 0 * one, 0 * one, min(self.size) / 2 * one, 0 * one).position)

    def _bound_norm(self, detectors: int) -> None:
        detectors = as_whole(detectors)
        if not isinstance(detectors, int) or detectors < 1:
            raise ValueError(f"detectors must be a positive integer, not {detectors!r}.")
        self.detectors = detectors
        ones = torch.ones(self.batch, 1, *self.size, dtype=torch.float32, device=self._geometry.device)
        # In single precision a weight errs by a few roundings of a position, and a sum by one for each term.
        rounding = 1 + 16 * torch.finfo(torch.float32).eps * (sum(self.size) + detectors + self.views)
        ready, unit = self.prepare(ones), self.pixel_size  # Physical lengths may be tiny, and their squares tinier.
        bound = collatz_bound(lambda v: ready.normal(v / unit) / unit, ones, steps=2 if self._is_small() else 0)
        self._bound = rounding * unit * float(bound)

    def _streams(self, t: Tensor) -> bool:
        """Whether autograd would otherwise keep footprints that are too large to keep."""
        large = self.views * self.size[0] * self.size[1] * self.taps > PAIRS_KEPT
        return large and t.requires_grad and is_untraced(t.detach())

    def _project(self, x: Tensor) -> Tensor:
        return torch.cat([self._cast(x, *footprint) for footprint in self._footprints(x)], 2)

    def _spread(self, y: Tensor) -> Tensor:
        pixels, start = y.new_zeros(*y.shape[:2], *self.size), 0
        for first, weights in self._footprints(y):
            pixels = pixels + self._collect(y.narrow(2, start, first.shape[2]), first, weights)
            start += first.shape[2]
        return pixels

    def _cast(self, x: Tensor, first: Tensor, weights: list[Tensor]) -> Tensor:
        """The views that a footprint is for."""
        pixels, first = x.flatten(2).unsqueeze(2), first.expand(*x.shape[:2], -1, -1)
        zeros = x.new_zeros(*first.shape[:3], self.detectors + self.taps + 1)
        sums = [zeros.scatter_add(3, first, weight * pixels) for weight in weights]
        shifted = [part.narrow(3, self.taps - k, self.detectors) for k, part in enumerate(sums)]
        return sum(shifted[1:], shifted[0])

    def _collect(self, views: Tensor, first: Tensor, weights: list[Tensor]) -> Tensor:
        """The adjoint of `_cast`."""
        rows, first = pad(views, (self.taps, self.taps)), first.expand(*views.shape[:2], -1, -1)
        values = weights[0] * rows.gather(3, first)
        for k in range(1, self.taps):
            values = torch.addcmul(values, weights[k], rows[..., k:].gather(3, first))
        return values.sum(2).unflatten(2, self.size)

    def _check(self, x: Tensor, shape: tuple[int, ...], what: str) -> None:
        name = type(self).__name__
        require_signal(x, 2, name)
        if x.shape[2:] != shape or self.batch not in (1, len(x)):
            batch = "batch" if self.batch == 1 else self.batch
            raise ValueError(
                f"This {name}'s {what} have shape ({batch}, channels, {shape[0]}, {shape[1]}), not {tuple(x.shape)}."
            )

    def _shadows(self, like: Tensor) -> Iterable[tuple[slice, Shadow]]:
        kind: dict[str, Any] = {"dtype": real_dtype(like), "device": like.device}
        rows, columns = [torch.arange(n, **kind) - (n - 1) / 2 for n in self.size]
        rows, columns = (t.flatten() for t in torch.meshgrid(rows, columns, indexing="ij"))
        cos, sin, offset = self._directions(like.device).to(**kind)[:, :, None, :, None]
        offset = offset[:, :, :1]
        step = max(1, (PAIRS_AT_ONCE if like.is_cpu else PAIRS_A_LAUNCH // math.prod(like.shape[:2])) // len(rows))
        for start in range(0, self.views, step):
            views = slice(start, start + step)
            yield views, self._shadow(cos[:, :, views], sin[:, :, views], rows, columns, offset)

    def _footprints(self, like: Tensor) -> Iterable[Footprint]:
        kept = self._kept
        if kept is not None and kept[0][1][0].dtype == real_dtype(like) and kept[0][0].device == like.device:
            return kept
        return (self._footprint(shadow) for _, shadow in self._shadows(like))

    def _footprint(self, shadow: Shadow) -> Footprint:
        # The row has idle entries at each end, for the pixels that miss it.
        start = (shadow.position + (self.detectors + self.taps + 1) / 2).clamp_(0, self.detectors + self.taps)
        first, past, height = start.long(), start.frac_(), shadow.area / shadow.width**2
        weights = []
        for k in range(self.taps):  # Only the middle one of an odd number can lie on either side of the pixel.
            ahead = k + 1 - self.taps / 2
            distance = ahead - past if ahead >= 1 else past - ahead if ahead <= 0 else (past - ahead).abs_()
            weights.append(torch.sub(shadow.width, distance).relu_().mul_(height))
        return first, weights


class _Linear(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, t: Tensor, H: Projector, adjoint: bool) -> Tensor:
        ctx.other = H.forward if adjoint else H.adjoint
        return H._spread(t) if adjoint else H._project(t)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return ctx.other(gradient), None, None
