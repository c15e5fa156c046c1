"""The operator whose zero a restorer seeks, and the means to find it."""

from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor

from ...checks import is_concrete
from ...iterations.methods.forward_backward import ForwardBackward
from ...linear.conjugate import descend
from ...networks.equilibrium import Equilibrium
from ...operators.base import MonotoneOperator
from ...operators.closed_forms.least_squares import LeastSquares
from ...spaces import add_scaled, norm, scale, select

WORST_CONDITION = 1000.0
"""The condition number that `coast` assumes where the data term is not strongly convex."""


class Objective(MonotoneOperator):
    """The gradient of a data term plus ``weight`` times a smooth convex prior.

    It equals ``fit + weight * prior``. That sum derives its constants afresh for each layer, which takes a quarter
    of a training step on small patches.
    """

    is_subdifferential = True
    weight: Tensor
    _constants: Any = None

    def __init__(self, fit: LeastSquares, prior: MonotoneOperator, weight: Tensor, *, fixed: bool = False) -> None:
        super().__init__()
        self.fit, self.fixed = fit, fixed
        self.prior: Any = prior
        self.hold("weight", weight)

    def forward(self, x: Tensor) -> Tensor:
        return add_scaled(self.fit(x), self.weight, self.prior(x))

    def prepare(self, x: Tensor) -> Self:
        ready = self.replace(fit=self.fit.prepare(x), prior=self.prior.prepare(x), _constants=None)
        lipschitz = ready.lipschitz
        return ready.replace(_constants=(lipschitz, 1 / lipschitz))

    @property
    def summands(self) -> list[MonotoneOperator] | None:
        """The two terms, for a certificate's bound in ``y``. That holds only for a ``fixed`` prior, blind to ``y``."""
        return [self.fit, self.weight * self.prior] if self.fixed else None

    @property
    def lipschitz(self) -> Tensor:
        if self._constants is not None:
            return self._constants[0]
        return (self.fit.lipschitz + self.weight * self.prior.lipschitz).clamp_min(1e-12)

    @property
    def cocoercivity(self) -> Tensor:
        return 1 / self.lipschitz if self._constants is None else self._constants[1]

    @property
    def strong_monotonicity(self) -> Any:
        return self.fit.strong_monotonicity


def equilibrium(tol: float = 1e-5, max_iter: int = 2000) -> Equilibrium:
    """The network that solves ``Cx = 0``."""
    return Equilibrium(ForwardBackward(relaxation=1.0), tol=tol, max_iter=max_iter, backward_tol=1e-4)


def rough(network: Equilibrium, tol: float) -> Equilibrium:
    """The same layer with the tolerances of training, where a gradient is noisy anyway."""
    return Equilibrium(network.iteration, tol=tol, max_iter=network.max_iter, backward_tol=0.05)


@torch.no_grad()
def improve(apply: Callable[[Tensor], Tensor], b: Tensor, x: Tensor, *, tol: float, max_iter: int) -> Tensor:
    """A better start than ``x`` for the positive semidefinite system ``apply(x) = b``, by conjugate gradients.

    It stops where the residual has shrunk by ``tol``. Running out of iterations is no fault, since it is only a start.
    """
    return x + descend(apply, b - apply(x), max_iter, tol)[0]


@torch.no_grad()
def coast(C: Objective, x: Tensor, *, tol: float, max_iter: int) -> Tensor:
    """A better start than ``x`` for ``Cx = 0``, by Polyak's heavy ball. It stops at a relative residual of ``tol``.

    The ball takes a third of the iterations of an accelerated solve, but is not proved to converge. So this returns the
    point with the least residual, and the solve that follows carries the guarantee.
    """
    C = C.prepare(x)
    lipschitz, mu = C.lipschitz, C.strong_monotonicity
    root = ((0.0 if mu is None else mu) / lipschitz).clamp(1 / WORST_CONDITION, 1).sqrt()
    step, momentum = 3.8 / lipschitz / (1 + root).square(), ((1 - root) / (1 + root)).square()
    best, velocity, goal = x, torch.zeros_like(x), tol * lipschitz * norm(x)
    least = torch.full_like(goal, torch.inf)
    for count in range(max_iter if is_concrete(x) else 1):
        slope = C(x)
        residual = norm(slope)
        better = (residual < least) & (least > goal)
        best, least = select(better, x, best), torch.where(better, residual, least)
        if is_concrete(x) and (x.is_cpu or count % 8 == 7) and not (least > goal).any():
            break
        velocity = add_scaled(scale(momentum, velocity), -step, slope)
        x = x + velocity
    return best
