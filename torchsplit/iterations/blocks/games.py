"""Minimax games between two teams."""

import math
from collections.abc import Callable, Sequence
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from ...component import Evidence
from ...operators.base import MonotoneOperator
from ...spaces import Blocks, Scalar, Vector
from .saddle import SaddleSplitting


def minimax(
    function: Callable[[list[Tensor], list[Tensor]], Tensor],
    minimisers: Sequence[MonotoneOperator | None],
    maximisers: Sequence[MonotoneOperator | None],
    *,
    lipschitz: float,
    **options: Any,
) -> SaddleSplitting:
    """The method for ``min_u max_v Σ fᵢ(uᵢ) + F(u, v) − Σ gⱼ(vⱼ)`` (Combettes 2024, Example 10.2).

    Its start and its solution are the list ``[*u, *v]`` of all players' strategies.

    Args:
        function: ``F(u, v)``, a function or module of two lists of tensors that returns one value for each sample.
            That it is smooth, convex in ``u`` and concave in ``v`` is taken on your word.
        minimisers: ``∂fᵢ`` for each minimising player, such as a constraint set, or ``None``.
        maximisers: ``∂gⱼ`` for each maximising player.
        lipschitz: a Lipschitz constant of the gradient of ``F``.
        **options: further arguments of `SaddleSplitting`: a schedule, steps, or more terms.
    """
    if not callable(function):
        raise TypeError(f"minimax takes a function or a module, not {type(function).__name__}.")
    if not all(isinstance(team, list | tuple) and team for team in (minimisers, maximisers)):
        raise TypeError("minimax takes two lists that are not empty, with an operator or None for each player.")
    if not (isinstance(lipschitz, Real) and 0 <= lipschitz < math.inf):
        raise ValueError(f"minimax needs a number with 0 ≤ lipschitz < ∞, not {lipschitz!r}.")
    R = GameGradient(function, len(minimisers), float(lipschitz))
    return SaddleSplitting([*minimisers, *maximisers], R=R, **options)


class GameGradient(MonotoneOperator):
    """``(u, v) ↦ (∇ᵤF, −∇ᵥF)``, on a list whose first ``count`` tensors are ``u``."""

    basis: Evidence = "declared"

    def __init__(self, function: Callable[..., Tensor], count: int, lipschitz: float) -> None:
        super().__init__()
        self.function, self.count, self._beta = function, count, lipschitz

    def forward(self, x: Vector) -> Vector:
        def total(u: list[Tensor], v: list[Tensor]) -> Tensor:
            values = self.function(u, v)
            if values.shape != x[0].shape[:1]:
                raise ValueError(
                    f"The function of a game returns one value for each sample, of shape ({x[0].shape[0]},), "
                    f"not {tuple(values.shape)}."
                )
            return values.sum()

        down, up = torch.func.grad(total, argnums=(0, 1))(list(x[: self.count]), list(x[self.count :]))
        return Blocks([*down, *[-gradient for gradient in up]])

    @property
    def lipschitz(self) -> Scalar:
        return self._beta
