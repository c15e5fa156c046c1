import struct
import zlib

import imagecodecs
import numpy as np
import pytest
import tifffile
import torch
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image, ImageCms, ImageOps, PngImagePlugin

from torchsplit.imaging import find_images, read_image, read_pages, sample_paths, to_gray, write_image

PROFILE = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()


def samples(shape, dtype):
    values = np.random.default_rng(0).random(shape)
    values.flat[0] = 1
    return values.astype(dtype) if np.dtype(dtype).kind == "f" else (values * np.iinfo(dtype).max).astype(dtype)


def save(path, array):
    """Write with the libraries alone."""
    if path.suffix == ".npy":
        np.save(path, array)
    elif path.suffix == ".tif":
        channels = np.atleast_3d(array).shape[2]
        extra = ["unassalpha"] if channels in (2, 4) else None
        tifffile.imwrite(path, array, photometric="rgb" if channels > 2 else "minisblack", extrasamples=extra)
    elif array.dtype == np.uint16:
        path.write_bytes(imagecodecs.png_encode(array))
    else:
        Image.fromarray(array).save(path, lossless=True, exact=True)
    return path


def stored(path):
    if path.suffix == ".png":
        return imagecodecs.png_decode(path.read_bytes())
    return {".npy": np.load, ".tif": tifffile.imread}.get(path.suffix, lambda p: np.asarray(Image.open(p)))(path)


def copy(path, suffix=None):
    target = path.with_name("copy" + (suffix or path.suffix))
    write_image(target, read_pages(path))
    return target


LOSSLESS = [
    *[(".png", dtype, channels) for dtype in ("u1", "u2") for channels in (1, 2, 3, 4)],
    *[(suffix, dtype, c) for suffix in (".tif", ".npy") for dtype in ("u1", "u2", "f4") for c in (1, 2, 3, 4)],
    (".tif", "i2", 1),
    (".tif", "f2", 1),
    (".bmp", "u1", 1),
    (".bmp", "u1", 3),
    (".webp", "u1", 3),
    (".webp", "u1", 4),
]


@pytest.mark.parametrize(("suffix", "dtype", "channels"), LOSSLESS)
def test_values_are_read_right_and_written_back_unchanged(tmp_path, suffix, dtype, channels):
    array = samples((7, 5, channels) if channels > 1 else (7, 5), dtype)
    path = save(tmp_path / f"é a{suffix}", array)
    colors = np.atleast_3d(array)[..., : channels if suffix == ".npy" else 3 if channels > 2 else 1]
    pixels = read_image(path).pixels
    assert pixels.dtype == torch.float32
    np.testing.assert_allclose(pixels.permute(1, 2, 0), colors / float(array.max()), atol=1e-3)
    result = stored(copy(path))
    assert result.dtype == array.dtype
    np.testing.assert_array_equal(result, array)


@given(st.integers(1, 5), st.integers(1, 5), st.sampled_from([1, 3]), st.sampled_from([".png", ".tif", ".bmp", ".npy"]))
def test_tensors_of_any_size_round_trip(tmp_path, height, width, channels, suffix):
    image = torch.randint(256, (channels, height, width)) / 255
    write_image(tmp_path / f"a{suffix}", image, overwrite=True)
    torch.testing.assert_close(read_image(tmp_path / f"a{suffix}").pixels, image)


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize("suffix", [".png", ".jpg", ".webp", ".tif"])
def test_orientation_is_what_a_viewer_shows(tmp_path, suffix, orientation):
    exif = Image.Exif()
    exif[274], exif[271] = orientation, "maker"
    path = tmp_path / f"a{suffix}"
    Image.fromarray(samples((6, 9, 3), "u1")).save(path, exif=exif, lossless=True)
    shown = np.asarray(ImageOps.exif_transpose(Image.open(path)))
    result = Image.open(copy(path, ".png"))
    np.testing.assert_array_equal(ImageOps.exif_transpose(result), shown)
    assert suffix == ".tif" or result.getexif()[271] == "maker"


@pytest.mark.parametrize("suffix", [".png", ".jpg", ".webp", ".tif"])
def test_profile_and_resolution_are_kept(tmp_path, suffix):
    path = tmp_path / f"a{suffix}"
    Image.fromarray(samples((6, 9, 3), "u1")).save(path, icc_profile=PROFILE, dpi=(300, 300))
    with Image.open(copy(path)) as result:
        assert result.info["icc_profile"] == PROFILE
        assert suffix == ".webp" or result.info["dpi"] == pytest.approx((300, 300), abs=0.01)


def test_sixteen_bit_colour_png_keeps_its_profile(tmp_path):
    array = samples((6, 9, 3), "u2")
    tifffile.imwrite(tmp_path / "a.tif", array, iccprofile=PROFILE)
    result = copy(tmp_path / "a.tif", ".png")
    np.testing.assert_array_equal(stored(result), array)
    assert read_image(result).source.profile == PROFILE


