"""Saddle points: two-player games and Lagrangians."""

from typing import Any

from torch import Tensor

from ..iterations.core.roles import Linear, Monotone
from ..iterations.methods.lagrangian_tseng import LagrangianTseng
from ..iterations.methods.tseng import Tseng
from ..linear.base import LinearOperator
from ..linear.matrix import Matrix
from ..operators.base import MonotoneOperator, Zero
from ..operators.calculus.skew import Skew
from ..operators.closed_forms.sets import Simplex


def two_player_game(
    coupling: LinearOperator | MonotoneOperator,
    minimiser: MonotoneOperator | None = None,
    maximiser: MonotoneOperator | None = None,
    **steps: Any,
) -> Tseng:
    """Solve ``min_x max_y f(x) + F(x, y) − g(y)``. The start and the solution are the list ``[x, y]``.

    Args:
        coupling: a linear map ``L`` for ``F = ⟨Lx, y⟩``, or ``Saddle(F, lipschitz=...)``.
        minimiser: ``∂f``, such as a constraint set.
        maximiser: ``∂g``.
        **steps: ``step`` and ``relaxation``, as the method that is returned takes them.
    """
    players = [Zero() if player is None else player for player in (minimiser, maximiser)]
    return Tseng(A=players, Q=Skew(coupling) if isinstance(coupling, LinearOperator) else coupling, **steps)


def matrix_game(M: Tensor, **steps: Any) -> Tseng:
    """Solve ``min_x max_y yᵀMx`` in mixed strategies. The start and the solution are the list ``[x, y]``.

    ``M`` has shape ``(m, n)`` or ``(batch, m, n)``. It is what the column player ``x`` pays the row player ``y``.

    Args:
        M: The payoffs.
        **steps: ``step`` and ``relaxation``, as the method that is returned takes them.
    """
    return two_player_game(Matrix(M), Simplex(), Simplex(), **steps)


def lagrangian_half_forward(A: Monotone, B: Monotone, L: Linear, C: Monotone, **steps: Any) -> LagrangianTseng:
    """Minimise ``f(x) + g(Lx) + h(x)``, where ``A = ∂f``, ``B = ∂g`` and ``C = ∇h`` (Combettes 2024, Example 8.50).

    Args:
        A: used through its resolvent.
        B: used through its resolvent.
        L: the linear map in ``L*BL``; the identity if omitted.
        C: α-cocoercive.
        **steps: ``step`` and ``relaxation``, as the method that is returned takes them.
    """
    return LagrangianTseng(A, B, L, C, **steps)
