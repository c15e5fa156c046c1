"""The projection onto a half-space, for the methods that build their cut explicitly."""

from torch import Tensor

from ...spaces import Vector, inner, ratio, subtract_scaled


def project_onto_cut(z: Vector, normal: Vector, depth: Tensor) -> Vector:
    """The projection of ``z`` onto ``{u : ⟨z − u, normal⟩ ≥ depth}`` (Combettes 2024, Theorem 4.8).

    It is ``z`` where ``depth ≤ 0`` or the normal vanishes, with finite gradients. Write ``depth`` with differences of
    nearby points, since expanded sums cancel in single precision.
    """
    return subtract_scaled(z, ratio(depth.clamp_min(0), inner(normal, normal)), normal)
