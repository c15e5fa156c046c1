"""What the two block-iterative methods share."""

import math
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from ...operators.arithmetic import Sum
from ...spaces import Blocks, Scalar, Vector, as_scalar
from ..core.base import Iteration
from ..core.inclusion import Summand
from ..core.plan import Plan, Steps
from ..core.roles import Prepared
from .block import Block
from .block_matrix import BlockMatrix
from .plans import SelectivePlan, SynchronousPlan
from .problem import DUAL, PRIMAL, Problem, check_blocks
from .schedules import Schedule, as_schedule, require_whole
from .steps import BlockSteps, Choice, StepSpec
from .system import System

DELAY_PER_BLOCK = 16
"""The default bound on the delay, for each block. Every result can make an iteration, so it grows with their number."""


class BlockIteration(Iteration):
    """A method whose point is one row of real numbers for each sample, with all its blocks side by side.

    ``steps.step`` and ``steps.dual_step`` of its plans are those of the block with the least limit.
    """

    step_names = ("step", "dual_step")
    averaged = False

    def __init__(
        self,
        operators: dict[str, Any],
        steps: dict[str, StepSpec],
        relaxation: Scalar | None,
        schedule: Schedule | str,
        max_delay: int | None,
        quorum: int,
        timeout: float | None,
    ) -> None:
        L = operators["L"]
        super().__init__({**operators, "L": None if L is None else BlockMatrix(L)}, relaxation=relaxation)
        for name, spec in steps.items():
            lists = [operators.get(letter) for letter in (PRIMAL if name == "step" else DUAL)]
            counts = [len(given) for given in lists if given is not None]
            setattr(self, name, BlockSteps(name, spec, counts[0] if counts else None))
        if max_delay is not None:
            require_whole("max_delay", max_delay, 0)
        require_whole("quorum", quorum, 1)
        if timeout is not None and not (isinstance(timeout, Real) and 0 < timeout < math.inf):
            raise ValueError(f"timeout must be a positive number of seconds, not {timeout!r}.")
        self.schedule, self.max_delay, self.quorum, self.timeout = as_schedule(schedule), max_delay, quorum, timeout

    # What a block-iterative method states.

    def choose_block_steps(self, ops: Problem, x0: Vector) -> dict[str, Choice]:
        """Each kind of step, by its name."""
        raise NotImplementedError(f"{type(self).__name__} does not define choose_block_steps().")

    def make_blocks(self, ops: Problem) -> list[Block]:
        """The primal blocks, then the dual ones."""
        raise NotImplementedError(f"{type(self).__name__} does not define make_blocks().")

    def safe_length(self, ops: Problem) -> Tensor:
        """An ``ω`` for which ``z ↦ z − ωΓt`` stops short of the cut in the metric ``Γ⁻¹``, wherever ``z`` is."""
        raise NotImplementedError(f"{type(self).__name__} does not define safe_length().")

    def shortfall(self, ops: Problem) -> Tensor:
        """The most by which any variable's step is shorter than its default, as a factor."""
        raise NotImplementedError(f"{type(self).__name__} does not define shortfall().")

    # The contract of an iteration.

    def check_operator(self, letter: str, operator: Any) -> None:
        check_blocks(type(self).__name__, letter, operator)

    def prepare(self, given: dict[str, Any], x0: Vector, prepared: Prepared) -> Problem:
        return Problem(type(self).__name__, given, x0)

    def choose_steps(self, ops: Any, x0: Vector) -> tuple[Steps, Steps, Steps]:
        steps = [step for part in self.children() if isinstance(part, BlockSteps) for step in part.blocks]
        ops.balance = ops.unit() if all(step.learnable for step in steps) else 1.0
        ops.choices = self.choose_block_steps(ops, x0)
        primal, dual = ops.choices["step"].tightest(), ops.choices["dual_step"].tightest()
        return Steps(primal[0], dual[0]), Steps(primal[1], dual[1]), Steps(primal[2], dual[2])

    def _make_room(self, ops: Any, steps: Steps) -> Steps:
        return steps  # A projection takes every relaxation below 2, whatever the steps.

    def default_relaxation(self, limit: Scalar) -> Scalar:
        return 1.0

    def factor(self, ops: Any, steps: Steps) -> Problem:
        balance = as_scalar(ops.balance, ops.like)
        ops.system = System(self.make_blocks(ops), ops.matrix, ops.nonlinear, ops.x_space, balance, ops.like)
        return ops

    def plan(self, ops: Any, steps: Steps, limits: Steps, defaults: Steps) -> Plan:
        kind = SynchronousPlan if type(self.schedule) is Schedule else SelectivePlan
        return kind(self, ops, steps, limits, defaults)

    def start(self, x0: Vector, ops: Any, steps: Steps) -> Vector:
        return ops.system.start(x0)

    def update(self, z: Vector, ops: Any, steps: Steps) -> Vector:
        return ops.system.project(z, ops.system.fresh_cut(z))

    def smooth_update(self, z: Vector, ops: Any, steps: Steps) -> Vector:
        if ops.length is None:
            with torch.no_grad():
                ops.length = self.safe_length(ops).reshape(-1, 1) * ops.system.steps
        return z - ops.length * ops.system.fresh_cut(z).normal

    def metric(self, v: Vector, ops: Any, steps: Steps) -> Vector:
        return ops.system.metric * v

    def read(self, z: Vector, ops: Any, steps: Steps) -> Vector:
        return ops.system.primal(z)

    def solution(self, z: Vector, ops: Any, steps: Steps) -> Vector:
        replies = ops.system.evaluate(z, list(range(ops.system.primal_count)))
        return Blocks([space.unpack(replies[i][:, : space.size]) for i, space in enumerate(ops.primal_spaces)])

    def dual(self, z: Vector, ops: Any, steps: Steps) -> Vector | None:
        return Blocks(ops.system.dual(z)) if ops.dual_spaces else None

    def _summands(self, ops: Any) -> list[Summand]:
        """The system as one inclusion on the product space, unless it has a parallel sum."""
        given = ops.as_dict()
        if given.keys() & {"D", "DC", "DQ"}:
            return []
        terms = [Summand(letter, given[letter]) for letter in PRIMAL if letter in given]
        terms += [Summand("Q", given["R"])] if "R" in given else []
        duals = [given[letter] for letter in DUAL if letter in given]
        return terms + ([Summand("B", duals[0] if len(duals) == 1 else Sum(duals), ops.matrix)] if duals else [])

    def delay_bound(self, count: int) -> int:
        """The ``T`` of Assumption 9.12 on an executor, given the number of blocks."""
        return DELAY_PER_BLOCK * count if self.max_delay is None else self.max_delay

    def hypotheses(self, ops: Any, steps: Steps) -> list[tuple[str, Scalar | None]]:
        """The conditions of the theorem beyond those on one step and the relaxation, with their values."""
        m, p = len(ops.primal_spaces), len(ops.dual_spaces)
        window, delay = self.schedule.bounds(m, p)
        shares = [v / limit for c in ops.choices.values() for v, limit in zip(c.values, c.limits, strict=True)]
        return [
            ("every block's steps are below their limits: the largest share of a limit is", _largest(shares)),
            ("every block starts at least once in any R iterations (Assumption 9.11): R is", window),
            ("a result is at most T iterations old (Assumption 9.12): T is", delay),
            ("the same on an executor: T is", self.delay_bound(m + p)),
        ]


def _largest(values: list[Tensor]) -> Tensor:
    return torch.stack(torch.broadcast_tensors(*values)).amax(0)
