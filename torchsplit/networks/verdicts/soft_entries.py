"""A step for the entries that the stiffest term does not reach.

A method's one step suits its stiffest entries. In the others, all that it does may be lost in rounding.
"""

import torch
from torch import Tensor

from ...iterations.core.inclusion import Summand
from ...operators.base import is_smooth
from ...spaces import Vector, chirp, norm, per_sample, ratio

SOFT = 1e-3
"""An entry is soft if the smooth terms react this much less there than in the stiffest."""


def relaxed(terms: list[Summand], x: Vector) -> Tensor | None:
    """``x`` after a forward-backward step in its soft entries, each at its own step, if there are any such."""
    smooth = [term for term in terms if is_smooth(term.operator)]
    kinked = [term for term in terms if term not in smooth]
    if not (isinstance(x, Tensor) and smooth) or len(kinked) > 1 or any(term.L is not None for term in kinked):
        return None

    def F(v: Tensor) -> Tensor:
        return sum([term.back(term.operator(term.image(v))) for term in smooth], torch.zeros_like(x))

    pull, size = F(x), per_sample(norm(x) / x[0].numel() ** 0.5, x) / 16
    stiffness, pattern = torch.zeros_like(x.real), chirp(x.real)
    for turns in (7, 17, 29, 43):
        wave = (turns * pattern).sin()
        probe = wave + wave.sign() / 2
        stiffness = stiffness.maximum(ratio((F(x + size * probe) - pull).abs(), size))  # type: ignore[arg-type]
        most = per_sample(stiffness.reshape(len(x), -1).amax(1), x)
        soft = stiffness < SOFT * most
        if not soft.any():
            return None
    steps = ratio(1.0, torch.where(stiffness > 0, stiffness, 1e-18 * most))
    steps = steps.clamp_min(torch.finfo(steps.dtype).tiny)
    u = x - steps * pull
    if kinked:
        stepped = kinked[0].operator.with_entry_steps(steps)
        if stepped is None:
            return None
        u = stepped.resolvent(u, 1.0)
    return torch.where(soft & ((stiffness > 0) | (pull == 0)), u, x)
