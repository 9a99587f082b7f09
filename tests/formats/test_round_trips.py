"""Whatever a format can hold comes back from it, and what it cannot is named."""

import io
import os
import subprocess
import sys
import tempfile
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image, ImageCms

from adpdeblur.errors import InputError
from adpdeblur.formats import Metadata, Page, Picture, check_writable_format, output_format, read_picture, write_picture

ANY = ["uint8", "uint16", "int16", "int32", "float32", "float64"]
LOSSLESS = {  # dtypes, channels, whether there may be alpha
    "png": (["uint8", "uint16"], [1, 3], True),
    "tif": ([*ANY, "float16"], [1, 2, 3, 5], True),
    "webp": (["uint8"], [3], True),
    "bmp": (["uint8"], [1, 3], False),
    "npy": (ANY, [1, 2, 3], False),
    "fits": (ANY, [1, 3], False),
    "exr": (["float16", "float32"], [1, 3], False),
}


def noise(shape, dtype, seed=0):
    rng = np.random.default_rng(seed)
    if np.dtype(dtype).kind == "f":
        return np.where(rng.random(shape) < 0.1, np.nan, 100 * rng.standard_normal(shape)).astype(dtype)
    return rng.integers(np.iinfo(dtype).min, np.iinfo(dtype).max, shape, dtype, endpoint=True)


@pytest.mark.parametrize("name", LOSSLESS)
@settings(derandomize=True, database=None, deadline=None, max_examples=30)
@given(data=st.data(), height=st.integers(1, 7), width=st.integers(1, 7))
def test_pixels_come_back_exactly(tmp_path_factory, name, data, height, width):
    dtypes, channels, may_have_alpha = LOSSLESS[name]
    dtype = data.draw(st.sampled_from(dtypes))
    pixels = noise((height, width, data.draw(st.sampled_from(channels))), dtype)
    alpha = noise((height, width), dtype, 1) if may_have_alpha and data.draw(st.booleans()) else None
    if alpha is not None:
        alpha[0, 0] = 0  # WebP leaves out an alpha that is opaque everywhere
    path = tmp_path_factory.getbasetemp() / "no suffix (ü 写真)"
    assert write_picture(Picture([Page(pixels, alpha)], "npy"), path, name) == []
    picture = read_picture(path)
    (page,) = picture.pages
    assert picture.format == name
    assert page.pixels.flags.writeable
    np.testing.assert_array_equal(page.pixels, pixels, strict=True)
    np.testing.assert_array_equal(page.alpha, alpha, strict=True)


@pytest.mark.parametrize("name", [*LOSSLESS, "jpg"])
def test_an_open_file_gets_the_same_bytes_as_a_path(tmp_path, name):
    picture = Picture.from_array(noise((5, 6, 3), "uint8"))
    write_picture(picture, tmp_path / "by path", name)
    with tempfile.TemporaryFile() as nameless, io.BytesIO() as in_memory, (tmp_path / "new").open("x+b") as new:
        for file in (nameless, in_memory, new):
            write_picture(picture, file, name)
            file.seek(0)
            assert file.read() == (tmp_path / "by path").read_bytes()


@pytest.mark.skipif(sys.platform == "win32", reason="pipes have no path")
@pytest.mark.parametrize("name", [*LOSSLESS, "jpg", "txt"])
def test_a_pipe_and_bytes_are_read_like_a_file(tmp_path, name):
    values = np.arange(2000) / 8 if name == "txt" else noise((20, 30, 3), "uint8")
    write_picture(Picture.from_array(values), tmp_path / "a", name)
    data = (tmp_path / "a").read_bytes()
    outlet, inlet = os.pipe()
    os.write(inlet, data)
    os.close(inlet)
    piped = read_picture(f"/dev/fd/{outlet}")
    os.close(outlet)
    for picture in (piped, read_picture("no such file", data)):
        assert picture.format == name
        np.testing.assert_array_equal(picture.pages[0].pixels, read_picture(tmp_path / "a").pages[0].pixels)


