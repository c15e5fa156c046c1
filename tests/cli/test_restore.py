import re
from pathlib import Path

import numpy as np
import pytest
import tifffile
import torch
from PIL import Image
from scipy.signal import convolve2d

import torchsplit as ts
from torchsplit.imaging import FastRestorer, psnr, read_image, write_image


def noisy(clean, sigma=25):
    return clean + sigma / 255 * torch.randn_like(clean)


def quality(path, clean):
    return psnr(read_image(path).pixels, clean)


def contents():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


@pytest.fixture
def small(cli):
    write_image("a.png", torch.rand(1, 8, 8))


def test_result_is_the_librarys(cli, gray):
    y = noisy(gray)
    write_image("y.npy", y)
    assert cli("restore y.npy -o x.npy --sigma 25 --strength 1.2 --model fast-gray --device cpu").status == 0
    expected = ts.load("fast-gray")(y[None], 25 / 255, strength=1.2)[0, 0]
    np.testing.assert_allclose(np.load("x.npy"), expected.detach(), atol=1e-5)


@pytest.mark.parametrize("image", ["gray", "color"])
@pytest.mark.parametrize("sigma", [10, 50])
def test_estimated_sigma_is_printed_and_as_good(cli, request, image, sigma):
    clean = request.getfixturevalue(image)
    write_image("y.png", noisy(clean, sigma))
    printed = re.search(r"sigma ([\d.]+) \(estimated\)", cli("restore y.png -o guessed.png").out)
    assert float(printed[1]) == pytest.approx(sigma, rel=0.15)
    cli(f"restore y.png -o told.png --sigma {sigma}")
    assert quality("guessed.png", clean) > quality("told.png", clean) - 0.2 > quality("y.png", clean) + 3


def test_deblurring_is_true_convolution_and_keeps_the_frame(cli, gray):
    kernel = np.array([[5, 0, 0, 0], [0, 2, 0, 0], [0, 0, 1, 2]])
    np.savetxt("k.csv", kernel, delimiter=",")
    write_image("y.png", noisy(torch.tensor(convolve2d(gray[0], kernel / 10, "valid"))[None], 2))
    assert cli("restore y.png -o x.png --kernel k.csv --sigma 2").status == 0
    assert quality("x.png", gray[:, 1:-1, 1:-2]) > quality("y.png", gray[:, 1:-1, 1:-2]) + 6


@pytest.mark.parametrize(("invert", "filler"), [(False, torch.nan), (True, 1.0)])
def test_inpainting_ignores_what_the_holes_hold(cli, gray, invert, filler):
    known = torch.rand(gray.shape) < 0.6
    write_image("m.png", (known ^ invert).float())
    np.save("y.npy", gray.where(known, filler)[0])
    assert cli("restore y.npy -o x.npy --mask m.png --sigma 0" + " --invert-mask" * invert).status == 0
    assert quality("x.npy", gray) > 30


def test_upscaling_scales_alpha_and_resolution(cli, gray):
    image = Image.fromarray((255 * gray[0]).numpy().round().astype("u1")).resize((32, 24), Image.Resampling.BICUBIC)
    image.putalpha(77)
    image.save("y.png", dpi=(100, 100))
    assert cli("restore y.png -o x.png --task upscale --sigma 0").status == 0
    image.resize((64, 48), Image.Resampling.BICUBIC).save("bicubic.png")
    assert quality("x.png", gray) > quality("bicubic.png", gray)
    with Image.open("x.png") as result:
        assert result.getchannel("A").getextrema() == (77, 77)
        assert result.info["dpi"] == pytest.approx((200, 200), abs=0.1)


@pytest.mark.parametrize(
    ("dtype", "black", "span", "options"),
    [
        ("u2", 0, 4095, ""),
        ("u2", 0, 4095, "--sigma 15"),
        ("u2", 0, 4095, f"--sigma {15 * 4095 / 65535}"),
        ("u2", 30000, 1000, ""),
        ("i2", -1000, 2000, ""),
        ("f4", 0, 1e-4, ""),
        ("f4", 0, 255, "--sigma 15"),
    ],
)
def test_a_partial_range_restores_as_well(cli, gray, dtype, black, span, options):
    clean = 0.1 + 0.8 * gray
    y = noisy(clean, 15).clamp(1e-3, 1 - 1e-3)
    write_image("full.tif", y)
    tifffile.imwrite("part.tif", (black + span * y[0]).numpy().astype(dtype))
    assert cli("restore full.tif -o out").status == cli(f"restore part.tif -o out {options}").status == 0
    result = tifffile.imread("out/part.tif")
    assert result.dtype == dtype
    assert psnr((torch.tensor(result.astype("f4"))[None] - black) / span, clean) > quality("out/full.tif", clean) - 0.3


def test_clipped_blacks_stay_black(cli):
    write_image("y.png", noisy(torch.full((1, 64, 64), 0.04), 40))
    cli("restore y.png -o x.png --sigma 40")
    assert read_image("y.png").pixels.mean() > 0.08
    assert float(read_image("x.png").pixels.mean()) == pytest.approx(0.04, abs=0.015)


def test_gray_stored_as_rgb_is_gray(cli, gray):
    y = noisy(gray)
    write_image("in/one.png", y)
    write_image("in/three.webp", y.expand(3, -1, -1))
    cli("restore in -o out")
    assert torch.equal(read_image("out/three.webp").pixels, read_image("out/one.png").pixels.expand(3, -1, -1))


