"""The contract of a linear map."""

from ..component import Component
from ..spaces import Scalar, Vector


class LinearOperator(Component):
    """A bounded linear map that acts on each sample of a batch.

    A subclass gives `forward`, its exact `adjoint`, and a `norm_bound`.
    """

    def forward(self, x: Vector) -> Vector:
        """``Lx``."""
        raise NotImplementedError(f"{type(self).__name__} does not define forward().")

    def adjoint(self, y: Vector) -> Vector:
        """``L*y``, exact to rounding and differentiable."""
        raise NotImplementedError(f"{type(self).__name__} does not define adjoint().")

    def norm_bound(self) -> Scalar:
        """An upper bound on ``‖L‖`` (not its square) that holds for every input size."""
        raise NotImplementedError(f"{type(self).__name__} does not define norm_bound().")


class Identity(LinearOperator):
    """``x ↦ x``."""

    def forward(self, x: Vector) -> Vector:
        return x

    def adjoint(self, y: Vector) -> Vector:
        return y

    def norm_bound(self) -> Scalar:
        return 1.0
