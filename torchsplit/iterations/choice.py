"""Pick a method from what the operators declare."""

from dataclasses import dataclass, field
from typing import Any

import torch

from ..linear.base import Identity, LinearOperator
from ..operators.arithmetic import Sum
from ..operators.base import MonotoneOperator, cocoercivity_of, lipschitz_of
from ..operators.calculus.composite import Composite
from ..operators.calculus.product import Product
from ..operators.closed_forms.affine import Affine
from ..operators.inner.iterated import Explicit
from ..operators.requirements import linear, monotone
from .blocks.saddle import SaddleSplitting
from .core.base import Iteration
from .core.roles import Linear, Monotone, Partner, is_list
from .methods.chambolle_pock import ChambollePock
from .methods.combettes_pesquet import CombettesPesquet
from .methods.condat_vu import CondatVu
from .methods.davis_yin import DavisYin
from .methods.douglas_rachford import DouglasRachford
from .methods.euler import Euler
from .methods.forward_backward import ForwardBackward
from .methods.half_forward import ForwardBackwardHalfForward
from .methods.projective import ProjectiveSplitting
from .methods.proximal_point import ProximalPoint
from .methods.tseng import Tseng


def choose(
    *,
    A: Monotone = None,
    B: Monotone = None,
    C: Monotone = None,
    Q: Monotone = None,
    L: Linear = None,
    D: Partner = None,
) -> Iteration:
    """A method for ``0 ∈ Ax + L*(B □ D)(Lx) + Cx + Qx``, holding these operators. Its ``reason`` says why.

    A letter is a preference. An operator that lacks what its letter needs moves to a role that it fits: a ``C`` that
    is only Lipschitz becomes ``Q``, and an ``A`` without a resolvent is evaluated. The dual is the chosen method's.

    Args:
        A: used through its resolvent.
        B: used through its resolvent.
        C: α-cocoercive.
        Q: monotone and β-Lipschitz.
        L: the linear map in ``L*BL``; the identity if omitted.
        D: the partner of ``B`` in the parallel sum; none if omitted.
    """
    terms = _Terms()
    composite = L is not None or D is not None or is_list(B)
    if composite and B is None:
        raise ValueError("choose got L or D without B. They belong to the term L*(B □ D)L.")
    given: dict[str, Any] = {"A": A, "B": None if composite else B, "C": C, "Q": Q}
    for letter, operator in given.items():
        if operator is not None:
            terms.add(letter, Product(list(operator)) if is_list(operator) else monotone(operator, "choose"))
    if composite:
        terms.add_composite(B, L, D)
    if not terms.findings:
        raise ValueError("choose needs at least one operator.")
    plain = not terms.composite and len(terms.resolved) <= (1 if terms.lipschitzian else 2)
    method, merit = _plain(terms) if plain else _primal_dual(terms)
    method.reason = f"{type(method).__name__}: {'; '.join(terms.findings)}. {merit}"
    return method


def is_well_cocoercive(F: MonotoneOperator) -> bool:
    """Whether ``F`` allows as long a step as ``C`` as it does as ``Q``, and training cannot change that."""
    alpha, beta = cocoercivity_of(F), lipschitz_of(F)
    if alpha is None or beta is None:
        return False
    # A learnable matrix that is symmetric now need not stay so.
    drifts = any(type(part) is Affine and part.M.requires_grad for part in F.modules())
    if drifts or (any(parameter.requires_grad for parameter in F.parameters()) and not F.is_subdifferential):
        return False
    return bool(torch.as_tensor((beta == 0) | (2 * alpha * beta >= 1)).all())


