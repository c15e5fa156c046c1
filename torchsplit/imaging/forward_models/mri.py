"""Cartesian MRI, with generators of sampling patterns and coil maps."""

import math
from collections.abc import Sequence
from typing import Any, Self, cast

import torch
from torch import Tensor

from ...checks import is_free_to_read
from ...default_device import drawn_on_the_cpu
from ...linear.algebra import Composition
from ...linear.base import Identity, LinearOperator
from ...linear.bounds import round_up, widened
from ...linear.fourier import Fourier
from ...linear.inputs import as_coefficients, fitted, is_untraced, require_signal
from ...linear.mask import Mask
from ...spaces import Scalar, root
from .arrays import as_readings, as_whole


class MRI(Composition):
    """Cartesian MRI: weight the image by each coil's map, take the centred unitary FFT, and mask it.

    ``(B, C, H, W) → (B, C · coils, H, W)``, both complex. For a real image, as the pretrained models take, use
    ``MRI(mask, coils) @ AsComplex()``.

    Args:
        mask: the sampled frequencies, with zero frequency at ``(H // 2, W // 2)``. It broadcasts as in `Mask`:
            ``(W,)`` picks whole columns, and ``(B, 1, H, W)`` gives each sample its own.
        coils: sensitivity maps of shape ``(coils, H, W)`` or ``(B, coils, H, W)``. Left out, one uniform coil.
        ndim: 3 for volumes, where every ``H, W`` above reads ``D, H, W``.

    Example:
        >>> H = ts.imaging.MRI(ts.imaging.cartesian_mask(16), ts.imaging.coil_maps((16, 16), 4))
        >>> H(torch.ones(1, 1, 16, 16, dtype=torch.complex64)).shape
        torch.Size([1, 4, 16, 16])
    """

    def __init__(self, mask: Tensor, coils: Tensor | None = None, *, ndim: int = 2) -> None:
        fourier = Fourier(ndim, centered=True)
        super().__init__(
            Mask(mask if isinstance(mask, Tensor) else as_readings(mask, "mask")),
            fourier if coils is None else fourier @ Coils(coils, ndim),
        )

    def normal(self, x: Tensor) -> Tensor:
        """``F*MF`` is a circular convolution, so it needs no centring, and no transform along a fully sampled axis."""
        coils: Any = self.inner.inner if isinstance(self.inner, Composition) else Identity()
        if not isinstance(x, Tensor) or x.ndim < 4 or not (x.is_floating_point() or x.is_complex()):
            return super().normal(x)
        images = coils(x)
        images = images.to(torch.promote_types(images.dtype, torch.complex64))
        gain, axes = self._response(images)
        if not axes:
            return coils.adjoint(gain * images)
        images = torch.fft.fftn(images, dim=axes)
        images = images.mul_(gain) if is_untraced(images) and is_untraced(gain) else gain * images
        images = torch.fft.ifftn(images, dim=axes)
        return coils.adjoint(images)

    def prepare(self, x: Tensor) -> Self:
        ready: Any = super().prepare(x)
        mask = ready.outer.mask
        if is_free_to_read(mask) and not mask.requires_grad and is_untraced(mask):
            for axis in range(-min(mask.ndim, x.ndim - 2), 0):
                first = mask.narrow(axis, 0, 1)
                mask = first if (mask == first).all() else mask
        return ready.replace(outer=ready.outer.replace(mask=mask))

    def _response(self, images: Tensor) -> tuple[Tensor, list[int]]:
        """``|mask|²`` with zero frequency first, and the transformed axes along which it varies."""
        fourier: Any = self.inner.outer if isinstance(self.inner, Composition) else self.inner
        mask = cast(Mask, self.outer)._fit(images)
        axes = [axis for axis in range(-min(mask.ndim, fourier.ndim), 0) if mask.shape[axis] > 1]
        gain = (mask.conj() * mask).real
        return torch.fft.ifftshift(gain, axes) if axes else gain, axes


