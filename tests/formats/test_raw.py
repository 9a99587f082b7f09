"""Camera raw, on a DNG of known light."""

import io
import sys

import numpy as np
import pytest
import tifffile
from PIL import Image, ImageCms

from adpdeblur.errors import InputError
from adpdeblur.formats import read_picture

SRGB_FROM_XYZ = [3.2406, -1.5372, -0.4986, -0.9689, 1.8758, 0.0415, 0.0557, -0.2040, 1.0570]
GREYS = np.array([0.05, 0.2, 0.45])


def dng(path, orientation=1):
    """Three grey bands, from a sensor with sRGB's colours whose red is half as sensitive."""
    light = np.tile(GREYS.repeat(24), (48, 1))
    light[::2, ::2] /= 2
    tags = [
        (271, "s", 0, "Maker"),
        (272, "s", 0, "Model"),
        (274, "H", 1, orientation),
        (33421, "H", 2, (2, 2)),
        (33422, "B", 4, (0, 1, 1, 2)),
        (50706, "B", 4, (1, 4, 0, 0)),
        (50714, "H", 1, 200),
        (50717, "H", 1, 4200),
        (50721, "2i", 9, [part for value in SRGB_FROM_XYZ for part in (round(value * 1e4), 10_000)]),
        (50728, "2I", 3, (1, 2, 1, 1, 1, 1)),
    ]
    tifffile.imwrite(path, (200 + 4000 * light).astype(np.uint16), photometric="cfa", extratags=tags, metadata=None)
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
