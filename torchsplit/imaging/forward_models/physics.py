"""The linear physics of deepinv as linear maps."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from ...linear.function import LinearFunction
from ...spaces import Vector, as_vector


class DeepinvPhysics(LinearFunction):
    """A `deepinv.physics.LinearPhysics` as a `LinearOperator`. Its noise and sensor models are not applied.

    The adjoint comes from autograd, so it is exact even where the physics' own ``A_adjoint`` is an approximation.
    Stacked physics give a list of tensors.

    Args:
        physics: the physics, on the device and in the precision of the images.
        shape: the shape of one image, without the batch axis.
        norm: an upper bound on the norm, not on its square. Without one the norm is estimated, and certificates
            say that nothing is proved.
        complex_input: whether the images are complex tensors.
    """

    function: Any

    def __init__(
        self, physics: Any, shape: Sequence[int], *, norm: float | None = None, complex_input: bool = False
    ) -> None:
        try:
            from deepinv.physics import LinearPhysics
        except ImportError as error:
            raise ImportError("DeepinvPhysics needs deepinv: pip install deepinv") from error
        if not isinstance(physics, LinearPhysics):
            raise TypeError(f"DeepinvPhysics takes a deepinv LinearPhysics, not {type(physics).__name__}.")
        super().__init__(physics, shape, norm=norm, complex_input=complex_input)

    def _evaluate(self, x: Tensor) -> Vector:
        y = self.function.A(x)
        return y if isinstance(y, Tensor) else as_vector(list(y))
