"""A long solve's state on disk."""

import json
import math
import os
import time
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save_file
from torch import Tensor

from ...atomic import atomic_path
from ...spaces import Vector, as_vector, leaves
from .loop import Progress

KIND = "torchsplit solve state"
FORMAT = 1


class Snapshot:
    """A callback of `solve` that saves the state now and then, and gives it back as a warm start.

    The same two lines start a solve and resume it::

        snapshot = ts.Snapshot("state.safetensors")
        solution = ts.solve(iteration, x0, callback=snapshot, warm_start=snapshot.load())

    The file is replaced atomically, and never by a state that holds NaN. It has the method's point and nothing else, so
    a resumed solve counts its iterations from 0, and may use other workers or another schedule. `Haugazeau` takes no
    warm start.

    Args:
        path: a safetensors file. One that exists must be a snapshot.
        every: the least number of seconds between two saves. The first check of a solve always saves.
    """

    def __init__(self, path: str | os.PathLike[str], *, every: float = 60.0) -> None:
        if not (isinstance(every, int | float) and 0 <= every < math.inf):
            raise ValueError(f"every must be a number of seconds that is at least 0, not {every!r}.")
        self.path, self.every = Path(path), every
        self._saved, self._iterations = -math.inf, 0
        self.load()  # Refuses another kind of file before it can be overwritten.

    def __call__(self, progress: Progress) -> None:
        is_new = progress.iterations <= self._iterations
        self._iterations = progress.iterations
        if not is_new and time.monotonic() - self._saved < self.every:
            return
        tensors = {
            str(n): t.detach().cpu().contiguous().clone() for n, t in enumerate(leaves(as_vector(progress.state)))
        }
        if all(t.isfinite().all() for t in tensors.values()):
            # Safetensors has no complex128.
            pairs = [name for name, t in tensors.items() if t.is_complex()]
            tensors = {name: _as_pairs(t) for name, t in tensors.items()}
            facts = {"kind": KIND, "format": FORMAT, "complex": pairs, "iterations": progress.iterations}
            with atomic_path(self.path) as temporary:
                save_file(tensors, temporary, {"torchsplit": json.dumps(facts)})
            self._saved = time.monotonic()

    def load(self) -> Vector | None:
        """The saved state, or ``None`` if there is no file yet."""
        if not self.path.exists():
            return None
        try:
            with safe_open(self.path, "pt") as file:
                facts: Any = json.loads((file.metadata() or {}).get("torchsplit", "{}"))
                if not isinstance(facts, dict) or facts.get("kind") != KIND:
                    raise ValueError(f"{self.path} is not a snapshot of a solve. Choose another path.")
                if facts.get("format") != FORMAT:
                    raise ValueError(f"{self.path} has format {facts.get('format')}, but this version reads {FORMAT}.")
                tensors = [file.get_tensor(str(n)).clone() for n in range(len(file.keys()))]
        except (SafetensorError, json.JSONDecodeError) as error:
            raise ValueError(f"{self.path} is damaged, or is not a snapshot of a solve: {error}") from error
        return [torch.view_as_complex(t) if str(n) in facts["complex"] else t for n, t in enumerate(tensors)]


def _as_pairs(t: Tensor) -> Tensor:
    return torch.view_as_real(t.resolve_conj()) if t.is_complex() else t
