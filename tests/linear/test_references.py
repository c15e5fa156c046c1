"""Each map against another library's, and bounds on random inputs."""

import numpy as np
import pytest
import pywt
import scipy.ndimage
import scipy.signal
import scipy.sparse
import torch
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import torchsplit as ts
from tests.linear.table import Smoothing, dense

BOUNDARIES = ["valid", "circular", "reflect"]


def randn(*shape, dtype=torch.float64):
    return torch.randn(shape, dtype=dtype)


def convolve(x, kernel, boundary):
    if boundary == "valid":
        return scipy.signal.convolve(x, kernel, "valid")
    return scipy.ndimage.convolve(x, kernel, mode={"circular": "wrap", "reflect": "mirror"}[boundary])


@pytest.mark.parametrize("boundary", BOUNDARIES)
@pytest.mark.parametrize("taps", [(3, 3), (4, 4), (1, 6), (8, 7), (4,), (2, 3, 5)])
def test_blur_is_scipys_convolution(boundary, taps):
    x, kernels = randn(2, 3, *(6, 17, 19)[-len(taps) :]), randn(2, *taps)
    expected = [[convolve(c, k.numpy(), boundary) for c in image.numpy()] for image, k in zip(x, kernels, strict=True)]
    assert_allclose(ts.Blur(kernels, boundary, ndim=len(taps))(x), expected, atol=1e-12)


@given(st.sampled_from(BOUNDARIES), st.tuples(*[st.integers(1, 7)] * 4), st.booleans(), st.integers(0, 999))
def test_blur_bounds_hold_at_any_size(boundary, sizes, signed, seed):
    torch.manual_seed(seed)
    kernel = randn(*sizes[:2]) ** 3
    grown = [2 * n + k - 2 if boundary == "valid" else 2 * n - 1 for k, n in zip(sizes[:2], sizes[2:], strict=True)]
    L, x = ts.Blur(kernel if signed else kernel.abs(), boundary), randn(1, 1, *grown)
    assert torch.linalg.matrix_norm(dense(L, x), 2) <= L.prepare(x).norm_bound() <= L.norm_bound() * (1 + 1e-12)


def test_blur_bound_covers_a_peak_between_the_sampled_frequencies():
    kernel = torch.exp(2j * torch.pi * (10.5 / (64 * 8)) * torch.arange(8.0)) + 0.01 * torch.arange(8.0).cos()
    peak = np.abs(np.fft.fft(kernel.numpy(), 2**16)).max()
    assert peak <= ts.Blur(kernel).norm_bound() <= 1.001 * peak


def test_reflection_raises_the_norm_by_little_once_prepared():
    L, x = ts.Blur(ts.imaging.gaussian_kernel(9, 1.5), "reflect"), randn(1, 1, 13, 15)
    assert 1 < torch.linalg.matrix_norm(dense(L, x), 2) <= L.prepare(x).norm_bound() < 1.25


def test_a_prepared_blur_is_right_at_another_size():
    L, x = ts.Blur(randn(6, 6)), randn(1, 1, 12, 9)
    assert_allclose(L.prepare(randn(1, 1, 8, 8))(x), L(x))


@pytest.mark.parametrize("traced", [False, True])
@pytest.mark.parametrize("sizes", [(7,), (17, 19), (1, 1), (2, 1), (1, 2), (3, 4, 5)])
def test_gradient_is_numpys_diff(sizes, traced):
    x, L = randn(2, 3, *sizes).requires_grad_(traced), ts.Gradient(len(sizes))
    values = x.detach().numpy()
    differences = [np.diff(values, axis=k, append=values.take([-1], k)) for k in range(2, x.ndim)]
    assert_allclose(L(x).detach(), np.concatenate(differences, 1))
    y = torch.randn_like(L(x)).requires_grad_(traced)
    assert_allclose((L(x) * y).sum().item(), (x * L.adjoint(y)).sum().item())


@pytest.mark.parametrize("L", [ts.Gradient(), ts.LinearFunction(lambda x: x.cumsum(2), (1, 3, 4))])
def test_function_transforms_see_through_the_fast_paths(L):
    x = randn(1, 1, 3, 4)
    expected = dense(L, x).T @ dense(L, x)
    for jacobian in (torch.func.jacfwd, torch.func.jacrev):
        assert_allclose(jacobian(L.normal)(x).reshape(12, 12), expected)


