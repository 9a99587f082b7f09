"""FITS units, coordinates, compression and mosaics, as astropy sees them."""

import gzip
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS

from adpdeblur.errors import InputError
from adpdeblur.formats import read_picture, stem_of, suffix_of

RNG = np.random.default_rng(0)
IMAGE = RNG.integers(0, 60000, (12, 16)).astype(np.uint16)
WEIGHTS = RNG.normal(2000, 60, IMAGE.shape).astype(np.float32)
SKY = {"CRPIX1": 3.0, "CRPIX2": 4.0, "CRVAL1A": 7.0, "CRVAL2A": 9.0, "CTYPE1A": "X", "CTYPE2A": "Y", "LTV1": 0}


def exposure(path):
    ragged = fits.Column("v", "PJ()", array=np.array([[1, 2], [3]], object))
    scaled = fits.ImageHDU(IMAGE.astype(np.int16), name="VAR")
    scaled.header.update(BSCALE=0.5, BZERO=10, BLANK=-1)
    units = [
        fits.PrimaryHDU(IMAGE, fits.Header(SKY | {"DATASEC": "[2:15,1:12]", "BIASSEC": "[16:16,1:12]", "DATAMAX": 1})),
        fits.CompImageHDU(WEIGHTS, fits.Header(SKY), "WHT", compression_type="GZIP_2", quantize_level=0),
        scaled,
        fits.ImageHDU(IMAGE, name="DQ"),
        fits.BinTableHDU.from_columns([ragged], name="STARS"),
    ]
    fits.HDUList(units).writeto(path, checksum=True)
    return path


