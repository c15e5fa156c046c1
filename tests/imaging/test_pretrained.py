import pytest
import torch

import torchsplit as ts
from torchsplit.bundled import bundled
from torchsplit.imaging.photos.degradations import Blurred, Degradation, Reduced
from torchsplit.imaging.photos.pipeline import restore_tiled
from torchsplit.imaging.photos.quality import random_mask, score
from torchsplit.training.config import read_config

NAMES = [
    "fast-gray",
    "fast-color",
    "firm-gray",
    "stable-gray",
    "stable-color",
    "prox-gray",
    "adaptive-gray",
    "adaptive-color",
]


def gain(name, sigma, degradation):
    model = ts.load(name)
    clean = ts.imaging.read_image(ts.imaging.sample_paths()["astronaut"]).pixels[:, 80:128, 180:228]
    clean = clean if model.channels == 3 else ts.imaging.to_gray(clean)
    before, after = score(
        lambda y: restore_tiled(model, y, sigma / 255, degradation), clean, sigma / 255, degradation, 0
    )
    return after - before


@pytest.mark.parametrize("name", NAMES)
def test_a_model_is_small_and_comes_with_its_card_and_config(name):
    info = ts.imaging.checkpoint_info(name)
    restorer = read_config(bundled("configs", ".yaml")[name])["model"]["restorer"]
    assert info.path.stat().st_size < 5e6
    assert ts.load(name).guarantee in " ".join(info.path.with_suffix(".md").read_text(encoding="utf-8").split())
    assert (restorer["class_path"].split(".")[-1], restorer["init_args"]) == (info.architecture, info.keywords)


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize(("sigma", "least"), [(5, 1.5), (25, 7.5), (50, 10.0)])
def test_a_model_denoises_across_its_range(name, sigma, least):
    assert gain(name, sigma, Degradation()) > least


@pytest.mark.parametrize("name", ["fast-color", "firm-gray", "stable-gray", "prox-gray", "adaptive-gray"])
@pytest.mark.parametrize(
    ("degradation", "least"),
    [(Blurred(ts.imaging.gaussian_kernel(7, 1.2)), 2.5), (random_mask((48, 48), 0.5, 0), 20.0), (Reduced(2), 0.5)],
)
def test_a_model_undoes_operators_that_it_was_not_trained_on(name, degradation, least):
    assert gain(name, 2.55, degradation) > least


@pytest.mark.parametrize("name", NAMES)
@torch.no_grad()
def test_the_border_of_a_flat_area_is_cleaned_too(name):
    model = ts.load(name)
    error = model(0.9 + 0.1 * torch.randn(2, model.channels, 24, 24), 0.1) - 0.9
    border = torch.cat([error[..., [0, -1], :], error[..., [0, -1]].mT])
    assert border.square().mean().sqrt() < 0.03
