import numpy as np
import pytest
import torch
import torch.nn.functional as F
from hypothesis import given
from hypothesis import strategies as st
from torch._subclasses.fake_tensor import FakeTensorMode

import torchsplit as ts
from torchsplit.linear import correlation
from torchsplit.spaces import inner

BOUNDARIES = ["zeros", "valid", "circular", "symmetric"]
SHAPES = [
    ((3, 1, 5), (11,)),
    ((2, 2, 4), (9,)),
    ((4, 1, 5, 5), (8, 12)),
    ((2, 3, 4, 4), (17, 19)),
    ((3, 2, 1, 3), (5, 6)),
    ((2, 6, 3, 2), (5, 7)),
    ((2, 1, 3, 2, 3), (4, 5, 6)),
]


def plain(x, weight, boundary):
    if boundary != "valid":
        mode = {"zeros": "constant", "circular": "wrap", "symmetric": "symmetric"}[boundary]
        x = torch.from_numpy(np.pad(x, [(0, 0), (0, 0), *[((k - 1) // 2, k // 2) for k in weight.shape[2:]]], mode))
    return getattr(F, f"conv{x.ndim - 2}d")(x, weight.to(x.dtype))


def true_norm(L, shape):
    return torch.linalg.matrix_norm(L(torch.eye(int(np.prod(shape))).double().reshape(-1, *shape)).flatten(1), 2)


@pytest.mark.parametrize("boundary", BOUNDARIES)
@pytest.mark.parametrize(("bank", "size"), SHAPES)
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_equals_the_plain_formula_with_an_exact_adjoint(bank, size, boundary, dtype):
    weight, x = torch.randn(bank), torch.randn(2, bank[1], *size, dtype=dtype)
    L = ts.Convolution(weight, boundary=boundary)
    for M in (L, L.prepare(x)):
        u = M(x)
        torch.testing.assert_close(u, plain(x, weight, boundary))
        v = torch.randn_like(u)
        torch.testing.assert_close(inner(u, v), inner(x, M.adjoint(v)))


@given(
    st.integers(1, 3),
    st.integers(1, 3),
    st.lists(st.tuples(st.integers(1, 4), st.integers(1, 4)), min_size=1, max_size=3),
    st.sampled_from(["zeros", "circular", "symmetric"]),
)
def test_any_small_input(filters, channels, axes, boundary):
    kernel, size = zip(*axes, strict=True)
    weight, x = torch.randn(filters, channels, *kernel).double(), torch.randn(1, channels, *size).double()
    L = ts.Convolution(weight, boundary=boundary)
    v = torch.randn_like(L(x))
    torch.testing.assert_close(L(x), plain(x, weight, boundary))
    torch.testing.assert_close(inner(L(x), v), inner(x, L.adjoint(v)))
    assert true_norm(L, x.shape[1:]) <= L.norm_bound()


@pytest.mark.parametrize(("bank", "slack"), [((3, 2, 9), 1.001), ((2, 3, 4, 5), 1.011), ((4, 1, 3, 3, 3), 1.07)])
def test_bound_is_just_above_the_finely_sampled_spectrum(bank, slack):
    weight = torch.randn(bank)
    dims = len(bank) - 2
    response = torch.fft.rfftn(weight.double(), [{1: 2001, 2: 151, 3: 45}[dims]] * dims)
    peak = torch.linalg.matrix_norm(response.flatten(2).permute(2, 0, 1), 2).max()
    assert peak <= ts.Convolution(weight).norm_bound() <= slack * peak


def test_bound_covers_a_peak_between_grid_points():
    for frequency in torch.linspace(1.0, 1.03, 12):
        weight = torch.zeros(1, 1, 5, 5).double()
        weight[0, 0, 0] = torch.cos(frequency * torch.arange(5))
        assert torch.fft.rfft(weight[0, 0, 0], 20001).abs().max() <= ts.Convolution(weight).norm_bound()


def test_bound_covers_the_growth_at_a_mirrored_edge():
    shift = torch.zeros(1, 1, 3, 3)
    shift[0, 0, 0, 0] = 1
    L = ts.Convolution(shift, boundary="symmetric")
    assert 1.99 < true_norm(L, (1, 5, 5)) <= L.norm_bound()


@pytest.mark.parametrize("size", [0.0, 1e-30, 1.0, 1e30])
def test_bound_of_a_box_filter_at_any_scale(size):
    weight = torch.nn.Parameter(torch.full((1, 1, 3, 3), size))
    bound = ts.Convolution(weight).norm_bound()
    bound.backward()
    assert 9 * size <= bound.item() <= 9.001 * size
    assert weight.grad.isfinite().all()


@pytest.mark.parametrize("bank", [(2, 1, 3), (2, 1, 3, 2), (2, 3, 2, 2), (1, 1, 2, 2, 2)])
def test_derivatives_match_finite_differences(bank):
    def normal(x, weight):
        L = ts.Convolution(weight, boundary="symmetric")
        return L.adjoint(L(x).tanh())

    inputs = [torch.randn(shape).double().requires_grad_() for shape in [(1, bank[1], *[3] * (len(bank) - 2)), bank]]
    assert torch.autograd.gradcheck(normal, inputs, check_forward_ad=True, fast_mode=True)
    assert torch.autograd.gradgradcheck(normal, inputs, fast_mode=True)
    assert torch.autograd.gradcheck(lambda w: ts.Convolution(w).norm_bound(), inputs[1:], fast_mode=True)


class Normal(torch.nn.Module):
    def __init__(self, channels=1):
        super().__init__()
        self.L = ts.Convolution(torch.nn.Parameter(torch.randn(4, channels, 3, 3)), boundary="symmetric")

    def forward(self, x):
        L = self.L.prepare(x)
        return L.adjoint(L(x).tanh()) / L.norm_bound()


def test_traces_and_transforms():
    module, x = Normal(), torch.randn(2, 1, 7, 9, requires_grad=True)
    expected = module(x)
    compiled = torch.compile(module, fullgraph=True, backend="eager")(x)
    torch.testing.assert_close(compiled, expected)
    inputs = [x, module.L.weight]
    torch.testing.assert_close(
        torch.autograd.grad(compiled.square().sum(), inputs), torch.autograd.grad(expected.square().sum(), inputs)
    )
    torch.testing.assert_close(torch.export.export(module, (x,)).module()(x), expected)
    torch.testing.assert_close(torch.vmap(module)(x[:, None])[:, 0], expected)
    tangent = torch.randn_like(x)
    torch.testing.assert_close(
        torch.func.jvp(module, (x,), (tangent,))[1], torch.autograd.functional.jvp(module, x, tangent)[1]
    )


def test_follows_the_device():
    with FakeTensorMode(), torch.device("cuda"), torch.no_grad():
        module, x = Normal(3), torch.randn(1, 3, 6, 6)
        assert module(x).device.type == "cuda"
    module = Normal(3).to("meta")
    module(torch.randn(1, 3, 6, 6, device="meta")).sum().backward()
    assert module.L.weight.grad.is_meta


def test_gradients_survive_autocast():
    module = Normal()
    with torch.autocast("cpu", torch.bfloat16):
        x = module(torch.randn(1, 1, 6, 6, requires_grad=True))
    x.float().square().sum().backward()
    assert module.L.weight.grad.abs().sum() > 0


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ts.Convolution(torch.ones(3, 3)), "filters, channels"),
        (lambda: ts.Convolution(torch.ones(1, 1, 3, dtype=torch.int64)), "floating-point"),
        (lambda: ts.Convolution(torch.full((1, 1, 3), torch.nan)), "NaN"),
        (lambda: ts.Convolution(torch.ones(1, 1, 3), boundary="edge"), "boundary must be"),
        (lambda: ts.Convolution(torch.ones(1, 2, 3))(torch.ones(1, 3, 5)), r"\(batch, 2, length\)"),
        (lambda: ts.Convolution(torch.ones(4, 1, 3)).adjoint(torch.ones(1, 1, 5)), r"\(batch, 4, length\)"),
        (lambda: ts.Convolution(torch.ones(1, 1, 3), boundary="valid")(torch.ones(1, 1, 2)), "smaller than"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


@pytest.mark.parametrize("kernel", [(1, 5, 5), (1, 1, 4), (3, 2, 3), (3, 5, 6)])
@pytest.mark.parametrize("compiled", [False, True])
def test_the_adjoint_by_bands_equals_the_plain_formula(kernel, compiled, monkeypatch):
    monkeypatch.setattr(correlation, "LARGE", 0)
    monkeypatch.setattr(correlation, "BAND", 1000)
    weight = torch.randn(4, *kernel, dtype=torch.float64, requires_grad=True)
    u = torch.randn(2, 4, 31, 9, dtype=torch.float64, requires_grad=True)
    adjoint = ts.Convolution(weight, boundary="valid").adjoint
    torch.compiler.reset()
    results = [
        (x := f(u), torch.autograd.grad(x.square().sum(), (u, weight)))
        for f in (
            torch.compile(adjoint, fullgraph=True, backend="aot_eager") if compiled else adjoint,
            lambda u: torch.conv_transpose2d(u, weight),
        )
    ]
    torch.testing.assert_close(*results)
