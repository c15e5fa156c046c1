"""The warped resolvent scheme, which makes a convergent method from a kernel."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ...checks import require
from ...operators.base import MonotoneOperator, lipschitz_of
from ...operators.calculus.product import Product
from ...operators.closed_forms.losses import SquaredL2
from ...spaces import Scalar, Vector, as_scalar, inner, reciprocal, scale, subtract_scaled, zeros_like
from ..core.base import Iteration, unlimited_step
from ..core.cut import project_onto_cut
from ..core.inclusion import Inclusion, Term
from ..core.plan import Plan, Steps
from ..core.ranges import finite_or, lesser
from ..core.roles import Monotone, Operators, Prepared
from ..subproblems.kernel_inverse import ask, check_solver, invert


class WarpedResolvent(Iteration):
    """The method for ``0 ∈ Ax + Cx + Qx`` that a kernel ``K`` defines (Combettes 2024, Theorems 4.8 and 4.12).

    It computes the warped resolvent ``w = (K + γA)⁻¹(Kx − γCx − γQx)``, whose kernel in the paper's sense is
    ``K/γ − C − Q``. Then it projects ``x`` onto the cut with the normal ``t = (K/γ − Q)x − (K/γ − Q)w`` and the depth
    ``⟨x − w, t⟩ − ‖x − w‖²/(4α)``. If ``K`` is μ-strongly monotone, ``C`` α-cocoercive and ``Q`` β-Lipschitz, the
    depth is at least a multiple of ``‖x − w‖²`` for ``γ < μ/(β + 1/(4α))``, and the method converges for ``λ < 2``.
    The answer is ``w``, and the dual is ``Cx + Qx``.

    The method is due to Bùi and Combettes (2020), and Giselsson (2021).

    Args:
        A: used through its resolvent.
        C: α-cocoercive.
        Q: monotone and β-Lipschitz.
        K: single-valued, strongly monotone and Lipschitz, and not necessarily linear, symmetric or a gradient. Omitted,
            it is the identity. ``K + γA`` is inverted in closed form where possible, and else by an inner iteration.
        solver: replaces that. ``solver(u, gamma, A, K)`` returns ``(K + γA)⁻¹u``, differentiably, and is taken on your
            word. ``A`` then needs no resolvent. ``gamma`` broadcasts against ``u`` if that is one tensor.
        step: γ < μ/(β + 1/(4α)), for a μ-strongly monotone ``K``. ``None`` is learnable within the range, here and
            below.
        relaxation: λ < 2.
    """

    roles = "ACQK"
    problem = Inclusion(Term.A, Term.C, Term.Q)
    theorem = "Combettes 2024, Theorems 4.8 and 4.12"
    averaged = False

    def __init__(
        self,
        A: Monotone = None,
        C: Monotone = None,
        Q: Monotone = None,
        K: MonotoneOperator | None = None,
        *,
        solver: Callable[..., Vector] | None = None,
        step: Scalar | None = None,
        relaxation: Scalar | None = None,
    ) -> None:
        super().__init__({"A": A, "C": C, "Q": Q, "K": K}, step=step, relaxation=relaxation)
        check_solver("WarpedResolvent", solver)
        self.solver = solver
        if solver is not None:
            self.assumes = ("the solver returns (K + γA)⁻¹u",)

    def check_operator(self, letter: str, operator: Any) -> None:
        if letter == "K":
            if not isinstance(operator, MonotoneOperator):
                raise TypeError(
                    f"WarpedResolvent needs a MonotoneOperator as K, not {type(operator).__name__}. Wrap a function in "
                    "CustomForward(function, lipschitz=..., strong_monotonicity=...)."
                )
            mu = operator.strong_monotonicity
            require(
                operator.has_forward and lipschitz_of(operator) is not None and mu is not None and mu > 0,
                f"A kernel must be single-valued, strongly monotone and Lipschitz, and {type(operator).__name__} does "
                "not declare all three. If it is Lipschitz, adding SquaredL2(weight) makes it strongly monotone. Or "
                "leave K out, to use the identity.",
            )
        elif not (letter == "A" and isinstance(operator, MonotoneOperator)):  # `invert` checks what A needs.
            super().check_operator(letter, operator)

    def prepare(self, given: dict[str, Any], x0: Vector, prepared: Prepared) -> Operators:
        ops = super().prepare(given if "K" in given else {**given, "K": _identity(x0)}, x0, prepared)
        return ops.replace(origin=zeros_like(x0), slack=reciprocal(ops.cocoercivity("C")) / 4)

    def factor(self, ops: Operators, steps: Steps) -> Operators:
        if self.solver is not None:
            return ops
        refusal = "WarpedResolvent cannot invert K + γA. Give it a solver, or an A with a resolvent; or pass A as Q."
        return ops.replace(inversion=invert(ops.K, ops.A, steps.step, ops.origin, refusal))

    def step_limit(self, ops: Operators) -> Scalar:
        return reciprocal((ops.lipschitz("Q") + ops.slack) / ops.K.strong_monotonicity)

    def default_step(self, ops: Operators) -> Scalar:
        step = finite_or(0.7 * reciprocal(ops.lipschitz("Q") + 2 * ops.slack), unlimited_step([ops.A]))
        natural = ops.A.natural_step
        return ops.K.strong_monotonicity * (step if natural is None else lesser(natural, step))

    def _warp(self, x: Vector, ops: Operators, gamma: Tensor) -> tuple[Vector, Vector]:
        """``w``, and ``Kx − γQx``."""
        image = subtract_scaled(ops.K(x), gamma, ops.Q(x))
        u = subtract_scaled(image, gamma, ops.C(x))
        return ops.inversion.solve(u, x) if self.solver is None else ask(self.solver, u, gamma, ops.A, ops.K), image

    def _cut(self, x: Vector, ops: Operators, gamma: Tensor) -> tuple[Vector, Tensor]:
        """The normal and the depth, both times γ."""
        w, image = self._warp(x, ops, gamma)
        t, e = image - subtract_scaled(ops.K(w), gamma, ops.Q(w)), x - w
        return t, inner(e, subtract_scaled(t, gamma * ops.slack, e))

    def update(self, x: Vector, ops: Operators, steps: Steps) -> Vector:
        return project_onto_cut(x, *self._cut(x, ops, steps.step))

    def smooth_update(self, x: Vector, ops: Operators, steps: Steps) -> Vector:
        """A step along the cut's normal whose length is the least that the projection can take."""
        gamma = steps.step
        low = as_scalar(ops.K.strong_monotonicity - gamma * ops.lipschitz("Q"), x)
        high, slack = ops.lipschitz("K") + gamma * ops.lipschitz("Q"), gamma * ops.slack
        if ops.K.is_subdifferential:  # K − γQ is within (high − low)/2 of a multiple of the identity.
            length = lesser((low - slack) / low**2, (high - slack) / high**2)
        else:
            length = (low - slack) / high**2
        return x - scale(as_scalar(length, x).detach(), self._cut(x, ops, gamma)[0])

    def solution(self, x: Vector, ops: Operators, steps: Steps) -> Vector:
        return self._warp(x, ops, steps.step)[0]

    def dual(self, x: Vector, ops: Operators, steps: Steps) -> Vector:
        return ops.C(x) + ops.Q(x)

    def hypotheses(self, ops: Operators, steps: Steps) -> list[tuple[str, Scalar | None]]:
        return [
            ("K is μ-strongly monotone, with μ > 0", ops.K.strong_monotonicity),
            ("K is Lipschitz", ops.lipschitz("K")),
        ]

    def plan(self, ops: Operators, steps: Steps, limits: Steps, defaults: Steps) -> Plan:
        return WarpedPlan(self, ops, steps, limits, defaults)


class WarpedPlan(Plan):
    """Near the limit of the step, the term for ``C`` takes nearly all of a cut's depth, however far the solution is."""

    def gain(self) -> Scalar:
        ops, gamma = self.ops, self.steps.step
        left = 1 - gamma * ops.slack / (ops.K.strong_monotonicity - gamma * ops.lipschitz("Q"))
        return (1 / (4 * left.clamp_min(torch.finfo(left.dtype).eps))).clamp_min(super().gain())


def _identity(like: Vector) -> MonotoneOperator:
    return SquaredL2() if isinstance(like, Tensor) else Product([_identity(block) for block in like])
