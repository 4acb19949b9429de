"""The arguments of a call, by their names."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any


def given_arguments(
    function: Callable[..., object],
    args: Sequence[object],
    kwargs: Mapping[str, object],
    without_defaults: bool = False,
) -> dict[str, Any]:
    """Return the arguments by their names, without `self`. The call itself will refuse any that are wrong."""
    parameters = inspect.signature(function).parameters
    given = dict(zip(parameters, args, strict=False)) | dict(kwargs)
    given.pop("self", None)
    defaults = {name: repr(one.default) for name, one in parameters.items()} if without_defaults else {}
    return {name: value for name, value in given.items() if not defaults or repr(value) != defaults.get(name)}
