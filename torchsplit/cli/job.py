"""From the shared options to a device, models, a forward model and tiles."""

import argparse
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from torch import nn
from tqdm import tqdm

from ..imaging.io.matrices import read_kernel, read_mask
from ..imaging.photos.degradations import Blurred, Degradation, Masked, Reduced
from ..imaging.photos.end_to_end import Units
from ..imaging.photos.tiles import ALIGNMENT, Tiling, Window
from ..imaging.restorers.base import Restorer
from ..imaging.restorers.blind import BlindRestorer
from ..importing import import_named
from ..storage.checkpoint import CheckpointInfo, available_models, checkpoint_info, load
from .flags import UsageError
from .messages import say

COLORS = {1: "gray", 3: "color"}


def choose_device(name: str | None) -> torch.device:
    """The named device, if it works; by default CUDA where there is one."""
    try:
        device = torch.device(name or ("cuda" if torch.cuda.is_available() else "cpu"))
        torch.zeros(1, device=device).item()
    except (RuntimeError, AssertionError, ImportError) as error:
        raise ValueError(f"--device {name} cannot be used here: {str(error).splitlines()[0][:200]}") from error
    return device


class Models:
    """The model for each number of channels, loaded once.

    Attributes:
        names: The name or path of each model that has been asked for, by the image's number of channels.
        blind: The chosen model, if it is called on an image alone and takes no forward model.
        units: Those in which the chosen model was trained, if that was on measured images.
    """

    def __init__(self, choice: str | None, task: str, device: torch.device, class_path: str | None = None) -> None:
        self.device, self.names = device, dict[int, str]()
        self.units: Units | None = None
        self.blind: nn.Module | None = None
        self._available = set(available_models())
        self._loaded: dict[str, Any] = {}
        self._only: str | None = None
        # A few unrolled layers are enough to denoise. The other tasks need an iteration that runs until it converges.
        self._families = ["fast", "adaptive", "firm"] if task == "denoise" else ["adaptive", "fast", "firm"]
        if choice is None:
            if class_path is not None:
                raise UsageError("--model-class needs the weights too: give --model FILE")
            return
        if f"{choice}-gray" in self._available or (choice in self._available and choice.endswith("-color")):
            self._families = [choice.removesuffix("-color")]
        else:
            self._only, info = choice, checkpoint_info(choice)
            self.units = Units(**info.units) if info.units else None
            model = load(choice, into=_built(class_path, info) if class_path else None, device=device)
            self._loaded[choice] = model
            if isinstance(model, BlindRestorer) or not isinstance(model, Restorer):
                self.blind = model
                if task != "denoise":
                    raise UsageError(f"{choice} maps an image to an image, and cannot be given --task {task}")

    def __call__(self, channels: int) -> Restorer:
        names = (f"{family}-{color}" for family in self._families for color in (COLORS.get(channels, "gray"), "gray"))
        name = self._only or next((name for name in names if name in self._available), None)
        if name is None:
            raise ValueError(f"no pretrained model for {channels} channel(s) is installed; give --model FILE")
        self.names[channels] = name
        return self._load(name)

    def _load(self, name: str) -> Restorer:
        if name not in self._loaded:
            self._loaded[name] = load(name, device=self.device)
        return self._loaded[name]


def _built(class_path: str, info: CheckpointInfo) -> nn.Module:
    """The user's network, from the keywords that ``fit`` gave its class."""
    make = import_named(class_path)
    keywords = info.keywords if isinstance(make, type) else {}
    try:
        model = make(**keywords)
    except TypeError as error:
        raise ValueError(
            f"{class_path} cannot be built from the checkpoint's keywords {keywords}: {error}. "
            "Name a function without arguments that builds it."
        ) from error
    if not isinstance(model, nn.Module):
        raise ValueError(f"--model-class {class_path} gives a {type(model).__name__}, not an nn.Module")
    return model


def read_degradation(task: str, args: argparse.Namespace, kernel: Path | None) -> Degradation:
    """The forward model that the options describe."""
    if kernel is not None:
        return Blurred(torch.from_numpy(read_kernel(kernel)))
    if args.mask is not None:
        known = torch.from_numpy(read_mask(args.mask, max_megapixels=args.max_megapixels)) ^ bool(args.invert_mask)
        if not known.any():
            raise ValueError(f"{args.mask}: the mask marks every pixel as missing; see --mask in --help")
        return Masked(known)
    return Reduced(args.factor or 2) if task == "upscale" else Degradation()


def tiling(args: argparse.Namespace, degradation: Degradation, label: str) -> Tiling:
    """Tiles of the asked size, with a progress bar for a job that takes a while."""

    def progress(windows: Sequence[Window]) -> Iterable[Window]:
        return tqdm(windows, desc=label, unit="tile", leave=False, delay=1)

    return Tiling(max(args.tile // degradation.scale, 2 * ALIGNMENT), progress)


def range_warning(sigma: float, model: Restorer) -> str | None:
    """What to say about a ``--sigma`` that the model is not trained for. Zero, for clean data, is in order."""
    low, high = (255 * end for end in model.sigma_range)
    trained = f"the trained range of {low:.3g} to {high:.3g}"
    if 0 < sigma < low * (1 - 1e-6):
        advice = f". Its scale is 0 to 255: for {sigma:g} on a scale of 0 to 1, give {255 * sigma:.3g}" * (sigma < 1)
        return f"--sigma {sigma:g} is below {trained}{advice}"
    if sigma > high * (1 + 1e-6):
        return f"sigma {sigma:.3g} is above {trained} (on a scale of 0 to 255), so the result may be poor"
    return None


class Failures:
    """Reports a bad file and lets the others go on."""

    def __init__(self) -> None:
        self.paths: list[Path] = []

    @contextmanager
    def guard(self, path: Path) -> Iterator[None]:
        """Turn a failure in the block into one line that names ``path``."""
        try:
            yield
        except (OSError, ValueError) as error:
            self._report(path, error if isinstance(error, OSError) or str(path) in str(error) else f"{path}: {error}")
        except (MemoryError, RuntimeError) as error:
            if isinstance(error, RuntimeError) and "memory" not in str(error):
                raise
            self._report(path, f"{path}: out of memory; try a smaller --tile")

    def status(self, total: int) -> int:
        """The exit status, after a summary if some of several files failed."""
        if self.paths and total > 1:
            say("error", f"{len(self.paths)} of {total} files failed")
        return int(bool(self.paths))

    def _report(self, path: Path, message: object) -> None:
        self.paths.append(path)
        say("error", message)