class Coils(LinearOperator):
    """``x ↦ (S₁x, …, Sₙx)``. ``L*L`` multiplies each pixel by ``Σ|Sₖ|²``, which gives the norm."""

    maps: Tensor
    ndim = 2
    _bound: Tensor | None = None
    _conjugates: Tensor | None = None

    def __init__(self, maps: Tensor, ndim: int) -> None:
        super().__init__()
        maps = maps if isinstance(maps, Tensor) else as_readings(maps, "coils")
        maps, self.ndim = as_coefficients(maps, "The tensor of coil maps"), ndim
        if maps.ndim - ndim not in (1, 2):
            axes = "D, H, W"[9 - 3 * ndim :]
            raise ValueError(f"Coil maps have shape (coils, {axes}) or (batch, coils, {axes}), not {maps.shape}.")
        self.hold("maps", maps)

    def forward(self, x: Tensor) -> Tensor:
        return (self._fit(x).unsqueeze(-2 - self.ndim) * x.unsqueeze(2)).flatten(1, 2)

    def adjoint(self, y: Tensor) -> Tensor:
        maps, coils = self._fit(y), self.maps.shape[-1 - self.ndim]
        if y.shape[1] % coils:
            raise ValueError(f"There are {coils} coil maps, but the data have shape {tuple(y.shape)}.")
        kept = self._conjugates
        if kept is None or (kept.dtype, kept.device) != (maps.dtype, maps.device) or not is_untraced(maps):
            kept = maps.conj()
        return (kept.unsqueeze(-2 - self.ndim) * y.unflatten(1, (-1, coils))).sum(2)

    def norm_bound(self) -> Scalar:
        return self._largest_gain(self.maps) if self._bound is None else self._bound

    def prepare(self, x: Tensor) -> Self:
        maps = self._fit(x)
        # A product with a lazy conjugate copies it first, each time.
        conjugates = maps.conj().resolve_conj() if is_untraced(maps) else None
        return self.replace(maps=maps, _bound=self._largest_gain(maps), _conjugates=conjugates)

    def _fit(self, x: Tensor) -> Tensor:
        require_signal(x, self.ndim, "MRI")
        maps = fitted(self.maps, x, "The tensor of coil maps")
        if maps.shape[-self.ndim :] != x.shape[2:] or (maps.ndim == x.ndim and len(maps) not in (1, len(x))):
            raise ValueError(f"Coil maps of shape {tuple(maps.shape)} do not fit an input of shape {tuple(x.shape)}.")
        return maps

    def _largest_gain(self, maps: Tensor) -> Tensor:
        power = widened(maps).abs().square().flatten(-self.ndim).sum(-2)
        return round_up(root(power.amax(-1)), maps).squeeze(0)


_Coils = Coils  # The name in pickles of release 1.


@drawn_on_the_cpu
def cartesian_mask(
    width: int, acceleration: float = 4.0, *, center: float = 0.08, generator: torch.Generator | None = None
) -> Tensor:
    """A random choice of ``width / acceleration`` columns of k-space, as a boolean tensor of shape ``(width,)``.

    Args:
        width: the number of columns.
        acceleration: the undersampling factor.
        center: the share of all columns that is always sampled, around zero frequency. The others are drawn with a
            density that falls with the frequency.
        generator: a CPU generator.
    """
    if not (acceleration >= 1 and 0 <= center <= 1 / acceleration):
        raise ValueError(f"Need acceleration ≥ 1 and 0 ≤ center ≤ 1/acceleration, not {acceleration} and {center}.")
    width = as_whole(width)
    frequency = (torch.arange(width) - width // 2).abs() / width
    # The smallest of these keys are a weighted sample without replacement.
    keys = torch.empty(width).exponential_(generator=generator) * (1 + (frequency / 0.15) ** 2)
    always = max(1, round(center * width))
    keys[width // 2 - always // 2 :][:always] = -1
    mask = torch.zeros(width, dtype=torch.bool)
    mask[keys.argsort()[: max(always, round(width / acceleration))]] = True
    return mask


@drawn_on_the_cpu
def coil_maps(size: Sequence[int], coils: int = 8, *, generator: torch.Generator | None = None) -> Tensor:
    """Smooth complex maps of coils in a ring around the image, of shape ``(coils, H, W)``, with ``Σ|Sₖ|² = 1``.

    The ring's rotation and each coil's phase are random. Around a volume, the coils lie by turns in two rings.

    Args:
        size: ``(H, W)``, or ``(D, H, W)`` for maps of shape ``(coils, D, H, W)``.
        coils: Their number.
        generator: A CPU generator.
    """
    if coils < 1:
        raise ValueError(f"coils must be at least 1, not {coils}.")
    size = as_whole(size)
    if len(size) not in (2, 3):
        raise ValueError(f"size is (H, W) or (D, H, W), not {size}.")
    rows, columns = torch.meshgrid(torch.linspace(-1, 1, size[-2]), torch.linspace(-1, 1, size[-1]), indexing="ij")
    turns = (torch.arange(coils) + torch.rand((), generator=generator)) / coils
    centres = 1.7 * torch.exp(2j * math.pi * turns)
    phases = torch.exp(2j * math.pi * torch.rand(coils, generator=generator))
    # The field of a straight wire through each centre.
    maps = phases[:, None, None] / (torch.complex(columns, rows) - centres[:, None, None])
    if len(size) == 3:
        distance = torch.linspace(-1, 1, size[0]) - (torch.arange(coils)[:, None] % 2 - 0.5)
        maps = maps[:, None] / (1 + 0.7j * distance)[..., None, None] ** 2
    return maps / torch.linalg.vector_norm(maps, dim=0)
