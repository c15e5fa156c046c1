"""Units in which a program's rows and columns are of like size, and its data without their rounding."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ...linear.factored import is_definite
from ...operators.closed_forms.held_matrix import entry_noise
from .moduli import COLUMNS, ROWS
from .systems import Dense, Sparse

PASSES = 8

Groups = Sequence[tuple[int, int]]


class Scaling:
    """All that depends on the matrices alone. Their factorisations are kept with ``even``.

    Args:
        given: ``P`` and ``A``.
        groups: for each block of rows, its size and how many consecutive rows share a scale.
        eps: the precision of ``P``, or 0 to take it as exact.

    Attributes:
        cost, columns, rows: ``c``, ``D`` and ``E``.
        even: ``cDPD`` and ``EAD``.
        counts: how many entries of each row are not zero.
        without_rounding: gives the ``q`` that goes with those.
        was_definite: whether ``P`` lost eigenvalues to that, though it is definite as it is stored. Its precision then
            cannot tell an unbounded problem from one with a distant solution.
    """

    def __init__(self, given: Dense, groups: Groups, eps: float) -> None:
        self.given, (matrices, self.without_rounding) = given, without_rounding(given, eps)
        self.was_definite = _is_definite(given) if matrices is not given else given.diagonal[:, :1] < -torch.inf
        self.columns, self.rows = equilibration(matrices, groups)
        self.cost = inverse(typical(matrices.diagonal * self.columns**2))
        self.even, self.counts = matrices.scaled(self.cost, self.columns, self.rows), matrices.moduli.counts[ROWS]
        del matrices.moduli


def equilibration(matrices: Dense, groups: Groups) -> tuple[Tensor, Tensor]:
    """The scales of the columns and of the rows. Rows in a group share theirs, because their operator mixes them.

    Ruiz's passes (2001) even out the largest entries, but where they end depends on the given units. So they start from
    the scales of the diagonal of ``P``, or else from those that even out the means: plain ones to remove the units, and
    then weighted ones to undo the effect of noise in place of zeros.
    """
    (columns, rows), diagonal = matrices.ones(), matrices.diagonal
    curved = (diagonal > 0).all(1, keepdim=True)
    moduli, counts = matrices.moduli, matrices.moduli.counts
    # An unknown that is itself an entry of a cone has that cone's units, whichever other rows it is in.
    entries = (counts[ROWS] == 1) & (pooled(torch.ones_like(rows), groups, torch.sum) > 1)
    used = pooled(counts[ROWS].sign(), groups, torch.sum).clamp_min(1)
    for weighted in () if curved.all() else [False] * PASSES + [True] * (2 * PASSES):
        means = inverse(moduli.means(ROWS, rows, columns, weighted)).log()
        rows = rows * (pooled(means, groups, torch.sum) / used).exp()
        columns = columns * inverse(moduli.means(COLUMNS, rows, columns, weighted))
    columns = torch.where(curved, inverse(diagonal * inverse(typical(diagonal))).sqrt(), columns)
    rows = rows * inverse(pooled(moduli.largest(ROWS, rows, columns), groups))
    going = torch.ones_like(columns[:, :1], dtype=torch.bool)
    for _ in range(PASSES):
        curvature, across = diagonal * columns**2, moduli.largest(COLUMNS, rows, columns)
        if entries.any():
            across = torch.where((own := moduli.largest(COLUMNS, rows * entries, columns)) > 0, own, across)
        across = torch.maximum(curvature * inverse(typical(curvature)), across)
        along = pooled(moduli.largest(ROWS, rows, columns), groups)
        columns, rows = columns * inverse(across * going).sqrt(), rows * inverse(along * going).sqrt()
        going = going & (torch.cat([across, along], 1).log2().nan_to_num(0, 0, 0).abs() >= 1).any(1, keepdim=True)
        if not going.any():
            break
    return columns, rows


def without_rounding(matrices: Dense, eps: float) -> tuple[Dense, Callable[[Tensor], Tensor]]:
    """The matrices without the eigenvalues of ``P`` that rounding to ``eps`` can explain, and what fits ``q`` to them.

    A negative one would make the problem nonconvex, and a positive one would give an unbounded problem a minimum. A
    sparse ``P`` is only kept from being indefinite, by a shift of its diagonal.
    """
    P = matrices.P
    if eps < 1e-10:
        return matrices, torch.clone
    if isinstance(matrices, Sparse):
        from scipy.sparse import diags

        size = abs(P.diagonal())
        if is_definite(P + diags(1e-12 * size + (size == 0))):
            return matrices, torch.clone
        return Sparse(P + diags(entry_noise(abs(P) @ (0 * size + 1), size, torch.float32)), matrices.A), torch.clone
    size = P.diagonal(0, -2, -1).clamp_min(0).sqrt()
    unit, identity = inverse(size), torch.eye(P.shape[-1], dtype=P.dtype, device=P.device)
    S = unit[..., None] * P * unit[..., None, :] + identity * (size == 0)[..., None]
    clear = S - 2 * eps * S.abs().sum(-1).amax(-1)[..., None, None] * identity
    if not torch.linalg.cholesky_ex(clear).info.any():
        return matrices, torch.clone
    values, V = torch.linalg.eigh(S)
    noise = torch.maximum(eps * values[..., -1:], -2 * values[..., :1])
    null = values <= noise
    flat = size[..., None] * V * null[..., None, :]

    def fit(q: Tensor) -> Tensor:
        # Rounding also turns the flat directions, so that q seems to have a slope along them.
        pull = ((unit * q)[:, None] @ V)[:, 0]
        reach = torch.where(null, 0, pull / values).norm(dim=1, keepdim=True)
        level = (pull * null).norm(dim=1, keepdim=True) <= 4 * noise * reach
        return q - ((pull * level)[:, None] @ flat.mT)[:, 0]

    return Dense(P - (flat * values[..., None, :]) @ flat.mT, matrices.A), fit


def _is_definite(matrices: Dense) -> Tensor:
    """For each dense ``P``, as a column. Unknowns that it does not touch are left aside."""
    if isinstance(matrices, Sparse):
        return torch.zeros_like(matrices.diagonal[:, :1], dtype=torch.bool)
    size = matrices.P.diagonal(0, -2, -1)
    return (
        torch.linalg.cholesky_ex(matrices.P + torch.diag_embed(torch.where(size == 0, 1, -1e-12 * size))).info.reshape(
            -1, 1
        )
        == 0
    )


def inverse(size: Tensor) -> Tensor:
    """``1/size``, or 1 where it is 0."""
    return 1 / torch.where(size > 0, size, 1)


def typical(sizes: Tensor) -> Tensor:
    """The median of each row's positive entries, or 0."""
    # On CUDA, `nanmedian` along an axis is refused where deterministic algorithms are asked for.
    middle = ((sizes > 0).sum(1, keepdim=True) // 2).clamp_max(sizes.shape[1] - 1)
    return sizes.clamp_min(0).sort(1, descending=True).values.gather(1, middle).nan_to_num()


def pooled(rows: Tensor, groups: Groups, reduce: Callable[..., Tensor] = torch.amax) -> Tensor:
    """For each row, the largest value in its group, or another reduction."""
    parts = []
    for block, (_, k) in zip(rows.split([size for size, _ in groups], 1), groups, strict=True):
        parts.append(block if k == 1 else reduce(block.unflatten(1, (-1, k)), 2, True).expand(-1, -1, k).flatten(1))
    return torch.cat(parts, 1)
