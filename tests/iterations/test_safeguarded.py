"""Whatever a proposal does, the method converges, and soon."""

import warnings

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torchsplit as ts
from tests.iterations.problems import data
from tests.iterations.table import every_method
from torchsplit.spaces import as_vector, blockwise, leaves

pytestmark = pytest.mark.filterwarnings("error::torchsplit.ConvergenceWarning", "ignore:Safeguarded refused")
PROPOSALS = {
    "NaN": lambda z, _: blockwise(lambda t: t * torch.nan, z),
    "huge": lambda z, _: blockwise(lambda t: t + 1e30, z),
    "noise": lambda z, _: blockwise(torch.randn_like, z),
    "input": lambda z, _: z,
    "in place": lambda z, _: blockwise(torch.Tensor.zero_, z),
    "near miss": lambda z, context: blockwise(lambda t: t + 1e-3 * torch.randn_like(t), context.update),
}


def lasso(unit=1.0):
    fit = ts.LeastSquares(ts.Matrix(torch.randn(12, 20).double()), unit * torch.randn(4, 12).double())
    return ts.ForwardBackward(ts.L1(unit), fit, relaxation=1.0), torch.zeros(4, 20).double()


def solve(layer, x0, **operators):
    return ts.solve(layer, x0, tol=1e-7, max_iter=20_000, accelerate=False, **operators)


@every_method
def test_every_method_converges_under_changing_proposals(case):
    d, kinds = data(), list(PROPOSALS.values())
    layer = ts.Safeguarded(case.method(), lambda z, context: kinds[context.layer % len(kinds)](z, context), free=2)
    x0, options = (
        case.start(torch.zeros(len(d.y), 5, dtype=torch.float64)),
        {"tol": 1e-8, "max_iter": 20_000, **case.operators(d)},
    )
    found, plain = (leaves(as_vector(ts.solve(it, x0, **options).x)) for it in (layer, layer.iteration))
    assert_close(found, plain, atol=1e-4, rtol=0)


@pytest.mark.parametrize("name", PROPOSALS)
@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_a_bad_proposal_costs_few_iterations(name, unit):
    method, x0 = lasso(unit)
    plain, guarded = solve(method, x0), solve(ts.Safeguarded(method, PROPOSALS[name]), x0)
    assert_close(guarded.x, plain.x, atol=1e-3 * unit, rtol=0)
    assert (guarded.iterations <= 1.5 * plain.iterations).all()


def test_a_proposal_that_searches_for_the_worst_acceptable_point_costs_few_iterations():
    method, x0 = lasso()
    plain = solve(method, x0)
    null = torch.linalg.svd(method.C.H.M).Vh[12:]

    def adversary(z, context):
        """Several of the method's own steps, to earn acceptance, from a point moved away along the kernel."""
        away = (z - plain.x) @ null.T @ null
        w = context.update + 2.0 ** (context.layer % 12 - 6) * away
        for _ in range(3):
            w = method.update(w, context.operators, context.steps)
        return w

    assert (solve(ts.Safeguarded(method, adversary), x0).iterations <= 3 * plain.iterations).all()


def test_a_perfect_proposal_ends_the_solve_and_a_nan_touches_no_other_sample():
    method, x0 = lasso()
    best = ts.solve(method, x0, tol=1e-12, max_iter=20_000).x
    guess = best.index_fill(0, torch.tensor(0), torch.nan)
    layer = ts.Safeguarded(method, lambda z, _: guess)
    assert ts.solve(layer, x0, max_iter=20_000).iterations[1:].tolist() == [2] * 3
    x = ts.Unrolled(layer, 1)(x0)
    assert x[1:].equal(best[1:]) and x[0].equal(method(x0)[0])
    report = ts.certify(ts.Unrolled(layer, 1), x0)
    assert (report.status, report.taken, report.lipschitz) == ("proved", [0.75], None) and report.residual[1] < 1e-9


class Guess(nn.Module):
    def __init__(self):
        super().__init__()
        self.point = nn.Parameter(torch.full((1, 3), -5.0))

    def forward(self, z, context):
        return self.point + 0.01 * z


def test_a_refused_proposal_learns_and_leaves_the_inputs_gradient_exact():
    method = ts.ForwardBackward(C=ts.SquaredL2(center=2.0), step=0.1, relaxation=1.0)
    net, x0 = ts.Unrolled(ts.Safeguarded(method, Guess()), 2), torch.ones(1, 3, requires_grad=True)
    assert_close(torch.autograd.grad(net(x0).sum(), x0)[0], torch.full((1, 3), 0.81))
    optimiser = torch.optim.Adam(net.parameters(), 0.1)
    for _ in range(200):
        optimiser.zero_grad()
        (net(x0) - 2).square().sum().backward()
        optimiser.step()
    assert (net(x0) - 2).abs().max() < 0.05


