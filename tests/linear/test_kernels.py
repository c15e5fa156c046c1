"""The fast paths for float32 on a CPU, against the plain formulas in float64."""

import pytest
import torch
import torch.nn.functional as F
from torch.testing import assert_close

import torchsplit as ts
from torchsplit.linear import memory, onednn

needs_onednn = pytest.mark.skipif(not onednn._IS_FAST, reason="needs oneDNN on x86")


@needs_onednn
@pytest.mark.parametrize(
    "kernel", [(1, 9, 9), (1, 5, 5), (1, 1, 4), (1, 31, 2), (1, 1, 1), (2, 7, 7), (3, 5, 6), (4, 3, 3)]
)
def test_tiles_give_the_transposed_convolution_at_one_size_after_another(kernel):
    weight = torch.randn(5, *kernel)
    tiles = onednn.Tiles(weight)
    inputs = [torch.randn(batch, 5, *size) for batch, *size in [(2, 13, 9), (2, 13, 9), (2, 1, 9), (1, 4, 1)]]
    for u, found in zip(inputs, [tiles(u) for u in inputs], strict=True):
        assert_close(found.double(), F.conv_transpose2d(u.double(), weight.double()), atol=1e-4, rtol=0)


@needs_onednn
@pytest.mark.parametrize("shape", [(7,), (2, 3, 5, 7), (0, 7)])
@pytest.mark.parametrize("biased", [False, True])
def test_linear_gives_the_product_and_keeps_gradients(shape, biased, monkeypatch):
    monkeypatch.setattr(onednn, "SMALLEST", 0)
    a, b, bias = torch.randn(shape), torch.randn(7, 19).T, torch.randn(19) if biased else None
    expected = a.double() @ b.double().T + (bias if biased else 0)
    assert_close(onednn.linear(a, b, bias).double(), expected, atol=1e-5, rtol=0)
    assert onednn.linear(a, b.requires_grad_(), bias).requires_grad


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float32, torch.complex128])
def test_a_work_array_is_aligned_and_holds_its_values(dtype, monkeypatch):
    monkeypatch.setattr(memory, "LARGE", 0)
    values = torch.randn(3, 5, 7, dtype=dtype)
    array = memory.work_array(values, 3, 5, 7).copy_(values)
    assert array.data_ptr() % 64 == 0
    assert_close(array, values, atol=0, rtol=0)


@needs_onednn
def test_a_large_bank_takes_the_tiles_for_its_adjoint_and_its_gradient(monkeypatch):
    calls, convolve = [], onednn._convolve
    monkeypatch.setattr(onednn, "_convolve", lambda *args: calls.append(1) or convolve(*args))
    weight, x = torch.randn(48, 1, 5, 5, requires_grad=True), torch.randn(2, 1, 44, 44, requires_grad=True)
    ours = ts.Convolution(weight, boundary="valid").normal(x)
    plain = F.conv_transpose2d(F.conv2d(x.double(), weight.double()), weight.double()).float()
    for found, expected in zip(
        *[(t, *torch.autograd.grad(t.square().sum(), (x, weight))) for t in (ours, plain)], strict=True
    ):
        assert (found - expected).norm() < 1e-5 * expected.norm()
    assert len(calls) == 2
