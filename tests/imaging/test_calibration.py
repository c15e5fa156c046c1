import pytest
import torch

from torchsplit.imaging.calibration import conformal_factor, images_needed


@pytest.mark.parametrize("coverage", [0.5, 0.8, 0.9])
def test_the_factor_is_the_least_that_the_theorem_accepts(coverage):
    batches = [torch.rand(7, 2, 3), 3 * torch.rand(9, 11).round(decimals=1)]
    images = [image for batch in batches for image in batch]

    def bound(factor):
        return (sum((image > factor).double().mean() for image in images) + 1) / (len(images) + 1)

    candidates = torch.cat([image.flatten() for image in images])
    assert conformal_factor(iter(batches), coverage) == min(
        value for value in candidates if bound(value) <= 1 - coverage + 1e-12
    )


def test_new_images_are_covered_though_their_pixels_err_together():
    scores = torch.randn(400, 13, 1).exp() * (1 + 0.1 * torch.rand(400, 13, 5))
    covered = torch.stack([(trial[0] <= conformal_factor([trial[1:]], 0.8)).double().mean() for trial in scores])
    assert 0.77 < covered.mean() < 0.88


@pytest.mark.parametrize(("coverage", "needed"), [(0.9, 9), (0.95, 19), (0.99, 99), (0.7, 3)])
def test_too_few_images_are_refused(coverage, needed):
    assert images_needed(coverage) == needed
    scores = torch.rand(needed, 50)
    assert conformal_factor([scores], coverage) <= scores.max()
    with pytest.raises(ValueError, match=f"at least {needed} calibration images, but got {needed - 1}"):
        conformal_factor([scores[1:]], coverage)


@pytest.mark.parametrize(
    ("score", "coverage", "message"),
    [(torch.nan, 0.5, "NaN"), (torch.inf, 0.5, "No finite"), (1.0, 90, "between 0 and 1")],
)
def test_bad_input_is_named(score, coverage, message):
    with pytest.raises(ValueError, match=message):
        conformal_factor([torch.full((4, 2), score)], coverage)
