"""Runs that are endless, interrupted, validated on several sets, or in half precision."""

import errno
import itertools
import sys

import pytest
import torch
from lightning.pytorch.callbacks import LambdaCallback
from lightning.pytorch.loggers import CSVLogger
from torch import nn
from torch.testing import assert_close
from torch.utils.data import DataLoader, IterableDataset

import torchsplit as ts
from tests.training.toys import Smoother, trainer
from torchsplit.training import Checkpoints, ImageData, NetworkModule, RestorationModule, fit
from torchsplit.training.command import TrainingCLI

X = torch.eye(3)
BATCH = X, X.sum(1, keepdim=True)
TOY = "model:\n  restorer: {class_path: tests.training.toys.Smoother}\n"


class Endless(IterableDataset):
    def __iter__(self):
        return itertools.repeat(BATCH)


def loader(*batches):
    return DataLoader(batches or Endless(), batch_size=None)


def linear(**options):
    torch.manual_seed(0)
    return NetworkModule(nn.Linear(3, 1, bias=False), **options)


def crash_at(step):
    def crash(trainer, *_):
        if trainer.global_step == step:
            raise ZeroDivisionError

    return LambdaCallback(on_train_batch_start=crash)


@pytest.mark.parametrize(
    ("options", "saved"),
    [({}, 4), ({"val_check_interval": 3}, 6), ({"accumulate_grad_batches": 2}, 4), ({"precision": "bf16-true"}, 4)],
)
def test_an_endless_run_resumes_to_the_weights_of_an_unbroken_one(options, saved, tmp_path):
    loaders = [loader(), loader(BATCH)] if "val_check_interval" in options else [loader()]
    with pytest.raises(ZeroDivisionError):
        trainer(Checkpoints(tmp_path), crash_at(7), max_steps=12, **options).fit(linear(), *loaders)
    assert torch.load(tmp_path / "last.ckpt", weights_only=True)["global_step"] == saved
    (tmp_path / ".partial-0123456789ab.ckpt").touch()
    resumed, unbroken = linear(), linear()
    again = trainer(Checkpoints(tmp_path), max_steps=12, **options)
    again.fit(resumed, *loaders, ckpt_path=tmp_path / "last.ckpt", weights_only=True)
    trainer(max_steps=12, **options).fit(unbroken, *loaders)
    assert_close(resumed.net.weight, unbroken.net.weight, rtol=0, atol=0)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["best.safetensors", "last.ckpt", "last.safetensors"]


def test_a_checkpoint_within_an_epoch_resumes_on_the_same_patches(images, tmp_path):
    def run(*callbacks, **options):
        torch.manual_seed(0)
        module, data = RestorationModule(Smoother()), ImageData(images, patch_size=8, batches_per_epoch=4)
        trainer(*callbacks, max_steps=10).fit(module, data, **options)
        return module.state_dict()

    with pytest.raises(ZeroDivisionError):
        run(Checkpoints(tmp_path, minutes=0), crash_at(6))
    assert torch.load(tmp_path / "last.ckpt", weights_only=True)["global_step"] == 6
    assert_close(run(Checkpoints(tmp_path), ckpt_path=tmp_path / "last.ckpt"), run(), rtol=0, atol=0)


def test_the_score_of_several_validation_loaders_is_their_mean(tmp_path):
    module, other = linear(), (X, 5 * BATCH[1])
    trainer(Checkpoints(tmp_path), max_epochs=2).fit(module, loader(BATCH), [loader(BATCH, BATCH), loader(other)])
    expected = sum(nn.functional.mse_loss(module(x), target) for x, target in (BATCH, other)) / 2
    notes = ts.imaging.checkpoint_info(tmp_path / "last.safetensors").provenance
    assert notes["validation_loss"] == pytest.approx(float(expected), rel=1e-4)


def test_the_average_of_half_precision_weights_keeps_moving():
    module, seen = linear(learning_rate=0.02, warmup_steps=0), []
    watch = LambdaCallback(on_train_batch_end=lambda *_: seen.append(module.net.weight.detach().double()))
    trainer(watch, max_steps=150, precision="bf16-true").fit(module, loader())
    mean = 0
    for step, weight in enumerate(seen):
        mean = weight + min(0.99, step / (step + 10)) * (mean - weight)
    assert_close(module.average.weight.double(), mean, rtol=2**-8, atol=0)


@pytest.fixture
def arguments(images, tmp_path):
    (tmp_path / "toy.yaml").write_text(TOY)
    return [
        f"--config={tmp_path}/toy.yaml",
        f"--data.folder={images}",
        f"--out={tmp_path}/run",
        "--trainer.max_steps=1",
    ]


def test_a_full_disk_names_the_logs_and_the_denormal_flag_stays(arguments, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(CSVLogger, "save", full)
    flushes = torch.set_flush_denormal(True)
    try:
        with pytest.raises(OSError, match=r"No space.*intact.*run.logs"):
            fit(arguments)
        assert (sys.float_info.min / 2 == 0) == flushes
    finally:
        torch.set_flush_denormal(False)


def test_numbers_and_spaces_are_read_as_people_mean_them(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = "data:\xa0\n\xa0\xa0patch_size:\u202f064\xa0# px\n  \u200bfolder: a\xa0b\ntrainer: {max_time: 1:00:00:00}"
    (tmp_path / "a.yaml").write_text(TOY + text, "utf-8")
    (tmp_path / "a\xa0b").mkdir()
    options = ["--data.batch_size", "010", "--model.noise=[1e-1, 010]", "--out=007"]
    config = TrainingCLI([f"--config={tmp_path}/a.yaml", *options]).config
    assert (config.data.patch_size, config.data.batch_size, tuple(config.model.noise)) == (64, 10, (0.1, 10))
    assert (str(config.data.folder), config.out, config.trainer.max_time) == ("a\xa0b", "007", "1:00:00:00")


def test_a_run_with_a_number_that_starts_at_zero_resumes(tmp_path):
    def module():
        net = nn.Sequential(nn.Linear(3, 1), nn.Linear(1, 1))
        for layer in net:
            nn.init.zeros_(layer.bias)
        return NetworkModule(net)

    trainer(Checkpoints(tmp_path), max_steps=2).fit(module(), loader(BATCH))
    (again := trainer(max_steps=4)).fit(module(), loader(BATCH), ckpt_path=tmp_path / "last.ckpt")
    assert [group["factor"] for group in again.optimizers[0].param_groups][:2] == [1, 10] and again.global_step == 4


@pytest.mark.parametrize("name", ["2024_01", "1.10", "no"])
def test_a_folder_that_reads_as_a_number_gets_one_hint(name, tmp_path):
    (tmp_path / "a.yaml").write_text(f"{TOY}data: {{folder: {name}}}")
    with pytest.raises(ValueError, match=r"data\.folder[^(]*in quotes \(see torchsplit fit --help\)$"):
        TrainingCLI([f"--config={tmp_path}/a.yaml"])
