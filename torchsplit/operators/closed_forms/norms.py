"""Subdifferentials of norms. By Moreau's identity, each resolvent is ``x`` less a projection onto the dual ball."""

from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import Tensor

from ...linear.filtering import accumulate
from ...linear.inputs import as_indices
from ...spaces import Scalar, entry_sum, per_sample, root
from ..coefficients import ClosedForm, Dims, fit_dims, magnitude, spread
from .projections import ball_factor, clip, clip_modulus, group_factor, l1_ball_factor, squared_modulus


class L1(ClosedForm):
    """The subdifferential of ``Σ weight·|xᵢ|``. Its resolvent is soft thresholding.

    Args:
        weight: A number, one for each sample, or a tensor with as many dimensions as the input, for each entry.

    Example:
        >>> ts.L1(1.0).resolvent(torch.tensor([[3.0, -0.5]]), 1.0)
        tensor([[2., 0.]])
    """

    is_weighted = True
    weight: Any
    is_entrywise = True
    _step: Tensor | None = None
    _bounds: tuple[Tensor, Tensor]
    _shape: tuple[int, ...]

    def __init__(self, weight: Scalar = 1.0) -> None:
        super().__init__()
        self._hold_weights(weight=weight)

    def _fit(self, x: Tensor) -> dict[str, Any]:
        shape = () if x.is_complex() else (-1, *[1] * (x.ndim - 1))
        return {**self._fit_weights(x, "weight", entrywise=True), "_shape": shape, "_step": None}

    def factor(self, gamma: Tensor) -> Self:
        if not (self._fitted and self._shape):
            return self
        step, weight = (t.reshape(self._shape) if t.ndim == 1 else t for t in (gamma, self.weight))
        threshold = step.to(weight.dtype) * weight
        return self.replace(_step=gamma, _bounds=(-threshold, threshold))

    def resolvent(self, x: Tensor, gamma: Scalar) -> Tensor:
        if gamma is self._step:
            return x - clip(x, *self._bounds)
        return x - clip_modulus(x, per_sample(gamma, x) * spread(self._for(x).weight, x))

    def inverse_resolvent(self, x: Tensor, gamma: Scalar) -> Tensor:
        return clip_modulus(x, spread(self._for(x).weight, x))

    def function_value(self, x: Tensor) -> Tensor:
        return entry_sum(spread(self.weight, x) * x.abs())


class GroupL2(ClosedForm):
    """The subdifferential of ``Σ weight·‖group‖₂``. After `Gradient`, this is isotropic total variation.

    Args:
        weight: A number, one for each sample, or a tensor with as many dimensions as the input, for each group.
        dim: The dimension, or dimensions, along which entries form a group.
        groups: Lists of indices along the one dimension ``dim``, for groups of any sizes. They must not overlap. An
            entry that is in none costs nothing. Weights of their own then have the size ``len(groups)`` along ``dim``.

    Example:
        >>> ts.GroupL2(2.5).resolvent(torch.tensor([[3.0, 4.0]]), 1.0)
        tensor([[1.5000, 2.0000]])
        >>> ts.GroupL2(2.5, groups=[[0, 2], [3]]).resolvent(torch.tensor([[3.0, 1.0, 4.0, 2.0]]), 1.0)
        tensor([[1.5000, 1.0000, 2.0000, 0.0000]])
    """

    has_full_domain = True
    weight: Any
    count: int | None = None
    """How many groups of indices there are."""
    members: Tensor
    labels: Tensor
    _dims: tuple[int, ...]

    def __init__(self, weight: Scalar = 1.0, dim: Dims = 1, *, groups: Sequence[Sequence[int]] | None = None) -> None:
        super().__init__()
        self._hold_weights(weight=weight)
        self.dim = dim
        if groups is None:
            return
        if not isinstance(dim, int) or not len(groups):
            raise ValueError("GroupL2 with groups needs at least one group, and one dimension as dim.")
        lists = [as_indices(group, "Each of GroupL2's groups") for group in groups]
        members = [index for group in lists for index in group]
        if min(members) < 0 or len(set(members)) < len(members):
            raise ValueError(
                "GroupL2's groups must hold distinct indices that are at least 0. For groups that overlap, let "
                "ts.Select copy the shared entries, and group the copies."
            )
        self.count, self._extent = len(lists), max(members) + 1
        labels = [k for k, group in enumerate(lists) for _ in group]
        self.register_buffer("members", torch.tensor(members), persistent=False)
        self.register_buffer("labels", torch.tensor(labels), persistent=False)

    def _fit(self, x: Tensor) -> dict[str, Any]:
        dims, indices = fit_dims(self.dim, x, type(self).__name__), {}
        if self.count is not None:
            indices = {"members": self.members.to(x.device), "labels": self.labels.to(x.device)}
            if x.shape[dims[0]] < self._extent:
                raise ValueError(
                    f"GroupL2's groups hold the index {self._extent - 1}, which is out of range along dimension "
                    f"{dims[0]} of the input {tuple(x.shape)}."
                )
            x = x.narrow(dims[0], 0, self.count)
        weight = self._fit_weights(x, "weight", entrywise=True)["weight"]
        if self.count is None and weight.ndim > 1 and any(weight.shape[d] != 1 for d in dims):
            raise ValueError(
                f"{self._name('weight')} has shape {tuple(weight.shape)}, but a group has one weight: the size along "
                f"dimensions {dims} must be 1."
            )
        return {"weight": weight, "_dims": dims, **indices}

    def resolvent(self, x: Tensor, gamma: Scalar) -> Tensor:
        op = self._for(x)
        return x * (1 - op._factor(x, per_sample(gamma, x) * spread(op.weight, x)))

    def inverse_resolvent(self, x: Tensor, gamma: Scalar) -> Tensor:
        op = self._for(x)
        return x * op._factor(x, spread(op.weight, x))

    def function_value(self, x: Tensor) -> Tensor:
        return entry_sum(spread(self.weight, x) * root(self._squares(x)))

    def _squares(self, x: Tensor) -> Tensor:
        if self.count is None:
            return squared_modulus(x).sum(self._dims, keepdim=True)
        dim = self._dims[0]
        return accumulate(squared_modulus(x).index_select(dim, self.members), dim, self.labels, self.count)

    def _factor(self, x: Tensor, radius: Tensor) -> Tensor:
        """What each entry is multiplied by to project onto the dual ball."""
        if self.count is None:
            return group_factor(x, radius, self._dims)
        dim = self._dims[0]
        factors = ball_factor(self._squares(x), radius).index_select(dim, self.labels)
        return accumulate(factors, dim, self.members, x.shape[dim])


