"""Units in which a program's rows and columns are of like size, and its data without their rounding."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ...linear.factored import is_definite
from ...operators.closed_forms.held_matrix import entry_noise
from .systems import Dense, Sparse

PASSES = 8


def equilibration(matrices: Dense, groups: Sequence[slice]) -> tuple[Tensor, Tensor]:
    """The scales of the columns and of the rows. Rows in a group share theirs, because their operator mixes them.

    Ruiz's passes (2001) even out the largest entries, but where they end depends on the given units. So they start from
    scales that do not: those of the diagonal of ``P``, or else of the geometric means (Curtis and Reid, 1972).
    """
    (columns, rows), diagonal = matrices.ones(), matrices.diagonal
    curved = (diagonal > 0).all(1, keepdim=True)
    for _ in range(0 if curved.all() else 2 * PASSES):
        rows = rows / _shared(matrices.means(columns, rows)[1], groups)
        columns = columns / matrices.means(columns, rows)[0]
    columns = torch.where(curved, inverse(diagonal * inverse(typical(diagonal))).sqrt(), columns)
    rows = rows * inverse(_shared(matrices.sizes(columns, rows)[1], groups))
    going = torch.ones_like(columns[:, :1], dtype=torch.bool)
    for _ in range(PASSES):
        curvature, (across, along) = diagonal * columns**2, matrices.sizes(columns, rows)
        across, along = torch.maximum(curvature * inverse(typical(curvature)), across), _shared(along, groups)
        columns, rows = columns * inverse(across * going).sqrt(), rows * inverse(along * going).sqrt()
        going = going & (torch.cat([across, along], 1).log2().nan_to_num(0, 0, 0).abs() >= 1).any(1, keepdim=True)
        if not going.any():
            break
    return columns, rows


def without_rounding(matrices: Dense, q: Tensor, eps: float) -> tuple[Dense, Tensor]:
    """The matrices without the eigenvalues of ``P`` that rounding to ``eps`` can explain, and ``q`` to match.

    A negative one would make the problem nonconvex, and a positive one would give an unbounded problem a minimum. A
    sparse ``P`` is only kept from being indefinite, by a shift of its diagonal.
    """
    P = matrices.P
    if eps < 1e-10:
        return matrices, q
    if isinstance(matrices, Sparse):
        from scipy.sparse import diags

        size = abs(P.diagonal())
        if is_definite(P + diags(1e-12 * size + (size == 0))):
            return matrices, q
        return Sparse(P + diags(entry_noise(abs(P) @ (0 * size + 1), size, torch.float32)), matrices.A), q
    size = P.diagonal(0, -2, -1).clamp_min(0).sqrt()
    unit, identity = inverse(size), torch.eye(P.shape[-1], dtype=P.dtype, device=P.device)
    S = unit[..., None] * P * unit[..., None, :] + identity * (size == 0)[..., None]
    clear = S - 2 * eps * S.abs().sum(-1).amax(-1)[..., None, None] * identity
    if not torch.linalg.cholesky_ex(clear).info.any():
        return matrices, q
    values, V = torch.linalg.eigh(S)
    noise = torch.maximum(eps * values[..., -1:], -2 * values[..., :1])
    null, pull = values <= noise, ((unit * q)[:, None] @ V)[:, 0]
    # Rounding also turns the flat directions, so that q seems to have a slope along them.
    reach = torch.where(null, 0, pull / values).norm(dim=1, keepdim=True)
    level = (pull * null).norm(dim=1, keepdim=True) <= 4 * noise * reach
    V = size[..., None] * V * null[..., None, :]
    return Dense(P - (V * values[..., None, :]) @ V.mT, matrices.A), q - ((pull * level)[:, None] @ V.mT)[:, 0]


def inverse(size: Tensor) -> Tensor:
    """``1/size``, or 1 where it is 0."""
    return 1 / torch.where(size > 0, size, 1)


def typical(sizes: Tensor) -> Tensor:
    """The median of each row's positive entries, or 0."""
    # On CUDA, `nanmedian` along an axis is refused where deterministic algorithms are asked for.
    middle = ((sizes > 0).sum(1, keepdim=True) // 2).clamp_max(sizes.shape[1] - 1)
    return sizes.clamp_min(0).sort(1, descending=True).values.gather(1, middle).nan_to_num()


def _shared(rows: Tensor, groups: Sequence[slice]) -> Tensor:
    for group in groups:
        rows[:, group] = rows[:, group].amax(1, keepdim=True)
    return rows
