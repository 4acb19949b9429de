"""DICOM, through pydicom. A picture is in the rescaled units, with black lowest."""

from torchvex.io.dicom import derived, identity, reading
from torchvex.io.dicom.derived import files_of, write_series
from torchvex.io.dicom.discovery import is_dicom, series_among
from torchvex.io.dicom.reading import read_series
from torchvex.io.format import Format

__all__ = ["DICOM", "files_of", "is_dicom", "read_series", "series_among", "write_series"]

DICOM: Format = Format(
    "DICOM",
    (".dcm", ".dicom", ".ima"),
    reading.read,
    None,
    derived.arrange,
    read_record=identity.read_record,
    holds=("spacing", "placement", "no-data value"),
)
