"""CZI, ND2 and LIF, and the OME-TIFF that they become, as tifffile and OME's own model read it."""

import io
import sys

import numpy as np
import ome_types
import pytest
import tifffile

from adpdeblur.errors import InputError
from adpdeblur.formats import read_picture, write_picture
from adpdeblur.formats.stack import fill_unrecorded, volumes_of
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
    assert warnings == ""
    assert rewrite(tmp_path / f"a.{suffix}", "b.npy")[1].startswith("the axes, voxel and channels")
    assert ome.instruments[0].objectives[0].lens_na == 1.2
    for image in ome.images:
        pixels = image.pixels
        assert (pixels.physical_size_z, pixels.physical_size_x) == (0.3, 0.1)
        assert pixels.physical_size_y == (0.1 if suffix == "nd2" else 0.2)  # its pixels are square
        assert pixels.time_increment == (None if suffix == "czi" else 2)
        assert [(channel.name, channel.emission_wavelength) for channel in pixels.channels] == makers.DYES
        assert image.objective_settings.refractive_index == 1.333
        assert {channel.color.as_rgb_tuple() for channel in pixels.channels} == {(0, 255, 0)}
        settings = image.annotation_refs[0].ref.value
        assert {"czi": "<LensNA>1.2<", "lif": 'NumericalAperture="1.2"', "nd2": '"ObjectiveNA": 1.2'}[
            suffix
        ] in settings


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


def written(name, content):
    """The arrays and the OME model of a result whose pixels are the input's, with the warnings."""
    picture, file = read_picture(name, content), io.BytesIO()
    lost = write_picture(fill_unrecorded(picture), file, "tif")
    file.seek(0)
    with tifffile.TiffFile(file) as result:
        ome = ome_types.from_xml(result.ome_metadata)
        # Bio-Formats needs a page for each plane, and it spoils character references.
        assert len(result.pages) == sum(
            one.pixels.size_t * len(one.pixels.channels) * one.pixels.size_z for one in ome.images
        )
        assert "&#" not in result.ome_metadata
        return [series.asarray() for series in result.series], ome, " | ".join([*picture.warnings, *lost])


ABORTED = {
    "a.nd2": makers.nd2(SCENES[0], recorded=5, planned=10**8),
    "a.lif": makers.lif((SCENES[0].swapaxes(1, 2), "TZCYX"), recorded=10 * 60),
    "a.czi": makers.czi(
        [(dict(zip("TZC", at, strict=True)), SCENES[0].swapaxes(1, 2)[at]) for at in np.ndindex(2, 3, 2)][:10]
    ),
}


@pytest.mark.parametrize("name", ABORTED)
def test_planes_that_were_never_taken_are_no_data_and_get_black_pages(name):
    assert [len(volume.pages) for volume in volumes_of(read_picture(name, ABORTED[name]))] == [3, 3, 2, 2]
    (array,), _, warnings = written(name, ABORTED[name])
    expected = SCENES[0].swapaxes(1, 2).copy()
    expected[1, 2] = 0
    np.testing.assert_array_equal(array, expected)
    assert warnings.startswith("2 of its planes were never recorded")


def test_the_planes_on_two_sides_of_a_missing_one_are_no_neighbours():
    content = makers.czi([({"Z": depth}, SCENES[0, 0, 0, 0]) for depth in (0, 1, 3, 4)])
    assert [volume.pages for volume in volumes_of(read_picture("a.czi", content))] == [(0, 1), (2, 3)]
    assert written("a.czi", content)[0][0].any((1, 2)).tolist() == [True, True, False, True, True]


@pytest.mark.parametrize("recorded", [0, 30])
def test_a_series_without_a_frame_does_not_block_its_file(recorded):
    content = makers.lif((SCENES[0], "TCZYX"), (SCENES[1, 0, :, 0], "CYX"), recorded=recorded)
    (array,), _, warnings = written("a.lif", content)
    np.testing.assert_array_equal(array, SCENES[1, 0, :, 0])
    assert warnings.startswith("Series0 ended before")


def test_series_of_one_name_are_all_kept():
    arrays, *_ = written("a.lif", makers.lif(*((one, "CYX") for one in SCENES[:, 0, :, 0]), name="Region"))
    np.testing.assert_array_equal(arrays, SCENES[:, 0, :, 0])


def test_leicas_colour_camera_stores_blue_first():
    colours = np.moveaxis(SCENES[0, 0, 0], 0, -1)
    np.testing.assert_array_equal(written("a.lif", makers.lif((colours[..., ::-1], "YXS")))[0], [colours])


