"""What the methods on a pair ``(x, y*)`` share."""

import math

from ...operators.base import cocoercivity_of
from ...spaces import Blocks, Scalar, Vector, reciprocal, scale, zeros_like
from ..core.base import Iteration
from ..core.plan import Steps
from ..core.ranges import finite_or, inside, lesser
from ..core.refinements import Sensitivity
from ..core.roles import Operators


class PrimalDual(Iteration):
    """A method on ``z = (x, y*)``, with ``y* ∈ B(Lx)`` at the solution. The dual starts at zero."""

    required = "B"

    def start(self, x0: Vector, ops: Operators, steps: Steps) -> Vector:
        return Blocks([x0, zeros_like(ops.L(x0))])

    def read(self, z: Vector, ops: Operators, steps: Steps) -> Vector:
        return z[0]

    def dual(self, z: Vector, ops: Operators, steps: Steps) -> Vector:
        return z[1]

    def factor(self, ops: Operators, steps: Steps) -> Operators:
        """Also adds ``B_inverse``, ready for its resolvent at the dual step (at the step, if there is only one)."""
        sigma = steps.step if steps.dual_step is None else steps.dual_step
        return ops.replace(A=ops.A.factor(steps.step), B_inverse=ops.B.inverse().factor(sigma))

    def point_at(self, x: Vector, dual: Vector | None, ops: Operators, steps: Steps) -> Vector:
        z = self.start(x, ops, steps)
        return Blocks([z[0], dual]) if dual is not None and len(z) == 2 else z


class Preconditioned(PrimalDual):
    """A method in the metric ``U(x, y*) = (x/τ − L*y*, y*/σ − Lx)``, which needs ``(1/τ − a/2)(1/σ − b/2) > ‖L‖²``.

    Here ``1/a`` and ``1/b`` are the cocoercivity constants of the explicit terms on ``x`` and on ``y*``.
    """

    step_names = ("step", "dual_step")
    fill = 0.98
    """The share of its range at which the second of the two steps starts."""

    def curvatures(self, ops: Operators) -> tuple[Scalar, Scalar]:
        """``a`` and ``b``."""
        return 0.0, 0.0

    def metric(self, v: Vector, ops: Operators, steps: Steps) -> Vector:
        x, y = v
        return Blocks([scale(1 / steps.step, x) - ops.L.adjoint(y), scale(1 / steps.dual_step, y) - ops.L(x)])

    def weights(self, ops: Operators, steps: Steps) -> tuple[Scalar | None, ...]:
        return None, (steps.step / steps.dual_step).sqrt()

    def default_relaxation(self, limit: Scalar) -> Scalar:
        return 1 + 0.8 * (limit - 1)

    def default_step(self, ops: Operators) -> Scalar:
        """A step in the units of the primal terms, so that rescaling the problem rescales it.

        With μ-strong monotonicity the primal converges at the rate ``τμ`` and the dual is the slow part, so a small τ,
        which leaves room for a large σ, is better.
        """
        if ops.A.natural_step is not None:
            return lesser(ops.A.natural_step, reciprocal(self.curvatures(ops)[0]))
        step = finite_or(reciprocal(ops.L.norm_bound()), 1.0)
        terms = [getattr(ops, letter) for letter in "AC" if letter in ops.letters]
        for term in terms:
            alpha = cocoercivity_of(term)
            step = step if alpha is None else finite_or(alpha, step)
        mu = sum(term.strong_monotonicity for term in terms if term.strong_monotonicity is not None)
        return lesser(step, 0.05 * reciprocal(mu))

    def choose_steps(self, ops: Operators, x0: Vector) -> tuple[Steps, Steps, Steps]:
        name = type(self).__name__
        (a, b), square = self.curvatures(ops), ops.L.norm_bound() ** 2

        def limit_given(other: Scalar, own_curvature: Scalar, other_curvature: Scalar) -> Scalar:
            return reciprocal(own_curvature / 2 + square / (1 / other - other_curvature / 2))

        limit = reciprocal(a / 2)
        default = inside(self.default_step(ops), limit)
        natural = ops.B.natural_step
        if natural is not None:  # B is cheap at σ = 1/natural, so leave room for that.
            default = lesser(default, finite_or(self.fill**2 / (a / 2 + square / natural), default))
        start = default
        if self.step.learnable and not self.dual_step.learnable:
            limit = limit_given(self.dual_step(reciprocal(b / 2), math.nan, x0, name), a, b)
            start = finite_or(self.fill * limit, default)
        tau = self.step(limit, start, x0, name, ops.A.natural_step is not None or natural is not None)
        dual_limit = limit_given(tau, b, a)
        dual_default = finite_or(self.fill * dual_limit, 1.0)
        if natural is not None:
            dual_default = lesser(dual_default, 1 / natural)
        sigma = self.dual_step(dual_limit, dual_default, x0, name, natural is not None)
        return Steps(tau, sigma), Steps(limit, dual_limit), Steps(default, dual_default)

    def _sensitivity(self, ops: Operators, steps: Steps) -> Sensitivity:
        """For a ``T`` that is a resolvent in ``U``: the primal block of ``U⁻¹`` is at most ``τ/(1 − τσ‖L‖²)``."""
        reach = (steps.step / (1 - steps.step * steps.dual_step * ops.L.norm_bound() ** 2)).sqrt()
        return Sensitivity(reach, start=steps.step.rsqrt(), read=reach)
