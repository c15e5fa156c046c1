"""Forward models against other libraries, and the tasks that draw them. tests/linear holds their contract."""

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from numpy.testing import assert_allclose
from skimage.transform import iradon, radon

import torchsplit as ts
from torchsplit import imaging
from torchsplit.imaging.forward_models import projector, shear

TASKS = [
    imaging.Denoising(),
    imaging.Deblurring(size=8, gaussian=0.5),
    imaging.Inpainting(),
    imaging.Upscaling(3),
    imaging.MRIReconstruction(),
    imaging.MRIReconstruction(coils=1),
    imaging.CTReconstruction(views=7),
]


def seed(n):
    return torch.Generator().manual_seed(n)


def blob(size):
    t = torch.linspace(-1, 1, size, dtype=torch.float64)
    return torch.exp(-((t[:, None] - 0.3) ** 2) / 0.03 - (t + 0.2) ** 2 / 0.06)[None, None]


@pytest.mark.parametrize("factor", [1, 2, 3, 4])
def test_downsampling_is_pytorchs_on_the_mirrored_image(factor):
    x = torch.rand(1, 2, 5 * factor, 7 * factor, dtype=torch.float64)
    mirrored = torch.tensor(np.pad(x.numpy(), [(0, 0)] * 2 + [(2 * factor,) * 2] * 2, "symmetric"))
    expected = F.interpolate(mirrored, (9, 11), mode="bicubic", antialias=True)[..., 2:-2, 2:-2]
    assert_allclose(ts.Downsample(factor)(x), expected, atol=1e-12)
    assert_allclose(ts.Downsample(factor, "box")(x), F.avg_pool2d(x, factor))


def test_mri_is_the_masked_fft_of_each_coil_image():
    x, mask, maps = (
        torch.randn(2, 1, 9, 12, dtype=torch.complex128),
        torch.rand(12) > 0.5,
        imaging.coil_maps((9, 12), 3),
    )
    images = np.fft.ifftshift((maps * x).numpy(), (2, 3))
    expected = mask.numpy() * np.fft.fftshift(np.fft.fft2(images, norm="ortho"), (2, 3))
    assert_allclose(imaging.MRI(mask, maps)(x), expected, atol=1e-12)
    assert_allclose(maps.abs().square().sum(0), 1, rtol=1e-5)


@pytest.mark.parametrize("shape", [(), (12,), (9, 1), (9, 12), (2, 1, 9, 12)])
@pytest.mark.parametrize("coils", [None, 3])
def test_the_normal_map_of_mri_is_the_adjoint_of_the_map(shape, coils):
    x, mask = torch.randn(2, 1, 9, 12, dtype=torch.complex128), torch.randn(shape, dtype=torch.complex128)
    for full in (mask, mask.expand_as(x)):
        H = imaging.MRI(full, coils and imaging.coil_maps((9, 12), coils))
        for found in (H.normal(x), H.prepare(x).normal(x), H.prepare(x).adjoint(H.prepare(x)(x))):
            assert_allclose(found, H.adjoint(H(x)), atol=1e-12)


def test_cartesian_mask_keeps_the_centre_and_its_share():
    mask = imaging.cartesian_mask(100, 4, center=0.08)
    assert mask.sum() == 25
    assert mask[46:54].all()


def test_ct_and_its_backprojection_are_scikit_images():
    x, H = blob(65), imaging.CT(65, 48, detectors=65)
    rows, columns = np.ogrid[-32:33, -32:33]
    x = x * torch.tensor(rows**2 + columns**2 <= 32**2)
    sinogram = radon(x[0, 0].numpy(), H.angles)
    assert_allclose(H(x)[0, 0].T, sinogram, atol=0.005 * sinogram.max())
    back = H.filtered_backprojection(torch.tensor(sinogram.T)[None, None])[0, 0]
    assert_allclose(back[12:-12, 12:-12], iradon(sinogram, H.angles)[12:-12, 12:-12], atol=1e-3)


