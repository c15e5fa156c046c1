"""The file that holds a result's error bars."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from torch import Tensor

from ..io.formats import require_writable
from ..io.formats.convert import CAPACITIES
from ..io.picture import Picture


def sample_type(path: Path, pages: Sequence[Picture], shapes: Sequence[Sequence[int]]) -> np.dtype:
    """The type in which ``path`` holds the bars of these pages, without a change of units."""
    kind, own = require_writable(path, shapes), pages[0].source.samples.dtype
    if not CAPACITIES[kind].depths:
        return np.dtype(np.float32)
    if kind != "Png" or own not in CAPACITIES[kind].depths or len(pages[0].planes) not in (1, 3):
        raise ValueError(f"{path}: {kind.upper()} cannot hold error bars in this image's units; write .tif or .npy")
    return own


def as_map(result: Picture, width: Tensor, dtype: np.dtype) -> Picture:
    """The half-widths as a page with the result's geometry. NaN marks a pixel without bars; integers are rounded up."""
    values = width.permute(1, 2, 0).numpy() * np.float32(result.white)
    if dtype.kind != "f":
        values = np.ceil(np.nan_to_num(values, nan=np.iinfo(dtype).max)).clip(0, np.iinfo(dtype).max)
    page = result.with_planes(result.planes.nan_to_num(0, 0, 0)).to_page()
    no_data = page.no_data if page.no_data is not None and dtype.kind == "f" else None
    if np.isnan(values).any():
        no_data = np.nan if no_data is None else no_data
        values = np.where(np.isnan(values), no_data, values)
    page = replace(page, alpha=None, profile=None, table=None, inverse=False, separate=page.separate or page.is_cmyk)
    if page.calibration:  # A width is a difference of values, so it has no offset.
        page = replace(page, calibration=(0, abs(page.calibration[1])))
    return Picture.from_page(replace(page, samples=values.astype(dtype), no_data=no_data), 1.0)
