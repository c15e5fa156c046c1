"""`restore` with volumes, few photons and error bars."""

import nibabel
import numpy as np
import pytest
import tifffile
import torch
from scipy.ndimage import gaussian_filter
from scipy.signal import convolve

import torchsplit as ts
from torchsplit.cli.main import main
from torchsplit.imaging import read_image, write_image
from torchsplit.imaging.io.matrices import read_kernel
from torchsplit.imaging.photos import tiles

pytestmark = pytest.mark.filterwarnings("ignore:This model is not calibrated")


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def restore(line):
    return main(["restore", *line.split()])


def scene(*shape, width=2.5):
    field = gaussian_filter(np.random.default_rng(0).normal(size=shape), width)
    return 0.5 + 0.4 * np.tanh(1.5 * field / field.std())


def noisy(clean, sigma):
    return (clean + np.random.default_rng(1).normal(0, sigma, clean.shape)).astype("f4")


def rms(error):
    return np.sqrt(np.nanmean(np.square(error)))


def write_stack(name, array, axes="ZYX", step=0.3):
    metadata = {"axes": axes, "spacing": step, "unit": "um"}
    tifffile.imwrite(name, array, imagej=True, resolution=(10, 10), metadata=metadata)


@pytest.mark.parametrize("name", ["a.tif", "a.nii", "a.npy"])
def test_a_volume_is_the_models_result_with_the_files_spacing(name):
    y = noisy(scene(10, 24, 4), 0.1)
    write_stack("a.tif", y[..., None], "ZYXS")
    nibabel.save(nibabel.Nifti1Image(y.transpose(1, 2, 0), np.diag([1.0, 1, 3, 1])), "a.nii")
    np.save("a.npy", y)
    assert restore(f"{name} -o x.tif --volume --sigma 25.5" + " --spacing 6 2 2" * (name == "a.npy")) == 0
    x = np.stack([page.planes[0] for page in ts.imaging.read_pages("x.tif")])
    with torch.no_grad():
        right, cubes = (
            ts.load("fast-gray")(torch.tensor(y)[None, None], 0.1, spacing=s)[0, 0].numpy() for s in ((3, 1, 1), None)
        )
    assert rms(x - right) < 0.2 * rms(cubes - right)


def test_each_channel_of_a_hyperstack_is_a_volume_and_missing_voxels_stay(capsys):
    clean = np.stack([scene(8, 32, 32), 1 - scene(8, 32, 32)], 1)
    y = noisy(clean, 0.1)
    y[0, 0] = y[3, 1, :9] = np.nan
    write_stack("y.tif", y, "ZCYX", 0.1)
    assert restore("y.tif -o x.tif --volume") == 0 and "2 volumes with spacing 1 : 1 : 1" in capsys.readouterr().out
    assert restore("y.tif -o flat.tif") == 0
    x = tifffile.imread("x.tif")
    assert (np.isnan(x) == np.isnan(y)).all() and rms(x - clean) < 0.9 * rms(tifffile.imread("flat.tif") - clean)


def test_tiles_of_a_volume_leave_no_seam_and_show_progress(monkeypatch, capsys):
    np.save("y.npy", noisy(scene(80, 10, 12), 0.1))
    assert restore("y.npy -o whole.npy --volume") == 0 and "taken for cubes" in capsys.readouterr().err
    monkeypatch.setattr(tiles, "VOXELS", 70 * 10 * 12)
    assert restore("y.npy -o tiled.npy --volume") == 0 and "0/2" in capsys.readouterr().err
    assert np.abs(np.load("tiled.npy") - np.load("whole.npy")).max() < 0.01


def test_a_volume_is_deblurred_by_a_measured_kernel_of_three_dimensions(capsys):
    kernel, clean = np.zeros((7, 9, 9)), scene(18, 28, 28, width=1.5)
    kernel[1:6, 4, 4], kernel[3, 4, 5:7] = [1, 2, 2, 3, 2], 2
    y = noisy(convolve(clean, kernel / kernel.sum(), "valid"), 0.01)
    write_stack("y.tif", y)
    write_stack("k.tif", (100 * kernel + 50).astype("u2"), step=0.2)
    assert restore("y.tif -o x.tif --volume --kernel k.tif --sigma 2.55") == 0
    said = capsys.readouterr().err
    assert "offset of 50" in said and "resample the kernel" in said
    truth = clean[3:-3, 4:-4, 4:-4]
    assert rms(tifffile.imread("x.tif") - truth) < 0.5 * rms(y - truth)
    assert restore("y.tif -o other.tif --kernel k.tif") == 1 and "--volume" in capsys.readouterr().err


def test_a_kernel_out_of_focus_is_centred_and_trimmed():
    kernel = np.zeros((24, 15, 15))
    kernel[3:6, 6:9, 6:9] = core = np.random.default_rng(0).uniform(1, 2, (3, 3, 3))
    np.save("k.npy", kernel)
    with pytest.warns(UserWarning, match="-8, 0, 0 pixels off centre"):
        np.testing.assert_allclose(read_kernel("k.npy", volume=True), core / core.sum(), rtol=1e-6)


