"""The plugin and the library know little of each other."""

import ast
import subprocess
import sys

from helpers import ROOT

import torchvex as vx


def test_the_plugin_uses_only_public_names():
    trees = [ast.parse(path.read_text()) for path in (ROOT / "torchvex/_napari").glob("*.py")]
    nodes = [node for tree in trees for node in ast.walk(tree)]
    modules = {node.module for node in nodes if isinstance(node, ast.ImportFrom)}
    assert not [
        one for one in modules if one.startswith("torchvex") and not one.startswith("torchvex._napari")
    ]
    used = {
        node.attr for node in nodes if isinstance(node, ast.Attribute) and ast.unparse(node.value) == "vx"
    }
    assert "denoise" in used
    assert used <= set(vx.__all__)


def test_the_library_never_imports_qt():
    script = "import sys, torchvex as vx; vx.denoise; print({'qtpy', 'PySide6'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "set()\n"
