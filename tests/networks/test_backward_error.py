"""The one test of a verdict, the visible fallback, and a slice of the benchmark of verdicts."""

import warnings
from collections import Counter

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.testing import assert_close

import torchsplit as ts
from benchmarks.families import FAMILIES, contradictions, distant_costs, portfolios, regressions
from benchmarks.verdicts import outcomes
from tests.iterations.problems import data
from tests.iterations.table import every_method
from torchsplit.networks.engine import loop
from torchsplit.spaces import as_vector, blockwise

quiet = pytest.mark.filterwarnings("ignore::torchsplit.ConvergenceWarning")
scales = st.integers(-6, 6).map(lambda n: 10.0**n)


def slice_of(families, seeds=(0, 1), **options):
    return sum(
        (found for family in families for seed in seeds for found in outcomes(family, seed, **options)), Counter()
    )


@pytest.mark.parametrize("family", FAMILIES)
def test_no_verdict_is_false_and_what_is_solvable_is_solved(family):
    found = slice_of([family])
    assert found["problems"] >= 2 and not found["false"] and not found["unsolved"]


@pytest.mark.parametrize(("family", "seed"), [(regressions, 80020), (contradictions, 80042), (distant_costs, 60070)])
def test_an_answer_that_is_nearly_stationary_but_far_off_is_refused(family, seed):
    found = slice_of([family], [seed])
    assert not found["false"] and found["solvable"] + found["certified"] == 1 and not found["unsolved"]


def test_the_slice_fails_a_solver_that_never_converges(monkeypatch):
    monkeypatch.setattr(loop, "sweeper", lambda *_: lambda state, _: (state, state))
    found = slice_of([portfolios], seeds=[0], max_iter=40)
    assert found["unsolved"] == 1 and not found["false"]


@every_method
@torch.no_grad()
def test_anyone_can_repeat_the_test_and_a_wrong_answer_fails_it(case):
    d, method = data(), case.method()
    sol = ts.solve(method, case.start(d.zeros()), tol=1e-5, max_iter=5000, fallback=False, **case.operators(d))
    again = ts.backward_error(method, sol.x, sol.dual, **case.operators(d))
    assert sol.solved_by == [type(method).__name__] * 3
    if sol.backward_error is None:
        assert again is None and type(method) in (
            ts.KrasnoselskiiMann,
            ts.ResolventCompositionMethod,
            ts.SaddleSplitting,
        )
        return
    assert_close(again, sol.backward_error)
    wrong = blockwise(lambda t: 1.2 * t + 0.1, as_vector(sol.x))
    assert again.max() <= 1e-5**0.5 < ts.backward_error(method, wrong, sol.dual, **case.operators(d)).min()


@given(unit=scales, weight=scales, large=st.sampled_from([1.0, 1e3, 1e9]))
@settings(max_examples=10)
def test_the_error_has_no_units_and_a_large_entry_hides_nothing(unit, weight, large):
    low = unit * torch.tensor([[large, 1.0, -torch.inf]], dtype=torch.float64)
    method = ts.CondatVu(B=ts.Box(low), L=ts.Matrix(torch.eye(3).double()), C=ts.SquaredL2(weight))
    x = low.clamp_min(0)
    assert ts.backward_error(method, x, -weight * x) < 1e-12
    for change in ([1, 0.9, 1], [1, 1.1, 1]):
        wrong = x * torch.tensor(change)
        assert ts.backward_error(method, wrong, -weight * wrong) > 0.01


def test_an_answer_without_a_dual_is_tested_and_a_misshapen_dual_is_named():
    d = data()
    method = ts.CondatVu(ts.Box(-0.5, 0.5), d.l1(), ts.Matrix(d.L), d.fit())
    x = ts.solve(method, d.zeros(), tol=1e-9).x
    assert ts.backward_error(method, x).max() < 1e-4 and ts.backward_error(method, 0.9 * x).min() > 1e-2
    with pytest.raises(ValueError, match="dual has the shapes"):
        ts.backward_error(method, x, x[:, :1])


class Idle(ts.Iteration):
    roles, problem = "AC", ts.iterations.Inclusion(ts.iterations.Term.A, ts.iterations.Term.C)

    def update(self, x, ops, steps):
        return x


def lassos(count=2):
    """An easy lasso, and one whose columns are in unlike units."""
    torch.manual_seed(1)
    H, y = torch.randn(30, 8, dtype=torch.float64), torch.randn(2, 30, dtype=torch.float64)
    H = torch.stack([H, H * torch.logspace(-3, 1, 8)])
    return {"A": ts.L1(1e-3), "C": ts.LeastSquares(ts.Matrix(H[:count]), y[:count])}, torch.zeros(count, 8).double()


