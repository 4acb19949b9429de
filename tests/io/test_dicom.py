"""DICOM, against SimpleITK's reader and dicom3tools' validator."""

import shutil
import subprocess
from pathlib import Path

import nibabel
import nrrd
import numpy as np
import pydicom
import pytest
import SimpleITK
from files import QUICK, SAME, new_folder, noisy, refused, with_fixtures
from helpers import ok, rmse
from hypothesis import given
from hypothesis import strategies as st
from pydicom import uid

import torchvex as vx
from torchvex import io

SAMPLES = Path(pydicom.__file__).parent / "data/test_files"  # those that it ships
RENEWED = {
    *("SOPInstanceUID", "SeriesInstanceUID", "InstanceCreationDate", "InstanceCreationTime", "PixelData"),
    *("ImageType", "FrameType", "SeriesDescription", "DerivationDescription", "DerivationCodeSequence"),
    *("SourceImageSequence", "DerivationImageSequence", "SourceImageEvidenceSequence", "InstanceCreatorUID"),
    *("SmallestImagePixelValue", "LargestImagePixelValue"),
}
needs_validator = pytest.mark.skipif(not shutil.which("dciodvfy"), reason="dicom3tools is not installed")


def item(**values):
    dataset = pydicom.Dataset()
    dataset.update(values)
    return dataset


def kept(dataset):
    return {
        element.tag: list(map(kept, element.value)) if element.VR == "SQ" else element.value
        for element in dataset
        if element.keyword not in RENEWED and element.tag.group != 0x0099  # the record
    }


def errors(path):
    said = subprocess.run(["dciodvfy", path], capture_output=True, text=True, errors="replace").stderr
    return {line for line in said.splitlines() if line.startswith("Error")}


def by_itk(path):
    return SimpleITK.GetArrayFromImage(SimpleITK.ReadImage(str(path)))


def dicom_slice(path, pixels, position, series="1.2.3", slope=2):
    dataset = pydicom.Dataset()
    dataset.SOPClassUID = pydicom.uid.CTImageStorage
    dataset.set_pixel_data(pixels, "MONOCHROME2", 16)
    dataset.update(
        {
            "Modality": "CT",
            "SeriesInstanceUID": series,
            "StudyInstanceUID": "1.2",
            "PixelSpacing": [0.5, 0.25],
        }
    )
    dataset.update({"ImagePositionPatient": position, "ImageOrientationPatient": [1, 0, 0, 0, 0.8, -0.6]})
    dataset.update({"RescaleSlope": slope, "RescaleIntercept": -1000})
    Path(path).parent.mkdir(exist_ok=True)
    dataset.save_as(path, enforce_file_format=True)


@pytest.mark.parametrize("suffix", [".dcm", ""])
def test_a_dicom_series_under_a_tilted_gantry(cli, suffix):
    x, slopes = noisy(5, 24, 28, dtype="uint16"), [2, 2, 0.5, 2, 2]
    for z, name in enumerate("dbeac"):
        dicom_slice(f"in/{name}{suffix}", x[z], [10, 20, 30 + 3 * z], slope=slopes[z])
    values = x * np.reshape(slopes, (-1, 1, 1)) - 1000
    in_lps = np.array([[0.25, 0, 0, 10], [0, 0.4, 0, 20], [0, -0.3, 3, 30], [0, 0, 0, 1]])
    ok(cli, "in", "-o", "out.nii.gz", *SAME)
    image = nibabel.load("out.nii.gz")
    np.testing.assert_array_equal(image.get_fdata().T, values)
    np.testing.assert_allclose(image.affine, np.diag([-1, -1, 1, 1]) @ in_lps, atol=1e-5)
    ok(cli, "in", "-o", "folder", "--format", "nrrd", *SAME)
    data, header = nrrd.read("folder/a.nrrd")
    np.testing.assert_array_equal(data.T, values)
    np.testing.assert_allclose(header["space directions"].T, in_lps[:3, :3], atol=1e-5)
    ok(cli, f"in/d{suffix}", "-o", "one.nii", *SAME)
    np.testing.assert_array_equal(nibabel.load("one.nii").get_fdata().T, values[:1])
    assert "placement" in refused(cli, f"in/d{suffix}", "one.tif")
    Path(f"in/b{suffix}").unlink()
    assert "not evenly spaced" in refused(cli, "in", "gap.nii")


