import copy
import math

import pytest
import safetensors.torch
import torch
from lightning.pytorch.callbacks import LambdaCallback, Timer
from torch import nn
from torch.nn.utils import parameters_to_vector as flat
from torch.utils.data import DataLoader, TensorDataset

from tests.training.toys import Smoother, trainer
from torchsplit.imaging import Denoising, read_image
from torchsplit.training import Checkpoints, ExtraTask, ImageData, RestorationModule, ValidationPictures
from torchsplit.training.schedule import budget_spent

pytestmark = pytest.mark.filterwarnings("ignore:.*(many workers|LeafSpec)")


@pytest.fixture
def data(images):
    return ImageData(images, patch_size=12, batch_size=4, batches_per_epoch=4)


def trained(data, *callbacks, steps=4, **options):
    torch.manual_seed(0)
    module = RestorationModule(Smoother(), **{"learning_rate": 0.02, "warmup_steps": 1} | options)
    trainer(*callbacks, max_steps=steps).fit(module, data)
    return module


def test_training_improves_the_test_score_in_inference_mode(data):
    before = trainer().test(RestorationModule(Smoother()), data, verbose=False)[0]["test/psnr"]
    data.batches_per_epoch = 40
    after = trainer().test(trained(data, steps=40, learning_rate=0.05), data, verbose=False)[0]["test/psnr"]
    assert after > before + 2


class Unchanged(nn.Module):
    def forward(self, y, sigma):
        return y


def test_validation_is_fixed_and_scores_the_noise_that_was_asked_for():
    gray = DataLoader(TensorDataset(torch.full((2, 1, 96, 96), 0.5), torch.zeros(2)))
    module = RestorationModule(Unchanged(), validation_noise=[5, 20])
    first, second = (trainer().validate(module, gray, verbose=False)[0] for _ in range(2))
    assert first == second
    for level in (5, 20):
        assert first[f"validation/psnr_denoising_{level}"] == pytest.approx(20 * math.log10(255 / level), abs=0.1)
    assert first["validation/psnr"] == pytest.approx(20 * math.log10(255 / 10), abs=0.1)


OPTIONS = [
    {"noise": (40, 50)},
    {"extra_tasks": [ExtraTask(Denoising(), (60, 70), share=0.9)]},
    {"loss": "l1"},
    {"loss": "log-mse"},
    {"noise_weighting": 1.0},
    {"optimizer": torch.optim.SGD},
    {"learning_rate": 0.01},
    {"rate_factors": {"first.*": 0.5}},
    {"warmup_steps": 3},
    {"final_rate": 0.5},
    {"weight_decay": 0.5},
    {"gradient_clip": 1e-6},
    {"average_decay": 0.0},
    {"seed": 1},
]


def test_every_option_has_an_effect(data):
    def weights(**option):
        return flat(trained(data, **option).restorer.parameters())

    plain = weights()
    assert torch.equal(plain, weights())
    for option in OPTIONS:
        assert not torch.equal(plain, weights(**option)), option


def test_a_rate_factor_of_zero_freezes(data):
    start = Smoother()
    end = trained(data, rate_factors={"first.*": 0}).restorer
    assert torch.equal(start.first.weight, end.first.weight)
    assert not torch.equal(start.second.weight, end.second.weight)


def test_the_rate_and_the_average_follow_their_formulas(data):
    rates, weights = [], []

    def record(trainer, module, *args):
        rates.append(trainer.optimizers[0].param_groups[0]["lr"])
        weights.append(flat(module.restorer.parameters()).detach())

    module = trained(data, LambdaCallback(on_train_batch_end=record), steps=6, final_rate=0, average_decay=0.2)
    assert rates == pytest.approx([0.01] + [0.01 * (1 + math.cos(math.pi * n / 6)) for n in range(1, 6)])
    mean = weights[0]
    for n, latest in enumerate(weights):
        decay = min(0.2, n / (n + 10))
        mean = decay * mean + (1 - decay) * latest
    torch.testing.assert_close(flat(module.restorer.parameters()), mean)


