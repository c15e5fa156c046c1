"""Computed tomography with parallel rays, and with a fan."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, Self

import torch
from torch import Tensor

from ...linear.inputs import is_untraced
from ...spaces import Scalar, real_dtype
from .projector import Projector, Shadow
from .shear import Shear
from .view_weights import fan_weights, parallel_weights


class _Views(NamedTuple):
    """One sample's views in ``order``: first those whose rays run down the image, and then those that run across."""

    order: Tensor
    shears: list[tuple[Shear, bool]]
    """Each with whether it acts on the transposed image."""


class CT(Projector):
    """Line integrals along parallel rays, by Joseph's method: ``(B, C, H, W) → (B, C, views, detectors)``.

    Pixels and detectors are one unit wide, and the axis of rotation is the image's centre. Angles turn as in
    `skimage.transform.radon`: the view at 0° sums each column. The norm is about ``√(views · width)``.

    Args:
        size: the image's ``(H, W)``, or one number for a square.
        views: the angles in degrees, ``(views,)`` or ``(B, views)``, or how many to spread evenly over 180°.
        detectors: how many there are. The default covers the image's diagonal.
        offset: where the axis falls, in detectors past the middle of the row; a number or ``(B,)``. See `find_axis`.

    Example:
        >>> ts.imaging.CT(2, [0.0], detectors=2)(torch.tensor([[[[1.0, 2.0], [3.0, 4.0]]]]))
        tensor([[[[4., 6.]]]])
    """

    _sheared: list[_Views] | None = None

    def __init__(
        self,
        size: int | Sequence[int],
        views: int | Sequence[float] | Tensor,
        *,
        detectors: int | None = None,
        offset: Scalar = 0.0,
    ) -> None:
        super().__init__(size, views, offset, 180)
        if detectors is None:  # With the parity of the width, so that the rays at 0° pass through pixel centres.
            detectors = self.size[1] + 2 * math.ceil((math.hypot(*self.size) - self.size[1]) / 2)
        self._bound_norm(detectors)

    def prepare(self, x: Tensor) -> Self:
        if not is_untraced(x.detach()):
            return super().prepare(x)
        self._check(x, self.size, "images")
        return self.replace(_sheared=self._views(x), _geometry=self._geometry.to(x.device))

    def _streams(self, t: Tensor) -> bool:
        return t.requires_grad and is_untraced(t.detach())

    def _project(self, x: Tensor) -> Tensor:
        return self._by_shears(x, _project) if is_untraced(x) and x.numel() else super()._project(x)

    def _spread(self, y: Tensor) -> Tensor:
        return self._by_shears(y, _spread) if is_untraced(y) and y.numel() else super()._spread(y)

    def _by_shears(self, t: Tensor, apply: Callable[[_Views, Tensor], Tensor]) -> Tensor:
        """The same sums as by each pixel's shadow, several times sooner. They work in place, so cannot be traced."""
        parts = torch.cat([t.real, t.imag], 1) if t.is_complex() else t
        groups = zip(self._views(t), parts.chunk(self.batch), strict=True)
        result = torch.cat([apply(views, group.flatten(0, 1)) for views, group in groups]).unflatten(0, parts.shape[:2])
        return torch.complex(*result.chunk(2, 1)) if t.is_complex() else result

    def _views(self, like: Tensor) -> list[_Views]:
        if self._sheared is not None:
            known = self._sheared[0].shears[0][0].lengths
            if known.dtype == real_dtype(like) and known.device == like.device:
                return self._sheared
        samples, rest = [], (self.detectors, real_dtype(like))
        for n, (cos, sin, _) in enumerate(self._directions(like.device).unbind(1)):
            axis = self._offsets[n % len(self._offsets)] + (self.detectors - 1) / 2
            # Counted on the host. The device may round a diagonal view the other way, and either way suits it.
            count = len([angle for angle in self._radians[n % len(self._radians)] if math.cos(2 * angle) >= 0])
            order = sin.abs().argsort(stable=True)
            cos, sin, shears = cos[order], -sin[order], []
            if count > 0:
                shears.append((Shear(sin[:count], cos[:count], axis, self.size, *rest), False))
            if count < self.views:
                shears.append((Shear(cos[count:], sin[count:], axis, self.size[::-1], *rest), True))
            samples.append(_Views(order, shears))
        return samples

    def _shadow(self, cos: Tensor, sin: Tensor, rows: Tensor, columns: Tensor, offset: Tensor) -> Shadow:
        # Interpolating along a ray gives each pixel a triangle of area 1 and half-width max(|cos|, |sin|) ≤ 1.
        return Shadow(torch.addcmul(offset, cos, columns) - sin * rows, torch.maximum(cos.abs(), sin.abs()), 1.0, 1.0)

    def _rays(self, angles: Tensor, offset: float) -> tuple[Tensor, float]:
        return parallel_weights(angles), 1.0


def _project(views: _Views, x: Tensor) -> Tensor:
    found = torch.cat([shear.project(x.mT if turned else x) for shear, turned in views.shears], 1)
    return torch.empty_like(found).index_copy_(1, views.order, found)


