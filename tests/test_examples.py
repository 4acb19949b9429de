"""The package in examples/. `.ci/package` installs and runs it."""

import re

from helpers import ROOT

import torchvex as vx

SOURCE = (ROOT / "examples/torchvex-inertial/torchvex_inertial/__init__.py").read_text("utf-8")


def test_it_uses_only_public_names():
    public = {
        *vx.__all__,
        *(f"parts.{name}" for name in vx.parts.__all__),
        *(f"noise.{name}" for name in vx.noise.__all__),
    }
    assert set(re.findall(r"\bvx\.([\w.]+)", SOURCE)) <= public
    assert re.findall(r"from torchvex\S*", SOURCE) == ["from torchvex.calculus"]
    assert not re.search(r"\._[a-z]", SOURCE)


def test_the_manual_shows_all_of_its_code():
    page = (ROOT / "docs/own-model.md").read_text("utf-8")
    _, *pieces = SOURCE.strip().split("\n\n")
    assert [piece for piece in pieces if piece.strip("\n") not in page] == []