@pytest.mark.filterwarnings("error")
def test_other_units_stay_byte_for_byte(tmp_path, rewrite):
    source = exposure(tmp_path / "a.fits")
    result, _ = rewrite(source, change=lambda pixels: pixels // 2)
    rest = source.read_bytes()[source.read_bytes().index(b"XTENSION") :]
    assert result.read_bytes().endswith(rest)
    with fits.open(result, checksum=True) as units:
        np.testing.assert_array_equal(units[0].data, IMAGE // 2, strict=True)
        assert (units[0].header["DATAMAX"], units[0].verify_checksum(), len(units)) == (IMAGE.max() // 2, 1, 5)


def test_a_crop_takes_the_other_images_and_every_coordinate_system_along(tmp_path, rewrite):
    source = exposure(tmp_path / "a.fits")
    result, warnings = rewrite(source, region=(2, 1, 5, 4))
    with fits.open(source) as before, fits.open(result) as after:
        for old, new in zip(before[:4], after[:4], strict=True):
            np.testing.assert_array_equal(new.data, old.data[7:11, 2:7], strict=True)
        for index, key in [(0, " "), (0, "A"), (1, " "), (1, "A")]:
            old, new = (WCS(units[index].header, key=key) for units in (before, after))
            assert new.pixel_to_world_values(0, 0) == old.pixel_to_world_values(2, 7)
        assert [after[0].header.get(key) for key in ("LTV1", "DATASEC", "BIASSEC")] == [-2, "[1:5,1:4]", None]
    assert "STARS" in warnings
    assert "BIASSEC" in warnings


def test_cards_outside_the_standard_are_mended_or_named(tmp_path, rewrite):
    fits.writeto(tmp_path / "a.fits", IMAGE, fits.Header({"TEMP": "5 _C", "NOTE": "a_b", "GAIN": 1.5, "CRPIX1": "3"}))
    data = (tmp_path / "a.fits").read_bytes().replace(b"_C", b"\xb0C").replace(b"a_b", b"a\tb")
    (tmp_path / "a.fits").write_bytes(data.replace(b" 1.5", b"high"))
    result, warnings = rewrite(tmp_path / "a.fits", region=(2, 1, 5, 4))
    assert [fits.getval(result, key) for key in ("TEMP", "GAIN", "CRPIX1")] == ["5 ?C", "high", 1]
    assert "NOTE" in warnings
    assert "ASCII" in warnings


def test_a_last_unit_that_is_cut_short(tmp_path):
    data = exposure(tmp_path / "a.fits").read_bytes()
    for length in (2880, 4000):
        with pytest.raises(InputError, match="cut short"):
            read_picture("a.fits", data[:-length])


@pytest.mark.parametrize("data", [IMAGE, WEIGHTS, IMAGE.astype("i1"), IMAGE.astype("u4"), np.stack([IMAGE] * 2)])
@pytest.mark.parametrize("suffix", ["fits.gz", "fits.fz"])
def test_compressed_files_are_lossless_both_ways(tmp_path, rewrite, data, suffix):
    fits.writeto(tmp_path / "a.fits", data, fits.Header({"OBJECT": "M13"}))
    packed, _ = rewrite(tmp_path / "a.fits", f"b.{suffix}")
    again, warnings = rewrite(packed)
    plain, _ = rewrite(again, "c.fits")
    assert (again.name, warnings) == (f"result.{suffix}", "")
    assert b"ZIMAGE" in again.read_bytes() if "fz" in suffix else gzip.decompress(again.read_bytes())[:6] == b"SIMPLE"
    assert b"ZIMAGE" not in plain.read_bytes()
    for path in (again, plain):
        values, header = fits.getdata(path, header=True)
        np.testing.assert_array_equal(values, data)
        assert header["OBJECT"] == "M13"


def test_gzip_of_something_else_or_of_too_much():
    with pytest.raises(InputError, match="unpack"):
        read_picture("a.csv.gz", gzip.compress(b"1,2,3,4"))
    with pytest.raises(InputError, match="limit"):
        read_picture("a.fits.gz", gzip.compress(b"SIMPLE  =" + bytes(18_000_000), 1), limit=100)


@pytest.mark.parametrize(
    ("stem", "suffix"), [("m.1", ".FITS.gz"), ("m", ".fit.fz"), ("m.ome", ".tif"), ("m.csv", ".gz")]
)
def test_double_suffixes(stem, suffix):
    assert (stem_of(Path(stem + suffix)), suffix_of(Path(stem + suffix))) == (stem, suffix)


@pytest.mark.parametrize("suffix", ["fits", "fits.fz"])
@pytest.mark.parametrize("zero", [0, 32768])
def test_blank_is_a_mask(tmp_path, rewrite, zero, suffix):
    image = fits.PrimaryHDU(np.int16([[1, 2], [3, -32768]]))
    image.header.update(BZERO=zero, BLANK=-32768)
    image.writeto(tmp_path / "a.fits")
    result, _ = rewrite(tmp_path / "a.fits", f"b.{suffix}", change=lambda pixels: pixels + 1)
    assert read_picture(result).pages[0].mask.tolist() == [[True, False], [True, True]]
    with fits.open(result, do_not_scale_image_data=True) as units:
        assert (units[-1].data.tolist(), units[-1].header["BLANK"]) == ([[2, 3], [4, -32768]], -32768)


def mosaic(pattern, height=12):
    """A ramp with 1000 more in green and 2000 more in blue."""
    levels = np.reshape([1000 * "RGB".index(letter) for letter in pattern], (2, 2))
    return (np.tile(levels, (height // 2, 8)) + 10 * np.arange(16)).astype(np.uint16)


@pytest.mark.parametrize(
    ("stored", "cards"),
    [
        *((pattern, {"BAYERPAT": pattern}) for pattern in ("RGGB", "BGGR", "GRBG", "GBRG")),
        ("GRBG", {"BAYERPAT": "RGGB", "XBAYROFF": 1}),
        ("GBRG", {"BAYERPAT": "RGGB"}),  # counted from the last row
        ("BGGR", {"COLORTYP": "BGGR", "ROWORDER": "TOP-DOWN"}),
    ],
)
def test_a_bayer_frame_is_restored_by_colour(tmp_path, rewrite, stored, cards):
    fits.writeto(tmp_path / "a.fits", mosaic(stored), fits.Header(cards))
    colours = (10 * np.arange(16)[:, None] + [0, 1000, 2000])[1:-1]
    assert (read_picture(tmp_path / "a.fits").pages[0].pixels[:, 1:-1] == colours).all()
    np.testing.assert_array_equal(fits.getdata(rewrite(tmp_path / "a.fits")[0]), mosaic(stored))
    cropped, _ = rewrite(tmp_path / "a.fits", region=(1, 3, 9, 8))
    assert (read_picture(cropped).pages[0].pixels[:, 1:-1] == colours[1:8]).all()


def test_another_mosaic_is_refused(tmp_path):
    fits.writeto(tmp_path / "a.fits", IMAGE, fits.Header({"BAYERPAT": "GGRGGB" * 6}))
    with pytest.raises(InputError, match="debayer"):
        read_picture(tmp_path / "a.fits")


@pytest.mark.parametrize("sky", [(55, 100, 50), (100, 100, 100), (5, 10, 5), (90, 100, 30)])
def test_a_noisy_sky_does_not_overrule_the_bayer_pattern(tmp_path, sky):
    sites = np.tile([[0, 1], [1, 2]], (48, 48))
    slope = np.add.outer(np.arange(96), np.arange(96)) / 8
    frame = np.random.default_rng(0).poisson(np.take(sky, sites) + slope).astype(np.uint16)
    fits.writeto(tmp_path / "a.fits", frame, fits.Header({"BAYERPAT": "RGGB", "ROWORDER": "TOP-DOWN"}))
    picture = read_picture(tmp_path / "a.fits")
    np.testing.assert_array_equal(np.take_along_axis(picture.pages[0].pixels, sites[..., None], 2)[..., 0], frame)
    assert picture.warnings == []


def test_a_pattern_that_the_sky_contradicts_is_overruled_aloud(tmp_path):
    frame = np.random.default_rng(0).poisson(np.tile([[100, 50], [55, 100]], (48, 48))).astype(np.uint16)
    fits.writeto(tmp_path / "a.fits", frame, fits.Header({"BAYERPAT": "RGGB", "ROWORDER": "TOP-DOWN"}))
    picture = read_picture(tmp_path / "a.fits")
    np.testing.assert_allclose(picture.pages[0].pixels.mean((0, 1)), (55, 100, 50), atol=1)
    assert "swapped" in picture.warnings[0]
