"""Each kind of network and each learned operator under PyTorch's transforms, against plain calls."""

import onnxruntime
import pytest
import torch
from torch.testing import assert_close

import torchsplit as ts
from tests.learned.table import LEARNED, shaken

IMAGE = (1, 6, 6)


class Solve(torch.nn.Module):
    def __init__(self, net, H=None):
        super().__init__()
        self.net, self.H = net, H or ts.Identity()

    def forward(self, y):
        return self.net(y, C=ts.LeastSquares(self.H, y))


class Denoise(torch.nn.Module):
    def __init__(self, channels):
        super().__init__()
        self.model = ts.imaging.FastRestorer(channels, filters=4, widths=[4], blocks=[1], depth=2)

    def forward(self, y):
        return self.model(y, 0.1)


def as_resolvent(make):
    return lambda: ts.ForwardBackward(A=shaken(make(), 0.1), step=1.0)


def unrolled(make, H=None):
    return lambda: Solve(ts.Unrolled(make(), 2), H)


def total_variation():
    return ts.CondatVu(B=ts.learned.Spline(2), L=ts.Gradient())


LAYERS = {name: (as_resolvent(make), shape) for name, (make, shape) in LEARNED.items()} | {
    "ridge": (lambda: ts.ForwardBackward(C=ts.learned.Ridge(1, filters=4)), IMAGE),
    "inertial": (lambda: ts.Inertial(total_variation()), IMAGE),
    "safeguarded": (lambda: ts.Safeguarded(ts.ForwardBackward(A=ts.L1(0.1)), lambda z, context: 0.9 * z), IMAGE),
}
FINITE = {name: (unrolled(make), shape) for name, (make, shape) in LAYERS.items()} | {
    "matrix": (
        unrolled(lambda: ts.ForwardBackward(A=ts.L1(0.1)), ts.Matrix(torch.arange(16.0).square().view(4, 4).sin())),
        (4,),
    ),
    "fast": (lambda: Denoise(3), (3, 6, 6)),
}


def each(table, *names):
    """Tracing takes seconds, so those tests name a row for each mechanism."""
    return pytest.mark.parametrize(("make", "shape"), [table[name] for name in names or table], ids=names or table)


def along(f, y, v):
    return (f(y + 1e-6 * v) - f(y - 1e-6 * v)) / 2e-6


@each(FINITE)
def test_a_finite_network_is_mapped_and_takes_half_precision(make, shape):
    f, y = make(), torch.rand(3, 2, *shape).bfloat16()
    expected = torch.stack([f(part) for part in y.float()])
    assert_close(torch.vmap(f)(y.float()), expected)
    with torch.autocast("cpu", torch.bfloat16):
        # A guide is not certified, and follows autocast.
        assert_close(f(y[0]), expected[0], **({"atol": 0.02, "rtol": 0} if isinstance(f, Denoise) else {}))
    with pytest.raises(ValueError, match="NaN"):
        torch.vmap(f)(y.float() * torch.tensor([1, torch.nan, 1]).view(3, 1, *[1] * len(shape)))


@each(FINITE)
def test_a_finite_network_has_both_modes_of_differentiation(make, shape):
    f, (y, v) = make().double(), torch.rand(2, 2, *shape, dtype=torch.float64)
    expected = along(f, y, v)
    assert_close(torch.func.jvp(f, (y,), (v,))[1], expected, atol=1e-5, rtol=0)
    assert_close((torch.func.grad(lambda y: f(y).sum())(y) * v).sum(), expected.sum(), atol=1e-4, rtol=0)


@each(LAYERS, "spline", "mlp", "cnn", "monotone-mlp", "ridge", "inertial", "safeguarded")
def test_an_equilibrium_has_both_modes_and_names_the_way_round_vmap(make, shape):
    f = Solve(ts.Equilibrium(make(), tol=1e-11, max_iter=5000)).double()
    y, v = torch.rand(2, 1, *shape, dtype=torch.float64)
    expected = along(f, y, v)
    assert_close(torch.func.jvp(f, (y,), (v,))[1], expected, atol=1e-3, rtol=0)
    gradient = torch.func.grad(lambda y: f(y).sum())(y)
    assert_close((gradient * v).sum(), expected.sum(), atol=1e-3, rtol=0)
    leaf = y.clone().requires_grad_()
    assert_close(gradient, torch.autograd.grad(f(leaf).sum(), leaf)[0])
    with pytest.raises(NotImplementedError, match="join the mapped axis"):
        torch.vmap(f)(y[None])
    with pytest.raises(NotImplementedError, match="For a Jacobian"):
        torch.func.jacrev(f)(y)


@pytest.mark.parametrize(
    "A", [LEARNED["mlp"][0], lambda: ts.LeastSquares(ts.Blur(torch.ones(2), "reflect"), torch.ones(1, 1, 3))]
)
def test_a_mapped_step_gets_the_inner_iterations_that_it_needs(A):
    net, y, steps = ts.Unrolled(ts.ForwardBackward(A=A()), 2), torch.randn(1, 1, 3), torch.tensor([0.3, 1.5])

    def f(step):
        return net(y, C=ts.SquaredL2(center=y), step=step)

    assert_close(torch.vmap(f)(steps), torch.stack([f(step) for step in steps]))


def test_a_quadratic_program_names_the_way_round_what_it_lacks():
    def f(q):
        return ts.solve_qp(torch.eye(2), q, torch.eye(2), 0.0, 1.0).x

    q = -torch.rand(1, 2)
    for call in (
        lambda: torch.vmap(f)(q[None]),
        lambda: torch.func.jacrev(f)(q),
        lambda: torch.func.jvp(f, (q,), (q,)),
    ):
        with pytest.raises(NotImplementedError, match="In place of"):
            call()


@each(FINITE, "cnn-1d", "safeguarded")
def test_a_finite_network_trains_as_one_graph(make, shape):
    torch.compiler.reset()
    f, y = make(), torch.rand(2, *shape, requires_grad=True)
    found = [
        torch.autograd.grad(g(y).square().sum(), y) for g in (f, torch.compile(f, fullgraph=True, backend="aot_eager"))
    ]
    assert_close(*found)


@each(FINITE, "spline", "mlp", "matrix", "fast")
def test_a_finite_network_runs_in_onnxruntime(make, shape):
    f, (y, other) = make().eval(), torch.rand(2, 2, *shape)
    session = onnxruntime.InferenceSession(torch.onnx.export(f, (y,), verbose=False).model_proto.SerializeToString())
    assert_close(torch.from_numpy(session.run(None, {"y": other.numpy()})[0]), f(other), atol=1e-5, rtol=0)


def test_a_prior_keeps_its_precision_under_autocast():
    prior, x = ts.learned.Ridge(1), torch.rand(1, 1, 8, 8)
    with torch.autocast("cpu", torch.bfloat16):
        found = prior(x)
    assert_close(found, prior(x))
