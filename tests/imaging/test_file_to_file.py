"""The library call behind `restore`."""

import json

import nibabel
import numpy as np
import pytest
import skimage.data
import tifffile
import torch
from scipy.ndimage import gaussian_filter

import torchsplit as ts
from torchsplit.cli.main import main
from torchsplit.imaging import RestoreJob, psnr, read_image, restore_file, sample_paths, write_image
from torchsplit.storage.checkpoint import write_checkpoint


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def scene(seed=0, width=4):
    field = gaussian_filter(np.random.default_rng(seed).normal(size=(48, 48)), width)
    return np.clip(0.5 + 0.15 * field / field.std(), 0.05, 0.95)


def rms(error):
    return np.sqrt(np.square(error).mean((0, 1)))


def test_a_level_outside_the_trained_range_is_warned_of_once_and_used_as_it_is():
    y = torch.tensor(scene()).float()[None] + 0.25 * torch.randn(1, 48, 48)
    write_image("y.npy", y)
    with pytest.warns(UserWarning, match="y.npy: sigma 63.8/255 is above") as said:
        report = restore_file("y.npy", "x.npy", RestoreJob(sigma=0.25))
    with pytest.warns(UserWarning, match="outside the trained range"):
        expected = ts.load("fast-gray")(y[None], 0.25)[0]
    assert len(said) == 1 and report.noise[0].levels == (0.25,) and psnr(read_image("x.npy").planes, expected) > 40
    with pytest.raises(FileExistsError):
        restore_file("y.npy", "x.npy")


