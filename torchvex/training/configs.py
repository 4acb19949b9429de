"""Finding and checking the configs that ``torchvex fit`` is given."""

import itertools
from pathlib import Path

from torchvex.models.registry import list_models, name_of
from torchvex.models.storage import resolve

_PACKAGE = Path(__file__).parents[1]
CONFIGS = _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parent / "configs"
FLAGS = ("--config", "-c")


def _found(word: str) -> str:
    """A model's name, or ``configs/NAME.yaml`` outside a checkout, stands for the shipped config."""
    path = Path(word)
    if not path.is_file():
        shipped = CONFIGS / f"{path.stem}.yaml"
        if path.parent.name not in ("", "configs") or not shipped.exists():
            raise FileNotFoundError(
                f"there is no config {word}; give a YAML file or one of {', '.join(list_models())}"
            )
        return str(shipped)
    try:
        text = path.read_text(encoding="utf-8")
    except UnicodeDecodeError:
        raise ValueError(f"the config {word} is not UTF-8 text; save it as UTF-8") from None
    if not text.strip():
        raise ValueError(f"the config {word} is empty; `torchvex fit --print_config` gives one to edit")
    return word


def _default(words: list[str]) -> list[str]:
    """The model's own config. Its learning rate is too high for fitted filters."""
    given = dict(itertools.pairwise(part for word in words for part in word.split("=", 1)))
    weights = given.get("--model.weights")
    name = name_of(resolve(weights)) if weights else given.get("--model.name", "dmttv")
    gentle = ["--model.lr", "null", "--trainer.max_steps", "400"] if weights else []
    return ["--config", str(CONFIGS / f"{name if name in list_models() else 'dmttv'}.yaml"), *gentle]


def completed(arguments: list[str]) -> list[str]:
    """The arguments, with a path for each config, and with at least one."""
    words = [
        part
        for word in arguments
        for part in (word.split("=", 1) if word.startswith("--config=") else [word])
    ]
    if not set(FLAGS) & set(words):
        return [*_default(words), *words]
    return [_found(word) if before in FLAGS else word for before, word in itertools.pairwise(["", *words])]
