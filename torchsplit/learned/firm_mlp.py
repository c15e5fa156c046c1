"""A deep network on vectors that is firmly nonexpansive for any weights."""

import math
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from .arguments import check_counts, check_scale, checked_input
from .firm_network import Bends, FirmNetwork, apart
from .orthogonal import cayley


class FirmMLP(FirmNetwork):
    """The operator whose resolvent at step 1 is ``(Id + N)/2``, for a deep network ``N`` that is 1-Lipschitz.

    ``N`` lifts the input to ``width`` features by an isometry ``W``, applies layers ``UᵀσU``, and returns by ``Wᵀ``.
    ``W`` and each ``U`` are Cayley transforms, orthogonal for any weights, and each σ is a learned broken line whose
    slopes are sines. So no factor lengthens a difference. No norm is estimated, and a margin covers the rounding of
    the matrices.

    It acts along the last dimension, and on the two parts of a complex input apart. At other steps the resolvent takes
    an inner iteration; `PlugAndPlay` uses the same map at every step instead.

    Args:
        features: the size of the last dimension.
        width: the number of hidden features, at least ``features``; by default twice as many, and at least 32.
        depth: the number of layers.
        scale: the typical size of an entry of the input, which sets where the lines bend at first.
        tolerance: the relative error allowed at other steps; by default, rounding error.
    """

    def __init__(
        self,
        features: int,
        *,
        width: int | None = None,
        depth: int = 6,
        scale: float = 1.0,
        tolerance: float | None = None,
    ) -> None:
        check_counts("FirmMLP", features=features, width=1 if width is None else width, depth=depth)
        width = max(32, 2 * features) if width is None else width
        if width < features:
            raise ValueError(f"The width of FirmMLP must be at least its {features} features, not {width}.")
        super().__init__(depth, width, tolerance)
        self.features = features
        self.lift = nn.Parameter(torch.randn(width, features) / 2)
        self.rotations = nn.Parameter(torch.randn(depth, width, width) / 2)
        threshold = check_scale("FirmMLP", "scale", scale) * math.sqrt(features / width)
        self.bends = Bends(depth, width, threshold=threshold, inner=0.7, outer=0.95)
        nn.init.normal_(self.bends.bias, std=0.5)

    def _check(self, x: Tensor) -> Tensor:
        x = checked_input(x, "FirmMLP", self.lift)
        if x.ndim < 2 or x.shape[-1] != self.features:
            raise ValueError(f"FirmMLP needs an input of shape (batch, ..., {self.features}), not {tuple(x.shape)}.")
        return x

    def _constrain(self, x: Tensor) -> tuple[Any, ...]:
        W, U = cayley(self.lift), cayley(self.rotations)
        # Neighbouring matrices are multiplied out, which leaves one product a layer.
        first, between, last = (t.to(x.dtype) for t in (U[0] @ W, U[1:] @ U[:-1].mT, (U[-1] @ W).T))
        return first, self.bends(x.dtype), (*apart(between), last)

    def _network(self, x: Tensor, *weights: Any) -> Tensor:
        first, bends, matrices = weights
        h = F.linear(x, first)
        for bend, matrix in zip(bends, matrices, strict=True):
            h = F.linear(bend(h), matrix)
        return h

    def extra_repr(self) -> str:
        return f"{self.features}, width={self.lift.shape[0]}, depth={self.rotations.shape[0]}"
