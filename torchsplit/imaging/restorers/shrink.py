"""An image at a lower resolution, for the coarse scales of a prior."""

import torch.nn.functional as F
from torch import Tensor

from ...linear.base import LinearOperator


class Shrink(LinearOperator):
    """The sums over square cells, scaled to norm 1. Rows and columns that fill no cell are left out."""

    def __init__(self, cell: int, size: tuple[int, ...]) -> None:
        super().__init__()
        self.cell, self.size = cell, size

    def forward(self, x: Tensor) -> Tensor:
        height, width = (n // self.cell for n in self.size)
        cells = x[..., : height * self.cell, : width * self.cell].unflatten(3, (width, -1)).unflatten(2, (height, -1))
        return cells.sum(3).sum(4) / self.cell

    def adjoint(self, y: Tensor) -> Tensor:
        spread = (y / self.cell).repeat_interleave(self.cell, 3).repeat_interleave(self.cell, 2)
        return F.pad(spread, (0, self.size[1] % self.cell, 0, self.size[0] % self.cell))

    def norm_bound(self) -> float:
        return 1.0
