"""Quadratic programs and sparse problems, against CVXPY, finite differences and dense matrices."""

import gc
from contextlib import nullcontext

import cvxpy as cp
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from torch.testing import assert_close

import torchsplit as ts
from torchsplit.linear.factored import lu_solver
from torchsplit.networks.programs.optimality import meets_rows
from torchsplit.networks.programs.program import Point, Program, Rows
from torchsplit.networks.programs.scaling import Scaling
from torchsplit.networks.programs.systems import Dense, Sparse

pytestmark = pytest.mark.filterwarnings("error::torchsplit.ConvergenceWarning")
INF = torch.inf


def program(batch=2, n=5, m=7, rank=5, shared=False):
    own = () if shared else (batch,)
    R, A, x = (torch.randn(*shape, dtype=torch.float64) for shape in ((*own, n, rank), (*own, m, n), (batch, n, 1)))
    low, high = (A @ x)[..., 0] - torch.rand(batch, m), (A @ x)[..., 0] + torch.rand(batch, m)
    low[:, 0] = high[:, 0] = (A @ x)[:, 0, 0]
    low[:, 1] = -INF
    return R @ R.mT, 3 * torch.randn(batch, n, dtype=torch.float64), A, low, high


@given(seed=st.integers(0, 999), rank=st.sampled_from([0, 2, 5]), shared=st.booleans(), spread=st.integers(0, 6))
@settings(max_examples=30)
def test_the_solution_is_cvxpys_in_any_units(seed, rank, shared, spread):
    torch.manual_seed(seed)
    P, q, A, low, high = program(rank=rank, shared=shared)
    D, E, c = (10 ** (spread * (torch.rand(size, dtype=torch.float64) - 0.5)) for size in (5, 7, 1))
    sol = ts.solve_qp(c * D[:, None] * P * D, c * D * q, E[:, None] * A * D, E * low, E * high)
    for k, (x, y) in enumerate(zip(sol.x * D, sol.dual * E / c, strict=True)):
        Pk, Ak, u = (P if shared else P[k]), (A if shared else A[k]), cp.Variable(5)
        cost = cp.quad_form(u, cp.psd_wrap(Pk.numpy())) / 2 + q[k].numpy() @ u
        rows = [Ak.numpy() @ u <= high[k].numpy(), Ak.numpy() @ u >= low[k].clamp_min(-1e4).numpy()]
        cp.Problem(cp.Minimize(cost), rows).solve("CLARABEL")
        assert_close(x, torch.tensor(u.value), atol=1e-3, rtol=1e-3)
        assert (Pk @ x + q[k] + y @ Ak).abs().max() < 1e-3
    assert sol.status == ["solved"] * 2 and (sol.gap < 1e-6).all()


@pytest.mark.parametrize("shared", [False, True])
def test_gradients_in_all_data_are_finite_differences(shared):
    P, q, A, low, high = program(n=3, m=4, rank=3, shared=shared)
    low[:, 0] -= 1

    def both(*data):
        sol = ts.solve_qp(*data, tol=1e-10)
        return sol.x, sol.dual

    assert torch.autograd.gradcheck(both, [t.requires_grad_() for t in (P, q, A, low, high)], fast_mode=True)


def test_infeasible_and_unbounded_samples_get_certificates():
    A, q = torch.tensor([[1.0, 0], [1, 0], [0, 1]]), torch.tensor([[1.0, 1], [1, 1], [1, -1]], requires_grad=True)
    low, high = torch.tensor([[0.0, 0, 0], [0, 2, 0], [0, 0, 0]]), torch.tensor([[1, 3, INF]] * 3)
    with pytest.warns(ts.ConvergenceWarning, match="infeasible or unbounded"):
        sol = ts.solve_qp(torch.zeros(2, 2), q, A, low, high)
    assert sol.status == ["solved", "infeasible", "unbounded"] and sol.x.dtype == torch.float32
    assert_close(sol.certificate[1], torch.tensor([1.0, -1, 0]))
    assert_close(sol.certificate[2], torch.tensor([0.0, 1]))


