"""Camera raw, on a DNG of known light."""

import io
import struct
import sys

import numpy as np
import pytest
import tifffile
from PIL import Image, ImageCms
from scipy import ndimage

from adpdeblur.errors import InputError
from adpdeblur.formats import read_picture, write_picture
from adpdeblur.formats.depth import as_floats
from tests.formats import makers

GREYS = np.array([0.05, 0.2, 0.45])


def dng(path, orientation=1):
    """Three grey bands."""
    path.write_bytes(makers.dng(np.tile(GREYS.repeat(24), (48, 1)), (274, "H", 1, orientation)))
    return path


@pytest.mark.parametrize("name", ["a.dng", "a.tif"])
def test_the_engine_gets_linear_light(tmp_path, name):
    picture = read_picture(dng(tmp_path / name))
    assert picture.is_linear_light
    np.testing.assert_allclose(picture.pages[0].pixels[24, 12::24].T / 65535, [GREYS] * 3, rtol=0.02)


def test_the_result_is_an_upright_srgb_tiff_with_the_exif(tmp_path, rewrite):
    result, warnings = rewrite(dng(tmp_path / "a.dng", orientation=6))
    with tifffile.TiffFile(result) as file:
        page = file.pages[0]
        assert (result.suffix, page.shape, page.dtype, page.is_dng, warnings) == (".tif", (72, 48, 3), "u2", False, "")
        assert "sRGB" in ImageCms.getProfileDescription(io.BytesIO(page.iccprofile))
        light = ((page.asarray()[12::24, 24, 1] / 65535 + 0.055) / 1.055) ** 2.4
    np.testing.assert_allclose(light / light[-1], GREYS / GREYS[-1], rtol=0.02)
    assert 0.7 < light[-1] < 0.95
    assert Image.open(result).getexif()[272] == "Model"


def test_a_format_for_measuring_stays_linear(tmp_path, rewrite):
    values = np.load(rewrite(dng(tmp_path / "a.dng"), "b.npy")[0])
    np.testing.assert_allclose(values[24, 12::24, 1] / 65535, GREYS, rtol=0.02)


