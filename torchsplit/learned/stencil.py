"""``L*WL`` for a filter bank and fixed local weights, as one stencil that varies over the image."""

from itertools import product

import torch
from torch import Tensor

from ..linear.convolution import Convolution

PIXELS_AT_ONCE = 2**12


class Stencil:
    """Applies the symmetric operator through its entries, which is many times faster than through the filters.

    It is for one channel in two dimensions, and has no gradients. Assembling it costs a few passes through the filters.
    """

    @torch.no_grad()
    def __init__(self, L: Convolution, weights: Tensor) -> None:
        self.L, (batch, _, height, width), k = L, weights.shape, L.weight.shape[-1]
        taps = list(product(range(k), repeat=2))
        pairs = [(a, b) for n, a in enumerate(taps) for b in taps[n:]]
        first, second = torch.triu_indices(k * k, k * k, device=weights.device)
        flat = L.weight.flatten(1).to(weights.dtype)
        products = (flat[:, first] * flat[:, second]).T
        # The entry that joins a pixel p of the extended image to p + d, for half of the offsets d.
        offsets = sorted({(b[0] - a[0], b[1] - a[1]) for a, b in pairs})
        self.entries = weights.new_zeros(len(offsets), batch, 1, height + k - 1, width + k - 1)
        self.offsets, rows = offsets, max(1, PIXELS_AT_ONCE // (batch * width))
        for top in range(0, height, rows):
            part = weights[:, :, top : top + rows]
            planes = (products @ part.transpose(0, 1).flatten(1)).view(-1, batch, 1, *part.shape[2:])
            start = 0
            for a in taps:
                window = self.entries[..., top + a[0] : top + a[0] + part.shape[2], a[1] : a[1] + width]
                # The taps after a, row by row, have consecutive offsets.
                for row in range(a[0], k):
                    columns = k - a[1] * (row == a[0])
                    slot = offsets.index((row - a[0], k - columns - a[1]))
                    window[slot : slot + columns] += planes[start : start + columns]
                    start += columns
        self._work: tuple[Tensor, Tensor, list[tuple[Tensor, ...]]] | None = None

    @staticmethod
    def suits(L: Convolution) -> bool:
        """Whether the filters are for gray images, and small enough for a stencil to pay.

        On a GPU it would launch several times the kernels that the filters do.
        """
        return L.weight.is_cpu and L.weight.shape[1:-2] == (1,) and L.weight.shape[-1] <= 5

    @staticmethod
    def bytes_for(L: Convolution, x: Tensor) -> int:
        """The memory of the entries and the two buffers, for real images like ``x``."""
        k = L.weight.shape[-1]
        return (2 * k * (k - 1) + 3) * len(x) * (x.shape[2] + k - 1) * (x.shape[3] + k - 1) * x.element_size()

    @torch.no_grad()
    def __call__(self, x: Tensor) -> Tensor:
        parts = torch.cat([x.real, x.imag], 1) if x.is_complex() else x
        extended = self.L._extend(parts)
        if self._work is None or self._work[0].shape != extended.shape:
            self._work = self._views(extended)
        source, result, views = self._work
        source.copy_(extended)
        torch.mul(self.entries[0], source, out=result)
        for target, entry, neighbour in views:
            target.addcmul_(entry, neighbour)
        result = self.L._fold(result)
        return torch.complex(*result.chunk(2, 1)) if x.is_complex() else result.clone()

    def _views(self, like: Tensor) -> tuple[Tensor, Tensor, list[tuple[Tensor, ...]]]:
        """Two buffers, and their slices for each offset. On flat rows an offset is one shift, as edge entries are 0."""
        source, result = like.new_empty(2, *like.shape)
        x, y = source.flatten(2), result.flatten(2)
        views: list[tuple[Tensor, ...]] = []
        for (down, across), entry in zip(self.offsets[1:], self.entries[1:].flatten(3), strict=True):
            shift = down * like.shape[3] + across
            here = entry[..., :-shift]
            views += [(y[..., :-shift], here, x[..., shift:]), (y[..., shift:], here, x[..., :-shift])]
        return source, result, views