def test_damaged_exif_does_not_cost_the_image(tmp_path):
    Image.new("L", (3, 3), 255).save(tmp_path / "a.png", exif=b"Exif\0\0nonsense")
    with pytest.warns(UserWarning, match="EXIF data is damaged"):
        assert read_image(tmp_path / "a.png").pixels.min() == 1


def test_png_keeps_gamma_and_text(tmp_path):
    chunks = PngImagePlugin.PngInfo()
    chunks.add(b"gAMA", struct.pack(">I", 45455))
    chunks.add_text("Author", "Zoë")
    Image.new("L", (3, 3)).save(tmp_path / "a.png", pnginfo=chunks)
    with Image.open(copy(tmp_path / "a.png")) as result:
        assert (result.info["gamma"], result.info["Author"]) == (0.45455, "Zoë")


@pytest.mark.parametrize(
    ("mode", "suffix", "options"),
    [
        *[(mode, suffix, {}) for mode in "P1" for suffix in (".png", ".bmp", ".tif")],
        *[("RGB", ".tif", {"compression": kind}) for kind in ("tiff_lzw", "jpeg")],
        ("P", ".png", {"transparency": 0}),
        ("1", ".tif", {"compression": "group4"}),
    ],
)
def test_palettes_bilevel_and_compression_look_the_same(tmp_path, mode, suffix, options):
    path = tmp_path / f"a{suffix}"
    Image.fromarray(samples((16, 16, 3), "u1")).convert(mode).save(path, **options)
    with Image.open(path) as before, Image.open(copy(path)) as after:
        np.testing.assert_allclose(np.asarray(after.convert("RGBA"), int), before.convert("RGBA"), atol=1)


