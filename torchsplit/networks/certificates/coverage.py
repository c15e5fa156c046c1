"""Whether a certificate says anything about the output that the caller gets, in one plain sentence."""

from typing import Any, Literal, TypeAlias

from ...iterations.core.roles import Operators
from ...learned.activations import LocalWeights
from .report import shown

Covers: TypeAlias = Literal["output", "guide", "limit"]

NOTHING = "Nothing is proved of this output"
FREE = (
    f"{NOTHING}. The network has a free part, whose weights are unconstrained, and the theorem is only about the "
    "limit that it would reach if it ran for ever. For a guarantee, wrap an imaging network in ts.imaging.Confined, "
    "or let a firmly nonexpansive prox such as prox-gray do the learning."
)
UNBOUNDED = (
    f"{NOTHING}: the theorem is about the limit of the iteration, and does not say how near this output is to it. For "
    "a bound on that distance, add a strongly monotone term such as SquaredL2, and keep to one term that is not "
    "smooth, acting on x itself and not on Lx. For other bounds, use an Unrolled of a method that has a gain bound, or "
    "ts.imaging.Confined."
)
UNKNOWN = (
    f"{NOTHING}, nor of the iteration's limit, since a hypothesis is unknown. ts.audit can measure the network's gain."
)
AROUND = (
    f"{NOTHING}, since the code around its splitting networks is not checked. For a guarantee, certify such a network "
    "by itself, or wrap an imaging module in ts.imaging.Confined."
)
CUT_SHORT = f"{NOTHING}: in training mode this model stops before its last solve. Call eval() first."
ENDS_IN = (
    "This output is what its {} returned, so that layer's certificate below describes it. Nothing is claimed of the "
    "code that made the layer's input."
)


def is_made_from_data(ops: Operators) -> bool:
    """Whether a model has computed one of these operators from the measurement."""
    return any(vars(part).get("is_made_from_data") for part in ops.parts())


def is_guided(ops: Operators) -> bool:
    """Whether these operators depend on a guide, which a bound holds fixed."""
    return is_made_from_data(ops) or any(isinstance(part, LocalWeights) for part in ops.parts())


def coverage(
    status: str, gain: Any, error: Any, *, ops: list[Operators], free: bool, unrolled: bool, start_is_held: bool
) -> tuple[Covers, str]:
    """What a call's conclusions cover, and the sentence that says so. ``gain`` and ``error`` are plain values.

    An equilibrium's gain is that of the exact solution, so it speaks of the output only through an error bound.
    """
    if status == "unknown" or free or (error is None and (gain is None or not unrolled)):
        return "limit", UNKNOWN if status == "unknown" else FREE if free else UNBOUNDED
    word = "Proved" if status == "proved" else "On what you declared, this follows"
    near = [] if error is None else [f"is within {shown(error)} of its problem's one solution"]
    if any(map(is_made_from_data, ops)):
        claimed = near[0] if near else f"has a gain of at most {shown(gain)}"
        return "guide", (
            f"{word} for a fixed guide, scale, start and weights: the output {claimed}. The model computes those from "
            "the data, so its gain has no bound."
        )
    if gain is None:
        claimed = f"{near[0]}. Its gain has no bound."
    else:
        moves = f"moves at most {shown(gain)} times as far as the measurement does"
        bounds = [moves + " if the start is fixed" * start_is_held, *near] if unrolled else [*near, ""]
        claimed = ", and ".join(bounds) + ("." if unrolled else f"that solution {moves}.")
    if any(map(is_guided, ops)):
        return "guide", f"{word} for a fixed guide: the output {claimed} The guide itself may move with the data."
    return "output", f"{word} of this output: it {claimed}"
