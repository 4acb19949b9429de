"""What a file's record says beyond `Result.record`: which input and which options it was made from."""

import hashlib
import json
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from torchvex.api.result import noise_record
from torchvex.pipeline.job import Settings


def _file_sha256(path: Path) -> bytes:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").digest()


def sha256(paths: Iterable[Path]) -> str:
    """Return that of a file's bytes. For several files or a store, return that of their hashes in order."""
    given = sorted({path.resolve() for path in paths})
    files = [file for path in given for file in (sorted(path.rglob("*")) if path.is_dir() else [path])]
    digests = [_file_sha256(file) for file in files if file.is_file()]
    return digests[0].hex() if len(digests) == 1 else hashlib.sha256(b"".join(digests)).hexdigest()


def options(
    settings: Settings,
    sigma: float | None,
    joint: bool | None,
    axes: str | None,
    spacing: Sequence[float] | None,
    temporal: bool,
    mask: Path | None,
    dtype: np.dtype | None,
) -> dict[str, Any]:
    """Return all options of `denoise_file` that shape its result, as they read back from JSON."""
    found = {
        "sigma": None if sigma is None else float(sigma),
        "model_sha256": settings.model and settings.model.weights_sha256,
        "model": settings.model and settings.model.public_name(),
        "noise": list(map(noise_record, settings.estimates)) or settings.kind.name,
        "strength": float(settings.strength),
        "preserve": bool(settings.preserve),
        "joint": None if joint is None else bool(joint),
        "axes": axes and axes.upper(),
        "spacing": None if spacing is None else list(map(float, spacing)),
        "temporal": bool(temporal),
        "mask_sha256": mask and sha256([mask]),
        "dtype": None if dtype is None else dtype.name,
    }
    return json.loads(json.dumps(found))


def difference(record: dict[str, Any] | None, wanted: dict[str, Any]) -> str | None:
    """Return in words why a result with this record is not the wanted one, or None if it is."""
    if record is None:
        return "has no record of torchvex"
    if record.get("input_sha256") != wanted["input_sha256"]:
        return "was made from another input"
    others = [key for key, value in wanted["options"].items() if record.get("options", {}).get(key) != value]
    names = dict.fromkeys(key.removesuffix("_sha256") for key in others)
    return f"was made with another {' and '.join(names)}" if others else None


def _each(entry: Any) -> list[Any]:
    return entry if isinstance(entry, list) else [entry]


def methods_sentence(record: dict[str, Any]) -> str:
    """Return a sentence for the methods of a paper."""
    models = " and ".join(dict.fromkeys(_each(record["model"])))
    noises = _each(record["noise"])
    settings = _each(record["settings"])[0]
    kinds = " or ".join(dict.fromkeys(noise["kind"] for noise in noises))
    levels = sorted(noise["sigma"] for noise in noises)
    level = " to ".join(dict.fromkeys(f"{sigma:.3g}" for sigma in (levels[0], levels[-1])))
    is_given = settings["sigma"] is not None or settings["noise"] == "given estimate"
    clauses = [
        f"Images were denoised with torchvex {record['version']}, using the model {models}",
        f"for {kinds} noise of {'a given' if is_given else 'an estimated'} σ of {level} in stored units",
    ]
    if subspace := next(filter(None, _each(record["subspace"])), None):
        clauses.append(f"on up to {subspace['rank']} principal components across the {subspace['along']}")
    if settings["strength"] != 1:
        clauses.append(f"at strength {settings['strength']:g}")
    peaks = "was" if settings["preserve"] else "was not"
    return f"{', '.join(clauses)}; the light of isolated peaks {peaks} put back."
