"""Several linear maps side by side: of one variable, or each of its own."""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, Self

import torch
from torch import Tensor, nn

from ..component import Cost
from ..spaces import Blocks, Scalar, Vector, root, scale
from .base import LinearOperator, Solver
from .dense import total
from .factored import SparseForm


class Stack(LinearOperator):
    """``x ↦ (L₁x, …, Lₚx)``, with ``‖L‖² ≤ Σ‖Lₖ‖²``.

    Args:
        maps: The maps, which all take the same input.
    """

    evaluation_cost = Cost.LIGHT

    def __init__(self, maps: Sequence[LinearOperator]) -> None:
        super().__init__()
        self.maps: Any = _module_list(maps, "Stack")

    def forward(self, x: Vector) -> Vector:
        return Blocks([L(x) for L in self.maps])

    def adjoint(self, y: Vector) -> Vector:
        terms = [L.adjoint(block) for L, block in _pairs(self.maps, y, "The adjoint of a Stack")]
        return sum(terms[1:], terms[0])

    def normal(self, x: Vector) -> Vector:
        terms = [L.normal(x) for L in self.maps]
        return sum(terms[1:], terms[0])

    def norm_bound(self) -> Scalar:
        return _hypotenuse([L.norm_bound() for L in self.maps])

    def lower_bound(self) -> Scalar:
        return _hypotenuse([L.lower_bound() for L in self.maps])

    def normal_solver(self, gamma: Scalar, like: Vector) -> Solver | None:
        others = [L for L in self.maps if not L.is_isometry]
        # Each isometry adds Id to L*L.
        shrink = 1 / (1 + (len(self.maps) - len(others)) * gamma)
        if not others:
            return lambda v: scale(shrink, v)
        solver = others[0].normal_solver(gamma * shrink, like) if len(others) == 1 else None
        return None if solver is None else lambda v: scale(shrink, solver(v))

    def prepare(self, x: Vector) -> Self:
        return self.replace(maps=nn.ModuleList([L.prepare(x) for L in self.maps]))

    def normal_slope(self) -> Scalar | None:
        slopes = [part.normal_slope() for part in self.maps]
        return None if any(slope is None for slope in slopes) else sum(slopes)

    def dense_normal(self, like: Tensor) -> Tensor | None:
        return total([part.dense_normal(like) for part in self.maps])

    def sparse_normal(self, like: Tensor) -> SparseForm | None:
        forms = [part.sparse_normal(like) for part in self.maps]
        return None if any(form is None for form in forms) else reduce(SparseForm.plus, forms)

    def stacked_maps(self) -> list[LinearOperator]:
        return list(self.maps)


class BlockDiagonal(LinearOperator):
    """``(x₁, …, xₚ) ↦ (L₁x₁, …, Lₚxₚ)``, with ``‖L‖ = max ‖Lₖ‖``.

    Args:
        maps: One map for each block.
    """

    def __init__(self, maps: Sequence[LinearOperator]) -> None:
        super().__init__()
        self.maps: Any = _module_list(maps, "BlockDiagonal")

    def forward(self, x: Vector) -> Vector:
        return Blocks([L(block) for L, block in self._pairs(x)])

    def adjoint(self, y: Vector) -> Vector:
        return Blocks([L.adjoint(block) for L, block in self._pairs(y)])

    def normal(self, x: Vector) -> Vector:
        return Blocks([L.normal(block) for L, block in self._pairs(x)])

    def norm_bound(self) -> Scalar:
        return _extreme([L.norm_bound() for L in self.maps], max, torch.clamp_min)

    def lower_bound(self) -> Scalar:
        return _extreme([L.lower_bound() for L in self.maps], min, torch.clamp_max)

    def normal_solver(self, gamma: Scalar, like: Vector) -> Solver | None:
        solvers = [L.normal_solver(gamma, block) for L, block in self._pairs(like)]
        if any(solver is None for solver in solvers):
            return None
        return lambda v: Blocks([solver(block) for solver, block in zip(solvers, v, strict=True)])

    def prepare(self, x: Vector) -> Self:
        return self.replace(maps=nn.ModuleList([L.prepare(block) for L, block in self._pairs(x)]))

    @property
    def is_isometry(self) -> bool:
        return all(L.is_isometry for L in self.maps)

    @property
    def is_coisometry(self) -> bool:
        return all(L.is_coisometry for L in self.maps)

    def _pairs(self, x: Vector) -> list[tuple[Any, Vector]]:
        return _pairs(self.maps, x, "A BlockDiagonal")


def _module_list(maps: Sequence[LinearOperator], owner: str) -> nn.ModuleList:
    if isinstance(maps, LinearOperator) or len(maps) == 0 or not all(isinstance(L, LinearOperator) for L in maps):
        raise TypeError(f"{owner} takes a non-empty list of LinearOperator.")
    return nn.ModuleList(maps)


def _pairs(maps: Any, x: Vector, owner: str) -> list[tuple[Any, Vector]]:
    if isinstance(x, Tensor) or len(x) != len(maps):
        found = "one tensor" if isinstance(x, Tensor) else f"a list of {len(x)}"
        raise ValueError(f"{owner} of {len(maps)} maps needs as many tensors, but got {found}.")
    return list(zip(maps, x, strict=True))


def _hypotenuse(sides: list[Scalar]) -> Scalar:
    square = sum([side**2 for side in sides])
    return root(square) if isinstance(square, Tensor) else square**0.5


def _extreme(bounds: list[Scalar], pick: Callable[..., float], clamp: Callable[..., Tensor]) -> Scalar:
    tensors = [bound for bound in bounds if isinstance(bound, Tensor)]
    numbers = [bound for bound in bounds if not isinstance(bound, Tensor)]
    return reduce(clamp, [*tensors[1:], *numbers], tensors[0]) if tensors else pick(numbers)
