"""The default reference: total variation, with a weight that follows the noise and the data's units."""

from torch import Tensor

from ...iterations.methods.chambolle_pock import ChambollePock
from ...linear.base import LinearOperator
from ...linear.gradient import Gradient
from ...networks.unrolled import Unrolled
from ...operators.base import MonotoneOperator
from ...operators.calculus.product import Product
from ...operators.closed_forms.losses import SquaredL2
from ...operators.closed_forms.norms import GroupL2
from ...spaces import Vector, as_scalar, norm, ratio, scale

ITERATIONS, STEP, RELAXATION = 100, 0.1, 1.8
EMPHASIS = 5.0
"""The norm to which the forward model is scaled, beside the gradient's, which is about 3."""
WEIGHT, LEAST_NOISE = 1.2, 3e-3


def total_variation(y: Vector, H: LinearOperator, sigma: Tensor) -> Tensor:
    """A fixed number of Chambolle–Pock steps on ``min ‖Hx − y‖²/2 + λ‖∇x‖₂,₁``. Scaling the data scales the result.

    In units where ``‖H‖`` and the image are near 1, ``λ = 1.2σ^1.5``. That lies between the rule for denoising, which
    is proportional to σ, and the one of a Laplace prior, to σ². No guarantee depends on these choices.
    """
    back = H.adjoint(y)
    gain = ratio(1.0, as_scalar(H.norm_bound(), back))
    direction = scale(ratio(1.0, peak := back.detach().abs().flatten(1).amax(1)), back)  # Squares may underflow.
    length = norm(direction)
    size = length / back[0].numel() ** 0.5
    # The multiple of H*y that fits the data best has this root mean square.
    unit = peak * gain * gain * size * ratio(length, norm(scale(gain, H(direction)))).square()
    level = (sigma * ratio(gain, unit)).clamp_min(LEAST_NOISE)
    fit = _distance(scale(EMPHASIS * ratio(gain, unit), y), 1 / (WEIGHT * level**1.5 * EMPHASIS**2))
    ndim = back.ndim - 2
    method = ChambollePock(step=STEP, dual_step=0.98 / (STEP * (EMPHASIS**2 + 4 * ndim)), relaxation=RELAXATION)
    start, maps = scale(ratio(1.0, size), direction), [H * (EMPHASIS * gain), Gradient(ndim)]
    return scale(unit, Unrolled(method, ITERATIONS)(start, B=[fit, GroupL2(1.0)], L=maps))


def _distance(data: Vector, weight: Tensor) -> MonotoneOperator:
    if isinstance(data, Tensor):
        return SquaredL2(weight, center=data)
    return Product([_distance(block, weight) for block in data])
