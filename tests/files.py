"""What the tests of files share."""

import tempfile
from pathlib import Path

import numpy as np
from helpers import scene
from hypothesis import HealthCheck, Phase, settings

QUICK = "--model", "tv"
SAME = *QUICK, "--strength", 0


def noisy(*shape, dtype="uint8", seed=0):
    """Of 40 to 200, with noise of σ = 8."""
    clean = 40 + 160 * scene(*shape[-2:])[0].numpy()
    return np.random.default_rng(seed).normal(clean, 8, shape).clip(0, 255).astype(dtype)


def refused(cli, source, target, *words):
    status, _, error = cli("denoise", source, "-o", target, *QUICK, *words)
    assert (status, len(error.splitlines()), Path(target).exists()) == (1, 1, False)
    return error


with_fixtures = settings(max_examples=20, phases=[Phase.generate], suppress_health_check=list(HealthCheck))


def new_folder():
    """For one example of a property."""
    return Path(tempfile.mkdtemp(dir="."))
