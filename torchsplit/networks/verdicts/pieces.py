"""A problem as a sum of pieces ``L*(kink + smooth)L``, whichever method holds it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...iterations.core.base import depends_on_step
from ...iterations.core.inclusion import summands_of
from ...iterations.core.roles import Operators
from ...linear.base import Identity
from ...operators.arithmetic import Scaled, Sum
from ...operators.base import MonotoneOperator, Zero, is_smooth
from ...operators.calculus.product import Product
from ...operators.calculus.shifted import Shifted
from ...operators.closed_forms.exponential import ExponentialCone
from ...operators.closed_forms.losses import Constant
from ...operators.closed_forms.sets import ConvexSet, SecondOrderCone
from ...operators.closed_forms.spectral import SemidefiniteCone
from ...operators.coefficients import ClosedForm
from ...operators.inner.iterated import Iterated
from ...spaces import Vector, as_scalar


class Piece(NamedTuple):
    """The ``kink`` is used through its resolvent, and the ``smooth`` operators are evaluated.

    A piece with the letter ``B`` owns the dual variable, or its block number ``block``. ``partner`` is its ``D⁻¹``,
    and ``modulus`` its strong monotonicity in ``x``, if that is known.
    """

    letter: str
    kink: Any
    smooth: list[Any]
    L: Any = None
    block: int | None = None
    partner: Any = None
    modulus: Any = None

    def image(self, x: Vector) -> Vector:
        """``Lx``."""
        return x if self.L is None else self.L(x)

    def back(self, v: Vector) -> Vector:
        """``L*v``."""
        return v if self.L is None else self.L.adjoint(v)


def pieces_of(method: Any, ops: Operators, x: Vector) -> list[Piece] | None:
    """The pieces of a method's problem, or ``None`` if they are unknown.

    A method whose problem is no `Inclusion` may state its terms in ``_summands(ops)``.
    """
    if depends_on_step(ops) or method.step_moves_solution:
        return None
    partner = None if type(getattr(ops, "D_inverse", Zero())) is Zero else ops.D_inverse
    plain = ops if partner is None else ops.replace(D_inverse=Zero())
    terms: list[Any] = method._summands(ops) if hasattr(method, "_summands") else summands_of(method.problem, plain)
    pieces = []
    for letter, T, L in terms:
        maps = L is not None and T.block_operators and partner is None and L.stacked_maps()
        for block, (part, K) in enumerate(zip(T.block_operators, maps, strict=True)) if maps else [(None, (T, L))]:
            K = None if type(K) is Identity else K
            mu = part.strong_monotonicity if K is None else None
            if letter in "CQ":
                pieces.append(Piece(letter, None, list(part.operators) if type(part) is Sum else [part], modulus=mu))
            elif letter == "B" and partner is not None:
                pieces.append(Piece(letter, part, [], K, block, partner))
            else:
                pieces.append(Piece(letter, *_split(part, x if K is None else K(x)), K, block, modulus=mu))
    usable = all((p.kink is None or p.kink.has_resolvent) and all(T.has_forward for T in p.smooth) for p in pieces)
    return pieces if pieces and usable else None


def _split(T: Any, like: Vector) -> tuple[Any, list[Any]]:
    """A closed form stays a kink unless it is affine, since evaluating a sharp bend would magnify an error."""
    kink: Any
    if type(T) is Zero:
        return None, []
    if T.block_operators:
        kinks, smooth = zip(*map(_split, T.block_operators, like), strict=True)
        rows = [[parts[n] if n < len(parts) else Zero() for parts in smooth] for n in range(max(map(len, smooth)))]
        kink = Product([Zero() if kink is None else kink for kink in kinks]) if any(kinks) else None
        return kink, [Product(row) for row in rows]
    if type(T) is Sum and not is_smooth(T):
        evaluated = [is_smooth(part) and (part.slope is not None or not T.has_resolvent) for part in T.operators]
        rest = [part for part, known in zip(T.operators, evaluated, strict=True) if not known]
        kink, smooth = _split(rest[0], like) if len(rest) == 1 else (Sum(rest), [])
        return kink, [*smooth, *[part for part, known in zip(T.operators, evaluated, strict=True) if known]]
    if not T.has_resolvent or (is_smooth(T) and not (isinstance(T, ClosedForm) and T.linear_part() is None)):
        return None, list(T.operators) if type(T) is Sum else [T]
    if type(T) is Shifted and isinstance(like, Tensor):
        return T.replace(offset=0 * T.offset), [Constant(T.offset.detach()).prepare(like)]
    return T, []


def is_set(T: Any) -> bool:
    """Whether an operator only confines, so that its values have no size of their own."""
    if type(T) in (Scaled, Shifted):
        return is_set(T.operator) and not (type(T) is Shifted and torch.as_tensor(T.offset).any())
    return (
        all(map(is_set, T.block_operators))
        if T.block_operators
        else getattr(T, "confines", isinstance(T, ConvexSet | Zero))
    )


def holds_set(T: Any) -> bool:
    """Whether a set is among an operator's terms."""
    return is_set(T) or any(isinstance(part, ConvexSet) for part in T.modules())


def confines(piece: Piece) -> bool:
    """Whether a piece has a domain that is not the whole space, and is cheap to project onto."""
    return (
        piece.kink is not None
        and piece.partner is None
        and not piece.kink.has_full_domain
        and takes_any_step(piece.kink)
    )


def cone_axes(T: Any) -> tuple[int, ...]:
    """The dimensions along which entries form one cone, if a prepared operator is made of cones with any apex."""
    if type(T) is Shifted and is_set(T):
        return cone_axes(T.operator)
    return (
        (-2, -1) if type(T) is SemidefiniteCone else (T.dim,) if type(T) in (SecondOrderCone, ExponentialCone) else ()
    )


def takes_any_step(T: MonotoneOperator) -> bool:
    """Whether the resolvent costs the same at every step."""
    return not any(
        isinstance(part, Iterated) or getattr(part, "natural_step", None) is not None for part in T.modules()
    )


def onto_domain(T: MonotoneOperator, u: Vector) -> Vector:
    """The projection onto the domain, which is the resolvent at a vanishing step."""
    return T.resolvent(u, torch.finfo(as_scalar(0.0, u).dtype).eps ** 4 * as_scalar(1.0, u))


def by_entries(T: Any, steps: Tensor) -> Callable[[Tensor], Tensor] | None:
    """The resolvent with a step for each entry, if the operator acts entry by entry."""
    if type(T) is Shifted:
        J = by_entries(T.operator, steps)
        return J and (lambda u: T.center + J(u - T.center - steps * T.offset))
    if type(T) is Sum:  # A function of each entry, and then a box.
        maps: list[Any] = [by_entries(part, steps) for part in sorted(T.operators, key=is_set)]
        return (lambda u: maps[1](maps[0](u))) if len(maps) == 2 and all(maps) else None
    stepped = T.with_entry_steps(steps)
    return None if stepped is None else lambda u: stepped.resolvent(u, 1.0)
