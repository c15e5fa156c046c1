"""Files and kernels as instruments write them, and a user's own models."""

import nibabel
import numpy as np
import pydicom
import pytest
import tifffile
import torch
from PIL import Image
from pydicom.data import get_testdata_file

import torchsplit as ts
from torchsplit.cli.main import main
from torchsplit.imaging import read_image, read_pages, write_image
from torchsplit.imaging.io.matrices import read_kernel


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def noisy(*shape, level=100.0):
    return (level + 10 * np.random.default_rng(0).standard_normal(shape)).astype("f4")


def restore(*arguments):
    assert main(["restore", *arguments]) == 0


@pytest.mark.parametrize("channels", [2, 4, 7])
@pytest.mark.parametrize("kind", ["tif", "npy"])
def test_every_channel_is_restored(channels, kind):
    array = noisy(32, 32, channels)
    np.save("a.npy", array)
    tifffile.imwrite("a.tif", array, photometric="minisblack", planarconfig="contig")
    restore(f"a.{kind}", "-o", f"b.{kind}")
    result = np.load("b.npy") if kind == "npy" else tifffile.imread("b.tif")
    assert result.shape == array.shape and (result.std((0, 1)) < 4).all()


@pytest.mark.parametrize(("missing", "dtype"), [("-9999", "f4"), ("nan", "f4"), ("0", "u2")])
def test_missing_pixels_stay_and_touch_nothing(missing, dtype):
    array = noisy(48, 48).astype(dtype)
    array[10:25, 20:] = float(missing)
    tags = [(42113, "s", 0, missing, True), (33550, "d", 3, (30, 30, 0), True)]
    tifffile.imwrite("a.tif", array, extratags=tags)
    restore("a.tif", "-o", "b.tif", "--factor", "2")
    with tifffile.TiffFile("b.tif") as file:
        result, tags = file.asarray(), file.pages[0].tags
        assert tags[42113].value == missing and tags[33550].value == (15, 15, 0)
    np.testing.assert_array_equal(result[20:50, 40:], float(missing))
    result[20:50, 40:] = 100
    assert np.abs(result - 100.0).max() < 20


def test_the_image_below_a_preview_is_read():
    with tifffile.TiffWriter("a.tif") as file:
        file.write(np.zeros((4, 4, 3), "u1"), subifds=1, subfiletype=1)
        file.write(noisy(32, 32).astype("u2"))
    assert read_image("a.tif").planes.shape == (1, 32, 32)


@pytest.mark.parametrize("kind", ["imagej", "ome"])
def test_upscaling_keeps_axes_and_halves_the_pixel(kind):
    metadata = {"axes": "ZYX"} | ({"unit": "um"} if kind == "imagej" else {"PhysicalSizeX": 0.2})
    tifffile.imwrite("a.tif", noisy(2, 12, 16).astype("u1"), resolution=(5, 5), metadata=metadata, **{kind: True})
    restore("a.tif", "-o", "b.tif", "--factor", "2", "--model", "fast")
    with tifffile.TiffFile("b.tif") as file:
        assert (file.series[0].axes, file.series[0].shape, file.pages[0].resolution) == ("ZYX", (2, 24, 32), (10, 10))
        assert file.imagej_metadata["unit"] == "um" if kind == "imagej" else 'PhysicalSizeX="0.1"' in file.ome_metadata


def test_colour_under_transparency_leaves_no_halo():
    sprite = np.zeros((24, 24, 4), "u1")
    sprite[..., 1], sprite[6:18, 6:18] = 255, (200, 0, 0, 255)
    Image.fromarray(sprite).save("a.png")
    restore("a.png", "-o", "b.png", "--factor", "2", "--model", "fast")
    result = np.array(Image.open("b.png"))
    assert result[result[..., 3] > 0, 1].max() < 5


@pytest.mark.parametrize("extension", ["pgm", "ppm", "jp2", "avif", "gif", "tga", "pcx", "sgi", "qoi"])
def test_what_pillow_reads_is_written_back(extension):
    array = noisy(16, 20, *[3] * (extension not in ("pgm", "gif"))).astype("u1")
    Image.fromarray(array).save(f"a.{extension}")
    picture = read_image(f"a.{extension}")
    write_image(f"b.{extension}", picture)
    first, second = (np.array(Image.open(f"{name}.{extension}").convert("RGB")).astype(int) for name in "ab")
    assert np.abs(first - second).max() <= 3 * (extension == "avif")


@pytest.mark.parametrize("extension", ["ppm", "jp2"])
def test_deep_colour_keeps_its_bits(extension):
    array = (300 * noisy(8, 9, 3)).astype("u2")
    tifffile.imwrite("a.tif", array)
    write_image(f"b.{extension}", read_image("a.tif"))
    np.testing.assert_array_equal(read_image(f"b.{extension}").source.samples, array)


