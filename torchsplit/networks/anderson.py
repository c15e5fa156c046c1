"""Anderson acceleration, per sample and safeguarded."""

import torch
from torch import Tensor

from ..iterations.plan import Plan
from ..spaces import Vector, from_leaves, leaves

MEMORY = 5
BUDGET = 1e3
DECAY = 1.1
"""Extrapolation number ``n`` moves at most ``BUDGET / n^DECAY`` times as far as the first sweep did."""


class Anderson:
    """Chooses where each sweep ``G`` (a few iterations) starts, from the last few pairs ``(z, Gz)``.

    Convergence stays proved because the next start is ``Gz + e`` with ``Σ‖e‖ < ∞``: a Fejér monotone method stays
    quasi-Fejér monotone. This does not need ``G`` to be nonexpansive, so it covers Tseng-type and projective maps.
    For speed, a sample whose extrapolation did not shorten the sweep goes back to ``Gz``, forgets its history, and
    waits one sweep longer after each such failure in a row.
    """

    def __init__(self, plan: Plan, start: Vector, end: Vector) -> None:
        self.plan = plan
        self.end, self.move = _flat(end), _flat(plan.balanced(end - start))
        self.length = torch.linalg.vector_norm(self.move, dim=1)
        self.budget = BUDGET * torch.linalg.vector_norm(self.end - _flat(start), dim=1)
        batch, size = self.end.shape
        self.ends, self.moves = self.end.new_zeros(2, batch, MEMORY, size)
        self.gram = self.end.new_zeros(batch, MEMORY, MEMORY)
        self.valid = self.end.new_zeros(batch, MEMORY)
        self.failures, self.age = self.end.new_zeros(2, batch)
        self.on_trial = self.age > 0
        self.count = 0
        self.same_sweep = True

    def change_sweep(self) -> None:
        """Say that the next sweep has another length, so that the pairs so far describe another map."""
        self.same_sweep = False

    def next_start(self, start: Vector, end: Vector, extrapolate: bool) -> Vector:
        """Where to go on from, after a sweep from ``start`` to ``end``."""
        flat_end, move = _flat(end), _flat(self.plan.balanced(end - start))
        length = torch.linalg.vector_norm(move, dim=1)
        failed = self.on_trial & ~(length < 0.999 * self.length)
        self.failures = torch.where(self.on_trial, (self.failures + 1) * failed, self.failures)
        self.age = (self.age + 1) * ~failed
        flat_end, move = torch.where(failed[:, None], self.end, flat_end), torch.where(failed[:, None], self.move, move)
        self.length = torch.where(failed, self.length, length)

        slot = self.count % MEMORY
        self.count += 1
        torch.sub(flat_end, self.end, out=self.ends[:, slot])
        torch.sub(move, self.move, out=self.moves[:, slot])
        self.end, self.move = flat_end, move
        self.gram[:, slot] = self.gram[:, :, slot] = _dots(self.moves, self.moves[:, slot])
        self.valid[:, slot] = 1
        self.valid *= ~failed[:, None] & self.same_sweep
        self.on_trial = (self.age >= self.failures.clamp_min(1)) & (extrapolate and self.same_sweep)
        self.same_sweep = True

        jump = torch.bmm(self._coefficients()[:, None], self.ends)[:, 0]
        share = self.budget / (self.count**DECAY * torch.linalg.vector_norm(jump, dim=1))
        return _shaped(torch.addcmul(flat_end, jump, share.nan_to_num().clamp_max(1)[:, None], value=-1), end)

    def _coefficients(self) -> Tensor:
        """The ridge regression of the last move on the differences of moves."""
        used = self.valid * self.on_trial[:, None]
        gram = self.gram * used[:, :, None] * used[:, None]
        eps, diagonal = torch.finfo(gram.dtype).eps, gram.diagonal(dim1=1, dim2=2)
        diagonal += 100 * eps * diagonal + (1 - used) + 1e-8 * self.length[:, None] ** 2
        coefficients = torch.linalg.solve_ex(gram, _dots(self.moves, self.move) * used).result
        return coefficients.nan_to_num(0, 0, 0)


def _dots(rows: Tensor, v: Tensor) -> Tensor:
    return torch.bmm(v[:, None], rows.mT)[:, 0]


def _flat(v: Vector) -> Tensor:
    parts = [(torch.view_as_real(t.resolve_conj()) if t.is_complex() else t).reshape(len(t), -1) for t in leaves(v)]
    return parts[0] if len(parts) == 1 else torch.cat(parts, 1)


def _shaped(flat: Tensor, like: Vector) -> Vector:
    """The inverse of `_flat`, in the memory layout of ``like``, so that a compiled step need not recompile."""
    tensors = leaves(like)
    sizes = [t[0].numel() * (2 if t.is_complex() else 1) for t in tensors]
    shaped = [torch.empty_like(t) for t in tensors]
    for t, part in zip(shaped, flat.split(sizes, 1), strict=True):
        real = torch.view_as_real(t) if t.is_complex() else t
        real.copy_(part.reshape(real.shape))
    return from_leaves(shaped, like)
