"""A file that is cut anywhere, or whose tail is zeroed, gives one line or the whole data."""

import struct
from pathlib import Path

import mrcfile
import nibabel
import nrrd
import numpy as np
import pydicom
import pytest
import SimpleITK
import tifffile
import zarr
from astropy.io import fits
from files import QUICK, noisy, refused
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from microscope_files import write_czi, write_lif, write_lsm
from PIL import Image

from torchvex import io

X = noisy(4, 48, 56, dtype="uint16")
PHOTO = Image.fromarray(noisy(160, 180))
FIRST_PAGE = 256  # bytes; a TIFF that is zeros from within its first tags on can pass for one black page
LONG = 4096  # bytes of zeros, beyond any format's own padding


def dicom(path, syntax=None):
    file = pydicom.Dataset()
    file.SOPClassUID = pydicom.uid.MultiFrameGrayscaleWordSecondaryCaptureImageStorage
    file.set_pixel_data(X, "MONOCHROME2", 16)
    if syntax == pydicom.uid.RLELossless:
        file.compress(syntax)
    file.file_meta.TransferSyntaxUID = syntax or pydicom.uid.ExplicitVRLittleEndian
    file.save_as(path, enforce_file_format=True)


def pages(path, **options):
    with tifffile.TiffWriter(path) as file:
        for plane in X:
            file.write(plane, metadata=None, **options)


GREY = {"photometric": "minisblack"}
# These can show that their tail is zeros.
CHECKED = {
    "a.png": PHOTO.save,
    "a.jpg": PHOTO.save,
    "a.nii.gz": lambda path: nibabel.save(nibabel.Nifti1Image(X.T, np.eye(4)), path),
    "gzip.nrrd": lambda path: nrrd.write(str(path), X.T),
    "bzip2.nrrd": lambda path: nrrd.write(str(path), X.T, {"encoding": "bzip2"}),
    "zlib.mha": lambda path: SimpleITK.WriteImage(SimpleITK.GetImageFromArray(X), path, True),
    "a.fits.gz": lambda path: fits.writeto(path, X),
    "summed.fits": lambda path: fits.writeto(path, X, checksum=True),
    "shaped.tif": lambda path: tifffile.imwrite(path, X, **GREY),
    "imagej.tif": lambda path: tifffile.imwrite(path, X, imagej=True, metadata={"axes": "ZYX"}),
    "a.ome.tif": lambda path: tifffile.imwrite(path, X, metadata={"axes": "ZYX"}),
    "zlib.tif": lambda path: pages(path, compression="zlib"),
    "rle.dcm": lambda path: dicom(path, pydicom.uid.RLELossless),
    "deflated.dcm": lambda path: dicom(path, pydicom.uid.DeflatedExplicitVRLittleEndian),
    "a.czi": lambda path: write_czi(path, X.reshape(2, 1, 2, 1, 48, 56)),
}
UNCHECKED = {
    "a.bmp": PHOTO.save,
    "a.webp": lambda path: PHOTO.save(path, lossless=True),
    "a.npy": lambda path: np.save(path, X),
    "a.nii": CHECKED["a.nii.gz"],
    "raw.nrrd": lambda path: nrrd.write(str(path), X.T, {"encoding": "raw"}),
    "raw.mha": lambda path: SimpleITK.WriteImage(SimpleITK.GetImageFromArray(X), path),
    "a.mrc": lambda path: mrcfile.write(path, X),
    "a.fits": CHECKED["a.fits.gz"],
    "pages.tif": pages,
    "lzw.tif": lambda path: pages(path, compression="lzw"),
    "raw.dcm": dicom,
    "a.lif": lambda path: write_lif(path, dict.fromkeys("ab", X.reshape(1, 1, 2, 2, 48, 56))),
    "a.lsm": lambda path: write_lsm(path, noisy(1, 2, 3, 48, 56, dtype="uint16")),
}


def values(pictures):
    return [np.asarray(picture.data).tobytes() for picture in pictures]