def _spread(views: _Views, y: Tensor) -> Tensor:
    parts = y.index_select(1, views.order).split([shear.views for shear, _ in views.shears], 1)
    images = [
        shear.spread(part).mT if turned else shear.spread(part)
        for (shear, turned), part in zip(views.shears, parts, strict=True)
    ]
    return sum(images[1:], images[0]).contiguous()


class FanBeamCT(Projector):
    """Line integrals from a point source to a flat row of detectors: ``(B, C, H, W) → (B, C, views, detectors)``.

    All lengths are in one unit of your choice, and the image is then attenuation per that unit. At 0° the source lies
    below the image's last row, and the detectors run along its columns. Angles turn as in `CT`, which is the limit of
    a distant source.

    Args:
        size: the image's ``(H, W)``, or one number for a square.
        angles: in degrees, ``(views,)`` or ``(B, views)``, or how many to spread evenly over 360°.
        source_to_axis: the distance from the source to the axis of rotation, which is the image's centre.
        source_to_detector: the distance from the source to the detectors.
        pixel_size: the side of a pixel.
        detectors: how many there are. The default covers the whole image.
        detector_size: their spacing. The default is that of a pixel at the axis, magnified.
        offset: where the axis falls, in detectors past the middle of the row; a number or ``(B,)``.

    Example:
        >>> H = ts.imaging.FanBeamCT(32, 90, source_to_axis=400.0, source_to_detector=550.0, pixel_size=0.5)
        >>> round(H(torch.ones(1, 1, 32, 32))[0, 0, 0].max().item())
        16
    """

    def __init__(
        self,
        size: int | Sequence[int],
        angles: int | Sequence[float] | Tensor,
        source_to_axis: float,
        source_to_detector: float,
        *,
        pixel_size: float = 1.0,
        detectors: int | None = None,
        detector_size: float | None = None,
        offset: Scalar = 0.0,
    ) -> None:
        super().__init__(size, angles, offset, 360)
        source_to_axis, source_to_detector, pixel_size = map(float, (source_to_axis, source_to_detector, pixel_size))
        detector_size = None if detector_size is None else float(detector_size)
        lengths = source_to_axis, source_to_detector, pixel_size, 1.0 if detector_size is None else detector_size
        if not all(0 < length < math.inf for length in lengths):
            raise ValueError(f"The lengths of FanBeamCT must be positive and finite, not {lengths}.")
        radius = math.hypot(*self.size) / 2
        # From here on, lengths in the image count pixels, and those on the row count detectors.
        self.pixel_size, self._source = pixel_size, source_to_axis / pixel_size
        self._focus = self._source if detector_size is None else source_to_detector / detector_size
        if not (1.1 * radius < self._source and source_to_axis <= source_to_detector):
            raise ValueError(
                f"The source must lie well outside the image, whose corners are {radius * pixel_size:.4g} from the "
                f"axis, and the detectors past the axis. The distances are {source_to_axis:g}, {source_to_detector:g}."
            )
        self._least = 1.0 if self._focus < 0.99 * self._source else 0.5
        slope = radius / math.sqrt(self._source**2 - radius**2)
        self.taps = max(2, math.ceil(2 * self._focus / (self._source - radius) * max(1.0, slope) * 1.0001))
        self._bound_norm(2 * math.ceil(self._focus * slope) if detectors is None else detectors)

    def normal(self, x: Tensor) -> Tensor:
        """Working out the footprints is most of the cost, so each serves both ways."""
        self._check(x, self.size, "images")
        if self._streams(x):
            return super().normal(x)
        parts = (self._collect(self._cast(x, *footprint), *footprint) for footprint in self._footprints(x))
        return sum(parts, next(parts))

    def _shadow(self, cos: Tensor, sin: Tensor, rows: Tensor, columns: Tensor, offset: Tensor) -> Shadow:
        depth = torch.addcmul((-cos * rows).add_(self._source), -sin, columns)
        slope, zoom = torch.addcmul(cos * columns, -sin, rows).div_(depth), depth.reciprocal_().mul_(self._focus)
        # Joseph's triangle for the ray through the pixel, but no narrower than a detector that is wider than a pixel.
        width = torch.maximum((slope * sin).add_(cos).abs_(), (slope * cos).sub_(sin).abs_()).mul_(zoom)
        area = slope.square().add_(1).sqrt_().mul_(zoom).mul_(self.pixel_size)
        gain = zoom.square().mul_(self._source / (self.pixel_size * self._focus))
        return Shadow(torch.add(offset, slope, alpha=self._focus), width.clamp_(self._least, self.taps / 2), area, gain)

    def _rays(self, angles: Tensor, offset: float) -> tuple[Tensor, Tensor]:
        position = torch.arange(self.detectors, dtype=angles.dtype, device="cpu") - (self.detectors - 1) / 2 - offset
        slants = (position / self._focus).atan()
        return fan_weights(angles, slants), slants.cos()
