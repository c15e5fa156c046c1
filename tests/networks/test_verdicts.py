"""A verdict is true in any units. References are closed forms, least squares in double precision, and CVXPY."""

import warnings

import cvxpy as cp
import pytest
import torch
from hypothesis import example, given, settings
from hypothesis import strategies as st
from torch import nn
from torch.nn.utils import parametrizations, parametrize, prune
from torch.testing import assert_close

import torchsplit as ts

pytestmark = pytest.mark.filterwarnings("error::torchsplit.ConvergenceWarning")
scales = st.integers(-6, 6).map(lambda n: 10.0**n)
seeds = st.integers(0, 999)


def quietly(*arguments, **keywords):
    with warnings.catch_warnings(action="ignore", category=ts.ConvergenceWarning):
        return ts.solve(*arguments, **keywords)


def test_a_small_weight_does_not_stop_an_equilibrium_at_its_start():
    assert ts.Equilibrium(ts.DouglasRachford(ts.L1(1e-4), ts.Box(1.0, 9.0)))(torch.full((1, 1), 5.0)).item() == 1


@pytest.mark.parametrize("method", [ts.DouglasRachford, ts.ADMM, ts.ChambollePock])
@given(weight=scales, unit=scales, offset=st.sampled_from([0, 1e2, 1e4]))
def test_a_cost_of_any_weight_drives_to_its_bound(method, weight, unit, offset):
    low, x0 = unit * (offset + 1), torch.full((1, 3), unit * (offset + 5))
    sol = ts.solve(method(ts.L1(weight), ts.Box(low, unit * (offset + 9))), x0, max_iter=3000)
    assert (sol.x - low).abs().max() < 0.1 * unit


@pytest.mark.parametrize("method", [ts.DouglasRachford, ts.ADMM, ts.ChambollePock, ts.CondatVu])
@given(unit=scales, offset=st.sampled_from([0, 2e4]), from_zero=st.booleans())
@settings(max_examples=8)
def test_disjoint_boxes_are_infeasible(method, unit, offset, from_zero):
    A, B = (ts.Box(unit * (offset + low), unit * (offset + low + 1)) for low in (0, 2))
    with pytest.warns(ts.ConvergenceWarning, match="infeasible"):
        sol = ts.solve(method(A, B), torch.full((1, 2), 0 if from_zero else unit * offset).float(), tol=1e-4)
    assert sol.status == ["infeasible"] and not sol.converged.any()
    assert_close(sol.certificate[0], torch.full((2,), -unit), rtol=0.01, atol=0)


def test_each_sample_has_its_own_status():
    low, high = torch.tensor([[0.5], [2.0], [0.0]]), torch.tensor([[3.0], [3.0], [torch.inf]])
    A = ts.Constant(-1.0) + ts.Box(0.0, torch.tensor([[1.0], [1.0], [torch.inf]]))
    sol = quietly(ts.DouglasRachford(A, ts.Box(low, high)), torch.zeros(3, 1))
    assert sol.status == ["solved", "infeasible", "unbounded"]
    assert sol.certificate[0] is None and sol.certificate[2].item() == 1 and sol.x[0].item() == pytest.approx(1)
    assert (
        quietly(ts.ForwardBackward(C=ts.CustomForward(lambda x: x * torch.nan, cocoercivity=1)), low).status
        == ["failed"] * 3
    )


@pytest.mark.parametrize("method", [ts.DouglasRachford, ts.ForwardBackward, ts.ChambollePock])
@given(slope=scales, bound=st.sampled_from([1e3, 1e9, torch.inf]))
@settings(max_examples=10)
def test_a_far_solution_is_not_called_unbounded(method, slope, bound):
    sol = quietly(method(ts.Box(-bound, bound), ts.Constant(slope)), torch.ones(1, 2))
    if bound == torch.inf:
        assert sol.status == ["unbounded"] and (sol.certificate[0] < 0).all()
    else:
        assert sol.status == ["max_iter"] or (sol.status == ["solved"] and (sol.x / bound + 1).abs().max() < 1e-3)


def regression(seed, spread, offset=0.0):
    torch.manual_seed(seed)
    units = torch.logspace(-spread, spread, 5)
    H = torch.cat([(torch.randn(60, 5) + offset) * units, torch.ones(60, 1)], 1)
    return H, (H @ torch.cat([torch.randn(5) / units, torch.ones(1)]) + 0.1 * torch.randn(60))[None]


