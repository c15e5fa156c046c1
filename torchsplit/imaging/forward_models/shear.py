"""Joseph's method for parallel rays, by copies of whole rows and arithmetic on them, with no scattered access.

Take the rays that run more down the image than across it. Ray ``d`` meets row ``r`` at the column ``u[d] + t·r``. Split
these as ``u[d] = m + ψ`` and ``t·r = n + φ``, in whole and fractional parts, and shift each row by its ``n``. The ray
then reads the columns ``m``, ``m + 1`` and ``m + 2`` of every row, at the place ``φ + ψ`` between them. Rays are at
least a column apart, so each column starts at most one, and ``ψ`` is a function of the column.

The other rays do the same on the transposed image. Rows go in strips, since a shifted strip is hardly wider than a row.
"""

from collections.abc import Iterator

import torch
from torch import Tensor
from torch.nn.functional import pad

STRIPS = 8
ENTRIES_AT_ONCE = 2**18
"""On a CPU, so that the work stays in the cache."""
ENTRIES_A_LAUNCH = 2**24


class Shear:
    """The views in which the pixel at ``(r, c)`` from the centre falls on detector ``axis + down·r + across·c``.

    Args:
        down, across: one for each view, with ``|down| ≤ |across| ≤ 1``. Their precision is that of the geometry.
        axis: the detector on which the image's centre falls.
        size: the image's.
        detectors: their number.
        dtype: the images' real dtype.
    """

    def __init__(
        self, down: Tensor, across: Tensor, axis: float, size: tuple[int, ...], detectors: int, dtype: torch.dtype
    ) -> None:
        self.height, self.width = size
        self.rows = max(-(-self.height // STRIPS), min(self.height, 16))
        self.strips, self.views, self.columns = -(-self.height // self.rows), len(down), self.width + self.rows + 2
        down, across = down[:, None], across[:, None]
        rows = torch.arange(self.strips * self.rows, dtype=down.dtype, device=down.device)
        rays = torch.arange(detectors, dtype=down.dtype, device=down.device)
        shifts = (-down / across).clamp(-1, 1) * (rows - (self.height - 1) / 2).view(self.strips, 1, self.rows)
        whole = shifts.floor()
        most = whole.amax(2, keepdim=True)
        self.row_parts, self.lags = (shifts - whole).to(dtype)[..., None], (most - whole).long()
        # Only the excess over one column a ray is rounded, so rounding cannot put two rays in one column.
        excess = (self.width - 1) / 2 - axis / across + rays * (across.sign() * (1 / across.abs() - 1).clamp_min(0))
        whole = excess.floor()
        # Counted in each strip's own columns. A ray that misses the strip goes to an idle one at either end.
        self.cells = (whole + across.sign() * rays + 3 + most).clamp_(0, self.columns + 1).long()
        self.ray_parts, self.lengths = self._by_column((excess - whole - 1).to(dtype)), (1 / across.abs()).to(dtype)

    def project(self, x: Tensor) -> Tensor:
        """``(count, height, width) → (count, views, detectors)``."""
        padded = pad(x, (self.rows + 2, self.rows + 2, 0, self.strips * self.rows - self.height)).contiguous()
        windows = padded.view(-1).unfold(0, self.columns + 2, 1)
        firsts = torch.arange(0, padded.numel(), padded.shape[2], device=x.device)
        starts = firsts.view(len(x), self.strips, 1, self.rows) + (self.rows - self.lags)
        sums = x.new_empty(len(x), self.strips, self.views, self.columns)
        for (strips, views), (before, after, shifted, values) in self._pieces(x, self.columns + 2, self.columns):
            torch.index_select(windows, 0, starts[:, strips, views].flatten(), out=shifted.view(-1, self.columns + 2))
            torch.sub(after, before, out=before)
            torch.lerp(shifted[..., 1:-1], shifted[..., :-2], before, out=values)
            torch.sum(values.lerp_(shifted[..., 2:], after), 3, out=sums[:, strips, views])
        return pad(sums, (1, 1)).gather(3, self.cells.expand(len(x), -1, -1, -1)).sum(1) * self.lengths

    def spread(self, y: Tensor) -> Tensor:
        """The adjoint."""
        rays, length = self._by_column((y * self.lengths)[:, None]), self.columns - 2
        image = y.new_zeros(len(y), self.strips, self.rows, self.width)
        firsts: dict[torch.Size, Tensor] = {}
        for (strips, views), (place, after, shifted, values) in self._pieces(y, length, self.width):
            own = rays[:, strips, views]
            torch.addcmul(own[..., 1:-1], place[..., 1:-1].abs(), own[..., 1:-1], value=-1, out=shifted)
            shifted.addcmul_(after[..., :-2], own[..., :-2])
            shifted.addcmul_(place.clamp_max_(0)[..., 2:], own[..., 2:], value=-1)
            if (shape := shifted.shape[:4]) not in firsts:
                firsts[shape] = torch.arange(0, shifted.numel(), length, device=y.device).view(shape)
            starts = (firsts[shape] + self.lags[strips, views]).flatten()
            torch.index_select(shifted.view(-1).unfold(0, self.width, 1), 0, starts, out=values.view(-1, self.width))
            image[:, strips] += values.sum(2)
        return image.flatten(1, 2)[:, : self.height]

    def _by_column(self, values: Tensor) -> Tensor:
        """Each ray's value at its column, as ``(..., strips, views, 1, columns)``."""
        shape = (*values.shape[:-3], *self.cells.shape)
        table = values.new_zeros(*shape[:-1], self.columns + 2)
        return table.scatter_(-1, self.cells.expand(shape), values.expand(shape))[..., None, 1:-1]

    def _pieces(self, like: Tensor, *widths: int) -> Iterator[tuple[tuple[slice, slice], list[Tensor]]]:
        """Some strips and views at a time, with ``φ + ψ − 1``, its positive part, and room for rows of these widths."""
        budget = ENTRIES_AT_ONCE * torch.get_num_threads() if like.is_cpu else ENTRIES_A_LAUNCH
        count = max(1, budget // (len(like) * self.rows * self.columns))
        some_strips, some_views = max(1, count // self.views), -(-self.views // -(-self.views // count))
        rooms: dict[tuple[int, int], list[Tensor]] = {}
        for strip in range(0, self.strips, some_strips):
            for view in range(0, self.views, some_views):
                piece = slice(strip, strip + some_strips), slice(view, view + some_views)
                shape = min(some_strips, self.strips - strip), min(some_views, self.views - view)
                if shape not in rooms:
                    rooms[shape] = [like.new_empty(*shape, self.rows, self.columns) for _ in range(2)]
                    rooms[shape] += [like.new_empty(len(like), *shape, self.rows, width) for width in widths]
                place, after = rooms[shape][:2]
                torch.clamp_min(torch.add(self.row_parts[piece], self.ray_parts[piece], out=place), 0, out=after)
                yield piece, rooms[shape]
