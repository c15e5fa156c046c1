"""The coordinator's arithmetic, which Algorithms 9.13 and 10.5 share.

Both seek a zero of ``M + C + S + R``, where ``M + C`` acts block by block and ``S`` is the skew operator of ``L``. Each
block supplies a graph point ``(w, w*)``, however old. With ``t = w* + Sw + Rw``, every zero lies in the half-space
``⟨· − w, t⟩ ≤ slack``, and the iteration projects onto it.
"""

from collections.abc import Sequence
from itertools import accumulate
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...spaces import Vector, ratio, root
from .block import Block
from .block_matrix import BlockMatrix
from .coupling import Coupling, is_light
from .errors import naming
from .layout import Space, columns


class Cut(NamedTuple):
    """The latest reply of every block, as the row ``(w, w*, images, slacks)``, and the normal ``t`` that they give."""

    table: Tensor
    normal: Tensor


class System:
    """The blocks of one call, primal ones first, side by side in a point ``z`` of shape ``(batch, size)``.

    Lengths are those of ``scale * z``, in which the multipliers are multiplied by ``balance``. That is the paper's
    algorithm on the same problem with every monotone operator multiplied by ``balance``, and its steps divided by it.
    """

    def __init__(
        self, blocks: list[Block], L: BlockMatrix, R: Any, x_space: Space, balance: Tensor, like: Tensor
    ) -> None:
        self.blocks, self.R, self.x_space = blocks, R, x_space
        self.primal_count = m = sum([block.is_primal for block in blocks])
        starts = [0, *accumulate([block.size for block in blocks])]
        self.size = size = starts[-1]
        self.ends = [
            (start - block.space.size, block.space.size) for start, block in zip(starts[1:], blocks, strict=True)
        ]
        light = []
        for k, i, entry in L.entries():
            primal, dual = blocks[i], blocks[m + k]
            if is_light(entry, primal.space, dual.space):
                light.append((entry, self.ends[i], self.ends[m + k]))
            else:
                primal.links.append((entry, m + k, dual.space))
                dual.links.append((entry, i, primal.space))
        device, batch = like.device, like.shape[0]
        self.coupling = Coupling(light, device)
        far = [[self.ends[link[1]] for link in block.links] for block in blocks]
        self.targets = columns([span for spans in far for span in spans], device)
        self.has_slack = blocks[0].slack is not None
        self.slack_start = 2 * size + self.targets.shape[0]
        self.width = self.slack_start + self.has_slack * len(blocks)
        self.reads, self.slots, image = [], [], 2 * size
        for j, block in enumerate(blocks):
            own, images = (starts[j], block.size), sum([span[1] for span in far[j]])
            self.reads.append(columns([own, (size + self.ends[j][0], block.space.size), *far[j]], device))
            slots = [own, (size + starts[j], block.size), (image, images), (self.slack_start + j, int(self.has_slack))]
            self.slots.append(columns(slots, device))
            image += images
        self.widths = [read.shape[0] for read in self.reads]
        self.sign = torch.where(torch.arange(size, device=device) < starts[m], 1, -1).to(like.dtype)
        pieces = [step.detach().reshape(-1, 1).expand(batch, b.space.size) for b in blocks for step in b.steps]
        self.steps = torch.cat(pieces, 1)
        multipliers = torch.zeros_like(self.sign).index_fill(0, columns(self.ends[m:], device), 1) > 0
        self.scale = torch.where(multipliers, balance.reshape(-1, 1), 1)
        self.metric = self.scale.square()
        self.owners: Tensor | None = None

    def start(self, x0: Vector) -> Tensor:
        """``x0``, with every other variable at zero."""
        return self._padded(self.x_space.pack(x0))

    def primal(self, z: Tensor) -> Vector:
        """The primal blocks of a point."""
        return self.x_space.unpack(z[:, : self.x_space.size])

    def dual(self, z: Tensor) -> list[Vector]:
        """The multipliers of a point."""
        pieces = z.split([block.size for block in self.blocks], 1)
        pairs = list(zip(self.blocks, pieces, strict=True))[self.primal_count :]
        return [block.space.unpack(piece[:, -block.space.size :]) for block, piece in pairs]

    def messages(self, z: Tensor, chosen: Sequence[int]) -> Sequence[Tensor]:
        """What each chosen block needs to know of ``z``."""
        if not chosen:
            return []
        load = self.coupling(z)
        if self.R is not None and min(chosen) < self.primal_count:
            load = load + self._nonlinear(z)
        rows = torch.cat([z, load], 1).index_select(1, torch.cat([self.reads[j] for j in chosen]))
        return rows.split([self.widths[j] for j in chosen], 1)

    def evaluate(self, z: Tensor, chosen: Sequence[int]) -> dict[int, Tensor]:
        """The replies of the chosen blocks at ``z``, worked out here."""
        replies = {}
        for j, message in zip(chosen, self.messages(z, chosen), strict=True):
            with naming(self.blocks[j].name):
                replies[j] = self.blocks[j](message)
        return replies

    def revise(self, cut: Cut | None, replies: dict[int, Tensor]) -> Cut:
        """The cut with some blocks' replies replaced. The first needs them all."""
        if cut is not None and not replies:
            return cut
        rows = torch.cat(list(replies.values()), 1)
        table = rows.new_zeros(rows.shape[0], self.width) if cut is None else cut.table
        table = table.index_copy(1, torch.cat([self.slots[j] for j in replies]), rows)
        w, star = table[:, : self.size], table[:, self.size : 2 * self.size]
        # Summing the images afresh costs little, and a running sum would keep the rounding of early, large terms.
        coupled = self.coupling(w)
        if self.slack_start > 2 * self.size:
            coupled = coupled.index_add(1, self.targets, table[:, 2 * self.size : self.slack_start])
        normal = torch.addcmul(star, self.sign, coupled)
        return Cut(table, normal if self.R is None else normal + self._nonlinear(w))

    def fresh_cut(self, z: Tensor) -> Cut:
        """The cut from every block at ``z``."""
        return self.revise(None, self.evaluate(z, list(range(len(self.blocks)))))

    def project(self, z: Tensor, cut: Cut) -> Tensor:
        """The projection of ``z`` onto a cut."""
        depth = ((z - cut.table[:, : self.size]) * cut.normal).sum(1, keepdim=True)
        if self.has_slack:
            depth = depth - cut.table[:, self.slack_start :].sum(1, keepdim=True)
        direction = cut.normal / self.metric
        length = ratio(depth.clamp_min(0), (cut.normal * direction).sum(1, keepdim=True))
        return torch.addcmul(z, length, direction, value=-1)

    def residual(self, z: Tensor, cut: Cut) -> Tensor:
        """The root mean square of ``‖z − w‖`` and ``‖Γt‖``, where ``Γ`` holds the steps.

        ``w`` solves the problem perturbed by ``t`` whatever the age of the replies, so old ones cannot make this
        small while ``z`` is far from solving it. (``C`` was evaluated where the reply began, so the square of that
        distance, which the slack holds, is counted too.)
        """
        square = (self.metric * ((z - cut.table[:, : self.size]).square() + (self.steps * cut.normal).square())).sum(1)
        if self.has_slack:
            square = square + cut.table[:, self.slack_start :].sum(1) * self.steps[:, : self.x_space.size].amin(1)
        return root(square / 2)

    def scores(self, z: Tensor, cut: Cut) -> Tensor:
        """How far each block's reply holds the cut back: minus its term in the depth, as a share of all terms."""
        if self.owners is None:
            self.owners = torch.cat(
                [self.sign.new_full((b.size,), j, dtype=torch.int64) for j, b in enumerate(self.blocks)]
            )
        products = ((cut.table[:, : self.size] - z) * cut.normal).detach()
        terms = products.new_zeros(z.shape[0], len(self.blocks)).index_add(1, self.owners, products)
        return ratio(terms, terms.abs().sum(1, keepdim=True)).sum(0)

    def _nonlinear(self, z: Tensor) -> Tensor:
        with naming("R"):
            return self._padded(self.x_space.pack(self.R(self.primal(z))))

    def _padded(self, x: Tensor) -> Tensor:
        return torch.nn.functional.pad(x, (0, self.size - self.x_space.size))
