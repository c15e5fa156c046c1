"""What to do to image files."""

import math
import os
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from ..io.formats.page import MAX_MEGAPIXELS
from ..io.matrices import kernel_spacing, read_kernel, read_mask
from .degradations import Blurred, Degradation, Masked, Reduced
from .models import Models
from .noise_model import KINDS, Kind
from .tiles import ALIGNMENT, Progress, Tiling, side_for_volume

File = str | os.PathLike[str]


class OptionError(ValueError):
    """Options that do not go together."""


class RestoreJob:
    """The options of `restore_file`. A job reads its kernel or mask and loads its models once, for any number of files.

    Without a kernel, a mask or a factor, it denoises.

    Args:
        kernel: Deblur. The image of a point under the blur, as a file or a tensor.
        mask: Inpaint. A file or a tensor that is white or true where a pixel is known.
        invert_mask: Whether white marks the missing pixels instead.
        factor: Upscale by this whole number.
        volume: Whether the pages of a stack are one volume, to denoise or deblur. A kernel may then be 3-D.
        spacing: The distances between a volume's planes, rows and columns. By default they are read from the file.
        coverage: The share of the pixels whose truth the error bars should hold, where `restore_file` writes them.
        sigma: The noise's standard deviation, as a share of the white level. By default it is found from each image.
        noise: Its kind. By default it is found too, or white if ``sigma`` is given.
        gain: Of shot noise, the sample values for each photon.
        offset: Of shot noise, the sample value without light.
        white: The sample value of white. By default it is found from each file.
        model: A model's name, a family such as ``"adaptive"``, a checkpoint file, or a module.
        model_class: For a checkpoint of your own network, the dotted path of its class.
        strength: Above 1 smooths more, below 1 less.
        device: Where the models run.
        tile: The side of a tile of the result, in pixels. By default 768, and for a volume what fits in memory.
        progress: Wraps the lists of pages and of tiles, as ``tqdm`` does.
        max_megapixels: A larger file is refused before it is decoded.
    """

    def __init__(
        self,
        *,
        kernel: File | Tensor | None = None,
        mask: File | Tensor | None = None,
        invert_mask: bool = False,
        factor: int | None = None,
        volume: bool = False,
        spacing: Sequence[float] | None = None,
        coverage: float = 0.9,
        sigma: float | None = None,
        noise: Kind = "auto",
        gain: float | None = None,
        offset: float | None = None,
        white: float | None = None,
        model: File | nn.Module | None = None,
        model_class: str | None = None,
        strength: float = 1.0,
        device: torch.device | str | None = None,
        tile: int | None = None,
        progress: Progress = iter,
        max_megapixels: float = MAX_MEGAPIXELS,
    ) -> None:
        for name, value in {"gain": gain, "white": white, "strength": strength, "tile": tile, "factor": factor}.items():
            if value is not None and not 0 < value < math.inf:
                raise OptionError(f"{name} must be a positive number, not {value}")
        if sigma is not None and not 0 <= sigma <= 1:
            raise OptionError(f"sigma is a share of the white level, from 0 to 1, not {sigma}")
        if noise not in KINDS:
            raise OptionError(f"noise must be one of {', '.join(KINDS)}, not {noise!r}")
        shot = gain is not None or offset is not None or noise == "shot"
        if shot and (sigma is not None or noise in ("white", "correlated")):
            raise OptionError("a gain, an offset and shot noise go with neither a sigma nor another kind of noise")
        if sum(option is not None for option in (kernel, mask, factor)) > 1:
            raise OptionError("give only one of kernel, mask and factor")
        if volume and (mask is not None or factor is not None):
            raise OptionError("a volume can be denoised or deblurred, but not inpainted or upscaled")
        if spacing is not None and not (volume and len(spacing) == 3 and all(0 < s < math.inf for s in spacing)):
            raise OptionError("a spacing is three positive numbers, and is only for a volume")
        if not 0 < coverage < 1:
            raise OptionError(f"coverage must lie between 0 and 1, not {coverage}")
        if model_class is not None and model is None:
            raise OptionError("--model-class needs the weights too: give --model FILE")
        self.sigma, self.gain, self.offset, self.white = sigma, gain, offset, white
        self.volume, self.spacing, self.coverage = volume, spacing, coverage
        self.noise: Kind = "shot" if shot else noise
        self.strength, self.tile, self.progress, self.max_megapixels = strength, tile, progress, max_megapixels
        self.aids = [aid for aid in (kernel, mask) if isinstance(aid, str | os.PathLike)]
        self.degradation = Degradation() if factor is None else Reduced(factor)
        if kernel is not None:
            self.degradation = blurred_by(kernel, volume)
        self.kernel_spacing = kernel_spacing(self.aids[0]) if volume and self.aids else None
        if mask is not None:
            known = (
                mask if isinstance(mask, Tensor) else torch.from_numpy(read_mask(mask, max_megapixels=max_megapixels))
            )
            known = known.cpu().bool() ^ invert_mask
            if not known.any():
                raise ValueError(f"{self.aids[0] if self.aids else 'mask'}: the mask marks every pixel as missing")
            self.degradation = Masked(known)
        self.models = Models(model, self.degradation.is_identity, device, model_class)
        if self.models.blind is not None and not self.degradation.is_identity:
            raise OptionError(f"{self.models.name_for(1)} maps an image to an image, so it can only denoise")
        if volume and not (
            self.models.blind is None and self.models(1)._takes_volumes and self.models(1).channels == 1
        ):
            raise OptionError(f"{self.models.name_for(1)} takes no volumes; fast-gray and adaptive-gray do")

    @property
    def tiling(self) -> Tiling:
        """How an image is cut."""
        return Tiling(max((self.tile or Tiling().size) // self.degradation.scale, 2 * ALIGNMENT), self.progress)

    def tiling_of(self, shape: Sequence[int]) -> Tiling:
        """How a volume of this shape is cut."""
        side = self.tile or side_for_volume(shape, self.degradation.margins(3), self.degradation.taps)
        return Tiling(max(side, 2 * ALIGNMENT), self.progress)

    def require_error_bars(self) -> None:
        """Refuse a model that gives none."""
        if self.models.blind is not None or not hasattr(self.models(1), "interval"):
            raise OptionError(
                f"{self.models.name_for(1)} gives no error bars; the guided models do: "
                "fast-gray, fast-color, adaptive-gray and adaptive-color"
            )


def blurred_by(kernel: File | Tensor, volume: bool = False) -> Blurred:
    """The blur by a kernel, which is scaled to sum to 1. In a volume, a 2-D kernel blurs each plane."""
    if not isinstance(kernel, Tensor):
        kernel = torch.from_numpy(read_kernel(kernel, volume=volume))
    elif kernel.ndim not in (2, 2 + volume) or not 0 < kernel.sum() < math.inf:
        raise OptionError(
            "a kernel has a positive sum and two dimensions, or three for a volume, "
            f"unlike this one of shape {tuple(kernel.shape)}"
        )
    else:
        kernel = (kernel / kernel.sum()).detach().to("cpu", torch.float32)
    return Blurred(kernel[None] if volume and kernel.ndim == 2 else kernel)
