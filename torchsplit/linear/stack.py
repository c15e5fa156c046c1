"""Several linear maps of one variable."""

from collections.abc import Sequence
from typing import Any, Self

from torch import Tensor, nn

from ..spaces import Blocks, Scalar, Vector, root
from .base import LinearOperator


class Stack(LinearOperator):
    """``x ↦ (L₁x, …, Lₚx)``, with ``‖L‖² ≤ Σ‖Lₖ‖²``."""

    def __init__(self, maps: Sequence[LinearOperator]) -> None:
        super().__init__()
        if len(maps) == 0 or not all(isinstance(L, LinearOperator) for L in maps):
            raise TypeError("Stack takes a non-empty list of LinearOperator.")
        self.maps: Any = nn.ModuleList(maps)

    def forward(self, x: Vector) -> Vector:
        return Blocks([L(x) for L in self.maps])

    def adjoint(self, y: Vector) -> Vector:
        terms = [L.adjoint(block) for L, block in zip(self.maps, y, strict=True)]
        return sum(terms[1:], terms[0])

    def norm_bound(self) -> Scalar:
        square = sum(L.norm_bound() ** 2 for L in self.maps)
        return root(square) if isinstance(square, Tensor) else square**0.5

    def prepare(self, x: Vector) -> Self:
        return self.replace(maps=nn.ModuleList([L.prepare(x) for L in self.maps]))
