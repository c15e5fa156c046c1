"""Affine operators given by a matrix, with constants derived from it."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from ...checks import is_concrete, require, show
from ...linear.bounds import widened
from ...linear.sparse import is_sparse
from ...pullback import needs_gradient
from ...spaces import Scalar, as_scalar, inner, per_sample, reciprocal
from ..coefficients import ClosedForm
from .held_matrix import fit_matrix, is_monotone, multiply, rounding, widen
from .sparse_affine import SparseAffine


class _Constants(NamedTuple):
    lipschitz: Tensor
    cocoercivity: Tensor | None
    strong_monotonicity: Tensor | None
    symmetric: bool

    def like(self, x: Tensor) -> "_Constants":
        """On the device of ``x`` and in its precision."""
        constants: list[Any] = [None if value is None else as_scalar(value, x) for value in self[:3]]
        return _Constants._make([*constants, self.symmetric])


def _bytes(M: Tensor) -> Tensor:
    """A buffer of these moves with its module, and no change of precision rounds it along with the matrix."""
    return M.detach().resolve_conj().resolve_neg().contiguous().view(-1).view(torch.uint8)


class Affine(ClosedForm):
    """``x ↦ Mx + b`` along the last dimension, for a monotone ``M`` that need not be symmetric.

    The constants are worked out in double precision, again at each call if ``M`` has changed. A matrix that is not
    monotone to within rounding is refused, also when training has made it so.
    With ``S`` the symmetric part, ``M`` is
    cocoercive exactly when it vanishes on the kernel of ``S``, and then ``α = 1/‖MS^(−½)‖²``. So a skew matrix is
    only Lipschitz.

    Args:
        M: Shape ``(n, n)``, or ``(batch, n, n)``. A sparse tensor or SciPy matrix costs by its non-zeros.
        b: A tensor that broadcasts against the input.
    """

    M: Any
    b: Any
    _constants: _Constants | None = None
    _original: tuple[torch.dtype, _Constants] | None = None
    _step: Tensor | None = None
    _inverse: Tensor
    always_symmetric = False

    def __new__(cls, M: Any = None, b: Any = None, *others: Any, **keywords: Any) -> Any:
        if is_sparse(M) and cls in (Affine, Quadratic):
            return SparseAffine(M, b, symmetrise=cls.always_symmetric)
        return super().__new__(cls)

    def __init__(self, M: Tensor, b: Tensor | None = None) -> None:
        super().__init__()
        self._hold_data(M=M, b=b)
        if not isinstance(self.M, Tensor) or self.M.ndim not in (2, 3) or self.M.shape[-1] != self.M.shape[-2]:
            found = tuple(self.M.shape) if isinstance(self.M, Tensor) else self.M
            raise ValueError(f"{self._name('M')} must have shape (n, n) or (batch, n, n), not {found}.")
        with torch.no_grad():
            constants = self._derive()
        if is_concrete(self.M):
            self._original = (self.M.dtype, constants)
            self.register_buffer("_original_M", _bytes(self.M).clone(), persistent=False)

    def _matrix(self) -> Tensor:
        return self.M

    def _derive(self) -> _Constants:
        if self._constants is not None:
            return self._constants
        found = self._original[1] if self._original is not None and self._is_unchanged() else self._work_out()
        if found.lipschitz.device == self.M.device:
            return found
        return found.like(self.M)  # The module has moved, or its device has no double precision.

    def _is_unchanged(self) -> bool:
        """Comparing costs n², and deriving n³."""
        M: Any = getattr(self, "_original_M", None)
        if M is None or self._original is None or not is_concrete(self.M) or needs_gradient(self.M):
            return False
        return (self._original[0], M.device) == (self.M.dtype, self.M.device) and torch.equal(M, _bytes(self.M))

    def _work_out(self) -> _Constants:
        given = self._matrix()
        require(given.isfinite(), f"{self._name('M')} contains NaN or infinity.")
        M, slack = widen(given), rounding(given)
        S = (M + M.mH) / 2
        values = torch.linalg.eigvalsh(S)
        least = values[..., 0]
        require(
            is_monotone(given),
            f"{self._name('M')} is not monotone: its symmetric part has a negative eigenvalue.",
            lambda: (
                f"The smallest eigenvalue is {show(least.min())}. A matrix of the form RRᵀ + K − Kᵀ is always monotone."
            ),
        )
        if self.always_symmetric:
            beta = values[..., -1].clamp_min(0) * (1 + slack)
            mu = (least - slack * beta.detach()).clamp_min(0)
            return _Constants(
                beta, as_scalar(reciprocal(beta), beta), mu if not is_concrete(M) or mu.all() else None, True
            )
        size = torch.linalg.svdvals(M)[..., 0]
        noise = slack * size.detach()
        with torch.no_grad():
            values, V = torch.linalg.eigh(S)
            null = values <= noise[..., None]
            vanishes = (M @ (V * null[..., None, :])).abs().square().sum(-2).amax(-1).sqrt() <= 8 * noise
            # Where M vanishes, S may be given any eigenvalue. The others are lowered, which errs on the safe side.
            filler = torch.where(size > 0, size, 1)[..., None]
            shift = (V * torch.where(null, filler, -noise[..., None] / 2)[..., None, :]) @ V.mH
        R, failed = torch.linalg.cholesky_ex(S + shift)
        gain = torch.linalg.svdvals(torch.linalg.solve_triangular(R, M.mH, upper=False))[..., 0]
        alpha = torch.where(vanishes & (failed == 0), reciprocal(gain.square() * (1 + slack)), 0)
        mu = (least - noise).clamp_min(0)
        beta = size * (1 + slack)
        if not is_concrete(M):
            return _Constants(beta, alpha, mu, False)
        symmetric = bool(((M - S).abs().square().sum((-2, -1)).sqrt() <= noise).all())
        return _Constants(beta, alpha if alpha.all() else None, mu if mu.all() else None, symmetric)

    def _fit_map(self, x: Tensor) -> dict[str, Any]:
        return {"M": fit_matrix(self._matrix(), x, self._name("M")), **self._fit_data(x, "b")}

    def _fit(self, x: Tensor) -> dict[str, Any]:
        return {**self._fit_map(x), "_constants": self._derive().like(x), "_step": None}

    def forward(self, x: Tensor) -> Tensor:
        M, b = (self.M, self.b) if self._fitted else self._fit_map(x).values()
        return multiply(M, x) if b is None else multiply(M, x) + b

    def _invert(self, gamma: Scalar) -> Tensor:
        step = as_scalar(gamma, self.M)
        identity = torch.eye(self.M.shape[-1], device=self.M.device, dtype=self.M.dtype)
        return torch.linalg.inv_ex(identity + step[..., None, None] * self.M).inverse

    def factor(self, gamma: Tensor) -> Self:
        return self.replace(_step=gamma, _inverse=self._invert(gamma)) if self._fitted else self

    def resolvent(self, x: Tensor, gamma: Scalar) -> Tensor:
        op, step = self._for(x), per_sample(gamma, x)
        inverse = op._inverse if gamma is op._step else op._invert(gamma)
        return multiply(inverse, x if op.b is None else x - step * op.b)

    def inverse_map(self, like: Tensor) -> Callable[[Tensor], Tensor]:
        op = self._for(like)
        inverse, b = torch.linalg.inv_ex(op.M).inverse, op.b
        return lambda u: multiply(inverse, u if b is None else u - b)

    @property
    def has_inverse_map(self) -> bool:
        return self.strong_monotonicity is not None

    @property
    def lipschitz(self) -> Scalar:
        return self._derive().lipschitz

    @property
    def cocoercivity(self) -> Scalar | None:
        return self._derive().cocoercivity

    @property
    def strong_monotonicity(self) -> Scalar | None:
        return self._derive().strong_monotonicity

    @property
    def is_subdifferential(self) -> bool:  # type: ignore[override]
        return self._derive().symmetric

    def linear_part(self) -> Callable[[Tensor], Tensor]:
        return lambda x: multiply(self.M, x)

    def dense_part(self, like: Tensor) -> Tensor:
        return widened(self.M)

    def function_value(self, x: Tensor) -> Tensor | None:
        return inner(x, self(x) - multiply(self.M, x) / 2) if self.is_subdifferential else None


class Quadratic(Affine):
    """The gradient of ``½⟨x, Mx⟩ + ⟨b, x⟩``. Only the symmetric part of ``M`` counts, and it must be semidefinite.

    Args:
        M: Shape ``(n, n)``, or ``(batch, n, n)``. A sparse tensor or SciPy matrix costs by its non-zeros.
        b: A tensor that broadcasts against the input.

    Example:
        >>> bowl = ts.Quadratic(torch.tensor([[2.0, 0.0], [0.0, 4.0]]), torch.tensor([-2.0, -8.0]))
        >>> ts.solve(ts.ForwardBackward(C=bowl), torch.zeros(1, 2)).x.round(decimals=3)
        tensor([[1., 2.]])
    """

    is_subdifferential = always_symmetric = True

    def _matrix(self) -> Tensor:
        return (self.M + self.M.mH) / 2