@pytest.mark.parametrize("name", ["haar", "db4", "sym8", "coif2"])
@pytest.mark.parametrize("sizes", [(32,), (16, 24), (4, 8, 4)])
@pytest.mark.filterwarnings("ignore:Level value")
def test_wavelet_is_pywavelets(name, sizes):
    x = randn(1, 1, *sizes)
    expected, _ = pywt.coeffs_to_array(pywt.wavedecn(x[0, 0].numpy(), name, "periodization", 2))
    assert_allclose(ts.Wavelet(name, 2, ndim=len(sizes))(x)[0, 0], expected, atol=1e-9)


def test_every_wavelet_is_orthogonal_to_rounding():
    x = randn(1, 1, 211)
    for name in [name for family in ("db", "sym", "coif") for name in pywt.wavelist(family)]:
        W = ts.Wavelet(name, 1, ndim=1)
        assert_allclose(W.adjoint(W(x)), x, atol=2e-14, rtol=0, err_msg=name)


def test_fourier_is_numpys():
    x = randn(2, 5, 6, dtype=torch.complex128)
    assert_allclose(ts.Fourier()(x), np.fft.fft2(x.numpy(), norm="ortho"))
    expected = np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(x.numpy(), (1, 2)), norm="ortho"), (1, 2))
    assert_allclose(ts.Fourier(centered=True)(x), expected)


def test_matrices_and_masks_are_numpys():
    M, x = scipy.sparse.random(30, 20, 0.2, "csr", random_state=0), randn(3, 20)
    tensor = torch.tensor(M.toarray())
    for L in (ts.SparseMatrix(M), ts.SparseMatrix(tensor.to_sparse()), ts.Matrix(tensor), ts.Matrix(M.toarray())):
        assert_allclose(L.prepare(x)(x), (M @ x.numpy().T).T)
    assert_allclose(ts.Mask(x[0] > 0)(x), np.where(x[0].numpy() > 0, x.numpy(), 0))


@given(st.integers(1, 30), st.integers(1, 30), st.integers(-12, 12), st.integers(0, 999))
def test_matrix_bounds_survive_single_precision(m, n, exponent, seed):
    torch.manual_seed(seed)
    M = torch.randn(m, n) * 10.0**exponent
    values, L = torch.linalg.svdvals(M.double()), ts.Matrix(M)
    assert values[0] <= L.norm_bound().double() <= values[0] * (1 + 1e-5)
    assert_allclose(L.lower_bound(), values[-1] * (m >= n), atol=1e-5 * float(values[0]))
    assert L.lower_bound().double() <= values[-1]


@pytest.mark.parametrize(
    "build", [ts.Matrix, ts.Mask, ts.Blur, lambda M: ts.SparseMatrix(torch.nn.Parameter(M.detach().to_sparse()))]
)
def test_bounds_follow_a_parameter(build):
    L = build(torch.nn.Parameter(randn(4, 4)))
    x = randn(1, 1, 4, 4)
    before, prepared = L.norm_bound().item(), L.prepare(x)
    (weight,) = L.parameters()
    with torch.no_grad():
        weight *= 10
    assert L.norm_bound().item() == pytest.approx(10 * before)
    assert prepared.prepare(x).norm_bound().item() == pytest.approx(10 * before)


def test_evidence():
    declared, estimated = ts.LinearFunction(torch.neg, (3,), norm=1), ts.LinearFunction(torch.neg, (3,))
    maps = [2 * ts.Gradient().H, ts.Identity() @ declared, ts.Stack([declared, estimated])]
    assert [L.evidence() for L in maps] == ["proved", "declared", "unknown"]


def test_a_function_may_hold_tensors_made_in_inference_mode():
    with torch.inference_mode():
        weight, y = randn(2, 1, 3), randn(1, 2, 7)
        back = ts.LinearFunction(lambda x: torch.nn.functional.conv1d(x, weight), (1, 9)).adjoint(y)
        assert_allclose(back, torch.nn.functional.conv_transpose1d(y, weight))


def test_estimating_a_norm_leaves_the_random_state_alone():
    L, state = ts.LinearFunction(Smoothing(randn(2, 1, 3)), (1, 9)), torch.get_rng_state()
    assert L.norm_bound() == L.norm_bound()
    assert torch.equal(torch.get_rng_state(), state)


@pytest.mark.parametrize("shape", [(2, 3, 4, 5), (1, 1, 1, 4), (2, 1, 3, 1), (2, 2, 3, 4, 2)])
def test_the_gradient_is_the_same_in_the_form_that_is_compiled(shape, monkeypatch):
    D, x = ts.Gradient(len(shape) - 2), torch.randn(shape, dtype=torch.complex128)
    u = torch.randn_like(D(x))
    expected = D(x), D.adjoint(u)
    monkeypatch.setattr(torch.compiler, "is_compiling", lambda: True)
    torch.testing.assert_close((D(x), D.adjoint(u)), expected)