def test_it_traces_as_one_graph_and_needs_no_values():
    method = ts.ForwardBackward(C=ts.SquaredL2(center=2.0))
    net, x0 = ts.Unrolled(ts.Safeguarded(method, Guess()), 2), torch.ones(1, 3)
    assert_close(torch.compile(net, fullgraph=True, backend="aot_eager")(x0), net(x0))
    assert net.to("meta")(x0.to("meta")).shape == (1, 3)


def test_a_candidate_of_another_shape_is_refused():
    method, x0 = lasso()
    with pytest.raises(ValueError, match="point of the method's space"):
        ts.solve(ts.Safeguarded(method, lambda z, _: z[:, :3]), x0)


BREAKS_AT_ZERO = {
    "0/0": lambda w, g: w * g / g.norm(dim=1, keepdim=True),
    "a weight over zero": lambda w, g: w / g.norm(dim=1, keepdim=True) * g,
    "a layer on NaN": lambda w, g: nn.functional.linear(g / g.abs(), w * torch.eye(2)).tanh(),
    "finite, with an infinite slope": lambda w, g: (w * g).abs().sqrt() * g.sign() + 1e9 * (g == 0),
}


@pytest.mark.parametrize("name", BREAKS_AT_ZERO)
@pytest.mark.parametrize(("training", "checkpoint"), [(False, False), (True, False), (True, True)])
def test_a_refused_sample_leaves_the_others_gradients_as_they_are_alone(name, training, checkpoint):
    def gradients(y):
        w, weight = nn.Parameter(torch.tensor(0.7)), nn.Parameter(torch.tensor(1.0))
        layer = ts.Safeguarded(ts.ForwardBackward(), lambda z, c: z - BREAKS_AT_ZERO[name](w, c.operators.C(z)), free=2)
        net = ts.Unrolled(layer, 2, checkpoint=checkpoint).train(training)
        x = net(torch.zeros_like(y), C=ts.LeastSquares(ts.Identity(), y, weight=weight))
        return torch.autograd.grad(x[0].sum(), (w, weight))

    y = torch.tensor([[1.0, 2.0], [0.0, 0.0]])
    assert_close(gradients(y), gradients(y[:1]))


@pytest.mark.parametrize("way", ["context", "closure", "torch.func"])
def test_a_lesson_reaches_the_proposals_weights_and_nothing_else(way):
    def output(y, weight, w, plain=False):
        def proposal(z, context):
            return z + w * (z - y if way == "closure" else context.operators.C(z))

        method = ts.ForwardBackward(step=0.5, relaxation=1.0)
        net = ts.Unrolled(method if plain else ts.Safeguarded(method, proposal), 3)
        return net(0.1 * y, C=ts.LeastSquares(ts.Identity(), y, weight=weight)).sum()

    inputs = [torch.tensor(value, requires_grad=True) for value in ([[1.0, 2.0]], 1.0, 50.0)]
    with pytest.warns(UserWarning, match="refused the proposal in every layer.*free=3"):
        if way == "torch.func":
            found = torch.func.grad(output, (0, 1, 2))(*inputs)
        else:
            found = torch.autograd.grad(output(*inputs), inputs)
    assert_close(found[:2], torch.autograd.grad(output(*inputs, plain=True), inputs[:2]))
    assert found[2].abs() > 0.01


def test_an_imaging_network_is_told_to_be_free():
    warnings.simplefilter("error")
    H = ts.Mask(torch.rand(8, 8) < 0.5)
    y, cnn = H(torch.rand(1, 1, 8, 8)), nn.Conv2d(1, 1, 3, padding=1)
    method, fit = ts.ForwardBackward(step=1.0, relaxation=1.0), ts.LeastSquares(H, y)
    with pytest.warns(UserWarning, match="free=4"):
        assert_close(ts.Unrolled(ts.Safeguarded(method, lambda z, _: cnn(z)), 4)(y, C=fit), y)
    layer = ts.Safeguarded(method, lambda z, _: cnn(z), free=4)
    assert not ts.Unrolled(layer, 4)(y, C=fit).allclose(y)
    with pytest.warns(UserWarning, match="no gradient in an Equilibrium.*Train it in an Unrolled"):
        ts.Equilibrium(layer)(y, C=fit)
    ts.Equilibrium(layer).eval()(y, C=fit)
    fit = ts.LeastSquares(H, y.requires_grad_())
    ts.Equilibrium(ts.Safeguarded(method, lambda z, context: z - context.operators.C(z)))(y, C=fit)