@pytest.mark.parametrize("name", ["plain", "nonnegative", "lasso", "by resolvents", "primal-dual", "function"])
@given(seed=seeds, spread=st.sampled_from([1, 2, 3]), offset=st.sampled_from([0.0, 10.0]))
@example(seed=1, spread=3, offset=10.0)
@example(seed=0, spread=2, offset=100.0)
@settings(max_examples=4)
def test_a_regression_in_natural_units_is_solved(name, seed, spread, offset):
    H, y = regression(seed, spread, offset)
    fit, sizes = ts.LeastSquares(ts.Matrix(H), y), H.double().norm(dim=0)
    method = {
        "plain": ts.ForwardBackward(C=fit),
        "function": ts.ForwardBackward(C=ts.LeastSquares(ts.LinearFunction(lambda x: x @ H.T, (6,)), y)),
        "nonnegative": ts.ForwardBackward(ts.Box(0.0), fit),
        "lasso": ts.ForwardBackward(ts.L1(0.01), fit),
        "by resolvents": ts.DouglasRachford(fit, ts.Box(0.0)),
        "primal-dual": ts.CondatVu(B=ts.Box(0.0), C=fit),
    }[name]
    u = cp.Variable(6)
    cost = cp.sum_squares((H.double() / sizes).numpy() @ u - y[0].double().numpy()) / 2
    cost += 0.01 * cp.norm1(u / sizes.numpy()) * (name == "lasso")
    cp.Problem(cp.Minimize(cost), [] if name in ("plain", "lasso", "function") else [u >= 0]).solve("CLARABEL")
    sol, best = quietly(method, torch.zeros(1, 6)), torch.tensor(u.value)
    assert sol.status == ["solved"] or name == "by resolvents"
    share = 1e-2 if name == "function" and offset == 100 else 3e-3  # A function is known only in its own precision.
    assert sol.status != ["solved"] or (sol.x[0] * sizes - best).norm() < share * best.norm() + 1e-6 * y.norm()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("spread", [1e3, 1e6])
def test_rows_in_unlike_units_do_not_make_a_problem_infeasible(dtype, spread):
    L = torch.randn(30, 6, dtype=dtype) * torch.tensor([spread, 1.0], dtype=dtype).repeat(15)[:, None]
    low = torch.randn(1, 6, dtype=dtype) @ L.T - 0.01 * L.norm(dim=1)
    method = ts.ADMM(ts.SquaredL2(), ts.Box(low), ts.Matrix(L))
    assert quietly(method, torch.zeros(1, 6, dtype=dtype)).status[0] in ("solved", "max_iter")


def test_without_acceleration_an_ill_conditioned_regression_is_not_called_solved():
    H, y = regression(0, 3)
    with pytest.warns(ts.ConvergenceWarning):
        sol = ts.solve(ts.ForwardBackward(C=ts.LeastSquares(ts.Matrix(H), y)), torch.zeros(1, 6), accelerate=False)
    assert sol.status == ["max_iter"]


def test_a_heavy_weight_on_masked_data_does_not_hide_the_other_entries():
    mask, y = torch.tensor([[[1.0, 0, 1, 0]]]), torch.ones(1, 1, 4)
    C = ts.LeastSquares(ts.Mask(mask), y * mask, weight=1e8)
    sol = ts.solve(ts.ForwardBackward(ts.SquaredL2(center=3.0), C), 0 * y)
    assert_close(sol.x, torch.tensor([[[1.0, 3, 1, 3]]]), rtol=1e-2, atol=0)


@given(unit=scales)
def test_an_affine_set_keeps_rows_of_any_size(unit):
    M = torch.zeros(2, 400)
    M[0, 0], M[1, 1] = 2e5 * unit, 1
    x = ts.AffineSet(M, torch.tensor([2e5 * unit, 5])).project(torch.zeros(1, 400))
    assert_close(x[0, :2], torch.tensor([1.0, 5.0]))
    M[1] = M[0]
    with pytest.raises(ValueError, match="empty"):
        ts.AffineSet(M, 2e5 * unit * torch.tensor([1000.0, 1001.0])).project(x)
    columns = torch.tensor([[1e6 * unit, unit], [1e6 * unit, 2 * unit]])
    x = ts.AffineSet(columns, unit * torch.tensor([3.0, 5.0])).project(torch.zeros(1, 2))
    assert_close(x, torch.tensor([[1e-6, 2]]), rtol=1e-3, atol=0)


@given(seed=seeds, unit=scales)
def test_dependent_equations_with_rounded_data_are_accepted(seed, unit):
    torch.manual_seed(seed)
    M = torch.randn(12, 5) @ torch.randn(5, 30) * torch.logspace(-3, 3, 12)[:, None] * unit
    b = M @ torch.randn(30)
    x = ts.AffineSet(M, b).project(torch.randn(1, 30))
    assert ((M @ x[0] - b).abs() < 1e-4 * M.norm(dim=1)).all()