@dataclass
class _Terms:
    """A problem's terms, sorted by how they will be used."""

    resolved: list[Any] = field(default_factory=list)
    cocoercive: list[Any] = field(default_factory=list)
    lipschitzian: list[Any] = field(default_factory=list)
    composite: list[tuple[Any, Any, Any]] = field(default_factory=list)
    findings: list[str] = field(default_factory=list)
    listed: bool = False

    def add(self, letter: str, operator: MonotoneOperator) -> None:
        subject = f"{letter} = {type(operator).__name__}"
        smooth = operator.has_forward and lipschitz_of(operator) is not None
        alpha = cocoercivity_of(operator)
        # The resolvent of an `Explicit` is an inner iteration on its forward.
        if operator.has_resolvent and (not smooth or (letter in ("A", "B") and not isinstance(operator, Explicit))):
            self.resolved.append(operator)
            self.findings.append(f"{subject} has a resolvent")
        elif not smooth and type(operator) is Sum:
            for term in operator.operators:
                self.add(f"{letter}'s term", term)
        elif not smooth:
            raise ValueError(
                f"No method can use {subject}. Give it a resolvent, or a forward and a Lipschitz constant."
            )
        elif is_well_cocoercive(operator) or (letter == "C" and alpha is not None and torch.as_tensor(alpha > 0).all()):
            self.cocoercive.append(operator)
            self.findings.append(f"{subject} is cocoercive")
        else:
            self.lipschitzian.append(operator)
            self.findings.append(f"{subject} is monotone and Lipschitz")

    def add_composite(self, B: Any, L: Any, D: Any) -> None:
        self.listed = is_list(B)
        if any(
            part is not None and (is_list(part) != self.listed or (self.listed and len(part) != len(B)))
            for part in (L, D)
        ):
            raise ValueError("choose needs B, L and D to be lists of one length, or single operators.")
        columns = [[None] * len(B) if part is None else part for part in (B, L, D)] if self.listed else [[B], [L], [D]]
        for term, given, partner in zip(*columns, strict=True):
            inner = Identity() if given is None else linear(given, "choose")
            if partner is None and (not monotone(term, "choose").has_resolvent or isinstance(term, Explicit)):
                self.add("L*BL", Composite(term, inner))
            else:
                self.composite.append((term, inner, None if partner is None else monotone(partner, "choose")))
                where = f"after L = {type(inner).__name__}{'' if partner is None else ', in a parallel sum'}"
                self.findings.append(f"B = {type(term).__name__} has a resolvent and acts {where}")


def _total(operators: list[Any]) -> Any:
    return Sum(operators) if len(operators) > 1 else operators[0] if operators else None


def _plain(terms: _Terms) -> tuple[Iteration, str]:
    A, B = [*terms.resolved, None, None][:2]
    C, Q = _total(terms.cocoercive), _total(terms.lipschitzian)
    if Q is not None and C is not None:
        return ForwardBackwardHalfForward(A, C, Q), "It evaluates the Lipschitz part twice, and the other part once."
    if Q is not None:
        return Tseng(A, Q), "One forward step could diverge, and it corrects that with a second."
    if B is not None and C is not None:
        return DavisYin(A, B, C), "It takes two resolvents and one forward step, with no dual variable."
    if B is not None:
        return DouglasRachford(A, B), "It takes the two resolvents in turn, at any step."
    if C is None:
        return ProximalPoint(A), "There is nothing to split."
    if A is None:
        return Euler(C), "One forward step is enough."
    return ForwardBackward(A, C), "One forward step and one resolvent are enough."


def _primal_dual(terms: _Terms) -> tuple[Iteration, str]:
    A = terms.resolved[0] if terms.resolved else None
    rows = terms.composite + [(term, Identity(), None) for term in terms.resolved[1:]]
    inverses = [D.inverse() for _, _, D in rows if D is not None]
    C, Q = _total(terms.cocoercive), _total(terms.lipschitzian)
    columns: list[Any] = [list(column) for column in zip(*rows, strict=True)]
    B, L, D = columns if terms.listed or len(rows) > 1 else rows[0]
    D = D if inverses else None
    bounded = all(_has_bound(inner) for inner in columns[1])
    if not bounded and C is None and Q is None and D is None:
        return ProjectiveSplitting(A, B, L), "L has no certain bound on its norm, and this method needs none."
    if not bounded or not all(M.has_forward and lipschitz_of(M) is not None for M in inverses):
        couplings = {(k, 0): inner for k, inner in enumerate(columns[1])}
        method = SaddleSplitting([A], columns[0], couplings, C=[C], Q=[Q], D=columns[2])
        cause = "It takes D through its resolvent" if bounded else "It needs no bound on the norm of L"
        return method, f"{cause}. Its start and its solution are lists of one block: [x]."
    if Q is not None or any(cocoercivity_of(M) is None for M in inverses):
        Q = _total(terms.cocoercive + terms.lipschitzian)
        return CombettesPesquet(A, B, L, D, Q), "It inverts no linear map, and needs no cocoercivity."
    if C is not None or D is not None:
        return CondatVu(A, B, L, C, D), "It inverts no linear map, and evaluates the smooth terms once."
    return ChambollePock(A, B, L), "It takes the resolvents in turn, and inverts no linear map."


def _has_bound(L: LinearOperator) -> bool:
    if L.evidence() == "unknown":
        return False
    try:
        L.norm_bound()
    except NotImplementedError:
        return False
    return True
