"""Normal cones of closed convex sets: the contract, and sets given by bounds."""

import math
from typing import Any, Self

import torch
from torch import Tensor

from ...checks import require
from ...spaces import Scalar, Vector, norm, root
from ..base import MonotoneOperator
from ..coefficients import ClosedForm, Dims, as_data, fit_dims, spread
from .projections import clip, project_simplex, squared_modulus


class ConvexSet(MonotoneOperator):
    """The normal cone of a non-empty closed convex set. Its resolvent is the projection, at every step.

    A subclass gives `project`.
    """

    is_subdifferential = True

    def project(self, x: Vector) -> Vector:
        """The point of the set that is nearest to ``x``."""
        raise NotImplementedError(f"{type(self).__name__} does not define project().")

    def resolvent(self, x: Vector, gamma: Scalar) -> Vector:
        return self.project(x)

    def function_value(self, x: Vector) -> Tensor:
        return 0 * norm(x)


class Box(ClosedForm, ConvexSet):
    """The set ``low ≤ x ≤ high``, entry by entry. Should training make two bounds cross, they change places.

    Args:
        low: A number or a tensor that broadcasts against the input. ``None`` or ``−inf`` leaves this side open.
        high: Likewise.

    Example:
        >>> ts.Box(0.0, 1.0).resolvent(torch.tensor([[3.0, -0.5]]), 1.0)
        tensor([[1., 0.]])
    """

    low: Any
    high: Any
    accepts_complex = False

    def __init__(self, low: Scalar | None = None, high: Scalar | None = None) -> None:
        super().__init__()
        a = as_data(-math.inf if low is None else low, "Box's low")
        b = as_data(math.inf if high is None else high, "Box's high")
        if any(isinstance(bound, Tensor) and bound.is_complex() for bound in (a, b)):
            raise TypeError("Box's bounds must be real. To bound a modulus, use LinfBall.")
        if isinstance(a, Tensor) and isinstance(b, Tensor):
            overlap = zip(a.shape[::-1], b.shape[::-1], strict=False)
            if not all(m == n or 1 in (m, n) for m, n in overlap):
                raise ValueError(f"Box's bounds have shapes {tuple(a.shape)} and {tuple(b.shape)}, which do not fit.")
        require((a <= b) & (a < math.inf) & (b > -math.inf), "Box is empty: it needs low ≤ high, and no NaN.")
        self.hold("low", a)
        self.hold("high", b)

    def _fit(self, x: Tensor) -> dict[str, Any]:
        low, high = self._fit_data(x, "low", "high").values()
        if isinstance(self.low, Tensor) or isinstance(self.high, Tensor):
            crossed = low > high
            low, high = torch.where(crossed, high, low), torch.where(crossed, low, high)
        return {"low": low, "high": high}

    def project(self, x: Tensor) -> Tensor:
        op = self._for(x)
        return clip(x, op.low, op.high)

    def with_entry_steps(self, steps: Tensor) -> Self:
        return self

    @property
    def box_sides(self) -> tuple[Tensor, Tensor]:
        return self.low, self.high


class Simplex(ClosedForm, ConvexSet):
    """The set ``x ≥ 0, Σx = total``.

    Args:
        total: A number, or one for each sample.
        dim: Sum along these dimensions, for one simplex at each other position. By default, over the whole sample.

    Example:
        >>> ts.Simplex().resolvent(torch.tensor([[1.0, 0.5]]), 1.0)
        tensor([[0.7500, 0.2500]])
    """

    total: Any
    accepts_complex = False
    _dims: tuple[int, ...]

    def __init__(self, total: Scalar = 1.0, *, dim: Dims = None) -> None:
        super().__init__()
        self._hold_weights(total=total)
        self.dim = dim

    def _fit(self, x: Tensor) -> dict[str, Any]:
        dims = fit_dims(self.dim, x, "Simplex")
        total = self._fit_weights(x, "total", entrywise=True)["total"]
        if total.ndim > 1 and any(total.shape[d] != 1 for d in dims):
            raise ValueError(f"Simplex's total has shape {tuple(total.shape)}, but needs size 1 along {dims}.")
        return {"total": total, "_dims": dims}

    def project(self, x: Tensor) -> Tensor:
        op = self._for(x)
        return project_simplex(x, spread(op.total, x), op._dims)


class Point(ClosedForm, ConvexSet):
    """The set that holds only ``value``. As ``B`` in ``L*BL``, it is the constraint ``Lx = value``.

    Args:
        value: A number, or a tensor that broadcasts against the input.
    """

    value: Any

    def __init__(self, value: Scalar = 0.0) -> None:
        super().__init__()
        self._hold_data(value=value)

    def _fit(self, x: Tensor) -> dict[str, Any]:
        return self._fit_data(x, "value")

    def project(self, x: Tensor) -> Tensor:
        return self._for(x).value + 0 * x  # Stays in the graph of x, with Jacobian zero.

    def with_entry_steps(self, steps: Tensor) -> Self:
        return self

    @property
    def box_sides(self) -> tuple[Tensor, Tensor]:
        return self.value, self.value


class SecondOrderCone(ClosedForm, ConvexSet):
    """The set of ``(t, u)`` with ``‖u‖₂ ≤ t``, where ``t`` is the first entry along ``dim``.

    Args:
        dim: The dimension that holds ``t`` and then ``u``.
    """

    accepts_complex = False

    def __init__(self, *, dim: int = -1) -> None:
        super().__init__()
        self.dim = dim

    def _fit(self, x: Tensor) -> dict[str, Any]:
        return {"dim": fit_dims(self.dim, x, "SecondOrderCone")[0]}

    def project(self, x: Tensor) -> Tensor:
        dim = self._for(x).dim
        t, u = x.split([1, x.shape[dim] - 1], dim)
        size = root(squared_modulus(u).sum(dim, keepdim=True))
        height = (t + size) / 2
        edge = torch.cat([height, u * (height / torch.where(size > 0, size, 1))], dim)
        return torch.where(size <= t, x, torch.where(size <= -t, 0, edge))
