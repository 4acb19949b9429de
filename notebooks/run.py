"""Run the notebooks, or those named, in quick mode; with --save, in full and keeping their outputs."""

import os
import sys
import tempfile
from pathlib import Path

import nbclient
import nbformat

save = "--save" in sys.argv
os.environ["QUICK"] = "" if save else "1"
os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
named = [Path(word) for word in sys.argv[1:] if word != "--save"]
for path in named or sorted(Path(__file__).parent.glob("*.ipynb")):
    notebook = nbformat.read(path, 4)
    with tempfile.TemporaryDirectory() as folder:
        nbclient.NotebookClient(notebook, timeout=600, record_timing=False).execute(cwd=folder)
    if save:
        for cell in notebook.cells:  # warnings name paths of the machine that ran them
            if "outputs" in cell:
                cell.outputs = [out for out in cell.outputs if out.get("name") != "stderr"]
        nbformat.write(notebook, path)
    print("ran", path.name)
