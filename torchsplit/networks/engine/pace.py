"""How often a solve checks for a stop, and from when it accelerates.

A check and an extrapolation cost a few dozen passes over the state, so they pay soonest where an iteration is dear.
The pace depends on the kinds of operator and the size of one sample, never on values or on the batch, so each sample
takes the path that it would take alone.
"""

from collections.abc import Iterator
from itertools import count, repeat
from typing import NamedTuple

from ...component import Cost
from ...iterations.core.plan import Plan, State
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
    cost = max((getattr(part, "evaluation_cost", Cost.LIGHT) for part in plan.ops.parts()), default=Cost.LIGHT)
    if cost == Cost.HEAVY:
        return Pace(_doubling(2, 4 * CHECKS_PER_LENGTH), 0)
    if cost == Cost.LIGHT and sum(t[0].numel() for t in leaves(state.point)) >= 2**14:
        # Such an iteration is itself a few passes, and on total variation extrapolating gains nothing this early.
        return Pace(_doubling(16, CHECKS_PER_LENGTH), 128)
    return Pace(_doubling(8, CHECKS_PER_LENGTH), 0)


def _doubling(first: int, checks: int) -> Iterator[int]:
    return (min(first * 2 ** min(n // checks, 8), LONGEST) for n in count())
