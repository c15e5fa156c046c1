import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torchsplit as ts
from tests.learned.table import LEARNED, cnn, mlp, shaken
from torchsplit.learned import FirmCNN, FirmMLP, GroupSpline, MonotoneMLP, PlugAndPlay, Spline


def fit(A, x, y, steps, rate=5e-2):
    """The relative error on the half of the examples that was not trained on."""
    (x, new), (y, truth) = x.chunk(2), y.chunk(2)
    optimizer = torch.optim.Adam(A.parameters(), rate, betas=(0.8, 0.9))
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for _ in range(steps):
        optimizer.zero_grad()
        (A.resolvent(x, 1.0) - y).square().mean().backward()
        optimizer.step()
        schedule.step()
    return (A.resolvent(new, 1.0) - truth).norm() / truth.norm()


@pytest.mark.parametrize(
    ("build", "target", "shape", "error"),
    [
        (lambda: Spline(1), ts.L1(0.7), (512, 1), 0.03),
        (lambda: Spline(1), ts.Box(0, 1), (512, 1), 0.05),
        (lambda: GroupSpline(3), ts.L2(1.0), (512, 3), 0.02),
        (lambda: FirmMLP(2, width=16, depth=3), ts.L2(1.0), (512, 2), 0.06),
        (lambda: FirmMLP(2, width=8, depth=3), ts.Affine(torch.tensor([[0.0, 1], [-1, 0]])), (256, 2), 0.06),
        (cnn, ts.L1(0.7), (8, 1, 8, 8), 0.06),
    ],
)
def test_learns_a_known_resolvent(build, target, shape, error):
    x = 1.5 * torch.randn(shape)
    assert fit(build(), x, target.resolvent(x, 1.0), 100) < error


def test_the_cnn_denoises_at_once_and_learns_to_do_better():
    clean = torch.rand(8, 1, 2, 2).repeat_interleave(8, 2).repeat_interleave(8, 3)
    noisy, A = clean + 0.1 * torch.randn_like(clean), cnn(scale=0.05)
    noise, untrained = (fit(B, noisy, clean, 0) for B in (ts.Shifted(ts.L1(nn.Parameter(torch.zeros(())))), A))
    assert fit(A, noisy, clean, 40) < 0.9 * untrained < 0.8 * noise


@pytest.mark.parametrize("gamma", [1e-6, 0.3, 1e6])
@pytest.mark.parametrize("name", ["spline", "group-spline"])
def test_a_spline_s_resolvent_is_exact_at_every_step(name, gamma):
    build, shape = LEARNED[name]
    A, p = shaken(build()).double(), 3 * torch.randn(50, *shape, dtype=torch.float64)
    assert_close(A.resolvent(p + gamma * A(p), gamma), p, rtol=0, atol=1e-10)


def test_a_spline_is_continuous_and_its_constants_are_its_extreme_slopes():
    A = shaken(Spline(1, pieces=6), 0.2).double()
    t = torch.linspace(-20, 20, 20001, dtype=torch.float64)[:, None]
    slopes = A(t).diff(dim=0) / t.diff(dim=0)
    assert_close([slopes.min(), slopes.max()], [A.strong_monotonicity, A.lipschitz])


@pytest.mark.parametrize("name", LEARNED)
def test_finite_at_the_origin_and_far_from_it(name):
    build, shape = LEARNED[name]
    A = build()
    x = torch.stack([size * torch.randn(shape) for size in (0, 1e-25, 1e6)]).requires_grad_()
    y = A.resolvent(x, torch.tensor([0.8, 1.0, 1.2]))
    assert all(t.isfinite().all() for t in (y, *torch.autograd.grad(y.sum(), [x, *A.parameters()])))


@pytest.mark.parametrize("name", ["spline", "mlp", "cnn", "monotone-mlp"])
def test_complex_and_half_inputs(name):
    build, shape = LEARNED[name]
    A, x = shaken(build(), 0.2), torch.randn(2, *shape, dtype=torch.complex64)
    assert_close(A.resolvent(x, 1.1), torch.complex(A.resolvent(x.real, 1.1), A.resolvent(x.imag, 1.1)))
    half = x.real.bfloat16()
    assert_close(A.resolvent(half, 1.0), A.resolvent(half.float(), 1.0))


def test_the_cnn_traces_as_one_graph():
    x, gamma = torch.randn(2, 1, 4, 5), torch.tensor(1.001)
    A = cnn().prepare(x).factor(gamma)
    traced = torch.compile(lambda A, x, gamma: A.resolvent(x, gamma), fullgraph=True, backend="eager")
    assert_close(traced(A, x, gamma), A.resolvent(x, gamma))


