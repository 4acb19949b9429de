"""What the commands share."""

import pkgutil

from torchvex.models.loading import Model
from torchvex.models.storage import load


def model_of(name: str | None, network: str | None) -> Model | None:
    """Return the model that is named. With ``--network``, a file's weights go into that class."""
    if not network:
        return name or None
    if not name:
        raise ValueError("--network needs the file that `torchvex fit` saved; give that as the model")
    try:
        network_class = pkgutil.resolve_name(network)
    except (AttributeError, ImportError, ValueError) as error:
        raise ValueError(
            f"cannot import {network} ({error}); write it as package.Class, and install that "
            "package or put its folder on PYTHONPATH"
        ) from None
    return load(name, network_class)
