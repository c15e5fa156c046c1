import warnings
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from torch.testing import assert_close

import torchsplit as ts
from tests.iterations.problems import data, minimiser
from torchsplit.networks.engine.shortfall import beside_tolerance

pytestmark = pytest.mark.filterwarnings("error::torchsplit.ConvergenceWarning")


def lasso(d, **steps):
    return ts.ForwardBackward(A=d.l1(), C=d.fit(), **steps)


def ill_conditioned():
    H = torch.diag(torch.logspace(0, -1.5, 30, dtype=torch.float64))
    return ts.LeastSquares(ts.Matrix(H), torch.ones(1, 30, dtype=torch.float64) @ H), torch.zeros(1, 30).double()


@pytest.mark.parametrize(("ratio", "relation"), [(1.001, "just above"), (3, "above")])
def test_a_warning_never_shows_a_residual_that_seems_to_meet_its_tolerance(ratio, relation):
    assert beside_tolerance(ratio * 1e-4, 1e-4) == f"{ratio:.0f}e-04, which is {relation} tol=0.0001"


def test_running_out_warns_with_the_residual_and_a_remedy():
    d = data()
    with pytest.warns(ts.ConvergenceWarning, match=r"residual is \de-0\d.*Raise max_iter"):
        solution = ts.solve(lasso(d), d.zeros(), max_iter=3)
    assert not solution.converged.any()
    assert solution.iterations.tolist() == [3, 3, 3]


def test_a_plain_solve_is_the_unrolled_iteration():
    d = data()
    method = lasso(d, relaxation=1)
    with pytest.warns(ts.ConvergenceWarning):
        solution = ts.solve(method, d.zeros(), tol=0, max_iter=13, accelerate=False)
    assert_close(solution.x, ts.Unrolled(method, 13)(d.zeros()))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    "method",
    [
        lambda d: lasso(d, step=1e-9),
        lambda d: lasso(d, relaxation=1e-9),
        lambda d: ts.Tseng(A=d.l1(), Q=d.fit(), step=1e-9),
        lambda d: ts.DouglasRachford(A=d.l1(), B=d.fit(), step=1e-9),
        lambda d: ts.DouglasRachford(A=d.fit(), B=d.l1(), step=1e9),
        lambda d: ts.ChambollePock(A=d.fit(), B=d.l1(), step=1e-9),
        lambda d: ts.ChambollePock(A=d.fit(), B=d.l1(), step=1.0, dual_step=1e-12),
        lambda d: ts.CondatVu(B=d.l1(), C=d.fit(), dual_step=1e-12),
    ],
)
def test_an_extreme_step_cannot_fake_convergence(method, dtype):
    d = data(dtype)
    with pytest.warns(ts.ConvergenceWarning):
        solution = ts.solve(method(d), d.zeros() + 1, tol=1e-4, max_iter=100)
    assert not solution.converged.any()


@pytest.mark.parametrize("tol", [1e-2, 1e-6])
@pytest.mark.parametrize(
    "method",
    [
        lambda: ts.DouglasRachford(A=ts.Box(0, 1), B=ts.Box(2, 3)),
        lambda: ts.ChambollePock(A=ts.Box(0, 1), B=ts.Box(2, 3)),
        lambda: ts.Tseng(Q=ts.Affine(torch.zeros(2, 2), torch.ones(2))),
        lambda: ts.Haugazeau(ts.DouglasRachford(A=ts.Box(0, 1), B=ts.Box(2, 3))),
    ],
)
def test_a_problem_without_a_solution_is_never_converged(method, tol):
    with pytest.warns(ts.ConvergenceWarning, match="may have no solution"):
        solution = ts.solve(method(), torch.tensor([[0.0, 0.0], [5.0, -7.0]]), tol=tol, max_iter=400)
    assert not solution.converged.any()


def test_a_false_constant_ends_in_a_warning_and_spares_the_other_samples():
    class Liar(ts.MonotoneOperator):
        cocoercivity = 1.0

        def forward(self, x):
            return torch.tensor([[1.0], [1e6]]) * (x - 1)

    with pytest.warns(ts.ConvergenceWarning, match="NaN or infinity"):
        solution = ts.solve(ts.ForwardBackward(C=Liar()), torch.zeros(2, 3))
    assert solution.converged.tolist() == [True, False]
    assert_close(solution.x[0], torch.ones(3))


