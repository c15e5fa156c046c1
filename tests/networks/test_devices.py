import re

import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

import torchsplit as ts
from tests.iterations.problems import data
from tests.iterations.table import every_method
from torchsplit.networks.engine import compiled
from torchsplit.spaces import leaves


def test_an_equilibrium_runs_on_fake_cuda():
    with FakeTensorMode(), torch.no_grad():
        y = torch.empty(2, 1, 6, 6, device="cuda")
        net = ts.Equilibrium(ts.CondatVu(B=ts.L1(0.1), L=ts.Gradient()))
        assert net(y, C=ts.LeastSquares(ts.Identity(), y)).is_cuda


@every_method
def test_trains_on_the_meta_device(case):
    d = data(torch.float32).map(lambda t: t.to("meta").requires_grad_())
    net = ts.Equilibrium(case.method(), max_iter=1).to("meta")
    sum(t.sum() for t in leaves(net(case.start(d.zeros()), **case.operators(d)))).backward()
    assert d.y.grad.is_meta
    assert all(p.grad.is_meta for p in net.parameters())


@every_method
def test_compiles_as_one_graph(case):
    torch.compiler.reset()
    d = data(torch.float32)
    net, x0, operators = ts.Unrolled(case.method(), 1), case.start(d.zeros()), case.operators(d)
    assert_close(torch.compile(net, fullgraph=True, backend="eager")(x0, **operators), net(x0, **operators))


@pytest.mark.parametrize("wrapper", [ts.Haugazeau, ts.Inertial])
def test_a_wrapper_compiles_as_one_graph(wrapper):
    torch.compiler.reset()
    d = data(torch.float32)
    net = ts.Unrolled(wrapper(ts.ChambollePock(A=d.fit(), B=d.l1())), 2)
    assert_close(torch.compile(net, fullgraph=True, backend="eager")(d.zeros()), net(d.zeros()))


@every_method
@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
def test_agrees_on_a_cuda_device(case):
    d = data().map(torch.Tensor.cuda)
    x = ts.solve(case.method().cuda(), case.start(d.zeros()), tol=1e-9, max_iter=5000, **case.operators(d)).x
    assert_close(x, case.reference()[0], atol=1e-5, rtol=0, check_device=False)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
@torch.no_grad()
def test_a_cuda_graph_replays_an_unrolled_network_on_new_data():
    model = Denoiser(ts.Unrolled(ts.ForwardBackward(C=ts.learned.Ridge(3)), 3)).cuda()
    y, other = torch.rand(2, 2, 3, 16, 16, device="cuda")
    expected, graph = model(other), torch.cuda.CUDAGraph()
    with torch.cuda.graph(graph):
        found = model(y)
    y.copy_(other)
    graph.replay()
    assert_close(found, expected)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
@pytest.mark.parametrize("name", ["fast-gray", "adaptive-gray", "firm-gray"])
@torch.no_grad()
def test_a_pretrained_model_agrees_on_cuda(name):
    y = torch.rand(2, 1, 32, 32)
    assert_close(ts.load(name).cuda()(y.cuda(), 0.1).cpu(), ts.load(name)(y, 0.1), atol=5e-3, rtol=0)


class Deterministic(TorchDispatchMode):
    """Refuses what `torch.use_deterministic_algorithms` refuses on CUDA."""

    REFUSED = re.compile(
        r"(reflection_pad|upsample_\w*(linear|cubic)|grid_sampler|adaptive_\w+_pool|avg_pool3d).*backward|median.dim|histc"
    )

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        assert not self.REFUSED.search(function.__name__)
        return function(*args, **(kwargs or {}))


@pytest.mark.parametrize("name", ["fast-gray", "adaptive-gray", "firm-gray", "mri"])
def test_a_training_step_takes_deterministic_kernels_only(name):
    model, y = ts.load(name).train(), torch.rand(1, 1, 16, 16, requires_grad=True)
    with Deterministic():
        model(y, 0.1, ts.Blur(torch.ones(3, 3) / 9, "reflect")).sum().backward()
        ts.solve_qp(torch.eye(16), y[0, 0], torch.eye(16), 0.0, 1.0).x.sum().backward()
        with pytest.raises(AssertionError):
            torch.nn.functional.pad(y, (1, 1, 1, 1), mode="reflect").sum().backward()


class Denoiser(torch.nn.Module):
    def __init__(self, net):
        super().__init__()
        self.net = net

    def forward(self, y):
        return self.net(y, C=ts.LeastSquares(ts.Identity(), y))


def total_variation():
    return ts.CondatVu(B=ts.GroupL2(0.1), L=ts.Gradient())


def test_an_unrolled_net_exports_and_an_equilibrium_says_why_not():
    model, (y, other) = Denoiser(ts.Unrolled(total_variation(), 3)), torch.rand(2, 2, 1, 8, 8)
    assert_close(torch.export.export(model, (y,)).module()(other), model(other))
    with pytest.raises(RuntimeError, match="Export an Unrolled"):
        torch.export.export(Denoiser(ts.Equilibrium(total_variation())), (y,))


def test_an_equilibrium_runs_inside_a_compiled_model():
    torch.compiler.reset()
    model, y = Denoiser(ts.Equilibrium(total_variation(), tol=1e-2)), torch.rand(1, 1, 8, 8)
    assert_close(torch.compile(model, backend="eager")(y), model(y))


@pytest.fixture
def backend(monkeypatch):
    """Sets the compiler behind ``compile=True``."""
    torch.compiler.reset()
    monkeypatch.setattr(compiled, "_compiled", {})
    monkeypatch.setattr(compiled, "_notices", set())
    real = torch.compile
    return lambda chosen: monkeypatch.setattr(torch, "compile", lambda f, **options: real(f, backend=chosen))


class UsersGradient(ts.Gradient):
    """A user's class goes to `torch.compile`, and not to the library's own compiler."""


def denoise(y, weight=0.1, **options):
    method = ts.CondatVu(A=ts.LeastSquares(ts.Identity(), y), B=ts.GroupL2(weight), L=UsersGradient())
    return ts.solve(method, y, tol=1e-2, **options).x


def test_the_fused_step_equals_the_plain_one():
    y = torch.rand(1, 1, 96, 96)
    assert_close(denoise(y, compile=True), denoise(y), atol=1e-4, rtol=0)


def test_new_sizes_and_weights_stop_recompiling_and_small_jobs_stay_eager(backend):
    graphs = []
    backend(lambda graph, inputs: graphs.append(graph) or graph.forward)
    denoise(torch.rand(1, 1, 8, 8), compile=True)
    assert not graphs
    for weight, shape in [(0.1, (2, 1, 64, 64)), (0.2, (3, 1, 70, 80))]:
        denoise(torch.rand(shape), weight, compile=True)
    settled = len(graphs)
    for weight, shape in [(0.3, (4, 1, 60, 90)), (0.05, (5, 1, 72, 50))]:
        denoise(torch.rand(shape), weight, compile=True)
    assert len(graphs) == settled <= 2


def test_without_a_compiler_there_is_one_notice_and_the_same_answer(backend):
    def missing(graph, inputs):
        raise RuntimeError("No working C++ compiler found")

    backend(missing)
    y = torch.rand(1, 1, 96, 96)
    with pytest.warns(UserWarning, match="run eagerly") as notices:
        answers = [denoise(y, compile=True) for _ in range(2)]
    assert len(notices) == 1
    assert_close(answers, [denoise(y)] * 2)
