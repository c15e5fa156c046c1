"""The training program: a LightningCLI whose run lives in one folder."""

import argparse
import json
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import LightningDataModule, LightningModule, Trainer
from lightning.pytorch.callbacks import TQDMProgressBar
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI, SaveConfigCallback
from lightning.pytorch.loggers import CSVLogger
from lightning.pytorch.utilities import rank_zero_only

from ..atomic import NO_ROOM, atomic_path
from ..importing import working_folder
from ..precision import flushed_denormals
from .checkpoints import BEST, LAST, STATE, Checkpoints
from .config import FORMAT, find_config, read_config
from .learner import Learner
from .network import NetworkModule
from .pairs import ImagePairs
from .parser import MODE, Parser, require_values, shorten
from .pictures import ValidationPictures
from .recipe import DENOISER_SETTINGS, choose_classes, default_denoiser

CONFIG = "config.yaml"

# Warnings of Lightning and its parser that do not apply here, or that a user can do nothing about.
_ADVICE = (
    "does not have many workers",
    "is smaller than the logging interval",
    "LeafSpec",
    "Grad strides do not match",
    "will be removed in v5",
    "JsonargparseDeprecationWarning",
    "dataloader is not resumable",
    "args parameter is intended",
    "but have no `val_dataloader`",
)


class _SaveConfig(SaveConfigCallback):
    """Writes the settings only once training starts, so that a run that failed to start leaves nothing in the way."""

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        pass

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.is_global_zero:
            settings = self.config.clone()
            settings.resume = settings.overwrite = False
            out = Path(settings.out).expanduser()
            text = self.parser.dump(settings, format="yaml", skip_none=False)
            with atomic_path(out / CONFIG) as temporary:
                temporary.write_text(f"format: {FORMAT}\n{text}", encoding="utf-8")
            if self.config.overwrite:
                for stale in [*out.glob("pictures/step-*.png"), *out.glob("logs/version_*/metrics.csv")]:
                    stale.unlink()


class TrainingCLI(LightningCLI):
    """Builds the module, the data and the trainer from command-line arguments."""

    def __init__(self, arguments: Sequence[str]) -> None:
        self.run_name, configs, options = _read_configs(arguments)
        self.kinds = choose_classes(configs, options)
        # The configs go first, so that options override them.
        arguments = [f"--config={json.dumps(config, default=str, ensure_ascii=False)}" for config in configs] + options
        super().__init__(
            *self.kinds,
            subclass_mode_model=self.kinds[0] is Learner,
            subclass_mode_data=self.kinds[1] is LightningDataModule,
            save_config_callback=_SaveConfig,
            trainer_defaults={"devices": 1, "num_sanity_val_steps": 0, "log_every_n_steps": 10},
            seed_everything_default=0,
            parser_class=Parser,
            parser_kwargs={
                "prog": "torchsplit fit",
                "description": "Train a network.",
                "dump_header": None,
                "parser_mode": MODE,
            },
            args=list(arguments),
            run=False,
            auto_configure_optimizers=False,
            load_from_checkpoint_support=False,
        )

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_argument("--out", type=str | None, help="The run's folder. Without it, runs/ and the config's name.")
        parser.add_argument("--device", type=str | None, help="cpu, cuda or cuda:N. Without it, CUDA if there is one.")
        parser.add_argument(
            "--resume", action="store_true", help="Go on from the run's last checkpoint, if it has one."
        )
        parser.add_argument("--overwrite", action="store_true", help="Replace an earlier run in the same folder.")

    def before_instantiate_classes(self) -> None:
        for section, kind in zip(("model", "data", "trainer"), (*self.kinds, Trainer), strict=True):
            require_values(self.config.get(section), section, kind)
        model, data = self.config.model, self.config.data
        if self.kinds == (NetworkModule, ImagePairs) and data.inputs is not None:
            if (data.targets is None) == (model.self_supervision is None):
                raise ValueError("Give --data.targets with --config pairs, or none with --config self-supervised.")
            if model.net is None:
                net, model.start_from = default_denoiser(data.inputs, model.start_from)
                suited = {"net": net} | (DENOISER_SETTINGS if data.targets is not None else {})
                parsed = self.parser.parse_object({"model": suited}).model
                for name in suited:
                    model[name] = parsed[name] if model[name] is None else model[name]
        self.config.out = self.config.out or f"runs/{self.run_name}"
        self.out = Path(self.config.out).expanduser()

    def instantiate_classes(self) -> None:
        try:
            super().instantiate_classes()
        except ValueError as error:
            raise ValueError(shorten(str(error))) from error

    def instantiate_trainer(self, **kwargs: Any) -> Trainer:
        settings = self.config.trainer
        given = self.config_init.trainer.callbacks or []
        callbacks = list(given) if isinstance(given, list) else [given]
        callbacks.append(ValidationPictures(self.out / "pictures"))
        if settings.enable_checkpointing is not False:
            callbacks.append(Checkpoints(self.out, provenance={"config": self.run_name}, overwrite=True))
            callbacks[-1].keywords = _keywords(self.config.model)
        if settings.enable_progress_bar is None:
            # A bar that redraws itself would flood a log file.
            kwargs["enable_progress_bar"] = sys.stdout.isatty()
            callbacks += [TQDMProgressBar()] if sys.stdout.isatty() else []
        if settings.logger in (None, True):
            kwargs["logger"] = CSVLogger(self.out, name="logs")
        if settings.enable_model_summary is None:
            kwargs["enable_model_summary"] = False
        if self.config.device is not None or settings.accelerator == "auto":
            kwargs |= _hardware(self.config.device)
        return super().instantiate_trainer(callbacks=callbacks, default_root_dir=self.out, **kwargs)

    def fit(self) -> None:
        """Train, afresh or from the last checkpoint."""
        if self.config.resume and self.config.overwrite:
            raise ValueError("Give either --resume or --overwrite.")
        state = self.out / STATE
        # Later processes of a distributed run start while the first is already writing.
        if getattr(rank_zero_only, "rank", 0) == 0:
            if self.config.resume and state.exists():
                _require_resumable(state, self.model)
            elif not self.config.overwrite:
                _require_vacant(self.out, self.config.resume)
        resumed = state if self.config.resume and state.exists() else None
        try:
            self.trainer.fit(self.model, self.datamodule, ckpt_path=resumed, weights_only=True)
        except OSError as error:
            if error.errno not in NO_ROOM:
                raise
            # The logger's errors name no file, and one may follow a checkpoint's.
            named = [getattr(cause, "filename", None) for cause in (error, error.__context__)]
            reason = f"{error.strerror}. Saved checkpoints are intact"
            raise OSError(error.errno, reason, next(filter(None, named), str(self.out / "logs"))) from error


