"""The skew operator of a linear map, and the operator of a saddle function."""

import math
from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor

from ...linear.base import LinearOperator
from ...spaces import Blocks, Scalar, Vector, add_scaled, zeros_like
from ..inner.contraction import frozen
from ..inner.iterated import Explicit, InnerPlan, Iterated, check_tolerance
from ..requirements import linear


class Skew(Iterated):
    """``(x, y) ↦ (L*y, −Lx)``: monotone and ``‖L‖``-Lipschitz, never cocoercive (Combettes 2024, Lemma 3.8).

    It is the operator of the game ``min_x max_y ⟨Lx, y⟩``. Its resolvent is exact where ``L`` has a
    `normal_solver`, and otherwise takes about ``20γ‖L‖`` inner steps in float32.

    Args:
        L: a linear map.
        tolerance: the relative error allowed in the resolvent; by default, rounding error.
    """

    _like: Vector = None
    _solver: tuple[Any, Any] = (None, None)

    def __init__(self, L: LinearOperator, *, tolerance: float | None = None) -> None:
        super().__init__()
        self.L = linear(L, "Skew")
        self.tolerance = check_tolerance(tolerance)

    def forward(self, x: Vector) -> Vector:
        primal, dual = _pair(x, "Skew")
        return Blocks([self.L.adjoint(dual), -self.L(primal)])

    def resolvent(self, x: Vector, gamma: Scalar) -> Vector:
        primal, dual = _pair(x, "Skew")
        solve = self._solver[1] if gamma is self._solver[0] else self.L.normal_solver(gamma**2, primal)
        if solve is None:
            return super().resolvent(x, gamma)
        p = solve(add_scaled(primal, -gamma, self.L.adjoint(dual)))
        return Blocks([p, add_scaled(dual, gamma, self.L(p))])

    def factor(self, gamma: Tensor) -> Self:
        if self._like is None:
            return super().factor(gamma)
        solve = self.L.normal_solver(gamma**2, self._like)
        return (super().factor(gamma) if solve is None else self).replace(_solver=(gamma, solve))

    def plan(self, gamma: Scalar) -> InnerPlan:
        # Successive under-relaxation. On each pair of singular vectors it is a 2×2 matrix with eigenvalues of modulus
        # rate² and Frobenius norm under 4.3·rate, and Schur's form then bounds its n-th power by lead·rateⁿ.
        kappa = frozen(gamma * self.L.norm_bound())
        rate = kappa / (1 + (1 + kappa**2) ** 0.5)
        return InnerPlan(rate, 1 + 4.3 * (1 + kappa), (gamma, 1 - rate**2))

    def begin(self, x: Vector, *values: Any) -> Vector:
        return Blocks(_pair(x, "Skew"))

    def advance(self, state: Vector, x: Vector, *values: Any) -> Vector:
        (p, q), (gamma, omega) = state, values
        p = add_scaled(p, omega, add_scaled(x[0] - p, -gamma, self.L.adjoint(q)))
        return Blocks([p, add_scaled(q, omega, add_scaled(x[1] - q, gamma, self.L(p)))])

    def prepare(self, x: Vector) -> Self:
        primal = _pair(x, "Skew")[0]
        return self.replace(L=self.L.prepare(primal), _like=zeros_like(primal))

    @property
    def lipschitz(self) -> Scalar:
        return self.L.norm_bound()


class Saddle(Explicit):
    """``(x, y) ↦ (∇ₓF, −∇ᵧF)`` for a smooth convex-concave ``F``, by autograd (Combettes 2024, Example 2.21).

    Its zeros are the saddle points of ``F``. Its properties are taken on your word; `torchsplit.audit` tests them.

    Args:
        function: ``F(x, y)``, a function or module of two tensors that returns one value for each sample.
        lipschitz: a Lipschitz constant of the operator.
        strong_monotonicity: μ, if ``F`` is μ-strongly convex in ``x`` and μ-strongly concave in ``y``.
        tolerance: the relative error allowed in the resolvent; by default, rounding error.
    """

    basis = "declared"

    def __init__(
        self,
        function: Callable[[Tensor, Tensor], Tensor],
        *,
        lipschitz: float,
        strong_monotonicity: float | None = None,
        tolerance: float | None = None,
    ) -> None:
        super().__init__()
        if not callable(function):
            raise TypeError(f"Saddle takes a function or a module, not {type(function).__name__}.")
        if not 0 <= (strong_monotonicity or 0) <= lipschitz < math.inf:
            raise ValueError(
                f"Saddle needs 0 ≤ strong_monotonicity ≤ lipschitz < ∞, not {strong_monotonicity} and {lipschitz}."
            )
        self.function, self._beta, self._mu = function, lipschitz, strong_monotonicity
        self.tolerance = check_tolerance(tolerance)

    def forward(self, x: Vector) -> Vector:
        gradients = torch.func.grad(lambda u, v: self.function(u, v).sum(), argnums=(0, 1))(*_pair(x, "Saddle"))
        return Blocks([gradients[0], -gradients[1]])

    @property
    def lipschitz(self) -> Scalar:
        return self._beta

    @property
    def strong_monotonicity(self) -> Scalar | None:
        return self._mu


def _pair(x: Vector, owner: str) -> tuple[Vector, Vector]:
    if isinstance(x, Tensor) or len(x) != 2:
        found = "one tensor" if isinstance(x, Tensor) else f"a list of {len(x)}"
        raise ValueError(f"{owner} acts on a pair [x, y], but got {found}.")
    return x[0], x[1]
