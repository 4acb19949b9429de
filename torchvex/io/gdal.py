"""GDAL's notes on an image, which are XML in a TIFF's tag or in a file beside it."""

import re

_GDAL_STATISTICS = re.compile(
    rb'<(MDI|Item) (key|name)="STATISTICS_[^>]*>[^<]*</\1>|<Histograms>.*?</Histograms>', re.DOTALL
)


def without_statistics(xml: bytes) -> bytes:
    """Return GDAL's notes on an image without those that describe its old pixels."""
    return _GDAL_STATISTICS.sub(b"", xml)
