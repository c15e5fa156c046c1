"""Warnings for a solve that did not meet its tolerance."""

import torch

from ...checks import is_concrete, warn_caller
from .options import Options
from .run import Run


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
            f"{subject} did not converge: the problem may have no solution, and was found {kinds} in "
            f"{len(run.hopeless)} of {len(missed)} samples. In the result of ts.solve, status says which samples, and "
            "certificate holds the vector that shows it."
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
            cause = "the solution may not be unique" if prefix else "the problem may have no solution"
            remedy = f"The residual has stopped falling: {cause}, or a step is far too small."
        elif worst < 100 * torch.finfo(residual.dtype).eps:
            remedy = f"That is near the rounding of {residual.dtype}: raise {prefix}tol, or use float64."
        else:
            remedy = f"Raise {prefix}max_iter, or raise {prefix}tol."
        # One digit, so that Python shows a warning that recurs in training only a few times.
        message = (
            f"{subject} did not converge in {prefix}max_iter={options.max_iter} iterations: the residual is "
            f"{worst:.0e}, against {prefix}tol={options.tol:g}. {remedy}"
        )
    warn_caller(message, ConvergenceWarning)
