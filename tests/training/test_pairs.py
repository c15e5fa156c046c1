"""The gain and offset from measured inputs to their targets."""

import json

import numpy as np
import pytest
import tifffile
import torch
from scipy.ndimage import gaussian_filter

import torchsplit as ts
from torchsplit.storage.checkpoint import write_checkpoint
from torchsplit.storage.header import read_metadata
from torchsplit.training import ImagePairs

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def pairs(folder, make, **layout):
    rng = np.random.default_rng(0)
    for name in ("in", "truth"):
        (folder / name).mkdir()
    for n in range(5):
        scene = np.clip(0.5 + 3 * gaussian_filter(rng.normal(size=(160, 160)), 4), 0.02, 1)
        for name, image in zip(("in", "truth"), make(rng, scene), strict=True):
            tifffile.imwrite(folder / name / f"{n}.tif", image.astype("f4"), **layout)
    data = ImagePairs(folder / "in", folder / "truth")
    data.setup("fit")
    return data


def units(folder, make, **layout):
    return pairs(folder, make, **layout).units


def hot(image):
    image[5::40, 7::40] = 65535
    return image


@pytest.mark.parametrize(
    ("make", "gain", "black", "error"),
    [
        (lambda rng, s: (hot(rng.poisson(600 * s) + 100), 30000 * s), 50, 100, 0.01),
        (lambda rng, s: (rng.poisson(s) + rng.normal(100, 2, s.shape), 30000 * s), 30000, 100, 0.15),
        (lambda rng, s: (rng.poisson(3000 * s), 3210 * s), 1.07, 0, 0.005),
        (lambda rng, s: (rng.poisson(2 * s), rng.poisson(2 * s)), 1, 0, 0),
        (lambda rng, s: (gaussian_filter(s, 2), s), 1, 0, 0),
    ],
    ids=["hot pixels", "one photon", "a slight gain", "noisy targets", "blur"],
)
def test_the_gain_is_found_whatever_the_noise(make, gain, black, error, tmp_path):
    found = units(tmp_path, make)
    assert found.gain == pytest.approx(gain, rel=error)
    assert -found.offset / found.gain == pytest.approx(black, rel=0.02, abs=5 * (gain != 1))


@pytest.mark.parametrize("make", [lambda _, s: (s, 1 - s), lambda rng, s: (s, rng.uniform(1, 3) * s)])
def test_targets_that_no_gain_explains_are_named(make, tmp_path):
    with pytest.warns(UserWarning, match="one positive gain"):
        units(tmp_path, make)


def test_a_hot_pixel_is_not_white_and_reaches_no_network(tmp_path):
    data = pairs(tmp_path, lambda _, s: (hot(600 * s + 100), s))
    y, target = next(iter(data.test_dataloader()))
    assert data.units.white == pytest.approx(700) and (y - target).abs().max() < 1e-3
    write_checkpoint(torch.nn.Identity(), tmp_path / "m.safetensors", {}, {}, data.units._asdict())
    job = ts.imaging.RestoreJob(model=tmp_path / "m.safetensors", model_class="torch.nn.Identity")
    with pytest.warns(UserWarning, match="taken for hot"):
        ts.imaging.restore_file(tmp_path / "in/0.tif", tmp_path / "x.tif", job)
    np.testing.assert_allclose(tifffile.imread(tmp_path / "x.tif"), tifffile.imread(tmp_path / "truth/0.tif"), atol=0.1)


def test_channels_that_are_alike_or_blank_share_their_gain(tmp_path):
    def make(rng, s):
        light = np.stack([s, 0.1 * s.T, 0 * s], 2)
        return rng.poisson(20 * light) + rng.normal(100, 2, light.shape), rng.poisson(1000 * light)

    assert units(tmp_path, make, photometric="rgb").gain == pytest.approx(50, rel=0.02)


@pytest.mark.parametrize(
    ("arrange", "layout"),
    [
        (lambda x: x, {"photometric": "minisblack"}),
        (lambda x: x.transpose(1, 2, 0), {"photometric": "rgb"}),
        (lambda x: np.stack([x, x[:, ::-1]]), {"imagej": True, "metadata": {"axes": "ZCYX"}}),
        (lambda x: np.stack([x, x[:, ::-1]], 1), {"ome": True, "metadata": {"axes": "CZYX"}}),
    ],
    ids=["pages", "RGB", "ImageJ", "OME"],
)
def test_each_channel_is_written_with_its_own_gain(arrange, layout, tmp_path):
    def make(_, s):
        light = np.stack([s, s.T, s[::-1]])
        return arrange(600 * light + 100), arrange(np.array([30000, 10000, 11000])[:, None, None] * light)

    found, model, path = units(tmp_path, make, **layout), torch.nn.Identity(), tmp_path / "m.safetensors"
    for gain, offset, format in [(2.0, 0.0, 2), (found.gain, found.offset, 3)]:
        write_checkpoint(model, path, {}, {}, {"white": found.white, "gain": gain, "offset": offset})
        assert json.loads(read_metadata(path)[0]["torchsplit"])["format"] == format
    job = ts.imaging.RestoreJob(model=path, model_class="torch.nn.Identity")
    ts.imaging.restore_file(tmp_path / "in/0.tif", tmp_path / "x.tif", job)
    np.testing.assert_allclose(tifffile.imread(tmp_path / "x.tif"), tifffile.imread(tmp_path / "truth/0.tif"), atol=1)
    tifffile.imwrite(tmp_path / "gray.tif", np.ones((8, 8), "f4"))
    with pytest.raises(ValueError, match="each of 3 channels, but the file has 1"):
        ts.imaging.restore_file(tmp_path / "gray.tif", tmp_path / "y.tif", job)
