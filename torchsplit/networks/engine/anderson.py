"""Anderson acceleration, per sample and safeguarded."""

import torch
from torch import Tensor

from ...checks import is_free_to_read
from ...iterations.core.plan import Plan
from ...spaces import Vector, from_leaves, leaves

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
        # A small problem pays for every call, so each sample is a row (batch, 1, …) and the views are made once.
        self.plan = plan
        self.end, self.move = _flat(end), _flat(plan.balanced(end - start))
        self.length = _length(self.move)
        self.budget = BUDGET * _length(self.end - _flat(start))
        batch, _, size = self.end.shape
        self.ends, moves = self.end.new_zeros(2, batch, MEMORY, size)
        self.moves = moves.mT
        self.gram = self.end.new_zeros(batch, MEMORY, MEMORY)
        self.valid = torch.zeros_like(self.gram[:, :1], dtype=torch.bool)
        tables = self.ends, moves, self.gram, self.gram.mT, self.valid.mT
        self.slots = list(zip(*[table.split(1, 1) for table in tables], strict=True))
        self.identity = torch.eye(MEMORY, dtype=self.end.dtype, device=self.end.device)
        self.inflation = 1 + 100 * torch.finfo(self.end.dtype).eps * self.identity
        self.one = torch.ones_like(self.length)
        self.failures, self.resume_at = self.end.new_zeros(2, batch, 1, 1)
        self.trial = self.failures > 0
        self.may_branch = is_free_to_read(self.end)
        self.stale, self.any_stale = self.on_trial, False
        self.count = 0
        self.same_sweep = True

    @property
    def on_trial(self) -> Tensor:
        """Whether each sample's current sweep starts from an extrapolation, of shape ``(batch,)``."""
        return self.trial.view(-1)

    def change_sweep(self) -> None:
        """Say that the next sweep has another length, so that the pairs so far describe another map."""
        self.same_sweep = False

    def forget(self, samples: Tensor) -> None:
        """Say that these samples were moved or have another step, so that their pairs so far say nothing."""
        self.stale, self.any_stale = self.stale | samples, True
        self.trial = self.trial & ~samples.view(-1, 1, 1)

    def next_start(self, start: Vector, end: Vector, room: Tensor | None) -> Vector:
        """Where to go on from, after a sweep from ``start`` to ``end``. Only samples with ``room`` are extrapolated."""
        flat_end, move = _flat(end), _flat(self.plan.balanced(end - start))
        length = _length(move)
        end_slot, move_slot, row, column, valid_slot = self.slots[self.count % MEMORY]
        self.count += 1
        valid_slot.fill_(True)
        passed = self.trial & (length < 0.999 * self.length)
        self.failures.masked_fill_(passed, 0)
        if not (self.may_branch and torch.equal(passed, self.trial)):
            failed = self.trial ^ passed
            flat_end, move = torch.where(failed, self.end, flat_end), torch.where(failed, self.move, move)
            length = torch.where(failed, self.length, length)
            self.failures += failed
            self.resume_at = torch.where(failed, self.failures + self.count, self.resume_at)
            self.valid.masked_fill_(failed, False)

        torch.sub(flat_end, self.end, out=end_slot)
        torch.sub(move, self.move, out=move_slot)
        self.end, self.move, self.length = flat_end, move, length
        dots = torch.bmm(move_slot, self.moves)
        row.copy_(dots)
        column.copy_(dots)
        if self.any_stale:
            stale = self.stale.view(-1, 1, 1)
            self.valid.masked_fill_(stale, False)
            self.budget = torch.where(stale, torch.fmax(self.budget, BUDGET * length), self.budget)
            self.resume_at = torch.where(stale, self.count + 1, self.resume_at)
            self.stale, self.any_stale = torch.zeros_like(self.stale), False
        if not self.same_sweep:
            self.valid.fill_(False)
        same_sweep, self.same_sweep = self.same_sweep, True
        if room is None or not same_sweep:
            self.trial = torch.zeros_like(self.trial)
            return _shaped(flat_end, end)

        self.trial = (self.resume_at <= self.count) & room.view(-1, 1, 1)
        jump = torch.bmm(self._coefficients(), self.ends)
        share = torch.fmin(self.budget / (self.count**DECAY * _length(jump)), self.one)
        return _shaped(torch.addcmul(flat_end, jump, share, value=-1), end)

    def _coefficients(self) -> Tensor:
        """The ridge regression of the last move on the differences of moves."""
        used = self.valid & self.trial
        gram = torch.addcmul(self.gram * self.inflation, self.identity, self.length * self.length, value=1e-8)
        gram = torch.where(used & used.mT, gram, self.identity)
        dots = torch.bmm(self.move, self.moves) * used
        return torch.linalg.solve_ex(gram, dots, left=False).result.nan_to_num_(0, 0, 0)


def _length(rows: Tensor) -> Tensor:
    return torch.linalg.vector_norm(rows, dim=2, keepdim=True)


def _flat(v: Vector) -> Tensor:
    parts = [torch.view_as_real(t.resolve_conj()) if t.is_complex() else t for t in leaves(v)]
    parts = [t.reshape(t.shape[0], 1, -1) for t in parts]
    return parts[0] if len(parts) == 1 else torch.cat(parts, 2)


def _shaped(flat: Tensor, like: Vector) -> Vector:
    """The inverse of `_flat`, in the memory layout of ``like``, so that a compiled step need not recompile."""
    if isinstance(like, Tensor) and like.ndim == 2 and like.is_contiguous() and not like.is_complex():
        return flat.view_as(like)
    tensors = leaves(like)
    sizes = [t[0].numel() * (2 if t.is_complex() else 1) for t in tensors]
    shaped = [torch.empty_like(t) for t in tensors]
    for t, part in zip(shaped, flat.split(sizes, 2), strict=True):
        real = torch.view_as_real(t) if t.is_complex() else t
        real.copy_(part.reshape(real.shape))
    return from_leaves(shaped, like)