def fit(arguments: Sequence[str]) -> Path:
    """Run ``torchsplit fit`` from Python.

    Args:
        arguments: The command's arguments, such as ``["--config", "quick", "--out", "runs/first"]``.

    Returns:
        The run's folder.
    """
    torch.ones(2**16 * torch.get_num_threads(), device="cpu")  # Starts PyTorch's threads with the caller's settings.
    with warnings.catch_warnings(), working_folder():
        for advice in _ADVICE:
            warnings.filterwarnings("ignore", f"(?s).*{advice}")
        program = TrainingCLI(arguments)
        with flushed_denormals():
            program.fit()
    return program.out


def _read_configs(arguments: Sequence[str]) -> tuple[str, list[dict[str, Any]], list[str]]:
    """The run's name, each config's checked settings, and the other options."""
    parser = argparse.ArgumentParser("torchsplit fit", add_help=False, allow_abbrev=False)
    parser.add_argument("-c", "--config", action="append", default=[])
    known, rest = parser.parse_known_args(arguments)
    paths = [find_config(source) for source in known.config]
    return paths[0].stem if paths else "fit", [read_config(path) for path in paths], rest


def _keywords(model: Any) -> dict[str, Any]:
    """The arguments of the network's class, unless one of them names code."""
    model = model.get("init_args", model)
    arguments = (model.get("net") or model.get("restorer") or {}).get("init_args")
    try:
        text = json.dumps(arguments.as_dict() if arguments else {})
    except TypeError:
        return {}
    return {} if '"class_path"' in text else json.loads(text)


def _hardware(name: str | None) -> dict[str, Any]:
    if name is None:
        return {"accelerator": "cuda" if torch.cuda.is_available() else "cpu"}
    kind, _, index = name.partition(":")
    if kind not in ("cpu", "cuda", "mps") or (index and (kind == "cpu" or not index.isdigit())):
        raise ValueError(f"--device must be cpu, cuda, cuda:N or mps, not {name!r}.")
    if kind == "cuda" and int(index or 0) >= torch.cuda.device_count():
        raise ValueError(f"--device {name}: this machine has {torch.cuda.device_count()} CUDA devices.")
    if kind == "mps" and not torch.backends.mps.is_available():
        raise ValueError("--device mps: this machine has no such device.")
    return {"accelerator": kind} | ({"devices": [int(index)]} if index else {})


def _require_vacant(out: Path, resuming: bool) -> None:
    # A run that was killed in its first epoch has only a config, and resuming it means starting again.
    for name in (STATE, BEST, LAST) if resuming else (STATE, BEST, LAST, CONFIG):
        if (out / name).exists():
            remedy = f"It has no {STATE} to resume from" if resuming else "Add --resume to go on with it"
            raise FileExistsError(
                f"{out} holds an earlier run ({name}). {remedy}; --overwrite replaces it; --out names another folder."
            )


def _require_resumable(state: Path, module: LightningModule) -> None:
    try:
        saved = torch.load(state, map_location="cpu", weights_only=True)["state_dict"]
    except Exception as error:
        raise ValueError(
            f"{state} is truncated, damaged or not a training checkpoint. "
            f"Start a new run with --model.start_from {state.with_name(LAST)}."
        ) from error
    if {name: t.shape for name, t in saved.items()} != {name: t.shape for name, t in module.state_dict().items()}:
        raise ValueError(f"{state} is of another architecture. Resume with --config {state.with_name(CONFIG)}.")
