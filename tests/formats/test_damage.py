"""Files whose structure lies. Each is refused for its cause, where a library would hang or make up pixels."""

import io
import os
import struct
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import tifffile
from astropy.io import fits
from PIL import Image

from adpdeblur import deblur
from adpdeblur.errors import InputError
from adpdeblur.formats import read_picture
from tests.formats import makers

PLANES = np.random.default_rng(0).integers(1, 250, (3, 32, 32), np.uint16)


def cause(data, name="a.tif"):
    with pytest.raises(InputError) as caught:
        read_picture(name, bytes(data))
    return str(caught.value)


def with_tags(data, **values):
    file = io.BytesIO(data)
    with tifffile.TiffFile(file) as tiff:
        for name, value in values.items():
            tag = tiff.pages[0].tags[name]
            tag.overwrite(value(tag.value) if callable(value) else value)
    return file.getvalue()


@pytest.mark.skipif(sys.platform != "linux", reason="the cap on memory is Linux's")
def test_damaged_files_end_within_caps_on_time_and_memory(tmp_path):
    environment = os.environ | {"PYTHONPATH": str(Path(__file__).parents[2]), "OMP_NUM_THREADS": "1"}
    command = [sys.executable, "-m", "tests.formats.fuzzing", "60"]
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")


@pytest.mark.parametrize(("count", "back_to"), [(1, 0), (3, 1), (150, 120)])
def test_pages_in_a_loop(count, back_to):
    data, offsets = makers.described_tiff(PLANES[[0] * count, :2, :2])
    data = bytearray(data)
    struct.pack_into("<I", data, offsets[-1] + 2 + 12 * 8, offsets[back_to])
    assert "its pages form a loop" in cause(data)


def test_pages_that_each_claim_the_whole_file():
    data, offsets = makers.described_tiff(PLANES[[0] * 2000, :1, :1], tags=[(65000, "a note")])
    data = bytearray(data + bytes(1 << 20))
    for offset in offsets:
        struct.pack_into("<II", data, offset + 2 + 12 * 8 + 4, 1 << 20, 8)
    assert "its pages overlap" in cause(data)


@pytest.mark.parametrize(
    ("options", "tags", "words"),
    [
        ({"compression": "zlib", "rowsperstrip": 16}, {"ImageLength": 64}, "2 of its 4 strips"),
        ({"tile": (16, 16)}, {"ImageWidth": 64}, "4 of its 8 tiles"),
        ({}, {"ImageLength": 64, "RowsPerStrip": 64}, "too few pixels"),
        ({"compression": "zlib"}, {"ImageLength": 64, "RowsPerStrip": 64}, "cut short"),
        ({"compression": "zlib", "tile": (32, 32)}, {"TileWidth": 65520, "TileLength": 65520}, "far larger"),
    ],
)
def test_strips_and_tiles_must_cover_the_page(options, tags, words):
    assert words in cause(with_tags(makers.tiff(PLANES[0], metadata=None, **options), **tags) + bytes(5000))


def test_a_jpeg_strip_that_claims_gigabytes():
    data = bytearray(makers.tiff(PLANES[0].astype("u1"), compression="jpeg"))
    struct.pack_into(">HH", data, data.index(b"\xff\xc0\0\x0b") + 5, 65000, 65000)
    assert "far larger" in cause(data)


def test_an_empty_strip_is_named_unless_it_stands_for_no_data():
    def without_the_first_strip(*tags):
        data = makers.tiff(PLANES[0], compression="zlib", rowsperstrip=16, extratags=tags)
        emptied = dict.fromkeys(("StripOffsets", "StripByteCounts"), lambda old: (0, old[1]))
        return read_picture("a.tif", with_tags(data, **emptied))

    damaged, sparse = without_the_first_strip(), without_the_first_strip((42113, "s", 0, "999"))
    assert (damaged.warnings, sparse.warnings) == (["some of its strips are empty, and were ignored"], [])
    for picture in (damaged, sparse):
        assert picture.pages[0].mask.all(1).tolist() == [False] * 16 + [True] * 16


def test_an_empty_tile_is_unobserved_and_comes_back_unchanged():
    data = makers.tiff(PLANES[0, :, :24], tile=(16, 16), extratags=[(274, "H", 1, 3)])
    (page,) = read_picture("a.tif", with_tags(data, TileByteCounts=lambda old: (old[0], 0, *old[2:]))).pages
    is_lost = np.zeros((32, 24), bool)
    is_lost[16:, :8] = True
    np.testing.assert_array_equal(page.mask, ~is_lost)
    assert not deblur(page.pixels, "gaussian:1", mask=page.mask, regulariser="tv").image[is_lost].any()


@pytest.mark.parametrize(("orientation", "quarter_turns"), [(1, 0), (3, 2), (6, 3), (8, 1)])
@pytest.mark.parametrize(("subsampling", "block"), [("4:2:0", 16), ("4:4:4", 8)])
def test_the_grey_tail_of_a_jpeg_is_unobserved(orientation, quarter_turns, subsampling, block):
    file, exif = io.BytesIO(), Image.Exif()
    exif[274] = orientation
    Image.fromarray(np.tile(np.dstack(PLANES).astype("u1"), (2, 3, 1))).save(
        file, "JPEG", exif=exif, subsampling=subsampling, quality=95
    )
    data = file.getvalue()
    whole, cut = read_picture("a.jpg", data), read_picture("a.jpg", data[: len(data) * 2 // 3] + data[-2:])
    assert (whole.warnings, whole.pages[0].mask) == ([], None)
    assert "lost some of its data" in cut.warnings[0]
    seen = np.rot90(cut.pages[0].mask, -quarter_turns)
    is_right = np.rot90((cut.pages[0].pixels == whole.pages[0].pixels).all(2), -quarter_turns)
    # Colour is interpolated across the edge of a block.
    middles = np.s_[block // 2 :: block, block // 2 :: block]
    assert is_right[middles][seen[middles]].all()
    assert is_right[middles][~seen[middles]].sum() <= 1


@pytest.mark.parametrize(
    ("key", "value"), [("NAXIS1", -48), ("PCOUNT", -2880), ("GCOUNT", -1), ("NAXIS", 2**31), ("ZTILE1", 0)]
)
def test_a_fits_size_that_cannot_be(key, value):
    file = io.BytesIO()
    fits.HDUList([fits.PrimaryHDU(PLANES[0]), fits.CompImageHDU(PLANES[1])]).writeto(file)
    data = bytearray(file.getvalue())
    at = data.rindex(f"{key:8}=".encode())
    data[at + 10 : at + 30] = f"{value:20}".encode()
    assert f"a header says {key} = {value};" in cause(data, "a.fits")


def test_czi_segments_in_a_loop():
    data = bytearray(makers.czi([({}, PLANES[0])]))
    struct.pack_into("<q", data, 16, -32)  # the first segment's length
    struct.pack_into("<q", data, 32 + 52, 0)  # without a directory, the segments are walked
    assert "damaged" in cause(data, "a.czi")


def test_a_million_tiny_pages():
    file = io.BytesIO()
    np.save(file, np.zeros((1_000_001, 1, 1, 1), np.uint8))
    assert "1,000,001 pages" in cause(file.getvalue(), "a.npy")