@quiet
def test_the_fallback_is_named_counted_and_decided_for_each_sample():
    (both, x0), (first, _) = lassos(), lassos(1)
    sol, alone = ts.solve(ts.ForwardBackward(**both), x0), ts.solve(ts.ForwardBackward(**first), x0[:1])
    assert sol.status == ["solved"] * 2 and sol.solved_by == ["ForwardBackward", "program solver"]
    assert sol.iterations[0] == alone.iterations and 257 < sol.iterations[1] <= 1000
    assert_close(sol.x[:1], alone.x)
    assert ts.solve(Idle(both), x0).solved_by == ["program solver"] * 2
    short = ts.solve(Idle(both), x0, max_iter=5)
    assert short.status == ["max_iter"] * 2 and short.iterations.max() <= 5


@quiet
@pytest.mark.parametrize("options", [{"fallback": False}, {"accelerate": False}, {"count": 1}])
def test_no_other_solver_runs_unless_it_is_allowed_and_needed(options, monkeypatch):
    monkeypatch.setattr(ts.networks.programs.fallback, "Program", None)
    operators, x0 = lassos(options.pop("count", 2))
    sol = ts.Equilibrium(ts.ForwardBackward(**operators), 1e-6, 400, **options).solve(x0)
    assert set(sol.solved_by) == {"ForwardBackward"} and sol.status == ["solved", "max_iter"][: len(x0)]


@pytest.mark.parametrize("method", [ts.ADMM, ts.CompositePartialInverse, ts.PrimalDualDouglasRachford, ts.ChenTeboulle])
def test_an_answer_of_the_fallback_has_the_gradient_of_the_solution(method, monkeypatch):
    monkeypatch.setattr(ts.networks.settling, "PATIENCE", 1)
    L, y = torch.randn(4, 3, dtype=torch.float64), torch.randn(1, 3, dtype=torch.float64, requires_grad=True)
    sol = ts.solve(method(ts.SquaredL2(center=3 * y), ts.Box(-1, 1), ts.Matrix(L)), 0 * y, tol=1e-10, max_iter=9999)
    exact = ts.solve_qp(torch.eye(3).double(), -3 * y, L, -1, 1).x
    assert sol.solved_by == ["program solver"]
    assert_close(*[(x, torch.autograd.grad(x.sum(), y, retain_graph=True)) for x in (sol.x, exact)], atol=1e-6, rtol=0)


def test_entropic_transport_is_solved():
    cost, a, b = torch.rand(2, 6, 6), torch.rand(2, 6, 1).softmax(1), torch.rand(2, 1, 6).softmax(2)
    kernel, v = (-cost.double() / 0.05).exp(), b.double()
    for _ in range(2000):
        u = a / (kernel * v).sum(2, keepdim=True)
        v = b / (kernel * u).sum(1, keepdim=True)
    method = ts.choose(A=ts.Entropy(0.05) + ts.Constant(cost), B=[ts.Simplex(a, dim=2), ts.Simplex(b, dim=1)])
    sol = ts.solve(method, 0 * cost)
    assert sol.status == ["solved"] * 2
    assert_close(sol.x, (u * kernel * v).float(), atol=1e-5, rtol=0)


def test_haugazeau_says_that_its_start_gets_no_gradient():
    method, x0 = ts.Haugazeau(ts.ProximalPoint(ts.Box(0.0))), torch.ones(1, 2, requires_grad=True)
    with pytest.warns(UserWarning, match="no gradient in the start"):
        ts.solve(method, x0)
    with warnings.catch_warnings(action="error"):
        ts.solve(method, x0.detach())


@quiet
def test_large_data_hide_nothing_in_the_holes_of_an_image():
    seen = torch.ones(1, 1, 32, 32)
    seen[..., 9:12, 9:12] = 0
    fit = ts.LeastSquares(ts.Mask(seen), 4e4 * seen)
    for method in (ts.CondatVu(B=ts.GroupL2(0.1), L=ts.Gradient(), C=fit), ts.Euler(fit + ts.Constant(1 - seen))):
        assert ts.solve(method, 4e4 * seen, max_iter=20).status != ["solved"]


@quiet
@pytest.mark.parametrize("level", [0, 3000])
def test_a_constraint_that_two_pixels_of_an_image_miss_is_not_overlooked(level):
    x = torch.full((1, 1, 256, 256), level + 1.0).double()
    x[..., 3, 3] += 0.75
    method = ts.CondatVu(B=ts.Box(-0.5, 0.5), L=ts.Gradient(), C=ts.SquaredL2(center=x))
    assert ts.backward_error(method, x, 0 * ts.Gradient()(x)) > 0.01


