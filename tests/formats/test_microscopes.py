"""CZI, ND2 and LIF, and the OME-TIFF that they become, as tifffile and OME's own model read it."""

import sys

import numpy as np
import ome_types
import pytest
import tifffile

from adpdeblur.errors import InputError
from adpdeblur.formats import read_picture
from adpdeblur.formats.stack import volumes_of
from tests.formats import makers

SCENES = np.random.default_rng(0).integers(1, 4000, (2, 2, 2, 3, 5, 6), np.uint16)  # S, T, C, Z, Y, X
FILES = {
    "czi": (makers.czi_of(SCENES), SCENES),
    "lif": (makers.lif((SCENES[0], "TCZYX"), (SCENES[1].transpose(0, 3, 1, 2, 4), "TYCZX")), SCENES),
    "nd2": (makers.nd2(SCENES[0]), SCENES[:1]),
}


@pytest.mark.parametrize("region", [None, (1, 2, 4, 3)])
@pytest.mark.parametrize("suffix", FILES)
def test_every_scene_is_written_with_its_axes_voxel_and_channels(tmp_path, rewrite, suffix, region):
    content, scenes = FILES[suffix]
    (tmp_path / f"a.{suffix}").write_bytes(content)
    result, warnings = rewrite(tmp_path / f"a.{suffix}", region=region)
    with tifffile.TiffFile(result) as file:
        assert {series.axes for series in file.series} == {"TZCYX"}
        written = np.stack([series.asarray().swapaxes(1, 2) for series in file.series])
        ome = ome_types.from_xml(file.ome_metadata)
    np.testing.assert_array_equal(written, scenes[..., 2:5, 1:5] if region else scenes)
    assert warnings == f"the {suffix.upper()} file's further acquisition settings could not be kept in TIFF"
    assert rewrite(tmp_path / f"a.{suffix}", "b.npy")[1].startswith("the axes, voxel and channels")
    assert ome.instruments[0].objectives[0].lens_na == 1.2
    for image in ome.images:
        pixels = image.pixels
        assert (pixels.physical_size_z, pixels.physical_size_x) == (0.3, 0.1)
        assert pixels.physical_size_y == (0.1 if suffix == "nd2" else 0.2)  # its pixels are square
        assert pixels.time_increment == (None if suffix == "czi" else 2)
        assert [(channel.name, channel.emission_wavelength) for channel in pixels.channels] == makers.DYES
        assert image.objective_settings.refractive_index == 1.333


def test_a_mosaic_is_joined_without_its_pyramid():
    first, second = SCENES[0, 0, 0, :2]
    blocks = [({"X": -3, "M": 1}, first), ({"X": 1, "Y": 2}, second), ({"X": -3, "shrunk": 2}, first[:3])]
    (page,) = read_picture("a.czi", makers.czi(blocks)).pages
    expected = np.zeros((7, 10))
    expected[2:, 4:], expected[:5, :6] = second, first
    np.testing.assert_array_equal(page.pixels[..., 0], expected)
    np.testing.assert_array_equal(page.mask, expected > 0)


def test_a_colour_camera_keeps_red_first():
    colours = np.moveaxis(SCENES[0, 0, 0], 0, -1).astype(np.uint8)
    np.testing.assert_array_equal(read_picture("a.czi", makers.czi([({}, colours)])).pages[0].pixels, colours)


def test_an_xz_scan_is_a_picture_whose_rows_are_depth():
    picture = read_picture("a.lif", makers.lif((SCENES[0, 0, :, :, 0], "CZX")))
    np.testing.assert_array_equal([page.pixels[..., 0] for page in picture.pages], SCENES[0, 0, :, :, 0])
    np.testing.assert_allclose(picture.scenes[0].voxel, (np.nan, 0.3, 0.1))


def test_frames_that_were_never_taken_are_not_made_up(tmp_path, rewrite):
    (tmp_path / "a.nd2").write_bytes(makers.nd2(SCENES[0], recorded=5))
    result, warnings = rewrite(tmp_path / "a.nd2")
    assert warnings.startswith("2 of its planes were never recorded")
    with tifffile.TiffFile(result) as file:
        assert len(file.pages) == 10
        np.testing.assert_array_equal(file.asarray()[1, :2], SCENES[0, 1, :, :2].swapaxes(0, 1))
    assert [len(volume.pages) for volume in volumes_of(read_picture(result))] == [3, 3, 2, 2]


@pytest.mark.parametrize(("suffix", "library"), [("czi", "czifile"), ("lif", "liffile"), ("nd2", "nd2")])
def test_refusals(monkeypatch, suffix, library):
    name, content = f"a.{suffix}", FILES[suffix][0]
    with pytest.raises(InputError, match="cut short"):
        read_picture(name, content[:-100])
    with pytest.raises(InputError, match="limit"):
        read_picture(name, content, limit=FILES[suffix][1].size - 1)
    monkeypatch.setitem(sys.modules, library, None)
    with pytest.raises(InputError, match=rf"{suffix.upper()} files need .*adpdeblur\[microscopy\]"):
        read_picture(name, content)
