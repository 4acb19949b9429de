"""``torchvex fit``: LightningCLI, ending in a saved model."""

import itertools
import logging
import os
import signal
import sys
import warnings
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import torch
from jsonargparse import ArgumentError
from lightning import Callback, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint, TQDMProgressBar
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI
from lightning.pytorch.loggers import CSVLogger, TensorBoardLogger
from lightning.pytorch.utilities import rank_zero_only
from lightning.pytorch.utilities.exceptions import MisconfigurationException, SIGTERMException
from torch import nn

from torchvex._files import claimed, require
from torchvex.core.part import parts_in
from torchvex.models.loading import pick_device
from torchvex.models.network_files import save_network
from torchvex.models.storage import FORMAT, save
from torchvex.report import parameter_table
from torchvex.training import adapting, configs, resuming, summary
from torchvex.training.callbacks import KeepBest
from torchvex.training.datamodule import Images
from torchvex.training.module import Denoiser

_MODEL = "model.safetensors"
_ALIKE = 0.005  # of the default loss; about 0.03 dB
_TRAINER: dict[str, Any] = {
    "max_epochs": -1,
    "gradient_clip_val": 1.0,
    "num_sanity_val_steps": 0,
    "enable_model_summary": False,
}
_IGNORED_WARNINGS = (
    ".*does not have many workers",
    ".*exists and is not empty",
    ".*LeafSpec",
    ".*has `__len__` defined",
    ".*sync_dist=True",
)


def _is_first_rank() -> bool:
    return rank_zero_only.rank == 0  # type: ignore[attr-defined]


class _Cli(LightningCLI):
    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_argument(
            "--out", type=Path | None, help="Folder for logs, checkpoints and the model (runs/NAME)."
        )
        parser.add_argument(
            "--resume", action="store_true", help="Go on from the last checkpoint in that folder."
        )
        parser.add_argument("--overwrite", action="store_true", help="Replace an earlier run in that folder.")
        parser.add_argument("--tensorboard", action="store_true", help="Log there too, with pictures.")
        parser.add_argument("--verdict", type=bool, default=True, help="Compare the result with the default.")
        parser.add_argument("--intervals", type=bool, default=True, help="Measure the parameters' intervals.")
        parser.add_argument("--format", type=int, default=FORMAT, help="The version of a stored config.")
        parser.add_argument("--graph", type=bool, default=True, help="On one GPU, capture each step.")

    def before_instantiate_classes(self) -> None:
        config = self.config
        self.is_automatic = config.model.weights == adapting.AUTOMATIC
        self.estimates = None
        if self.is_automatic:
            config.model.weights, self.estimates = adapting.choose_model(config.data)
        adapting.fill_crops(config)
        defaults = self.parser.get_defaults()
        for key, value in config.items():
            if value is None and key.startswith(("model.", "data.")) and defaults.get(key) is not None:
                raise ValueError(f"{key} has no value; give it one, or leave it out")
        name = "network" if config.model.network else Path(config.model.weights or config.model.name).stem
        self.out = Path(config.out or Path("runs", name))
        self.checkpoint = self.out / "last.ckpt"
        if config.resume and not self.checkpoint.exists():
            raise FileNotFoundError(f"there is no checkpoint {self.checkpoint} to resume from; drop --resume")
        self.check_out()

    def after_instantiate_classes(self) -> None:
        if self.estimates is not None:
            adapting.hand_over(self.estimates, self.datamodule)

    def check_out(self) -> None:
        if (
            _is_first_rank()  # later ones start when it has already written here
            and not (self.config.resume or self.config.overwrite)
            and (self.checkpoint.exists() or (self.out / _MODEL).exists())
        ):
            raise FileExistsError(
                f"{self.out} holds an earlier run; pass --resume, --overwrite or another --out"
            )

    def instantiate_trainer(self, **kwargs: Any) -> Trainer:
        settings = self.config_init.trainer
        if settings.enable_progress_bar is None:
            settings.enable_progress_bar = _has_terminal()
        callbacks: list[Callback] = [TQDMProgressBar(10)] if settings.enable_progress_bar else []
        if settings.enable_checkpointing is not False:
            callbacks.append(
                ModelCheckpoint(
                    self.out,
                    "last",
                    save_on_exception=True,
                    enable_version_counter=False,
                    save_on_train_epoch_end=True,
                )
            )
        self.best = KeepBest()
        self.trainer_defaults["callbacks"] = [self.best, *callbacks]
        if settings.logger is None:
            kwargs["logger"] = [CSVLogger(self.out, name="logs")]
            if self.config.tensorboard:
                require("tensorboard", "tensorboard")
                kwargs["logger"].append(TensorBoardLogger(self.out, name="tensorboard"))
        return super().instantiate_trainer(**kwargs)


def quieten() -> None:
    logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)
    logging.getLogger("lightning.fabric").setLevel(logging.WARNING)
    for message in _IGNORED_WARNINGS:
        warnings.filterwarnings("ignore", message)


def _placement() -> dict[str, Any]:
    """Return the trainer's settings for one working device, unless a launcher has started several."""
    is_launched = "LOCAL_RANK" in os.environ or int(os.environ.get("SLURM_NTASKS", 1)) > 1
    is_unusable = torch.cuda.is_available() and pick_device(None).type == "cpu"
    return ({} if is_launched else {"devices": 1}) | ({"accelerator": "cpu"} if is_unusable else {})


