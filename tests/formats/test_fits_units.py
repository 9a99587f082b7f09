"""Which units of a FITS file are restored, and what a result says of itself and of the input's noise."""

import io
from dataclasses import replace

import numpy as np
import pytest
from astropy import nddata
from astropy.io import fits

from adpdeblur import __version__
from adpdeblur.formats import Picture, read_picture, write_picture
from adpdeblur.formats.codecs.fits import stated_variance
from adpdeblur.formats.stack import mark_treated

IMAGE, VARIANCE = np.random.default_rng(0).uniform(50, 100, (2, 6, 8)).astype("f4")
HISTORY = f"The data were deconvolved by adpdeblur {__version__}."


def unit(name, data=IMAGE, **cards):
    return fits.ImageHDU(data, fits.Header(cards), name)


def read(*units):
    file = io.BytesIO()
    fits.HDUList([fits.PrimaryHDU(), *units]).writeto(file, checksum=True)
    return read_picture("a.fits", file.getvalue())


def restored(picture, format="fits"):
    """The bytes of a result that is twice its input."""
    file = io.BytesIO()
    pages = [replace(page, pixels=2 * page.pixels) for page in picture.pages]
    write_picture(mark_treated(replace(picture, pages=pages), "deconvolved"), file, format)
    return file.getvalue()


def opened(content):
    return fits.open(io.BytesIO(content), checksum=True, lazy_load_hdus=False)


@pytest.mark.parametrize("format", ["fits", "fits.fz"])
def test_the_history_names_the_program_whatever_the_input_was(format):
    assert opened(restored(Picture.from_array(IMAGE), format))[-1].header["HISTORY"][0] == HISTORY
    units = opened(restored(read(unit("SCI", HISTORY="flat-fielded")), format))
    assert [list(one.header["HISTORY"])[:-1] for one in units] == [[HISTORY], ["flat-fielded", HISTORY]]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("stated", "is_relative"),
    [
        (unit("VAR", VARIANCE), False),
        (unit("STAT", VARIANCE), False),
        (unit("err", VARIANCE**0.5), False),
        (unit("SCI.ERR", VARIANCE**0.5), False),
        (unit("IVAR", 1 / VARIANCE), False),
        (unit("WHT", 1 / VARIANCE), True),
        (unit("UNCERT", VARIANCE**0.5), False),
        (unit("UNCERT", 1 / VARIANCE, UTYPE="InverseVariance"), False),
        (unit("ERR", VARIANCE, HDUCLAS2="ERROR", HDUCLAS3="MSE"), False),
        (unit("", VARIANCE, EXTTYPE="VARIANCE"), False),
        (fits.CompImageHDU(VARIANCE, name="VARIANCE", compression_type="GZIP_2", quantize_level=0), False),
    ],
)
def test_an_uncertainty_gives_the_inputs_variance_and_not_the_results(stated, is_relative):
    picture = read(unit("SCI", ERRDATA=stated.name), unit("DQ"), stated)
    variance = stated_variance(picture)
    np.testing.assert_allclose(variance.values[..., 0], VARIANCE[::-1], rtol=1e-5)
    assert (variance.is_relative, picture.warnings) == (is_relative, [])
    content = restored(picture)
    units = opened(content)
    assert [one.name for one in units[1:]] == ["SCI", "DQ", f"INPUT_{stated.name or 'ERR'}"]
    np.testing.assert_array_equal(units[3].data, stated.data)
    assert "ERRDATA" not in units[1].header
    assert not {units[3].header.get(key) for key in ("EXTTYPE", "HDUCLAS2")} & {"VARIANCE", "ERROR"}
    again = read_picture("b.fits", content)
    assert stated_variance(again) is None
    assert opened(restored(again))[3].name == units[3].name


def test_astropy_finds_no_uncertainty_in_a_result(tmp_path):
    nddata.CCDData(IMAGE, unit="adu", uncertainty=nddata.VarianceUncertainty(VARIANCE)).write(tmp_path / "a.fits")
    picture = read_picture(tmp_path / "a.fits")
    np.testing.assert_array_equal(stated_variance(picture).values[::-1, :, 0], VARIANCE)
    (tmp_path / "b.fits").write_bytes(restored(picture))
    assert nddata.CCDData.read(tmp_path / "b.fits").uncertainty is None


def test_the_variance_follows_a_cubes_plane_and_a_crop_and_is_infinite_without_weight():
    weights = np.stack([1 / VARIANCE, 2 / VARIANCE])
    weights[1, 4, 2] = 0
    picture = read(unit("FLUX", np.stack([IMAGE] * 2)), unit("IVAR", weights))
    cropped = replace(picture, pages=[page.cropped(2, 1, 3, 2) for page in picture.pages])
    expected = VARIANCE[4:2:-1, 2:5] / 2
    expected[0, 0] = np.inf
    np.testing.assert_allclose(stated_variance(cropped, 1).values[..., 0], expected, rtol=1e-5)
    assert opened(restored(cropped))["INPUT_IVAR"].shape == (2, 2, 3)


def test_a_term_of_the_variance_is_stale_too_and_that_of_another_image_is_not():
    picture = read(unit("SCI"), unit("AREA"), unit("VAR_RNOISE"), unit("BKG"), unit("BKG_ERR"))
    assert stated_variance(picture) is None
    assert [one.name for one in opened(restored(picture))[2:]] == ["AREA", "INPUT_VAR_RNOISE", "BKG", "BKG_ERR"]
    assert "(AREA, BKG)" in picture.warnings[0]


@pytest.mark.parametrize(
    "chips",
    [
        [("SCI", "ERR", {"EXTVER": 1}), ("SCI", "ERR", {"EXTVER": 2})],
        [("CHIP1", "CHIP1.ERR", {}), ("CHIP2", "CHIP2.ERR", {})],
        [("S1", "S1_ERR", {"DETSEC": "[1:8,1:6]"}), ("N1", "N1_ERR", {"DETSEC": "[9:16,1:6]"})],
    ],
)
def test_every_chip_is_restored_and_has_its_own_variance(chips):
    images = [unit(name, IMAGE + at, CRPIX1=at, **cards) for at, (name, _, cards) in enumerate(chips)]
    errors = [unit(name, np.full_like(IMAGE, at + 2), **cards) for at, (_, name, cards) in enumerate(chips)]
    picture = read(*images, *errors)
    assert [stated_variance(picture, number).values.max() for number in (0, 1)] == [4, 9]
    units = opened(restored(picture))
    for at, one in enumerate(units[1:3]):
        np.testing.assert_array_equal(one.data, 2 * (IMAGE + at))
        assert (one.header["CRPIX1"], one.header["HISTORY"][0]) == (at, HISTORY)
    assert all(one.name.startswith("INPUT_") for one in units[3:])


def test_a_mask_or_weight_before_the_image_is_not_taken_for_it():
    (page,) = read(unit("WEIGHT", VARIANCE), unit("MASK", VARIANCE), unit("IMAGE")).pages
    np.testing.assert_array_equal(page.pixels[::-1, :, 0], IMAGE)