@quiet
@pytest.mark.parametrize("place", [1e3, 5e6])
def test_discs_that_are_apart_are_infeasible_in_map_coordinates(place):
    a, b, p = (place + torch.tensor([[0, 0], [2.1, 0], [0, 3]]).double()).split(1)
    discs = [ts.L2Ball(1.0, center=centre) for centre in (a, b)]
    assert ts.solve(ts.Dykstra(discs, ts.SquaredL2(center=p)), p).status == ["infeasible"]


@quiet
def test_a_constraint_at_an_offset_that_cannot_be_met_is_not_solved():
    """No distribution has a mean below its least value."""
    levels = 1000 + torch.linspace(0, 1, 8).double()
    moments, L = ts.Point(levels.new_tensor([[1, 999.9]])), ts.Matrix(torch.stack([levels**0, levels]))
    assert ts.solve(ts.MonotoneSkew(ts.Entropy(1.0), moments, L), levels[None] ** 0 / 8).status != ["solved"]


@pytest.mark.parametrize("unit", [1e-8, 1.0, 1e8])
def test_a_barrier_gives_no_scale_beside_which_an_answer_could_vanish(unit):
    S = unit * torch.tensor([[[2.0, 1], [1, 2]]]).double()
    method = ts.DouglasRachford(ts.LogDet(1.0), ts.Constant(S))
    right, near, zero = (ts.backward_error(method, c * S.inverse(), S) for c in (1, 0.9, 0))
    assert right < 1e-9 and near > 1e-2 and zero > 1e-2


@quiet
def test_a_cost_that_falls_like_a_logarithm_is_not_solved():
    S = torch.tensor([[[1e4, 0], [0, 0]]]).double()
    assert ts.solve(ts.ChambollePock(ts.LogDet(1.0), ts.Constant(S)), torch.eye(2).double()[None]).status != ["solved"]
    assert ts.solve(ts.DouglasRachford(ts.LogBarrier(1.0), ts.Constant(S[:, 0].float())), torch.ones(1, 2)).status != [
        "solved"
    ]


@quiet
@pytest.mark.parametrize("method", [ts.ChambollePock, ts.CondatVu])
def test_a_load_on_a_plate_with_free_edges_is_not_excused_by_how_far_it_has_sunk(method):
    load = torch.zeros(1, 1, 8, 8).double()
    load[..., 2, 2] = 1
    sinking = method(ts.Constant(load), ts.SquaredL2(), ts.Gradient())
    balanced = method(ts.Constant(load - load.mean()), ts.SquaredL2(), ts.Gradient())
    assert ts.solve(sinking, 0 * load).status != ["solved"] == ts.solve(balanced, 0 * load).status


def test_a_poor_fit_to_data_at_an_offset_does_not_pass_for_an_exact_one():
    t = torch.linspace(-1, 1, 9).double()
    y, H = 1e4 + t[None], torch.stack([1 + 0 * t, t], 1)
    method = ts.ChambollePock(B=ts.Shifted(ts.L1(), center=y), L=ts.Matrix(H))
    flat, exact = (ts.backward_error(method, y.new_tensor([[1e4, slope]]), 0 * y) for slope in (0, 1))
    assert exact < 1e-9 < 1e-3 < flat


