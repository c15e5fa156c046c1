"""The operator whose zero a restorer seeks, and the networks that find it."""

from collections.abc import Callable
from typing import Any, Self

from torch import Tensor

from ...iterations.methods.forward_backward import ForwardBackward
from ...networks.equilibrium import Equilibrium
from ...operators.base import MonotoneOperator
from ...operators.closed_forms.least_squares import LeastSquares
from ...spaces import add_scaled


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
        self.fit, self.is_made_from_data = fit, not fixed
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
        """The two terms, for a ``fixed`` prior, which is blind to ``y``."""
        return None if self.is_made_from_data else self.terms_for_a_fixed_guide

    @property
    def terms_for_a_fixed_guide(self) -> list[MonotoneOperator]:
        """The two terms, for a certificate's bound in ``y``."""
        return [self.fit, self.weight * self.prior]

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

    def linear_part(self) -> Callable[[Tensor], Tensor] | None:
        fit, prior = self.fit.linear_part(), self.prior.linear_part()
        return None if prior is None else lambda x: add_scaled(fit(x), self.weight, prior(x))

    def term_size(self, x: Tensor) -> Tensor:
        return self.fit.term_size(x) + self.weight * self.prior.term_size(x)


def equilibrium(tol: float = 1e-5, max_iter: int = 2000) -> Equilibrium:
    """The network that solves ``Cx = 0``."""
    return Equilibrium(ForwardBackward(relaxation=1.0), tol=tol, max_iter=max_iter, backward_tol=1e-4)


def for_training(network: Equilibrium, tol: float, backward_tol: float = 0.05) -> Equilibrium:
    """The same layer with the tolerances of training, where a gradient is noisy anyway."""
    return Equilibrium(network.iteration, tol=tol, max_iter=network.max_iter, backward_tol=backward_tol)
