"""Warped and Bregman resolvents. They are maps, not monotone operators: their fixed points are the zeros sought."""

from typing import Any

import torch
from torch import Tensor, nn

from ...checks import require
from ...spaces import Scalar, Vector, add_scaled, as_lists, as_vector, leaves, per_sample, real_dtype
from ..base import MonotoneOperator, Zero, lipschitz_of
from ..closed_forms.sets import Box, Simplex
from ..coefficients import spread
from ..inner.contraction import MOST_STEPS, contract, count_steps, frozen, read_decay
from ..inner.iterated import check_tolerance, factored
from ..requirements import resolvable, single_valued


class KernelResolvent(nn.Module):
    """``(K + γA)⁻¹(K − γQ)``: the warped resolvent of ``γ(A + Q)`` with the kernel ``K − γQ``.

    See Combettes 2024, Definition 2.41 and Example 2.46. If ``K = ∇f``, it is the Bregman forward-backward operator
    (Example 2.45), and without ``Q`` the Bregman resolvent (Example 2.44). Its fixed points are the zeros of
    ``A + Q``, but repeating it need not converge: the `WarpedResolvent` iteration adds the cut that does.

    ``K + γA`` is inverted to the tolerance by forward-backward steps, whose number grows with the condition number
    of ``K``.

    Args:
        A: an operator with a resolvent; zero if omitted.
        Q: a single-valued operator; zero if omitted.
        kernel: ``K``, single-valued, strongly monotone and Lipschitz; the identity if omitted.
        tolerance: the relative error allowed; by default, rounding error.
    """

    def __init__(
        self,
        A: MonotoneOperator | None = None,
        Q: MonotoneOperator | None = None,
        *,
        kernel: MonotoneOperator | None = None,
        tolerance: float | None = None,
    ) -> None:
        super().__init__()
        self.A = Zero() if A is None else resolvable(A, "KernelResolvent")
        self.Q = Zero() if Q is None else single_valued(Q, "KernelResolvent", "Pass it as A.")
        if kernel is not None:
            single_valued(kernel, "The kernel of KernelResolvent", "")
            if kernel.strong_monotonicity is None or lipschitz_of(kernel) is None:
                raise ValueError(
                    f"The kernel must be strongly monotone and Lipschitz, and {type(kernel).__name__} does not declare "
                    "both. For the entropy kernel, use EntropicResolvent."
                )
        self.kernel, self.tolerance = kernel, check_tolerance(tolerance)

    def forward(self, x: Vector, gamma: Scalar = 1.0) -> Vector:
        """The warped resolvent at ``x``."""
        x = as_vector(x)
        A, pull = self.A.prepare(x), self.Q(x)
        if self.kernel is None:
            return as_lists(A.resolvent(add_scaled(x, -gamma, pull), gamma))
        K: Any = self.kernel.prepare(x)
        constants: list[Any] = [K.strong_monotonicity, lipschitz_of(K)]
        constants = [frozen(constant) for constant in constants]
        mu, beta = constants
        target = add_scaled(K(x), -gamma, pull)
        if K.is_subdifferential:
            s, rate = 2 / (mu + beta), abs(beta - mu) / (beta + mu)
        else:
            s, rate = mu / beta**2, abs(1 - (mu / beta) ** 2) ** 0.5
        count = count_steps(read_decay(rate, 1.0), self.tolerance, real_dtype(leaves(x)[0]))
        require(count <= MOST_STEPS, f"The kernel is too ill-conditioned to invert in {MOST_STEPS} steps.")
        step = s * gamma
        A = factored(A, step)
        return as_lists(contract(lambda p: A.resolvent(add_scaled(p, s, target - K(p)), step), x, count))


class EntropicResolvent(nn.Module):
    """The Bregman forward-backward operator of the entropy ``Σ xᵢ ln xᵢ − xᵢ``: a step of mirror descent.

    It is `KernelResolvent` with ``K = ln`` (Combettes 2024, Examples 2.44 and 2.45), in closed form: ``x·exp(−γQx)``,
    rescaled onto a simplex or clipped to a box. The input must be positive; an entry that is zero stays zero.

    Args:
        A: a `Simplex` or a `Box`; the positive orthant if omitted.
        Q: a single-valued operator; zero if omitted.
    """

    def __init__(self, A: MonotoneOperator | None = None, Q: MonotoneOperator | None = None) -> None:
        super().__init__()
        if not (A is None or isinstance(A, Box | Simplex)):
            raise TypeError(f"EntropicResolvent has a closed form for Simplex and Box, not for {type(A).__name__}.")
        self.A = Box() if A is None else A
        self.Q = Zero() if Q is None else single_valued(Q, "EntropicResolvent", "Smooth it with Yosida.")

    def forward(self, x: Tensor, gamma: Scalar = 1.0) -> Tensor:
        """The Bregman step from ``x``."""
        A = self.A.prepare(x)
        require(x >= 0, "EntropicResolvent needs an input with no negative entry.")
        exponent = -per_sample(gamma, x) * self.Q(x)
        logarithm = torch.where(x > 0, torch.where(x > 0, x, 1).log() + exponent, -torch.inf)
        if isinstance(A, Box):
            require(A.high >= 0, "EntropicResolvent needs a Box that meets the positive orthant.")
            # Clipping before the exponential keeps an overflow out of the gradient.
            ceiling = (2 * A.high + 1).log().detach()
            return A.project(torch.minimum(logarithm, ceiling).exp())
        require((x > 0).any(A._dims), "EntropicResolvent needs a positive entry in each simplex.")
        return spread(A.total, x) * (logarithm - logarithm.logsumexp(A._dims, keepdim=True)).exp()
