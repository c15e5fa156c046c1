import csv
import math
from pathlib import Path

import pytest
import torch

import torchsplit as ts
from tests.training.toys import trainer
from torchsplit.bundled import bundled
from torchsplit.training import RestorationModule, fit
from torchsplit.training.command import TrainingCLI
from torchsplit.training.config import read_config

FIXTURES = Path(__file__).parents[1] / "fixtures/format-1"
CONFIGS = bundled("configs", ".yaml")
SMALL = ["--data.patch_size=24", "--data.batch_size=1", "--data.validation_crop=24", "--device=cpu"]


def logged(run):
    rows = csv.DictReader((run / "logs/version_0/metrics.csv").read_text().splitlines())
    return [(name, float(value)) for row in rows for name, value in row.items() if value]


@pytest.mark.parametrize("name", sorted(CONFIGS.keys() - {"pairs", "self-supervised", "mri-scans", "ct-scans"}))
def test_every_config_for_clean_images_takes_a_step(name, images, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    one_step = ["--trainer.max_steps=1", "--trainer.log_every_n_steps=1", "--trainer.devices=1"]
    arguments = [f"--config=configs/{name}.yaml", f"--data.folder={images}", "--trainer.strategy=auto"]
    run = fit(arguments + one_step + SMALL)
    assert run == Path("runs", name)
    metrics = dict(logged(run))
    assert metrics["train/gradient_norm"] > 0
    assert math.isfinite(metrics["validation/psnr"])
    assert ts.imaging.checkpoint_info(run / "best.safetensors").provenance["steps"] == 1
    assert CONFIGS[name].read_text(encoding="utf-8").count("\nformat: 1\n") == 1
    assert "folder" not in read_config(CONFIGS[name])["data"]


def test_the_quick_config_learns_on_the_bundled_photographs(tmp_path):
    short = ["--trainer.max_steps=40", "--model.warmup_steps=2"]
    program = TrainingCLI(["--config=quick", f"--out={tmp_path}", "--device=cpu", *short])
    untrained = trainer().validate(program.model, program.datamodule, verbose=False)[0]["validation/psnr"]
    program.fit()
    score, noisy = dict(logged(tmp_path))["validation/psnr"], 20 * math.log10(255 / 25)
    assert score > max(untrained + 0.5, noisy + 5)


def test_a_config_of_format_1_still_trains_and_logs_its_margins(images, tmp_path):
    run = fit([f"--config={FIXTURES / 'config.yaml'}", f"--data.folder={images}", f"--out={tmp_path}"])
    metrics = dict(logged(run))
    with torch.no_grad():
        margins = ts.certify(ts.load(run / "last.safetensors"), torch.rand(1, 1, 16, 16), sigma=0.1).margins
    assert margins
    assert {name for name in metrics if name.startswith("margin/")} == {f"margin/{name}" for name in margins}
    assert all(metrics[f"margin/{name}"] >= 0 for name in margins)
    assert {"validation/psnr_denoising_25", "validation/psnr_inpainting_3"} <= metrics.keys()


def test_training_starts_from_the_weights_of_a_checkpoint():
    path = FIXTURES / "FastRestorer.safetensors"
    source = ts.load(path)
    torch.testing.assert_close(RestorationModule(start_from=path).restorer.state_dict(), source.state_dict())
    keywords = {name: value for name, value in source.architecture.items() if name != "depth"}
    heir = RestorationModule(ts.imaging.AdaptiveRestorer(**keywords), start_from=path).average
    torch.testing.assert_close(heir.guide.state_dict(), source.guide.state_dict())
    with pytest.raises(ValueError, match="No weight"):
        RestorationModule(torch.nn.Linear(1, 1), start_from=path)


@pytest.mark.parametrize("name", ["mri", "ct"])
def test_a_scan_model_is_trained_by_its_config(name, images, tmp_path):
    data = [
        f"--data.init_args.{setting}" for setting in (f"folders=[{images}]", "patch_size=24", "validation_batches=1")
    ]
    run = fit([f"--config={name}-scans", f"--out={tmp_path}", "--trainer.max_steps=2", *data])
    trained, shipped = ts.load(run / "best.safetensors"), ts.imaging.checkpoint_info(name)
    assert trained.architecture == shipped.keywords and (trained.schedule.abs().amax((1, 2)) > 0).all()
    assert shipped.path.stat().st_size < 5e6
    assert trained.guarantee in " ".join(shipped.path.with_suffix(".md").read_text(encoding="utf-8").split())
