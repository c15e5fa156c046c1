"""``L*WL`` for a filter bank and fixed local weights, as one stencil that varies over the image."""

from itertools import product
from typing import NamedTuple

import torch
from torch import Tensor

from ..linear.convolution import Convolution
from ..linear.memory import work_array
from ..linear.onednn import linear

PIXELS_AT_ONCE = 2**12


class _Work(NamedTuple):
    """Two flat buffers for the extended image, with their parts."""

    source: Tensor
    result: Tensor
    given: Tensor
    """The part of ``source`` that is the image, as ``found`` is of ``result``."""
    found: Tensor
    border: Tensor
    """The places outside the image that repeat one of its pixels, and ``origins`` those pixels."""
    origins: Tensor
    terms: list[tuple[Tensor, ...]]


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
        products = (flat[:, first] * flat[:, second]).T.contiguous()
        # The entry that joins a pixel p of the extended image to p + d, for half of the offsets d.
        offsets = sorted({(b[0] - a[0], b[1] - a[1]) for a, b in pairs})
        self.entries = work_array(weights, len(offsets), batch, 1, height + k - 1, width + k - 1).zero_()
        self.offsets, rows = offsets, max(1, PIXELS_AT_ONCE // (batch * width))
        for top in range(0, height, rows):
            part = weights[:, :, top : top + rows]
            planes = linear(products, part.movedim(1, -1).flatten(0, 2)).view(-1, batch, 1, *part.shape[2:])
            start = 0
            for a in taps:
                window = self.entries[..., top + a[0] : top + a[0] + part.shape[2], a[1] : a[1] + width]
                # The taps after a, row by row, have consecutive offsets.
                for row in range(a[0], k):
                    columns = k - a[1] * (row == a[0])
                    slot = offsets.index((row - a[0], k - columns - a[1]))
                    window[slot : slot + columns] += planes[start : start + columns]
                    start += columns
        self._work: _Work | None = None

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
        parts = torch.view_as_real(x.resolve_conj())[:, 0].movedim(-1, 1) if x.is_complex() else x
        if self._work is None or self._work.given.shape != parts.shape:
            self._work = self._lay_out(parts)
        work = self._work
        work.given.copy_(parts)
        work.source.index_copy_(2, work.border, work.source.index_select(2, work.origins))
        torch.mul(self.entries[0].flatten(2), work.source, out=work.result)
        for target, entry, neighbour in work.terms:
            target.addcmul_(entry, neighbour)
        work.result.index_add_(2, work.origins, work.result.index_select(2, work.border))
        return torch.complex(*work.found.chunk(2, 1)) if x.is_complex() else work.found.clone()

    def _lay_out(self, like: Tensor) -> _Work:
        """On flat rows an offset is one shift, as the entries that would wrap around an edge are 0."""
        (height, width), k = like.shape[2:], self.L.weight.shape[-1]
        source, result = like.new_zeros(2, *like.shape[:2], *self.entries.shape[3:])
        reach = 0 if self.L.boundary == "valid" else (k - 1) // 2
        inside = (..., slice(reach, reach + height), slice(reach, reach + width))
        # Each pixel's place in the extended image, counted from 1 so that a padded zero is no pixel.
        places = torch.arange(1, source[0, 0].numel() + 1, device=like.device).view(1, 1, *source.shape[2:])
        copied = self.L._extend(places[inside]).flatten()
        border = ((copied != places.flatten()) & (copied > 0)).nonzero()[:, 0]
        x, y = source.flatten(2), result.flatten(2)
        terms: list[tuple[Tensor, ...]] = []
        for (down, across), entry in zip(self.offsets[1:], self.entries[1:].flatten(3), strict=True):
            shift = down * source.shape[3] + across
            here = entry[..., :-shift]
            terms += [(y[..., :-shift], here, x[..., shift:]), (y[..., shift:], here, x[..., :-shift])]
        return _Work(x, y, source[inside], result[inside], border, copied[border] - 1, terms)
