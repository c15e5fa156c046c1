"""The layer that makes any network's output meet convex constraints."""

import numbers
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ...checks import is_captured, is_concrete, refuse_mapping, require_count, require_finite, warn_caller
from ...component import pinned
from ...iterations.core.base import as_start
from ...operators.closed_forms.flats import AffineSet
from ...precision import full_precision, full_precision_backward, has_double
from ...pullback import refuse_tangent
from ...spaces import leaves, norm, real_dtype
from ..certificates.report import Certificate
from ..engine.shortfall import ConvergenceWarning, beside_tolerance
from .certificate import certificate
from .constraints import Constraint, as_constraint, gains, violations
from .lifting import Lifting, MapLifting
from .matrices import Kept, MatrixLifting, matrices_of
from .splitting import Ending, Goal, converge, limit, unroll


class Projected(NamedTuple):
    """What `Projection.solve` returns.

    Attributes:
        x: the projection.
        violation: for each sample, the largest entry of ``|Lx − proj(Lx)|`` among the constraints.
        iterations: how many each sample took.
    """

    x: Tensor
    violation: Tensor
    iterations: Tensor


class Projection(nn.Module):
    """The nearest point that meets convex constraints, differentiable in the point and in the constraints' data.

    A constraint is a set, or a pair ``(set, L)`` for ``Lx ∈ set``. Those of the constructor and of the call all hold.
    The layer eliminates the equations, scales the other maps, and runs Douglas–Rachford on ``Lx`` in double precision.
    Matrices that need no gradient are factorised once, and again only when their values change.

    Args:
        *constraints: those that belong to the model.
        tol: the largest violation that is accepted, in the units of each constraint, unless rounding the answer causes
            more. The answer's relative error is about ``tol / 100``. Above ``tol`` the layer warns.
        depth: unroll this many iterations, in place of solving to ``tol``. Gradients are then those of the layers.
        max_iter: the most iterations of a solve.

    Raises:
        ValueError: from a call that solves, if the constraints have no point in common.

    Example:
        >>> layer = ts.Projection(ts.Box(0.0))
        >>> layer(torch.tensor([[2.0, 1.5, -1.0]]), ts.AffineSet(torch.ones(1, 3), 1.0)).round(decimals=4)
        tensor([[0.7500, 0.2500, 0.0000]])
    """

    def __init__(self, *constraints: Any, tol: float = 1e-6, depth: int | None = None, max_iter: int = 10_000) -> None:
        super().__init__()
        self.constraints: Any = nn.ModuleList([as_constraint(given) for given in constraints])
        self.tol, self.depth, self.max_iter, self._kept = tol, depth, max_iter, Kept()
        _check_options(tol, depth, max_iter)

    def forward(self, z: Tensor, *constraints: Any, depth: int | None = None, tol: float | None = None) -> Tensor:
        """The projection of each sample of ``z``.

        Args:
            z: the points, with the batch in dimension 0.
            *constraints: those that come with the data.
            depth: in place of the layer's.
            tol: likewise.
        """
        return self.solve(z, *constraints, depth=depth, tol=tol).x

    def solve(self, z: Tensor, *constraints: Any, depth: int | None = None, tol: float | None = None) -> Projected:
        """As a call, but with each sample's violation and count of iterations."""
        return self._run(z, constraints, depth, tol)[0]

    def _certificate(
        self, z: Tensor, *constraints: Any, depth: int | None = None, tol: float | None = None
    ) -> Certificate:
        result, met, iterated = self._run(z, constraints, depth, tol)
        # No statement needs a map's norm, so one that is only estimated weakens none.
        proved = all(constraint.evidence() == "proved" for constraint in self._checked(z, constraints)[1])
        depth = self.depth if depth is None else depth
        return certificate(
            result.violation, "proved" if proved else "declared", met=met, depth=depth, iterated=iterated
        )

    def _run(
        self, z: Tensor, constraints: Sequence[Any], depth: int | None, tol: float | None
    ) -> tuple[Projected, bool, bool]:
        """The result, whether it is known to meet the tolerance, and whether it took iterations."""
        depth, tol = self.depth if depth is None else depth, self.tol if tol is None else tol
        if depth is None and torch.compiler.is_dynamo_compiling():
            return torch.compiler.disable(self._run)(z, constraints, None, tol)
        _check_options(tol, depth, self.max_iter)
        z, given = self._checked(z, constraints)
        require_finite(z, "The point to project")
        wide, goal = _widened(z, given), Goal(tol, _rounding(z, given), self.max_iter)
        with full_precision(z.device):
            rows = [constraint.as_rows(wide) for constraint in given]
            x, end, iterated = self._project(wide, given, rows, goal, depth)
            x = x.to(z.dtype)
            with torch.no_grad():
                returned = x.detach().to(wide.dtype)
                found, met = violations(rows, returned), False
                if is_concrete(x) and not is_captured(x):
                    allowed = goal.allowed(gains(rows, wide), norm(returned), norm(wide))
                    met = bool((found <= allowed).all() and (end is None or end.converged.all()))
                    if not met:
                        _warn_of_shortfall(found, goal, depth)
        full_precision_backward(x)
        iterations = torch.full((len(z),), depth or 0, device=z.device) if end is None else end.iterations
        return Projected(x, found.amax(0).to(real_dtype(z)), iterations), met, iterated

    def violation(self, x: Tensor, *constraints: Any) -> Tensor:
        """The violation of anyone's point, for each sample: the largest entry of ``|Lx − proj(Lx)|``.

        For an `AffineSet` that is the largest entry of ``|Mx − b|``.
        """
        x, given = self._checked(x, constraints)
        wide = _widened(x, given)
        with full_precision(x.device):
            return violations([constraint.as_rows(wide) for constraint in given], wide).amax(0).to(real_dtype(x))

    def _project(
        self, z: Tensor, given: list[Constraint], rows: list[Constraint], goal: Goal, depth: int | None
    ) -> tuple[Tensor, Ending | None, bool]:
        matrices, first = matrices_of(rows, z), given[0]
        # An affine set has a closed form too, but the lifting keeps its factors.
        if len(given) == 1 and first.is_direct and (matrices is None or type(first.C) is not AffineSet):
            return first.prepare(z).project(z), None, False
        lifting = MapLifting(given, z) if matrices is None else MatrixLifting(rows, matrices, z, goal.eps, self._kept)
        if isinstance(lifting, MatrixLifting) and not lifting.others:
            return lifting.origin, None, False
        return (*_solved(lifting, goal), True) if depth is None else (unroll(lifting, depth), None, True)

    def _checked(self, z: Tensor, constraints: Sequence[Any]) -> tuple[Tensor, list[Constraint]]:
        if not isinstance(z, Tensor) or z.ndim < 2:
            found = f"shape {tuple(z.shape)}. Try z[None]" if isinstance(z, Tensor) else f"a {type(z).__name__}"
            raise (ValueError if isinstance(z, Tensor) else TypeError)(
                f"Projection takes one tensor of shape (batch, ...), not {found}."
            )
        given = [*self.constraints, *[as_constraint(constraint) for constraint in constraints]]
        if not given:
            raise ValueError("Projection has no constraints. Give them to the constructor or to the call.")
        return as_start(z), pinned(given, {})


