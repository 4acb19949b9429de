"""Finding and checking the configs that ``torchvex fit`` is given."""

import itertools
from pathlib import Path

import torch

from torchvex import _migrations
from torchvex.models import registry
from torchvex.models.catalogue import SUCCESSORS
from torchvex.models.module_spec import spec_of
from torchvex.models.storage import resolve
from torchvex.training.adapting import AUTOMATIC

_PACKAGE = Path(__file__).parents[1]
CONFIGS = _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parent / "configs"
_ADAPT = "adapt"
FLAGS = ("--config", "-c")


def _data_for(name: str) -> list[str]:
    """Return the arguments for crops that a registered model can take."""
    try:
        with torch.random.fork_rng(devices=[]):
            spec = spec_of(registry.build(name, {}))
    except TypeError:  # it needs options, which come later
        return []
    channels = ["--data.channels", "3"] if spec.channels == 3 else []
    volumes = [] if 2 in spec.dimensions else ["--data.crop", "[32, 32, 32]", "--data.batch_size", "1"]
    return [*channels, *volumes]


def _shipped(name: str) -> list[str] | None:
    """Return the arguments that stand after ``--config`` for a model's or a shipped config's name."""
    if name in SUCCESSORS:
        return [str(CONFIGS / f"{SUCCESSORS[name]}.yaml"), "--model.name", name]
    own = CONFIGS / f"{name}.yaml"
    is_registered = not registry.is_ours(name) and registry.is_model(name)
    if own.exists() and not is_registered:
        return [str(own)]
    if not registry.is_model(name):
        return None
    rest = _data_for(name) if is_registered else ["--model.lr", "0.1"]
    return [str(CONFIGS / "default.yaml"), "--model.name", name, *rest]


def _found(word: str) -> list[str]:
    """Return the arguments for a config: a file, or else the shipped one that has this name."""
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
    return [_migrations.updated_config(text) or word]


def _split(words: list[str]) -> list[str]:
    return [part for word in words for part in word.split("=", 1)]


def _given(words: list[str]) -> dict[str, str]:
    return dict(itertools.pairwise(_split(words)))


def _adapting(given: dict[str, str]) -> list[str]:
    """Return the arguments that stand after ``--config`` for ``adapt``."""
    has_limit = any(f"--trainer.max_{limit}" in given for limit in ("steps", "time", "epochs"))
    limits = [] if has_limit else ["--trainer.max_steps", "1000", "--trainer.max_time", "00:00:04:00"]
    has_model = "--model.name" in given or "--model.network" in given
    return [str(CONFIGS / f"{_ADAPT}.yaml"), *([] if has_model else ["--model.weights", AUTOMATIC]), *limits]


def _describes_a_model(given: dict[str, str]) -> bool:
    described = ("--model.name", "--model.options", "--model.network", "--model.weights")
    return any(word.startswith(described) for word in given)


def _wants_adapting(given: dict[str, str], name: str | None) -> bool:
    """Return whether the fit is on a lab's noisy images, from no model or a VexNet's weights."""
    if not any(flag in given for flag in ("--data.noisy", "--data.repeats")):
        return False
    if "--model.weights" in given:
        return "--data.root" not in given and str(name).startswith("vexnet")
    return not _describes_a_model(given)


def _default(given: dict[str, str]) -> list[str]:
    """Return the arguments for the model's own config, with a lower rate for weights that are fitted."""
    weights = given.get("--model.weights")
    if weights == AUTOMATIC:
        return ["--config", *_adapting(given)]
    name = registry.name_of(resolve(weights)) if weights else given.get("--model.name", "dmttv")
    if _wants_adapting(given, name):
        return ["--config", *_adapting(given)]
    gentle = ["--model.lr", "null", "--trainer.max_steps", "400"] if weights else []
    if "--model.network" in given:
        gentle = ["--model.lr", "null"]
    config = _shipped(name) if name and registry.is_model(name) else None
    return ["--config", *(config or [str(CONFIGS / "dmttv.yaml")]), *gentle]


def completed(arguments: list[str]) -> list[str]:
    """Return the arguments with a path for each config, and with at least one config."""
    words = [
        part
        for word in arguments
        for part in (word.split("=", 1) if word.startswith("--config=") else [word])
    ]
    given = _given(words)
    if not set(FLAGS) & set(words):
        return [*_default(given), *words]
    if _ADAPT in words and not Path(_ADAPT).is_file():
        place = words.index(_ADAPT)
        if words[place - 1] in FLAGS:  # it goes first, so that its choices override none of the user's
            words = [words[place - 1], *_adapting(given), *words[: place - 1], *words[place + 1 :]]
    expanded = (
        _found(word) if before in FLAGS else [word] for before, word in itertools.pairwise(["", *words])
    )
    return list(itertools.chain.from_iterable(expanded))
