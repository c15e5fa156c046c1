"""The role ``V``: a subspace, or a translate of one, given by its normal cone."""

from typing import Any

from ...operators.base import MonotoneOperator, Zero
from ...operators.calculus.embeddings import Consensus
from ...operators.calculus.product import Product
from ...operators.closed_forms.flats import AffineSet, Hyperplane, Subspace
from ...operators.closed_forms.sets import Point


def check_flat(method: str, V: Any, remedy: str) -> None:
    """Refuse a ``V`` of ours that is not flat. A user's own operator is taken on their word."""
    if not isinstance(V, MonotoneOperator):
        raise TypeError(f"{method} needs a MonotoneOperator as V, such as Subspace(M), not {type(V).__name__}.")
    if not (V.has_resolvent and (_is_flat(V) or V.evidence() != "proved")):
        raise ValueError(
            f"{method} needs a subspace as V (Subspace, AffineSet, Hyperplane, Consensus or a Product of them), "
            f"not {type(V).__name__}. {remedy}"
        )


def flat_hypothesis(V: MonotoneOperator) -> tuple[str, None]:
    """The condition on ``V``, for a certificate."""
    return f"V is an affine subspace{'' if _is_flat(V) else ', as declared'}", None


def _is_flat(V: MonotoneOperator) -> bool:
    if isinstance(V, Product):
        return all(_is_flat(part) for part in V.operators)
    return isinstance(V, (Subspace, AffineSet, Hyperplane, Consensus, Point, Zero))
