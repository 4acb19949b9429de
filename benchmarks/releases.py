"""The package as it was at an earlier commit, to be measured beside today's. It needs Git."""

import io
import subprocess
import tarfile

from benchmarks.tables import ROOT


def extract(commit, folder):
    """Into `folder`, which can then be the PYTHONPATH of another process."""
    archive = subprocess.check_output(["git", "archive", commit, "torchvex"], cwd=ROOT)
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
