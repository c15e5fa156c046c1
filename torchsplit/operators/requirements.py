"""What a construction asks of the operators that it is built from."""

from typing import Any

from ..linear.base import LinearOperator
from .base import MonotoneOperator
from .weak import is_weak


def monotone(A: Any, owner: str) -> MonotoneOperator:
    """``A``, if it is a monotone operator."""
    if not isinstance(A, MonotoneOperator):
        raise TypeError(f"{owner} takes a MonotoneOperator, not {type(A).__name__}.")
    return A


def resolvable(A: Any, owner: str) -> MonotoneOperator:
    """``A``, if it is a monotone operator with a resolvent."""
    if not monotone(A, owner).has_resolvent:
        raise TypeError(f"{owner} needs an operator with a resolvent, and {type(A).__name__} has none.")
    return A


def single_valued(A: Any, owner: str, remedy: str) -> MonotoneOperator:
    """``A``, if it is a monotone operator with a `forward`."""
    if is_weak(A):
        raise ValueError(f"{owner} needs a monotone operator, and a prior with an amplification above 1 is not one.")
    if not monotone(A, owner).has_forward:
        raise TypeError(f"{owner} needs a single-valued operator, and {type(A).__name__} is not one. {remedy}")
    return A


def linear(L: Any, owner: str) -> LinearOperator:
    """``L``, if it is a linear map."""
    if not isinstance(L, LinearOperator):
        raise TypeError(f"{owner} takes a LinearOperator as L, not {type(L).__name__}. Wrap a matrix in Matrix.")
    return L