def test_a_distant_start_does_not_loosen_the_tolerance():
    d = data()
    assert_close(ts.solve(ts.ForwardBackward(C=d.fit()), d.zeros() + 1e9).x, minimiser()[0], atol=1e-4, rtol=0)


def test_a_solution_at_the_origin_converges():
    d = data(torch.float32)
    assert ts.solve(ts.ForwardBackward(C=d.with_y(0 * d.y).fit()), d.zeros() + 1).x.abs().max() < 1e-6


def test_acceleration_saves_most_iterations_on_an_ill_conditioned_problem():
    fit, x0 = ill_conditioned()
    plain, fast = [
        ts.solve(ts.ForwardBackward(C=fit), x0, tol=1e-7, max_iter=20000, accelerate=on) for on in (False, True)
    ]
    assert fast.iterations < plain.iterations / 4
    assert_close(fast.x, x0 + 1, atol=1e-3, rtol=0)


def test_the_sweep_and_the_tolerance_have_an_effect():
    d = data()
    assert ts.solve(lasso(d), d.zeros(), check_every=3).checked_at[:3] == [1, 4, 7]
    loose, tight = [ts.solve(lasso(d), d.zeros(), tol=tol) for tol in (1e-2, 1e-10)]
    assert (loose.iterations < tight.iterations).all()
    assert (tight.residual <= 1e-10).all()
    assert_close(tight.history[-1], tight.residual)


def test_a_warm_start_goes_on_from_a_solution_or_a_callbacks_state():
    d, seen = data(), []
    method = ts.CondatVu(B=d.l1(), L=ts.Matrix(d.L), C=d.fit())
    first = ts.solve(method, d.zeros(), tol=1e-9, callback=seen.append)
    for warm in (first, seen[-1].state):
        again = ts.solve(method, d.zeros(), tol=1e-8, warm_start=warm)
        assert again.iterations.tolist() == [1, 1, 1]
        assert_close(again.x, minimiser(composite="l1")[0], atol=1e-5, rtol=0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tol": -1}, "tol must"),
        ({"tol": float("nan")}, "tol must"),
        ({"max_iter": 0}, "max_iter must"),
        ({"max_iter": 2.5}, "max_iter must"),
        ({"check_every": 0}, "check_every must"),
        ({"gradient": "phantom"}, "gradient must"),
        ({"warm_start": torch.zeros(3, 4)}, "warm_start has the shapes"),
        ({"executor": ThreadPoolExecutor(1)}, "BlockProjectiveSplitting"),
    ],
)
def test_a_bad_option_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        ts.solve(lasso(data()), data().zeros(), **options)


def test_a_bad_start_is_named():
    d = data()
    with pytest.raises(ValueError, match="start contains NaN"):
        ts.solve(lasso(d), d.zeros() / 0)
    with pytest.raises(TypeError, match="Expected an Iteration"):
        ts.solve(ts.Unrolled(lasso(d), 2), d.zeros())
    with pytest.raises(TypeError, match="maxiter"):
        ts.solve(lasso(d), d.zeros(), maxiter=5)


@pytest.mark.parametrize(
    ("kind", "letter", "limit"),
    [
        (ts.Tseng, "Q", 1),
        (ts.Extragradient, "Q", 1),
        (ts.ForwardBackwardHalfForward, "Q", 1),
        (ts.WarpedResolvent, "Q", 1),
        (ts.WarpedResolvent, "C", 4),
    ],
)
def test_a_step_near_its_limit_cannot_fake_a_stop(kind, letter, limit):
    y = torch.tensor([[1.0, 2.0, 3.0]], dtype=torch.float64)
    method = kind(**{letter: ts.SquaredL2(center=y)}, step=limit - 1e-7, relaxation=1)
    with warnings.catch_warnings(action="ignore", category=ts.ConvergenceWarning):
        solution = ts.solve(method, 2 * y, max_iter=20)
    error = (solution.x - y).norm() + solution.dual.norm()
    assert error < 1e-4 or not solution.converged.any()
