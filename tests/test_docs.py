"""The examples in the docstrings and the manual run."""

import doctest
import importlib
import re

import numpy as np
import pytest
import torch
from helpers import ROOT

import torchvex as vx

pytestmark = pytest.mark.slow
PAGES = [p for p in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))] if "```python" in p.read_text()]
MODULES = [p for p in sorted(ROOT.glob("torchvex/**/*.py")) if ">>> " in p.read_text()]


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_page(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec("\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)), {"__name__": "example"})


@pytest.mark.parametrize("path", MODULES, ids=lambda p: p.stem)
def test_docstrings(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    module = importlib.import_module(".".join(path.relative_to(ROOT).with_suffix("").parts))
    failed, attempted = doctest.testmod(module, extraglobs={"vx": vx, "torch": torch, "np": np})
    assert attempted > failed == 0


def test_every_public_name_exists_and_is_documented():
    reference = (ROOT / "docs/api.md").read_text()
    for module in (vx, vx.parts, vx.calculus, vx.noise):
        for name in module.__all__:
            assert getattr(module, name).__doc__
            assert f"{module.__name__}.{name}\n" in reference


def test_every_part_has_an_example():
    for module in (vx.parts, vx.calculus):
        assert [name for name in module.__all__ if ">>> " not in getattr(module, name).__doc__] == []
