import numpy as np
import pytest
import torch
from PIL import Image
from torchvision.transforms import v2

from tests.training.toys import write_images
from torchsplit.imaging import read_image, to_gray
from torchsplit.training import ImageData
from torchsplit.training.patches import BatchNumbers, compact


def ready(folder, **options):
    data = ImageData(folder, **{"patch_size": 16, "batch_size": 4, "batches_per_epoch": 3} | options)
    data.setup("fit")
    return data


def patches(data):
    return torch.cat(list(data.train_dataloader()))


def test_patches_are_cut_from_training_images_and_never_from_the_held_out_one(tmp_path):
    for n, value in enumerate([10, 100, 200]):
        Image.new("L", (20, 30), value).save(tmp_path / f"{n}.png")
    data = ready(tmp_path)
    assert (patches(data) * 255).round().unique().tolist() == [100, 200]
    assert [round(float(image.mean()) * 255) for image in data.val_dataloader()] == [10]


@pytest.mark.parametrize("channels", [1, 3])
def test_a_patch_holds_the_pixels_of_the_file(tmp_path, channels):
    folder = write_images(tmp_path, count=1, size=16)
    pixels = read_image(folder / "0.png").pixels
    expected = to_gray(pixels) if channels == 1 else pixels
    plain = patches(ready(folder, validation_folder=folder, channels=channels, symmetries=False))
    torch.testing.assert_close(plain, expected.expand_as(plain))
    turned = patches(ready(folder, validation_folder=folder, channels=channels, batch_size=30))
    assert len(turned.unique(dim=0)) == 8


@pytest.mark.parametrize("channels", [1, 3])
def test_odd_folders_work(tmp_path, channels):
    Image.new("RGBA", (1, 1), (9, 80, 200, 255)).save(tmp_path / "one pixel é.PNG")
    Image.new("L", (50, 3), 7).save(tmp_path / "strip.bmp")
    Image.fromarray(np.arange(0, 64000, 160, dtype=np.uint16).reshape(20, 20)).save(tmp_path / "deep.png")
    (tmp_path / "notes.txt").write_text("stray")
    (tmp_path / "broken.png").write_bytes(b"\x89PNG\r\n")
    with pytest.warns(UserWarning, match="broken.png"):
        data = ready(tmp_path, validation_folder=tmp_path, channels=channels, min_scale=0.5)
    assert patches(data).shape == (12, channels, 16, 16)
    assert [image.shape[1] for image in data.val_dataloader()] == [channels] * 3


def test_only_lossless_images_are_held_as_bytes():
    assert compact(torch.arange(256).view(1, 16, 16) / 255).dtype == torch.uint8
    for pixels in [torch.arange(256).view(1, 16, 16) / 65535, torch.full((1, 2, 2), 2.0)]:
        assert torch.equal(compact(pixels), pixels)


def test_patches_depend_on_the_seed_alone(images):
    options = {"transform": v2.ColorJitter(0.5), "min_scale": 0.5}
    first = patches(ready(images, **options))
    torch.manual_seed(123)
    assert torch.equal(first, patches(ready(images, cache_megabytes=0, **options)))
    for change in [{"seed": 1}, {"transform": None}, {"min_scale": 1.0}]:
        assert not torch.equal(first, patches(ready(images, **options | change)))


def test_no_two_processes_or_epochs_share_a_batch():
    numbers = []
    for rank in range(2):
        sampler = BatchNumbers(3, rank, 2, taken=iter([0, 3]).__next__)
        numbers += [*sampler, *sampler]
    assert sorted(numbers) == list(range(12))


def test_validation_is_cropped_and_limited_and_the_test_is_whole(images):
    data = ready(images, validation_folder=images, validation_crop=24, validation_images=2)
    assert [image.shape for image in data.val_dataloader()] == [(1, 1, 24, 24)] * 2
    assert [image.shape for image in data.test_dataloader()] == [(1, 1, 40, 40)] * 2


def test_folders_that_cannot_serve_are_refused(tmp_path):
    with pytest.raises(FileNotFoundError, match="absent"):
        ImageData(tmp_path / "absent")
    with pytest.raises(ValueError, match="holds no"):
        ready(tmp_path)
    with pytest.raises(ValueError, match="one image"):
        ready(write_images(tmp_path, count=1))


@pytest.mark.parametrize("option", [{"patch_size": 0}, {"channels": 2}, {"min_scale": 2}, {"validation_images": 0}])
def test_bad_options_are_named(option):
    with pytest.raises(ValueError, match=next(iter(option))):
        ImageData(**option)
