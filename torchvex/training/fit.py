"""``torchvex fit``: LightningCLI, ending in a saved model."""

import itertools
import logging
import sys
import warnings
from pathlib import Path
from typing import Any

import safetensors.torch
import torch
from jsonargparse import ArgumentError
from lightning import Trainer
from lightning.pytorch.callbacks import ModelCheckpoint, TQDMProgressBar
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI
from lightning.pytorch.loggers import CSVLogger
from lightning.pytorch.utilities import rank_zero_only
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from torchvex._files import atomic
from torchvex.core.part import parts_in
from torchvex.core.unrolled import Unrolled
from torchvex.models.registry import list_models, name_of
from torchvex.models.storage import resolve, save
from torchvex.report import parameter_table
from torchvex.training.data import Images
from torchvex.training.module import Denoiser

_PACKAGE = Path(__file__).parents[1]
CONFIGS = _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parent / "configs"
_TRAINER: dict[str, Any] = {
    "max_epochs": -1,
    "gradient_clip_val": 1.0,
    "num_sanity_val_steps": 0,
    "enable_model_summary": False,
}
_NOISE = (
    ".*does not have many workers",
    ".*exists and is not empty",
    ".*LeafSpec",
    ".*has `__len__` defined",
    ".*sync_dist=True",
)


class _Cli(LightningCLI):
    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_argument(
            "--out", type=Path | None, help="Folder for logs, checkpoints and the model (runs/NAME)."
        )
        parser.add_argument(
            "--resume", action="store_true", help="Go on from the last checkpoint in that folder."
        )
        parser.add_argument("--overwrite", action="store_true", help="Replace an earlier fit in that folder.")

    def before_instantiate_classes(self) -> None:
        config = self.config
        defaults = self.parser.get_defaults()
        for key, value in config.items():
            if value is None and key.startswith(("model.", "data.")) and defaults.get(key) is not None:
                raise ValueError(f"{key} has no value; give it one, or leave it out")
        name = "network" if config.model.network else Path(config.model.weights or config.model.name).stem
        self.out = Path(config.out or Path("runs", name))
        self.checkpoint = self.out / "last.ckpt"
        if config.resume and not self.checkpoint.exists():
            raise FileNotFoundError(f"there is no checkpoint {self.checkpoint} to resume from; drop --resume")
        # Later ranks start when the first has already written here.
        first = rank_zero_only.rank == 0  # type: ignore[attr-defined]
        if (
            first
            and not (config.resume or config.overwrite)
            and (self.checkpoint.exists() or (self.out / "model.safetensors").exists())
        ):
            raise FileExistsError(
                f"{self.out} holds an earlier fit; pass --resume, --overwrite or another --out"
            )

    def instantiate_trainer(self, **kwargs: Any) -> Trainer:
        settings = self.config_init.trainer
        callbacks: list[Any] = [TQDMProgressBar(10)] if settings.enable_progress_bar is not False else []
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
        self.trainer_defaults["callbacks"] = callbacks
        if settings.logger is None:
            kwargs["logger"] = CSVLogger(self.out, name="logs")
        return super().instantiate_trainer(**kwargs)


def _with_shipped_configs(arguments: list[str]) -> list[str]:
    """Let a model's name, or ``configs/NAME.yaml`` outside a checkout, stand for the shipped config."""
    words = [
        part
        for word in arguments
        for part in (word.split("=", 1) if word.startswith("--config=") else [word])
    ]
    for i, word in enumerate(words):
        if not i or words[i - 1] not in ("--config", "-c"):
            continue
        if not Path(word).is_file():
            shipped = CONFIGS / f"{Path(word).stem}.yaml"
            if Path(word).parent.name not in ("", "configs") or not shipped.exists():
                raise FileNotFoundError(
                    f"there is no config {word}; give a YAML file or one of {', '.join(list_models())}"
                )
            words[i] = str(shipped)
        elif not Path(word).read_bytes().strip():
            raise ValueError(f"the config {word} is empty; `torchvex fit --print_config` gives one to edit")
    if {"--config", "-c"} & set(words):
        return words
    # With no config, the model's own is the default. Its learning rate is too high for fitted filters.
    given = dict(itertools.pairwise(part for word in words for part in word.split("=", 1)))
    weights = given.get("--model.weights")
    name = name_of(resolve(weights)) if weights else given.get("--model.name", "dmttv")
    gentle = ["--model.lr", "null", "--trainer.max_steps", "400"] if weights else []
    return ["--config", str(CONFIGS / f"{name if name in list_models() else 'dmttv'}.yaml"), *gentle, *words]


def quieten() -> None:
    logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)
    logging.getLogger("lightning.fabric").setLevel(logging.WARNING)
    for message in _NOISE:
        warnings.filterwarnings("ignore", message)


def fit(arguments: list[str]) -> None:
    quieten()
    warnings.filterwarnings("ignore", ".*args parameter is intended")
    torch.set_flush_denormal(True)  # denormals slow a CPU severalfold
    try:
        cli = _Cli(
            Denoiser,
            Images,
            args=_with_shipped_configs(arguments),
            run=False,
            seed_everything_default=0,
            trainer_defaults=dict(_TRAINER),
            save_config_kwargs={"overwrite": True},
            auto_configure_optimizers=False,
            parser_kwargs={"prog": "torchvex fit", "exit_on_error": False},
        )
    except (ArgumentError, MisconfigurationException) as error:
        files = [b for a, b in itertools.pairwise(arguments) if a in ("--config", "-c")]
        raise ValueError(f"bad option or config {' '.join(files)}".strip() + f": {error}") from None
    model = cli.model.model
    before = parameter_table(model) if isinstance(model, Unrolled) else ""
    try:
        cli.trainer.fit(
            cli.model,
            cli.datamodule,
            ckpt_path=cli.checkpoint if cli.config.resume else None,
            weights_only=True,
        )
    except SystemExit:
        print(f"Interrupted. Add --resume to go on from {cli.checkpoint}.", file=sys.stderr)
        raise
    for part in parts_in(model):
        part.settle()
    scores = cli.trainer.validate(cli.model, cli.datamodule, verbose=False)
    if not cli.trainer.is_global_zero:
        return
    path = cli.out / "model.safetensors"
    if isinstance(model, Unrolled) and not cli.config.model.network:
        save(model, path)
        print(f"Before:\n{before}\nAfter:\n{parameter_table(model)}")
    else:
        with atomic(path) as temporary:
            safetensors.torch.save_model(model, str(temporary))
    print(
        *(f"{k}: {v:.3f}" for score in scores for k, v in score.items() if k.startswith("val_")),
        f"Saved {path}",
        sep="\n",
    )


def fit_briefly(module: Denoiser, data: Images, steps: int) -> None:
    """A fit with no logs, checkpoints or validation."""
    quieten()
    trainer = Trainer(
        max_steps=steps,
        devices=1,
        logger=False,
        enable_checkpointing=False,
        limit_val_batches=0,
        callbacks=[TQDMProgressBar(10)],
        **_TRAINER,
    )
    trainer.fit(module, data)