def test_ct_gives_the_length_of_a_chord():
    y = imaging.CT(15, [0.0, 45.0, 90.0])(torch.ones(1, 1, 15, 15, dtype=torch.float64))
    assert_allclose(y[0, 0, :, y.shape[-1] // 2], [15, 15 * 2**0.5, 15])


def triangles(size, degrees, offset, detectors):
    """CT's matrix ``(views, detectors, H, W)``, from its definition."""
    cos, sin = (f(np.deg2rad(degrees))[:, None, None, None] for f in (np.cos, np.sin))
    rows, columns, rays = (np.arange(n) - (n - 1) / 2 for n in (*size, detectors))
    distance, width = offset + cos * columns - sin * rows[:, None] - rays[:, None, None], np.maximum(abs(cos), abs(sin))
    return torch.tensor(np.maximum(width - abs(distance), 0) / width**2)


@pytest.mark.parametrize("size", [(1, 1), (7, 9), (37, 20)])
@pytest.mark.parametrize("entries", [1, 5000, 2**18])
def test_ct_is_its_matrix_in_pieces_of_any_size_and_when_traced(size, entries, monkeypatch):
    monkeypatch.setattr(shear, "ENTRIES_AT_ONCE", entries)
    monkeypatch.setattr(projector, "PAIRS_AT_ONCE", entries)
    angles = torch.stack([45.0 * torch.arange(9), 720 * torch.rand(9) - 360]).double()
    offsets = torch.tensor([1e-17, -7.3], dtype=torch.float64)
    H = imaging.CT(size, angles, detectors=24, offset=offsets).half()
    A = torch.stack([triangles(size, a.numpy(), float(o), 24) for a, o in zip(angles, offsets, strict=True)]).cdouble()
    x, y = torch.randn(2, 3, *size, dtype=torch.complex128), torch.randn(2, 3, 9, 24, dtype=torch.complex128)
    for found in (H(x), H.prepare(x)(x), torch.vmap(H)(x[None])[0]):
        assert_allclose(found, torch.einsum("bvdhw,bchw->bcvd", A, x), atol=1e-11)
    for found in (H.adjoint(y), torch.vmap(H.adjoint)(y[None])[0]):
        assert_allclose(found, torch.einsum("bvdhw,bcvd->bchw", A, y), atol=1e-11)


def test_ct_makes_no_negative_value_by_rounding():
    H = imaging.CT(40, 50)
    assert H(torch.rand(4, 1, 40, 40) * (torch.rand(4, 1, 40, 40) < 0.02)).min() == 0
    assert H.adjoint(1.0 * (torch.rand(4, 1, 50, H.detectors) < 0.002)).min() == 0


@pytest.mark.parametrize("size", [1, 2, 3, 8, 21])
def test_kernels_are_centred_densities(size):
    for kernel in (imaging.shake_kernel(size), imaging.gaussian_kernel(size, (size / 8, size / 12), angle=30)):
        assert kernel.shape == (size, size)
        assert kernel.min() >= 0
        assert_allclose(kernel.sum(), 1, rtol=1e-5)
        positions = torch.arange(size) - size // 2
        assert_allclose([(kernel * positions).sum(), (kernel.T * positions).sum()], 0, atol=0.3)


@pytest.mark.parametrize("task", TASKS, ids=repr)
def test_a_task_is_seeded_and_has_the_noise_asked_for(task):
    x, state = task.crop(torch.rand(2, 3, 41, 44, dtype=torch.float64)), torch.get_rng_state()
    sigma = torch.tensor([0.01, 0.2])
    y, H = task.observe(x, sigma, seed(0))
    assert torch.equal(y, task.observe(x, sigma, seed(0))[0])
    assert not torch.equal(y, task.observe(x, sigma, seed(1))[0])
    assert torch.equal(torch.get_rng_state(), state)
    H = H or ts.Identity()
    assert_allclose((y - H(x)).real.flatten(1).std(1), sigma, rtol=0.1)
    assert (H.adjoint(y).shape, H.adjoint(y).dtype) == (x.shape, x.dtype)
    assert (torch.as_tensor(H.norm_bound()) <= 1 + 1e-5).all()
    assert task.observe(x.to("meta"), 0.1)[0].is_meta


@pytest.mark.parametrize("size", [4, 5])
def test_the_frame_is_what_a_centred_point_observes(size):
    x, point = torch.rand(1, 1, 9, 11), torch.zeros(size, size)
    point[size // 2, size // 2] = 1
    assert torch.equal(imaging.Deblurring().frame(x, ts.Blur(point)), ts.Blur(point)(x))
