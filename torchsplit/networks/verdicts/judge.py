"""The verdict on the answers of a solve."""

from torch import Tensor

from ...iterations.core.plan import Plan
from ...spaces import Blocks, Vector, norm, ratio, scale, zeros_like
from ..engine.run import Status, Verdict
from .backward_error import BackwardError
from .no_solution import confining, recedes, separates, shortest_gap, without_noise
from .pieces import Piece


class Judge:
    """Reads the answer at a method's point, and says what may be claimed of it. It changes nothing."""

    def __init__(self, pieces: list[Piece], like: Vector, tol: float) -> None:
        self.pieces, self.test, self.tol = pieces, BackwardError(pieces, like), tol
        first, others = confining(pieces)
        lone = first is None and len(others) == 1 and others[0].L is None
        self.may_contradict = bool(others) and not lone

    def __call__(self, plan: Plan, point: Vector, passed: Tensor, stuck: Tensor | None) -> Verdict:
        """Test the samples whose residual has ``passed``, and seek certificates for those that are ``stuck``."""
        plan = plan.innermost()
        z = plan.smooth_update(point)
        x = plan.method.solution(z, plan.ops, plan.steps)
        verdict = self.of_answer(x, plan.method.dual(z, plan.ops, plan.steps) if self.test.bound else None, passed)
        if stuck is None:
            return verdict
        verdict = self._infeasible(verdict, x, stuck, 30)
        move = plan.method.solution(plan.smooth_update(z), plan.ops, plan.steps) - x
        d = without_noise(move, x, 4 * self.test.eps)
        endless = stuck & (verdict.status == Status.MAX_ITER) & recedes(self.pieces, d, self.test.eps)
        if endless.any() and (gap := shortest_gap(self.pieces, x, 30)) is not None:
            endless &= norm(Blocks(gap[1])) == 0
        return verdict.with_certificate(endless, Status.UNBOUNDED, scale(ratio(1.0, norm(d)), d))

    def of_answer(self, x: Vector, dual: Vector | None, passed: Tensor) -> Verdict:
        """The verdict on an answer from anywhere. Sets at an offset may be apart by less than the tolerance."""
        error = self.test(x, dual)
        solved = passed & (error <= self.tol**0.5)
        return self._infeasible(Verdict(solved.long(), error, {}), x, solved, 1)

    def _infeasible(self, verdict: Verdict, x: Vector, samples: Tensor, count: int) -> Verdict:
        gap = shortest_gap(self.pieces, x, count) if self.may_contradict and samples.any() else None
        if gap is None:
            return verdict
        apart = samples & separates(self.pieces, *gap, self.test.eps)
        return verdict.with_certificate(apart, Status.INFEASIBLE, as_dual(self.pieces, gap[1], x))


def as_dual(pieces: list[Piece], values: list[Vector], x: Vector) -> Vector:
    """The dual variable that has these values in the pieces of ``B`` that confine, and is zero in the others."""
    known = {piece.block: value for piece, value in zip(confining(pieces)[1], values, strict=True)}
    blocks = [known[p.block] if p.block in known else zeros_like(p.image(x)) for p in pieces if p.letter == "B"]
    return known[None] if None in known else Blocks(blocks)
