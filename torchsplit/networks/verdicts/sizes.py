"""The sizes of a vector's entries, as one row for each sample."""

from collections.abc import Callable
from functools import reduce

import torch
from torch import Tensor

from ...spaces import Vector, from_leaves, leaves, real_dtype

PROBES = 3
PERIOD = 8191
"""The signs of a probe repeat after this many entries. It is a prime, so that no axis of an image shares it."""


class Sizes:
    """Measures each entry, or for images each tensor by its root mean square."""

    def __init__(self, by_norm: bool = False) -> None:
        self.by_norm = by_norm
        self._signs: dict[tuple[torch.Size, int], Tensor] = {}

    def __call__(self, v: Vector) -> Tensor:
        rows = [t.reshape(len(t), -1) for t in leaves(v)]
        if self.by_norm:
            rows = [torch.linalg.vector_norm(t, dim=1, keepdim=True) / t.shape[1] ** 0.5 for t in rows]
        return rows[0].abs() if len(rows) == 1 else torch.cat([t.abs() for t in rows], 1)

    def shaped(self, sizes: Tensor, like: Vector) -> Vector:
        """A row of sizes as tensors that broadcast against those of ``like``."""
        tensors = leaves(like)
        shapes = [(len(t), *[1] * (t.ndim - 1)) if self.by_norm else t.shape for t in tensors]
        if len(tensors) == 1:
            return from_leaves([sizes.reshape(shapes[0])], like)
        parts = sizes.split([torch.Size(shape[1:]).numel() for shape in shapes], 1)
        return from_leaves(map(Tensor.reshape, parts, shapes), like)

    def signed(self, sizes: Tensor, like: Vector, n: int = 0) -> Vector:
        """A vector whose entries have about these sizes, with fixed signs that look random."""
        pairs = enumerate(zip(leaves(self.shaped(sizes, like)), leaves(like), strict=True))
        return from_leaves([(size * self._pattern(t, (n + k) % PROBES)).to(t.dtype) for k, (size, t) in pairs], like)

    def through(self, function: Callable[[Vector], Vector], sizes: Tensor, like: Vector) -> Tensor:
        """About ``|M|·sizes`` for a linear map ``M``: the size of what is added up in each entry of its image."""
        probes = range(1 if self.by_norm else PROBES)
        return reduce(torch.fmax, [self(function(self.signed(sizes, like, n))) for n in probes]).nan_to_num(0, 0, 0)

    def work(self, forces: Tensor, lengths: Tensor, like: Vector) -> Tensor:
        """The sum over all entries of the product of two rows of sizes."""
        return (forces * lengths).sum(1) * (sum(t[0].numel() for t in leaves(like)) / lengths.shape[1])

    def _pattern(self, t: Tensor, n: int) -> Tensor:
        if (t.shape, n) not in self._signs:
            length = min(size := t[0].numel(), PERIOD)
            count = torch.arange(n * length + 1, (n + 1) * length + 1, device=t.device)
            wave = (count * count % 1_000_003).to(real_dtype(t)).sin()
            self._signs[t.shape, n] = (wave / 2 + 0.7 * wave.sign()).tile(-(-size // length))[:size].view_as(t[:1])
        return self._signs[t.shape, n]


def peaks(v: Vector) -> Tensor:
    """The largest entry of each tensor, as one row for each sample."""
    return torch.stack([t.abs().reshape(len(t), -1).amax(1) for t in leaves(v)], 1)


def least(*sizes: Tensor) -> Tensor:
    """Each sample's least size that is not zero, as a column. It is infinite if there is none."""
    rows = torch.cat(sizes, 1)
    return torch.where(rows > 0, rows, torch.inf).amin(1, keepdim=True)


def worst(errors: Tensor, sizes: Tensor) -> Tensor:
    """Each sample's largest relative error, where 0/0 is 0."""
    return (errors / sizes.clamp_min(torch.finfo(sizes.dtype).tiny)).amax(1)
