"""The scanners' forward models against closed forms and sums written out, and restorers in a scanner's units."""

import math
import runpy
import sys
from pathlib import Path

import h5py
import matplotlib
import pytest
import torch
from torch.testing import assert_close

import torchsplit as ts
from torchsplit.imaging import CT, MRI, FanBeamCT, NonCartesianMRI, coil_maps, estimate_coil_maps, psnr
from torchsplit.imaging.restorers.impulse import point_spread


def disc(size, centre=(3.0, -5.0), radius=12.0):
    axis = torch.arange(size) - (size - 1) / 2
    return (radius + 0.5 - (axis[:, None] - centre[0]).hypot(axis - centre[1])).clamp(0, 1)[None, None]


MODELS = {
    "fan": lambda: (FanBeamCT(6, 5, 20.0, 30.0, detector_size=0.7, offset=0.4), (1, 6, 6)),
    "tiny fan": lambda: (FanBeamCT(6, 5, 2e-5, 3e-5, pixel_size=1e-6, detector_size=3e-6), (1, 6, 6)),
    "volume": lambda: (MRI(torch.rand(3, 4, 2) < 0.6, torch.randn(2, 3, 4, 2).cfloat(), ndim=3), (1, 3, 4, 2)),
    "trajectory": lambda: (NonCartesianMRI((5, 4), torch.rand(30, 2) - 0.5, coil_maps((5, 4), 2)), (1, 5, 4)),
}


@pytest.mark.parametrize("name", MODELS)
def test_the_adjoint_norm_and_gradient_are_those_of_the_dense_matrix(name):
    H, shape = MODELS[name]()
    dtype = torch.float64 if "fan" in name else torch.complex128
    images = H(torch.eye(math.prod(shape), dtype=dtype).view(-1, *shape))
    M, y = images.flatten(1), torch.randn_like(images[:1])
    assert_close(H.adjoint(y).flatten(), M.conj() @ y.flatten(), rtol=1e-9, atol=1e-15)
    assert H.norm_bound() / 3 < torch.linalg.matrix_norm(M, 2) <= H.norm_bound()
    assert torch.autograd.gradcheck(H, torch.randn(1, *shape, dtype=dtype, requires_grad=True), fast_mode=True)


@pytest.mark.parametrize("spacing", [0.2, 0.75, 1.5])
def test_a_fan_measures_the_chords_of_a_disc_and_its_back_projection_inverts_it(spacing):
    H = FanBeamCT(48, 180, 60.0, 90.0, pixel_size=0.5, detector_size=spacing, offset=1.5)
    turn = torch.tensor(H.angles).deg2rad()[:, None]
    slope = (torch.arange(H.detectors) - (H.detectors - 1) / 2 - 1.5) * spacing / 90
    across, along = -2.5 * turn.cos() - 1.5 * turn.sin(), 60 - 1.5 * turn.cos() + 2.5 * turn.sin()
    chords = 2 * (36 - (across - slope * along).square() / (1 + slope**2)).clamp_min(0).sqrt()
    assert (H(disc(48))[0, 0] - chords).abs().mean() < 0.1
    assert psnr(H.filtered_backprojection(chords[None, None]), disc(48)) > 23


def test_each_sample_has_its_geometry_and_the_axis_is_found():
    angles, offsets = torch.arange(0, 180, 6.0) + torch.tensor([[0.0], [50]]), torch.tensor([3.3, -6.0])
    y = CT(48, angles, offset=offsets)(disc(48).expand(2, -1, -1, -1))
    assert_close(y[1:], CT(48, angles[1], offset=-6.0)(disc(48)))
    flat, dark = 1000 + 50 * torch.rand(3, y.shape[-1]), torch.full((2, y.shape[-1]), 90.0)
    sinogram = ts.imaging.attenuation((flat.mean(0) - 90) * (-y / 20).exp() + 90, flat, dark)
    assert_close(sinogram, y / 20, atol=1e-5, rtol=0)
    assert_close(ts.imaging.find_axis(sinogram + 0.01, angles), offsets, atol=0.05, rtol=0)


def test_a_trajectory_on_the_grid_is_cartesian():
    points = torch.cartesian_prod((torch.arange(6) - 3) / 6, (torch.arange(5) - 2) / 5)
    x = torch.randn(2, 1, 6, 5, dtype=torch.complex64)
    assert_close(NonCartesianMRI((6, 5), points)(x), MRI(torch.ones(5))(x).flatten(2))


@pytest.mark.parametrize("unit", [1e-7, 1e6])
def test_coil_maps_are_found_from_the_centre(unit):
    maps, mask = coil_maps((48, 48), 6), ts.imaging.cartesian_mask(48, 2, center=0.35)
    kspace = unit * MRI(mask, maps)(disc(48, radius=18).cfloat())
    agreement = (estimate_coil_maps(kspace)[0].conj() * maps).sum(0).abs()
    assert agreement[disc(48, radius=17)[0, 0] > 0].min() > 0.99
    with pytest.raises(ValueError, match="fully sampled centre"):
        estimate_coil_maps(kspace * (torch.arange(48) != 26) * (torch.arange(48) != 21))


