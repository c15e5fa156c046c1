"""What each letter asks of an operator, and the operators of one call."""

from collections.abc import Callable, Sequence
from typing import Any, Protocol, TypeAlias

from torch import Tensor, nn

from ...checks import require
from ...linear.base import Identity, LinearOperator
from ...linear.stack import Stack
from ...operators.arithmetic import Sum
from ...operators.base import MonotoneOperator, Zero, cocoercivity_of, lipschitz_of
from ...operators.calculus.product import Product
from ...operators.weak import is_weak
from ...spaces import Scalar, Vector

Monotone: TypeAlias = MonotoneOperator | Sequence[MonotoneOperator] | None
Linear: TypeAlias = LinearOperator | Sequence[LinearOperator] | None
Partner: TypeAlias = MonotoneOperator | Sequence[MonotoneOperator | None] | None

Prepared: TypeAlias = list[tuple[Any, Any]]
"""Pairs of an operator and its prepared form, so that layers that share an operator prepare it once."""


class Inversion(Protocol):
    """``(K + γA)⁻¹``."""

    def solve(self, u: Vector, start: Vector) -> Vector:
        """The preimage of ``u``. An inner iteration begins at ``start``."""


class Operators:
    """The operators of one call, as attributes named by their letters.

    A list has become a `Product` or a `Stack`, an omitted ``A``, ``C`` or ``Q`` is `Zero`, and an omitted ``L`` is
    `Identity`. ``D`` appears as ``D_inverse``, which is `Zero` where ``D`` is omitted.
    """

    A: MonotoneOperator
    B: MonotoneOperator
    C: MonotoneOperator
    Q: MonotoneOperator
    L: LinearOperator
    D_inverse: MonotoneOperator
    B_inverse: MonotoneOperator
    """``B⁻¹``, ready for its resolvent, in the methods that work on the dual."""
    K: Any
    U: Any
    """These two are strongly monotone."""
    V: MonotoneOperator
    T: Callable[[Vector], Vector]
    # What some methods work out once a call.
    inversion: Inversion
    skew: MonotoneOperator
    origin: Vector
    z: Vector
    norm_estimate: Callable[[], Tensor]
    rho: Tensor
    index: Tensor
    curvature: Scalar
    default_step: Scalar
    shrink: Scalar
    slack: Scalar
    units: Scalar

    def __init__(self, operators: dict[str, Any]) -> None:
        self.letters = list(operators)
        for letter, operator in operators.items():
            setattr(self, letter, operator)

    def as_dict(self) -> dict[str, Any]:
        """The operators by name."""
        return {letter: getattr(self, letter) for letter in self.letters}

    def replace(self, **operators: Any) -> "Operators":
        """A copy with some operators replaced or added."""
        return Operators({**self.as_dict(), **operators})

    def cocoercivity(self, letter: str) -> Any:
        """The cocoercivity constant of an operator whose role guarantees one."""
        return cocoercivity_of(getattr(self, letter))

    def lipschitz(self, letter: str) -> Any:
        """The Lipschitz constant of an operator whose role guarantees one."""
        return lipschitz_of(getattr(self, letter))

    def parts(self) -> list[nn.Module]:
        """Every module within the operators."""
        operators = [operator for operator in self.as_dict().values() if isinstance(operator, nn.Module)]
        return [part for operator in operators for part in operator.modules()]


def is_list(value: Any) -> bool:
    """Whether a role was given several operators."""
    return isinstance(value, list | tuple | nn.ModuleList)


def check_role(method: str, letter: str, given: Any, composite: bool) -> None:
    """Refuse an operator that lacks what its letter needs, and name a method that would take it.

    Args:
        method: the name of the method that was asked.
        letter: the role. Letters other than A, B, C, D, L and Q are left to the method.
        given: an operator or a list of them.
        composite: whether the method has a term ``L* B L``, which the suggestion must then have too.
    """
    if letter not in ("A", "B", "C", "D", "L", "Q"):
        return
    if is_list(given):
        if len(given) == 0:
            raise ValueError(f"{method} got an empty list as {letter}.")
        for operator in given:
            if operator is not None or letter != "D":
                check_role(method, letter, operator, composite)
        return
    name = type(given).__name__
    kind = LinearOperator if letter == "L" else MonotoneOperator
    if not isinstance(given, kind):
        hint = " Wrap a matrix in Matrix(M)." if letter == "L" and isinstance(given, Tensor) else ""
        raise TypeError(f"{method} needs a {kind.__name__} as {letter}, not {name}.{hint}")
    if isinstance(given, MonotoneOperator) and not is_weak(given):  # A weak one is checked with the call's terms.
        _check_monotone(method, letter, given, composite)


