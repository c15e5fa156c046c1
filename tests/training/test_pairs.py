"""The gain and offset from measured inputs to their targets."""

import numpy as np
import pytest
import tifffile
from scipy.ndimage import gaussian_filter

from torchsplit.training import ImagePairs

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def units(folder, make):
    rng = np.random.default_rng(0)
    for name in ("in", "truth"):
        (folder / name).mkdir()
    for n in range(5):
        scene = np.clip(0.5 + 3 * gaussian_filter(rng.normal(size=(160, 160)), 4), 0.02, 1)
        for name, image in zip(("in", "truth"), make(rng, scene), strict=True):
            tifffile.imwrite(folder / name / f"{n}.tif", image.astype("f4"))
    data = ImagePairs(folder / "in", folder / "truth")
    data.setup("fit")
    return data.units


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


@pytest.mark.parametrize("make", [lambda _, s: (s, 1 - s), lambda _, s: (np.stack([s, s]), np.stack([3 * s, s]))])
def test_targets_that_no_gain_explains_are_named(make, tmp_path):
    with pytest.warns(UserWarning, match="one positive gain"):
        units(tmp_path, make)
