"""Block-iterative, asynchronous saddle projective splitting."""

import math
from functools import reduce
from typing import Any

import torch
from torch import Tensor

from ...operators.base import MonotoneOperator, cocoercivity_of, lipschitz_of
from ...spaces import Scalar, Vector, as_scalar, reciprocal
from ..core.ranges import lesser
from .base import BlockIteration
from .block import Block, PrimalBlock, Term
from .problem import Problem
from .projective import Couplings, PerBlock
from .schedules import Schedule
from .steps import BlockSteps, Choice, StepSpec, resolvent_step

SUMS = {"step": ("A", "C", "Q"), "B_step": ("B", "BC", "BQ"), "D_step": ("D", "DC", "DQ")}
"""Each step, with the resolvent, cocoercive and Lipschitz parts of the sum that it serves."""


class SaddleSplitting(BlockIteration):
    """Saddle projective splitting, for the most general system of Combettes 2024 (Problem 10.1):

    ``0 ∈ Aᵢxᵢ + Cᵢxᵢ + Qᵢxᵢ + Rᵢx + Σₖ Lₖᵢ* ((Bₖ + BCₖ + BQₖ) □ (Dₖ + DCₖ + DQₖ))(Σⱼ Lₖⱼ xⱼ)`` for every ``i``.

    Every term is optional, and so is each entry of a list. An omitted term is zero, except that a block with none of
    ``D``, ``DC`` and ``DQ`` has no parallel sum. Let α be the least cocoercivity constant of all. It converges under
    every schedule if the dual problem has a solution, ``λ < 2``, and each of ``γᵢ``, ``μₖ`` and ``ρₖ`` is below
    ``1/(β + 1/(4α))``, where β is the Lipschitz constant of ``Qᵢ`` plus that of ``R``, of ``BQₖ`` or of ``DQₖ``
    (Algorithm 10.5 and Theorem 10.6). The other arguments are those of `BlockProjectiveSplitting`.

    Args:
        A: for each primal block, an operator used through its resolvent.
        B: the same for each dual block: the paper's ``Bᵐ``.
        L: the linear maps, keyed ``(k, i)``.
        C: for each primal block, a cocoercive operator.
        Q: for each primal block, a monotone Lipschitz operator.
        R: one monotone Lipschitz operator on the list of all primal blocks. The coordinator evaluates it.
        BC: the cocoercive part of each ``Bₖ``: the paper's ``Bᶜ``.
        BQ: its Lipschitz part: the paper's ``Bˡ``.
        D: the resolvent part of each parallel-sum partner.
        DC: its cocoercive part.
        DQ: its Lipschitz part.
        step: ``γᵢ``.
        dual_step: ``σₖ``, the step of the multiplier, which has no limit.
        B_step: ``μₖ``.
        D_step: ``ρₖ``.
        relaxation: λ < 2. ``None`` is learnable.
        schedule: as in `BlockProjectiveSplitting`.
        max_delay: as in `BlockProjectiveSplitting`.
        quorum: as in `BlockProjectiveSplitting`.
        timeout: as in `BlockProjectiveSplitting`.
    """

    roles = ("A", "B", "L", "C", "Q", "R", "BC", "BQ", "D", "DC", "DQ")
    problem = "0 ∈ (Aᵢ + Cᵢ + Qᵢ)xᵢ + Rᵢx + Σₖ Lₖᵢ* ((Bₖ + BCₖ + BQₖ) □ (Dₖ + DCₖ + DQₖ))(Σⱼ Lₖⱼ xⱼ) for every i"
    theorem = "Combettes 2024, Theorem 10.6"

    def __init__(
        self,
        A: PerBlock = None,
        B: PerBlock = None,
        L: Couplings = None,
        *,
        C: PerBlock = None,
        Q: PerBlock = None,
        R: MonotoneOperator | None = None,
        BC: PerBlock = None,
        BQ: PerBlock = None,
        D: PerBlock = None,
        DC: PerBlock = None,
        DQ: PerBlock = None,
        step: StepSpec = None,
        dual_step: StepSpec = None,
        B_step: StepSpec = None,
        D_step: StepSpec = None,
        relaxation: Scalar | None = None,
        schedule: Schedule | str = "all",
        max_delay: int | None = None,
        quorum: int = 1,
        timeout: float | None = None,
    ) -> None:
        operators = dict(zip(self.roles, (A, B, L, C, Q, R, BC, BQ, D, DC, DQ), strict=True))
        steps = {"step": step, "dual_step": dual_step, "B_step": B_step, "D_step": D_step}
        super().__init__(operators, steps, relaxation, schedule, max_delay, quorum, timeout)

    def choose_block_steps(self, ops: Problem, x0: Vector) -> dict[str, Choice]:
        name, (columns, rows), slack = type(self).__name__, ops.strengths(), _slack(ops)
        sigma: list[Scalar] = [1 / (ops.balance * (1 + norm**2) ** 0.5) for norm in rows]
        choices = {"dual_step": self.dual_step([math.inf] * len(rows), sigma, [None] * len(rows), x0, name)}
        for step, (letter, _, _) in SUMS.items():
            limits = [reciprocal(beta + (0.0 if slack is None else slack)) for beta in _lipschitz(ops, step)]
            defaults = []
            for j, M in enumerate(ops.terms[letter]):
                share = 0.6 if M is None or M.natural_step is None else 0.9
                fallback = ops.balance / columns[j] if letter == "A" else ops.balance
                defaults.append(lesser(resolvent_step(M, fallback), share * limits[j]))
            choices[step] = getattr(self, step)(limits, defaults, ops.terms[letter], x0, name)
        if not rows:  # Distributed training waits for the gradient of every parameter, used or not.
            unused = [raw for part in self.children() if isinstance(part, BlockSteps) for raw in part.parameters()]
            values = choices["step"].values
            values[0] = values[0] + as_scalar(0 * sum([raw.nan_to_num(0, 0, 0) for raw in unused], 0.0), x0)
        return choices

    def make_blocks(self, ops: Problem) -> list[Block]:
        slack = _slack(ops)

        def term(step: str, j: int) -> Term:
            parts = [ops.terms[letter][j] for letter in SUMS[step]]
            space = (ops.primal_spaces if step == "step" else ops.dual_spaces)[j]
            kind = Origin if step == "D_step" and all(part is None for part in parts) else Term
            return kind(space, ops.choices[step].values[j], *parts)

        blocks: list[Block] = [PrimalBlock(f"A[{i}]", term("step", i), slack) for i in range(len(ops.primal_spaces))]
        for k, sigma in enumerate(ops.choices["dual_step"].values):
            blocks.append(SaddleBlock(f"B[{k}]", term("B_step", k), term("D_step", k), sigma, slack))
        return blocks

    def safe_length(self, ops: Problem) -> Tensor:
        # With u = z − w, the depth is at least room·‖u‖². And Γt = u − Nu for a monotone N, whose Lipschitz constant
        # is at most that of its skew part plus that of Q and R, so ‖Γt‖² is at most (1 + ‖N‖²)‖u‖².
        zero = as_scalar(0.0, ops.like)
        used, explicit, square = zero, zero, zero
        for step in SUMS:
            choice = ops.choices[step]
            for value, limit, beta in zip(choice.values, choice.limits, _lipschitz(ops, step), strict=True):
                used, explicit = torch.maximum(used, value / limit), torch.maximum(explicit, value * beta)
        for block in ops.system.blocks[ops.system.primal_count :]:
            mu, rho, sigma = block.steps
            square = torch.maximum(square, sigma * (mu + rho))
        return (1 - used) / (1 + ((square + ops.scaled_norm() ** 2).sqrt() + explicit) ** 2)

    def shortfall(self, ops: Problem) -> Tensor:
        return reduce(torch.maximum, [choice.shortfall() for choice in ops.choices.values() if choice.values])


