"""An image as a tensor, together with what it takes to save it the way it came."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from .formats.convert import quantize
from .formats.page import Page, full_scale, subdivision

SENSOR_BITS = (8, 10, 12, 14, 16, 20, 24, 32, 64)


@dataclass(frozen=True)
class Picture:
    """One image of a file, upright.

    Attributes:
        planes: The stored colour channels as float32 ``(C, H, W)``, 0 for black and 1 for white. ``C`` is 1 for gray,
            3 for RGB, 4 for CMYK, where 1 is no ink, or any number of separate channels. Float and signed files can
            reach outside ``[0, 1]``. A file that shows low values as white, such as a radiograph, keeps its values.
        white: The sample value that 1 stands for.
        source: The samples, alpha and metadata that were read.
        capped: False if values above white are to be saved as far as the sample type holds them.
    """

    planes: Tensor
    white: float
    source: Page
    capped: bool = True

    @classmethod
    def from_page(cls, page: Page, white: float) -> "Picture":
        """Scale a decoded page."""
        planes = torch.from_numpy(np.array(page.samples.transpose(2, 0, 1), dtype=np.float32, order="C")).div_(white)
        return cls(1 - planes if page.is_cmyk else planes, white, page)

    @property
    def pixels(self) -> Tensor:
        """The image as it is shown, gray or RGB: float32 ``(1, H, W)`` or ``(3, H, W)``."""
        if self.source.inverse:
            return 1 - self.planes
        return self.planes[:3] * self.planes[3:] if len(self.planes) == 4 and not self.source.separate else self.planes

    def with_planes(self, planes: Tensor) -> "Picture":
        """The same file with other content, of any size. Alpha and the resolution are scaled to fit."""
        return replace(self, planes=planes)

    def to_page(self) -> Page:
        """The planes in the source's sample type, clipped at black and at white unless the source went past them."""
        source, planes = self.source, self.planes.detach().to("cpu", torch.float32)
        separate = source.separate and planes.ndim == 3 and len(planes) == source.samples.shape[2]
        if planes.ndim != 3 or not (separate or len(planes) in (1, 3, 4)):
            raise ValueError(f"An image has shape (C, H, W) with 1, 3 or 4 channels, not {tuple(planes.shape)}.")
        missing = source.missing()
        if missing is not None:
            missing = _resized(missing, planes.shape)
        if source.samples.dtype.kind == "f" and planes.isnan().any():
            # NaN that was read marks a missing pixel. Any other is a fault.
            kept = planes.isnan().permute(1, 2, 0).numpy() & _resized(np.isnan(source.samples), planes.shape)
            missing = kept if missing is None else kept | missing
            source = source if source.no_data is not None else replace(source, no_data=np.nan)
        if missing is not None:
            planes = planes.masked_fill(torch.from_numpy(missing.transpose(2, 0, 1).copy()), 0)
        if not planes.isfinite().all():
            raise ValueError("The image contains NaN or infinity.")
        values = (1 - planes if len(planes) == 4 and not separate else planes).permute(1, 2, 0).numpy() * np.float32(
            self.white
        )
        if not (source.samples < 0).any():
            np.maximum(values, 0, out=values)
        if self.capped and not (source.samples > self.white).any():
            np.minimum(values, self.white, out=values)
        alpha = source.alpha
        if alpha is not None and alpha.shape[:2] != values.shape[:2]:
            opacity = torch.from_numpy(alpha[None, None, ..., 0].astype(np.float32))
            opacity = torch.nn.functional.interpolate(opacity, values.shape[:2], mode="bilinear")
            alpha = quantize(opacity.numpy()[0, 0, ..., None], alpha.dtype)
        zoom = len(values) / len(source.samples)
        dpi = source.dpi and (zoom * source.dpi[0], zoom * source.dpi[1])
        # A profile describes one colour space.
        profile = source.profile if len(planes) == source.samples.shape[2] else None
        samples = quantize(values, source.samples.dtype)
        if source.no_data is not None and samples.dtype.kind != "f":  # A measured pixel must not become a missing one.
            samples[samples == source.no_data] = source.no_data + (1 if source.no_data <= 0 else -1)
        if missing is not None:
            samples[missing] = source.no_data
        page = replace(source, samples=samples, alpha=alpha, dpi=dpi, profile=profile, separate=separate)
        if len(planes) != source.samples.shape[2]:
            page = replace(page, table=None)
        change = subdivision(source.samples.shape, samples.shape)
        if (old := source.spacing) is not None:
            page = replace(page, spacing=old._replace(rows=old.rows * change[0, 0], columns=old.columns * change[1, 1]))
        return page if source.affine is None else replace(page, affine=source.affine @ change)


def _resized(mask: np.ndarray, shape: Sequence[int]) -> np.ndarray:
    """A mask of samples ``(H, W, C)``, for planes of the shape ``(C, H, W)``."""
    rows, columns = (np.arange(n) * old // n for n, old in zip(shape[1:], mask.shape, strict=False))
    if mask.shape[2] != shape[0]:
        mask = np.max(mask, 2, keepdims=True)
    return np.broadcast_to(mask[rows][:, columns], (*shape[1:], shape[0]))


def white_level(samples: Sequence[np.ndarray]) -> float:
    """The sample value that stands for white in a file with these pages.

    It is 255 for 8 bits. For deeper integers it is the top of the fewest usual bits that hold the data, such as 4095.
    Floats are on the scale 0 to 1 unless they are clearly on one of those: noise may carry them some way past white.
    """
    dtype = samples[0].dtype
    if dtype.kind != "f":
        top = max(max(int(page.max()), -int(page.min())) for page in samples)
        return min(next(2.0**bits - 1 for bits in SENSOR_BITS if top < 2**bits), full_scale(dtype))
    thinned = np.concatenate([page[:: 1 + len(page) // 512].ravel() for page in samples])
    finite = np.abs(thinned[np.isfinite(thinned)].astype(np.float64))
    bright = float(np.quantile(finite, 0.99)) if finite.size else 0.0
    return next((white for white in (1.0, *(2.0**bits - 1 for bits in SENSOR_BITS)) if bright <= 2 * white), bright)


def to_gray(pixels: Tensor) -> Tensor:
    """The luma (ITU-R BT.601) of RGB images ``(..., 3, H, W)``, as ``(..., 1, H, W)``. Gray images pass through.

    Args:
        pixels: The images.
    """
    if pixels.ndim < 3 or pixels.shape[-3] not in (1, 3):
        raise ValueError(f"Expected gray or RGB images (..., C, H, W), not shape {tuple(pixels.shape)}.")
    if pixels.shape[-3] == 1:
        return pixels
    red, green, blue = pixels.split(1, dim=-3)
    return 0.299 * red + 0.587 * green + 0.114 * blue