@pytest.mark.parametrize("kind", [ts.Quadratic, ts.Affine])
@pytest.mark.parametrize("layout", [torch.clone, torch.Tensor.to_sparse])
@given(unit=scales, seed=seeds)
@settings(max_examples=8)
def test_a_large_eigenvalue_excuses_no_negative_one(kind, layout, unit, seed):
    with pytest.raises(ValueError, match="not monotone"):
        kind(layout(torch.diag(unit * torch.tensor([1e6, -0.5]))))
    torch.manual_seed(seed)
    H = torch.randn(3 + seed % 40, 50) * torch.logspace(-3, 3, 50) * unit**0.5
    assert kind(layout(H.T @ H)).lipschitz >= torch.linalg.matrix_norm(H.double(), 2) ** 2 * (1 - 1e-6)


@given(seed=seeds, offset=st.sampled_from([1e2, 1e4, 1e6]))
def test_the_error_bound_counts_rounding(seed, offset):
    torch.manual_seed(seed)
    H = torch.randn(200, 5)
    H -= H.mean(0)
    y = H @ torch.randn(5) + offset
    net, x0 = ts.Equilibrium(ts.ForwardBackward(C=ts.LeastSquares(ts.Matrix(H), y[None])), tol=1e-6), torch.zeros(1, 5)
    best = torch.linalg.lstsq(H.double(), y.double()[:, None]).solution.T
    with warnings.catch_warnings(action="ignore"):
        assert (net(x0) - best).norm() <= ts.certify(net, x0).error_bound


def test_a_second_data_term_leaves_no_false_gain():
    fit = ts.LeastSquares(ts.Identity(), torch.ones(1, 3))
    assert ts.certify(ts.ForwardBackward(A=fit, C=9 * fit), torch.zeros(1, 3)).lipschitz is None


class Growing(nn.Module):
    """Gives another weight at each access."""

    factor = 1.0

    def forward(self, M):
        self.factor *= 3
        return self.factor * M


REPARAMETRISATIONS = {
    "pruning": lambda L: prune.l1_unstructured(L, "M", 0.3),
    "old weight norm": lambda L: nn.utils.weight_norm(L, "M"),
    "old spectral norm": lambda L: nn.utils.spectral_norm(L, "M"),
    "weight norm": lambda L: parametrizations.weight_norm(L, "M"),
    "spectral norm": lambda L: parametrizations.spectral_norm(L, "M"),
    "dropout": lambda L: parametrize.register_parametrization(L, "M", nn.Dropout(0.8)),
    "growing": lambda L: parametrize.register_parametrization(L, "M", Growing()),
}


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("name", REPARAMETRISATIONS)
def test_a_bound_is_for_the_weights_that_the_call_uses(name):
    L = ts.Matrix(nn.Parameter(torch.randn(4, 4)))
    REPARAMETRISATIONS[name](L)
    with torch.no_grad():
        for parameter in L.parameters():
            parameter *= 10
    before = [parameter.clone() for parameter in L.parameters()]
    layer, x = ts.ForwardBackward(C=ts.LeastSquares(L, torch.zeros(4, 4))), torch.eye(4)
    plan = layer.bind(x)
    assert torch.linalg.matrix_norm(plan.ops.C.H(x), 2) ** 2 <= plan.ops.C.lipschitz
    ts.Unrolled(layer, 20)(x).sum().backward()
    assert all(p.grad.isfinite().all() and p.equal(old) for p, old in zip(L.parameters(), before, strict=True))


def test_a_hook_on_an_operator_is_not_proved():
    C = ts.SquaredL2()
    C.register_forward_hook(lambda module, arguments, output: output / 2)
    assert ts.certify(ts.ForwardBackward(C=C), torch.ones(1, 2)).status == "declared"


@given(seed=seeds)
def test_a_gradient_at_a_solution_that_is_not_isolated_warns(seed):
    torch.manual_seed(seed)
    y = torch.randn(1, 5, requires_grad=True)
    x = ts.solve(ts.ForwardBackward(C=ts.LeastSquares(ts.Matrix(torch.randn(5, 6)), y)), torch.zeros(1, 6)).x
    with pytest.warns(ts.ConvergenceWarning, match="backward"):
        x.sum().backward()


