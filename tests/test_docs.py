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
PAGES = [
    p for p in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))] if "```python" in p.read_text("utf-8")
]
MODULES = [p for p in sorted(ROOT.glob("torchvex/**/*.py")) if ">>> " in p.read_text("utf-8")]


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_a_page_prints_what_its_comments_say_and_leaves_no_files(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    source = "\n".join(re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL))
    printed = []
    exec(source, {"__name__": "example", "print": lambda *values: printed.append(list(map(float, values)))})
    claims = re.findall(r"^ *print\(.*?(?:  # (.*))?$", source, re.MULTILINE)
    for values, claim in zip(printed, claims, strict=True):
        last_digit = max(10.0 ** -len(word.partition(".")[2]) for word in claim.split())
        is_count = all(word in "01" for word in claim.split())
        assert values == pytest.approx(
            list(map(float, claim.split())), abs=0 if is_count else 1.01 * last_digit, rel=0.015
        )
    assert not list(tmp_path.iterdir())


def test_the_manual_is_short_and_its_links_lead_somewhere():
    pages = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *ROOT.glob("docs/*.md")]
    assert sum(len(page.read_text("utf-8").split()) for page in pages if page.name != "api.md") <= 14_000
    for page in pages:
        for target in re.findall(r"\]\(([^)#]+)", page.read_text("utf-8")):
            assert (page.parent / target).exists(), (page.name, target)


@pytest.mark.parametrize("path", MODULES, ids=lambda p: p.stem)
def test_docstrings(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    module = importlib.import_module(".".join(path.relative_to(ROOT).with_suffix("").parts))
    failed, attempted = doctest.testmod(module, extraglobs={"vx": vx, "torch": torch, "np": np})
    assert attempted > failed == 0


def test_every_public_name_exists_and_is_documented():
    reference = (ROOT / "docs/api.md").read_text("utf-8")
    for module in (vx, vx.parts, vx.calculus, vx.noise):
        for name in module.__all__:
            assert getattr(module, name).__doc__
            assert f"{module.__name__}.{name}\n" in reference


def test_every_part_has_an_example():
    for module in (vx.parts, vx.calculus):
        assert [name for name in module.__all__ if ">>> " not in getattr(module, name).__doc__] == []
