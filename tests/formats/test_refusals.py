"""A bad file gets one line that names it."""

import io
import struct
import sys

import numpy as np
import pytest
import tifffile
from PIL import Image

from adpdeblur.errors import InputError
from adpdeblur.formats import Picture, check_writable_format, read_picture, write_picture

PIXELS = np.random.default_rng(0).integers(0, 256, (40, 40, 3), np.uint8)
NAMES = ["png", "jpg", "tif", "webp", "bmp", "npy", "fits", "exr"]


def encoded(name):
    file = io.BytesIO()
    write_picture(Picture.from_array(PIXELS), file, name)
    return file.getvalue()


def refusal(path, **options):
    with pytest.raises(InputError) as caught:
        read_picture(path, **options)
    message = str(caught.value)
    assert message.startswith(f"{path}: ")
    assert message.count(path.name) == 1
    assert "\n" not in message
    return message


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("share", [0.01, 0.5, 0.8])
def test_a_file_cut_short(tmp_path, capfd, name, share):
    data = encoded(name)
    (tmp_path / f"a.{name}").write_bytes(data[: int(share * len(data))])
    assert "cut short" in refusal(tmp_path / f"a.{name}")
    assert capfd.readouterr() == ("", "")


def test_a_stack_that_lost_its_last_pages(tmp_path):
    with tifffile.TiffWriter(tmp_path / "a.tif") as writer:
        for _ in range(3):
            writer.write(PIXELS)
    with tifffile.TiffFile(tmp_path / "a.tif") as file:
        end = file.pages[2].offset
    (tmp_path / "a.tif").write_bytes((tmp_path / "a.tif").read_bytes()[:end])
    assert "cut short" in refusal(tmp_path / "a.tif")


@pytest.mark.parametrize("name", NAMES)
def test_the_limit_holds_for_every_format(tmp_path, name):
    (tmp_path / "big.picture").write_bytes(encoded(name))
    assert "limit" in refusal(tmp_path / "big.picture", limit=1599)
    assert read_picture(tmp_path / "big.picture", limit=1600).format == name


def test_the_size_is_refused_from_the_header_alone(tmp_path):
    (tmp_path / "a.png").write_bytes(encoded("png")[:16] + struct.pack(">IIBB", 30_000, 20_000, 8, 2))
    with (tmp_path / "a.npy").open("wb") as file:
        np.lib.format.write_array_header_1_0(file, {"shape": (30_000, 20_000), "descr": "<f8", "fortran_order": False})
    for path in tmp_path.iterdir():
        assert "600 megapixels and the limit is 500" in refusal(path)


@pytest.mark.parametrize(
    ("name", "content", "words"),
    [
        ("a.png", b"", "empty"),
        ("a.png", b"1 2 3", "not a picture"),
        ("a.jpg", b"<!DOCTYPE html>", "not a picture"),
        ("a.nef", b"II*\0\x08\0\0\0", "raw"),
        ("a.bin", b"II\x1a\0\0\0HEAPCCDR", "raw"),
        ("a.x3f", b"FOVb\0\0\2\0", "raw"),
        ("a.ics", b"\t\nics_version\t2.0\n", "ICS is not read; save it as OME-TIFF"),
        ("a.ids", b"\7\0\1\0", "ICS is not read"),
        ("a.xisf", b"XISF0100\x10\0\0\0", "XISF is not read; save it from PixInsight or Siril as FITS"),
        ("a.psd", b"8BPS\0\1", "Photoshop"),
        ("a.xlsx", b"PK\x03\x04", "workbooks"),
    ],
)
def test_other_content(tmp_path, name, content, words):
    (tmp_path / name).write_bytes(content)
    assert words in refusal(tmp_path / name)


def test_a_missing_file_and_a_folder(tmp_path):
    assert "no such file" in refusal(tmp_path / "absent.png")
    assert "folder" in refusal(tmp_path)


def test_a_pickle_is_not_loaded(tmp_path):
    np.save(tmp_path / "a.npy", np.array([{}, {}]), allow_pickle=True)
    assert "pickled" in refusal(tmp_path / "a.npy")


@pytest.mark.parametrize("suffix", ["jpg", "tif"])
def test_cmyk_without_a_profile(tmp_path, suffix):
    Image.new("CMYK", (4, 4)).save(tmp_path / f"a.{suffix}")
    assert "CMYK" in refusal(tmp_path / f"a.{suffix}")


def test_a_missing_extra_is_named(tmp_path, monkeypatch):
    (tmp_path / "a.fits").write_bytes(encoded("fits"))
    monkeypatch.setitem(sys.modules, "astropy.io.fits", None)
    assert "adpdeblur[fits]" in refusal(tmp_path / "a.fits")
    with pytest.raises(InputError, match=r"adpdeblur\[fits\]"):
        check_writable_format("fits")
