"""What `certify` says of a `Projection`."""

from torch import Tensor

from ...checks import show
from ...component import Evidence
from ..certificates.report import GAIN, Certificate, claim, stated


def certificate(violation: Tensor, evidence: Evidence, *, met: bool, depth: int | None, iterated: bool) -> Certificate:
    """The statements for a call with this violation, which ``met`` its tolerance or did not."""
    solved, found = met and depth is None, show(violation.max())
    if solved:
        summary = (
            f"This output is the projection to a tolerance, and its violation was checked to be {found}. The exact "
            "projection moves no further than its point does."
        )
    else:
        summary = (
            f"Nothing is proved of this output, which is an iterate with a measured violation of {found}. "
            f"For the projection itself, {'raise max_iter' if depth is None else 'leave depth out'}."
        )
    return stated(
        "Projection",
        covers="output" if solved else "limit",
        summary=summary,
        method="DouglasRachford" if iterated else "a closed form",
        problem="the nearest point that meets the constraints",
        theorem="the projection onto a closed convex set is firmly nonexpansive",
        hypotheses=[claim("Each set is closed and convex, with an exact projection, and each map is linear", evidence)],
        conclusions=[
            claim(
                "The iterates converge to the projection if the constraints can be met, with room to spare in any "
                "curved set",
                evidence,
                name="convergence",
            ),
            claim("The exact projection is firmly nonexpansive", evidence, 1.0, name="lipschitz", label=GAIN),
            claim("The largest violation of a constraint at this call", "measured", violation, name="violation"),
        ],
        lipschitz=1.0 if solved else None,
        notes=[
            "Room to spare means that a point which meets the constraints is in each curved set's relative interior.",
            "Nothing is claimed of the network that made the point.",
            "These statements are about exact arithmetic.",
        ],
    )
