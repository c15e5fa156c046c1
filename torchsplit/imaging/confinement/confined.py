"""Any reconstruction network, kept near an image that it cannot affect."""

import inspect
import math
from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor, nn

from ...checks import is_captured, is_concrete, require, require_count, require_finite, warn_caller
from ...copying import copy_module
from ...graphs import mark, shield
from ...iterations.core.base import as_start
from ...linear.base import Identity, LinearOperator
from ...networks.certificates.report import Certificate
from ...networks.projection.layer import Projection
from ...precision import full_precision
from ...spaces import Scalar, Vector, as_lists, as_scalar, blockwise, leaves, select
from ..calibration import conformal_factor, images_needed, read_batch
from .certificate import certificate
from .data import DataSet, noise_bound
from .patches import PatchBalls, patch_sizes, per_pixel, whole_size, widths, within
from .reference import total_variation

SWEEPS = 4
"""How often the image goes to the data's set, and back into the balls."""
ROUNDED_UP = 1 + 1e-6


class Confinement(NamedTuple):
    """What `Confined.inspect` returns. The maps have one channel, and one value on each patch.

    Attributes:
        x: the output.
        free: the network's own image.
        reference: the centre of the balls.
        radius: a map of the root mean square distance from the reference that is allowed.
        outside: a map of the patches in which the network's image was beyond that radius.
        moved: a map of the root mean square distance from the network's image to the output.
        whole_radius: for each sample, the same bound for the image as a whole.
        misfit: for each sample, the output's ``‖Hx − y‖`` over what the noise explains.
    """

    x: Tensor
    free: Tensor
    reference: Tensor
    radius: Tensor
    outside: Tensor
    moved: Tensor
    whole_radius: Tensor
    misfit: Tensor


class _Scores(NamedTuple):
    """The least factors that would put the targets in each ball and in the data's set."""

    patches: Tensor
    whole: Tensor
    noise: Tensor
    has_sigma: bool


