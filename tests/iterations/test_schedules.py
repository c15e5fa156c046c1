"""The wrappers that change a method from one iteration to the next: `Inexact` and `VariableMetric`."""

import pytest
import torch
from torch.testing import assert_close

import torchsplit as ts
from tests.iterations.problems import data, minimiser
from tests.iterations.table import every_method

pytestmark = pytest.mark.filterwarnings("error::torchsplit.ConvergenceWarning")


@every_method
@torch.no_grad()
def test_untrained_stages_and_exact_operators_change_nothing(case):
    d = data()
    x0, operators = case.start(d.zeros() + 0.3), case.operators(d)
    expected = ts.Unrolled(case.method(), 2)(x0, **operators)
    for wrapped in (ts.Inexact(case.method()), ts.VariableMetric(case.method(), 1)):
        assert_close(ts.Unrolled(wrapped, 2)(x0, **operators), expected)


class Counted(ts.LinearOperator):
    """A matrix with no `normal_solver`, which counts its products."""

    def __init__(self, M):
        super().__init__()
        self.M, self.calls = M, []

    def forward(self, x):
        self.calls.append(1)
        return x @ self.M.T

    def adjoint(self, y):
        return y @ self.M

    def norm_bound(self):
        return torch.linalg.matrix_norm(self.M, 2)


def wide():
    H = torch.randn(30, 20, dtype=torch.float64, generator=torch.Generator().manual_seed(0)) / 8
    return H, H[None, :, :3].sum(2)


INNER = {
    "conjugate gradients": lambda H, y: ts.DouglasRachford(ts.L1(0.02), ts.LeastSquares(H, y)),
    "a contraction, in a list": lambda H, y: ts.ChambollePock(ts.L1(0.02), [ts.Composite(ts.SquaredL2(center=y), H)]),
    "ADMM's subproblem": lambda H, y: ts.ADMM(
        ts.LeastSquares(H, y), ts.L1(0.02), ts.Mask(1 - 2e-9 * torch.arange(20.0).double())
    ),
    "a skew resolvent": lambda H, y: ts.PrimalDualDouglasRachford(ts.L1(0.02), ts.SquaredL2(center=y), H, step=1.0),
}


@pytest.mark.parametrize("name", INNER)
@torch.no_grad()
def test_inexact_saves_inner_work_and_reaches_the_same_solution(name):
    M, y = wide()
    x0, exact, loose = torch.zeros(1, 20, dtype=M.dtype), Counted(M), Counted(M)
    ts.Unrolled(INNER[name](exact, y), 5)(x0)
    ts.Unrolled(ts.Inexact(INNER[name](loose, y)), 5)(x0)
    assert len(loose.calls) < 0.5 * len(exact.calls)
    lasso = ts.ForwardBackward(ts.L1(0.02), ts.LeastSquares(ts.Matrix(M), y))
    found = ts.solve(ts.Inertial(ts.Inexact(INNER[name](loose, y))), x0, tol=1e-5).x
    assert_close(found, ts.solve(lasso, x0, tol=1e-9).x, atol=1e-3, rtol=0)


def test_inexact_overrides_a_fixed_tolerance_and_has_the_exact_gradient():
    M, y = wide()
    y.requires_grad_()

    def run(wrap, H, **tolerance):
        method = ts.DouglasRachford(ts.L1(0.02), ts.LeastSquares(H, y, **tolerance))
        x = ts.solve(wrap(method), torch.zeros(1, 20, dtype=M.dtype), tol=1e-7).x
        return x, torch.autograd.grad(x.sum(), y)

    assert_close(run(ts.Inexact, Counted(M), tolerance=0.1), run(lambda m: m, ts.Matrix(M)), atol=1e-5, rtol=0)


def test_given_metrics_come_first_and_then_the_methods_own():
    d, gamma = data(), 0.2
    diagonals = [1 + torch.rand(5, dtype=torch.float64) for _ in range(3)]
    method = ts.RenormedForwardBackward(A=d.l1(), C=d.fit(), step=gamma, relaxation=1.0)
    net = ts.Unrolled(ts.VariableMetric(method, [ts.DiagonalMetric(u) for u in diagonals[:2]]), 4)
    x = d.zeros()
    for u, found in zip([*diagonals, diagonals[2]], net.iterates(x, U=ts.DiagonalMetric(diagonals[2])), strict=True):
        x = d.soft(x - gamma / u * d.gradient(x), gamma / u)
        assert_close(found, x)


@pytest.mark.parametrize(
    ("method", "terms"),
    [
        (
            lambda d: ts.RenormedForwardBackward(d.l1(), d.fit(), ts.DiagonalMetric(torch.ones(5), bounds=(0.1, 10))),
            {"l1": True},
        ),
        (lambda d: ts.ChambollePock(d.fit(), d.l1(), ts.Matrix(d.L)), {"composite": "l1"}),
    ],
)
def test_every_stage_is_learned_and_none_can_stop_convergence(method, terms):
    d = data()
    iteration = ts.VariableMetric(method(d), 3)
    ts.Unrolled(iteration, 5)(d.zeros()).square().sum().backward()
    assert all(stage.step.raw.grad != 0 for stage in iteration.stages)
    assert all(p.grad.isfinite().all() for p in iteration.parameters())
    assert len(list(iteration.parameters())) == 12
    for p in iteration.stages.parameters():
        p.data = 1e3 * torch.randn_like(p)
    solution = ts.solve(iteration, d.zeros(), tol=1e-7)
    assert_close(solution.x, minimiser(**terms)[0], atol=1e-4, rtol=0)
    assert ts.solve(iteration, d.zeros(), tol=1e-6, warm_start=solution).iterations.max() == 1
