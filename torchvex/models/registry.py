"""The names of models and of their weights. Saved models are rebuilt through these, and nothing else."""

import difflib
import functools
import inspect
import os
import re
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from torch import nn

from torchvex import _plugins
from torchvex._signatures import given_arguments
from torchvex.core.recipe import Options, Recipe
from torchvex.core.unrolled import DEFAULT_STEPS, Unrolled
from torchvex.models import catalogue
from torchvex.models.paper import PaperModel

Builder = TypeVar("Builder", bound=Callable[..., nn.Module])
File = str | os.PathLike[str]
_NAME = re.compile(r"\w[\w-]*")  # with a dot or a slash, it could not be told from a file's
# The options of `Unrolled` that builders pass on.
_STACK_OPTIONS = "tied", "tied_exponent", "channels", "frozen", "checkpoint"
_RESERVED = "auto"  # by `torchvex evaluate`


@dataclass(frozen=True)
class Entry:
    builder: Callable[..., nn.Module]
    weights: Mapping[str, Path]  # by their tags; the usual ones have ""
    module: str | None = None  # that registered it; None for ours


class Weights(NamedTuple):
    """The file holds their other facts: the model's options, and the noise that they were fitted to."""

    model: str
    tag: str
    path: Path

    def name(self) -> str:
        return f"{self.model}-{self.tag}" if self.tag else self.model


_entries = {name: Entry(builder, catalogue.weights_of(name)) for name, builder in catalogue.BUILDERS.items()}


def register_model(
    name: str, *, weights: File | Mapping[str, File] | None = None
) -> Callable[[Builder], Builder]:
    """Decorate a function or a class that builds a module, to give it a name.

    It can then be created, fitted, saved, loaded and exported like ours. A saved file holds the name and the
    arguments, which therefore must be numbers, strings or lists. For the command line, and so that nobody
    has to import your module, name it in your package's entry point group ``torchvex.plugins``.

    Args:
        name: Of letters, digits, ``-`` and ``_``.
        weights: A file from `save`, for ``pretrained=True``; or several, by tag. The usual ones have ``""``.

    Example:
        >>> @vx.register_model("gentle-tv")
        ... def gentle_tv(steps: int = 3):
        ...     return vx.Unrolled(vx.parts.AOS(vx.parts.PowerLaw(p=1), tau=0.005), steps=steps)
        >>> vx.create_model("gentle-tv", steps=2).steps
        2
    """
    if not isinstance(name, str):
        raise TypeError('register_model needs a name, as in @register_model("mine")')
    if not _NAME.fullmatch(name):
        raise ValueError(f"a model's name may hold only letters, digits, - and _, but is {name!r}")
    if name == _RESERVED or (is_ours(name) or name in _weights(_ours())):
        raise ValueError(f"torchvex uses the name {name!r} itself; choose another")
    files = weights if isinstance(weights, Mapping) else {} if weights is None else {"": weights}

    def register(builder: Builder) -> Builder:
        earlier = _entries.get(name)
        if earlier is not None and earlier.module != builder.__module__:
            warnings.warn(f"{builder.__module__} takes the name {name!r} from {earlier.module}", stacklevel=2)
        paths = {tag: Path(file).absolute() for tag, file in files.items()}
        _entries[name] = Entry(builder, paths, builder.__module__)
        return _remembering(builder, name)

    return register


def _remembering(builder: Any, name: str) -> Any:
    """What it builds can be saved, also if it is called directly."""
    is_class = inspect.isclass(builder)
    if is_class:
        construct = builder.__init__

        @functools.wraps(construct)
        def __init__(self: nn.Module, *args: object, **kwargs: object) -> None:
            construct(self, *args, **kwargs)
            if type(self) is builder:
                Recipe(name, given_arguments(construct, (self, *args), kwargs)).write_on(self)

        builder.__init__ = __init__
        return builder

    @functools.wraps(builder)
    def make(*args: object, **kwargs: object) -> nn.Module:
        return _labelled(builder(*args, **kwargs), Recipe(name, given_arguments(builder, args, kwargs)))

    return make


