"""The examples in the docstrings and the manual run."""

import doctest
import importlib
import re
from pathlib import Path

import numpy as np
import pytest
import torch

import torchvex as vx

pytestmark = pytest.mark.slow
ROOT = Path(__file__).parents[1]
PAGES = [p for p in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))] if "```python" in p.read_text()]
MODULES = [p for p in sorted(ROOT.glob("torchvex/**/*.py")) if ">>> " in p.read_text()]


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_page(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec("\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)), {"__name__": "example"})


@pytest.mark.parametrize("path", MODULES, ids=lambda p: p.stem)
def test_docstrings(path):
    module = importlib.import_module(".".join(path.relative_to(ROOT).with_suffix("").parts))
    failed, attempted = doctest.testmod(module, extraglobs={"vx": vx, "torch": torch, "np": np})
    assert attempted > failed == 0


def test_every_public_name_exists_and_is_documented():
    reference = (ROOT / "docs/api.md").read_text()
    assert all(getattr(vx, name).__doc__ and f"torchvex.{name}\n" in reference for name in vx.__all__)
