"""A denoising network that is firmly nonexpansive for any weights, and takes the noise level."""

import math
from typing import Any, Self

import torch
from torch import Tensor, nn

from ..checks import require_size
from ..linear.bounds import widened
from ..linear.memory import work_array
from ..operators.coefficients import checked_weight, fit_weight
from ..spaces import Scalar
from .activations import clip_groups, own_groups, threshold_shift
from .arguments import bounded, checked_input
from .filter_bank import Normalised, band_rows, check_bank
from .firm_network import FirmNetwork, apart
from .patch_bank import patch_filters


class Reflections(FirmNetwork):
    """The operator whose resolvent at step 1 is ``(Id + N)/2``, where each layer of ``N`` is a reflection.

    ``N`` carries ``z = (x, v)``: the image, and feature maps that start at zero. A layer is ``z ↦ z − 2K*B(Kz)``, with
    ``Kz = sin θ·Wx + cos θ·v``, filters ``W`` of norm at most 1, an angle θ for each filter, and a firmly nonexpansive
    clip ``B``. Then ``‖K‖ ≤ 1``, so ``K*BK`` is firmly nonexpansive and the layer lengthens no difference. Nor does
    dropping ``v`` at the end.

    Two reflections make a turn. At first the turns add up to half a circle for features below the clip's threshold,
    which removes them, while large features pass. The filters have no mean, so brightness is left alone.
    `at` sets the thresholds for a noise level.

    Args:
        channels: the size of dimension 1.
        depth: the number of layers.
        filters: their number in each layer.
        kernel_size: their odd side.
        groups: the number of learned groups of filters whose responses are clipped together.
    """

    holds_step = True
    sigma: Scalar
    white: Scalar

    def __init__(self, channels: int, depth: int, filters: int, kernel_size: int, groups: int) -> None:
        check_bank(channels, kernel_size, 2, 1.0)
        values = channels * (kernel_size**2 - 1)
        require_size("depth", depth, 2, 64)
        require_size("filters", filters, 1, min(values, 1024))
        require_size("groups", groups, 1, filters)
        super().__init__(depth, 1, None)
        self.patch = (channels, kernel_size, kernel_size)
        self.shared_filters = nn.Parameter(torch.zeros(filters, values))
        self.filters = nn.Parameter(torch.zeros(depth, filters, values))
        self.angles = nn.Parameter(torch.zeros(depth, filters))
        self.membership = nn.Parameter(own_groups(filters, groups).repeat(depth, 1, 1))
        # Each layer takes the share sin(π/(2·depth)) of its threshold off a large feature.
        threshold = 0.14 * math.sqrt(filters / groups) / (kernel_size * depth * math.sin(math.pi / (2 * depth)))
        self.log_threshold = nn.Parameter(torch.full((depth, groups), math.log(threshold)))
        self.exponent = nn.Parameter(torch.zeros(depth, groups))

    def at(self, sigma: Scalar, white: Scalar = 1.0) -> Self:
        """The operator with these weights for noise of level ``sigma·white``, in images that lie in ``[0, white]``."""
        twin = self.replace()
        twin.hold("sigma", checked_weight(sigma, "sigma"))
        twin.hold("white", white)
        return twin

    def _check(self, x: Tensor) -> Tensor:
        x = checked_input(x, "The prox", self.filters)
        if x.ndim != 4 or x.shape[1] != self.patch[0]:
            shape = f"(batch, {self.patch[0]}, height, width)"
            raise ValueError(f"The prox needs images of shape {shape}, not {tuple(x.shape)}.")
        return x

    def _constrain(self, x: Tensor) -> tuple[Any, ...]:
        depth = len(self.filters)
        sides = 1 - 2 * (torch.arange(depth, device=x.device) % 2)[:, None]
        angles = math.pi / (2 * depth) * sides * bounded(0.3 * widened(self.angles), 3.0).exp()
        filters = patch_filters((self.shared_filters + 0.3 * self.filters).to(x.dtype), self.patch)
        filters = filters * angles.sin().to(x.dtype)[..., None, None, None]
        sigma = fit_weight(self.sigma, x, "sigma")
        shift = threshold_shift(sigma, self.white, self.exponent.to(x.dtype).nan_to_num().flatten())
        log_threshold = (self.log_threshold.to(x.dtype).nan_to_num().flatten() + shift).clamp(-30, 30)
        precision = torch.exp(-2 * log_threshold).unflatten(1, (depth, -1)).transpose(0, 1)[..., None, None]
        shares = self.membership.to(x.dtype).nan_to_num().softmax(1)
        ready = [Normalised(weight, weight.new_ones(())).prepare(x) for weight in apart(filters)]
        cosines = angles.cos().to(x.dtype)[..., None, None]
        return tuple(zip(ready, apart(cosines), apart(shares), apart(precision), strict=True))

    def _network(self, x: Tensor, *layers: Any) -> Tensor:
        rows = band_rows(x, len(self.shared_filters))
        if rows is not None:
            return self._in_bands(x, layers, rows)
        v = None
        for W, cos, shares, precision in layers:
            clipped = 2 * clip_groups(W(x) if v is None else torch.addcmul(W(x), cos, v), shares, precision)
            x, v = x - W.adjoint(clipped), -cos * clipped if v is None else torch.addcmul(v, cos, clipped, value=-1)
        return x

    def _in_bands(self, x: Tensor, layers: tuple[Any, ...], rows: int) -> Tensor:
        """The same without gradients, in bands of rows that stay in the cache."""
        v = work_array(x, len(x), *x.shape[2:], len(self.shared_filters)).zero_().permute(0, 3, 1, 2)
        for W, *rest in layers:

            def between(u: Tensor, band: slice, rest: list[Tensor] = rest) -> Tensor:
                cos, shares, precision = rest
                clipped = clip_groups(u.addcmul_(cos, v[:, :, band]), shares, precision)
                v[:, :, band].addcmul_(cos, clipped, value=-2)
                return clipped

            x = torch.add(x, W._around(x, between, 0, rows), alpha=-2)
        return x
