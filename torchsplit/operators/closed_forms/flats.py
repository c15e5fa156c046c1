"""Sets cut out by linear equations or one linear inequality."""

from typing import Any

import torch
from torch import Tensor

from ...checks import require, require_same_device
from ...linear.bounds import widened
from ...linear.sparse import is_sparse
from ...spaces import Scalar, as_scalar, inner, per_sample, ratio, real_dtype
from ..coefficients import ClosedForm, fit_data
from .held_matrix import fit_matrix, multiply, rounding, widen
from .sets import ConvexSet


class _Plane(ClosedForm, ConvexSet):
    normal: Any
    offset: Any
    _direction: Tensor

    def __init__(self, normal: Tensor, offset: Scalar = 0.0) -> None:
        super().__init__()
        self._hold_data(normal=normal, offset=offset)
        if isinstance(self.offset, Tensor) and self.offset.is_complex():
            raise TypeError(f"{self._name('offset')} must be real. For complex equations, use AffineSet.")

    def _fit(self, x: Tensor) -> dict[str, Any]:
        normal = self._fit_data(x, "normal")["normal"].expand_as(x)
        if isinstance(self.offset, Tensor) and self.offset.ndim > 0:
            require_same_device(self.offset, self._name("offset"), x)
            if self.offset.shape not in ((1,), x.shape[:1]):
                shape = tuple(self.offset.shape)
                raise ValueError(f"{self._name('offset')} must be a number or have shape ({len(x)},), not {shape}.")
        square = inner(normal, normal)
        require(square > 0, f"{self._name('normal')} must not be zero.")
        direction = normal * per_sample(ratio(1.0, square), x)
        return {"normal": normal, "offset": as_scalar(self.offset, x), "_direction": direction}


class HalfSpace(_Plane):
    """The set ``⟨normal, x⟩ ≤ offset``, with the real inner product over the whole sample.

    Args:
        normal: A non-zero tensor that broadcasts against the input.
        offset: A number, or one for each sample.
    """

    def project(self, x: Tensor) -> Tensor:
        op = self._for(x)
        return x - per_sample((inner(op.normal, x) - op.offset).relu(), x) * op._direction


class Hyperplane(_Plane):
    """The set ``⟨normal, x⟩ = offset``, with the arguments of `HalfSpace`.

    Args:
        normal: A non-zero tensor that broadcasts against the input.
        offset: A number, or one for each sample.
    """

    def project(self, x: Tensor) -> Tensor:
        op = self._for(x)
        return x - per_sample(inner(op.normal, x) - op.offset, x) * op._direction


def _orthonormalise(M: Tensor, slack: float) -> tuple[Tensor, Tensor, Tensor]:
    """``W``, ``WM`` with rows that are orthonormal or zero, and the pseudo-inverse of ``WM``.

    ``WM`` has the kernel of ``M`` for any fixed ``W`` nearby, so gradients need not pass through the decomposition.
    """
    # The rank is judged with rows and columns of like size, so that their units do not decide it.
    left, balanced = _reciprocal_size(M.detach(), -1), M.detach()
    balanced = left * balanced
    for _ in range(4):
        balanced = balanced * _reciprocal_size(balanced, -2)
        factor = _reciprocal_size(balanced, -1)
        left, balanced = left * factor, balanced * factor
    U, s, _ = torch.linalg.svd(balanced, full_matrices=False)
    kept = s > slack * s[..., :1]
    W = (kept[..., None] * U.mH) * left.mT
    spare = torch.diag_embed((~kept).to(W.dtype))
    R = torch.linalg.qr(torch.cat([(W @ M.detach()).mH, spare], -2)).R
    W = torch.linalg.solve_triangular(R.mH, W, upper=False)
    rows = W @ M
    gram = rows @ rows.mH + torch.diag_embed((~kept).to(s.dtype))
    return W, rows, rows.mH @ torch.linalg.inv_ex(gram).inverse


def _reciprocal_size(M: Tensor, dim: int) -> Tensor:
    size = M.abs().amax(dim, keepdim=True)
    return 1 / torch.where(size > 0, size, 1)


def _densified(M: Any) -> Any:
    """The projection mixes all entries, so a sparse matrix gains nothing here."""
    if not is_sparse(M):
        return M
    return M.to_dense() if isinstance(M, Tensor) else M.toarray()


def _require_matrix(M: Any, name: str) -> None:
    if not isinstance(M, Tensor) or M.ndim not in (2, 3) or M.numel() == 0:
        found = tuple(M.shape) if isinstance(M, Tensor) else M
        raise ValueError(f"{name} must be a matrix, or a batch of matrices, not {found}.")


class AffineSet(ClosedForm, ConvexSet):
    """The set ``Mx = b``, along the last dimension. Equations may repeat, but must have a solution.

    Args:
        M: Shape ``(m, n)``, or ``(batch, m, n)``.
        b: A tensor that broadcasts against ``Mx``. Without it, the set is the kernel of ``M``.
    """

    M: Any
    b: Any
    _parts: tuple[Tensor, Tensor, Tensor]

    def __init__(self, M: Tensor, b: Scalar = 0.0) -> None:
        super().__init__()
        self._hold_data(M=_densified(M), b=b)
        _require_matrix(self.M, "AffineSet's M")

    def _fit(self, x: Tensor) -> dict[str, Any]:
        fit_matrix(self.M, x, "AffineSet's M")
        image = widened(x).new_empty((*x.shape[:-1], self.M.shape[-2]))
        M, b = (widen(t.to(image.dtype)) for t in (self.M, fit_data(self.b, image, "AffineSet's b").expand_as(image)))
        slack = rounding(self.M)
        W, rows, back = _orthonormalise(M, slack)
        target = multiply(W, b)
        with torch.no_grad():
            nearest = multiply(back, target)
            given = [real_dtype(t) for t in (self.M, self.b) if isinstance(t, Tensor) and t.is_floating_point()]
            eps = max(torch.finfo(dtype).eps for dtype in [*given, real_dtype(x)])
            # Each equation is held to the rounding of its own terms. Those that it depends on pass theirs on.
            terms = multiply(M.abs(), nearest.abs()) + b.abs()
            allowed = (4 * eps + 1e-11) * (terms + multiply((M @ back @ W).abs(), terms))
            require((multiply(M, nearest) - b).abs() <= allowed, "AffineSet is empty: Mx = b has no solution.")
        return {"_parts": (rows.to(x), back.to(x), target.to(x))}

    def project(self, x: Tensor) -> Tensor:
        rows, back, target = self._for(x)._parts
        return x - multiply(back, multiply(rows, x) - target)


class Subspace(ClosedForm, ConvexSet):
    """The span of the columns of ``M``, along the last dimension. They need not be independent.

    Args:
        M: Shape ``(n, k)``, or ``(batch, n, k)``.
    """

    M: Any
    _parts: tuple[Tensor, Tensor]

    def __init__(self, M: Tensor) -> None:
        super().__init__()
        self._hold_data(M=_densified(M))
        _require_matrix(self.M, "Subspace's M")

    def _fit(self, x: Tensor) -> dict[str, Any]:
        fit_matrix(self.M.mH, x, "Subspace's M")
        _, rows, back = _orthonormalise(widen(self.M).mH, rounding(self.M))
        return {"_parts": (rows.to(x), back.to(x))}

    def project(self, x: Tensor) -> Tensor:
        rows, back = self._for(x)._parts
        return multiply(back, multiply(rows, x))