def test_refusals(tmp_path, monkeypatch, capfd):
    data = dng(tmp_path / "a.dng").read_bytes()
    with pytest.raises(InputError, match=r"a\.dng: .*cut short"):
        read_picture("a.dng", data[: len(data) // 2])
    with pytest.raises(InputError, match="limit"):
        read_picture("a.dng", data, limit=1000)
    assert capfd.readouterr() == ("", "")
    monkeypatch.setitem(sys.modules, "rawpy", None)
    with pytest.raises(InputError, match=r"adpdeblur\[raw\]"):
        read_picture("a.dng", data)


@pytest.mark.parametrize("lamp", [0.3, 0.78, 0.95])
def test_the_exposure_does_not_follow_the_brightest_pixel(lamp):
    light = np.full((64, 64), 0.2)
    light[8:16, 8:16] = lamp
    wall = read_picture("a.dng", makers.dng(light)).pages[0].pixels[32:56, 32:56]
    np.testing.assert_allclose(wall / 65535, 0.2, rtol=0.005)


@pytest.mark.parametrize(("active", "orientation"), [((0, 0), 1), ((4, 8), 6)])
def test_the_default_crop_counts_from_the_active_area(active, orientation):
    light = np.full((96, 128), 0.05)
    light[12 + active[0] :, 16 + active[1] :][:72, :96] = 0.4
    tags = [(50719, "I", 2, (16, 12)), (50720, "I", 2, (96, 72)), (50829, "I", 4, (*active, 96, 128))]
    pixels = read_picture("a.dng", makers.dng(light, *tags, (274, "H", 1, orientation))).pages[0].pixels
    assert pixels.shape[:2] == ((72, 96) if orientation == 1 else (96, 72))
    np.testing.assert_allclose(pixels[3:-3, 3:-3] / 65535, 0.4, rtol=0.02)


def test_for_editing_a_colour_beyond_srgb_is_kept_in_linear_light(tmp_path):
    """The sensor sees X, Y and Z, relative to those of white. The result's own profile must lead back to them."""
    white, cyan = np.array([0.9505, 1, 1.089]), np.array([0.1, 0.3, 0.35])
    assert (np.reshape(makers.SRGB_FROM_XYZ, (3, 3)) @ cyan)[0] < -0.2
    light = np.tile((cyan / white)[[[0, 1], [1, 2]],], (16, 16))
    picture = read_picture("a.dng", makers.dng(light, from_xyz=np.diag(1 / white).ravel()), for_editing=True)
    assert write_picture(picture, tmp_path / "a.tif", "tif") == []
    with tifffile.TiffFile(tmp_path / "a.tif") as file:
        page = file.pages[0]
        profile, pixel = ImageCms.ImageCmsProfile(io.BytesIO(page.iccprofile)), page.asarray()[16, 16]
        assert (page.dtype, page.tags["Model"].value) == ("u2", "Model")
    to_d50 = np.transpose([getattr(profile.profile, f"{name}_colorant")[0] for name in ("red", "green", "blue")])
    bradford = [[1.0478, 0.0229, -0.0501], [0.0295, 0.9905, -0.0170], [-0.0092, 0.0150, 0.7521]]  # from D65
    np.testing.assert_allclose(to_d50 @ pixel / 65535, bradford @ cyan, atol=0.003)
    grey = ImageCms.profileToProfile(Image.new("RGB", (1, 1), (55,) * 3), profile, ImageCms.createProfile("sRGB"))
    assert grey.getpixel((0, 0)) == pytest.approx((128,) * 3, abs=1)


@pytest.mark.parametrize("for_editing", [False, True])
def test_floats_show_the_same_picture_with_white_at_1(tmp_path, for_editing):
    picture = read_picture(dng(tmp_path / "a.dng"), for_editing=for_editing)
    write_picture(picture, tmp_path / "whole.tif", "tif")
    write_picture(as_floats(picture), tmp_path / "float.tif", "tif")
    whole, floats = (tifffile.imread(tmp_path / name) for name in ("whole.tif", "float.tif"))
    np.testing.assert_allclose(floats.clip(0, 1), whole / 65535, atol=1e-4)


def test_a_codec_that_libraw_lacks_is_not_called_damage():
    tags = [(271, "s", 0, "Maker"), (272, "s", 0, "Model"), (50706, "B", 4, (1, 7, 0, 0)), (50717, "H", 1, 65535)]
    options = {"photometric": 34892, "planarconfig": "contig", "compression": 52546, "tile": (64, 64)}
    with pytest.raises(InputError, match=r"LibRaw .*; develop it"):
        read_picture("a.dng", makers.tiff(np.full((64, 64, 3), 9000, "u2"), extratags=tags, metadata=None, **options))


def test_minoltas_raw_is_known_by_its_content():
    camera = makers.tiff(
        np.zeros((1, 1), "u1"), byteorder=">", extratags=[(271, "s", 0, "Minolta"), (272, "s", 0, "X")]
    )
    blocks = {b"\0PRD": struct.pack(">8x4H8x", 48, 64, 48, 64), b"\0TTW": camera}
    head = b"".join(name + struct.pack(">I", len(body)) + body for name, body in blocks.items())
    picture = read_picture("picture", b"\0MRM" + struct.pack(">I", len(head)) + head + b"\3\0" * 48 * 64)
    assert (picture.format, picture.pages[0].size) == ("dng", (64, 48))
    assert b"Minolta" in picture.pages[0].metadata.exif


def rationals(values, kind="2I"):
    return kind, len(values), [part for value in values for part in (round(value * 1e4), 10_000)]


def developed(light, *tags, **options):
    picture = read_picture("a.dng", makers.dng(light, *tags, **options))
    return picture.pages[0].pixels / 65535, picture.warnings


@pytest.mark.parametrize(("white", "illuminant"), [((0.4476, 0.4074), 0), ((0.3127, 0.3290), 1)])
def test_a_white_that_is_stated_as_a_chromaticity_is_what_the_matrix_of_its_light_makes_of_it(white, illuminant):
    """Under a tungsten lamp and in daylight. A sunset must get the colours that the same white as a neutral gives."""
    daylight = np.reshape(makers.SRGB_FROM_XYZ, (3, 3))
    matrices, balance = [np.diag([0.8, 1, 1.5]) @ daylight, daylight], [0.5, 1, 0.9]
    tags = [(50722, *rationals(daylight.ravel(), "2i")), (50727, *rationals(balance))]
    tags += [(50778, "H", 1, 17), (50779, "H", 1, 21)]
    neutral = balance * (matrices[illuminant] @ [*white, 1 - sum(white)])
    sunset, options = (
        np.tile([[0.4, 0.2], [0.2, 0.05]], (16, 16)),
        {"from_xyz": matrices[0].ravel(), "has_neutral": False},
    )
    by_xy, warnings = developed(sunset, *tags, (50729, *rationals(white)), **options)
    by_neutral, _ = developed(sunset, *tags, (50728, *rationals(neutral / neutral.max())), **options)
    np.testing.assert_allclose(by_xy, by_neutral, atol=0.002)
    assert warnings == []


def test_without_any_white_a_sunset_is_not_made_grey():
    pixels, warnings = developed(np.tile([[0.8, 0.2], [0.2, 0.08]], (16, 16)), has_neutral=False)
    np.testing.assert_allclose(pixels[16, 16], (0.4, 0.2, 0.08), atol=0.003)
    assert "daylight" in warnings[0]


def test_the_users_crop_counts_from_the_default_crop_before_it_is_turned():
    light = np.full((96, 128), 0.05)
    light[12 + 18 : 12 + 72, 16 : 16 + 48] = 0.4
    tags = [(50719, "I", 2, (16, 12)), (50720, "I", 2, (96, 72)), (51125, *rationals((0.25, 0, 1, 0.5)))]
    pixels, _ = developed(light, *tags, (274, "H", 1, 6))
    assert pixels.shape[:2] == (48, 54)
    np.testing.assert_allclose(pixels[3:-3, 3:-3], 0.4, rtol=0.02)


def test_a_phones_gain_maps_undo_its_shading():
    """One for each site of the mosaic, over the active area, as Android writes them."""
    rng, light, opcodes = np.random.default_rng(0), np.full((52, 72), 0.4), struct.pack(">I", 4)
    for row, column in np.ndindex(2, 2):
        gains = rng.uniform(1, 2, (3, 5))
        places = np.meshgrid(
            (np.arange(row, 48, 2) + 0.5) / 48 * 2, (np.arange(column, 64, 2) + 0.5) / 64 * 4, indexing="ij"
        )
        light[4 + row :: 2, 8 + column :: 2] /= ndimage.map_coordinates(gains, places, order=1)
        body = struct.pack(">10I4dI", row, column, 48, 64, 0, 1, 2, 2, 3, 5, 1 / 2, 1 / 4, 0, 0, 1)
        body += gains.astype(">f4").tobytes()
        opcodes += struct.pack(">4I", 9, 0x01030000, 0, len(body)) + body
    pixels, _ = developed(light, (50829, "I", 4, (4, 8, 52, 72)), (51009, 7, len(opcodes), opcodes))
    np.testing.assert_allclose(pixels, 0.4, rtol=0.01)
