"""Where a solve ended, and what the loop is told on the way."""

from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any, NamedTuple, TypeAlias

import torch
from torch import Tensor

from ...checks import is_concrete
from ...iterations.core.plan import Plan
from ...spaces import Vector, as_lists, blockwise


class Status(IntEnum):
    """How a sample ended. `Solution.status` has the names in lower case."""

    MAX_ITER = 0
    SOLVED = 1
    INFEASIBLE = 2
    UNBOUNDED = 3
    FAILED = 4


Certificates: TypeAlias = dict[int, tuple[Status, Vector]]


class Verdict(NamedTuple):
    """Each sample's `Status`, which is ``MAX_ITER`` while it is open, its backward error, and the certificates."""

    status: Tensor
    error: Tensor | None
    hopeless: Certificates

    def with_certificate(self, samples: Tensor, status: Status, vector: Vector) -> "Verdict":
        """The verdict in which these samples have no solution."""
        rows = samples.nonzero()[:, 0].tolist()
        found = {n: (status, as_lists(blockwise(lambda t, n=n: t[n], vector))) for n in rows}
        return Verdict(torch.where(samples, status, self.status), self.error, self.hopeless | found)


class Change(NamedTuple):
    """An acceleration's offer: a point for some samples, what it cost each sample, and perhaps other steps."""

    samples: Tensor
    point: Vector
    iterations: Tensor | int = 0
    plan: Plan | None = None
    factor: Tensor | None = None


@dataclass
class Run:
    """Where each sample stopped, and why."""

    point: Vector
    converged: Tensor
    residual: Tensor
    iterations: Any = None
    history: list[Tensor] = field(default_factory=list)
    checked_at: list[int] = field(default_factory=list)
    stalled: Tensor | None = None
    """Whether the iterates drift, as they do where there is no solution."""
    error: Tensor | None = None
    """The backward error."""
    factor: Tensor | None = None
    """What the step was multiplied by, if it was adapted. ``point`` belongs to that step."""
    plan: Plan | None = None
    """The plan with that step."""
    hopeless: Certificates = field(default_factory=dict)
    """The samples that have no solution."""
    left: Tensor | None = None
    """The samples that left the loop for another solver."""
    handed: Tensor | None = None
    """Those whose answer or certificate it found."""
    answer: tuple[Tensor, Vector, Vector] | None = None
    """Those whose primal and dual solutions are not read from ``point``, with these solutions."""

    def status(self) -> list[str]:
        """The name of each sample's `Status`."""
        if not is_concrete(self.converged):
            return []
        codes = torch.where(self.residual.isfinite(), self.converged.long(), Status.FAILED).tolist()
        return [Status(self.hopeless.get(n, [code])[0]).name.lower() for n, code in enumerate(codes)]
