"""From a name to a kind of noise, and from a kind to what a file holds of it."""

import json
from collections.abc import Mapping

from torchvex import _plugins
from torchvex.noise.base import ALIASES, TABLE, Noise, is_ours
from torchvex.noise.kinds import Auto, Camera, LoudCamera

# Files call these kinds so, as they always have.
_IN_FILES: dict[str, Noise] = {"camera": LoudCamera(), "camera2": Camera(), "any": Auto()}


def is_known(name: str) -> bool:
    if name not in TABLE and name not in ALIASES:
        _plugins.load()
    return name in TABLE or name in ALIASES


def resolve(noise: str | Noise) -> Noise:
    if isinstance(noise, Noise):
        return noise
    if isinstance(noise, type) and issubclass(noise, Noise):
        raise TypeError(f"noise takes an instance, not a class; pass {noise.__name__}()")
    if not isinstance(noise, str) or not is_known(noise):
        listed = ", ".join(map(repr, TABLE))
        raise ValueError(f"noise must be one of {listed}, or a torchvex.noise.Noise, but is {noise!r}")
    return TABLE[ALIASES.get(noise, noise)]()


def stored(kind: Noise) -> dict[str, str]:
    """Return the entries for a file's metadata from which `restored` gives the same kind."""
    label = next((label for label, one in _IN_FILES.items() if one == kind), kind.name)
    entries = {"noise": label}
    if not is_ours(type(kind)) and (package := _plugins.package_of(type(kind).__module__)):
        entries["noise_package"] = package
    try:
        if kind._arguments:
            entries["noise_kwargs"] = json.dumps(kind._arguments)
        is_rebuilt = type(restored(entries)) is type(kind)
    except (TypeError, ValueError):
        is_rebuilt = False
    if not is_rebuilt:
        raise ValueError(
            f"this model's noise, {type(kind).__name__}, cannot be stored; give its class a name that no "
            "other has, and only numbers, strings and lists as arguments"
        )
    return entries


def from_label(label: str, entries: Mapping[str, str]) -> Noise:
    """Return the kind that a file calls `label`. Its arguments are among the file's other `entries`."""
    if label in _IN_FILES:
        return _IN_FILES[label]
    if not is_known(label):
        remedy = _plugins.remedy(entries.get("noise_package"))
        raise ValueError(f"it was trained on the unknown noise {label!r}; {remedy}")
    return TABLE[ALIASES.get(label, label)](**json.loads(entries.get("noise_kwargs", "{}")))


def restored(entries: Mapping[str, str]) -> Noise | None:
    """Return the kind that `stored` has written, or None if the entries name none."""
    return from_label(entries["noise"], entries) if "noise" in entries else None