@pytest.mark.parametrize("checkpoint", [False, True])
def test_an_unrolled_cnn_trains_on_two_sizes(checkpoint):
    net = shaken(ts.Unrolled(ts.ForwardBackward(A=cnn()), depth=2, checkpoint=checkpoint), 0.1)
    for size in (5, 8):
        y = torch.rand(2, 1, size, size)
        gradients = torch.autograd.grad(
            net(y, C=ts.LeastSquares(ts.Identity(), y)).square().sum(), list(net.parameters())
        )
        assert all(g.isfinite().all() and g.any() for g in gradients)


def test_an_unrolled_cnn_exports():
    class Denoiser(nn.Module):
        def __init__(self):
            super().__init__()
            self.net = shaken(ts.Unrolled(ts.ForwardBackward(A=cnn(depth=1)), depth=1), 0.2)

        def forward(self, y):
            return self.net(y, C=ts.LeastSquares(ts.Identity(), y))

    model, y = Denoiser(), torch.rand(1, 1, 6, 6)
    assert_close(torch.export.export(model, (torch.rand_like(y),)).module()(y), model(y))


def test_the_true_operator_has_one_zero_and_plug_and_play_has_one_for_each_step():
    A, y = shaken(mlp()).double().requires_grad_(False), torch.randn(2, 3, dtype=torch.float64)

    def zero(prior, step):
        return ts.solve(ts.ForwardBackward(A=prior, step=step), y, C=ts.LeastSquares(ts.Identity(), y), tol=1e-9).x

    assert_close(zero(A, 0.8), A.resolvent(y, 1.0))
    assert_close(zero(PlugAndPlay(A), 0.8), A.resolvent(y, 1 / 0.8))


def test_plug_and_play_says_what_is_known():
    x = torch.randn(2, 3)
    prior = PlugAndPlay(lambda x, sigma: sigma * x, sigma=torch.tensor(0.5))
    assert_close(prior.resolvent(x, 7.0), x / 2)
    assert (prior.evidence(), PlugAndPlay(mlp()).evidence()) == ("unknown", "proved")
    assert ts.ResolventAverage([prior, mlp()]).evidence() == "unknown"
    assert prior.depends_on_step


def test_the_monotone_network_is_not_a_gradient():
    J = torch.autograd.functional.jacobian(MonotoneMLP(4), torch.randn(1, 4)).squeeze()
    assert (J - J.T).norm() > 0.1


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Spline(0), "channels must be a positive integer"),
        (lambda: Spline(1, pieces=3), "even"),
        (lambda: Spline(1, span=0), "positive"),
        (lambda: Spline(2)(torch.zeros(1, 3)), r"\(batch, 2, ...\)"),
        (lambda: Spline(2).resolvent(torch.zeros(3, 2), torch.ones(2)), "batch"),
        (lambda: Spline(1)(torch.zeros(1, 1, dtype=torch.int64)), "floating-point"),
        (lambda: Spline(1)(torch.zeros(1, 1, device="meta")), "device"),
        (lambda: GroupSpline(5, group_size=2), "divides"),
        (lambda: FirmMLP(4, width=3), "at least its 4"),
        (lambda: FirmMLP(4).resolvent(torch.zeros(2, 3), 1.0), "shape"),
        (lambda: FirmMLP(4).resolvent([torch.zeros(2, 4)], 1.0), "one tensor"),
        (lambda: FirmCNN(1, kernel_size=4), "odd"),
        (lambda: FirmCNN(1, width=8), "25 values"),
        (lambda: FirmCNN(1, boundary="reflect"), "symmetric"),
        (lambda: FirmCNN(1).resolvent(torch.zeros(1, 8, 8), 1.0), "height, width"),
        (lambda: MonotoneMLP(2, strong_monotonicity=-1), "at least 0"),
        (lambda: PlugAndPlay(3), "function"),
        (lambda: PlugAndPlay(mlp(), sigma=1), "no options"),
        (lambda: PlugAndPlay(nn.Linear(3, 2)).resolvent(torch.zeros(1, 3), 1.0), "keep the shape"),
    ],
)
def test_bad_input_is_refused_with_its_cause(build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build()


def test_an_implicit_graph_network_is_certified_and_has_the_gradient_of_finite_differences():
    W = ts.learned.MonotoneGraph((torch.rand(7, 7) < 0.3).to_sparse(), 2, strong_monotonicity=0.5).double()
    net, u = ts.Equilibrium(ts.Tseng(A=ts.Box(0.0), Q=W), tol=1e-10), torch.randn(1, 7, 2, dtype=torch.float64)
    z = net(0 * u, Q=ts.Constant(-u))
    torch.testing.assert_close(z, (z - W(z) + u).relu())
    assert torch.autograd.gradcheck(lambda _: net(0 * u, Q=ts.Constant(-u)), [W.send], fast_mode=True, atol=1e-3)
    report = ts.certify(net, 0 * u, Q=ts.Constant(-u))
    assert report.status == "proved" and report.error_bound < 1e-6 and len(W.state_dict()) == 4
