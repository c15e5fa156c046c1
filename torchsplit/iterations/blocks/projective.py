"""Block-iterative, asynchronous Kuhn–Tucker projective splitting."""

import math
from collections.abc import Mapping, Sequence
from typing import TypeAlias

import torch
from torch import Tensor

from ...linear.base import LinearOperator
from ...operators.base import MonotoneOperator
from ...spaces import Scalar, Vector
from .base import BlockIteration
from .block import Block, PrimalBlock, Term
from .problem import Problem
from .schedules import Schedule
from .steps import Choice, StepSpec, resolvent_step

PerBlock: TypeAlias = Sequence[MonotoneOperator | None] | None
Couplings: TypeAlias = Mapping[tuple[int, int], LinearOperator] | None


class BlockProjectiveSplitting(BlockIteration):
    """Projective splitting for the system ``0 ∈ Aᵢxᵢ + Σₖ Lₖᵢ* Bₖ(Σⱼ Lₖⱼ xⱼ)``, a few blocks at a time.

    An iteration takes new graph points of some ``Aᵢ`` and ``Bₖ``, which may come from earlier iterates, keeps the old
    ones of the others, and projects ``(x, y*)`` onto the cut that they make. It converges for all steps, ``λ < 2``
    and every schedule, if there is a Kuhn–Tucker point (Combettes 2024, Algorithm 9.13 and Theorem 9.14). The start
    and the solution are lists with one tensor for each ``Aᵢ``, and the dual is a list with one for each ``Bₖ``.

    If no step is fixed and the operators' constants show that ``y*`` is far larger or smaller than ``x``, the metric
    weights ``y*`` to match. That is the same algorithm with every operator multiplied by one constant.

    Args:
        A: an operator for each primal block. ``None``, in the list or in place of it, is zero.
        B: an operator for each dual block.
        L: the maps that are not zero, keyed ``(k, i)``. With one primal block they default to the identity.
        step: ``γᵢ``: one value for all blocks, or a list. ``None`` is learnable: for each block if the constructor
            has the operators, and otherwise by one parameter that moves them all.
        dual_step: ``σₖ``, the step of the resolvent of ``Bₖ``, likewise.
        relaxation: ``λ``.
        schedule: which blocks each iteration starts: a `Schedule`, or ``"all"``, ``"cyclic"``, ``"random"`` or
            ``"greedy"``.
        max_delay: on an executor, the most iterations that may pass between the start of a block and the use of its
            result. 0 is synchronous, and the default is 16 for each block.
        quorum: on an executor, how many results a cut waits for.
        timeout: on an executor, the seconds without any result after which the coordinator does the oldest job
            itself. The default is 20 times what the slowest block usually takes, and at least 30.
    """

    roles = "ABL"
    required = "B"
    problem = "0 ∈ Aᵢxᵢ + Σₖ Lₖᵢ* Bₖ(Σⱼ Lₖⱼ xⱼ) for every i"
    theorem = "Combettes 2024, Theorem 9.14"

    def __init__(
        self,
        A: PerBlock = None,
        B: PerBlock = None,
        L: Couplings = None,
        *,
        step: StepSpec = None,
        dual_step: StepSpec = None,
        relaxation: Scalar | None = None,
        schedule: Schedule | str = "all",
        max_delay: int | None = None,
        quorum: int = 1,
        timeout: float | None = None,
    ) -> None:
        steps = {"step": step, "dual_step": dual_step}
        super().__init__({"A": A, "B": B, "L": L}, steps, relaxation, schedule, max_delay, quorum, timeout)

    def choose_block_steps(self, ops: Problem, x0: Vector) -> dict[str, Choice]:
        name, (columns, rows) = type(self).__name__, ops.strengths()
        gamma = [resolvent_step(A, ops.balance / norm) for A, norm in zip(ops.terms["A"], columns, strict=True)]
        sigma = [resolvent_step(B, ops.balance * norm) for B, norm in zip(ops.terms["B"], rows, strict=True)]
        return {
            "step": self.step([math.inf] * len(gamma), gamma, ops.terms["A"], x0, name),
            "dual_step": self.dual_step([math.inf] * len(sigma), sigma, ops.terms["B"], x0, name),
        }

    def make_blocks(self, ops: Problem) -> list[Block]:
        primal = zip(ops.primal_spaces, ops.choices["step"].values, ops.terms["A"], strict=True)
        dual = zip(ops.dual_spaces, ops.choices["dual_step"].values, ops.terms["B"], strict=True)
        blocks: list[Block] = [PrimalBlock(f"A[{i}]", Term(*parts)) for i, parts in enumerate(primal)]
        return blocks + [DualBlock(f"B[{k}]", Term(*parts)) for k, parts in enumerate(dual)]

    def safe_length(self, ops: Problem) -> Tensor:
        # With u = z − w, the depth is ‖u‖² and Γt = u − ΓSu, where ΓSu is orthogonal to u.
        return 1 / (1 + ops.scaled_norm() ** 2)

    def shortfall(self, ops: Problem) -> Tensor:
        return torch.maximum(ops.choices["step"].shortfall(), ops.choices["dual_step"].shortfall(-1))


class DualBlock(Block):
    """``y*ₖ``, with ``Bₖ⁻¹`` at the step ``1/σ``."""

    def __init__(self, name: str, term: Term) -> None:
        super().__init__(name, term.space, [1 / term.step])
        self.term = term

    def resolve(self, own: Tensor, load: Tensor) -> tuple[list[Tensor], list[Tensor]]:
        sigma = self.term.column
        b = self.term.resolvent(torch.addcmul(load, sigma, own))
        return [torch.addcdiv(own, load - b, sigma)], [b]
