"""Libraries in C++ take a file's name as UTF-8, and some end the process on any other."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


@contextmanager
def of(path: Path, with_neighbours: bool = False) -> Iterator[str]:
    """The path itself, or a link to it. A header finds its data among its neighbours."""
    if str(path).encode(errors="replace").decode() == str(path):
        yield str(path)
        return
    with tempfile.TemporaryDirectory() as folder:
        for neighbour in path.parent.iterdir() if with_neighbours else ():
            Path(folder, neighbour.name).symlink_to(neighbour.absolute())
        link = Path(folder, Path(folder).name + path.suffix)
        link.symlink_to(path.absolute())
        yield str(link)
