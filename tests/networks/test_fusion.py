"""The library's own compiler, against the plain steps."""

import itertools

import pytest
import torch
from torch.testing import assert_close

import torchsplit as ts
from torchsplit.iterations.core.plan import State
from torchsplit.networks.fusion import kernel
from torchsplit.networks.fusion.kernel import row_kernel
from torchsplit.spaces import blockwise, leaves

G = ts.Gradient()


@pytest.fixture(autouse=True)
def with_a_compiler():
    if kernel._build('extern "C" void iterate() {}') is None:
        pytest.skip("needs a C++ compiler with OpenMP")


def fit(y, H=None):
    return ts.LeastSquares(H or ts.Identity(), y)


def denoiser(y, weight=0.1, L=G):
    return ts.ChambollePock(fit(y), ts.GroupL2(weight), L)


def with_weights_of_every_shape(y):
    each, rows = torch.rand(len(y), dtype=y.dtype) + 0.1, torch.rand(1, 1, y.shape[2], 1, dtype=y.dtype)
    A, C = ts.Box(-rows, 1.0), fit(y, ts.Mask(y > 0)) + ts.Huber(each, center=y[:1, :1])
    return ts.CondatVu(A, [ts.GroupL2(each), ts.L1(y.abs())], [G, ts.Identity()], C, step=0.1 * each)


PROBLEMS = {
    "total variation": (denoiser, 1, torch.float64),
    "weights of every shape": (with_weights_of_every_shape, 2, torch.float32),
    "many stages": (
        lambda y: ts.CombettesPesquet(ts.Poisson(y.abs()), ts.Hinge(torch.ones(1, 4, 1, 1)), G @ G),
        1,
        torch.float64,
    ),
    "one stage": (
        lambda y: ts.DavisYin(ts.Shifted(ts.ElasticNet(), center=y), ts.LogBarrier(), fit(y)),
        1,
        torch.float64,
    ),
}


@pytest.mark.parametrize("name", PROBLEMS)
@torch.no_grad()
def test_it_takes_the_plain_steps_at_any_size_and_on_any_threads(name, request):
    request.addfinalizer(lambda: torch.set_num_threads(1))
    make, channels, dtype = PROBLEMS[name]
    shapes = [(1, 1, 2), (2, 3, 17), (1, 2, 18), (3, 97, 35), (1, 300, 3)] + [(1, 4, 1)] * (make is denoiser)
    for (batch, height, width), (threads, count) in itertools.product(shapes, [(1, 19), (2, 1), (3, 6)]):
        y = torch.randn(batch, channels, height, width, dtype=dtype)
        plan = make(y).bind(y)
        plain = start = State(blockwise(lambda t: torch.randn_like(t.mT.contiguous()).mT, plan.start(y).point))
        torch.set_num_threads(threads)
        fused = row_kernel(plan, start)(start, count)
        torch.set_num_threads(1)
        for _ in range(count):
            plain = plan.advance(plain)
        tolerance = 300 * torch.finfo(dtype).eps
        assert_close(leaves(fused.point), leaves(plain.point), atol=tolerance, rtol=tolerance)


@torch.no_grad()
def test_a_nan_comes_through_and_stays_in_its_sample():
    y = torch.randn(2, 2, 5, 40)
    plan = with_weights_of_every_shape(y).bind(y)
    start = State(blockwise(torch.clone, plan.start(y).point))
    start.point[0][0, 0, 4, 20] = torch.nan
    fused, plain = row_kernel(plan, start)(start, 2), plan.advance(plan.advance(start))
    assert_close(leaves(fused.point), leaves(plain.point), equal_nan=True)


def test_a_compiled_solve_uses_it_and_gives_the_plain_answer_and_gradient(monkeypatch):
    monkeypatch.setattr(torch, "compile", lambda *_: pytest.fail("The step went to torch.compile."))
    y = torch.rand(1, 1, 80, 80, dtype=torch.float64, requires_grad=True)
    options = {"tol": 1e-3, "gradient": "truncated"}
    fused, plain = (ts.solve(denoiser(y), y, compile=compile, **options) for compile in (True, False))
    assert_close((fused.x, fused.dual, fused.history), (plain.x, plain.dual, plain.history))
    assert_close(*[torch.autograd.grad(solution.x.square().sum(), y) for solution in (fused, plain)])


class Doubled(ts.Gradient):
    def forward(self, x):
        return 2 * super().forward(x)


OTHERS = {
    "complex images": lambda y: (denoiser(y + 0j), y + 0j),
    "many channels": lambda y: (denoiser(y.repeat(1, 9, 1, 1)), y.repeat(1, 9, 1, 1)),
    "signals": lambda y: (denoiser(y[0]), y[0]),
    "a wrapper": lambda y: (ts.Haugazeau(denoiser(y)), y),
    "a blur": lambda y: (ts.ForwardBackward(C=fit(y, ts.Blur(torch.ones(3, 3) / 9, "reflect"))), y),
    "a sum over the image": lambda y: (ts.ForwardBackward(ts.L2(), fit(y)), y),
    "other groups": lambda y: (ts.ChambollePock(fit(y), ts.GroupL2(dim=2), G), y),
    "a user's class": lambda y: (denoiser(y, L=Doubled()), y),
    "a user's function": lambda y: (ts.ProximalPoint(ts.CustomResolvent(lambda x, gamma: x.relu())), y),
}


@pytest.mark.parametrize("name", OTHERS)
@torch.no_grad()
def test_it_leaves_other_problems_alone(name):
    method, x0 = OTHERS[name](torch.rand(1, 1, 4, 4))
    plan = method.bind(x0)
    assert row_kernel(plan, plan.start(x0)) is None


@pytest.mark.parametrize("compiler", ["no-such-compiler", "false"])
def test_a_missing_or_failing_compiler_gives_no_kernel(monkeypatch, compiler):
    monkeypatch.setenv("CXX", compiler)
    assert kernel._build.__wrapped__("") is None
