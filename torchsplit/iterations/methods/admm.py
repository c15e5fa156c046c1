"""The alternating direction method of multipliers."""

from collections.abc import Callable

from torch import Tensor

from ...spaces import Scalar, Vector, leaves
from ..core.plan import Steps
from ..core.roles import Linear, Monotone, Operators
from ..families.augmented import Augmented
from ..subproblems.kernel_inverse import ask, check_solver, invert
from ..subproblems.quadratics import Gram

REFUSAL = (
    "ADMM cannot solve its x-subproblem, or the solution is not unique. It needs an injective L with a lower_bound, "
    "or a quadratic A that makes γA + L*L invertible, or your own function as solver=. Use ChambollePock or "
    "ProximalADMM, which need none of these."
)


class ADMM(Augmented):
    """ADMM for ``0 ∈ Ax + L*B(Lx)``, with the penalty ``1/γ`` (Combettes 2024, Remark 6.9).

    On ``s = y + γv*`` it is ``y = J_γB s``, ``x = (L*L + γA)⁻¹L*(2y − s)`` and ``Ts = s + Lx − y``. That is
    Douglas–Rachford splitting on the dual, so it converges for every ``γ > 0`` and ``λ < 2``, provided that the
    x-subproblem has one solution. ``B`` and ``L`` may be lists.

    The subproblem is solved in closed form if ``L*L`` is a multiple of the identity, if ``A`` is ``x ↦ wx + b`` and
    ``L`` has a `normal_solver`, or if both are dense matrices. Another quadratic ``A`` takes conjugate gradients, and
    any other ``A`` an inner iteration, which needs ``L.lower_bound() > 0``.

    The method is due to Glowinski and Marroco (1975), and Gabay and Mercier (1976).

    Args:
        A: the term in the x-subproblem.
        B: used through its resolvent.
        L: the linear map in ``L*BL``; the identity if omitted.
        solver: replaces all that. ``solver(v, gamma, A, L)`` returns the ``x`` with ``0 ∈ γAx + L*(Lx − v)``,
            differentiably, and is taken on your word. ``gamma`` broadcasts against ``v`` if that is one tensor.
        step: any γ > 0. ``None`` is learnable within the range, here and below.
        relaxation: λ < 2.

    Example:
        >>> y = torch.tensor([[0.0, 4.0]])
        >>> method = ts.ADMM(A=ts.SquaredL2(center=y), B=ts.L1(1.0), L=ts.Matrix(torch.tensor([[1.0, -1.0]])))
        >>> ts.solve(method, y).x.round(decimals=3)
        tensor([[1., 3.]])
    """

    theorem = "Combettes 2024, Remark 6.9 and Theorem 6.2"

    def __init__(
        self,
        A: Monotone = None,
        B: Monotone = None,
        L: Linear = None,
        *,
        solver: Callable[..., Vector] | None = None,
        step: Scalar | None = None,
        relaxation: Scalar | None = None,
    ) -> None:
        super().__init__({"A": A, "B": B, "L": L}, step=step, relaxation=relaxation)
        check_solver("ADMM", solver)
        self.solver = solver
        if solver is not None:
            self.assumes = ("the solver returns the one solution of the x-subproblem",)

    def factor(self, ops: Operators, steps: Steps) -> Operators:
        ops = ops.replace(B=ops.B.factor(steps.step), default_step=self.default_step(ops))
        if self.solver is not None:
            return ops
        return ops.replace(inversion=invert(Gram(ops.L), ops.A, steps.step, ops.origin, REFUSAL))

    def _subproblem(self, v: Vector, ops: Operators, steps: Steps) -> Vector:
        if self.solver is None:
            return ops.inversion.solve(ops.L.adjoint(v), ops.origin)
        x = ask(self.solver, v, steps.step, ops.A, ops.L)
        found, needed = ([tuple(t.shape) for t in leaves(u)] for u in (x, ops.origin))
        if found != needed:
            raise ValueError(f"The solver of ADMM must return the shapes of the start, {needed}, not {found}.")
        return x

    def start(self, x0: Vector, ops: Operators, steps: Steps) -> Vector:
        return ops.L(x0)

    def update(self, s: Vector, ops: Operators, steps: Steps) -> Vector:
        y = ops.B.resolvent(s, steps.step)
        x = self._subproblem(2 * y - s, ops, steps)
        return s + ops.L(x) - y

    def read(self, s: Vector, ops: Operators, steps: Steps) -> Vector:
        return self._subproblem(2 * self.shadow(s, ops, steps) - s, ops, steps)

    def imbalance(self, z: Vector, after: Vector, ops: Operators, steps: Steps) -> Tensor:
        return self._imbalance(z, after, ops, steps)
