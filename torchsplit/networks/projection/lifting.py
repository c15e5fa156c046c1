"""The projection as a problem in ``v = Kx``, where ``K`` stacks the constraints' maps, each scaled to unit size.

There the constraints are a product of sets, and the distance from ``z`` is a quadratic. Both have a resolvent.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from ...linear.conjugate import conjugate_gradients, iterations_for
from ...linear.stack import Stack
from ...spaces import Blocks, Vector, as_scalar, scale
from .constraints import Constraint


class Pull(NamedTuple):
    """``r ↦ (γ + K*K)⁻¹K*r`` for one step γ, and ``K`` times that."""

    move: Callable[[Vector], Tensor]
    image: Callable[[Vector], Vector]


class Lifting(Protocol):
    """The problem ``min ‖d‖`` with ``offset + Kd`` in a product of sets. Its answer is ``origin + d``.

    Attributes:
        constraints: all of them, prepared, in the user's units.
        least_step: the step below which `pull` is too slow or too inexact.
        patience: the iterations that cost about as much as `fixed_point` does.
    """

    constraints: list[Constraint]
    origin: Tensor
    offset: Vector
    least_step: float
    patience: float

    def pull(self, step: Tensor) -> Pull:
        """The linear solve at a step for each sample."""

    def adjoint(self, v: Vector) -> Tensor:
        """``K*v``."""

    def project(self, v: Vector) -> Vector:
        """The projection onto the product of the scaled sets."""

    def fixed_point(self, s: Vector, step: Tensor, wanted: Tensor) -> Vector:
        """``s``, with the iteration's fixed point in those ``wanted`` samples where a direct method finds it."""


class MapLifting:
    """For any linear maps. The solve has a closed form, or takes conjugate gradients."""

    patience = math.inf

    def __init__(self, constraints: Sequence[Constraint], z: Tensor) -> None:
        self.constraints = [constraint.prepare(z) for constraint in constraints]
        maps = [constraint.L for constraint in self.constraints]
        bounds = [as_scalar(1.0 if L.is_isometry else L.norm_bound(), z) for L in maps]
        self.sizes = [torch.where(bound > 0, bound, 1) for bound in bounds]
        self.K = Stack([L if L.is_isometry else L * (1 / size) for L, size in zip(maps, self.sizes, strict=True)])
        self.origin, self.offset = z, self.K(z)
        self.least_step = 1e-10 if any(L.is_isometry for L in maps) else 1e-5

    def pull(self, step: Tensor) -> Pull:
        inverse = 1 / step
        count = iterations_for(1e5 * len(self.sizes), torch.finfo(step.dtype).eps)
        solve = self.K.normal_solver(inverse, self.origin) or (
            lambda b: conjugate_gradients(lambda d: d + scale(inverse, self.K.normal(d)), b, max_iter=count)
        )

        def move(r: Vector) -> Tensor:
            return solve(scale(inverse, self.K.adjoint(r)))

        return Pull(move, lambda r: self.K(move(r)))

    def adjoint(self, v: Vector) -> Tensor:
        return self.K.adjoint(v)

    def project(self, v: Vector) -> Vector:
        rows = zip(self.constraints, self.sizes, v, strict=True)
        return Blocks([scale(1 / size, constraint.project(scale(size, block))) for constraint, size, block in rows])

    def fixed_point(self, s: Vector, step: Tensor, wanted: Tensor) -> Vector:
        return s