class Confined(nn.Module):
    """Any reconstruction network, with its output projected onto sets that hold the true image.

    The sets are the images that fit the data to within the noise, your constraints, and balls around a reference in
    which the network has no part: one on each patch, and one on the whole image.

    - Proved: whatever the network computes, each patch of the output is within its radius of the reference.
    - Proved: if the true image is in all the sets, the output is no further from it than the network's image is.
    - Calibrated: on data like the calibration set, the true image is within the radius in ``coverage`` of the patches,
      on average. In those patches the output's error is at most twice the radius.

    This is not a Lipschitz bound. The calibration does not depend on the network, so training leaves it valid.

    Args:
        network: called as ``network(y, operator=H)``. It gets ``sigma`` too, if it has an argument of that name.
        *constraints: what is known of the true image, as `Projection` takes it, such as ``Box(0.0)``.
        reference: a module that is called like the network, and of which a frozen copy is kept. By default, total
            variation. A better reference gives smaller radii.
        patch: the side of a patch, in pixels.

    Example:
        >>> H, images = ts.Mask(torch.rand(16, 16) < 0.5), torch.rand(9, 1, 16, 16).cumsum(-1)
        >>> safe = ts.imaging.Confined(ts.zoo.MoDL())
        >>> safe = safe.calibrate([{"y": H(images), "operator": H, "target": images}], coverage=0.9)
        >>> safe(H(images[:2]), operator=H).shape
        torch.Size([2, 1, 16, 16])
    """

    coverage: Tensor
    calibration_images: Tensor
    calibration_patch: Tensor
    radius_factor: Tensor
    whole_factor: Tensor
    noise_factor: Tensor
    needs_sigma: Tensor

    def __init__(self, network: Any, *constraints: Any, reference: nn.Module | None = None, patch: int = 8) -> None:
        super().__init__()
        if not callable(network):
            raise TypeError(f"Confined wraps a module or function of (y, operator), not a {type(network).__name__}.")
        if not (reference is None or isinstance(reference, nn.Module)):
            raise TypeError(f"reference must be a module, such as a loaded model, not a {type(reference).__name__}.")
        if reference is network or (isinstance(network, nn.Module) and _weights(network) & _weights(reference)):
            raise ValueError("The reference shares weights with the network, which must have no part in it.")
        require_count("patch", patch)
        self.network, self.patch = network, patch
        self.constraints = Projection(*constraints) if constraints else None
        self.reference = None if reference is None else copy_module(reference).requires_grad_(False).eval()
        for name in ("coverage", "radius_factor", "whole_factor", "noise_factor"):
            self.register_buffer(name, torch.zeros(()))
        for name in ("calibration_images", "calibration_patch", "needs_sigma"):
            self.register_buffer(name, torch.zeros((), dtype=torch.int64))

    def train(self, mode: bool = True) -> Self:
        """Set the network's mode. The reference stays in evaluation mode, as it was calibrated."""
        super().train(mode)
        if self.reference is not None:
            self.reference.eval()
        return self

    def forward(
        self, y: Vector, operator: LinearOperator | None = None, sigma: Scalar | None = None, **options: Any
    ) -> Tensor:
        """The confined images. A sample in which the network gives NaN or infinity gets the reference, with a warning.

        Args:
            y: the data, real or complex, in any units.
            operator: the forward model; the identity if omitted.
            sigma: the standard deviation of the noise in ``y``, or in each part of a complex ``y``: a number, or one
                for each sample. Leave it out only if the calibration did.
            **options: for the network.
        """
        return self._confine(y, operator, sigma, options)[0]

    def inspect(
        self, y: Vector, operator: LinearOperator | None = None, sigma: Scalar | None = None, **options: Any
    ) -> Confinement:
        """As a call, but with the reference, the radii, and maps of where the projections acted."""
        x, free, balls, whole, data = self._confine(y, operator, sigma, options)
        with torch.no_grad(), full_precision(x.device):
            distance, moved = (patch_sizes(free - other, self.patch) for other in (balls.center, x))
            maps = [per_pixel(t, x, self.patch) for t in (balls.radius, ~(distance <= balls.radius), moved)]
            return Confinement(x, free, balls.center, maps[0], maps[1], maps[2], whole, data.misfit(x))

    @torch.no_grad()
    def calibrate(self, batches: Iterable[Mapping[str, Any]], coverage: float = 0.99) -> Self:
        """Set the radii by conformal risk control, so that they hold the true image in ``coverage`` of its patches.

        The network is not run, so its training images may serve. A reference's own training images may not.

        Args:
            batches: dictionaries of ``y`` and the true image ``target``, with ``operator`` and ``sigma`` as in a call.
                The images must be independent, and drawn as those to come will be.
            coverage: 0.9 needs 9 images, 0.95 needs 19, and 0.99 needs 99. More images give smaller radii.
        """
        images_needed(coverage)
        scores = [self._scores(batch) for batch in batches]
        factor = conformal_factor([score.patches for score in scores], coverage)
        # A new image exceeds the largest of n scores with a probability of at most 1/(n + 1).
        whole, noise = (max(float(getattr(score, name).max()) for score in scores) for name in ("whole", "noise"))
        require(math.isfinite(whole), "A calibration image has no signal in its data, so no radius would hold it.")
        values = {
            "radius_factor": factor * ROUNDED_UP,
            "whole_factor": whole * ROUNDED_UP,
            "noise_factor": max(noise * ROUNDED_UP, 1.0),
            "coverage": coverage,
            "calibration_images": sum(len(score.whole) for score in scores),
            "calibration_patch": self.patch,
            "needs_sigma": any(score.has_sigma for score in scores),
        }
        for name, value in values.items():
            getattr(self, name).fill_(value)
        return self

    @torch.no_grad()
    def covered(self, batches: Iterable[Mapping[str, Any]]) -> Tensor:
        """For each image of these batches, the share of the patches in which the true image is within the radius."""
        self._require_calibration()
        scores = [self._scores(batch).patches for batch in batches]
        return torch.cat([(score <= self.radius_factor).flatten(1).float().mean(1) for score in scores])

    def _certificate(
        self, y: Vector, operator: LinearOperator | None = None, sigma: Scalar | None = None, **options: Any
    ) -> Certificate:
        return certificate(self, self.inspect(y, operator, sigma, **options), operator)

    def _require_calibration(self) -> None:
        require(
            self.calibration_images > 0,
            "Confined is not calibrated. Call calibrate(batches, coverage) with dictionaries of y, operator, sigma and "
            "target, or load a checkpoint that was saved after that.",
        )
        require(self.calibration_patch == self.patch, f"The calibration is for another patch than {self.patch}.")

    def _scores(self, batch: Mapping[str, Any]) -> _Scores:
        y, operator, sigma, target = read_batch(batch)
        reference, data = self._sets(y, operator, sigma)
        target = _like(target, reference, "A calibration target")
        if self.constraints is not None:
            slack = 1e-4 * target.abs().flatten(1).amax(1)
            distance = (self.constraints(target) - target).abs().flatten(1).amax(1)
            require(distance <= slack, "A calibration target breaks the constraints, which must hold the true image.")
        error, width = target - reference, widths(reference, self.patch)
        pairs = (patch_sizes(error, self.patch), width), (whole_size(error), whole_size(width))
        patches, whole = (torch.where(size > 0, size / unit, 0) for size, unit in pairs)
        with full_precision(target.device):
            return _Scores(patches, whole, data.misfit(target), bool(_level(sigma, target).gt(0).any()))

    def _sets(self, y: Vector, operator: LinearOperator | None, sigma: Scalar | None) -> tuple[Tensor, DataSet]:
        """The reference, and the data's set before calibration."""
        if not (operator is None or isinstance(operator, LinearOperator)):
            raise TypeError(
                f"operator must be a LinearOperator, not a {type(operator).__name__}. Is this the noise level? Name "
                "sigma= in the call, since it cannot be passed in this position."
            )
        y, H = as_start(y), Identity() if operator is None else operator
        require_finite(y, "y")
        with full_precision(leaves(y)[0].device):
            back = H.adjoint(y)
            if not isinstance(back, Tensor) or not 3 <= back.ndim <= 5:
                found = tuple(back.shape) if isinstance(back, Tensor) else "several blocks"
                raise ValueError(f"Confined takes images (batch, channels, ...) of 1 to 3 axes. The data give {found}.")
            H, level = H.prepare(back), _level(sigma, back)
            if self.reference is None:
                reference = total_variation(y, H, level)
            else:
                reference = _like(_call(self.reference, y, operator, sigma, {}), back, "The reference's image")
            require_finite(reference, "The reference's image")
            if self.constraints is not None:
                reference = self.constraints(reference)
            return reference, DataSet(H, y, noise_bound(y, level))

    def _confine(
        self, y: Vector, operator: LinearOperator | None, sigma: Scalar | None, options: dict[str, Any]
    ) -> tuple[Tensor, Tensor, PatchBalls, Tensor, DataSet]:
        self._require_calibration()
        # The sets come first, and the network gets copies, so that nothing that it does can change them.
        reference, data = self._sets(y, operator, sigma)
        if sigma is None:
            require(self.needs_sigma == 0, "Confined was calibrated with a noise level, so the call needs sigma too.")
        width = widths(reference, self.patch)
        balls, whole = (
            PatchBalls(reference, self.radius_factor * width, self.patch),
            self.whole_factor * whole_size(width),
        )
        data, since = data._replace(radius=self.noise_factor * data.radius), mark()
        free = _like(_call(self.network, data.y, operator, sigma, options), reference, "The network's image")
        finite = free.isfinite().flatten(1).all(1)
        if is_concrete(finite) and not is_captured(finite) and not finite.all():
            warn_caller("The network gave NaN or infinity in a sample. Confined returns the reference there.")
        x = select(finite, free, reference)
        shield([x], [free], since, finite)
        with full_precision(x.device):
            for _ in range(SWEEPS):
                x = data.approach(within(balls.project(x), reference, whole))
            if self.constraints is not None:
                x = self._constrained(self.constraints, x, balls)
            x = within(balls.project(x), reference, whole)
        return select(finite, x, reference), free, balls, whole, data

    @staticmethod
    def _constrained(constraints: Projection, x: Tensor, balls: PatchBalls) -> Tensor:
        """A point that stays within the constraints when it is projected onto the balls."""
        # A box holds the reference, and so every point on the way from x to it, patch by patch.
        if all(part.is_direct and part.C.box_sides is not None for part in constraints.constraints):
            return constraints(x)
        return constraints(x, balls)