@pytest.mark.parametrize(("gain", "offset", "options"), [(1, 0, ""), (4, 100, "--gain 4 --offset 100")])
def test_few_photons_are_deblurred_by_their_likelihood(gain, offset, options, capsys):
    kernel, clean = ts.imaging.gaussian_kernel(5, 1.2), 20 * scene(44, 44) ** 3
    counts = np.random.default_rng(0).poisson(convolve(clean, kernel, "valid"))
    tifffile.imwrite("y.tif", (gain * counts + offset).astype("f4"))
    np.save("k.npy", kernel)
    assert restore(f"y.tif -o x.tif --kernel k.npy {options}") == 0 and "Poisson" in capsys.readouterr().out
    expected = ts.imaging.reconstruct(counts, ts.Blur(kernel), "poisson")[2:-2, 2:-2].numpy()
    np.testing.assert_allclose((tifffile.imread("x.tif") - offset) / gain, expected, atol=0.05)


@pytest.mark.parametrize("dtype", ["u2", "u1"])
def test_a_deblurred_point_keeps_its_light_or_the_clipping_is_named(dtype, capsys):
    kernel, clean = ts.imaging.gaussian_kernel(7, 1.5), np.ones((38, 38))
    clean[9:30:10, 9:30:10] = 2500
    tifffile.imwrite("y.tif", y := np.random.default_rng(0).poisson(convolve(clean, kernel, "valid")).astype(dtype))
    np.save("k.npy", kernel)
    assert restore("y.tif -o x.tif --kernel k.npy --gain 1") == 0
    assert ("clipped" in capsys.readouterr().err) == (dtype == "u1")
    if dtype == "u2":
        x = tifffile.imread("x.tif")
        assert x.max() > 2 * y.max() and x.mean() == pytest.approx(y.mean(), rel=0.03)


def test_the_map_is_the_models_interval_in_the_images_units():
    y = noisy(scene(32, 32), 0.05)
    tifffile.imwrite("y.tif", 4095 * y, resolution=(50, 50))
    assert restore("y.tif -o x.tif --sigma 12.75 --uncertainty u.tif --coverage 0.8") == 0
    assert restore("y.tif -o plain.tif --sigma 12.75") == 0
    generator = torch.Generator().manual_seed(0)
    low, high = ts.load("fast-gray").interval(torch.tensor(y)[None, None], 0.05, None, 0.8, generator=generator)
    assert np.median(np.abs(tifffile.imread("u.tif") / (4095 * (high - low)[0, 0].numpy() / 2) - 1)) < 1e-3
    np.testing.assert_allclose(tifffile.imread("x.tif"), tifffile.imread("plain.tif"), atol=0.05)
    assert read_image("u.tif").source.dpi == pytest.approx((50, 50))


def test_bars_follow_shot_noise_and_a_folder_gets_one_map_for_each_file(tmp_path):
    clean = 300 * scene(64, 64, width=4) ** 2
    y = (np.random.default_rng(0).poisson(clean) + 100).astype("f4")
    y[:3] = np.nan
    (tmp_path / "in").mkdir()
    np.save("in/a.npy", y)
    write_image("in/b.png", torch.tensor(noisy(scene(3, 16, 16), 0.1)))
    assert restore("in -o out --uncertainty bars --model fast-gray") == 0
    error, width = np.abs(np.load("out/a.npy") - 100 - clean)[3:], np.load("bars/a.npy")
    assert np.isnan(width[:3]).all() and 0.8 < (error <= width[3:]).mean() < 0.99
    assert width[3:][clean[3:] > 150].mean() > 1.5 * width[3:][clean[3:] < 30].mean()
    assert tifffile.imread("bars/b.tif").shape == (16, 16, 3) and 3 < tifffile.imread("bars/b.tif").mean() < 40


@pytest.mark.parametrize(
    ("options", "status", "words"),
    [
        ("--uncertainty u.tif --model firm", 2, "adaptive-gray"),
        ("--uncertainty x.tif", 2, "place of its own"),
        ("--uncertainty y.npy --overwrite", 2, "place of its own"),
        ("--uncertainty u.png", 1, "write .tif"),
        ("--volume", 1, "one plane"),
        ("--volume --factor 2", 2, "not inpainted or upscaled"),
        ("--volume --model firm", 2, "takes no volumes"),
    ],
)
def test_what_cannot_be_done_is_refused_before_anything_is_written(options, status, words, tmp_path, capsys):
    np.save("y.npy", scene(16, 16))
    assert restore(f"y.npy -o x.tif {options}") == status and words in capsys.readouterr().err
    assert [path.name for path in tmp_path.iterdir()] == ["y.npy"]
