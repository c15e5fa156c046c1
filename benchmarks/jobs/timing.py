"""Clocks and tables."""

import statistics
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from skimage import data


@dataclass
class Bench:
    """Where jobs run, and where they write, and the folder of data sets if there is one."""

    device: torch.device
    out: Path
    data: Path | None = None

    def once(self, work: Callable[[], Any]) -> float:
        """The seconds that one call takes."""
        start = self._now()
        work()
        return self._now() - start

    def first(self, contenders: dict[str, Callable[[], Any]]) -> tuple[dict[str, float], dict[str, Any]]:
        """The time and the result of each one's first call."""
        times, results = {}, {}
        for name, work in contenders.items():
            start, results[name] = self._now(), work()
            times[name] = self._now() - start
        return times, results

    def warm(self, work: Callable[[], Any], repeats: int = 5) -> float:
        """The median of several calls."""
        return statistics.median(self.once(work) for _ in range(repeats))

    def race(self, contenders: dict[str, Callable[[], Any]], repeats: int = 5) -> dict[str, float]:
        """Median times, with the contenders taking turns so that a slow moment hits them all."""
        rounds = [{name: self.once(work) for name, work in contenders.items()} for _ in range(repeats)]
        return {name: statistics.median(times[name] for times in rounds) for name in contenders}

    def photograph(self) -> torch.Tensor:
        """A 512 × 512 gray photograph."""
        return torch.tensor(data.camera() / 255, dtype=torch.float32, device=self.device)[None, None]

    def _now(self) -> float:
        if self.device.type == "cuda":
            torch.cuda.synchronize(self.device)
        return time.perf_counter()


def duration(seconds: float) -> str:
    """Three digits and a unit."""
    if seconds < 1e-3:
        return f"{seconds * 1e6:.3g} µs"
    return f"{seconds * 1e3:.3g} ms" if seconds < 0.9995 else f"{seconds:.3g} s"


def table(title: str, header: list[str], rows: Iterable[Iterable[Any]]) -> str:
    """A Markdown table under a title."""
    lines = [header, ["---"] * len(header), *rows]
    return f"{title}\n\n" + "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def require_agreement(name: str, theirs: torch.Tensor, ours: torch.Tensor, tolerance: float) -> None:
    """Stop if two contenders did not compute the same thing."""
    error = float((theirs - ours).norm() / ours.norm())
    if not error <= tolerance:
        raise SystemExit(f"{name} differs from torchsplit by {error:.1e}, above {tolerance:g}.")