class L2(GroupL2):
    """The subdifferential of ``weight·‖x‖₂``, not squared, over the whole sample.

    Args:
        weight: A number, or one for each sample, at least 0.
    """

    def __init__(self, weight: Scalar = 1.0) -> None:
        super().__init__(weight, dim=None)


class Linf(ClosedForm):
    """The subdifferential of ``weight·maxᵢ|xᵢ|``.

    Args:
        weight: A number, or one for each sample.
        dim: Take the maximum along these dimensions and sum over the rest. By default, over the whole sample.
    """

    has_full_domain = True
    weight: Any
    _dims: tuple[int, ...]

    def __init__(self, weight: Scalar = 1.0, *, dim: Dims = None) -> None:
        super().__init__()
        self._hold_weights(weight=weight)
        self.dim = dim

    def _fit(self, x: Tensor) -> dict[str, Any]:
        return {**self._fit_weights(x, "weight"), "_dims": fit_dims(self.dim, x, "Linf")}

    def resolvent(self, x: Tensor, gamma: Scalar) -> Tensor:
        op = self._for(x)
        return x * (1 - l1_ball_factor(x.abs(), per_sample(gamma, x) * spread(op.weight, x), op._dims))

    def inverse_resolvent(self, x: Tensor, gamma: Scalar) -> Tensor:
        op = self._for(x)
        return x * l1_ball_factor(x.abs(), spread(op.weight, x), op._dims)

    def function_value(self, x: Tensor) -> Tensor:
        return self.weight * entry_sum(x.abs().amax(self._dims))


class ElasticNet(ClosedForm):
    """The subdifferential of ``l1·‖x‖₁ + (l2/2)·‖x‖²``, which is ``l2``-strongly monotone.

    Args:
        l1: A number, one for each sample, or one for each entry.
        l2: A number, or one for each sample, at least 0.
    """

    l1: Any
    l2: Any
    is_entrywise = True

    def __init__(self, l1: Scalar = 1.0, l2: Scalar = 1.0) -> None:
        super().__init__()
        self._hold_weights(l1=l1, l2=l2)

    def _fit(self, x: Tensor) -> dict[str, Any]:
        return self._fit_weights(x, "l1", entrywise=True) | self._fit_weights(x, "l2")

    def resolvent(self, x: Tensor, gamma: Scalar) -> Tensor:
        op, step = self._for(x), per_sample(gamma, x)
        return (x - clip_modulus(x, step * spread(op.l1, x))) / (1 + step * spread(op.l2, x))

    def inverse_map(self, like: Tensor) -> Any:
        op = self._for(like)
        l1, l2 = spread(op.l1, like), spread(op.l2, like)
        return lambda u: (u - clip_modulus(u, l1)) / l2

    @property
    def has_inverse_map(self) -> bool:
        return self.strong_monotonicity is not None

    @property
    def strong_monotonicity(self) -> Scalar | None:
        return magnitude(self.l2) if isinstance(self.l2, Tensor) or self.l2 else None

    def function_value(self, x: Tensor) -> Tensor:
        return entry_sum(spread(self.l1, x) * x.abs() + spread(self.l2, x) / 2 * x.abs().square())
