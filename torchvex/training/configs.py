"""Finding and checking the configs that ``torchvex fit`` is given."""

import itertools
from pathlib import Path

import torch

from torchvex.models import registry
from torchvex.models.spec import spec_of
from torchvex.models.storage import resolve

_PACKAGE = Path(__file__).parents[1]
CONFIGS = _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parent / "configs"
FLAGS = ("--config", "-c")


def _data_for(name: str) -> list[str]:
    """Crops that a registered model can take."""
    try:
        with torch.random.fork_rng(devices=[]):
            spec = spec_of(registry.build(name, {}))
    except TypeError:  # it needs options, which come later
        return []
    channels = ["--data.channels", "3"] if spec.channels == 3 else []
    volumes = [] if 2 in spec.dimensions else ["--data.crop", "[32, 32, 32]", "--data.batch_size", "1"]
    return [*channels, *volumes]


def _shipped(name: str) -> list[str] | None:
    """What stands after ``--config`` for this model's or this shipped config's name."""
    own = CONFIGS / f"{name}.yaml"
    is_registered = not registry.is_ours(name) and registry.is_model(name)
    if own.exists() and not is_registered:
        return [str(own)]
    if not registry.is_model(name):
        return None
    rest = _data_for(name) if is_registered else ["--model.lr", "0.1"]
    return [str(CONFIGS / "default.yaml"), "--model.name", name, *rest]


def _found(word: str) -> list[str]:
    """A model's name, or a ``configs/NAME.yaml`` that is not there, stands for the shipped config."""
    path = Path(word)
    if not path.is_file():
        shipped = _shipped(path.stem) if path.parent.name in ("", "configs") else None
        if shipped is None:
            raise FileNotFoundError(
                f"there is no config {word}; give a YAML file or one of {', '.join(registry.list_models())}"
            )
        return shipped
    try:
        text = path.read_text(encoding="utf-8")
    except UnicodeDecodeError:
        raise ValueError(f"the config {word} is not UTF-8 text; save it as UTF-8") from None
    if not text.strip():
        raise ValueError(f"the config {word} is empty; `torchvex fit --print_config` gives one to edit")
    return [word]


def _default(words: list[str]) -> list[str]:
    """The model's own config. Its learning rate is too high for fitted filters."""
    given = dict(itertools.pairwise(part for word in words for part in word.split("=", 1)))
    weights = given.get("--model.weights")
    name = registry.name_of(resolve(weights)) if weights else given.get("--model.name", "dmttv")
    gentle = ["--model.lr", "null", "--trainer.max_steps", "400"] if weights else []
    config = _shipped(name) if name and registry.is_model(name) else None
    return ["--config", *(config or [str(CONFIGS / "dmttv.yaml")]), *gentle]


def completed(arguments: list[str]) -> list[str]:
    """The arguments, with a path for each config, and with at least one."""
    words = [
        part
        for word in arguments
        for part in (word.split("=", 1) if word.startswith("--config=") else [word])
    ]
    if not set(FLAGS) & set(words):
        return [*_default(words), *words]
    expanded = (
        _found(word) if before in FLAGS else [word] for before, word in itertools.pairwise(["", *words])
    )
    return list(itertools.chain.from_iterable(expanded))
