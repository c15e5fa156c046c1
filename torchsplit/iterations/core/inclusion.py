"""A method's problem as data."""

from enum import Enum
from typing import NamedTuple, Self

from ...linear.base import LinearOperator
from ...operators.base import MonotoneOperator, Zero
from ...spaces import Vector
from .roles import Operators


class Term(Enum):
    """A monotone term, with the letters of its operators."""

    A = "Ax"
    B = "Bx"
    C = "Cx"
    Q = "Qx"
    LB = "L*B(Lx)"
    LBD = "L*(B □ D)(Lx)"


class Inclusion(str):
    """The problem that zero lies in a sum of terms. It is also its own formula, as a string.

    Example:
        >>> from torchsplit.iterations import Inclusion, Term
        >>> Inclusion(Term.A, Term.C)
        '0 ∈ Ax + Cx'
    """

    terms: tuple[Term, ...]

    def __new__(cls, *terms: Term) -> Self:
        inclusion = super().__new__(cls, "0 ∈ " + " + ".join(term.value for term in terms))
        inclusion.terms = terms
        return inclusion

    def __getnewargs__(self) -> tuple[Term, ...]:  # type: ignore[override]
        return self.terms


def terms_of(problem: str) -> tuple[Term, ...]:
    """The terms of a problem, or none if it is no such sum. A user's method may spell an `Inclusion` out."""
    if isinstance(problem, Inclusion):
        return problem.terms
    terms = tuple(term for term in Term if term.value in problem)
    spelled = sorted(problem.removeprefix("0 ∈ ").removesuffix(" = 0").split(" + "))
    return terms if spelled == sorted(term.value for term in terms) else ()


def as_posed(problem: str, ops: Operators) -> str:
    """A problem's formula, without the operators that were left out."""
    if not isinstance(problem, Inclusion):
        return str(problem)
    terms = [Term.LB if term is Term.LBD and type(ops.D_inverse) is Zero else term for term in problem.terms]
    given = [term for term in terms if type(getattr(ops, "B" if "B" in term.name else term.name)) is not Zero]
    return str(Inclusion(*given or terms))


class Summand(NamedTuple):
    """One term ``L*·operator·L`` of a problem, with the letter of the role that holds it. No ``L`` is the identity."""

    letter: str
    operator: MonotoneOperator
    L: LinearOperator | None = None

    def image(self, x: Vector) -> Vector:
        """``Lx``."""
        return x if self.L is None else self.L(x)

    def back(self, v: Vector) -> Vector:
        """``L*v``."""
        return v if self.L is None else self.L.adjoint(v)


def summands_of(problem: str, ops: Operators) -> list[Summand]:
    """The terms of a problem that are not zero, or none if it is no plain sum."""
    terms = terms_of(problem)
    if Term.LBD in terms and type(ops.D_inverse) is not Zero:
        return []
    found = [
        Summand("B", ops.B, ops.L) if term in (Term.LB, Term.LBD) else Summand(term.name, getattr(ops, term.name))
        for term in terms
    ]
    return [term for term in found if type(term.operator) is not Zero]
