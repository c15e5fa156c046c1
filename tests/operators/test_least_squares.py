import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch._subclasses.fake_tensor import FakeTensorMode

import torchsplit as ts
from tests.operators.table import Opaque
from torchsplit.linear.conjugate import conjugate_gradients, iterations_for


def randn(*shape):
    return torch.randn(*shape, dtype=torch.float64)


def dense_resolvent(H, y, x, gamma):
    n = x[0].numel()
    M = H(torch.eye(n, dtype=x.dtype).reshape(n, *x.shape[1:])).flatten(1).T
    system = torch.eye(n, dtype=x.dtype) + gamma[:, None, None] * M.T @ M
    return torch.linalg.solve(system, x.flatten(1) + gamma[:, None] * y.flatten(1) @ M).reshape_as(x)


@pytest.mark.parametrize("boundary", ["valid", "circular", "reflect"])
def test_deblurring_resolvent_and_its_gradients_equal_a_dense_solve(boundary):
    kernel, x, gamma = randn(2, 3), randn(2, 1, 5, 4), torch.tensor([0.2, 30], dtype=torch.float64)
    y = torch.randn_like(ts.Blur(kernel, boundary)(x))
    inputs = [t.requires_grad_() for t in (kernel, x, gamma, y)]
    ours = ts.LeastSquares(ts.Blur(kernel, boundary), y).resolvent(x, gamma)
    dense, probe = dense_resolvent(ts.Blur(kernel, boundary), y, x, gamma), torch.randn_like(x)
    torch.testing.assert_close(ours, dense, atol=1e-10, rtol=1e-10)
    torch.testing.assert_close(torch.autograd.grad(ours, inputs, probe), torch.autograd.grad(dense, inputs, probe))


def test_a_stack_takes_a_list_of_measurements():
    M, K, x, y, z = randn(3, 4), randn(2, 4), randn(2, 4), randn(2, 3), randn(2, 2)
    stacked = ts.LeastSquares(ts.Stack([ts.Matrix(M), ts.Matrix(K)]), [y, z])
    joined = ts.LeastSquares(ts.Matrix(torch.cat([M, K])), torch.cat([y, z], 1))
    torch.testing.assert_close(stacked(x), joined(x))
    torch.testing.assert_close(stacked.resolvent(x, 0.7), joined.resolvent(x, 0.7))


def test_factorises_once_a_call_also_for_the_inverse_and_a_multiple(monkeypatch):
    calls, solver = [], ts.Matrix.normal_solver
    monkeypatch.setattr(ts.Matrix, "normal_solver", lambda *arguments: calls.append(1) or solver(*arguments))
    A, x, gamma = ts.LeastSquares(ts.Matrix(randn(3, 4)), randn(2, 3)), randn(2, 4), torch.tensor(0.5).double()
    for operator in (A, A.inverse(), 2 * A, A + ts.SquaredL2(), (2 * A).inverse()):
        calls.clear()
        ready = operator.prepare(x).factor(gamma)
        ready.resolvent(ready.resolvent(x, gamma), gamma)
        assert len(calls) == 1


def test_strong_monotonicity_is_the_least_eigenvalue():
    M = randn(6, 3)
    A = ts.LeastSquares(ts.Matrix(M), randn(1, 6), weight=2)
    assert float(A.strong_monotonicity) == pytest.approx(2 * float(torch.linalg.svdvals(M)[-1]) ** 2)


@pytest.mark.parametrize(
    ("y", "error", "match"),
    [
        (torch.zeros(2, 3, dtype=torch.float64), TypeError, "dtype"),
        (torch.zeros(2, 3, dtype=torch.int64), TypeError, "dtype"),
        (torch.zeros(2, 3, dtype=torch.complex64), TypeError, "dtype"),
        (torch.zeros(2, 1), ValueError, r"shape \(2, 1\)"),
        (torch.zeros(4, 3), ValueError, r"shape \(4, 3\)"),
        (torch.zeros(2, 3, device="meta"), ValueError, "device"),
        (torch.full((2, 3), torch.nan), ValueError, "NaN"),
        ([torch.zeros(2, 3)], ValueError, "same form"),
    ],
)
def test_refuses_an_unfit_measurement(y, error, match):
    with pytest.raises(error, match=match):
        ts.LeastSquares(ts.Identity(), y)(torch.zeros(2, 3))


