import pytest
import torch
import torch.nn.functional as F
from hypothesis import given
from hypothesis import strategies as st

import torchsplit as ts
from torchsplit.imaging import gaussian_kernel, read_image, sample_paths
from torchsplit.imaging.photos.degradations import Blurred, Degradation, Masked, Reduced
from torchsplit.imaging.photos.pipeline import restore_tiled
from torchsplit.imaging.photos.quality import degrade, psnr, random_mask
from torchsplit.imaging.photos.tiles import Tiling, in_tiles


@given(st.integers(1, 200), st.integers(1, 200), st.integers(32, 90), st.integers(16, 120), st.integers(1, 3))
def test_a_local_map_is_reproduced(height, width, size, margin, scale):
    image = torch.rand(2, height, width)

    def local(window):
        return F.interpolate(F.avg_pool2d(image[None, :, window[0], window[1]], 9, 1, 4), scale_factor=scale)[0]

    tiled = in_tiles(local, (height, width), margin, scale, Tiling(size))
    torch.testing.assert_close(tiled, local((slice(None), slice(None))))


def test_tiles_that_disagree_fade_into_each_other():
    levels = iter([0.0, 1.0])
    tiled = in_tiles(lambda w: torch.full((1, 4, w[1].stop - w[1].start), next(levels)), (4, 128), 16, 1, Tiling(64))
    assert tiled.diff().abs().max() <= 1 / 16


def test_a_tile_may_lie_wholly_in_a_hole():
    hole = Masked(torch.zeros(8, 8, dtype=torch.bool))
    assert restore_tiled(ts.load("fast-gray"), torch.rand(1, 8, 8), 0.0, hole).isfinite().all()


def test_margin_grows_with_the_largest_hole():
    known = torch.ones(200, 200, dtype=torch.bool)
    assert Masked(known).margin == 32
    known[40:140, 40:140] = False
    assert 32 + 90 <= Masked(known).margin <= 32 + 120


@pytest.mark.parametrize(
    ("degradation", "sigma"),
    [
        (Degradation(), 0.1),
        (Blurred(gaussian_kernel(6, 1.2)), 0.02),
        (random_mask((48, 256), 0.5, 0), 0.02),
        (Reduced(2), 0.02),
    ],
    ids=["denoise", "deblur", "inpaint", "upscale"],
)
def test_tiles_match_the_whole_image(degradation, sigma):
    model = ts.load("fast-gray")
    y, clean = degrade(read_image(sample_paths()["camera"]).pixels[:, 140:188, 128:384], sigma, degradation, 0)
    counts = []
    tiling = Tiling(128 // degradation.scale, lambda windows: counts.append(len(windows)) or windows)
    tiled = restore_tiled(model, y, sigma, degradation, tiling=tiling)
    whole = restore_tiled(model, y, sigma, degradation)
    assert counts == [2]
    assert psnr(tiled, clean) == pytest.approx(psnr(whole, clean), abs=0.02)
    assert (tiled - whole).abs().max() < 3 / 255