@pytest.mark.parametrize("source", ["png", "jpg", "tif", "webp"])
@pytest.mark.parametrize("target", ["png", "jpg", "tif", "webp"])
def test_metadata_crosses_between_formats(tmp_path, source, target):
    icc = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    exif = Image.Exif()
    exif.update({272: "Camera", 0x8769: {36867: "2020:01:02 03:04:05", 33434: 0.25}, 0x8825: {1: "N"}})
    Image.new("RGB", (6, 4), "teal").save(
        tmp_path / f"a.{source}", icc_profile=icc, exif=exif.tobytes(), dpi=(300, 150)
    )
    warnings = write_picture(read_picture(tmp_path / f"a.{source}"), tmp_path / "b", target)
    with Image.open(tmp_path / "b") as result:
        kept = result.getexif()
        assert result.info["icc_profile"] == icc
        assert (kept[272], kept.get_ifd(0x8825)[1]) == ("Camera", "N")
        assert (kept.get_ifd(0x8769)[36867], kept.get_ifd(0x8769)[33434]) == ("2020:01:02 03:04:05", 0.25)
        if "webp" not in (source, target):
            assert [float(dpi) for dpi in result.info["dpi"]] == pytest.approx([300, 150], abs=0.02)
    assert warnings == (["the resolution could not be kept in WebP"] if target == "webp" != source else [])


@pytest.mark.parametrize(
    ("values", "name", "written", "words"),
    [
        (np.array([0, 257, 65535], np.uint16), "bmp", [0, 1, 255], "8 bits"),
        (np.array([-0.1, 0.2, 1.1]), "png", [0, 13107, 65535], "clipped"),
        (np.array([np.nan, 0.2, 1]), "png", [0, 13107, 65535], "NaN"),
        (np.array([1000.0, 2000, 6000]), "png", [0, 13107, 65535], "1000..6000 was scaled"),
        (np.array([0, 7, 4095], np.int16), "png", [0, 7, 4095], "int16"),
    ],
)
def test_a_narrower_format_warns(tmp_path, values, name, written, words):
    (warning,) = write_picture(Picture.from_array(values[None]), tmp_path / "a", name)
    assert words in warning
    assert np.asarray(Image.open(tmp_path / "a")).tolist() == [written]


def test_lost_transparency_and_metadata_warn(tmp_path):
    page = Page(np.zeros((1, 2, 3), np.uint8), np.array([[0, 255]], np.uint8), Metadata(xmp=b"<x/>"))
    warnings = write_picture(Picture([page], "png"), tmp_path / "a", "bmp")
    assert ["transparency" in warnings[0], "XMP" in warnings[1]] == [True, True]
    assert np.asarray(Image.open(tmp_path / "a"))[0, :, 0].tolist() == [255, 0]


def test_the_output_format():
    picture = Picture.from_array(np.zeros((4, 4), np.uint8))
    assert output_format(replace(picture, format="jpg"), None) == "jpg"
    assert output_format(replace(picture, format="gif"), None) == "png"
    assert output_format(picture, ".TIFF") == check_writable_format("tif") == "tif"
    for bad, name, words in [
        (picture, "xyz", "'xyz' cannot be written"),
        (picture, "gif", "'gif' cannot be written"),
        (picture, "csv", "cannot hold a picture"),
        (replace(picture, pages=picture.pages * 2), "png", "2 pages"),
        (Picture.from_array(np.zeros(9)), "png", "1D signal"),
        (Picture.from_array(np.zeros((1, 20_000), np.uint8)), "webp", "16,383"),
    ]:
        with pytest.raises(InputError, match=words):
            output_format(bad, name)


def test_crop_and_mask():
    page = Page(np.arange(12).reshape(3, 4, 1), np.array([[0, 1, 1, 1]] * 3))
    assert page.mask.tolist() == [[False, True, True, True]] * 3
    part = page.cropped(1, 2, 2, 1)
    assert (part.pixels.ravel().tolist(), part.mask) == ([9, 10], None)
    with pytest.raises(InputError, match="4×3"):
        page.cropped(3, 0, 2, 1)


def test_importing_loads_no_codec():
    code = "import sys, adpdeblur.formats, adpdeblur.kernels; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert not {"torch", "scipy", "PIL", "tifffile", "imagecodecs", "astropy"} & set(loaded)
