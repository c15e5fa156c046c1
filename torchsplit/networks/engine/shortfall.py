"""Warnings for a solve that did not meet its tolerance."""

import torch

from ...checks import is_concrete, warn_caller
from .options import Options
from .run import Run

_NO_SOLUTION = "the problem may have no solution, or a step is far too small."
_NOT_UNIQUE = (
    "the solution may not be unique, as when a mask leaves some entries undetermined. Add a SquaredL2 to the data "
    "term, or train an Unrolled. If you fixed a step, it may instead be far too small."
)


class ConvergenceWarning(UserWarning):
    """A forward or backward solve stopped before it met its tolerance."""


def warn_unless_converged(run: Run, options: Options, name: str, prefix: str = "") -> None:
    """Give the residual, the likely cause and a remedy. ``prefix`` is that of the options to change."""
    if not is_concrete(run.converged) or run.converged.all():
        return
    missed = ~run.converged
    residual = run.residual[missed]
    subject = f"The backward solve of {name}" if prefix else name
    if run.hopeless:
        kinds = " or ".join(sorted({status.name.lower() for status, _ in run.hopeless.values()}))
        message = (
            f"{subject} did not converge: {len(run.hopeless)} of {len(missed)} samples were found {kinds}, so their "
            "outputs are not solutions. Their problem may have no solution at all, or only a very distant one. If the "
            "call returns a Solution, its status says which samples, and its certificate shows why."
        )
    elif not residual.isfinite().all():
        message = (
            f"{subject} did not converge: it met NaN or infinity. Check the weights and the data, and use "
            "torchsplit.audit to test any constant that you declared."
        )
    else:
        worst = float(residual.max())
        if run.error is not None and (refused := missed & (run.residual <= options.tol)).any():
            remedy = (
                f"But the backward error is {float(run.error[refused].max()):.0e}, and must be at most √tol: the "
                "iterates hardly move, yet they do not solve the problem. The problem may have no solution, a step "
                "may be too short, or the unknowns may have very different scales. Raise max_iter, use float64, or "
                "leave the steps at None."
            )
        elif run.stalled is not None and run.stalled[missed].any():
            remedy = f"The residual has stopped falling: {_NOT_UNIQUE if prefix else _NO_SOLUTION}"
        elif worst < 100 * torch.finfo(residual.dtype).eps:
            remedy = f"That is near the rounding of {residual.dtype}: raise {prefix}tol, or use float64."
        else:
            remedy = f"Raise {prefix}max_iter, or raise {prefix}tol."
        message = (
            f"{subject} did not converge in {prefix}max_iter={options.max_iter} iterations: the residual is "
            f"{beside_tolerance(worst, options.tol, prefix)}. {remedy}"
        )
    warn_caller(message + " The gradient that was returned may be wrong." * bool(prefix), ConvergenceWarning)


def beside_tolerance(value: float, tol: float, prefix: str = "") -> str:
    """A value and how it compares. One digit, so that Python shows a warning that recurs only a few times."""
    rounded = f"{value:.0e}"
    relation = "within" if value <= tol else "just above" if float(rounded) <= tol else "above"
    return f"{rounded}, which is {relation} {prefix}tol={tol:g}"
