"""What a file says about its pixels is obeyed, and what lies beside it goes with it."""

import os
import struct
import uuid
from pathlib import Path

import dask.array
import nibabel
import numpy as np
import ome_types
import pydicom
import pytest
import tifffile
from astropy.io import fits
from files import QUICK, SAME, noisy, refused
from helpers import ok
from microscope_files import write_czi, write_lif, write_lsm, write_nd2
from PIL import Image
from pylibCZIrw import czi
from test_dicom import dicom_slice

import torchvex as vx
from torchvex import io
from torchvex.io import streaming


@pytest.mark.parametrize("flags", [(), ("--dtype", "float32")])
def test_scanimage_keeps_its_channels_and_its_time_stamps(cli, flags):
    facts = {
        "hChannels.channelSave": "[1;2]",
        "hStackManager.framesPerSlice": 3,
        "hRoiManager.scanFrameRate": 20,
    }
    header = "".join(f"SI.{name} = {value}\n" for name, value in facts.items())
    with tifffile.TiffWriter("a.tif", bigtiff=True) as file:
        file.filehandle.write(struct.pack("<4I", 0x07030301, 4, len(header) + 1, 0) + header.encode() + b"\0")
        for index, page in enumerate(noisy(6, 24, 28, dtype="int16")):
            file.write(page, metadata=None, software=header, description=f"frameNumbers = {index // 2 + 1}\n")
    ok(cli, "a.tif", "-o", "b.tif", *QUICK, *flags)
    with tifffile.TiffFile("b.tif") as file:
        assert (file.series[0].axes, file.scanimage_metadata["version"]) == ("TCYX", 4)
        assert file.pages[5].aspage().description == "frameNumbers = 3"
    assert io.read(Path("b.tif")).axis("T").step == 0.05


@pytest.mark.parametrize("suffix", ["tif", "png"])
def test_a_grey_palette_is_grey(cli, suffix):
    image = Image.fromarray(x := noisy(24, 28))
    image.putpalette(np.arange(256, dtype=np.uint8).repeat(3).tobytes())
    image.save(f"a.{suffix}")
    ok(cli, f"a.{suffix}", "-o", f"b.{suffix}", *QUICK)
    np.testing.assert_array_equal(Image.open(f"b.{suffix}"), vx.denoise(x, model="tv"))


def test_files_beside_an_image_go_with_it(cli):
    tifffile.imwrite("a.tif", noisy(24, 28))
    notes = '<MDI key="SENSOR">x</MDI>'
    beside = {
        "a.TFW": "10",
        "a.json": "{}",
        "a.tif.aux.xml": f'<MDI key="STATISTICS_MEAN">3</MDI>{notes}',
        "a.txt": "",
    }
    for name, text in beside.items():
        Path(name).write_text(text)
    ok(cli, "a.tif", "-o", "out/b.png", *SAME)
    found = {path.name: path.read_text() for path in Path("out").iterdir() if path.suffix != ".png"}
    assert found == {"b.pgw": "10", "b.json": "{}", "b.png.aux.xml": notes}
    ok(cli, "a.tif", "-o", "a.png", *SAME)  # it shares a.json
    Path("c.json").write_text("another's")
    assert "c.json exists" in refused(cli, "a.tif", "c.tif")


def test_a_mask_band_is_obeyed_and_statistics_are_renewed(cli, random):
    valid = random.random((48, 56)) > 0.1
    x = noisy(48, 56, dtype="float32") * valid
    tags = [
        (341, "f", 1, 999),
        (42112, "s", 0, '<GDALMetadata><Item name="STATISTICS_MEAN">3</Item></GDALMetadata>'),
    ]
    with tifffile.TiffWriter("a.tif") as file:
        file.write(x, metadata=None, extratags=tags)
        file.write(valid, metadata=None, subfiletype=4, photometric="mask")
    ok(cli, "a.tif", "-o", "b.tif", *QUICK)
    with tifffile.TiffFile("b.tif") as file:
        result, mask = (page.asarray() for page in file.pages)
        assert "STATISTICS" not in file.pages[0].tags[42112].value
        assert file.pages[0].tags.valueof(341, result.max()) == result.max()
    np.testing.assert_array_equal(mask, valid)
    np.testing.assert_allclose(result, vx.denoise(x, model="tv", mask=valid), atol=1e-4)


def test_imagejs_calibration_line(cli):
    x = noisy(2, 24, 28, dtype="uint16")
    tifffile.imwrite(
        "a.tif", x + 32668, imagej=True, metadata={"axes": "ZYX", "cf": 0, "c0": -32768, "c1": 1}
    )
    for target, flags in {"b.nii": (), "b.tif": (), "c.tif": ("--dtype", "float32")}.items():
        ok(cli, "a.tif", "-o", target, *SAME, *flags)
    np.testing.assert_array_equal(nibabel.load("b.nii").get_fdata().T, x - 100.0)
    np.testing.assert_array_equal(tifffile.imread("c.tif"), x - 100.0)
    lines = [tifffile.TiffFile(name).imagej_metadata.get("c0") for name in ("b.tif", "c.tif")]
    assert lines == [-32768, None]


