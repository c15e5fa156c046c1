"""What the methods on the Lagrangian of ``y = Lx`` share."""

from ...spaces import Blocks, Scalar, Vector, zeros_like
from ..core.base import Iteration
from ..core.plan import Steps
from ..core.roles import Operators


class Lagrangian(Iteration):
    """A method on ``z = (x, y, v*)``, where ``v*`` is the multiplier of ``y = Lx``. It starts at ``(x₀, Lx₀, 0)``."""

    required = "B"

    def coupling(self, ops: Operators) -> Scalar:
        """The norm of ``(x, y) ↦ Lx − y``."""
        return (1 + ops.L.norm_bound() ** 2) ** 0.5

    def start(self, x0: Vector, ops: Operators, steps: Steps) -> Vector:
        y = ops.L(x0)
        return Blocks([x0, y, zeros_like(y)])

    def read(self, z: Vector, ops: Operators, steps: Steps) -> Vector:
        return z[0]

    def dual(self, z: Vector, ops: Operators, steps: Steps) -> Vector:
        return z[2]

    def point_at(self, x: Vector, dual: Vector | None, ops: Operators, steps: Steps) -> Vector:
        return self.start(x, ops, steps) if dual is None else Blocks([x, ops.L(x), dual])
