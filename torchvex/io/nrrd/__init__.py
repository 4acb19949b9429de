"""NRRD. pynrrd parses and formats its fields, and a result has its source's lines as they were."""

from torchvex.io.format import Format
from torchvex.io.nrrd import reading, writing

NRRD = Format(
    "NRRD",
    (".nrrd",),
    reading.read,
    writing.write,
    writing.arrange,
    read_record=reading.read_record,
    holds=("spacing", "placement"),
)
# Two files cannot be replaced in one step.
HEADER = Format("a detached NRRD header", (".nhdr",), reading.read, None, written_as=".nrrd")