def test_two_dicom_series_in_one_folder(cli):
    for z, page in enumerate(noisy(4, 24, 28, dtype="uint16")):
        dicom_slice(f"in/{z}.dcm", page, [0, 0, z], series=f"1.2.{z % 2 + 1}")
    ok(cli, "in", "-o", "out", "--format", "nrrd", *QUICK)
    assert [nrrd.read(str(path))[0].shape for path in sorted(Path("out").iterdir())] == [(28, 24, 2)] * 2


def enhanced(path, stored, heights, slopes=None, times=None, modality="MR"):
    classes = {"MR": uid.EnhancedMRImageStorage, "CT": uid.EnhancedCTImageStorage}
    file = item(
        SOPClassUID=classes[modality], Modality=modality, StudyInstanceUID="1.2", SeriesInstanceUID="1.3"
    )
    file.ImageType = ["ORIGINAL", "PRIMARY", "VOLUME", "NONE"]
    file.set_pixel_data(stored, "MONOCHROME2", 16)
    file.SharedFunctionalGroupsSequence = [
        item(
            PixelMeasuresSequence=[item(PixelSpacing=[0.5, 0.25], SliceThickness=1)],
            PlaneOrientationSequence=[item(ImageOrientationPatient=[1, 0, 0, 0, 1, 0])],
            **{f"{modality}ImageFrameTypeSequence": [item(FrameType=file.ImageType)]},
        )
    ]
    ones = [1] * len(stored)
    file.PerFrameFunctionalGroupsSequence = [
        item(
            FrameContentSequence=[item(TemporalPositionIndex=time)],
            PlanePositionSequence=[item(ImagePositionPatient=[3, 4, height])],
            PixelValueTransformationSequence=[
                item(RescaleSlope=slope, RescaleIntercept=-5, RescaleType="US")
            ],
        )
        for height, slope, time in zip(heights, slopes or ones, times or ones, strict=True)
    ]
    file.save_as(path, enforce_file_format=True)