def _slack(ops: Problem) -> Scalar | None:
    """``1/(4α)``, or ``None`` if no term is cocoercive."""
    alphas: list[Any] = [
        cocoercivity_of(C) for _, letter, _ in SUMS.values() for C in ops.terms[letter] if C is not None
    ]
    return reciprocal(reduce(lesser, alphas)) / 4 if alphas else None


def _lipschitz(ops: Problem, step: str) -> list[Any]:
    """The Lipschitz constant that limits a step, in each block."""
    chi: Any = lipschitz_of(ops.nonlinear) if step == "step" and ops.nonlinear is not None else 0.0
    return [chi if Q is None else chi + lipschitz_of(Q) for Q in ops.terms[SUMS[step][2]]]


class Origin(Term):
    """``{0}⁻¹``, the partner that leaves a parallel sum as it is."""

    def resolvent(self, u: Tensor) -> Tensor:
        return torch.zeros_like(u)


class SaddleBlock(Block):
    """``(yₖ, zₖ, v*ₖ)``: the arguments of ``Bₖ`` and ``Dₖ``, and the multiplier of ``Lx = y + z``."""

    def __init__(self, name: str, B: Term, D: Term, sigma: Tensor, slack: Scalar | None) -> None:
        super().__init__(name, B.space, [B.step, D.step, sigma], slack)
        self.B, self.D, self.sigma = B, D, sigma.reshape(-1, 1)

    def resolve(self, own: Tensor, load: Tensor) -> tuple[list[Tensor], list[Tensor]]:
        y, z, v = own.chunk(3, 1)
        (b, b_star), (d, d_star) = self.B.graph_point(y, -v), self.D.graph_point(z, -v)
        e = torch.addcmul(v, self.sigma, load - y - z)
        return [b, d, e], [b_star - e, d_star - e, b + d]
