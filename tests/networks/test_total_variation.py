import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

import torchsplit as ts
from torchsplit.iterations.core.plan import State
from torchsplit.iterations.kernels import total_variation
from torchsplit.iterations.kernels.total_variation import denoising_kernel
from torchsplit.spaces import blockwise


@pytest.fixture(autouse=True)
def with_a_compiler():
    if total_variation._build("float", 1) is None:
        pytest.skip("needs a C++ compiler with OpenMP")


def denoiser(y, weight=0.1, fit=1.0, **steps):
    return ts.ChambollePock(ts.LeastSquares(ts.Identity(), y, weight=fit), ts.GroupL2(weight), ts.Gradient(), **steps)


@given(
    shape=st.tuples(st.integers(1, 3), st.integers(1, 3), st.integers(1, 5), st.sampled_from([1, 2, 3, 21])),
    dtype=st.sampled_from([torch.float32, torch.float64]),
    weight=st.sampled_from([0.0, 0.3, 100.0]),
    per_sample=st.booleans(),
    threads=st.integers(1, 3),
    layout=st.sampled_from([torch.contiguous_format, torch.channels_last]),
)
@torch.no_grad()
def test_the_kernel_takes_the_plain_steps_from_any_state(shape, dtype, weight, per_sample, threads, layout):
    y = torch.randn(shape, dtype=dtype).contiguous(memory_format=layout)
    varied = torch.rand(len(y), dtype=dtype) + 0.1 if per_sample else 1.0
    plan = denoiser(y, weight * varied, 2 * varied, step=0.3 * varied, relaxation=1.7 * varied).bind(y)
    start = State(blockwise(torch.randn_like, plan.start(y).point))
    torch.set_num_threads(threads)
    try:
        fused = denoising_kernel(plan, start)(start, 3)
    finally:
        torch.set_num_threads(1)
    assert_close(tuple(fused.point), tuple(plan.advance(plan.advance(plan.advance(start))).point))


def test_a_compiled_solve_uses_it_and_gives_the_plain_answer_and_gradient(monkeypatch):
    monkeypatch.setattr(torch, "compile", lambda *_: pytest.fail("The step was traced."))
    y = torch.rand(1, 1, 80, 80, dtype=torch.float64, requires_grad=True)
    options = {"tol": 1e-3, "gradient": "truncated"}
    fused, plain = (ts.solve(denoiser(y), y, compile=compile, **options) for compile in (True, False))
    assert_close((fused.x, fused.dual, fused.history), (plain.x, plain.dual, plain.history))
    assert_close(*[torch.autograd.grad(solution.x.square().sum(), y) for solution in (fused, plain)])


class Doubled(ts.Gradient):
    def forward(self, x):
        return 2 * super().forward(x)


OTHERS = {
    "a weight for each pixel": lambda y: (denoiser(y, torch.rand_like(y)), y),
    "complex images": lambda y: (denoiser(y + 0j), y + 0j),
    "many channels": lambda y: (denoiser(y.repeat(1, 5, 1, 1)), y.repeat(1, 5, 1, 1)),
    "signals": lambda y: (denoiser(y[0]), y[0]),
    "a wrapper": lambda y: (ts.Haugazeau(denoiser(y)), y),
    "a mask": lambda y: (ts.ChambollePock(ts.LeastSquares(ts.Mask(y > 0.5), y), ts.GroupL2(), ts.Gradient()), y),
    "other groups": lambda y: (ts.ChambollePock(denoiser(y).A, ts.GroupL2(dim=2), ts.Gradient()), y),
    "a subclass": lambda y: (ts.ChambollePock(denoiser(y).A, ts.GroupL2(), Doubled()), y),
}


@pytest.mark.parametrize("name", OTHERS)
@torch.no_grad()
def test_it_leaves_other_problems_alone(name):
    method, x0 = OTHERS[name](torch.rand(1, 1, 4, 4))
    plan = method.bind(x0)
    assert denoising_kernel(plan, plan.start(x0)) is None


@pytest.mark.parametrize("compiler", ["no-such-compiler", "false"])
def test_a_missing_or_failing_compiler_gives_no_kernel(monkeypatch, compiler):
    monkeypatch.setenv("CXX", compiler)
    assert total_variation._build.__wrapped__("float", 1) is None
