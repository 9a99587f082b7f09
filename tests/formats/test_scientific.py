"""TIFF, FITS, EXR and .npy against the libraries that their users open them with."""

from dataclasses import replace

import numpy as np
import OpenEXR
import pytest
import tifffile
from astropy.io import fits
from astropy.wcs import WCS
from PIL import Image

from adpdeblur.formats import read_picture, write_picture

STACK = np.random.default_rng(0).integers(0, 4096, (2, 3, 6, 8)).astype(np.uint16)


def rewritten(path, change=lambda page: page):
    picture = read_picture(path)
    result = path.with_name("result" + path.suffix)
    warnings = write_picture(replace(picture, pages=list(map(change, picture.pages))), result, picture.format)
    return picture, result, warnings


@pytest.mark.parametrize(
    "options",
    [
        {"photometric": "rgb", "planarconfig": "separate", "compression": "lzw"},
        {"photometric": "minisblack", "byteorder": ">", "tile": (16, 16)},
        {"photometric": "miniswhite", "bigtiff": True},
        {"imagej": True, "metadata": {"axes": "ZCYX", "spacing": 0.5}, "resolution": (9.5, 9.5)},
        {"ome": True, "photometric": "minisblack", "metadata": {"axes": "TZYX"}},
    ],
)
def test_tiff_stacks_keep_their_shape_and_tags(tmp_path, options):
    tifffile.imwrite(tmp_path / "a.tif", STACK, **options)
    _, result, warnings = rewritten(tmp_path / "a.tif")
    with tifffile.TiffFile(tmp_path / "a.tif") as before, tifffile.TiffFile(result) as after:
        np.testing.assert_array_equal(after.asarray(), STACK, strict=True)
        for fact in ("description", "resolution", "photometric"):
            assert getattr(after.pages[0], fact) == getattr(before.pages[0], fact)
        if before.is_imagej:  # ImageJ itself needs the planes in one block
            assert STACK.tobytes() in result.read_bytes()
    assert not warnings


