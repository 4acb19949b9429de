"""MkDocs hooks that make pages of the notebooks and of CONTRIBUTING.md. Run alone, it draws thumbnails."""

import base64
import io
import re
from pathlib import Path

import nbformat
from mkdocs.structure.files import File
from PIL import Image, ImageOps

ROOT = Path(__file__).parents[1]
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))
THUMBNAIL = 420, 200


def _pictures(output):
    return [(kind, data) for kind, data in output.get("data", {}).items() if kind.startswith("image/")]


def _markdown(cell):
    if cell.cell_type == "markdown":
        return cell.source
    parts = [f"```python\n{cell.source}\n```"]
    for output in cell.outputs:
        if "text" in output:
            parts.append(f"```text\n{output.text.rstrip()}\n```")
        parts += [
            f"![The figure of the code above](data:{kind};base64,{''.join(data.split())})"
            for kind, data in _pictures(output)
        ]
    return "\n\n".join(parts)


def on_files(files, config):
    for path in NOTEBOOKS:
        page = "\n\n".join(map(_markdown, nbformat.read(path, 4).cells))
        files.append(File.generated(config, f"examples/{path.stem}.md", content=page))
    contributing = (ROOT / "CONTRIBUTING.md").read_text(encoding="utf-8").replace("](docs/", "](")
    files.append(File.generated(config, "contributing.md", content=contributing))
    return files


def on_page_markdown(markdown, **_):
    return re.sub(r"\.\./notebooks/([\w-]+)\.ipynb", r"examples/\1.md", markdown)


def draw_thumbnails():
    """Each shows its notebook's first figure."""
    for path in NOTEBOOKS:
        outputs = [output for cell in nbformat.read(path, 4).cells for output in cell.get("outputs", [])]
        _, data = next(picture for output in outputs for picture in _pictures(output))
        figure = Image.open(io.BytesIO(base64.b64decode(data))).convert("RGB")
        ImageOps.pad(figure, THUMBNAIL, color="white").save(
            ROOT / f"docs/pictures/gallery/{path.stem[0]}.jpg"
        )


if __name__ == "__main__":
    draw_thumbnails()
