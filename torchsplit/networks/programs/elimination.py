"""A dense program on the solutions of its equations, where an iteration is cheaper and fewer are needed."""

from typing import NamedTuple

import torch
from torch import Tensor

from .systems import Dense, times

INDEPENDENT = 1e-5
"""The least singular value, in even units, of equations that are eliminated."""


class Elimination(NamedTuple):
    """The ``x`` that meet the equations ``A[gone]·x = b`` are ``inverse·b + basis·u``.

    Attributes:
        gone, kept: the indices of those rows, and of the others.
        basis: orthonormal columns.
        matrices: ``P`` and the kept rows, in ``u``.
    """

    gone: Tensor
    kept: Tensor
    basis: Tensor
    inverse: Tensor
    matrices: Dense

    def particular(self, side: Tensor) -> Tensor:
        """The shortest ``x`` at which the eliminated rows take their values in ``side``."""
        return times(side[:, self.gone], self.inverse.mT)

    def spread(self, u: Tensor) -> Tensor:
        """``basis·u``."""
        return times(u, self.basis.mT)

    def along(self, v: Tensor) -> Tensor:
        """``basisᵀ·v``, without what is only the rounding of a ``v`` that is normal to the equations."""
        u = times(v, self.basis)
        return u * (u.abs().amax(1, keepdim=True) > 1e-14 * v.abs().amax(1, keepdim=True))

    def multipliers(self, full: Dense, force: Tensor, x: Tensor, y: Tensor) -> Tensor:
        """Those of all rows, given the kept rows' ``y``: the equations take up what is left of ``force − Px − Aᵀy``."""
        y = y.new_zeros(len(y), len(self.gone) + len(self.kept)).index_copy_(1, self.kept, y)
        return y.index_copy_(1, self.gone, times(force - full.curve(x) - full.back(y), self.inverse))

    def only(self, samples: Tensor) -> "Elimination":
        """That of some samples."""
        basis, inverse = (M if M.ndim == 2 else M[samples] for M in (self.basis, self.inverse))
        return Elimination(self.gone, self.kept, basis, inverse, self.matrices.only(samples))


def eliminate(matrices: Dense, rows: Tensor) -> Elimination | Tensor | None:
    """The elimination of the rows in a mask. If they are too many or dependent, a smaller mask for each matrix.

    One unknown and one row always stay. Equations that stay are met as any other row is.
    """
    A, gone = matrices.A, rows.nonzero()[:, 0]
    gone = gone[: min(A.shape[-2:]) - 1]
    if not (count := len(gone)):
        return None
    Q, R = torch.linalg.qr(A[..., gone, :].mT, mode="complete")
    R = R[..., :count, :]
    sound = R.diagonal(0, -2, -1).abs() > INDEPENDENT
    inverse = torch.linalg.solve_triangular(R.mT, Q[..., :count], upper=False, left=False)
    sound &= ~sound.all(-1, keepdim=True) | (inverse.abs().amax((-2, -1))[..., None] < 1 / INDEPENDENT)
    if not sound.all():
        return rows.new_zeros(*sound.shape[:-1], len(rows)).index_copy(-1, gone, sound).reshape(-1, len(rows))
    kept, N = torch.ones_like(rows).index_fill(0, gone, False).nonzero()[:, 0], Q[..., count:].contiguous()
    P, A = N.mT @ matrices.P @ N, A[..., kept, :] @ N
    return Elimination(gone, kept, N, inverse, Dense((P + P.mT) / 2, A * (A.abs().amax(-1, keepdim=True) > 1e-14)))
