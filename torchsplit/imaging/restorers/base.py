"""The contract of an image restorer."""

import math
from collections.abc import Sequence
from numbers import Real
from typing import Any, NamedTuple, TypeAlias

import torch
from torch import Tensor, nn

from ...checks import is_concrete, require, require_finite, require_same_device, show, warn_caller
from ...iterations.wrappers.base import layers_of
from ...linear.base import Identity, LinearOperator
from ...networks.engine.heap import reusing_memory
from ...networks.solver import Solution, solve
from ...operators.base import MonotoneOperator
from ...precision import full_precision
from ...spaces import Scalar, as_scalar

Stage: TypeAlias = tuple[Any, Tensor, dict[str, Any]]
"""A network, its start, and the operators of its call."""


class Measurement(NamedTuple):
    """``y = Hx + noise``, with a noise level for each sample, and ``back = H*y``. No operator is the identity."""

    y: Tensor
    sigma: Tensor
    operator: LinearOperator | None
    back: Tensor


class Restorer(nn.Module):
    """Estimates an image ``x`` from ``y = Hx + noise`` by a splitting network with a learned monotone prior.

    A subclass gives `problem`, and sets the attributes.

    Attributes:
        channels: The number of channels of the images that it restores.
        sigma_range: The noise levels that it is trained for, on the scale where images lie in [0, 1].
        guarantee: What holds for every value of the weights, in one sentence.
        architecture: The constructor's keywords, ready for JSON.
    """

    channels: int
    sigma_range: tuple[float, float] = (1 / 255, 50 / 255)
    guarantee: str
    architecture: dict[str, Any]
    prior: Any
    _takes_volumes = False

    def __getattr__(self, name: str) -> Any:
        if name in ("sample", "interval", "calibrate"):
            raise AttributeError(
                f"A {type(self).__name__} gives no error bars, so it has no {name}(). The guided models do: "
                "fast-gray, fast-color, adaptive-gray, adaptive-color, mri and ct."
            )
        return super().__getattr__(name)

    def problem(
        self,
        y: Tensor,
        sigma: Scalar,
        operator: LinearOperator | None = None,
        *,
        strength: Scalar = 1.0,
        guide: Tensor | None = None,
        constraint: MonotoneOperator | None = None,
    ) -> Stage:
        """The last stage as ``(network, x0, operators)``: the restored image is ``network(x0, **operators)``."""
        raise NotImplementedError(f"{type(self).__name__} does not define problem().")

    def forward(
        self,
        y: Tensor,
        sigma: Scalar,
        operator: LinearOperator | None = None,
        *,
        strength: Scalar = 1.0,
        guide: Tensor | None = None,
        constraint: MonotoneOperator | None = None,
        spacing: Sequence[float] | None = None,
    ) -> Tensor:
        """Restore a batch of images.

        Args:
            y: The data; without an operator, images of shape ``(batch, channels, height, width)`` in [0, 1].
            sigma: The standard deviation of the noise in ``y``: a number, or one for each sample.
            operator: The forward model ``H``; the identity if omitted.
            strength: Above 1 smooths more, below 1 less.
            guide: The image from which a guided model sets its local weights. It makes its own if omitted.
            constraint: A convex set that the result must lie in, such as ``Box(0.0)``, in the units of the result.
            spacing: For volumes ``(batch, 1, depth, height, width)``, which the gray guided models take: the distance
                between voxels along each of the three axes, in any one unit. By default they are equal.

        Returns:
            Images with the shape of ``operator.adjoint(y)``, not clipped.
        """
        with reusing_memory(y):
            network, x0, operators = self.problem(y, sigma, operator, **_options(strength, guide, constraint, spacing))
            return network(x0, **operators)

    def solve(
        self,
        y: Tensor,
        sigma: Scalar,
        operator: LinearOperator | None = None,
        *,
        strength: Scalar = 1.0,
        guide: Tensor | None = None,
        constraint: MonotoneOperator | None = None,
        spacing: Sequence[float] | None = None,
        tol: float = 1e-5,
        max_iter: int = 2000,
    ) -> Solution:
        """Run the last stage to its fixed point, and return what `torchsplit.solve` returns."""
        network, x0, operators = self.problem(y, sigma, operator, **_options(strength, guide, constraint, spacing))
        *_, method = layers_of(network.layers[-1])
        return solve(method, x0, tol=tol, max_iter=max_iter, **operators)

    def inherit(self, other: "Restorer") -> None:
        """Start from the weights of another restorer, as far as they fit.

        Fast and adaptive models inherit from each other, and colour ones from gray. The heir may have more filters,
        larger ones, or more blocks.
        """
        if type(self.prior) is not type(other.prior):
            raise ValueError(f"A {type(self).__name__} cannot inherit from a {type(other).__name__}.")
        own = self.state_dict()
        fitting = {name: t for name, t in other.state_dict().items() if name in own and own[name].shape == t.shape}
        self.prior.L.inherit(other.prior.L)
        self.load_state_dict({name: t for name, t in fitting.items() if not name.startswith("prior.L.")}, strict=False)

    def _refuse_guide(self, guide: Tensor | None) -> None:
        if guide is not None:
            name = type(self).__name__
            raise ValueError(f"{name} has one fixed prior and takes no guide. Use an adaptive or a fast model.")

    def _checked(self, y: Tensor, sigma: Scalar, operator: LinearOperator | None, strength: Scalar) -> Measurement:
        """The arguments of a call, with ``strength`` folded into the noise level."""
        if not isinstance(y, Tensor) or not (y.is_floating_point() or y.is_complex()):
            kind = y.dtype if isinstance(y, Tensor) else type(y).__name__
            raise TypeError(f"y must be a floating-point tensor with images in [0, 1], not {kind}.")
        if operator is not None and not isinstance(operator, LinearOperator):
            raise TypeError(f"operator must be a LinearOperator, not {type(operator).__name__}.")
        # A replica under DataParallel has no parameters of its own.
        require_same_device(next(self.parameters(), y), "The model", y)
        require_finite(y, "y")
        y = y.to(torch.promote_types(y.dtype, torch.float32))
        with full_precision(y.device):
            back = y if operator is None else operator.adjoint(y)
        axes = (4, 5) if self._takes_volumes and self.channels == 1 else (4,)
        if not isinstance(back, Tensor) or back.ndim not in axes or back.shape[1] != self.channels or back.numel() == 0:
            shape = tuple(back.shape) if isinstance(back, Tensor) else "several blocks"
            source = "y has" if operator is None else "the operator's adjoint gives"
            volumes = " Volumes (batch, 1, depth, height, width) are for fast-gray, adaptive-gray, mri and ct."
            raise ValueError(
                f"This model restores images of shape (batch, channels = {self.channels}, height, width), "
                f"but {source} {shape}.{volumes * (isinstance(back, Tensor) and back.ndim == 5)}"
            )
        level, factor = _per_image(sigma, "sigma", back), _per_image(strength, "strength", back)
        if operator is None and is_concrete(level):
            self._warn_if_untrained(sigma)
        plain = operator is None or type(operator) is Identity
        return Measurement(y, level * factor, None if plain else operator, back)

    def _warn_if_untrained(self, sigma: Scalar) -> None:
        low, high = self.sigma_range
        levels = sigma.flatten().tolist() if isinstance(sigma, Tensor) else [sigma]
        if any(1.001 * high < level < math.inf or 0 < level < 0.999 * low for level in levels):
            hint = " It looks like a level on the 0–255 scale: divide it by 255." if max(levels) >= 1 else ""
            warn_caller(f"sigma is {show(sigma)}, outside the trained range of {low:.4f} to {high:.4f}.{hint}")