def test_a_gray_model_serves_colour_better_than_rgb_one_by_one(cli, color):
    y = noisy(color)
    write_image("y.npy", y)
    cli("restore y.npy -o x.npy --model fast-gray --sigma 25")
    assert quality("x.npy", color) > psnr(ts.load("fast-gray")(y[:, None], 25 / 255)[:, 0], color)


def test_every_ink_and_page_is_restored(cli, color, gray):
    clean = 0.2 + 0.6 * torch.cat([color, gray]).permute(1, 2, 0).expand(2, -1, -1, -1)
    tifffile.imwrite("y.tif", (255 * noisy(clean, 15)).clamp(0, 255).byte().numpy(), photometric="separated")
    assert "2 pages" in cli("restore y.tif -o x.tif").out
    errors = (torch.tensor(tifffile.imread("x.tif")) - 255 * clean).square().mean((1, 2)).sqrt()
    assert errors.shape == (2, 4) and errors.max() < 9


@pytest.mark.parametrize("shape", [(1, 1, 1), (3, 1, 1), (3, 2, 7), (1, 9, 1)])
@pytest.mark.parametrize("options", ["", "--kernel k.txt", "--factor 3"])
def test_tiny_images(cli, shape, options):
    Path("k.txt").write_text("1 2 1\n2 4 2\n1 2 1")
    write_image("y.png", torch.rand(shape))
    assert cli(f"restore y.png -o x.png {options}").status == 0
    scale = 3 if "factor" in options else 1
    assert read_image("x.png").pixels.shape == (shape[0], scale * shape[1], scale * shape[2])


@pytest.mark.parametrize(("sigma", "message"), [(0.1, "give 25.5"), (90, "above the trained range")])
def test_sigma_outside_the_trained_range_is_pointed_out(cli, small, sigma, message):
    status, _, err = cli(f"restore a.png -o b.png --sigma {sigma}")
    assert (status, err.count("\n")) == (0, 1) and message in err


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("gone.png -o b.png", "gone.png: No such file"),
        ("notes.txt -o b.png", "notes.txt: is not a PNG"),
        ("nan.npy -o b.png", "nan.npy: The image contains NaN"),
        ("a.png -o a.png", "is the input itself"),
        ("a.png -o .", "is the input itself"),
        ("a.png -o nan.npy", "exists already"),
        ("a.png -o b.xyz", "b.xyz: the extension"),
        ("a.png -o notes.txt/b.png", "not a writable folder"),
        ("a.png nan.npy -o b.png", "give a folder"),
        ("a.png -o b.png --format tif", "contradicts"),
        ("a.png -o b.png --kernel notes.txt", "notes.txt: line 1"),
        ("a.png -o m.png --mask m.png --overwrite", "another input"),
        ("a.png -o b.png --mask m.png", "a.png: the mask is 3×2 pixels, but the image is 8×8"),
        ("a.png -o b.png --mask m.png --invert-mask", "every pixel as missing"),
        ("a.png -o b.png --model nope", "nope: no such"),
        ("a.png -o b.png --model rgb.safetensors --sigma 9", "use a gray model"),
        ("a.png -o b.png --device abacus", "--device abacus"),
        ("a.png -o b.png --max-megapixels 0.00001", "a.png: 6.4e-05 megapixels"),
        ("a.png -o b.png --max-megapixels 0.0001 --factor 2", "past the limit"),
    ],
)
def test_a_failure_takes_one_line_and_changes_nothing(cli, small, line, cause):
    Path("notes.txt").write_text("hello")
    np.save("nan.npy", np.full((4, 4), np.nan))
    write_image("m.png", torch.ones(1, 2, 3))
    ts.save(FastRestorer(3, filters=4, widths=(4,), blocks=(1,), depth=1), "rgb.safetensors")
    before = contents()
    status, out, err = cli(f"restore {line}")
    assert status != 0 and (out, err.count("\n")) == ("", 1)
    assert cause in err
    assert contents() == before


def test_overwriting_on_request(cli, small):
    before = contents()
    assert cli("restore a.png -o a.png --overwrite --sigma 40").status == 0
    assert contents().keys() == before.keys() and contents() != before


def test_one_bad_file_does_not_stop_a_folder(cli):
    for name in ("in/a é.PNG", "in/sub/z.jpg"):
        write_image(name, torch.rand(1, 8, 8))
    Path("in/bad.png").write_text("no")
    Path("in/notes.txt").write_text("stray")
    for _ in range(2):
        status, _, err = cli("restore in -o in/out --overwrite --sigma 20")
        assert status == 1 and "bad.png" in err and "1 of 3 files failed" in err
        assert sorted(p.as_posix() for p in Path("in/out").rglob("*.*")) == ["in/out/a é.PNG", "in/out/sub/z.jpg"]


def test_outputs_never_collide(cli):
    names = ["x/a.png", "y/A.png", "x/a.bmp", "x/a-2.png"]
    for height, name in enumerate(names, 1):
        write_image(name, torch.rand(1, height, 4))
    assert cli("restore -o out --format png --overwrite", *names, names[0]).status == 0
    heights = {path.name: read_image(path).pixels.shape[1] for path in Path("out").iterdir()}
    assert heights == {"a.png": 1, "A-3.png": 2, "a-4.png": 3, "a-2.png": 4}


def test_a_full_disk_leaves_the_old_output(cli, small, monkeypatch):
    Path("b.png").write_text("old")

    def save(self, path, *args, **options):
        Path(path).write_text("half")
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(Image.Image, "save", save)
    before = contents()
    status, _, err = cli("restore a.png -o b.png --overwrite --sigma 20")
    assert status == 1 and "b.png: cannot be written (No space" in err
    assert contents() == before
