"""The makers' files become OME-TIFF, which ome-types and tifffile read here."""

from pathlib import Path

import liffile
import nd2
import numpy as np
import ome_types
import pytest
import tifffile
from files import QUICK, SAME, new_folder, noisy, refused, with_fixtures
from helpers import ok
from hypothesis import given
from hypothesis import strategies as st
from microscope_files import write_czi, write_lif, write_lsm

import torchvex as vx

NAMES = st.lists(st.text("aλ<&\"' 山", max_size=6).map(lambda text: f"a{text}z"), min_size=2, max_size=2)


def opened(path):
    """Each image's description, and its pixels as TZCYXS."""
    with tifffile.TiffFile(path) as file:
        images = ome_types.from_xml(file.ome_metadata, validate=True).images
        return [(image, _in_order(series)) for image, series in zip(images, file.series, strict=True)]


def _in_order(series):
    letters = series.get_axes(False)
    return (
        series.asarray().reshape(series.get_shape(False)).transpose([letters.index(one) for one in "TZCYXS"])
    )


def steps(image):
    pixels = image.pixels
    assert pixels.physical_size_x_unit.value == "µm"
    return tuple(
        step or 0
        for step in (
            pixels.time_increment,
            pixels.physical_size_z,
            pixels.physical_size_y,
            pixels.physical_size_x,
        )
    )


def channels(image):
    return [channel.name for channel in image.pixels.channels]


@with_fixtures
@given(
    st.tuples(*[st.integers(1, 2)] * 4),
    st.sampled_from(["uint8", "uint16", "float32"]),
    NAMES,
    st.tuples(*[st.floats(0.1, 5)] * 3),
)
def test_every_scene_of_a_czi(cli, counts, dtype, names, sizes):
    folder, x = new_folder(), noisy(*counts, 24, 28, dtype=dtype)
    names = names[: counts[3]]
    write_czi(folder / "a.czi", x, names, sizes, None if dtype == "float32" else "zstd1:")
    ok(cli, folder / "a.czi", "-o", folder / "out", *SAME)
    for (image, pixels), scene in zip(opened(folder / "out/a.ome.tif"), x, strict=True):
        np.testing.assert_array_equal(pixels[..., 0], scene, strict=True)
        assert steps(image) == pytest.approx((0, sizes[0] * (counts[2] > 1), *sizes[1:]), rel=1e-5)
        assert channels(image) == names


def test_a_czi_in_colour(cli):
    x = np.moveaxis(noisy(1, 1, 1, 1, 3, 24, 28) // np.uint8([[[1]], [[2]], [[4]]]), 4, -1)
    write_czi("a.czi", x)
    ok(cli, "a.czi", "-o", "a.tif", *SAME)
    np.testing.assert_array_equal(opened("a.tif")[0][1], x[0])


def test_every_image_and_tile_of_a_lif(cli):
    mosaic, section = noisy(2, 2, 4, 2, 24, 28, dtype="uint16"), noisy(1, 1, 24, 1, 28)[..., None, :]
    write_lif("a.lif", {"λ & co": mosaic, "xz": section})
    ok(cli, "a.lif", "-o", "a.ome.tif", *SAME)
    *tiles, (upright, pixels) = opened("a.ome.tif")
    assert [image.name for image, _ in tiles] == ["λ & co, tile 1", "λ & co, tile 2"]
    np.testing.assert_array_equal([one[..., 0] for _, one in tiles], mosaic)
    assert (steps(tiles[1][0]), channels(tiles[1][0])) == (pytest.approx((3, 2, 0.5, 0.5)), ["Green", "Red"])
    np.testing.assert_array_equal(pixels.squeeze(), section.squeeze())
    assert steps(upright) == pytest.approx((0, 0, 2, 0.5))
    assert "write a .ome.tif" in refused(cli, "a.lif", "a.nii")
    assert "only read" in refused(cli, "a.lif", "b.lif")


def test_an_lsm(cli):
    write_lsm("a.lsm", x := noisy(2, 4, 3, 24, 28, dtype="uint16"))
    ok(cli, "a.lsm", "-o", "out", *QUICK, "--sigma", 8)
    ((image, pixels),) = opened("out/a.ome.tif")
    wanted = vx.denoise(x, 8, "tv", batch_axis=0, channel_axis=2, spacing=(2, 0.5, 0.5))
    np.testing.assert_array_equal(pixels[..., 0], wanted)
    assert steps(image) == pytest.approx((3, 2, 0.5, 0.5))


def test_a_real_nd2(cli, data):
    ok(cli, source := data / "files/vendors/cluster.nd2", "-o", "a.ome.tif", *SAME)
    ((image, pixels),) = opened("a.ome.tif")
    with nd2.ND2File(source) as file:
        np.testing.assert_array_equal(pixels[..., 0], file.asarray())
        own = file.ome_metadata().images[0]
    times = [plane.delta_t for plane in own.pixels.planes if plane.the_z == plane.the_c == 0]
    assert steps(image) == pytest.approx((np.diff(times).mean() / 1e3, *steps(own)[1:]))
    assert channels(image) == channels(own)


def test_a_real_lif(cli, data):
    ok(cli, source := data / "files/vendors/xz-example.lif", "-o", "out", *SAME)
    found = opened(Path("out/xz-example.ome.tif"))
    assert [image.name for image, _ in found] == ["xzt", "xzy", "xz"]
    with liffile.LifFile(source) as file:
        np.testing.assert_array_equal(found[0][1].squeeze(), file.images[0].asarray())
        np.testing.assert_array_equal(found[1][1].squeeze(), file.images[1].asarray().transpose(2, 1, 0, 3))
    assert steps(found[0][0]) == pytest.approx((0.53, 0, 0.14028, 0.14028), rel=1e-4)
    assert steps(found[1][0]) == pytest.approx((0, 0.14028, 0.22906, 0.14028), rel=1e-4)