def _labelled(model: object, recipe: Recipe) -> nn.Module:
    if not isinstance(model, nn.Module):
        raise TypeError(f"what is registered as {recipe.name!r} must return a module, not {model!r}")
    recipe.write_on(model)
    return model


def list_models() -> list[str]:
    """The names that `create_model` knows: ours, and then those that have been registered."""
    _plugins.load()
    return [name for name in _entries if name not in catalogue.SUCCESSORS]


def list_pretrained() -> list[str]:
    """The names that have fitted weights, and then those of tagged weights, such as ``"hybrid-deblur"``."""
    return list(_weights(list_models()))


def _ours() -> list[str]:
    return list(catalogue.BUILDERS)


def _weights(models: list[str]) -> dict[str, Weights]:
    found = [Weights(name, *tagged) for name in models for tagged in _entries[name].weights.items()]
    usual = {one.name(): one for one in found if not one.tag}
    return usual | {one.name(): one for one in found if one.name() not in models}


def is_ours(name: str) -> bool:
    return name in catalogue.BUILDERS


def is_model(name: str) -> bool:
    """Plugins are not loaded for one of ours."""
    return name in _entries or name in list_models()


def weights_called(name: str) -> Weights | None:
    """By a name from `list_pretrained`."""
    return _weights(_ours()).get(name) or _weights(list_models()).get(name)


def tagged_weights(name: str, tag: str) -> Weights | None:
    path = _entries[name].weights.get(tag)
    return None if path is None else Weights(name, tag, path)


def package_of(name: str) -> str | None:
    module = _entries[name].module
    return None if module is None else _plugins.package_of(module)


def hint(name: str) -> str:
    """For a name that is unknown."""
    close = difflib.get_close_matches(str(name), list_models(), 1)
    return f"did you mean {close[0]!r}?" if close else f"choose from {', '.join(list_models())}"


def build(name: str, options: Options) -> nn.Module:
    if not is_model(name):
        raise ValueError(f"unknown model {name!r}; {hint(name)}")
    try:
        model = _entries[name].builder(**options)
    except TypeError as error:
        if not is_ours(name) and "argument" not in str(error):  # a fault in somebody's own code
            raise
        raise TypeError(f"bad option for {name!r}: {str(error).split('() ')[-1]}") from None
    return _labelled(model, Recipe(name, options))


def name_of(model: nn.Module) -> str | None:
    """The name under which `build` gives this model, if there is one."""
    recipe = Recipe.written_on(model)
    if recipe is not None and recipe.name is not None:
        return recipe.name
    return next((name for name, entry in _entries.items() if entry.builder is type(model)), None)


def _defaults(function: Callable[..., object]) -> Options:
    """Return the defaults of a function's arguments, as far as JSON can hold them."""
    arguments = inspect.signature(function).parameters.values()
    return {one.name: one.default for one in arguments if _is_plain(one.default)}


def _is_plain(value: object) -> bool:
    if isinstance(value, list | tuple):
        return all(map(_is_plain, value))
    return value is None or isinstance(value, int | float | str)


def _passes_keywords_on(function: Callable[..., object]) -> bool:
    return any(one.kind is one.VAR_KEYWORD for one in inspect.signature(function).parameters.values())


def defaults_of(name: str, model: nn.Module) -> Options:
    """Return the default of every option with which `name` builds this `model`."""
    builder = _entries[name].builder
    found = _defaults(builder)
    if not (is_ours(name) and _passes_keywords_on(builder)):
        return found
    stack = {key: value for key, value in _defaults(Unrolled.__init__).items() if key in _STACK_OPTIONS}
    depth = {} if "outer" in found else {"steps": DEFAULT_STEPS}
    of_papers = {"tied_exponent": True, "also_learn": ()} if isinstance(model, PaperModel) else {}
    return stack | depth | of_papers | found
