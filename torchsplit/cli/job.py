"""From the shared options to a job, and the report of files that fail."""

import argparse
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import torch
from tqdm import tqdm

from ..imaging.photos.job import OptionError, RestoreJob
from .flags import UsageError
from .messages import say


def choose_device(name: str | None) -> torch.device:
    """The named device, if it works; by default CUDA where there is one."""
    try:
        device = torch.device(name or ("cuda" if torch.cuda.is_available() else "cpu"))
        torch.zeros(1, device=device).item()
    except (RuntimeError, AssertionError, ImportError) as error:
        raise ValueError(f"--device {name} cannot be used here: {str(error).splitlines()[0][:200]}") from error
    return device


def make_job(task: str, args: argparse.Namespace, **changes: Any) -> RestoreJob:
    """The job that the options describe."""
    same = ("kernel", "mask", "noise", "gain", "offset", "white", "model", "model_class", "strength", "tile")
    options: dict[str, Any] = {name: getattr(args, name) for name in (*same, "max_megapixels")} | {
        "invert_mask": bool(args.invert_mask),
        "factor": (args.factor or 2) if task == "upscale" else None,
        "sigma": None if args.sigma is None else args.sigma / 255,
        "device": choose_device(args.device),
        "progress": partial(_progress, volume=changes.get("volume", False)),
    }
    try:
        job = RestoreJob(**options | changes)
        if getattr(args, "uncertainty", None) is not None:
            job.require_error_bars()
    except OptionError as error:
        raise UsageError(str(error)) from error
    return job


def _progress(items: Sequence[Any], volume: bool) -> Iterable[Any]:
    """A bar for pages or tiles that take a while. A volume's tiles all do, so their bar shows at once."""
    if isinstance(items, range):
        return tqdm(items, unit="volume" if volume else "page", leave=False, delay=1)
    return tqdm(items, unit="tile", leave=False, delay=0 if volume else 1)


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
