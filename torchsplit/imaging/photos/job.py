"""What to do to image files."""

import math
import os

import torch
from torch import Tensor, nn

from ..io.formats.page import MAX_MEGAPIXELS
from ..io.matrices import read_kernel, read_mask
from .degradations import Blurred, Degradation, Masked, Reduced
from .models import Models
from .noise_model import KINDS, Kind
from .tiles import ALIGNMENT, Progress, Tiling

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
        sigma: The noise's standard deviation, as a share of the white level. By default it is found from each image.
        noise: Its kind. By default it is found too, or white if ``sigma`` is given.
        gain: Of shot noise, the sample values for each photon.
        offset: Of shot noise, the sample value without light.
        white: The sample value of white. By default it is found from each file.
        model: A model's name, a family such as ``"adaptive"``, a checkpoint file, or a module.
        model_class: For a checkpoint of your own network, the dotted path of its class.
        strength: Above 1 smooths more, below 1 less.
        device: Where the models run.
        tile: The side of a tile of the result, in pixels.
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
        if model_class is not None and model is None:
            raise OptionError("--model-class needs the weights too: give --model FILE")
        self.sigma, self.gain, self.offset, self.white = sigma, gain, offset, white
        self.noise: Kind = "shot" if shot else noise
        self.strength, self.tile, self.progress, self.max_megapixels = strength, tile, progress, max_megapixels
        self.aids = [aid for aid in (kernel, mask) if isinstance(aid, str | os.PathLike)]
        self.degradation = Degradation() if factor is None else Reduced(factor)
        if kernel is not None:
            self.degradation = blurred_by(kernel)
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

    @property
    def tiling(self) -> Tiling:
        """How the input is cut."""
        return Tiling(max((self.tile or Tiling().size) // self.degradation.scale, 2 * ALIGNMENT), self.progress)


def blurred_by(kernel: File | Tensor) -> Blurred:
    """The blur by a kernel, which is scaled to sum to 1."""
    if not isinstance(kernel, Tensor):
        return Blurred(torch.from_numpy(read_kernel(kernel)))
    if kernel.ndim != 2 or not 0 < kernel.sum() < math.inf:
        raise OptionError(f"a kernel has two dimensions and a positive sum, unlike this one of {tuple(kernel.shape)}")
    return Blurred((kernel / kernel.sum()).detach().to("cpu", torch.float32))