def test_a_time_budget_counts_the_time_before_a_resume():
    timer = Timer({"minutes": 100})
    timer.load_state_dict({"time_elapsed": {"train": 1500.0}})
    assert budget_spent(trainer(timer, max_steps=10)) == pytest.approx(0.25)


@pytest.mark.parametrize("fault", ["loss", "gradient", "optimiser's step", "validation output"])
def test_a_non_finite_value_stops_training_with_the_last_good_weights_intact(data, tmp_path, fault):
    module = RestorationModule(Smoother())
    kept = {}

    def poison(trainer, module, *args):
        if trainer.global_step != 6:
            return
        kept.update({path: path.read_bytes() for path in tmp_path.iterdir()})
        if fault == "gradient":
            module.restorer.first.bias.register_hook(lambda gradient: gradient * math.inf)
        elif fault == "optimiser's step":
            module.learning_rate = math.inf
        else:
            victim = module.restorer if fault == "loss" else module.average
            victim.register_forward_hook(lambda _, __, output: output * math.nan)

    with pytest.raises(FloatingPointError, match=f"The {fault} is not finite"):
        trainer(Checkpoints(tmp_path), LambdaCallback(on_train_batch_start=poison), max_steps=12).fit(module, data)
    assert len(kept) == 3
    assert kept == {path: path.read_bytes() for path in tmp_path.iterdir()}
    assert flat((module.average if fault == "optimiser's step" else module).parameters()).isfinite().all()


def test_best_stays_when_the_score_falls_and_last_moves_on(data, tmp_path):
    good = {}

    def spoil(trainer, module):
        if trainer.current_epoch == 1:
            good.update(copy.deepcopy(module.average.state_dict()))
            module.restorer.second.bias.data += 10

    module = trained(data, Checkpoints(tmp_path), LambdaCallback(on_train_epoch_start=spoil), steps=6)
    torch.testing.assert_close(safetensors.torch.load_file(tmp_path / "best.safetensors"), good)
    torch.testing.assert_close(safetensors.torch.load_file(tmp_path / "last.safetensors"), module.average.state_dict())
    with pytest.raises(FileExistsError, match="earlier run"):
        trained(data, Checkpoints(tmp_path))


def test_a_write_that_fails_leaves_the_last_checkpoint(data, tmp_path):
    def break_writing(trainer, module):
        def save_checkpoint(path, **options):
            path.write_bytes(b"half")
            raise OSError("disk full")

        if trainer.current_epoch == 1:
            trainer.save_checkpoint = save_checkpoint

    with pytest.raises(OSError, match="disk full"):
        trained(data, Checkpoints(tmp_path), LambdaCallback(on_train_epoch_start=break_writing), steps=8)
    assert torch.load(tmp_path / "last.ckpt", weights_only=True)["global_step"] == 4
    assert len(list(tmp_path.iterdir())) == 3


def test_pictures_show_the_degraded_the_restored_and_the_clean_image(data, tmp_path):
    trained(data, ValidationPictures(tmp_path, size=20))
    picture = read_image(tmp_path / "step-0000004.png").pixels[0]
    noisy, _, clean = (picture[2:22, left : left + 20] for left in (2, 24, 46))
    torch.testing.assert_close(clean, next(iter(data.val_dataloader()))[0, 0, 10:30, 10:30], atol=1 / 255, rtol=0)
    assert float((noisy - clean).std()) == pytest.approx(0.1, abs=0.02)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"restorer": None}, "nothing to train"),
        ({"noise": (50, 1)}, "noise"),
        ({"validation_noise": [-1]}, "validation_noise"),
        ({"extra_tasks": [ExtraTask(Denoising(), share=1)]}, "shares"),
        ({"loss": "huber"}, "loss"),
        ({"average_decay": 1}, "average_decay"),
        ({"rate_factors": {"third.*": 1}}, "matches no parameter"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        RestorationModule(**{"restorer": Smoother()} | options)


def test_noise_on_the_wrong_scale_is_pointed_out():
    with pytest.warns(UserWarning, match="0–255"):
        RestorationModule(Smoother(), noise=(0.01, 0.2))
