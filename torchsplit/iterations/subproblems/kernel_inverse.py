"""``(K + γA)⁻¹``: the subproblem of ADMM, of the renormed methods and of warped resolvents."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ...checks import is_concrete, require
from ...component import Component
from ...internals import across_maps
from ...linear.conjugate import conjugate_gradients, default_tolerance, implicit_solve, iterations_for
from ...linear.dense import is_small, times
from ...linear.factored import by_step, can_factor
from ...operators.base import MonotoneOperator, lipschitz_of
from ...operators.closed_forms.held_matrix import multiply
from ...operators.closed_forms.least_squares import TRACED_ITERATIONS
from ...operators.inner.iterated import MOST_STEPS, InnerPlan, Iterated
from ...spaces import (
    Blocks,
    Scalar,
    Vector,
    add_scaled,
    as_scalar,
    as_vector,
    per_sample,
    reciprocal,
    root,
    scale,
    subtract_scaled,
    zeros_like,
)

FEW_COLUMNS = 200
"""Up to this size a dense inverse beats a sparse factorisation."""
WORST_CONDITION = 1e4
"""Where no bound on the condition number is known, conjugate gradients get the count that this one needs."""


def invert(K: Any, A: Any, gamma: Tensor, like: Vector, refusal: str) -> Any:
    """The best available ``(K + γA)⁻¹``, as an object whose ``solve(u, start)`` applies it.

    Args:
        K: a prepared single-valued operator with a Lipschitz constant.
        A: a prepared operator.
        gamma: the step.
        like: an input.
        refusal: the error to raise if there is no way.
    """
    origin = zeros_like(like)
    if K.slope is not None and A.has_resolvent:
        slope = as_scalar(K.slope, like)
        require(slope > 0, refusal)
        return _Resolvent(A, gamma / slope, 1 / slope, K(origin))
    diagonal = getattr(K, "diagonal", None)
    stepped = None if diagonal is None else A.with_entry_steps((1 / diagonal).expand(like.shape))
    if stepped is not None:
        return _Formula(lambda u: stepped.resolvent(u / diagonal, gamma))
    parts: list[Any] = [K.linear_part(), A.linear_part()]
    if parts[0] is not None and parts[1] is not None:
        offset = add_scaled(K(origin), gamma, A(origin))
        exact = _linear_solver(K, A, gamma, like, refusal)
        if exact is not None:
            return _Formula(lambda u: exact(u - offset))
        if K.is_subdifferential and A.is_subdifferential:
            low, high = (_combined(get, K, A, gamma) for get in (lambda M: M.strong_monotonicity, lipschitz_of))
            return Conjugate(lambda x: add_scaled(parts[0](x), gamma, parts[1](x)), offset, high * reciprocal(low))
    mu = K.strong_monotonicity
    require(A.has_resolvent and mu is not None and mu > 0, refusal)
    return _Contraction(K, A).factor(gamma)


def _combined(constant: Callable[[Any], Any], K: Any, A: Any, gamma: Tensor) -> Tensor:
    of_K, of_A = (0.0 if value is None else value for value in (constant(K), constant(A)))
    return (of_K + gamma * of_A).detach()


def _linear_solver(K: Any, A: Any, gamma: Tensor, like: Vector, refusal: str) -> Callable[[Vector], Vector] | None:
    if A.slope is not None and (A.strong_monotonicity is not None or getattr(K, "shift", 0) > 0):
        solver = K.shifted_solver(gamma * A.slope, like)
        if solver is not None:
            require(K.strong_monotonicity + gamma * A.slope > 0, refusal)
            return solver
    if (
        can_factor(like)
        and like.shape[-1] > FEW_COLUMNS
        and None not in (forms := [K.sparse_part(like), A.sparse_part(like)])
    ):
        try:
            solve = by_step(lambda step: forms[0].plus(forms[1].times(step)).solver(), gamma)
        except RuntimeError as error:
            raise ValueError(refusal) from error
        parts = K.linear_part(), A.linear_part()
        return lambda u: implicit_solve(lambda x: add_scaled(parts[0](x), gamma, parts[1](x)), u, solve, "SuperLU")
    first = K.dense_part(like) if is_small(like) else None
    second = None if first is None else A.dense_part(like)
    if first is None or second is None:
        return None
    M = first + times(gamma, second)
    inverse = torch.linalg.inv_ex(M).inverse
    condition = M.detach().abs().sum(-1).amax(-1) * inverse.detach().abs().sum(-1).amax(-1)
    require(condition < 1 / torch.finfo(gamma.dtype).eps, refusal)
    inverse = inverse.to(like.dtype)
    return lambda u: multiply(inverse, u)


class _Formula(Component):
    def __init__(self, function: Callable[[Vector], Vector]) -> None:
        super().__init__()
        self.function = function

    def solve(self, u: Vector, start: Vector) -> Vector:
        return self.function(u)


class _Resolvent(Component):
    """For ``Kx = x/index + offset``."""

    def __init__(self, A: MonotoneOperator, step: Tensor, index: Tensor, offset: Vector) -> None:
        super().__init__()
        self.A, self.step, self.index, self.offset = A.factor(step), step, index, offset

    def solve(self, u: Vector, start: Vector) -> Vector:
        return self.A.resolvent(scale(self.index, u - self.offset), self.step)


class Conjugate(Component):
    """The inverse of a symmetric affine map, by conjugate gradients to the relative residual ``tolerance``."""

    tolerance: float | None = None

    def __init__(self, apply: Callable[[Vector], Vector], offset: Vector, condition: Tensor) -> None:
        super().__init__()
        self.product, self.offset = apply, offset
        self.is_bounded = condition < math.inf
        condition = torch.where(self.is_bounded, condition, WORST_CONDITION)
        condition = across_maps(condition)
        self.condition = float(condition.max()) if is_concrete(condition) else None
        if self.condition is None:
            size = condition.sqrt()
            require(
                size / 2 * (2 * size / default_tolerance(offset)).log() <= TRACED_ITERATIONS,
                "This subproblem is too ill-conditioned for the conjugate gradients of a traced graph. "
                "Use compile=True, which traces only the step.",
            )

    def solve(self, u: Vector, start: Vector) -> Vector:
        """The preimage of ``u``."""
        tol = max(self.tolerance or 0.0, default_tolerance(u))
        count = TRACED_ITERATIONS if self.condition is None else iterations_for(self.condition, tol)
        return conjugate_gradients(self.product, u - self.offset, max_iter=count, tol=tol)

    def doubt(self) -> str | None:
        if self.is_bounded.all():
            return None
        return "the subproblem has one solution, and conjugate gradients reach it: its condition number has no bound"


class _Contraction(Iterated):
    """The fixed point of ``p ↦ J_sγA(p + s(u − Kp))``, for a μ-strongly monotone, β-Lipschitz ``K``."""

    def __init__(self, K: MonotoneOperator, A: MonotoneOperator) -> None:
        super().__init__()
        self.K, self.A = K, A

    def plan(self, gamma: Any) -> InnerPlan:
        constants: list[Any] = [self.K.strong_monotonicity, lipschitz_of(self.K)]
        mu, beta = (as_scalar(constant, gamma).detach() for constant in constants)
        if self.K.is_subdifferential:
            s, rate = 2 / (mu + beta), (beta - mu) / (beta + mu)
        else:
            s, rate = mu / beta**2, root(1 - (mu / beta) ** 2)
        step = s * gamma
        # Where one step gives the exact value, it takes a second to give the derivative in K.
        return InnerPlan(rate.clamp_min(1e-4), 1.0, (s, step, self.A.factor(step)))

    def _too_slow(self) -> str:
        return (
            f"The method's subproblem is so ill-conditioned that it would take over {MOST_STEPS} inner steps. Rescale "
            "the unknowns, or use a method without a subproblem, such as ChambollePock."
        )

    def begin(self, x: Vector, *values: Any) -> Vector:
        return x[1]

    def advance(self, state: Vector, x: Vector, *values: Any) -> Vector:
        s, step, A = values
        return A.resolvent(subtract_scaled(state, s, self.K(state) - x[0]), step)

    def solve(self, u: Vector, start: Vector) -> Vector:
        gamma: Any = self._gamma
        return self.resolvent(Blocks([u, start]), gamma)


def ask(solver: Callable[..., Vector], u: Vector, gamma: Scalar, *operators: Any) -> Vector:
    """What a user's solver returns, given a step that broadcasts against ``u`` if that is one tensor."""
    return as_vector(solver(u, per_sample(gamma, u) if isinstance(u, Tensor) else gamma, *operators))


def check_solver(method: str, solver: Any) -> None:
    """Refuse a solver that cannot be called."""
    if not (solver is None or callable(solver)):
        raise TypeError(f"The solver of {method} must be a function or a module, not {type(solver).__name__}.")
