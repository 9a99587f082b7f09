"""What an EXR file holds besides its first part's colour, as OpenEXR reads it."""

import numpy as np
import OpenEXR

COLOURS = np.random.default_rng(0).random((40, 6, 3), np.float32)


def test_further_parts_are_copied(tmp_path, rewrite):
    tiles = OpenEXR.TileDescription()
    tiles.xSize = tiles.ySize = 8
    parts = [
        OpenEXR.Part({"compression": OpenEXR.RLE_COMPRESSION}, {"RGB": COLOURS}, "beauty"),
        OpenEXR.Part({"type": OpenEXR.tiledimage, "tiles": tiles}, {"Z": COLOURS[..., 0].copy()}, "depth"),
    ]
    OpenEXR.File(parts).write(str(tmp_path / "a.exr"))
    result, warnings = rewrite(tmp_path / "a.exr", change=np.negative)
    beauty, depth = OpenEXR.File(str(result)).parts
    np.testing.assert_array_equal(beauty.channels["RGB"].pixels, -COLOURS)
    np.testing.assert_array_equal(depth.channels["Z"].pixels, COLOURS[..., 0])
    assert (beauty.name(), depth.name(), warnings) == ("beauty", "depth", "only the first of its 2 parts is restored")


def test_light_in_transparent_pixels_is_kept(tmp_path, rewrite):
    stored = np.float32([[[2, 1, 0.5, 0], [0, 0, 0, 0], [0.25, 0.25, 0.25, 0.5]]])
    OpenEXR.File({}, {"RGBA": stored}).write(str(tmp_path / "a.exr"))
    result, warnings = rewrite(tmp_path / "a.exr")
    np.testing.assert_array_equal(OpenEXR.File(str(result)).channels()["RGBA"].pixels, stored)
    assert warnings == ""
