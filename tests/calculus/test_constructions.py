import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.testing import assert_close

import torchsplit as ts
from tests.calculus.table import EYE, LINEAR, NONLINEAR, WIDE, N, resolvent
from torchsplit.spaces import inner

STEPS = torch.tensor([0.4, 1.0, 2.5], dtype=torch.float64)


def points(batch=3):
    return 2 * torch.randn(batch, N, dtype=torch.float64)


@pytest.mark.parametrize("name", LINEAR)
def test_matches_its_dense_definition(name):
    build, matrix = LINEAR[name]
    A, x = build(), points()
    expected = torch.stack([resolvent(matrix, gamma) @ row for gamma, row in zip(STEPS, x, strict=True)])
    close = {"rtol": 0, "atol": 1e-9}
    assert_close(A.resolvent(x, STEPS), expected, **close)
    assert_close(A.prepare(x).factor(STEPS).resolvent(x, STEPS), expected, **close)
    assert_close(A.prepare(x).factor(STEPS).resolvent(x, 1.0), x @ resolvent(matrix).T, **close)
    assert_close(A.prepare(x.float()).resolvent(x.float(), STEPS), expected.float(), rtol=0, atol=2e-5)
    if A.has_forward:
        assert_close(A(x), x @ matrix.T, **close)


@pytest.mark.parametrize("name", LINEAR)
def test_constants_hold_for_the_dense_matrix(name):
    build, matrix = LINEAR[name]
    A = build()
    lower = (matrix + matrix.T) / 2
    assert torch.linalg.eigvalsh(lower - (A.strong_monotonicity or 0) * EYE).min() > -1e-9
    assert torch.linalg.eigvalsh(lower - (A.cocoercivity or 0) * matrix.T @ matrix).min() > -1e-9
    assert torch.linalg.matrix_norm(matrix, 2) <= (A.lipschitz or torch.inf) + 1e-9
    assert not A.is_subdifferential


@pytest.mark.parametrize(
    ("A", "slope"),
    [
        (ts.Yosida(ts.Quadratic(2 * EYE), 0.5), 1.0),
        (ts.ParallelSum(ts.Quadratic(2 * EYE), ts.Quadratic(3 * EYE)), 1.2),
        (ts.ResolventAverage([ts.Quadratic(EYE), ts.Quadratic(3 * EYE)]), 5 / 3),
        (ts.ResolventComposition(ts.Quadratic(EYE), ts.Matrix(EYE / 2)), 7.0),
        (ts.ParallelComposition(ts.Quadratic(EYE), ts.Matrix(EYE / 2)), 4.0),
    ],
)
def test_constants_are_sharp_for_multiples_of_the_identity(A, slope):
    assert float(A.strong_monotonicity) == pytest.approx(slope)
    assert A.is_subdifferential


@pytest.mark.parametrize("name", NONLINEAR)
def test_every_step_gives_points_of_one_monotone_graph(name):
    A, x = NONLINEAR[name](), points(60)
    gamma = STEPS.repeat(20)
    with torch.no_grad():
        p = A.resolvent(x, gamma)
        a = (x - p) / gamma[:, None]
        assert_close(A.resolvent(p + 1.3 * a, 1.3), p, rtol=0, atol=1e-10)
        if A.has_forward:
            assert_close(A(p), a, rtol=0, atol=1e-10)
        dp, da = p - p.roll(1, 0), a - a.roll(1, 0)
        assert (inner(dp, da) >= (A.strong_monotonicity or 0) * inner(dp, dp) - 1e-9).all()
        assert (inner(dp, da) >= (A.cocoercivity or 0) * inner(da, da) - 1e-9).all()