def test_nifti_keeps_its_geometry_and_units():
    affine = np.array([[0, 2, 0, 10], [-3, 0, 0, 5], [0, 0, 4, 1], [0, 0, 0, 1.0]])
    image = nibabel.Nifti1Image(noisy(24, 20, 2).astype("i2"), affine)
    image.header.set_slope_inter(2.0, -1000.0)
    nibabel.save(image, "a.nii.gz")
    restore("a.nii.gz", "-o", "out/")
    restore("a.nii.gz", "-o", "large.nii", "--factor", "2", "--model", "fast")
    result, large = nibabel.load("out/a.nii.gz"), nibabel.load("large.nii")
    assert result.shape == (24, 20, 2) and np.allclose(result.affine, affine)
    assert abs(result.get_fdata().mean() + 801) < 2 and result.get_fdata().std() < 8
    assert large.shape == (48, 40, 2) and np.allclose(large.affine @ [0.5, 0.5, 1, 1], affine @ [0, 0, 1, 1])


def test_dicom_is_read_in_hounsfield_units_and_written_as_tiff(capsys):
    path = get_testdata_file("CT_small.dcm", download=False)
    file = pydicom.dcmread(path)
    restore(path, "-o", "out/")
    units = file.pixel_array * float(file.RescaleSlope) + float(file.RescaleIntercept)
    assert np.abs(tifffile.imread("out/CT_small.tif") - units).mean() < 20


def test_a_kernel_that_cannot_be_right_is_mended_or_refused(capsys):
    true = np.pad(ts.imaging.gaussian_kernel(7, 1.0).numpy(), 7)
    faults = {"offset": 5000 * true + noisy(21, 21) / 10 + 90, "off centre": np.roll(true, (6, -5), (0, 1))}
    for notice, kernel in (*faults.items(), ("off centre", np.fft.ifftshift(true))):
        np.save("k.npy", kernel)
        with pytest.warns(UserWarning, match=notice):
            assert np.abs(read_kernel("k.npy") - true).sum() < 0.03
    np.save("a.npy", noisy(5, 5))
    np.save("deep.npy", np.ones((3, 7, 7)))
    for kernel, cause in (("k.npy", "larger than the image"), ("deep.npy", "(3, 7, 7)")):
        assert main(["restore", "a.npy", "-o", "b.npy", "--kernel", kernel]) == 1 and cause in capsys.readouterr().err


def test_a_run_over_a_folder_counts_its_files(tmp_path, capsys):
    write_image("in/a.png", torch.rand(1, 8, 8))
    (tmp_path / "in/b.png").write_text("damaged")
    (tmp_path / "in/notes.txt").write_text("no image")
    assert main(["restore", "in", "-o", "out/"]) == 1
    assert "1 restored, 1 skipped, 1 failed" in capsys.readouterr().err


def write_pairs(count=3):
    for n in range(count):
        clean = torch.linspace(0.2, 0.8, 32).expand(1, 32, 32)
        write_image(f"clean/{n}.png", clean)
        write_image(f"noisy/{n}.png", clean + 0.08 * torch.randn(1, 32, 32))


SHORT = ["--data.inputs=noisy", "--data.patch_size=16", "--out=run", "--trainer.max_steps=3"]


@pytest.mark.parametrize("recipe", [["--config=pairs", "--data.targets=clean"], ["--config=self-supervised"]])
def test_a_model_fitted_on_measured_images_restores_without_a_sigma(recipe, capsys):
    write_pairs()
    assert main(["fit", *recipe, *SHORT]) == 0
    restore("noisy/0.png", "-o", "x.png", "--model", "run/best.safetensors")
    assert ts.imaging.psnr(read_image("x.png").planes, read_image("clean/0.png").planes) > 30
    assert main(["evaluate", "noisy", "--targets", "clean", "--model", "run/best.safetensors"]) == 0
    assert float(capsys.readouterr().out.split("PSNR ")[-1].split()[0]) > 30


def test_a_users_class_is_fitted_and_run_from_the_working_folder(tmp_path, capsys):
    write_pairs()
    (tmp_path / "my_nets.py").write_text(
        "import torch\n"
        "class Smooth(torch.nn.Conv2d):\n"
        "    def __init__(self, side: int = 3):\n"
        "        super().__init__(1, 1, side, padding='same')\n"
    )
    net = ["--model.net=my_nets.Smooth", "--model.net.side=5"]
    assert main(["fit", "--config=pairs", "--data.targets=clean", *net, *SHORT]) == 0
    command = ["restore", "noisy/0.png", "-o", "x.npy", "--model", "run/best.safetensors"]
    assert main(command) == 1 and "--model-class" in capsys.readouterr().err
    assert main([*command, "--model-class", "my_nets.Smooth"]) == 0
    twin = ts.load("run/best.safetensors", into=torch.nn.Conv2d(1, 1, 5, padding="same"))
    expected = twin(read_image("noisy/0.png").planes).clamp(0, 1)
    torch.testing.assert_close(read_pages("x.npy")[0].planes, expected, atol=0.003, rtol=0)


def test_unmatched_names_and_shapes_are_named(tmp_path, capsys):
    write_pairs()
    write_image("clean/1.png", torch.rand(1, 8, 8), overwrite=True)
    for culprit in ("1.png", "2.png"):
        for command in (
            ["evaluate", "noisy", "--targets=clean"],
            ["fit", "--config=pairs", "--data.targets=clean", *SHORT],
        ):
            assert main(command) == 1 and culprit in capsys.readouterr().err
        (tmp_path / "clean/2.png").unlink(missing_ok=True)