def _weights(module: nn.Module | None) -> set[int]:
    return set() if module is None else set(map(id, module.parameters()))


def _call(network: Any, y: Vector, operator: Any, sigma: Scalar | None, options: dict[str, Any]) -> Any:
    """A network on copies of the data, with those of the operator and the noise level that it takes."""
    inner = network
    while isinstance(inner, nn.DataParallel | nn.parallel.DistributedDataParallel) or hasattr(inner, "_orig_mod"):
        inner = getattr(inner, "_orig_mod", None) or inner.module
    names = inspect.signature(inner.forward if isinstance(inner, nn.Module) else inner).parameters
    given = {"operator": operator} if operator is not None or "operator" in names else {}
    if "sigma" in names and sigma is not None:
        given["sigma"] = sigma.clone() if isinstance(sigma, Tensor) else sigma
    return network(as_lists(blockwise(Tensor.clone, y)), **given, **options)


def _like(image: Any, like: Tensor, name: str) -> Tensor:
    """An image in the dtype of ``like``. Taking the real part is itself a projection."""
    if not isinstance(image, Tensor) or image.shape != like.shape:
        found = f"has shape {tuple(image.shape)}" if isinstance(image, Tensor) else f"is a {type(image).__name__}"
        raise ValueError(f"{name} {found}, but must be a tensor like operator.adjoint(y): {tuple(like.shape)}.")
    return (image.real if image.is_complex() and not like.is_complex() else image).to(like.dtype)


def _level(sigma: Any, like: Tensor) -> Tensor:
    if not isinstance(sigma, Tensor | Real | None):
        raise TypeError(f"sigma must be a number or a tensor, not a {type(sigma).__name__}.")
    level = as_scalar(sigma if isinstance(sigma, Tensor) else float(sigma or 0), like)
    if level.shape not in ((), (1,), like.shape[:1]):
        raise ValueError(f"sigma must be a number or have shape (batch,) = ({len(like)},), not {tuple(level.shape)}.")
    require((level >= 0) & level.isfinite(), "sigma must be finite and at least 0.")
    return level.expand(len(like))