def _parsed(arguments: list[str]) -> _Cli:
    files = " ".join(word for flag, word in itertools.pairwise(arguments) if flag in configs.FLAGS)
    try:
        return _Cli(
            Denoiser,
            Images,
            args=configs.completed(arguments),
            run=False,
            seed_everything_default=0,
            trainer_defaults=_TRAINER | _placement(),
            save_config_kwargs={"overwrite": True},
            auto_configure_optimizers=False,
            parser_kwargs={"prog": "torchvex fit", "exit_on_error": False},
        )
    except (ArgumentError, MisconfigurationException) as error:
        raise ValueError(f"bad option or config {files}".strip() + f": {error}") from None
    except UnicodeDecodeError:
        raise ValueError(
            f"the config {files} has text that this locale cannot read; set PYTHONUTF8=1"
        ) from None


def _scores(cli: _Cli) -> dict[str, float]:
    found = cli.trainer.validate(cli.model, cli.datamodule, verbose=False)
    return {name: value for scores in found for name, value in scores.items() if name.startswith("val_")}


def _run(cli: _Cli) -> None:
    checkpoint = cli.checkpoint if cli.config.resume else None
    try:
        cli.trainer.fit(cli.model, cli.datamodule, ckpt_path=checkpoint, weights_only=True)
    except SystemExit as stop:
        print(f"Interrupted. Add --resume to go on from {cli.checkpoint}.", file=sys.stderr)
        if isinstance(stop, SIGTERMException):
            raise SystemExit(128 + signal.SIGTERM) from None
        raise


def _go_back_to_the_best(cli: _Cli, last: dict[str, float]) -> bool:
    """Load the weights that validated best, and return whether they were not the last."""
    # Physical parameters are reported, so the converged ones stay unless they are plainly worse.
    tolerance = _ALIKE if cli.model._is_physical and cli.best.step else 0.0
    if not cli.best.weights or last.get("val_loss", 0) <= cli.best.loss + tolerance:
        return False
    cli.model.load_state_dict(cli.best.weights)
    if not cli.trainer.is_global_zero:
        return True
    if cli.best.step:
        print(f"Kept the weights of step {cli.best.step}, which validated better than the last.")
    else:
        warnings.warn(
            "the model ended worse than before training, so it is taken as it began; "
            "lower --model.lr, or train for longer",
            stacklevel=1,
        )
    return True


def _check_finite(model: nn.Module) -> None:
    if not all(parameter.isfinite().all() for parameter in model.parameters()):
        raise ValueError("training ended with NaN weights, so no model was saved; lower --model.lr")


def _save(cli: _Cli) -> Path:
    model = cli.model.model
    path = cli.out / _MODEL
    if network := cli.config.model.network:
        save_network(model, path, cli.model.spec, network.class_path, network.as_dict().get("init_args", {}))
    else:
        save(model, path)
    return path


def fit(arguments: list[str]) -> None:
    quieten()
    warnings.filterwarnings("ignore", ".*args parameter is intended")
    warnings.filterwarnings("ignore", category=DeprecationWarning)  # of what LightningCLI calls
    torch.set_flush_denormal(True)  # denormals slow a CPU severalfold
    cli = _parsed(arguments)
    with claimed(cli.out) if _is_first_rank() else nullcontext():
        cli.check_out()  # again, since a fit may have ended there while the data was read
        _fit(cli)


def _has_to_beat_the_default(cli: _Cli) -> bool:
    """Return whether we chose the model. One that the user named is saved whatever the verdict."""
    return cli.is_automatic and cli.config.verdict


def _fit(cli: _Cli) -> None:
    if cli.config.resume:
        resuming.prepare(cli.checkpoint, cli.model)
    model = cli.model.model
    first_table = "" if cli.config.model.network else parameter_table(model)
    before = _scores(cli)
    if not cli.config.model.weights:  # starting values are no fit to go back to
        cli.best.forget()
    if cli.trainer.is_global_zero:
        sys.stdout.writelines(f"{remark}\n" for remark in cli.datamodule._loaded().remarks)
    # A replay overwrites the gradients of the last one, so they cannot be accumulated.
    if cli.config.graph and cli.trainer.world_size == cli.trainer.accumulate_grad_batches == 1:
        cli.model._capture_steps()
    _run(cli)
    _settle(model)
    after = _scores(cli)
    if _go_back_to_the_best(cli, after):
        _settle(model)
        after = _scores(cli)
    if not cli.trainer.is_global_zero:
        return
    _check_finite(model)
    intervals = summary.intervals(cli.model, cli.datamodule) if cli.config.intervals else None
    is_on_trial = _has_to_beat_the_default(cli)
    path = None if is_on_trial else _save(cli)
    if first_table:
        print(f"Before:\n{first_table}\nAfter:\n{parameter_table(model)}")
    if intervals:
        print(intervals)
    summary.print_scores(before, after)
    if path:
        print(f"Saved {path}", flush=True)
    is_better = cli.config.verdict and summary.print_verdict(model, cli.datamodule)
    if is_on_trial and is_better:
        print(f"Saved {_save(cli)}")
    elif is_on_trial:
        if cli.config.overwrite:  # an earlier run's model would pass for this one's
            (cli.out / _MODEL).unlink(missing_ok=True)
        summary.print_no_model(cli.trainer.global_step, cli.checkpoint)


def _settle(model: nn.Module) -> None:
    """Let each part tidy its values, which does not change the result noticeably."""
    for part in parts_in(model):
        part.settle()


def _has_terminal() -> bool:
    return sys.stdout.isatty()


def quick_fit(module: Denoiser, data: Images, steps: int) -> None:
    """Fit with no logs, checkpoints or validation."""
    quieten()
    trainer = Trainer(
        max_steps=steps,
        devices=1,
        logger=False,
        enable_checkpointing=False,
        limit_val_batches=0,
        enable_progress_bar=_has_terminal(),
        callbacks=[TQDMProgressBar(10)] if _has_terminal() else [],
        **_TRAINER,
    )
    trainer.fit(module, data)
