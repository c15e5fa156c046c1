"""What `certify` says of a `Confined` network: the proved, the calibrated and the measured, each on its own."""

from typing import TYPE_CHECKING, Any

from torch import nn

from ...checks import show
from ...component import Component, Evidence
from ...networks.certificates.hypotheses import is_ours
from ...networks.certificates.report import Certificate, claim, stated, weakest
from .patches import whole_size

if TYPE_CHECKING:
    from .confined import Confined, Confinement


def certificate(model: "Confined", report: "Confinement", operator: Any) -> Certificate:
    """The statements for the call that gave ``report``."""
    coverage, count = float(model.coverage), int(model.calibration_images)
    apart, convex = _evidence(model.reference), weakest(_evidence(model.constraints), _evidence(operator))
    widest = report.radius.flatten(1).amax(1)
    outside = report.outside.flatten(1).float().mean(1)
    patch = " × ".join([str(model.patch)] * (report.x.ndim - 2))
    proved = {
        "radius": (f"Each {patch} patch of the output is within its radius of the reference; the largest is", widest),
        "whole_radius": ("The whole output is within this distance of the reference", report.whole_radius),
    }
    measured = {
        "outside": ("The share of the network's image that lay outside its patches' radii", outside),
        "moved": ("The distance from the network's image to the output", whole_size(report.x - report.free)),
        "misfit": ("The output's distance from the data, over what the noise explains", report.misfit),
    }
    lowers = "If the true image is in all the sets, the output is no further from it than the network's image is"
    covers = (
        f"For an image that is exchangeable with the {count} of the calibration, the true image is within the radius, "
        "and so the error is at most twice the radius, in an expected share of the patches of at least"
    )
    return stated(
        "Confined",
        summary=(
            f"{('Proved' if apart == 'proved' else 'On what you declared, this follows')} of this output: whatever "
            f"the network computes, each patch is within its radius (at most {show(widest.max())}) of the reference. "
            f"By calibration, the true image is within the radius too in {100 * coverage:.6g}% of the patches, on "
            "average. The output's gain has no bound."
        ),
        method="projections",
        problem=f"the image of {getattr(model.network, '__name__', type(model.network).__name__)}",
        theorem="a projection onto a convex set brings a point nearer to all of that set; conformal risk control",
        hypotheses=[
            claim("The reference and the radii are computed without the network", apart),
            claim("The constraints are convex sets, and the forward model has an exact adjoint", convex),
        ],
        conclusions=[
            *[claim(text, apart, value, name=name) for name, (text, value) in proved.items()],
            claim(lowers, convex, name="lowers_the_error"),
            claim(covers, "calibrated", round(coverage, 6), name="coverage"),
            *[claim(text, "measured", value, name=name) for name, (text, value) in measured.items()],
        ],
        notes=[
            "This is not a Lipschitz bound: the output may jump within the balls, and the reference follows the data.",
            "The coverage is an average. One image may fall short of it, and it does not hold for adversarial data "
            "or data unlike the calibration's.",
            "Distances are root mean squares, in the image's units. Confined.inspect gives them as maps.",
            "These statements are about exact arithmetic.",
        ],
    )


def _evidence(module: nn.Module | None) -> Evidence:
    """A user's own code may do anything, so it is taken on their word."""
    parts = [] if module is None else list(module.modules())
    ours = all(is_ours(type(part)) or type(part).__module__.startswith("torch.nn.") for part in parts)
    return "proved" if ours and all(p.evidence() == "proved" for p in parts if isinstance(p, Component)) else "declared"