@pytest.mark.parametrize(
    ("index", "change", "message"),
    [
        (0, lambda P: -P, "P is not positive semidefinite"),
        (0, lambda P: P[:, :4, :4], "P has shape"),
        (1, lambda q: q * torch.nan, "q contains NaN"),
        (1, lambda q: q[0], "q must be"),
        (2, lambda A: A * torch.nan, "A contains NaN"),
        (3, lambda low: low + 9, "crossed: low > high in sample 0, row 0"),
        (3, lambda low: low * torch.nan, "low contains NaN"),
        (4, lambda high: high[:, 1:], "high has shape"),
    ],
)
def test_bad_data_are_named(index, change, message):
    data = list(program())
    data[index] = change(data[index])
    with pytest.raises(ValueError, match=message):
        ts.solve_qp(*data)


def chain(n):
    """Differences, and a banded definite matrix."""
    D = sparse.diags([1.0, -1.0], [0, 1], (n - 1, n))
    return (torch.from_numpy(M.toarray()) for M in (D, D.T @ D + sparse.identity(n)))


ROUTES = {
    "solve_qp": lambda P, q, D: ts.solve_qp(P, q, D, -0.1, 0.1, tol=1e-9).x,
    "ADMM": lambda P, q, D: ts.solve(ts.ADMM(ts.Quadratic(P, q), ts.Box(-0.1, 0.1), linear(D)), 0 * q, tol=1e-9).x,
    "resolvent": lambda P, q, D: ts.Affine(P, q).resolvent(q, torch.tensor([0.5, 2.0])),
    "AffineSet": lambda P, q, D: ts.AffineSet(D).project(q) + 0 * P.to_dense().sum(),
}


def linear(M):
    return ts.SparseMatrix(M) if M.is_sparse else ts.Matrix(M)


@pytest.mark.parametrize("name", ROUTES)
def test_sparse_data_give_what_dense_data_give(name):
    (D, P), q = chain(210), torch.randn(2, 210, dtype=torch.float64, requires_grad=True)
    results = []
    for layout in (torch.clone, torch.Tensor.to_sparse):
        matrix = layout(P).requires_grad_()
        x = ROUTES[name](matrix, q, layout(D))
        of_q, of_P = torch.autograd.grad(x.square().sum(), [q, matrix])
        results.append([x, of_q, of_P.to_dense() * (P != 0)])
    assert_close(*results, atol=1e-5, rtol=1e-5)


def test_a_large_sparse_program_is_never_made_dense():
    n = 100_000
    y = torch.randn(1, n, dtype=torch.float64)
    assert_close(ts.solve_qp(sparse.identity(n), -y, sparse.identity(n), 0.0, None).x, y.relu(), atol=1e-5, rtol=0)


@given(seed=st.integers(0, 999), unit=st.sampled_from([1e-3, 1.0, 1e3]))
@settings(max_examples=5)
def test_a_gram_matrix_in_single_precision_gets_the_verdict_of_the_exact_one(seed, unit):
    torch.manual_seed(seed)
    F, b = unit * torch.randn(3, 7), torch.randn(1, 3)
    q = torch.cat([-b @ F, unit * torch.randn(1, 7)])
    with pytest.warns(ts.ConvergenceWarning, match="unbounded"):
        sol = ts.solve_qp(F.T @ F, q, torch.ones(1, 7), 1 / unit, 1 / unit, max_iter=300)
    assert sol.status == ["solved", "unbounded"] and (sol.x[:1] @ F.T - b).norm() < 1e-3


@pytest.mark.parametrize("layout", [torch.clone, lambda P: sparse.csc_matrix(P.numpy())])
def test_a_triangular_cost_matrix_gets_a_warning(layout):
    P = list(chain(150))[1]
    with pytest.warns(UserWarning, match=r"read as \(P \+ Pᵀ\)/2"):
        ts.solve_qp(layout(P.triu()), torch.ones(1, 150), P[:1], None, None)


@pytest.mark.parametrize("weight", [1.0, 1e-5, 1e-10, 0.0])
def test_a_flat_direction_gives_no_huge_gradient(weight):
    q = torch.tensor([[-1.0, 0.0]], dtype=torch.float64, requires_grad=True)
    x = ts.solve_qp(torch.diag(torch.tensor([1.0, 0.0])), q, torch.eye(2), -5, 5).x
    with pytest.warns(ts.ConvergenceWarning, match="not isolated") if weight else nullcontext():
        (x[0, 0] + weight * x[0, 1]).backward()
    assert_close(q.grad, torch.tensor([[0 if weight else -1.0, 0]]).double())


