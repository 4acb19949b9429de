"""The microscope makers' files. They are only read, and their results are OME-TIFF."""

from torchvex.io.format import Format
from torchvex.io.microscopes import czi, lif, lsm, nd2

# An ND2 ends in its directory, without which it does not open. A CZI's reader looks for itself.
FORMATS = (
    Format("Nikon ND2", (".nd2",), nd2.read, None, written_as=".ome.tif", ends_in_pixels=False),
    Format("Zeiss CZI", (".czi",), czi.read, None, written_as=".ome.tif", ends_in_pixels=False),
    Format("Zeiss LSM", (".lsm",), lsm.read, None, written_as=".ome.tif"),
    Format("Leica LIF", (".lif",), lif.read, None, written_as=".ome.tif"),
)
