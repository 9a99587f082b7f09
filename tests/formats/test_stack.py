"""Axes and voxels, from files that tifffile wrote."""

import numpy as np
import pytest
import tifffile
from astropy.io import fits

from adpdeblur.formats import read_picture
from adpdeblur.formats.stack import stated_gain, stated_offset, volumes_of

SERIES = np.random.default_rng(0).integers(0, 4000, (2, 3, 5, 6, 7), np.uint16)  # T, C, Z, Y, X
SIZES = {"PhysicalSizeZ": 300, "PhysicalSizeZUnit": "nm", "PhysicalSizeY": 0.2, "PhysicalSizeX": 0.1}


@pytest.mark.parametrize(
    ("axes", "options", "facts", "voxel"),
    [
        ("TZCYX", {"imagej": True, "resolution": (10, 5)}, {"spacing": 0.3, "unit": "\\u00B5m"}, (0.3, 0.2, 0.1)),
        ("TZCYX", {"imagej": True}, {}, (np.nan,) * 3),
        ("CZTYX", {"ome": True}, SIZES, (0.3, 0.2, 0.1)),
        ("ZTCYX", {"ome": True}, {}, (np.nan,) * 3),
        ("ZCTYX", {"resolution": (1e5, 5e4), "resolutionunit": "centimeter"}, {}, (np.nan, 0.2, 0.1)),
    ],
)
def test_each_channel_and_time_is_a_volume(tmp_path, axes, options, facts, voxel):
    stored = SERIES.transpose(["TCZYX".index(axis) for axis in axes])
    tifffile.imwrite(tmp_path / "a.tif", stored, photometric="minisblack", metadata={"axes": axes} | facts, **options)
    picture = read_picture(tmp_path / "a.tif")
    volumes = volumes_of(picture)
    assert [volume.channel for volume in volumes] == [0, 1, 2] * 2
    assert np.array_equal([volume.of(picture) for volume in volumes], SERIES.reshape(6, 5, 6, 7))
    np.testing.assert_allclose(volumes[0].voxel, voxel)


@pytest.mark.parametrize(
    ("cards", "gain", "offset"),
    [
        ({"EGAIN": 0.25, "GAIN": 120, "PEDESTAL": -100, "BLKLEVEL": 800}, 4, 100),
        ({"PEDESTAL": 0, "BLKLEVEL": 800}, None, 800),
        ({"GAIN": True, "BIAS": "master.fits", "OFFSET": 30}, None, None),
    ],
)
def test_a_fits_header_states_gain_and_offset(tmp_path, cards, gain, offset):
    fits.writeto(tmp_path / "a.fits", SERIES[0, 0, 0], fits.Header(cards))
    picture = read_picture(tmp_path / "a.fits")
    assert (stated_gain(picture), stated_offset(picture)) == (gain, offset)


def ome(data, depth=3):
    pixels = f'<Pixels DimensionOrder="XYZCT" SizeZ="{depth}" SizeC="1" SizeT="1">{data}</Pixels>'
    return f"<OME><Image>{pixels}</Image></OME>"


@pytest.mark.parametrize(
    ("description", "pages"),
    [
        (ome("".join(f'<TiffData IFD="{2 - z}" FirstZ="{z}"/>' for z in range(3))), (2, 1, 0)),
        (ome("<TiffData/>", depth=2), (0, 1, 2)),
        (ome("<TiffData"), (0, 1, 2)),
        ("ImageJ=1.53\nimages=3\nslices=many\n", (0, 1, 2)),
        ("a note", (0, 1, 2)),
    ],
)
def test_pages_are_depth_unless_a_sound_description_orders_them(tmp_path, description, pages):
    path = tmp_path / "a.tif"
    tifffile.imwrite(path, SERIES[0, 0, :3], photometric="minisblack", description=description, metadata=None)
    assert [volume.pages for volume in volumes_of(read_picture(path))] == [pages]