def test_refuses_a_bare_matrix_and_a_real_start_for_a_complex_problem():
    M, y = torch.randn(3, 3, dtype=torch.complex64), torch.randn(1, 3, dtype=torch.complex64)
    with pytest.raises(TypeError, match=r"ts\.Matrix"):
        ts.LeastSquares(M, y)
    with pytest.raises(TypeError, match="complex input"):
        ts.LeastSquares(ts.Matrix(M), y)(torch.zeros(1, 3))


def test_tolerance_and_max_iter_have_an_effect():
    H, y, x, gamma = Opaque(randn(30, 30)), randn(1, 30), randn(1, 30), torch.tensor(1.0).double()
    exact = ts.LeastSquares(H, y).prepare(x).factor(gamma)
    for loose in (ts.LeastSquares(H, y, tolerance=1e-2), exact.replace(tolerance=1e-2)):
        error = (loose.resolvent(x, gamma) - exact.resolvent(x, gamma)).norm()
        assert 1e-6 < error <= 1e-2 * (x + H.adjoint(y)).norm()
    with pytest.warns(RuntimeWarning, match="after 2 iterations"):
        ts.LeastSquares(H, y, max_iter=2).resolvent(x, gamma)


def test_second_derivatives_are_refused():
    M, x = randn(3, 3).requires_grad_(), randn(1, 3)
    (gradient,) = torch.autograd.grad(ts.LeastSquares(Opaque(M), x).resolvent(x, 1.0).sum(), M, create_graph=True)
    with pytest.raises(NotImplementedError, match="first derivatives only"):
        gradient.sum().backward()


def test_compiled_conjugate_gradients_have_the_eager_value_and_gradient():
    kernel, x, gamma = randn(2, 2).requires_grad_(), randn(2, 1, 4, 4).requires_grad_(), torch.tensor(3.0).double()
    A = ts.LeastSquares(ts.Blur(kernel), randn(2, 1, 3, 3)).prepare(x).factor(gamma)
    results = []
    for resolvent in (torch.compile(A.resolvent, backend="eager", fullgraph=True), A.resolvent):
        z = resolvent(x, gamma)
        results.append([z, *torch.autograd.grad(z.square().sum(), [x, kernel], retain_graph=True)])
    torch.testing.assert_close(*results)


def test_conjugate_gradients_never_read_a_value_on_cuda():
    with FakeTensorMode():
        b = torch.randn(2, 4, device="cuda")
        assert conjugate_gradients(lambda z: 2 * z, b, max_iter=2).device.type == "cuda"


@given(st.floats(0, 4), st.sampled_from([torch.float32, torch.float64]), st.integers(-25, 25))
@pytest.mark.filterwarnings("error")
def test_the_guaranteed_count_is_enough_at_any_scale(digits, dtype, exponent):
    # Chebyshev points are the worst spectrum for conjugate gradients.
    d = 1 + (10**digits - 1) * torch.linspace(0, torch.pi / 2, 400, dtype=dtype).sin() ** 2
    b = 10.0**exponent * torch.ones(1, 400, dtype=dtype)
    z = conjugate_gradients(lambda z: d * z, b, max_iter=iterations_for(10**digits, 1e-4), tol=1e-4)
    assert (d * z / b - 1).square().mean().sqrt() < 2e-4


def test_iterations_past_convergence_do_no_harm():
    """Under vmap, as on CUDA, the loop cannot stop early."""
    d, b = torch.tensor([1.0, 2, 50]), torch.tensor([[[1.0, 2, 3], [0, 0, 0]]])
    z = torch.vmap(lambda b: conjugate_gradients(lambda z: d * z, b, max_iter=60))(b)
    torch.testing.assert_close(z, b / d)


def test_a_measurement_in_blocks_follows_the_module():
    fit = ts.LeastSquares(ts.Stack([ts.Identity()] * 2), [torch.ones(1, 2), torch.ones(1, 2)]).double()
    assert fit(torch.zeros(1, 2, dtype=torch.float64)).tolist() == [[-2.0, -2.0]]