def constrained(C: MonotoneOperator, constraint: MonotoneOperator | None) -> dict[str, Any]:
    """The operators of a last stage."""
    if constraint is None:
        return {"C": C}
    if not (isinstance(constraint, MonotoneOperator) and constraint.has_resolvent):
        raise TypeError(f"constraint must be a convex set such as Box(0.0), not a {type(constraint).__name__}.")
    return {"A": constraint, "C": C}


def _options(
    strength: Scalar, guide: Tensor | None, constraint: MonotoneOperator | None, spacing: Sequence[float] | None
) -> dict[str, Any]:
    """A subclass need not take a constraint or a spacing."""
    optional = {"constraint": constraint, "spacing": spacing}
    return {"strength": strength, "guide": guide} | {name: v for name, v in optional.items() if v is not None}


def _per_image(value: Scalar, name: str, images: Tensor) -> Tensor:
    if not isinstance(value, Tensor | Real) or (isinstance(value, Tensor) and value.is_complex()):
        raise TypeError(f"{name} must be a real number or tensor, not {type(value).__name__}.")
    value = as_scalar(value, images)
    if value.shape not in ((), (1,), images.shape[:1]):
        raise ValueError(
            f"{name} must be a number or have shape (batch,) = ({len(images)},), not {tuple(value.shape)}."
        )
    require((value >= 0) & value.isfinite(), f"{name} must be finite and at least 0.", lambda: f"It is {show(value)}.")
    return value.expand(images.shape[0])
