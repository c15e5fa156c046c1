import csv
import signal

import pytest
import safetensors.torch
import torch
import yaml

from tests.training.toys import fit_on_one_thread, run_processes
from torchsplit.cli.main import main
from torchsplit.training import fit
from torchsplit.training.config import find_config, read_config

CONFIG = """\
# Glättung
format: 1
model:
  restorer: {{class_path: tests.training.toys.Smoother}}
  learning_rate: 1e-2
  gradient_clip: null
data: {{folder: '{images}', patch_size: 12, batch_size: 2, batches_per_epoch: 4}}
trainer: {{max_steps: 12, log_every_n_steps: 2}}
device: cpu
"""


@pytest.fixture
def config(images, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    path = tmp_path / "toy.yaml"
    path.write_text(CONFIG.format(images=images), encoding="utf-8")
    return path


def weights(run):
    return safetensors.torch.load_file(run / "last.safetensors")


def error_of(capsys, *arguments):
    capsys.readouterr()
    assert main(["fit", *arguments]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    return line


def test_a_run_fills_its_folder_and_its_saved_config_repeats_it(config, tmp_path, capsys):
    assert main(["fit", "--config", "toy.yaml", "--trainer.enable_progress_bar", "true"]) == 0
    run = tmp_path / "runs/toy"
    names = ["best.safetensors", "config.yaml", "last.ckpt", "last.safetensors", "logs", "pictures"]
    assert sorted(path.name for path in run.iterdir()) == names
    rows = list(csv.DictReader((run / "logs/version_0/metrics.csv").read_text().splitlines()))
    assert [row["step"] for row in rows if row["validation/psnr"]] == ["3", "7", "11"]
    assert sum(bool(row["train/loss"]) for row in rows) == 6
    assert "Epoch 2" in capsys.readouterr().out
    assert read_config(run / "config.yaml")["model"]["gradient_clip"] is None
    again = fit(["--config", str(run / "config.yaml"), "--out", "again"])
    torch.testing.assert_close(weights(again), weights(run), rtol=0, atol=0)


@pytest.mark.skipif(not hasattr(signal, "SIGKILL"), reason="needs POSIX signals")
def test_a_killed_run_resumes_to_the_weights_of_an_unbroken_one(config, tmp_path):
    arguments = ["--config", str(config), "--out", str(tmp_path / "killed")]
    kill = ["--trainer.callbacks+=tests.training.toys.Kill", "--trainer.callbacks.step=7"]
    assert run_processes(fit_on_one_thread, [arguments + kill]) == [-signal.SIGKILL]
    assert torch.load(tmp_path / "killed/last.ckpt", weights_only=True)["global_step"] == 4
    resumed, unbroken = fit([*arguments, "--resume"]), fit(["--config", str(config), "--resume"])
    torch.testing.assert_close(weights(resumed), weights(unbroken), rtol=0, atol=0)
    assert len(list(resumed.glob("logs/*/metrics.csv"))) == 2


def test_an_earlier_run_is_replaced_only_when_asked(config, capsys):
    run = fit(["--config", "toy.yaml"])
    before = {path: path.read_bytes() for path in run.rglob("*.*")}
    assert "--resume" in error_of(capsys, "--config", "toy.yaml")
    assert "another architecture" in error_of(capsys, "--config", "toy.yaml", "--resume", "--model.restorer.width=5")
    assert "absent" in error_of(capsys, "--config", "toy.yaml", "--overwrite", "--data.folder=absent")
    assert before == {path: path.read_bytes() for path in run.rglob("*.*")}

    fit(["--config", "toy.yaml", "--overwrite", "--trainer.max_steps=2"])
    assert [path.name for path in run.glob("pictures/*")] == ["step-0000002.png"]
    assert read_config(run / "config.yaml")["overwrite"] is False
    (run / "last.ckpt").write_bytes(before[run / "last.ckpt"][:500])
    assert "last.ckpt is truncated" in error_of(capsys, "--config", "toy.yaml", "--resume")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("learning_rate", "learning_rat", "learning_rat"),
        ("model:", "modle:", "modle"),
        ("Smoother", "Smoothie", "Smoothie"),
        ("Smoother", "Smoother, init_args: {widht: 2}", "widht"),
        ("patch_size: 12", "patch_size: big", "patch_size"),
        ("patch_size: 12", "patch_size: 0", "patch_size must be at least 1"),
        ("folder: '", "folder: '/absent", "no such folder"),
        ("device: cpu", "device: gpu", "--device must be"),
        ("device: cpu", "device: cuda:99", "CUDA devices"),
        ("max_steps: 12", "max_steps: -7", "max_steps"),
        ("max_steps: 12", "max_time: soon", "DD:HH:MM:SS"),
        ("max_steps: 12", "max_steps: ", "max_steps"),
        ("learning_rate: 1e-2", "learning_rate:", "learning_rate"),
        ("trainer: {max_steps: 12, log_every_n_steps: 2}", "trainer:", "trainer"),
        ("tests.training.toys.Smoother", "torchsplit.imaging.FastRestorer, init_args: {depth: 0}", "depth"),
        ("format: 1", "format: 2", "newer config format"),
        ("  learning_rate", "\tlearning_rate", "line 5"),
        ("device: cpu", "model: {seed: 1}", "model appears twice"),
        ("1e-2", "1e+38", "not finite"),
    ],
)
def test_a_mistake_in_a_config_gets_one_short_line(config, capsys, old, new, message):
    config.write_text(config.read_text(encoding="utf-8").replace(old, new), encoding="utf-8")
    line = error_of(capsys, "--config", "toy.yaml")
    assert message in line
    assert len(line) < 400


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_configs_read_as_windows_saves_them(config, encoding):
    text = config.read_text(encoding="utf-8")
    expected = read_config(config)
    config.write_bytes(text.replace("\n", "\r\n").encode(encoding))
    assert read_config(config) == expected
    config.write_bytes(text.encode("cp1252"))
    with pytest.raises(ValueError, match="Save it as UTF-8"):
        read_config(config)


def test_bundled_configs_are_found_from_anywhere_and_a_file_comes_first(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert find_config("quick") == find_config("quick.yaml") == find_config("configs/quick.yaml")
    assert find_config("quick").is_file()
    with pytest.raises(FileNotFoundError, match=r"bundled configs are: .*quick"):
        find_config("mine/quick.yaml")
    (tmp_path / "quick.yaml").write_text(yaml.dump({"seed_everything": 5}))
    assert read_config(find_config("quick.yaml")) == {"seed_everything": 5}
