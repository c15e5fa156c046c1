"""Kinds of fault that users of similar libraries have met, each over every method."""

import gc
from dataclasses import replace

import pytest
import torch
from torch.testing import assert_close

import torchsplit as ts
from tests.iterations.problems import data
from tests.iterations.table import every_method
from torchsplit.spaces import as_vector, blockwise, leaves, norm

strict = pytest.mark.filterwarnings("error::torchsplit.ConvergenceWarning")
quiet = pytest.mark.filterwarnings("ignore::torchsplit.ConvergenceWarning")


def total(x):
    return sum(t.square().sum() + t.sum() for t in leaves(x))


@every_method
@quiet
@torch.no_grad()
def test_samples_do_not_leak_into_each_other(case):
    d = data()
    d = d.with_y(d.y * torch.tensor([[1e-3], [1.0], [1e3]]))
    alone = d.with_y(d.y[:1])
    for net in (
        ts.Equilibrium(case.method(), tol=1e-3, max_iter=42),
        ts.Unrolled(ts.Haugazeau(case.method()), 4),
        ts.Unrolled(ts.Inertial(case.method()), 4),
    ):
        together = as_vector(net(case.start(d.zeros()), **case.operators(d)))
        expected = as_vector(net(case.start(alone.zeros()), **case.operators(alone)))
        assert_close(blockwise(lambda t: t[:1], together), expected, atol=1e-10, rtol=1e-6)


@every_method
@quiet
def test_starting_at_the_solution_gives_finite_values_and_gradients(case):
    for wrap in (lambda method: method, ts.Haugazeau, ts.Inertial):
        for net in (ts.Unrolled(wrap(case.method()), 3), ts.Equilibrium(wrap(case.method()), max_iter=10)):
            d = data(torch.float32)
            d = d.with_y(torch.zeros_like(d.y)).map(lambda t: t.requires_grad_())
            x = net(case.start(d.zeros().requires_grad_()), **case.operators(d))
            total(x).backward()
            gradients = [t.grad for t in [*vars(d).values(), *net.parameters()] if t.grad is not None]
            assert all(t.isfinite().all() for t in [*leaves(x), *gradients])


@every_method
@quiet
@torch.no_grad()
def test_acceleration_survives_a_tolerance_of_zero(case):
    d = data(torch.float32)
    x = as_vector(case.reference()[0])
    errors = [
        norm(as_vector(ts.solve(case.method(), case.start(d.zeros()), **options, **case.operators(d)).x) - x)
        for options in ({"tol": 0, "max_iter": 200, "accelerate": on} for on in (True, False))
    ]
    assert (errors[0] <= errors[1] + 1e-4).all()


@quiet
def test_acceleration_survives_a_constant_map():
    point = torch.randn(2, 4)
    solution = ts.solve(ts.ForwardBackward(A=ts.Box(point, point)), torch.zeros(2, 4), tol=0, max_iter=300)
    assert_close(solution.x, point)


@every_method
@strict
def test_defaults_work_in_single_precision_in_every_wrapper_and_keep_nothing(case):
    d = data(torch.float32)
    x = blockwise(torch.Tensor.float, as_vector(case.reference()[0]))
    net = ts.Equilibrium(case.method()).eval()
    keys = [set(vars(module)) for module in net.modules()]
    for rows in (3, 2):
        part = d.with_y(d.y[:rows].clone().requires_grad_())
        with torch.autocast("cpu", torch.bfloat16, enabled=rows == 2):
            output = net(case.start(part.zeros()), **case.operators(part))
        total(output).backward()
        assert_close(as_vector(output), blockwise(lambda t, rows=rows: t[:rows], x), atol=1e-2, rtol=0)
        assert part.y.grad.abs().sum() > 0
    assert keys == [set(vars(module)) for module in net.modules()]
    with torch.inference_mode():
        strong = ts.Equilibrium(ts.Haugazeau(case.method()), tol=3e-2, max_iter=2000)
        assert (norm(as_vector(strong(case.start(d.zeros()), **case.operators(d))) - x) < 0.5 * norm(x)).all()


@pytest.mark.parametrize("autocast", [False, True])
def test_every_weight_of_an_equilibrium_in_eval_gets_its_gradient(autocast):
    y = torch.rand(2, 1, 8, 8)
    net = ts.Equilibrium(ts.ForwardBackward(C=ts.learned.Ridge(1))).eval()
    with torch.autocast("cpu", torch.bfloat16, enabled=autocast):
        x = net(y, A=ts.LeastSquares(ts.Identity(), y))
    total(x).backward()
    assert x.dtype == torch.float32
    assert all(p.grad.abs().sum() > 0 for p in net.iteration.C.parameters())


def test_training_an_equilibrium_leaves_no_tensors_for_the_garbage_collector():
    d = replace(data(torch.float32), weight=torch.nn.Parameter(torch.tensor(0.3)))
    net = ts.Equilibrium(ts.CondatVu(B=d.l1()), tol=1e-2)

    def live_tensors(steps):
        for _ in range(steps):
            total(net(d.zeros(), C=d.fit())).backward()
        return sum(type(item) is torch.Tensor for item in gc.get_objects())

    gc.disable()
    try:
        assert live_tensors(2) == live_tensors(50)
    finally:
        gc.enable()


@quiet
def test_an_equilibrium_saves_as_much_at_any_depth():
    def saved(max_iter):
        d, sizes = data().map(lambda t: t.requires_grad_()), []
        net = ts.Equilibrium(ts.CondatVu(B=d.l1(), C=d.fit()), tol=0, max_iter=max_iter)
        with torch.autograd.graph.saved_tensors_hooks(lambda t: sizes.append(t.numel()) or t, lambda t: t):
            net(d.zeros())
        return sum(sizes)

    assert saved(20) == saved(500) > 0