def test_a_sample_is_solved_as_it_would_be_alone():
    P, q, A, low, high = program(batch=20, shared=True)
    low[1, 2:], high[1, 2:], low[2, 3] = -INF, INF, high[2, 3]
    q[3] *= 1e6
    together = ts.solve_qp(P + torch.eye(5), q, A, low, high)
    for k in range(4):
        alone = ts.solve_qp(P + torch.eye(5), q[k : k + 1], A, low[k], high[k])
        assert_close((alone.x[0], alone.iterations[0]), (together.x[k], together.iterations[k]))


def test_no_factor_outlives_its_call():
    gc.collect()
    gc.disable()
    try:
        ts.solve_qp(sparse.identity(200), torch.randn(1, 200), sparse.identity(200), 0.0, 1.0)
        assert not any(type(item) is Sparse for item in gc.get_objects())
    finally:
        gc.enable()


@pytest.mark.parametrize("how", ["N", "H"])
def test_a_dense_row_is_eliminated_last(how):
    n, u = 500, torch.randn(2, 501, dtype=torch.complex128)
    M = sparse.bmat([[sparse.diags([1.0, 3, -1], [-1, 0, 1], (n, n)), torch.rand(n, 1)], [torch.ones(1, n), None]])
    dense = torch.from_numpy(M.toarray()).cdouble()
    assert_close(lu_solver(M)(u, how) @ (dense.T if how == "N" else dense), u)


def test_a_polish_that_runs_away_is_no_solution():
    P, A = torch.tensor([[16.0, -8, 0], [-8, 4, 0], [0, 0, 0]]), torch.tensor([[-10.0, 3, 2], [-3, -3, 1], [0, -2, 0]])
    with pytest.warns(ts.ConvergenceWarning, match="unbounded"):
        ts.solve_qp(
            P.double(), torch.tensor([[495.0, -248, 0]]).double(), A.double(), None, torch.tensor([342.0, 83, -16])
        )


def test_a_cost_that_is_definite_only_just_is_not_called_unbounded():
    P, q = torch.tensor([[1.0, 2000], [2000, 4000001]]), torch.tensor([[0.0, -1]])
    with pytest.warns(ts.ConvergenceWarning):
        assert ts.solve_qp(P, q, torch.eye(2), None, None, max_iter=100).status == ["max_iter"]


def test_small_linear_programs_in_unlike_units_take_few_iterations():
    A = torch.cat([torch.randn(12, 8, 8), torch.eye(8).expand(12, 8, 8)], 1).double()
    D, E = (10 ** (6 * torch.rand(12, size, dtype=A.dtype) - 3) for size in (8, 16))
    q, A = D * torch.randn(12, 8), E[..., None] * A * D[:, None]
    assert ts.solve_qp(torch.zeros(8, 8).double(), q, A, -E, E, max_iter=400).converged.all()


@pytest.mark.parametrize(("miss", "met"), [(1e-14, True), (0.1, False)])
def test_rows_that_are_active_but_for_rounding_are_no_measure_of_room(miss, met):
    x, identity = torch.tensor([[20, 1e-14, 1e-14, 1e-14, -miss]], dtype=torch.float64), torch.eye(5).double()
    program = Program(Scaling(Dense(identity, identity), [(5, 1)], 0), -x, [Rows(ts.Box(0.0).prepare(x), 0 * x)], 2e-16)
    assert meets_rows(program, Point(x, x.relu(), 0 * x), 1e-6) == met


def test_a_slight_slope_is_proved_endless_in_few_iterations():
    d = torch.nn.functional.normalize(torch.randn(12, 6, 1).double(), dim=1)
    F, A, x = torch.randn(12, 3, 6).double(), torch.randn(12, 8, 6).double(), 1000 * torch.randn(12, 6, 1).double()
    F, A = F - F @ d @ d.mT, -A * (A @ d).sign()
    with pytest.warns(ts.ConvergenceWarning, match="unbounded"):
        solution = ts.solve_qp(F.mT @ F, (-F.mT @ F @ x - d)[..., 0], A, None, (A @ x)[..., 0] + 1, max_iter=200)
    assert solution.status == ["unbounded"] * 12