def spoil_everywhere(path, is_checked, capfd, spoiled=None):
    whole = io.read_all(path)
    assert not io.doubts(whole)
    spoiled = spoiled or path
    content = spoiled.read_bytes()
    near_an_end = st.integers(0, 1500) | st.integers(1, 600).map(lambda count: len(content) - count)
    anywhere = st.integers(0, 999).map(lambda share: share * len(content) // 1000)

    @settings(max_examples=60, suppress_health_check=list(HealthCheck))
    @given(near_an_end | anywhere, st.booleans())
    def spoil(length, is_padded):
        length = min(max(length, 0), len(content) - 1)
        spoiled.write_bytes(content[:length].ljust(len(content) * is_padded, b"\0"))
        try:
            found = io.read_all(path)
        except ValueError as error:
            assert str(path) in str(error)
            return
        if values(found) != values(whole):
            assert is_padded
            assert not is_checked or length < FIRST_PAGE
            assert io.doubts(found) or len(content) - length < LONG

    spoil()
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("name", [*CHECKED, *UNCHECKED])
def test_one_line_or_the_whole_data(tmp_path, capfd, name):
    (CHECKED | UNCHECKED)[name](tmp_path / name)
    spoil_everywhere(tmp_path / name, name in CHECKED, capfd)


def test_an_nd2(tmp_path, capfd, data):
    (tmp_path / "a.nd2").write_bytes((data / "files/vendors/cluster.nd2").read_bytes())
    spoil_everywhere(tmp_path / "a.nd2", True, capfd)


def test_a_detached_data_file(tmp_path, capfd):
    nrrd.write(str(tmp_path / "a.nhdr"), X.T, {"encoding": "raw"})
    spoil_everywhere(tmp_path / "a.nhdr", False, capfd, tmp_path / "a.raw")
    SimpleITK.WriteImage(SimpleITK.GetImageFromArray(X), tmp_path / "b.mhd", True)
    spoil_everywhere(tmp_path / "b.mhd", True, capfd, tmp_path / "b.zraw")


def test_a_chunk_of_a_zarr(tmp_path, capfd):
    zarr.create_array(tmp_path / "a.zarr", data=np.tile(X, (4, 1, 1)) * np.uint16(251), chunks=(16, 48, 56))
    spoil_everywhere(tmp_path / "a.zarr", False, capfd, tmp_path / "a.zarr/c/0/0/0")


def test_zeros_are_a_warning_unless_the_image_has_as_many_elsewhere(cli):
    np.save("a.npy", X * np.uint16([[[1]], [[1]], [[1]], [[0]]]))
    status, _, error = cli("denoise", "a.npy", "-o", "b.npy", *QUICK)
    assert (status, "a.npy ends in zeros, for 24% of its length" in error) == (0, True)
    with pytest.warns(UserWarning, match="ends in zeros"):
        io.read(Path("a.npy"))
    np.save("masked.npy", X * np.uint16([[[0]], [[1]], [[1]], [[0]]]))
    assert not io.read(Path("masked.npy")).doubts


def replaced(path, old, new):
    assert old in Path(path).read_bytes()
    Path(path).write_bytes(Path(path).read_bytes().replace(old, new, 1))


@pytest.mark.parametrize(
    ("name", "old", "new", "cause"),
    [
        ("raw.nrrd", b"56 48 4", b"99999999 99999999 99999999", "--max-pixels"),
        ("gzip.nrrd", b"56 48 4", b"9999 9999 9", "truncated"),
        ("raw.mha", b"56 48 4", b"99999 99999 99", "--max-pixels"),
        ("a.mrc", struct.pack("<3i", 56, 48, 4), struct.pack("<3i", *[2**31 - 1] * 3), "--max-pixels"),
        ("a.mrc", struct.pack("<3i", 56, 48, 4), struct.pack("<3i", 9999, 9999, 9), "truncated"),
        (
            "a.mrc",
            struct.pack("<2i", 1, 0) + bytes(12),
            struct.pack("<2i", 1, 2**31 - 1) + bytes(12),
            "truncated",
        ),
        ("raw.dcm", b"IS\x02\x004 ", b"IS\x0a\x002000000000", "--max-pixels"),
        ("rle.dcm", b"IS\x02\x004 ", b"IS\x06\x00300000", "truncated"),
        ("a.lsm", struct.pack("<3i", 56, 48, 2), struct.pack("<3i", 99999, 99999, 2), "--max-pixels"),
    ],
)
def test_a_header_that_claims_too_much(cli, name, old, new, cause):
    (CHECKED | UNCHECKED)[name](Path(name))
    replaced(name, old, new)
    assert cause in refused(cli, name, "out.nii")
