"""``torchvex fit``, as a user runs it."""

import contextlib
import io
import re
from typing import NamedTuple
from unittest import mock

from torchvex import cli


class Fitted(NamedTuple):
    model: str
    gain: float  # by its own verdict
    is_better: bool


def fit(out, *words):
    said = io.StringIO()
    options = *words, "--out", out, "--overwrite", "--trainer.enable_progress_bar=false"
    # A model that does not beat the default is saved here all the same, so that its true gain can be scored.
    always_saving = mock.patch("torchvex.training.fit._has_to_beat_the_default", return_value=False)
    with contextlib.redirect_stdout(said), always_saving:
        status = cli.main(["fit", *map(str, options)])
    print(said.getvalue()[-500:], flush=True)
    if status:
        raise SystemExit(status)
    outcome, gain = re.search(r"model (.*) the default.*settings: (\S+)", said.getvalue()).groups()
    return Fitted(f"{out}/model.safetensors", float(gain), outcome == "beat")