def test_white_is_zero_tiff(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", np.array([[0, 255]], "u1"), photometric="miniswhite")
    assert read_image(tmp_path / "a.tif").pixels.tolist() == [[[1, 0]]]


def test_bmp_keeps_alpha(tmp_path):
    array = samples((4, 5, 4), "u1")
    np.testing.assert_array_equal(stored(copy(save(tmp_path / "a.png", array), ".bmp")), array)


@pytest.mark.parametrize("suffix", [".jpg", ".tif"])
def test_cmyk_reads_as_rgb_and_stays_cmyk(tmp_path, suffix):
    image, path = Image.new("CMYK", (8, 8), (200, 100, 0, 50)), tmp_path / f"a{suffix}"
    image.save(path)
    np.testing.assert_allclose(255 * read_image(path).pixels.permute(1, 2, 0), image.convert("RGB"), atol=2)
    np.testing.assert_allclose(stored(copy(path)).astype(int), image, atol=2)
    with pytest.warns(UserWarning, match="CMYK becomes RGB"):
        np.testing.assert_allclose(stored(copy(path, ".png")).astype(int), image.convert("RGB"), atol=2)


@pytest.mark.parametrize("shape", [(9,), (6, 7, 1), (1, 6, 7), (3, 6, 7), (5, 6, 7), (2, 3, 6, 7), (2, 6, 7, 3)])
def test_arrays_keep_their_layout(tmp_path, shape):
    array = samples(shape, ">f4")
    np.testing.assert_array_equal(stored(copy(save(tmp_path / "a.npy", array))), array)


@pytest.mark.parametrize(
    ("shape", "options"),
    [
        ((5, 6, 7), {}),
        ((2, 2, 6, 7), {"imagej": True}),
        ((2, 6, 7), {"ome": True}),
        ((3, 6, 7), {"photometric": "rgb", "planarconfig": "separate"}),
    ],
)
def test_tiff_stacks_keep_their_shape(tmp_path, shape, options):
    array = samples(shape, "u2")
    tifffile.imwrite(tmp_path / "a.tif", array, **options)
    np.testing.assert_array_equal(stored(copy(tmp_path / "a.tif")), array)


def test_pages_of_different_sizes(tmp_path):
    Image.new("L", (3, 4), 7).save(tmp_path / "a.tif", save_all=True, append_images=[Image.new("RGB", (5, 2))])
    assert [tuple(p.pixels.shape) for p in read_pages(copy(tmp_path / "a.tif"))] == [(1, 4, 3), (3, 2, 5)]
    with pytest.raises(ValueError, match="holds one page"):
        copy(tmp_path / "a.tif", ".png")


@pytest.mark.parametrize(
    ("dtype", "top", "white"),
    [
        ("u1", 40, 255),
        ("u2", 4000, 4095),
        ("u2", 900, 1023),
        ("u2", 20000, 65535),
        ("i8", 250, 255),
        ("f4", 1.4, 1),
        ("f4", 0.01, 1),
        ("f8", 300, 255),
        ("f4", 4000, 4095),
    ],
)
def test_white_level(tmp_path, dtype, top, white):
    path = save(tmp_path / "a.npy", (top * samples((9, 9), "f8")).astype(dtype))
    assert read_image(path).white == white
    assert float(read_image(path, white=top).pixels.max()) == pytest.approx(1)
    np.testing.assert_allclose(stored(copy(path)), stored(path), rtol=1e-6)


def test_a_poorer_format_says_what_it_drops(tmp_path):
    path = save(tmp_path / "a.png", np.full((8, 8, 4), [2048, 2048, 2048, 65535], "u2"))
    with pytest.warns(UserWarning, match="alpha is dropped and uint16 samples become uint8"):
        assert (stored(copy(path, ".jpg")) == 128).all()


@pytest.mark.parametrize("suffix", [".png", ".jpg", ".bmp", ".webp", ".tif", ".npy"])
@pytest.mark.parametrize("share", [0, 0.005, 0.6])
def test_truncated_files_are_named(tmp_path, suffix, share):
    path = save(tmp_path / f"cut{suffix}", samples((40, 40, 3), "u1"))
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(ValueError, match=f"cut{suffix}: "):
        read_image(path)


def test_a_stack_that_lost_pages_is_refused(tmp_path):
    path = tmp_path / "a.tif"
    with tifffile.TiffWriter(path) as file:
        for page in samples((5, 30, 30), "u1"):
            file.write(page, metadata=None)
    with tifffile.TiffFile(path) as file:
        end = file.pages[3].offset
    path.write_bytes(path.read_bytes()[:end])
    with pytest.raises(ValueError, match="truncated"):
        read_pages(path)


@pytest.mark.parametrize(
    ("array", "cause"),
    [
        (np.full((3, 3), np.nan), "NaN"),
        (np.zeros((3, 3), complex), "real numbers"),
        (np.zeros((5, 5, 5, 5)), "shape"),
        (np.zeros((0, 5)), "no pixels"),
        (np.array([[{}]]), "object"),
    ],
)
def test_arrays_that_are_not_images(tmp_path, array, cause):
    with pytest.raises(ValueError, match=f"a.npy: .*{cause}"):
        read_image(save(tmp_path / "a.npy", array))


def test_animation_is_refused(tmp_path):
    Image.new("L", (3, 3)).save(tmp_path / "a.png", save_all=True, append_images=[Image.new("L", (3, 3), 9)])
    with pytest.raises(ValueError, match="animation"):
        read_image(tmp_path / "a.png")


def test_size_is_refused_from_the_header(tmp_path):
    path = save(tmp_path / "a.png", samples((4, 4), "u1"))
    data = bytearray(path.read_bytes())
    data[16:24] = struct.pack(">II", 30_000, 30_000)
    data[29:33] = struct.pack(">I", zlib.crc32(data[12:29]))
    path.write_bytes(data)
    with pytest.raises(ValueError, match="900 megapixels is past the limit of 200"):
        read_image(path)


@pytest.mark.parametrize("suffix", [".jpg", ".bmp", ".webp", ".tif", ".npy"])
def test_size_limit_is_adjustable(tmp_path, suffix):
    with pytest.raises(ValueError, match="past the limit"):
        read_image(save(tmp_path / f"a{suffix}", samples((40, 40), "u1")), max_megapixels=0.001)


def test_content_decides_the_format(tmp_path):
    path = save(tmp_path / "a.png", samples((4, 4), "u1")).rename(tmp_path / "a.JPG")
    assert read_image(path).pixels.shape == (1, 4, 4)


def test_finding_images(tmp_path):
    for name in ("b.PNG", "a é.jpeg", "sub/c.tif", "notes.txt", "._b.PNG", ".cache/d.png", "empty/Thumbs.db"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).touch()
    assert [p.name for p in find_images(tmp_path)] == ["a é.jpeg", "b.PNG", "c.tif"]
    with pytest.raises(ValueError, match="holds no"):
        find_images(tmp_path / "empty")
    with pytest.raises(FileNotFoundError):
        find_images(tmp_path / "missing")


def test_writing_refuses_to_overwrite_or_to_save_nan(tmp_path):
    write_image(tmp_path / "a.png", torch.zeros(1, 2, 2))
    with pytest.raises(FileExistsError):
        write_image(tmp_path / "a.png", torch.ones(1, 2, 2))
    with pytest.raises(ValueError, match="NaN"):
        write_image(tmp_path / "a.png", torch.full((1, 2, 2), torch.nan), overwrite=True)
    assert not stored(tmp_path / "a.png").any()


def test_float_formats_do_not_clip_a_tensor(tmp_path):
    image = torch.randn(1, 4, 4)
    write_image(tmp_path / "a.tif", image)
    np.testing.assert_array_equal(stored(tmp_path / "a.tif"), image[0])


def test_gray_is_pillows():
    path = sample_paths()["chelsea"]
    with Image.open(path) as image:
        np.testing.assert_allclose(255 * to_gray(read_image(path).pixels)[0], image.convert("L"), atol=0.51)
