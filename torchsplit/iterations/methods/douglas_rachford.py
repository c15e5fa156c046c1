"""Douglas–Rachford splitting."""

from torch import Tensor

from ...spaces import Scalar, Vector, add_scaled, leaves, norm, scale, towards
from ..core.base import Iteration
from ..core.inclusion import Inclusion, Term
from ..core.plan import Steps
from ..core.ranges import lesser
from ..core.refinements import Sensitivity, balancing_factor
from ..core.roles import Monotone, Operators


class ShadowIteration(Iteration):
    """A method on ``y = x + γx*``, whose primal iterate is the shadow ``x = J_γB y`` and whose dual is ``x* ∈ Bx``."""

    def shadow(self, y: Vector, ops: Operators, steps: Steps) -> Vector:
        """The part of a fixed point that does not depend on the step."""
        return ops.B.resolvent(y, steps.step)

    def read(self, y: Vector, ops: Operators, steps: Steps) -> Vector:
        return self.shadow(y, ops, steps)

    def dual(self, y: Vector, ops: Operators, steps: Steps) -> Vector:
        return scale(1 / steps.step, y - self.shadow(y, ops, steps))

    def residual_scale(self, y: Vector, ops: Operators, steps: Steps) -> Vector:
        # A huge step inflates y, against which any residual would look small.
        return towards(self.shadow(y, ops, steps), y, lesser(4 * ops.default_step / steps.step, 1.0))

    def factor(self, ops: Operators, steps: Steps) -> Operators:
        return super().factor(ops, steps).replace(default_step=self.default_step(ops))

    def carried(self, y: Vector, ops: Operators, steps: Steps, factor: Tensor) -> Vector:
        return towards(self.shadow(y, ops, steps), y, factor)

    def point_at(self, x: Vector, dual: Vector | None, ops: Operators, steps: Steps) -> Vector:
        y = self.start(x, ops, steps)
        return add_scaled(y, steps.step, dual) if dual is not None and len(leaves(y)) == len(leaves(dual)) else y

    def _imbalance(self, y: Vector, after: Vector, ops: Operators, steps: Steps) -> Tensor:
        x, following = self.shadow(y, ops, steps), self.shadow(after, ops, steps)
        moved = following - x
        return balancing_factor((norm(after - y - moved), norm(x)), (norm(moved), norm(y - x)))


class DouglasRachford(ShadowIteration):
    """Douglas–Rachford splitting for ``0 ∈ Ax + Bx``: ``x = J_γB y``, ``z = J_γA(2x − y)``, ``Ty = y + z − x``.

    Converges for every ``γ > 0`` and ``λ < 2`` (Combettes 2024, Theorem 6.2). The answer is ``x``, which satisfies the
    constraints in ``B`` exactly, and those in ``A`` to the tolerance.

    The method is due to Douglas and Rachford (1956), and in this form to Lions and Mercier (1979).

    Args:
        A: used through its resolvent.
        B: used through its resolvent.
        step: any γ > 0. ``None`` is learnable within the range, here and below.
        relaxation: λ < 2.

    Example:
        >>> y = torch.tensor([[3.0, 0.5]])
        >>> ts.solve(ts.DouglasRachford(A=ts.SquaredL2(center=y), B=ts.Box(1.0, 2.0)), y).x
        tensor([[2., 1.]])
    """

    roles = "AB"
    problem = Inclusion(Term.A, Term.B)
    theorem = "Combettes 2024, Theorem 6.2"

    def __init__(
        self, A: Monotone = None, B: Monotone = None, *, step: Scalar | None = None, relaxation: Scalar | None = None
    ) -> None:
        super().__init__({"A": A, "B": B}, step=step, relaxation=relaxation)

    def update(self, y: Vector, ops: Operators, steps: Steps) -> Vector:
        x = ops.B.resolvent(y, steps.step)
        z = ops.A.resolvent(2 * x - y, steps.step)
        return y + z - x

    def imbalance(self, z: Vector, after: Vector, ops: Operators, steps: Steps) -> Tensor:
        return self._imbalance(z, after, ops, steps)

    def sensitivity(self, letter: str, ops: Operators, steps: Steps) -> Sensitivity:
        """``T`` is the mean of ``Id`` and two reflections, one of which moves by at most ``2γ``."""
        return Sensitivity(steps.step, read_push=steps.step * (letter == "B"))
