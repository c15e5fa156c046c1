import pytest
import torch
from torch.testing import assert_close

import torchsplit as ts
from tests.iterations.problems import Data, data
from tests.iterations.table import every_method
from torchsplit.spaces import leaves

pytestmark = pytest.mark.filterwarnings("error::torchsplit.ConvergenceWarning")


def loss(x):
    return sum((t * torch.arange(1, t.numel() + 1).reshape(t.shape).cos()).sum() for t in leaves(x))


def gradient(run):
    """The gradient in the measurement, both matrices and the weight, as one vector."""
    d = data().map(lambda t: t.requires_grad_())
    parts = torch.autograd.grad(loss(run(d)), list(vars(d).values()), materialize_grads=True)
    return torch.cat([part.flatten() for part in parts])


def lasso(d, **options):
    return ts.solve(ts.ForwardBackward(A=d.l1(), C=d.fit()), d.zeros(), **{"tol": 1e-10, **options}).x


@every_method
def test_implicit_unrolled_and_finite_difference_gradients_agree(case):
    x0 = case.start(data().zeros())
    net = ts.Equilibrium(case.method(), tol=1e-11, max_iter=5000)
    implicit = gradient(lambda d: net(x0, **case.operators(d)))

    direction = data().map(torch.randn_like)
    with torch.no_grad():
        ends = [
            loss(net(x0, **case.operators(Data(*[t + h * v for t, v in pairs(data(), direction)]))))
            for h in (1e-5, -1e-5)
        ]
    slope = implicit @ torch.cat([v.flatten() for v in vars(direction).values()])
    assert_close(slope, (ends[0] - ends[1]) / 2e-5, atol=1e-4, rtol=1e-4)

    plain = ts.solve(case.method(), x0, tol=1e-7, max_iter=5000, accelerate=False, **case.operators(data()))
    unrolled = gradient(lambda d: ts.Unrolled(case.method(), int(plain.iterations.max()))(x0, **case.operators(d)))
    assert_close(unrolled, implicit, atol=2e-3, rtol=2e-3)


def pairs(a, b):
    return zip(vars(a).values(), vars(b).values(), strict=True)


@pytest.mark.parametrize("wrapper", [ts.Haugazeau, ts.Inertial])
def test_a_wrapper_has_its_methods_gradient(wrapper):
    def run(d):
        method = wrapper(ts.ForwardBackward(A=d.l1(), C=d.fit()))
        return ts.solve(method, d.zeros(), tol=1e-3, max_iter=20000, backward_tol=1e-8).x

    assert_close(gradient(run), gradient(lasso), atol=2e-2, rtol=2e-2)


def test_gradients_reach_a_blur_kernel_and_a_complex_measurement():
    def deblur(kernel, y):
        fit = ts.LeastSquares(ts.Blur(kernel, boundary="circular"), y)
        return ts.solve(ts.ForwardBackward(A=ts.L1(0.05), C=fit), torch.zeros_like(y), tol=1e-12).x

    kernel = torch.tensor([[1.0, 0.2], [0.1, -0.1]], dtype=torch.float64, requires_grad=True)
    y = torch.randn(1, 1, 3, 4, dtype=torch.complex128, requires_grad=True)
    assert torch.autograd.gradcheck(deblur, (kernel, y), fast_mode=True, atol=1e-4)


def test_the_dual_solution_is_differentiable():
    d = data()

    def dual(y):
        method = ts.ChambollePock(A=d.with_y(y).fit(), B=d.l1(), L=ts.Matrix(d.L))
        return ts.solve(method, d.zeros(), tol=1e-12).dual

    assert torch.autograd.gradcheck(dual, (d.y.clone().requires_grad_(),), fast_mode=True, atol=1e-4)


def test_a_redundant_linear_map_leaves_the_gradient_right():
    def run(d, copies):
        method = ts.ChambollePock(A=d.fit(), B=ts.L1(d.weight / copies), L=ts.Matrix(d.L.repeat(copies, 1)))
        return ts.solve(method, d.zeros(), tol=1e-10).x

    assert_close(gradient(lambda d: run(d, 2)), gradient(lambda d: run(d, 1)), atol=1e-6, rtol=0)


def test_cheaper_gradients_are_ordered_by_their_error():
    exact = gradient(lasso)
    modes = [
        {"gradient": "jacobian_free"},
        {"gradient": "truncated", "backward_max_iter": 3},
        {"gradient": "truncated"},
    ]
    errors = [(gradient(lambda d, mode=mode: lasso(d, **mode)) - exact).norm() for mode in modes]
    assert errors[0] > errors[1] > errors[2] > 0
    assert (gradient(lambda d: lasso(d, backward_tol=0.1)) - exact).norm() > 1e-6


@pytest.mark.parametrize("with_l1", [True, False])
def test_the_backward_solve_warns_when_it_misses_its_tolerance(with_l1):
    def run(d):
        return ts.solve(ts.ForwardBackward(A=d.l1() if with_l1 else None, C=d.fit()), d.zeros(), backward_max_iter=2).x

    with pytest.warns(ts.ConvergenceWarning, match=r"backward solve.*backward_max_iter"):
        gradient(run)


def test_second_derivatives_are_refused():
    d = data().map(lambda t: t.requires_grad_())
    with pytest.raises(RuntimeError, match=r"second derivatives.*Unrolled"):
        torch.autograd.grad(lasso(d).sum(), d.y, create_graph=True)


def test_a_solution_needs_a_gradient_only_if_its_data_does():
    assert not lasso(data()).requires_grad


def test_an_equilibrium_gives_its_steps_a_gradient_of_exactly_zero():
    d = data().map(lambda t: t.requires_grad_())
    net = ts.Equilibrium(ts.Inertial(ts.CondatVu(B=ts.L1(0.1))))
    loss(net(d.zeros(), C=d.fit())).backward()
    assert [p.grad.item() for p in net.parameters()] == [0.0] * 4


def test_the_gradient_belongs_to_the_weights_of_a_functional_call():
    d = data()
    net = ts.Equilibrium(ts.ForwardBackward(A=ts.L1(torch.nn.Parameter(d.weight.clone()))), tol=1e-11)
    (name,) = [name for name, _ in net.named_parameters() if ".A." in name]

    def run(weight):
        return torch.func.functional_call(net, {name: weight}, (d.zeros(),), {"C": d.fit()})

    assert torch.autograd.gradcheck(run, (torch.tensor(0.9, dtype=torch.float64, requires_grad=True),), fast_mode=True)


def test_a_warning_names_the_users_line_through_any_depth_of_modules():
    y = torch.linspace(-1, 1, 8)[None]
    net = torch.nn.Sequential(
        ts.Equilibrium(ts.ForwardBackward(C=ts.LeastSquares(ts.Identity(), y), step=0.01), max_iter=2)
    )
    with pytest.warns(ts.ConvergenceWarning) as caught:
        net(torch.zeros_like(y))
    assert [warning.filename for warning in caught] == [__file__]