def test_the_gap_bounds_the_distance_from_the_least_value():
    H, y = torch.randn(30, 8, dtype=torch.float64), torch.randn(1, 30, dtype=torch.float64)
    method, x0 = ts.ForwardBackward(ts.L1(2.0), ts.LeastSquares(ts.Matrix(H), y)), torch.zeros(1, 8).double()
    early, late = quietly(method, x0, max_iter=2), ts.solve(method, x0, tol=1e-10)
    first, least = ((sol.x @ H.T - y).square().sum() / 2 + 2 * sol.x.abs().sum() for sol in (early, late))
    assert early.gap >= (first - least) / first > 1e-5 and late.gap < 1e-9
    image = torch.rand(1, 1, 8, 8)
    fit = ts.LeastSquares(ts.Identity(), image)
    assert ts.solve(ts.ChambollePock(fit, ts.GroupL2(0.1), ts.Gradient()), image, tol=1e-5).gap < 1e-3
    assert ts.solve(ts.ForwardBackward(fit, ts.learned.Ridge(1)), image, tol=1e-3).gap is None


def test_a_wrapper_does_not_switch_acceleration_off():
    fit = ts.LeastSquares(ts.Matrix(torch.randn(40, 60)), torch.randn(1, 40))
    plain = ts.ForwardBackward(ts.L1(0.5), fit)
    counts = [ts.solve(it, torch.zeros(1, 60), max_iter=5000).iterations for it in (plain, ts.Inertial(plain, 0.01))]
    assert counts[1] <= counts[0]


def test_a_linear_symmetric_problem_takes_conjugate_gradients():
    y = torch.rand(1, 1, 16, 16, dtype=torch.float64)
    C = ts.LeastSquares(ts.Identity(), y) + ts.Composite(ts.SquaredL2(100.0), ts.Gradient())
    sol = ts.solve(ts.ForwardBackward(C=C), y, tol=1e-10)
    M = C.prepare(y).linear_part()(torch.eye(256).double().view(256, 1, 16, 16)).view(256, 256)
    assert_close(sol.x.flatten(), torch.linalg.solve(M, y.flatten()), rtol=1e-6, atol=0)
    assert sol.iterations < 120


@given(unit=scales, gradient=st.booleans())
@settings(max_examples=8)
def test_backtracking_needs_no_constant(unit, gradient):
    counts = torch.tensor([[1.0, 2.0, 5.0]], dtype=torch.float64, requires_grad=True)
    Q = ts.CustomForward(lambda x: unit * (x.exp() - counts), is_subdifferential=gradient)
    x = ts.solve(ts.Backtracking(ts.Box(0.5), Q), torch.full_like(counts, 6.0), tol=1e-8, max_iter=3000).x
    assert_close(x, counts.log().clamp_min(0.5), rtol=1e-5, atol=0)
    assert_close(torch.autograd.grad(x.sum(), counts)[0], torch.tensor([[0, 0.5, 0.2]]).double(), atol=1e-5, rtol=0)


def test_a_prepared_matrix_follows_a_change_in_place():
    M, x = nn.Parameter(torch.randn(4, 3)), torch.randn(2, 3)
    L = ts.Matrix(M).prepare(x)
    with torch.no_grad():
        M *= 10
    assert L.norm_bound() >= torch.linalg.matrix_norm(M, 2)
    assert_close(L.normal(x), x @ M.T @ M)


def test_a_large_matrix_is_decomposed_again_only_when_it_has_changed(monkeypatch):
    M, x, calls, decompose = torch.randn(260, 257), torch.randn(1, 257), [], torch.linalg.eigvalsh
    monkeypatch.setattr(torch.linalg, "eigvalsh", lambda gram: calls.append(0) or decompose(gram))
    with torch.inference_mode():
        first = ts.Matrix(M).prepare(x).norm_bound()
    ts.Matrix(M).prepare(x).normal(x.requires_grad_()).sum().backward()
    assert len(calls) == 1
    M.numpy()[:] *= 10
    assert_close(ts.Matrix(M).prepare(x).norm_bound(), 10 * first)


@pytest.mark.parametrize("A", [ts.L1(2.0), ts.L1(torch.tensor([0.1, 2.0])), ts.Box(0.6), ts.Simplex()])
@pytest.mark.parametrize(("step", "relaxation"), [(0.1, 1.0), (0.1, None), (torch.tensor([0.1, 0.2]), None)])
def test_the_kernel_of_a_small_problem_makes_the_plain_iterates(A, step, relaxation):
    C = ts.Affine(torch.eye(4) + 0.1 * torch.randn(4, 4), torch.randn(2, 4))
    method, x0 = ts.ForwardBackward(A, C, step=step, relaxation=relaxation), torch.ones(2, 4)
    with torch.no_grad():
        plan = method.bind(x0)
        state = plan.start(x0)
        assert_close(method._eager_kernel(plan, state)(state, 5).point, ts.Unrolled(method, 5)(x0))
