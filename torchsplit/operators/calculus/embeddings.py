"""Problems with many terms, rewritten as problems with two in a larger space (Combettes 2024, §3.3)."""

from collections.abc import Sequence
from typing import Self

from torch import Tensor, nn

from ...linear.base import Identity, LinearOperator
from ...linear.stack import Stack
from ...spaces import Blocks, Scalar, Vector, as_lists, as_vector, leaves, zeros_like
from ..base import MonotoneOperator, Zero
from ..closed_forms.sets import ConvexSet
from ..requirements import linear, monotone
from .product import Product
from .skew import Skew


class Consensus(ConvexSet):
    """The normal cone of the subspace ``x₁ = … = xₚ`` of a product space. Its resolvent averages the blocks."""

    def project(self, x: Vector) -> Vector:
        """The nearest point whose blocks are all equal."""
        if isinstance(x, Tensor) or any(
            u.shape != v.shape for b in x for u, v in zip(leaves(b), leaves(x[0]), strict=True)
        ):
            raise ValueError("Consensus acts on a list of tensors of one shape.")
        return Blocks([sum(x[1:], x[0]) / len(x)] * len(x))


class ProductEmbedding(nn.Module):
    """``0 ∈ Σ Aₖx`` as ``0 ∈ Az + Bz`` on copies of ``x`` (Combettes 2024, Example 3.19).

    Args:
        operators: the ``Aₖ``.

    Attributes:
        A: their `Product`.
        B: `Consensus`.
    """

    def __init__(self, operators: Sequence[MonotoneOperator]) -> None:
        super().__init__()
        self.A, self.B = Product(operators), Consensus()

    def lift(self, x: Vector) -> Vector:
        """A start in the larger space."""
        return as_lists(Blocks([as_vector(x)] * len(self.A.operators)))

    def primal(self, z: Vector) -> Vector:
        """The solution ``x``, from a zero of ``A + B``."""
        return as_lists(self.B.project(as_vector(z))[0])


class KuhnTuckerEmbedding(nn.Module):
    """``0 ∈ Ax + Σ Lₖ*Bₖ Lₖx`` and its dual as one inclusion in ``(x, y*)`` (Combettes 2024, Examples 3.20, 3.21).

    Args:
        A: an operator; zero if omitted.
        B: an operator, or a list of them.
        L: a linear map for each ``B``; the identity if omitted.

    Attributes:
        A: ``A × B⁻¹``, used through its resolvent.
        Q: the `Skew` operator of ``L``. It has a resolvent too, so it also serves as a method's ``B``.
    """

    def __init__(
        self,
        A: MonotoneOperator | None = None,
        *,
        B: MonotoneOperator | Sequence[MonotoneOperator],
        L: LinearOperator | Sequence[LinearOperator] | None = None,
    ) -> None:
        super().__init__()
        A, B, L = _terms(A, B, L, "KuhnTuckerEmbedding")
        self.A, self.Q = Product([A, B.inverse()]), Skew(L)

    def lift(self, x: Vector) -> Vector:
        """A start in the larger space, with a dual of zero."""
        x = as_vector(x)
        return as_lists(Blocks([x, zeros_like(self.Q.L(x))]))

    def primal(self, z: Vector) -> Vector:
        """The solution ``x``, from a zero of ``A + Q``."""
        return as_lists(z[0])

    def dual(self, z: Vector) -> Vector:
        """The dual solution ``y* ∈ BLx``, from a zero of ``A + Q``."""
        return as_lists(z[1])


class SaddleEmbedding(nn.Module):
    """``0 ∈ Ax + Σ Lₖ*Bₖ Lₖx`` with ``y = Lx`` as a constraint, in ``((x, y), v*)`` (Combettes 2024, Example 3.23).

    Args:
        A: an operator; zero if omitted.
        B: an operator, or a list of them.
        L: a linear map for each ``B``; the identity if omitted.

    Attributes:
        A: ``(A × B) × 0``. Nothing is inverted, so it is single-valued if ``A`` and ``B`` are.
        Q: the `Skew` operator of ``(x, y) ↦ Lx − y``, which is ``√(1 + ‖L‖²)``-Lipschitz.
    """

    def __init__(
        self,
        A: MonotoneOperator | None = None,
        *,
        B: MonotoneOperator | Sequence[MonotoneOperator],
        L: LinearOperator | Sequence[LinearOperator] | None = None,
    ) -> None:
        super().__init__()
        A, B, L = _terms(A, B, L, "SaddleEmbedding")
        self.A, self.Q = Product([Product([A, B]), Zero()]), Skew(_Gap(L))

    def lift(self, x: Vector) -> Vector:
        """A start in the larger space, with ``y = Lx`` and a dual of zero."""
        x = as_vector(x)
        y = self.Q.L.get_submodule("L")(x)
        return as_lists(Blocks([Blocks([x, y]), zeros_like(y)]))

    def primal(self, z: Vector) -> Vector:
        """The solution ``x``, from a zero of ``A + Q``."""
        return as_lists(z[0][0])

    def dual(self, z: Vector) -> Vector:
        """The dual solution ``v* ∈ BLx``, from a zero of ``A + Q``."""
        return as_lists(z[1])


class _Gap(LinearOperator):
    """``(x, y) ↦ Lx − y``."""

    def __init__(self, L: LinearOperator) -> None:
        super().__init__()
        self.L = L

    def forward(self, x: Vector) -> Vector:
        return self.L(x[0]) - x[1]

    def adjoint(self, y: Vector) -> Vector:
        return Blocks([self.L.adjoint(y), -y])

    def norm_bound(self) -> Scalar:
        return (1 + self.L.norm_bound() ** 2) ** 0.5

    def prepare(self, x: Vector) -> Self:
        return self.replace(L=self.L.prepare(x[0]))


def _terms(A: object, B: object, L: object, owner: str) -> tuple[MonotoneOperator, MonotoneOperator, LinearOperator]:
    first = Zero() if A is None else monotone(A, owner)
    if not isinstance(B, Sequence):
        return first, monotone(B, owner), Identity() if L is None else linear(L, owner)
    maps = [Identity() for _ in B] if L is None else L
    if not isinstance(maps, Sequence) or len(maps) != len(B):
        raise ValueError(f"{owner} got a list of {len(B)} operators as B, so L must be a list of {len(B)} maps.")
    return first, Product(B), Stack(maps)
