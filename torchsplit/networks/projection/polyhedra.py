"""The exact multipliers of a projection onto a polyhedron, for the samples on which the splitting is slow."""

import numpy as np
import torch
from torch import Tensor

from ...internals import are_transforms_active


def multipliers(K: Tensor, low: Tensor, high: Tensor) -> Tensor | None:
    """The ``λ`` for which ``d = −Kᵀλ`` is the shortest ``d`` with ``low ≤ Kd ≤ high``, or ``None`` if none is found.

    This is least distance programming: one non-negative least squares, solved by an active set (Lawson and Hanson,
    1974, Chapter 23).
    """
    from scipy.optimize import nnls  # Its import takes longer than most solves.

    matrix, bounds = _array(K), _array(torch.cat([high, -low]))
    finite, unit = np.isfinite(bounds), -bounds.min()
    if not 0 < unit < np.inf:
        return None
    rows, bounds = np.concatenate([matrix, -matrix])[finite], bounds[finite] / unit
    try:
        weights, residual = nnls(np.vstack([rows.T, -bounds]), np.eye(1, rows.shape[1] + 1, rows.shape[1])[0])
    except (RuntimeError, np.linalg.LinAlgError):
        return None
    # The residual is 1/√(1 + ‖d‖²) in these units, and zero if the polyhedron is empty.
    if not residual > 1e-6:
        return None
    sides = np.zeros(len(finite))
    sides[finite] = unit * weights / residual**2
    return torch.from_numpy(sides[: len(matrix)] - sides[len(matrix) :]).to(K)


def _array(t: Tensor) -> np.ndarray:
    # Inside `torch.func.grad` a tensor has no storage to share.
    return np.array(t.tolist()) if are_transforms_active() else t.detach().cpu().double().numpy()