def test_a_cropped_stack_states_its_new_size(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", STACK, ome=True, photometric="minisblack")
    _, result, warnings = rewritten(tmp_path / "a.tif", lambda page: page.cropped(1, 2, 5, 3))
    assert not warnings
    np.testing.assert_array_equal(tifffile.imread(result), STACK[..., 2:5, 1:6], strict=True)


def test_tiff_is_read_as_it_is_shown(tmp_path):
    tifffile.imwrite(tmp_path / "white.tif", np.uint8([[0, 55]]), photometric="miniswhite")
    assert read_picture(tmp_path / "white.tif").pages[0].pixels.ravel().tolist() == [255, 200]
    stored = np.uint8([[[10, 20, 51, 51], [0, 0, 0, 0]]])
    tifffile.imwrite(tmp_path / "a.tif", stored, photometric="rgb", extrasamples=["assocalpha"])
    picture, result, _ = rewritten(tmp_path / "a.tif")
    assert picture.pages[0].pixels[0, 0].tolist() == [50, 100, 255]
    np.testing.assert_array_equal(tifffile.imread(result), stored)


@pytest.mark.parametrize("mode", ["P", "1"])
def test_a_tiff_palette_is_kept_while_it_fits(tmp_path, mode):
    source = Image.fromarray((STACK[0].transpose(1, 2, 0) // 16).astype(np.uint8)).convert(mode)
    source.save(tmp_path / "a.tif")
    _, result, warnings = rewritten(tmp_path / "a.tif")
    with Image.open(result) as kept:
        assert (kept.mode, kept.convert("RGB").tobytes(), warnings) == (mode, source.convert("RGB").tobytes(), [])
    picture, result, warnings = rewritten(tmp_path / "a.tif", lambda page: replace(page, pixels=page.pixels ^ 1))
    assert "palette" in warnings[0]
    np.testing.assert_array_equal(tifffile.imread(result), picture.pages[0].pixels.squeeze() ^ 1)


def test_a_two_colour_tiff_keeps_its_colours(tmp_path):
    colours = (320, "H", 6, [65535, 0, 0, 0, 0, 65535], True)
    tifffile.imwrite(tmp_path / "a.tif", np.array([[False, True]]), extratags=[colours])
    with tifffile.TiffFile(tmp_path / "a.tif", mode="r+") as file:
        file.pages[0].tags[262].overwrite(3)
    _, result, _ = rewritten(tmp_path / "a.tif")
    assert np.asarray(Image.open(result).convert("RGB")).tolist() == [[[255, 0, 0], [0, 0, 255]]]
    assert tifffile.imread(result).dtype == bool


def test_lab_becomes_srgb(tmp_path):
    # A colour chart's blue sky and orange, as TIFF stores them: L from 0 to 255, a and b signed.
    lab = np.array([[[127, -5, -22], [160, 36, 57]]]).astype(np.uint8)
    tifffile.imwrite(tmp_path / "a.tif", lab, photometric="cielab")
    picture = read_picture(tmp_path / "a.tif")
    assert "Lab" in picture.warnings[0]
    np.testing.assert_allclose(picture.pages[0].pixels, [[[93, 123, 157], [220, 124, 46]]], atol=4)


@pytest.mark.parametrize("data", [STACK[0, 0], STACK[0].astype(">f4"), STACK.astype(np.int16)])
def test_fits_keeps_its_header_and_other_units(tmp_path, data):
    table = fits.BinTableHDU.from_columns([fits.Column("flux", "E", array=[1, 2])])
    image = fits.ImageHDU(data, fits.Header({"OBJECT": "M13"}), "SCI")
    fits.HDUList([fits.PrimaryHDU(), image, table]).writeto(tmp_path / "a.fits", checksum=True)
    picture, result, _ = rewritten(tmp_path / "a.fits")
    np.testing.assert_array_equal(picture.pages[0].pixels[-1, :, 0], data.reshape(-1, 8)[0])  # the first row is lowest
    assert fits.FITSDiff(tmp_path / "a.fits", result, ignore_keywords=["CHECKSUM", "DATASUM"]).identical


def test_scaled_fits_keeps_its_values(tmp_path):
    image = fits.PrimaryHDU(np.int16([[1, 2], [3, -1]]))
    image.header.update(BSCALE=0.5, BZERO=10, BLANK=-1)
    image.writeto(tmp_path / "a.fits")
    np.testing.assert_array_equal(fits.getdata(rewritten(tmp_path / "a.fits")[1]), [[10.5, 11], [11.5, np.nan]])


def test_a_fits_crop_keeps_its_place_in_the_sky(tmp_path):
    fits.writeto(tmp_path / "a.fits", STACK[0, 0], fits.Header({"CRPIX1": 3.0, "CRPIX2": 4.0}))
    _, result, _ = rewritten(tmp_path / "a.fits", lambda page: page.cropped(2, 1, 4, 2))
    np.testing.assert_array_equal(fits.getdata(result), STACK[0, 0, 3:5, 2:6])
    before, after = (WCS(fits.getheader(path)) for path in (tmp_path / "a.fits", result))
    assert after.pixel_to_world_values(0, 0) == before.pixel_to_world_values(2, 3)


def test_exr_keeps_alpha_depth_and_attributes(tmp_path):
    planes = {name: plane.astype(np.float16) for name, plane in zip("RGB", STACK[0], strict=True)}
    planes |= {"A": np.full((6, 8), 0.3, np.float16), "Z": STACK[1, 0].astype(np.float32)}
    OpenEXR.File({"owner": "Ann"}, dict(planes)).write(str(tmp_path / "a.exr"))
    _, result, _ = rewritten(tmp_path / "a.exr", lambda page: page.cropped(1, 2, 5, 3))
    after = OpenEXR.File(str(result), separate_channels=True)
    assert (after.header()["owner"], after.header()["dataWindow"][0].tolist()) == ("Ann", [1, 2])
    for name, plane in planes.items():
        np.testing.assert_array_equal(after.channels()[name].pixels, plane[2:5, 1:6], strict=True)


def test_exr_attributes_stay_byte_for_byte(tmp_path):
    header = {"owner": "Ren_", "takes": "twelve bytes", "a_name_of_more_than_thirty_one_letters": 1.5}
    OpenEXR.File(header, {"Y": STACK[0, 0].astype(np.float32)}).write(str(tmp_path / "a.exr"))
    empty_vector, latin = b"takes_\0stringvector\0\0\0\0\0", b"owner\0string\0\4\0\0\0Ren\xe9"
    old = b"takes\0string\0\x0c\0\0\0twelve bytes"
    empty_vector = empty_vector.rjust(len(old), b"_")  # of the same length, so that the offsets hold
    data = (tmp_path / "a.exr").read_bytes().replace(b"Ren_", b"Ren\xe9").replace(old, empty_vector)
    (tmp_path / "a.exr").write_bytes(data)
    _, result, _ = rewritten(tmp_path / "a.exr")
    for attribute in (empty_vector, latin):
        assert attribute in data
        assert attribute in result.read_bytes()
    result.write_bytes(result.read_bytes().replace(b"Ren\xe9", b"Rene"))
    after = OpenEXR.File(str(result))
    assert after.header()["a_name_of_more_than_thirty_one_letters"] == 1.5
    np.testing.assert_array_equal(after.channels()["Y"].pixels, STACK[0, 0])


def test_the_first_of_several_exr_parts(tmp_path):
    parts = [
        OpenEXR.Part({}, {"Y": plane.astype(np.float32)}, name) for plane, name in zip(STACK[0], "abc", strict=True)
    ]
    OpenEXR.File(parts).write(str(tmp_path / "a.exr"))
    picture, result, _ = rewritten(tmp_path / "a.exr")
    assert "3 parts" in picture.warnings[0]
    np.testing.assert_array_equal(OpenEXR.File(str(result)).channels()["Y"].pixels, STACK[0, 0])


@pytest.mark.parametrize(
    ("shape", "pages", "page_shape"),
    [
        ((6, 8), 1, (6, 8, 1)),
        ((6, 8, 1), 1, (6, 8, 1)),
        ((6, 8, 4), 1, (6, 8, 3)),
        ((3, 6, 8), 1, (6, 8, 3)),
        ((5, 6, 8), 5, (6, 8, 1)),
        ((2, 3, 6, 8), 2, (6, 8, 3)),
        ((9,), 1, (9,)),
        ((9, 1), 1, (9,)),
        ((9, 2), 1, (9,)),
        ((2, 9), 1, (9,)),
    ],
)
def test_npy_keeps_its_layout(tmp_path, shape, pages, page_shape):
    array = np.asfortranarray(np.arange(np.prod(shape)).reshape(shape), ">f4")
    np.save(tmp_path / "a.npy", array)
    picture, result, _ = rewritten(tmp_path / "a.npy")
    assert [(page.pixels.shape, page.pixels.dtype) for page in picture.pages] == [(page_shape, np.float32)] * pages
    np.testing.assert_array_equal(np.load(result), array.astype(np.float32), strict=True)
