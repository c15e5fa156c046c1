"""Functions of non-negative entries that hold a logarithm. At weight 0 each becomes the constraint ``x ≥ 0``."""

from typing import Any, ClassVar

import torch
from torch import Tensor

from ...checks import require
from ...spaces import Scalar, per_sample, ratio, root
from ..coefficients import ClosedForm, magnitude, nonzero, spread


def log_omega(a: Tensor) -> Tensor:
    """The ``u`` with ``exp(u) + u = a``: the logarithm of Wright's omega function."""

    def newton(u: Tensor) -> Tensor:
        e = u.exp()
        return u - (e + u - a) / (e + 1)

    # The start is above the root by at most 1, and each step takes an error e to at most e²/2.
    with torch.no_grad():
        u = torch.where(a > 1, a.log(), a)
        for _ in range(4):
            u = newton(u)
    return newton(newton(u))  # At the root, two steps have exact first and second derivatives.


def positive_root(b: Tensor, c: Tensor) -> Tensor:
    """The larger root of ``z² − bz − c``, for ``c ≥ 0``, without cancellation."""
    spacing = root(b * b + 4 * c)
    return torch.where(b >= 0, (b + spacing) / 2, ratio(2 * c, spacing - b))


class _Barrier(ClosedForm):
    weight: Any
    accepts_complex = False

    def __init__(self, weight: Scalar = 1.0) -> None:
        super().__init__()
        self._hold_weights(weight=weight)

    def _fit(self, x: Tensor) -> dict[str, Any]:
        return self._fit_weights(x, "weight", entrywise=True)

    def _scaled(self, gamma: Scalar, x: Tensor) -> Tensor:
        return per_sample(gamma, x) * spread(self._for(x).weight, x)


class LogBarrier(_Barrier):
    """The subdifferential of ``−Σ weight·log xᵢ``, on ``x > 0``.

    Args:
        weight: A number, or one for each sample, at least 0.
    """

    is_weighted = True

    def resolvent(self, x: Tensor, gamma: Scalar) -> Tensor:
        return positive_root(x, self._scaled(gamma, x))


class Entropy(_Barrier):
    """The subdifferential of the negative entropy ``Σ weight·xᵢ log xᵢ``, on ``x ≥ 0``.

    The resolvent takes a fixed number of Newton steps, which reach rounding at every input and step.

    Args:
        weight: A number, or one for each sample, at least 0.
    """

    is_weighted = True

    def resolvent(self, x: Tensor, gamma: Scalar) -> Tensor:
        t = nonzero(self._scaled(gamma, x))
        log_t = t.log()
        with torch.no_grad():
            far = torch.finfo(x.dtype).max ** 0.5
            a = (x / t - 1 - log_t).clamp(-far, far)
            log_z = log_omega(a) + log_t
            z = torch.where(a > 1, x - t * (1 + log_z), log_z.exp())
        # Newton on z + t(1 + log z) = x carries the derivatives, which a quotient x/t would overflow.
        alive = z > torch.finfo(x.dtype).tiny ** 0.5
        polished, x = torch.where(alive, z, 1), torch.where(alive, x, 1 + t)
        for _ in range(2):
            polished = polished - polished / (polished + t) * (polished - x + t * (1 + polished.log()))
        return torch.where(alive, polished, z)


class Poisson(_Barrier):
    """The subdifferential of the Poisson negative log-likelihood ``Σ weight·(mᵢ − yᵢ log mᵢ)``, on ``m ≥ 0``.

    The mean count is ``m = x + background``.

    Args:
        y: The counts, at least 0, in a tensor that broadcasts against the input.
        weight: A number, one for each sample, or a tensor with as many dimensions as the input, for each entry.
        background: The mean count where the input is 0, at least 0: a number, or a tensor that broadcasts likewise.
    """

    is_weighted = True
    y: Any
    background: Any
    _added_data: ClassVar[dict[str, Any]] = {"background": 0.0}

    def __init__(self, y: Scalar, *, weight: Scalar = 1.0, background: Scalar = 0.0) -> None:
        super().__init__(weight)
        self._hold_data(y=y, background=background)
        require(self.background >= 0, "Poisson's background is a mean count, which must be at least 0.")
        require(self.y >= 0, "Poisson's y holds counts, which must be at least 0.")

    def _fit(self, x: Tensor) -> dict[str, Any]:
        return super()._fit(x) | {name: magnitude(t) for name, t in self._fit_data(x, "y", "background").items()}

    def resolvent(self, x: Tensor, gamma: Scalar) -> Tensor:
        op = self._for(x)
        t = op._scaled(gamma, x)
        return positive_root(x + op.background - t, t * op.y) - op.background