@with_fixtures
@given(st.permutations(range(6)), st.lists(st.sampled_from([1, 2, 0.25, 0.1]), min_size=6, max_size=6))
def test_two_volumes_in_any_order_with_a_slope_for_each_frame(cli, order, slopes):
    folder = new_folder()
    stored = np.uint16(noisy(6, 24, 28) / np.reshape(slopes, (-1, 1, 1)))
    heights, times = [2 * (n % 3) for n in order], [1 + n // 3 for n in order]
    enhanced(folder / "a.dcm", stored, heights, slopes, times)
    values = (stored * np.reshape(slopes, (-1, 1, 1)) - 5)[np.argsort(order)].reshape(2, 3, 24, 28)
    ok(cli, folder / "a.dcm", "-o", folder / "same.nii", *SAME)
    image = nibabel.load(folder / "same.nii")
    np.testing.assert_allclose(image.get_fdata().T, values, atol=1e-4)
    np.testing.assert_allclose(image.affine[:3], [[-0.25, 0, 0, -3], [0, -0.5, 0, -4], [0, 0, 2, 0]])
    for name in ("b.nii", "b.dcm"):
        ok(cli, folder / "a.dcm", "-o", folder / name, *QUICK)
    after = pydicom.dcmread(folder / "b.dcm")
    found = after.pixel_array * np.reshape(slopes, (-1, 1, 1)) - 5
    wanted = nibabel.load(folder / "b.nii").get_fdata().T.reshape(6, 24, 28)[list(order)]
    assert np.abs(found - wanted).max() <= max(slopes) / 2 + 1e-3
    assert rmse(wanted[np.argsort(order)].reshape(values.shape), values) > 3
    assert kept(after) == kept(pydicom.dcmread(folder / "a.dcm"))


TEXT = st.text("abü山 ^", min_size=1, max_size=12).map(lambda text: text.strip(" ^"))
FIELDS = st.fixed_dictionaries(
    {},
    optional={
        **dict.fromkeys(["PatientName", "PatientID", "InstitutionName", "SeriesDescription"], TEXT),
        **dict.fromkeys(["WindowCenter", "KVP", "SliceThickness", "SeriesNumber"], st.integers(1, 999)),
        "FrameOfReferenceUID": st.just("1.2.5"),
        "ImageType": st.sampled_from([["ORIGINAL", "PRIMARY", "AXIAL"], ["DERIVED", "SECONDARY"]]),
    },
)
SYNTAXES = [
    uid.ImplicitVRLittleEndian,
    uid.ExplicitVRLittleEndian,
    uid.DeflatedExplicitVRLittleEndian,
    uid.RLELossless,
]


@with_fixtures
@given(FIELDS, st.sampled_from(SYNTAXES), st.sampled_from(["uint16", "int16"]), st.sampled_from("12"))
def test_a_derived_series_keeps_every_other_field(cli, fields, syntax, dtype, monochrome):
    folder, x = new_folder(), noisy(3, 24, 28, dtype=dtype)
    for z, name in enumerate("bca"):
        dicom_slice(path := folder / "in" / name, x[z], [0, 0, 2 * z], slope=1)
        file = pydicom.dcmread(path)
        file.update(
            {"SpecificCharacterSet": "ISO_IR 192", "PhotometricInterpretation": f"MONOCHROME{monochrome}"}
        )
        file.update(fields)
        file.add_new("LargestImagePixelValue", "US" if dtype == "uint16" else "SS", int(x[z].max()))
        file.private_block(0x0011, "maker", create=True).add_new(1, "LO", "secret")
        if syntax.is_compressed:
            file.compress(syntax)
        file.file_meta.TransferSyntaxUID = syntax
        file.save_as(path)
    ok(cli, folder / "in", "-o", folder / "out", "--format", "dcm", *QUICK, "--sigma", 8)
    before = [pydicom.dcmread(folder / "in" / name) for name in "bca"]
    after = [pydicom.dcmread(folder / f"out/{name}.dcm") for name in "bca"]
    assert list(map(kept, after)) == list(map(kept, before))
    assert len({one.SOPInstanceUID for one in before + after}) == 6
    assert len({one.SeriesInstanceUID for one in after} - {"1.2.3"}) == 1
    for old, new in zip(before, after, strict=True):
        assert new.SourceImageSequence[0].ReferencedSOPInstanceUID == old.SOPInstanceUID
        assert new.file_meta.MediaStorageSOPInstanceUID == new.SOPInstanceUID
        assert new.ImageType == ["DERIVED", *old.get("ImageType", ["", "SECONDARY"])[1:]]
        assert new.SeriesDescription == f"{old.get('SeriesDescription', '')} denoised".strip()
        assert new.LargestImagePixelValue == new.pixel_array.max()
    wanted = vx.denoise(x[None], 8, "tv", channel_axis=0, spacing=(2, 0.5, 0.25))[0]
    np.testing.assert_allclose([one.pixel_array for one in after], wanted, atol=1)


@pytest.mark.parametrize(
    "name",
    [
        *("CT_small", "MR_small_bigendian", "MR_small_implicit", "image_dfl", "examples_overlay"),
        *("MR_small_RLE", "MR_small_jp2klossless", "MR_small_jpeg_ls_lossless", "J2K_pixelrep_mismatch"),
        *("JPGExtended", "SC_rgb_jpeg_gdcm", "SC_rgb_jpeg", "SC_rgb_small_odd_jpeg", "examples_jpeg2k"),
        *("examples_palette", "SC_ybr_full_422_uncompressed", "SC_rgb_rle_2frame"),
    ],
)
def test_any_encoding_gives_what_itk_reads_and_no_new_error(cli, name):
    source = SAMPLES / f"{name}.dcm"
    for target in ("out.dcm", "out.nrrd"):
        assert cli("denoise", source, "-o", target, *SAME, "--sigma", 1)[0] == 0
        np.testing.assert_array_equal(by_itk(target), by_itk(source))
    if shutil.which("dciodvfy"):
        assert errors("out.dcm") <= errors(source)


@needs_validator
@pytest.mark.parametrize("modality", ["MR", "CT"])
def test_an_enhanced_result_has_no_new_error(cli, modality):
    enhanced("a.dcm", noisy(3, 24, 28, dtype="uint16"), [0, 2, 4], modality=modality)
    ok(cli, "a.dcm", "-o", "b.dcm", *QUICK)
    assert errors("b.dcm") <= errors("a.dcm")
    after = pydicom.dcmread("b.dcm")
    assert (
        after.SharedFunctionalGroupsSequence[0][f"{modality}ImageFrameTypeSequence"][0].FrameType[0]
        == "DERIVED"
    )
    source = after.PerFrameFunctionalGroupsSequence[2].DerivationImageSequence[0].SourceImageSequence[0]
    assert (source.ReferencedSOPInstanceUID, source.ReferencedFrameNumber) == (
        pydicom.dcmread("a.dcm").SOPInstanceUID,
        3,
    )


def test_white_stays_white_in_another_format(cli):
    file = pydicom.dcmread(SAMPLES / "CT_small.dcm")
    file.set_pixel_data(np.uint16(file.pixel_array), "MONOCHROME1", 12)
    file.save_as("a.dcm")
    ok(cli, "a.dcm", "-o", "a.nrrd", *SAME, "--dtype", "float32")
    np.testing.assert_array_equal(by_itk("a.nrrd"), by_itk("a.dcm"))


def test_padding_stays(cli):
    x = noisy(24, 28, dtype="int16")
    x[:6, :9] = -2000
    dicom_slice("in/a.dcm", x, [0, 0, 0], slope=1)
    file = pydicom.dcmread("in/a.dcm")
    file.add_new("PixelPaddingValue", "SS", -2000)
    file.save_as("in/a.dcm")
    ok(cli, "in/a.dcm", "-o", "b.dcm", *QUICK)
    np.testing.assert_array_equal(pydicom.dcmread("b.dcm").pixel_array < 0, x == -2000)
    status, _, error = cli("denoise", "in/a.dcm", "-o", "b.nrrd", *QUICK)
    assert (status, "does not keep the no-data value" in error) == (0, True)


def test_frames_that_are_no_volume(cli):
    assert io.read(SAMPLES / "examples_ybr_color.dcm").axis("T").step_in("s") == pytest.approx(0.033333)
    enhanced("a.dcm", x := noisy(3, 24, 28, dtype="uint16"), [0, 2, 9])
    assert "use --format dcm" in refused(cli, "a.dcm", "a.nrrd")
    ok(cli, "a.dcm", "-o", "b.dcm", *QUICK, "--sigma", 8)
    np.testing.assert_allclose(
        pydicom.dcmread("b.dcm").pixel_array, vx.denoise(x, 8, "tv", batch_axis=0), atol=1
    )


def test_a_localiser_in_a_series_is_no_slice(cli):
    for z, page in enumerate(noisy(4, 24, 28, dtype="uint16")):
        dicom_slice(f"in/{z}.dcm", page, [0, 0, z])
    file = pydicom.dcmread("in/3.dcm")
    file.ImageOrientationPatient = [0, 1, 0, 0, 0, -1]
    file.save_as("in/3.dcm")
    assert "--format dcm" in refused(cli, "in", "a.nii")
    assert ok(cli, "in", "-o", "out", "--format", "dcm", *SAME).count("axes ZYX") == 2
    for z in range(4):
        np.testing.assert_array_equal(by_itk(f"out/{z}.dcm"), by_itk(f"in/{z}.dcm"))


def test_a_series_replaces_nothing(cli):
    for z, page in enumerate(noisy(3, 24, 28, dtype="uint16")):
        dicom_slice(f"in/{z}.dcm", page, [0, 0, z])
    assert "must be a folder" in refused(cli, "in", "one.dcm")
    assert "belong together" in cli("denoise", "in", "-o", "in", "--format", "dcm", "--overwrite", *QUICK)[2]
    Path("out").mkdir()
    Path("out/2.dcm").write_text("mine")
    assert (
        "2.dcm exists" in cli("denoise", "in", "-o", "out", "--format", "dcm", "--skip-existing", *QUICK)[2]
    )
    assert [path.read_text() for path in Path("out").iterdir()] == ["mine"]


def test_files_named_one_by_one_stay_one_series_in_each_run(cli):
    for z, page in enumerate(noisy(2, 24, 28, dtype="uint16")):
        dicom_slice(f"in/{z}.dcm", page, [0, 0, z])
    for folder in "ab":
        ok(cli, "in/0.dcm", "in/1.dcm", "-o", folder, "--format", "dcm", *QUICK)
    series = [pydicom.dcmread(f"{folder}/{z}.dcm").SeriesInstanceUID for folder in "ab" for z in (0, 1)]
    assert series[0] == series[1] != series[2] == series[3]


def test_what_dicom_cannot_hold(cli):
    np.save("a.npy", noisy(24, 28))
    assert "no patient" in refused(cli, "a.npy", "a.dcm")
    assert "write a .nrrd" in refused(cli, SAMPLES / "CT_small.dcm", "a.dcm", "--dtype", "float32")
    assert "holds no image" in refused(cli, SAMPLES / "rtplan.dcm", "a.dcm")


@needs_validator
def test_an_enhanced_scans_pulse_sequence_is_kept_among_its_original_attributes(cli):
    enhanced("a.dcm", noisy(3, 24, 28, dtype="uint16"), [0, 2, 4])
    file = pydicom.dcmread("a.dcm")
    file.update(stated := {"PulseSequenceName": "tfl3d", "MRAcquisitionType": "3D"})
    file.save_as("a.dcm")
    ok(cli, "a.dcm", "-o", "b.dcm", *SAME)
    assert errors("b.dcm") <= errors("a.dcm")
    assert pydicom.dcmread("b.dcm").OriginalAttributesSequence[0].ModifiedAttributesSequence == [
        item(**stated)
    ]