def _check_options(tol: float, depth: int | None, max_iter: int) -> None:
    if not (isinstance(tol, numbers.Real) and float(tol) >= 0):
        raise ValueError(f"tol must be a number that is at least 0, not {tol!r}.")
    require_count("depth", 1 if depth is None else depth)
    require_count("max_iter", max_iter)


def _widened(z: Tensor, constraints: Sequence[Constraint]) -> Tensor:
    """In double precision, unless the device has none or a user's own code may not follow."""
    ours = all(type(part).__module__.startswith("torchsplit.") for part in _parts(constraints))
    calls_user = any(hasattr(part, "function") for part in _parts(constraints))
    return z.to(torch.promote_types(z.dtype, torch.float64)) if ours and not calls_user and has_double(z.device) else z


def _parts(constraints: Sequence[Constraint]) -> list[nn.Module]:
    whole = [module for constraint in constraints for module in (constraint.C, constraint.L)]
    return [part for module in whole for part in module.modules() if not isinstance(part, nn.ModuleList)]


def _rounding(z: Tensor, constraints: Sequence[Constraint]) -> float:
    """The coarsest precision among the point and the data."""
    held = [t for part in _parts(constraints) for t in (*part._parameters.values(), *part._buffers.values())]
    tensors = [z, *[t for t in held if t is not None]]
    single = any(real_dtype(t) != torch.float64 for t in tensors if t.is_floating_point() or t.is_complex())
    return torch.finfo(torch.float32 if single else torch.float64).eps


def _solved(lifting: Lifting, goal: Goal) -> tuple[Tensor, Ending]:
    for t in (lifting.origin, *leaves(lifting.project(lifting.offset))):
        refuse_mapping(t, "A Projection without a depth")
        refuse_tangent(t, "A Projection without a depth")
    if not is_concrete(lifting.origin):
        raise RuntimeError(
            "Without a depth, a Projection's number of iterations depends on the data. To trace or export it, give "
            "it a depth."
        )
    end = converge(lifting, goal)
    if end.empty.any():
        sample = int(end.empty.int().argmax())
        raise ValueError(
            f"The constraints have no point in common in sample {sample}: none lies within a distance of "
            f"{float(end.clearance[sample]):.0e} of where the solve stopped. Check their data, or relax one of them."
        )
    x = limit(lifting, end, goal)
    for constraint in lifting.constraints:
        if constraint.is_direct and constraint.C.box_sides is not None:  # A logarithm may follow.
            x = constraint.project(x).detach() + (x - x.detach())
    return x, end


def _warn_of_shortfall(found: Tensor, goal: Goal, depth: int | None) -> None:
    state = f"violates its constraints by {beside_tolerance(float(found.max()), goal.tol)}"
    if depth is not None:
        message = f"At depth={depth}, Projection {state}. Leave depth out to solve to tol, or raise depth or tol."
    else:
        message = (
            f"Projection did not converge in max_iter={goal.max_iter} iterations, and {state}. The sets may only touch "
            "or narrowly miss each other. Raise max_iter or tol, or relax a constraint."
        )
    warn_caller(message, ConvergenceWarning)