@quiet
@pytest.mark.parametrize("method", [ts.DouglasRachford, ts.ChambollePock])
@pytest.mark.parametrize("unit", [1.0, 100.0])
def test_a_singular_covariance_has_no_precision_matrix(method, unit):
    X = unit * torch.randn(1, 3, 4, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    assert ts.solve(method(ts.LogDet(1.0), ts.Constant(X.mT @ X)), torch.eye(4).double()[None]).status != ["solved"]


def test_the_gap_of_a_precision_matrix_is_its_cost_above_the_least():
    S = torch.tensor([[[2.0, 1], [1, 2]]]).double()
    value = ts.LogDet(3.0).prepare(S).function_value(S)
    assert_close(value, -3 * torch.tensor([3.0]).double().log())
    assert ts.solve(ts.DouglasRachford(ts.LogDet(1.0), ts.Constant(S)), S).gap < 1e-5


@pytest.mark.parametrize("level", [0, 1e3, 1e5])
def test_a_pedestal_hides_no_cost_in_an_image(level):
    y = torch.randn(1, 1, 8, 8, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    method, raised = (ts.ChambollePock(ts.SquaredL2(center=y + c), ts.L1(0.3), ts.Gradient()) for c in (0, level))
    sol = ts.solve(method, y, tol=1e-12, max_iter=5000)
    right, rough = (ts.backward_error(raised, x + level, sol.dual) for x in (sol.x, 0.9 * sol.x + 0.1 * y))
    assert right < 1e-6 and rough > 1e-3


@quiet
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_bright_pixel_hides_no_constraint_on_the_dim_ones(dtype):
    y, patch = torch.full((1, 1, 8, 8), 0.5, dtype=dtype), torch.zeros(1, 1, 8, 8, dtype=dtype)
    y[..., 6, 6], patch[..., :3, :3] = 1e6, 1
    method = ts.CondatVu(B=ts.Hyperplane(patch, 6.3), C=ts.SquaredL2(center=y))
    assert ts.backward_error(method, y + 0.2 * patch, -0.2 * patch) < 1e-3 < ts.backward_error(method, y, 0 * y)


@given(seed=st.integers(0, 99), tol=st.sampled_from([1e-3, 1e-6]), max_iter=st.integers(5, 200))
@settings(max_examples=10)
@quiet
def test_a_sample_is_solved_exactly_when_it_passes_both_tests(seed, tol, max_iter):
    generator = torch.Generator().manual_seed(seed)
    y, L = torch.randn(16, 6, generator=generator).double(), torch.randn(4, 6, generator=generator).double()
    method = ts.CondatVu(B=ts.Box(-0.3, 0.3), L=ts.Matrix(L), C=ts.SquaredL2(center=y))
    sol = ts.solve(method, 0 * y, tol=tol, max_iter=max_iter, fallback=False)
    assert torch.equal(sol.converged, (sol.residual <= tol) & (ts.backward_error(method, sol.x, sol.dual) <= tol**0.5))


@pytest.mark.parametrize("level", [0, 17000, 1e6])
def test_an_offset_hides_no_cost_in_a_constrained_fit_or_its_gap(level):
    """The best rising fit to these readings is their mean."""
    y = level + torch.tensor([[6.0, 5, 4, 6, 4, 1, 5, 1]]).double()
    sol = ts.solve(ts.ChambollePock(ts.SquaredL2(center=y), ts.Box(0.0), ts.Gradient()), 0 * y)
    assert sol.status == ["solved"] and sol.gap < 0.01
    assert_close((sol.x - y).square().sum().item(), 28.0, rtol=3e-3, atol=0)


@pytest.mark.parametrize("size", [3, 300])
@pytest.mark.parametrize("degree", [5, 6])
def test_a_polynomial_fit_is_solved_at_its_least_cost(size, degree):
    t = torch.linspace(0, 1, 50, dtype=torch.float64)
    noise = torch.randn(8, 50, dtype=torch.float64, generator=torch.Generator().manual_seed(5))
    H, y = torch.vander(t, degree + 1), size * torch.sin(5 * t) + noise
    sol = ts.solve(ts.ForwardBackward(C=ts.LeastSquares(ts.Matrix(H), y)), y.new_zeros(8, degree + 1))
    found, least = ((x @ H.T - y).square().sum(1) for x in (sol.x, torch.linalg.lstsq(H, y.T).solution.T))
    assert_close(found, least, rtol=3e-3, atol=0)


@pytest.mark.parametrize("method", [ts.ForwardBackward, ts.DouglasRachford])
@pytest.mark.parametrize("level", [300, 1000, 3000])
def test_a_fit_to_uncentred_features_finds_its_intercept(method, level):
    i = torch.arange(30).double()
    H = torch.stack([i**0, level + i.sin(), level / 2 + (2 * i).cos()], 1)
    y = i.sin() + (2 * i).cos() + 0.1 * (7 * i).cos()
    sol = ts.solve(method(ts.L1(0.0), ts.LeastSquares(ts.Matrix(H), y[None])), H.new_zeros(1, 3))
    found, least = ((H @ x - y).square().sum() for x in (sol.x[0], torch.linalg.lstsq(H, y).solution))
    assert_close(found, least, rtol=3e-3, atol=0)


def test_a_block_method_has_the_backward_error_of_any_other():
    L, B = ts.Matrix(torch.tensor([[1.0, -1, 0], [0, 1, -1], [-1, 0, 1]])), ts.Box(torch.tensor([1.0, 0, 0]))
    x, dual = 2e5 + torch.tensor([[1.0, -1, 0]]).double() / 3, torch.tensor([[-1.0, 0, 0]]).double() / 3 - 1
    A = ts.SquaredL2(center=2e5)
    blocks = ts.backward_error(ts.BlockProjectiveSplitting(A=[A], B=[B], L={(0, 0): L}), [x], [dual])
    assert_close(blocks, ts.backward_error(ts.ChambollePock(A, B, L), x, dual), rtol=0.1, atol=0)
    assert blocks > 1e-2


@pytest.mark.parametrize("unit", [1e-3, 1e3])
def test_groups_that_share_a_step_do_not_hold_up_a_good_answer(unit):
    y = unit * torch.randn(64, 5, 4, generator=torch.Generator().manual_seed(0))
    method = ts.ChambollePock(ts.SquaredL2(center=y), ts.GroupL2(unit), ts.Gradient(1))
    assert ts.solve(method, 0 * y, max_iter=150, fallback=False).converged.all()
