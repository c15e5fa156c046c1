from itertools import islice

import pytest
import torch
from torch.testing import assert_close

import torchsplit as ts
from tests.iterations.problems import data
from tests.iterations.table import every_method
from torchsplit.iterations.methods.douglas_rachford import ShadowIteration
from torchsplit.spaces import as_vector, blockwise, leaves

pytestmark = pytest.mark.filterwarnings("error::torchsplit.ConvergenceWarning")


def randomise(iteration, spread):
    with torch.no_grad():
        for parameter in iteration.parameters():
            parameter.copy_(torch.randn(()) if spread is None else torch.full((), spread))
    return iteration


@every_method
def test_agrees_with_an_independent_solution(case):
    d = data()
    x, dual = case.reference()
    solution = ts.solve(case.method(), case.start(d.zeros()), tol=1e-9, max_iter=5000, **case.operators(d))
    assert solution.converged.all()
    assert_close(solution.x, x, atol=1e-5, rtol=0)
    if dual is None:
        assert solution.dual is None
    else:
        assert_close(solution.dual, dual, atol=1e-5, rtol=0)


@every_method
def test_follows_the_papers_loop(case):
    d, x0 = data(), case.start(torch.randn(3, 5, dtype=torch.float64))
    iteration = randomise(case.method(), None)
    steps = [None if value is None else value.item() for value in iteration.bind(x0, **case.operators(d)).steps]
    expected = list(islice(case.loop(d, x0, *steps), 6))
    assert_close(ts.Unrolled(iteration, 6).iterates(x0, **case.operators(d)), expected, atol=1e-9, rtol=0)
    assert_close(iteration(x0, **case.operators(d)), expected[0], atol=1e-9, rtol=0)


@every_method
@torch.no_grad()
def test_is_fejer_monotone_whatever_its_parameters(case):
    d = data()
    x0 = case.start(d.zeros())
    for spread in (None, None, 1e9, -1e9, float("inf"), float("nan")):
        iteration = randomise(case.method(), spread)
        if spread == -1e9:  # Tiny steps with the largest relaxation.
            iteration.relaxation.raw.fill_(1e9)
        plan = iteration.bind(x0, **case.operators(d))
        for value, limit in zip(plan.steps, plan.limits, strict=True):
            assert value is None or ((value > 0) & (value < limit)).all()
        solution = fixed_point(case, d, plan)
        state = plan.resume(blockwise(lambda t: t + 3 * torch.randn_like(t), solution))
        for _ in range(8):
            before, state = state.point - solution, plan.advance(state)
            after = state.point - solution
            assert (plan.inner(after, after) <= plan.inner(before, before) * (1 + 1e-9) + 1e-12).all()


def fixed_point(case, d, plan):
    """A fixed point of ``plan``. Only a shadow method's depends on the step."""
    solution = ts.solve(case.method(), case.start(d.zeros()), tol=1e-12, max_iter=5000, **case.operators(d))
    if isinstance(plan.method, ShadowIteration):
        solved, point = case.method().bind(case.start(d.zeros()), **case.operators(d)), as_vector(solution.state)
        shadow = solved.method.shadow(point, solved.ops, solved.steps)
        return shadow + (point - shadow) * (plan.steps.step / solved.steps.step)
    return as_vector(solution.state)


@every_method
@torch.no_grad()
def test_a_fixed_value_outside_its_range_is_refused(case):
    d = data()
    x0 = case.start(d.zeros())
    limits = case.method().bind(x0, **case.operators(d)).limits
    with pytest.raises(ValueError, match="0 < relaxation < "):
        case.method(relaxation=50.0).bind(x0, **case.operators(d))
    if limits.step is not None and limits.step < float("inf"):
        with pytest.raises(ValueError, match=f"0 < step < {float(limits.step):.6g}"):
            case.method(step=1.001 * float(limits.step)).bind(x0, **case.operators(d))
        case.method(step=0.99 * float(limits.step)).bind(x0, **case.operators(d))
    with pytest.raises(ValueError, match="range"):
        case.method(relaxation=0.0)


@every_method
def test_every_parameter_of_an_unrolled_net_gets_a_gradient(case):
    d = data()
    net = ts.Unrolled(case.method(), 4)
    sum(t.square().sum() for t in leaves(net(case.start(d.zeros() + 0.3), **case.operators(d)))).backward()
    assert all(p.grad.isfinite() and p.grad != 0 for p in net.parameters())