def test_an_ome_companion_names_the_axes(cli):
    own = uuid.uuid4().urn
    start = (
        '<?xml version="1.0" encoding="UTF-8"?><OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06"'
    )
    pointer = (
        f'{start} UUID="{own}"><BinaryOnly MetadataFile="a.companion.ome" UUID="{uuid.uuid4().urn}"/></OME>'
    )
    tifffile.imwrite("a.ome.tif", noisy(2, 24, 28), description=pointer, metadata=None, ome=False)
    assert "a.companion.ome" in refused(cli, "a.ome.tif", "b.ome.tif")
    Path("a.companion.ome").write_text(
        f'{start}><Image ID="Image:0"><Pixels ID="Pixels:0" DimensionOrder="XYCZT" Type="uint8" SizeX="28" '
        'SizeY="24" SizeC="2" SizeZ="1" SizeT="1"><TiffData PlaneCount="2">'
        f'<UUID FileName="a.ome.tif">{own}</UUID></TiffData></Pixels></Image></OME>'
    )
    assert "axes CYX" in ok(cli, "a.ome.tif", "-o", "out/b.ome.tif", *SAME)
    assert ome_types.from_tiff("out/b.ome.tif").images[0].pixels.size_c == 2


def test_only_a_fits_files_images_are_denoised(cli):
    names = {"CCD1": True, "CCD2": True, "SCI": True, "CCD1_ERR": False, "INVVAR": False, "MODEL": False}
    units = [fits.ImageHDU(noisy(24, 28, dtype="float32"), name=name) for name in names]
    fits.HDUList([fits.PrimaryHDU(), *units]).writeto("a.fits")
    status, _, error = cli("denoise", "a.fits", "-o", "b.fits.fz", *QUICK)
    assert status == 0 and "MODEL of a.fits may be no image" in error
    assert {one.name: bool((fits.getdata("b.fits.fz", one.name) != one.data).any()) for one in units} == names


def test_a_stated_bayer_pattern_and_a_blank_value(cli):
    x = noisy(48, 56, dtype="uint16")
    x[:4] = 0
    fits.writeto("a.fits", x, fits.Header({"BAYERPAT": "RGGB", "BLANK": -32768}))
    assert "Bayer mosaic" in ok(cli, "a.fits", "-o", "b.fits", "--sigma", 8)
    assert np.isnan(fits.getdata("b.fits")[:4]).all()


def test_a_map_of_labels_is_refused(cli):
    image = nibabel.Nifti1Image(noisy(4, 24, 28), np.eye(4))
    image.header.set_intent("label")
    nibabel.save(image, "a.nii")
    assert "labels" in refused(cli, "a.nii", "b.nii")


def dicom(path, pixels, z=0, **fields):
    dicom_slice(path, pixels.reshape(-1, *pixels.shape[-2:])[0], [0, 0, z], slope=1)
    file = pydicom.dcmread(path)
    if pixels.ndim == 3:
        file.set_pixel_data(pixels, "MONOCHROME2", 16)
        del file.ImagePositionPatient
    file.update(fields)
    file.save_as(path)


@pytest.mark.parametrize(
    ("vectors", "axes"),
    [
        ({"DetectorVector": [1, 2, 3, 4]}, ["QYX"]),
        ({"TimeSlotVector": [1, 1, 2, 2], "SliceVector": [1, 2, 1, 2]}, ["ZYX"] * 2),
    ],
)
def test_the_frames_of_nuclear_medicine(cli, vectors, axes):
    pointer = [pydicom.tag.Tag(keyword) for keyword in vectors]
    dicom("a.dcm", noisy(4, 24, 28, dtype="uint16"), FrameIncrementPointer=pointer, **vectors)
    assert [picture.letters for picture in io.read_all(Path("a.dcm"))] == axes


def test_a_mosaic_of_slices_stays_dicom(cli):
    dicom(
        "a.dcm",
        noisy(24, 28, dtype="uint16"),
        ImageType=["ORIGINAL", "PRIMARY", "MOSAIC"],
        SeriesDescription="a\\b",
    )
    assert "mosaic of slices" in refused(cli, "a.dcm", "a.nii")
    ok(cli, "a.dcm", "-o", "b.dcm", *SAME)
    assert b"a\\b denoised" in Path("b.dcm").read_bytes()