@pytest.mark.parametrize(
    "options", [{"sigma": 25}, {"sigma": 0.1, "gain": 2}, {"factor": 2, "kernel": torch.ones(3, 3)}]
)
def test_options_that_cannot_be_meant_are_refused(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        RestoreJob(**options)


@pytest.mark.parametrize(
    ("stored", "gain", "offset", "noted", "dtype"),
    [
        ("u2", 50, -5000, {"type": "uint16", "white": 65535}, "u2"),
        ("u2", 1 / 600, -1 / 6, {"type": "float32", "white": 1}, "f4"),
        ("u2", 0.4, -40, {"type": "uint8", "white": 255}, "u1"),
        ("u2", 50, -5000, None, "u2"),
        ("u2", 1e-6, 0, None, "f4"),
        ("f4", 1e6, -4e8, None, "f4"),
    ],
)
def test_a_result_is_on_the_scale_of_the_training_targets_and_is_scored_as_written(
    stored, gain, offset, noted, dtype, capsys
):
    model, clean = ts.imaging.BlindRestorer(**ts.load("fast-gray").architecture), 600 * scene() + 100
    model.inherit(ts.load("fast-gray"))
    units = {"white": 1023.0, "gain": gain, "offset": offset}
    write_checkpoint(model, "m.safetensors", {"targets": noted} if noted else {}, {}, units)
    tifffile.imwrite("y.tif", (np.random.default_rng(0).poisson(clean - 100) + 100).astype(stored))
    tifffile.imwrite("truth.tif", truth := (gain * clean + offset + 0.5 * (dtype != "f4")).astype(dtype))
    report = restore_file("y.tif", "x.tif", RestoreJob(model="m.safetensors"))
    x = tifffile.imread("x.tif")
    assert x.dtype == dtype == report.output.dtype and rms(x - truth.astype(float)) < 9 * gain
    assert main(["evaluate", "y.tif", "--targets", "truth.tif", "--model", "m.safetensors", "--json"]) == 0
    peak = truth.max() if gain == 1e-6 else read_image("truth.tif").white
    written = 20 * np.log10(peak / rms(x - truth.astype(float)))
    assert json.loads(capsys.readouterr().out)["psnr"] == pytest.approx(written, abs=0.01)


@pytest.mark.parametrize("name", ["a.nii", "a.npy"])
def test_nan_outside_a_scan_stays_and_touches_nothing(name):
    volume = (800 * scene() + np.random.default_rng(0).normal(0, 20, (48, 48))).astype("f4")[..., None].repeat(2, 2)
    volume[:9, :, 0] = volume[..., 1] = np.nan
    np.save("a.npy", volume)
    nibabel.save(nibabel.Nifti1Image(volume, np.eye(4)), "a.nii")
    restore_file(name, f"x{name}")
    x = np.load("xa.npy") if name == "a.npy" else nibabel.load("xa.nii").get_fdata()
    assert (np.isnan(x) == np.isnan(volume)).all() and rms((x[..., 0] - 800 * scene())[9:12]) < 10


def test_dyes_of_unlike_brightness_each_gain():
    clean = np.stack([peak * (scene(n, 3) - 0.05) ** 3 for n, peak in enumerate((30000, 1000, 40))], 2) + 100
    y = np.random.default_rng(0).poisson(clean - 100) + 100
    tifffile.imwrite("y.tif", y.astype("u2"), photometric="rgb")
    assert "each is restored on its own" in restore_file("y.tif", "x.tif").notes[0]
    assert (rms(tifffile.imread("x.tif") - clean) < [1, 0.7, 0.5] * rms(y - clean)).all()


@pytest.mark.parametrize(("name", "top", "left"), [("camera", 60, 160), ("coins", 20, 10), ("gravel", 0, 0)])
def test_fine_detail_is_not_taken_for_noise(name, top, left):
    clean = 3000 * read_image(sample_paths()[name]).pixels[0, top : top + 96 : 2, left : left + 96 : 2].numpy()
    y = np.random.default_rng(0).poisson(clean)
    tifffile.imwrite("y.tif", (y + 100).astype("u2"))
    restore_file("y.tif", "x.tif")
    assert rms(tifffile.imread("x.tif") - 100.0 - clean) < 1.03 * rms(y - clean)


def test_small_print_is_not_taken_for_correlated_noise():
    clean = 20000 / 255 * skimage.data.page()[40:168:2, 100:228:2]
    y = np.random.default_rng(0).poisson(clean)
    tifffile.imwrite("y.tif", (y + 100).astype("u2"))
    restore_file("y.tif", "x.tif")
    assert rms(tifffile.imread("x.tif") - 100.0 - clean) < 1.1 * rms(y - clean)


@pytest.mark.parametrize(("side", "unit"), [(64, 1e-5), (150, 1e-5), (64, 1)])
def test_a_colour_crop_is_not_taken_for_a_cameras_in_any_units(side, unit):
    clean = 5000 / 255 * skimage.data.astronaut()[60::2, 160::2][:side, :side]
    y = np.random.default_rng(0).poisson(clean)
    tifffile.imwrite("y.tif", (unit * y).astype("f4"), photometric="rgb")
    restore_file("y.tif", "x.tif")
    assert rms(tifffile.imread("x.tif") / unit - clean).mean() < rms(y - clean).mean()


def test_a_model_that_does_harm_is_held_back():
    class Flattening(ts.imaging.FastRestorer):
        def forward(self, y, sigma, operator=None, *, strength=1.0):
            return y - 3 * sigma

    clean = torch.tensor(scene()).float()
    y = clean + 0.03 * torch.randn(48, 48)
    x = ts.imaging.denoise(y, model=Flattening(filters=4, widths=(4,), blocks=(1,), depth=1))
    assert psnr(x, clean) > psnr(y, clean) - 0.05


def test_tiny_floats_are_scored_against_their_own_peak(capsys):
    tifffile.imwrite("truth.tif", truth := (1e-6 * scene()).astype("f4"))
    tifffile.imwrite("y.tif", y := truth + np.random.default_rng(0).normal(0, 5e-8, truth.shape).astype("f4"))
    assert main(["evaluate", "y.tif", "--targets", "truth.tif", "--json"]) == 0
    scores = json.loads(capsys.readouterr().out)
    assert scores["input_psnr"] == pytest.approx(20 * np.log10(truth.max() / rms(y - truth)), abs=0.01)
    assert 3 < scores["psnr"] - scores["input_psnr"] < 20
