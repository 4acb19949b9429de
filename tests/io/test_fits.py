"""FITS, against Astropy."""

import mrcfile
import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS, DistortionLookupTable
from files import QUICK, new_folder, noisy, refused, with_fixtures
from helpers import ok, scene
from hypothesis import given
from hypothesis import strategies as st

import torchvex as vx


@pytest.mark.parametrize("stored", ["float32", "uint16", "scaled", "compressed"])
def test_fits_keeps_its_header_and_its_other_units(cli, stored):
    x = noisy(24, 28, dtype="uint16" if stored in ("uint16", "compressed") else "float32")
    sky = WCS({"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": 10.0, "CDELT1": -1e-4, "CDELT2": 1e-4})
    science = (fits.CompImageHDU if stored == "compressed" else fits.ImageHDU)(x, sky.to_header(), name="SCI")
    if stored == "scaled":
        science.scale("int16", bscale=0.01, bzero=100)
    table = fits.BinTableHDU.from_columns([fits.Column("flux", "E", array=[1, 2])])
    units = [
        fits.PrimaryHDU(header=fits.Header({"OBJECT": "M31"})),
        science,
        fits.ImageHDU(x, name="ERR"),
        table,
    ]
    fits.HDUList(units).writeto("in.fits", checksum=True)
    x = fits.getdata("in.fits", "SCI")
    errors = fits.getdata("in.fits", "ERR")
    ok(cli, "in.fits", "-o", "in.fits", "--overwrite", *QUICK)
    with fits.open("in.fits", checksum=True) as after:
        np.testing.assert_array_equal(after["SCI"].data, vx.denoise(x, model="tv"))
        np.testing.assert_array_equal(after["ERR"].data, errors)
        assert (after[0].header["OBJECT"], list(after[3].data["flux"])) == ("M31", [1, 2])
        assert WCS(after["SCI"].header).to_header() == sky.to_header()
    assert "place on the sky" in refused(cli, "in.fits", "out.tif")


@pytest.mark.parametrize("header", [{}, {"CTYPE3": "RGB"}])
def test_a_colour_fits_is_denoised_as_colour(cli, header):
    x = np.float32(np.random.default_rng(0).normal(200 * scene(64, 72, channels=3), 15))
    fits.writeto("in.fits", x, fits.Header(header))
    wanted = vx.denoise(x, channel_axis=0)
    assert "vexnet2-color" in ok(cli, "in.fits", "-o", "out.fits")
    np.testing.assert_allclose(fits.getdata("out.fits"), wanted, atol=1e-3)
    ok(cli, "in.fits", "-o", "out.mrc")  # which has no colours
    np.testing.assert_allclose(mrcfile.read("out.mrc"), wanted, atol=1e-3)
    assert "vexnet2-3d" in ok(cli, "in.fits", "-o", "volume.fits", "--axes", "ZYX")


def test_a_fits_cube_of_three_planes_is_no_colour(cli):
    fits.writeto("in.fits", noisy(3, 24, 28), fits.Header({"CTYPE3": "FREQ"}))
    assert "axes ZYX" in ok(cli, "in.fits", "-o", "out.fits", *QUICK)


@pytest.mark.parametrize("in_an_extension", [False, True])
def test_distortion_tables_are_kept(cli, in_an_extension):
    sky = WCS({"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CDELT1": -1e-4, "CDELT2": 1e-4})
    tables = [
        DistortionLookupTable(noisy(16, 18, dtype="f4", seed=i) / 99, (1, 1), (1, 1), (2, 2))
        for i in range(4)
    ]
    sky.cpdis1, sky.cpdis2, sky.det2im1, sky.det2im2 = tables
    units = sky.to_fits()
    units[0].data = noisy(24, 28, dtype="f4")
    if in_an_extension:
        units = fits.HDUList([fits.PrimaryHDU(), fits.ImageHDU(units[0].data, units[0].header), *units[1:]])
    units.writeto("in.fits")
    ok(cli, "in.fits", "-o", "out.fits", *QUICK)
    with fits.open("in.fits") as before, fits.open("out.fits") as after:
        one, other = (WCS(file[int(in_an_extension)].header, file) for file in (before, after))
        np.testing.assert_array_equal(*(each.all_pix2world([[9.5, 7.0]], 0) for each in (one, other)))
        assert other.has_distortion
        for old, new in zip(before[-4:], after[-4:], strict=True):
            np.testing.assert_array_equal(old.data, new.data)


CARD_VALUES = st.integers(-(10**9), 10**9) | st.booleans() | st.text("abc 'XYZ/=", max_size=90).map(str.strip)


@with_fixtures
@given(
    st.dictionaries(st.text("JKQW", min_size=1, max_size=8), CARD_VALUES),
    st.sampled_from(["u1", "i2", "u2", "i4", "f4", "f8"]),
)
def test_every_card_is_kept(cli, cards, dtype):
    folder = new_folder()
    fits.writeto(folder / "a.fits", x := noisy(24, 28, dtype=dtype), fits.Header(cards))
    ok(cli, folder / "a.fits", "-o", folder / "b.fits", *QUICK)
    before, after = (fits.getheader(folder / name) for name in ("a.fits", "b.fits"))
    assert list(map(str, after.cards))[: len(before)] == list(map(str, before.cards))
    assert set(list(after)[len(before) :]) == {"HISTORY"}
    np.testing.assert_allclose(fits.getdata(folder / "b.fits"), vx.denoise(x, model="tv"), atol=1e-3)