@pytest.mark.parametrize("step", [1.0, 1.4])
@pytest.mark.parametrize("name", NONLINEAR)
def test_gradients_match_finite_differences(name, step):
    A, x, w = NONLINEAR[name](), points().requires_grad_(), points()
    gamma = torch.tensor(step, dtype=torch.float64, requires_grad=True)
    inputs = [x, gamma, *A.parameters()]

    def loss():
        return (A.prepare(x).factor(gamma).resolvent(x, gamma) * w).sum()

    directions = [torch.randn_like(t) for t in inputs]
    slope = sum((g * d).sum() for g, d in zip(torch.autograd.grad(loss(), inputs), directions, strict=True))
    values = []
    with torch.no_grad():
        for h in (1e-6, -2e-6):
            for t, d in zip(inputs, directions, strict=True):
                t += h * d
            values.append(loss())
    assert_close(slope, (values[0] - values[1]) / 2e-6, rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize("name", NONLINEAR)
def test_samples_are_independent_and_the_origin_is_harmless(name):
    A = NONLINEAR[name]()
    x = (points() * torch.tensor([0, 1e-3, 1e3])[:, None]).requires_grad_()
    together = A.resolvent(x, STEPS)
    with torch.inference_mode():
        alone = torch.cat([A.resolvent(row[None], float(gamma)) for row, gamma in zip(x, STEPS, strict=True)])
    assert_close(together, alone, rtol=1e-10, atol=1e-12)
    assert all(g.isfinite().all() for g in torch.autograd.grad(together.sum(), [x, *A.parameters()]))


@pytest.mark.parametrize("name", NONLINEAR)
def test_a_factored_resolvent_traces_as_one_graph(name):
    torch.compiler.reset()
    x, gamma = points().float(), torch.tensor(1.0)
    with torch.no_grad():
        A = NONLINEAR[name]().replace(tolerance=0.1).prepare(x).factor(gamma)
        traced = torch.compile(lambda A, x, gamma: A.resolvent(x, gamma), fullgraph=True, backend="eager")
        assert_close(traced(A, x, gamma), A.resolvent(x, gamma))


@pytest.mark.parametrize("name", NONLINEAR)
def test_runs_on_other_devices(name):
    A = NONLINEAR[name]().to("meta")
    x = torch.empty(3, N, device="meta", requires_grad=True)
    gamma = torch.ones(3, device="meta")
    A.prepare(x).factor(gamma).resolvent(x, gamma).sum().backward()
    assert x.grad.is_meta
    with FakeTensorMode(allow_non_fake_inputs=True), torch.no_grad():
        state = {key: torch.empty(t.shape, device="cuda") for key, t in A.state_dict().items()}
        A.load_state_dict(state, assign=True)
        x, gamma = torch.empty(3, N, device="cuda"), torch.ones(3, device="cuda")
        assert A.prepare(x).factor(gamma).resolvent(x, gamma).device.type == "cuda"


def test_shifted_l1_thresholds_about_its_center():
    z, r, x = points(), points(), points()
    A = ts.Shifted(ts.L1(0.5), center=z, offset=r)
    expected = z + torch.nn.functional.softshrink(x - z - 2 * r, 1.0)
    assert_close(A.resolvent(x, 2.0), expected)
    assert_close(A.inverse().resolvent(x / 2, 0.5), (x - expected) / 2)
    assert_close(A.inverse_resolvent(x / 2, 0.5), (x - expected) / 2)


def test_huber_three_ways():
    x = points().to(torch.complex128) + 1j * points()
    huber = ts.Yosida(ts.L1(0.5), 0.25)
    assert_close(huber(x), 4 * x / (8 * x.abs()).clamp_min(1))
    assert_close(ts.ParallelSum(ts.L1(0.5), ts.ElasticNet(0.0, 4.0)).resolvent(x, 0.7), huber.resolvent(x, 0.7))


def test_learned_weights_stay_valid():
    A, x = NONLINEAR["average"](), points(50)
    for value in (0.0, -3.0, 1e20):
        for parameter in A.parameters():
            parameter.data.fill_(value)
        d = A.resolvent(x, 1.0).diff(dim=0)
        assert (inner(d, x.diff(dim=0) - d) >= -1e-9).all()


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: ts.Yosida(ts.L1(), 0.0), "positive"),
        (lambda: ts.Yosida(ts.L1() + ts.L2()), "needs an operator with a resolvent"),
        (lambda: ts.Shifted(torch.tanh), "takes a MonotoneOperator"),
        (lambda: ts.Shifted(ts.L1(), center=torch.zeros(5)).resolvent(points(), 1.0), "shape"),
        (lambda: ts.Composite(ts.L1(), ts.Identity()), "ChambollePock"),
        (lambda: ts.Composite(ts.Zero(), WIDE), "Wrap a matrix"),
        (lambda: ts.ParallelSum(ts.L1(), ts.Box(0, 1)), "strongly monotone"),
        (lambda: ts.ParallelComposition(ts.L1(), ts.Identity()), "strongly monotone"),
        (lambda: ts.FirmMap(torch.tanh, averaged=1.5), "averaged"),
        (lambda: ts.FirmMap(torch.tanh, step=0), "positive"),
        (lambda: ts.FirmMap(torch.tanh, tolerance=-1), "tolerance"),
        (lambda: ts.FirmMap(torch.tanh).resolvent(points(), 1e6), "natural_step"),
        (lambda: ts.ResolventAverage([ts.L1()], [1, 2]), "as many weights"),
        (lambda: ts.ResolventAverage([ts.L1(), ts.L1()], [1, -2]), "positive"),
        (lambda: ts.Skew(ts.Identity())(points()), "a pair"),
        (lambda: ts.Saddle(torch.mul, lipschitz=1, strong_monotonicity=2), "≤ lipschitz"),
        (lambda: ts.Consensus().project([points(2), points(3)]), "one shape"),
        (lambda: ts.KuhnTuckerEmbedding(B=[ts.L1(), ts.L1()], L=ts.Identity()), "list of 2"),
        (lambda: ts.KernelResolvent(kernel=ts.Zero()), "strongly monotone"),
        (lambda: ts.EntropicResolvent(ts.L1()), "closed form"),
        (lambda: ts.EntropicResolvent()(-torch.ones(1, 2)), "negative"),
    ],
)
def test_bad_input_is_refused_with_its_cause(build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build()
