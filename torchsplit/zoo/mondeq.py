"""The monotone equilibrium network."""

import torch
from torch import Tensor, nn

from ..iterations import DouglasRachford
from ..learned import MonotoneLinear
from ..linear import Matrix
from ..networks import Equilibrium
from ..operators import Box, Constant
from ..spaces import norm


class MonDEQ(nn.Module):
    """The one ``z`` with ``z = relu(Wz + Ux + b)``, where ``Id − W`` is monotone (Winston and Kolter, NeurIPS 2020).

    With ``Id − W`` m-strongly monotone, ``z`` is ``‖U‖/m``-Lipschitz in ``x`` (Pabbaraju, Winston and Kolter, 2021).
    Unlike the paper, it is found by `DouglasRachford`, with acceleration.

    Args:
        features: the size of an input.
        width: the size of ``z``.
        classes: with it, the output is that many logits, from a linear layer on ``z``. Without it, ``z`` itself.
        strong_monotonicity: ``m > 0``.
        tol: that of the solve.

    Example:
        >>> net, x = ts.zoo.MonDEQ(4, 16, classes=3), torch.randn(5, 4)
        >>> net(x).shape, net.radius(x).shape
        (torch.Size([5, 3]), torch.Size([5]))
    """

    def __init__(
        self,
        features: int,
        width: int,
        classes: int | None = None,
        *,
        strong_monotonicity: float = 1.0,
        tol: float = 1e-4,
    ) -> None:
        super().__init__()
        if not strong_monotonicity > 0:
            raise ValueError(f"MonDEQ needs a positive strong_monotonicity, not {strong_monotonicity}.")
        self.inject, self.m = nn.Linear(features, width), strong_monotonicity
        self.W = MonotoneLinear(width, strong_monotonicity=strong_monotonicity)
        self.network = Equilibrium(DouglasRachford(B=Box(0.0)), tol)
        self.head = nn.Identity() if classes is None else nn.Linear(width, classes)

    def forward(self, x: Tensor) -> Tensor:
        """The logits or ``z``, for inputs ``(batch, features)``."""
        return self.head(self._state(self.inject(x)))

    def lipschitz(self) -> Tensor:
        """A bound on the output's gain in ``x`` at the exact equilibrium, in the Euclidean norm."""
        return Matrix(self._readout()).norm_bound() * self._gain()

    @torch.no_grad()
    def radius(self, x: Tensor) -> Tensor:
        """For each input, a distance within which the exact equilibrium's class stays. The solve's error is counted."""
        u, rows = self.inject(x), self._readout()
        z = self._state(u)
        pull = self.W(z) - u
        # The least element of Wz − u + N(z), over m, bounds the distance from the equilibrium.
        rounding = 16 * torch.finfo(z.dtype).eps * (self.W.lipschitz * norm(z) + norm(u))
        error = (norm(torch.where(z > 0, pull, pull.clamp_max(0))) + rounding) / self.m
        logits = self.head(z)
        best, winner = logits.max(1, keepdim=True)
        apart = (rows[winner] - rows).norm(dim=2)
        room = ((best - logits) / apart).nan_to_num(0, torch.inf).scatter(1, winner, torch.inf)
        return (room.amin(1) - error).relu() / self._gain()

    def _state(self, u: Tensor) -> Tensor:
        return self.network(u.detach().relu(), A=self.W + Constant(-u))

    def _gain(self) -> Tensor:
        return Matrix(self.inject.weight).norm_bound() / self.m  # type: ignore[return-value]

    def _readout(self) -> Tensor:
        weight = self.inject.weight
        return self.head.weight if isinstance(self.head, nn.Linear) else torch.eye(len(weight)).to(weight)
