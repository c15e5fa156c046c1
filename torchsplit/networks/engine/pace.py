"""How often a solve checks for a stop, and from when it accelerates.

A check and an extrapolation cost a few dozen passes over the state, so they pay soonest where an iteration is dear.
The pace depends on the kinds of operator and the size of one sample, never on values or on the batch, so each sample
takes the path that it would take alone.
"""

from collections.abc import Iterator
from itertools import count, repeat
from typing import NamedTuple

from torch import nn

from ...iterations.core.plan import Plan, State
from ...linear.base import Identity, LinearOperator
from ...linear.gradient import Gradient
from ...linear.mask import Mask
from ...linear.stack import Stack
from ...spaces import leaves
from .options import Options

CHECKS_PER_LENGTH = 8
LONGEST = 64


class Pace(NamedTuple):
    """The length of each sweep between two checks, and the iteration before which nothing is extrapolated."""

    sweeps: Iterator[int]
    patience: int


def pace_of(plan: Plan, state: State, options: Options) -> Pace:
    """The pace of a solve. A given ``check_every`` is kept to throughout."""
    if options.check_every is not None:
        return Pace(repeat(options.check_every), 0)
    parts = parts_of(plan)
    if any(".learned." in type(part).__module__ or type(part).__name__ == "Convolution" for part in parts):
        return Pace(_doubling(2, 4 * CHECKS_PER_LENGTH), 0)
    maps = [part for part in parts if isinstance(part, LinearOperator)]
    is_image = sum(t[0].numel() for t in leaves(state.point)) >= 2**14
    if is_image and all(isinstance(L, Identity | Gradient | Mask | Stack) for L in maps):
        # Such an iteration is itself a few passes, and on total variation extrapolating gains nothing this early.
        return Pace(_doubling(16, CHECKS_PER_LENGTH), 128)
    return Pace(_doubling(8, CHECKS_PER_LENGTH), 0)


def parts_of(plan: Plan) -> list[nn.Module]:
    """Every module within a plan's operators."""
    operators = [operator for operator in plan.ops.as_dict().values() if isinstance(operator, nn.Module)]
    return [part for operator in operators for part in operator.modules()]


def _doubling(first: int, checks: int) -> Iterator[int]:
    return (min(first * 2 ** min(n // checks, 8), LONGEST) for n in count())