def _check_monotone(method: str, letter: str, operator: MonotoneOperator, composite: bool) -> None:
    name = type(operator).__name__
    if letter in "AB":
        if not operator.has_resolvent:
            raise ValueError(
                f"{method} uses {letter} through its resolvent, but {name} has none. {_remedy(operator, composite)}"
            )
    elif letter == "D":
        inverse = operator.inverse()
        if not inverse.has_forward or lipschitz_of(inverse) is None:
            raise ValueError(
                f"{method} needs a D whose inverse is Lipschitz and has a closed form, but {name} has no such inverse. "
                "Use SaddleSplitting, which takes D through its resolvent."
            )
    elif not operator.has_forward:
        raise ValueError(
            f"{method} evaluates {letter}, but {name} is not single-valued. {_remedy(operator, composite)}"
        )
    else:
        alpha = cocoercivity_of(operator) if letter == "C" else None
        if alpha is None and lipschitz_of(operator) is None:
            needs = "cocoercive" if letter == "C" else "Lipschitz"
            remedy = _remedy(operator, composite)
            raise ValueError(f"{method} needs a {needs} {letter}, but {name} declares no such constant. {remedy}")
        require(
            letter == "Q" or (alpha is not None and alpha > 0),
            f"{method} needs a cocoercive C, but {name} is only Lipschitz. Use {_lipschitz_method(composite)}.",
            explains_nan=True,  # The range of the step is empty.
        )


def _lipschitz_method(composite: bool) -> str:
    return "CombettesPesquet(A=..., B=..., L=..., Q=...)" if composite else "Tseng(A=..., Q=...)"


def _remedy(operator: MonotoneOperator, composite: bool) -> str:
    if operator.has_resolvent:
        method = "ChambollePock(A=..., B=..., L=...)" if composite else "DouglasRachford(A=..., B=...)"
        return f"Use {method}, which needs only resolvents."
    if operator.has_forward and cocoercivity_of(operator) is not None:
        return f"Pass it as C to {'CondatVu' if composite else 'ForwardBackward'}."
    if operator.has_forward and lipschitz_of(operator) is not None:
        return f"Pass it as Q to {_lipschitz_method(composite)}."
    return "Give it a resolvent, for DouglasRachford, or a forward and a Lipschitz constant, for Tseng."


def prepare_once(operator: Any, like: Vector, prepared: Prepared) -> Any:
    """The operator prepared for inputs like ``like``, unless this call has done that already."""
    for original, result in prepared:
        if original is operator or (_terms(operator) and _terms(original) == _terms(operator)):
            return result
    result = operator.prepare(like) if hasattr(operator, "prepare") else operator
    prepared.append((operator, result))
    return result


def _terms(operator: Any) -> list[nn.Module]:
    """Each layer makes its own sum of a shared operator and the call's."""
    return list(operator.operators) if type(operator) is Sum else []


def assemble(method: str, roles: Sequence[str], given: dict[str, Any], x: Vector, prepared: Prepared) -> Operators:
    """Fill in omitted operators, join lists, and prepare each operator for the space that it acts on."""
    ops: dict[str, Any] = {}
    image = x
    if "L" in roles:
        ops["L"] = prepare_once(_linear(method, given), x, prepared)
        image = ops["L"](x)
    for letter in roles:
        operator: Any = given.get(letter)
        if letter == "D":
            ops["D_inverse"] = _partner_inverse(operator).prepare(image)
        elif letter != "L":
            if letter in ("A", "B", "C", "Q"):
                operator = Zero() if operator is None else Product(list(operator)) if is_list(operator) else operator
            on_image = letter == "B" and "L" in roles
            ops[letter] = operator.prepare(image) if on_image else prepare_once(operator, x, prepared)
    return Operators(ops)


def _linear(method: str, given: dict[str, Any]) -> LinearOperator:
    counts = {letter: _count(given[letter]) for letter in "BLD" if letter in given}
    if len(set(counts.values())) > 1:
        found = ", ".join(
            f"{letter} is {'one operator' if n is None else f'a list of {n}'}" for letter, n in counts.items()
        )
        raise ValueError(f"{method} needs B, L and D to be lists of one length, or single operators, but {found}.")
    L = given.get("L")
    if L is None:
        count = counts.get("B")
        return Identity() if count is None else Stack([Identity() for _ in range(count)])
    return Stack(list(L)) if is_list(L) else L


def _count(given: Any) -> int | None:
    parts = given.maps if isinstance(given, Stack) else given.operators if isinstance(given, Product) else given
    return len(parts) if is_list(parts) else None


def _partner_inverse(D: Any) -> MonotoneOperator:
    if D is None:
        return Zero()
    return Product([_partner_inverse(part) for part in D]) if is_list(D) else D.inverse()


def depends_on_step(ops: Operators) -> bool:
    """Whether the fixed points move with the step, as in plug-and-play."""
    return any(getattr(part, "depends_on_step", False) for part in ops.parts())