def test_frames_beyond_the_planned_count_are_kept():
    (array,), _, warnings = written("a.nd2", makers.nd2(SCENES[0], planned=1))
    np.testing.assert_array_equal(array, SCENES[0].swapaxes(1, 2))
    assert warnings == ""


def test_a_subsampled_channel_keeps_its_own_pixels():
    full, small = SCENES[0, 0, 0, 0, :4], SCENES[0, 0, 1, 0, :2, :3]
    blocks = [({"C": 0, "shrunk": 2}, small), ({"C": 1}, full), ({"C": 1, "shrunk": 2}, small + 1)]
    arrays, ome, _ = written("a.czi", makers.czi(blocks))
    assert [array.tolist() for array in arrays] == [small.tolist(), full.tolist()]
    facts = [(image.pixels.channels[0].name, image.pixels.physical_size_x) for image in ome.images]
    assert facts == [(makers.DYES[0][0], 0.2), (makers.DYES[1][0], 0.1)]


def test_pixels_that_a_mask_excludes_cover_nothing_and_are_no_data():
    lower, upper = SCENES[0, 0, 0, :2]
    mask = np.tile(np.arange(6) >= 3, (4, 1))  # and it does not reach the last row
    (page,) = read_picture("a.czi", makers.czi([({}, lower), ({"M": 1, "X": 4, "mask": mask}, upper)])).pages
    expected = np.zeros((5, 10))
    expected[:, :6], expected[:4, 7:] = lower, upper[:4, 3:]
    np.testing.assert_array_equal(page.pixels[..., 0], expected)
    np.testing.assert_array_equal(page.mask, expected > 0)


@pytest.mark.parametrize("compression", [2, 5, 6])
def test_lzw_and_zstd_in_czi(compression):
    plane = SCENES[0, 0, 0, 0]
    np.testing.assert_array_equal(written("a.czi", makers.czi([({}, plane)], compression))[0], [plane])


SECONDS = [0, 16, 32, 90]  # with a pause
TIMES = SCENES.reshape(4, 2, 3, 5, 6)[:, :, :1]
FILETIMES = " ".join(f"{132 * 10**15 + second * 10**7:x}" for second in np.repeat(SECONDS, 2).tolist())
TAGS = "<AcquisitionTime>2020-01-01T10:{:02}:{:02}.1234567Z</AcquisitionTime><StageXPosition>+001500.0</StageXPosition>"
TAGS += "<StageYPosition>-000250.0</StageYPosition>"
STAMPED = {
    "a.nd2": makers.nd2(TIMES, clock=SECONDS),
    "a.lif": makers.lif(
        (TIMES, "TCZYX"),
        more='StagePosX="0.0015" StagePosY="-0.00025"',
        inside=f"<TimeStampList>{FILETIMES}</TimeStampList>",
    ),
    "a.czi": makers.czi(
        [({"T": t, "C": c, "tags": TAGS.format(*divmod(SECONDS[t], 60))}, TIMES[t, c, 0]) for t, c in np.ndindex(4, 2)]
    ),
}


@pytest.mark.parametrize("name", STAMPED)
def test_times_are_the_measured_ones_and_positions_are_kept(name):
    pixels = written(name, STAMPED[name])[1].images[0].pixels
    assert pixels.time_increment == 16
    assert [plane.delta_t for plane in pixels.planes] == [SECONDS[plane.the_t] for plane in pixels.planes]
    assert {(one.position_x, one.position_y, one.position_x_unit.value) for one in pixels.planes} == {
        (1500, -250, "µm")
    }


def test_each_of_leicas_tiles_has_its_position():
    tiles = '<Attachment Name="TileScanInfo" SwapXY="1" FlipY="1"><Tile PosX="1e-3" PosY="2e-3"/>'
    tiles += '<Tile PosX="3e-3" PosY="4e-3"/></Attachment>'
    ome = written("a.lif", makers.lif((SCENES[:, 0, :, 0], "MCYX"), inside=tiles))[1]
    firsts = [image.pixels.planes[0] for image in ome.images]
    assert [(plane.position_x, plane.position_y) for plane in firsts] == [(2000, -1000), (4000, -3000)]


def test_times_positions_and_colours_are_read_from_ome_too(tmp_path, rewrite):
    (tmp_path / "a.czi").write_bytes(STAMPED["a.czi"])
    first, again = (read_picture(path).scenes[0] for path in (tmp_path / "a.czi", rewrite(tmp_path / "a.czi")[0]))
    np.testing.assert_equal(again.stamps, first.stamps)
    assert [channel.colour for channel in again.channels] == [(0, 255, 0)] * 2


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