@pytest.mark.parametrize("name", ["mri", "ct", "fast-gray"])
@torch.no_grad()
def test_a_restorer_takes_the_scanners_units_and_a_constraint(name):
    x, model = disc(32, radius=9), ts.load(name)
    H = CT(32, 8) if name == "ct" else MRI(ts.imaging.cartesian_mask(32, 2)) @ ts.AsComplex()
    y = H(x)
    y, sigma = y + 0.01 * torch.randn_like(y) * (y != 0), 0.01 if name == "fast-gray" else None
    small, large = (model(unit * y, sigma and unit * sigma, H) / unit for unit in (1e-7, 1e4))
    assert_close(small, large, atol=0.01, rtol=0)
    assert psnr(small, x) > 27
    options = {"sigma": sigma, "operator": H, "constraint": ts.Box(0.0, 0.9)}
    held, report = model(y, **options), ts.certify(model, y, **options)
    assert held.min() >= 0 and held.max() <= 0.9 and report.status == "proved" and "A = Box" in str(report)


def test_the_stencil_is_the_prior():
    prior = ts.learned.GuidedRidge(1, filters=6)(torch.randn(2, 6, 7, 3).double())
    x = torch.randn(2, 1, 7, 3, dtype=torch.complex128)
    with torch.no_grad():
        assert_close(prior.prepare(x).linear_part()(x), prior(x))


def test_coil_maps_of_a_volume_are_found_a_few_matrices_at_a_time(monkeypatch):
    size, eigh, counts = (14, 16, 18), torch.linalg.eigh, []
    monkeypatch.setattr("torchsplit.imaging.forward_models.espirit.MATRICES_AT_ONCE", 100)
    monkeypatch.setattr(torch.linalg, "eigh", lambda M: counts.append(M[..., 0, 0].numel()) or eigh(M))
    inside = torch.stack(torch.meshgrid(*(torch.linspace(-1, 1, n) for n in size), indexing="ij")).norm(dim=0) < 0.8
    maps = coil_maps(size, 4)
    kspace = MRI(torch.ones(18), maps, ndim=3)((inside * (1 + torch.rand(size)))[None, None].cfloat())
    found = estimate_coil_maps(kspace.numpy().astype(">c8"), kernel_size=4)[0]
    assert (found.conj() * maps).sum(0).abs()[inside].min() > 0.99
    assert max(counts) <= 100


def test_a_trajectory_may_pass_a_half_by_a_little():
    points, x = torch.tensor([[-0.500015, 0.2], [0.1, 0.52]]), torch.randn(1, 1, 4, 5, dtype=torch.complex64)
    pixels = torch.cartesian_prod(torch.arange(4.0) - 2, torch.arange(5.0) - 2)
    expected = torch.exp(-2j * math.pi * (points @ pixels.T)) @ x.flatten() / 20**0.5
    assert_close(NonCartesianMRI(torch.tensor([4, 5]).numpy(), points.numpy())(x)[0, 0], expected)
    with pytest.raises(ValueError, match=r"reaches 3\.267.*radians"):
        NonCartesianMRI((4, 5), 2 * math.pi * points)


@pytest.mark.parametrize("size", [(12, 20), (4, 6, 20)])
def test_the_point_spread_is_taken_where_the_coils_see(size):
    mask, maps = torch.rand(20) < 0.6, torch.ones(3, 1, *size, dtype=torch.complex64)
    maps[1, ..., 7:14], maps[2, ..., 7:14] = 0, 1e-3
    spread = point_spread(MRI(mask, maps, ndim=len(size)), maps).flatten(1)
    expected = torch.fft.ifft(torch.fft.ifftshift(mask.float()))
    assert_close(spread[0, :20], expected)
    assert_close(spread[1:, :3], expected[:3].expand(2, -1))


def test_the_example_crops_a_fastmri_file_to_the_field_of_view_in_its_header(tmp_path, monkeypatch):
    image = torch.nn.functional.pad(2e-5 * disc(40, radius=11), (0, 0, 20, 20)).cfloat()
    sizes = "<{0}><matrixSize><x>{1}</x><y>{2}</y><z>1</z></matrixSize></{0}>".format
    spaces = sizes("encodedSpace", 80, 40) + sizes("reconSpace", 40, 36)
    with h5py.File(tmp_path / "file.h5", "w") as file:
        file["kspace"] = MRI(torch.ones(40), coil_maps((80, 40), 4))(image).numpy()
        file["ismrmrd_header"] = (
            '<?xml version="1.0" encoding="utf-8"?><ismrmrdHeader xmlns="http://www.ismrm.org/ISMRMRD">'
            f"<encoding>{spaces}</encoding></ismrmrdHeader>"
        )
    matplotlib.use("Agg")
    monkeypatch.setattr(sys, "argv", ["mri", str(tmp_path / "file.h5"), "--out", str(tmp_path)])
    results = runpy.run_path(str(Path(__file__).parents[2] / "examples/mri.py"))["results"]
    zero_filled, _, model = (psnr(x.abs() / 2e-5, disc(40, radius=11)[..., 2:38]) for x in results.values())
    assert model > zero_filled + 3