@pytest.mark.parametrize(
    ("times", "step"),
    [(["120000", "120002.5", "120005"], 2.5), (["", "", ""], 0.8), (["120000", "120001", "120009"], None)],
)
def test_the_time_step_of_a_series(cli, times, step):
    for t, time in enumerate(times):
        for z in range(2):
            dicom(
                f"in/{t}{z}.dcm", noisy(24, 28, dtype="uint16"), z, AcquisitionTime=time, RepetitionTime=800
            )
    error = cli("denoise", "in", "-o", "a.nii", *SAME)[2]
    assert (
        "time step" in error
        if step is None
        else nibabel.load("a.nii").header.get_zooms()[3] == np.float32(step)
    )


def test_a_range_of_padding_stays_and_gains_no_pixel(cli, random):
    x = random.integers(11, 30, (48, 56), "u2")
    x[:, :20] = random.integers(0, 11, (48, 20))
    dicom("a.dcm", x)
    file = pydicom.dcmread("a.dcm")
    file.add_new("PixelPaddingValue", "US", 0)
    file.add_new("PixelPaddingRangeLimit", "US", 10)
    file.save_as("a.dcm")
    ok(cli, "a.dcm", "-o", "b.dcm", *QUICK, "--sigma", 5)
    result = pydicom.dcmread("b.dcm").pixel_array
    np.testing.assert_array_equal(result[:, :20], x[:, :20])
    assert result[:, 20:].min() > 10 and result[:, 20:].std() < 0.7 * x[:, 20:].std()


def test_an_nd2s_colours_and_its_period(cli):
    orange = np.uint8([200, 90, 10]) + noisy(3, 24, 28)[..., None] // 64
    write_nd2("a.nd2", orange[..., ::-1], period=150.0)
    ok(cli, "a.nd2", "-o", "a.ome.tif", *SAME)
    np.testing.assert_array_equal(tifffile.imread("a.ome.tif"), orange)
    assert ome_types.from_tiff("a.ome.tif").images[0].pixels.time_increment == 0.15


def test_each_czi_scene_has_its_own_depth_and_place(cli):
    with czi.create_czi("a.czi") as file:
        for scene, depth in enumerate((3, 2)):
            for z in range(depth):
                file.write(noisy(24, 28)[..., None], (100 * scene + 40, 8), {"Z": z, "C": 0}, scene=scene)
        file.write_metadata(scale_x=0.5e-6, scale_y=0.5e-6)
    ok(cli, "a.czi", "-o", "a.ome.tif", *SAME)
    found = [image.pixels for image in ome_types.from_tiff("a.ome.tif", validate=True).images]
    assert [(one.size_z, one.planes[-1].position_x, one.planes[0].position_y) for one in found] == [
        (3, 20, 4),
        (2, 70, 4),
    ]
    assert [one.stage_position for one in io.read_all(Path("a.ome.tif"))] == [(20, 4, None), (70, 4, None)]


MAKERS = {
    "czi": lambda x: write_czi("a.czi", x),
    "lif": lambda x: write_lif("a.lif", {"first": x}),
    "lsm": lambda x: write_lsm("a.lsm", x[0].swapaxes(1, 2)),
    "nd2": lambda x: write_nd2("a.nd2", x[0, :, 0, 0, :, :, None].astype("u1")),
}


@pytest.mark.parametrize("suffix", MAKERS)
def test_a_large_makers_file_is_read_in_parts(cli, monkeypatch, suffix):
    MAKERS[suffix](noisy(2, 2, 3, 2, 24, 28, dtype="uint16"))
    ok(cli, f"a.{suffix}", "-o", "whole.ome.tif", *QUICK, "--sigma", 8)
    monkeypatch.setattr(streaming, "_MOST_HELD", 0)
    assert all(isinstance(one.data, dask.array.Array) for one in io.read_all(Path(f"a.{suffix}")))
    ok(cli, f"a.{suffix}", "-o", "parts.ome.tif", *QUICK, "--sigma", 8)
    found, wanted = (tifffile.imread(name, key=slice(None)) for name in ("parts.ome.tif", "whole.ome.tif"))
    np.testing.assert_array_equal(found, wanted)
    assert sorted(os.listdir()) == [f"a.{suffix}", "parts.ome.tif", "whole.ome.tif"]


def test_a_new_tiff_names_the_pages_tags_that_it_loses(cli):
    tifffile.imwrite(
        "a.ome.tif", noisy(5, 24, 28), metadata={"axes": "TYX"}, extratags=[(51999, "s", 0, "x", False)]
    )
    ok(cli, "a.ome.tif", "-o", "b.ome.tif", *SAME)
    assert (
        "tag 51999 of each page"
        in cli("denoise", "a.ome.tif", "-o", "c.ome.tif", *SAME, "--dtype", "float32")[2]
    )


def test_a_tiff_with_tiles_in_depth(cli):
    tifffile.imwrite("a.tif", x := noisy(6, 32, 32), volumetric=True, tile=(16, 16, 16), metadata=None)
    ok(cli, "a.tif", "-o", "b.tif", *SAME)
    np.testing.assert_array_equal(tifffile.imread("b.tif"), x)
