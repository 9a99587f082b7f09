"""Another number of bits a sample, as tifffile, pypng and OpenEXR read it."""

import io
from dataclasses import replace

import numpy as np
import OpenEXR
import png
import pytest
import tifffile
from PIL import Image

from adpdeblur.formats import Page, Picture, output_format, read_picture, write_picture
from adpdeblur.formats.depth import widened, with_depth
from tests.formats import makers

BYTES = np.random.default_rng(0).integers(1, 250, (2, 6, 8), np.uint8)


def written(picture, name=None):
    file = io.BytesIO()
    warnings = write_picture(picture, file, output_format(picture, name))
    file.seek(0)
    return file, [*picture.warnings, *warnings]


def tiff_with(bits, data, **options):
    file, warnings = written(with_depth(read_picture("a.tif", makers.tiff(data, **options)), bits))
    return tifffile.TiffFile(file), warnings


def test_a_png_is_widened_with_its_alpha_and_background_and_comes_back():
    samples, file = np.moveaxis(BYTES, 0, -1).reshape(6, -1), io.BytesIO()
    png.Writer(8, 6, greyscale=True, alpha=True, background=3).write(file, samples.tolist())
    deep = widened(read_picture("a.png", file.getvalue()))
    for picture, gain in [(deep, 257), (with_depth(deep, 8), 1)]:
        result, warnings = written(picture)
        _, _, rows, info = png.Reader(file=result).read()
        assert (np.array(list(rows)) == samples.astype(int) * gain).all()
        assert (info["background"], warnings) == ((3 * gain,), [])


@pytest.mark.parametrize("photometric", ["minisblack", "miniswhite"])
def test_no_data_and_the_stated_range_follow(photometric):
    data = BYTES[0].copy()
    data[0] = 255
    scale = '<Item name="OFFSET" sample="0" role="offset">5</Item><Item name="SCALE" sample="0" role="scale">514</Item>'
    tags = [(42113, "s", 0, "255"), (280, "H", 1, 0), (281, "H", 1, 255), (42112, "s", 0, scale)]
    file, warnings = tiff_with(16, data, photometric=photometric, extratags=tags)
    page = file.pages[0]
    np.testing.assert_array_equal(page.asarray(), data * np.uint16(257), strict=True)
    assert (page.nodata, page.tags[281].value, warnings) == (65535, 65535, [])
    assert 'role="scale">2.0<' in page.tags[42112].value


def test_imagej_shows_and_measures_the_same():
    table = np.outer([0, 256, 0], np.arange(256)).astype(np.uint16)
    facts = {"axes": "CYX", "min": 1, "max": 200, "cf": 0, "c0": 3.0, "c1": 257.0, "Ranges": (0, 10, 2, 20)}
    file, warnings = tiff_with(16, BYTES, imagej=True, metadata=facts, photometric="palette", colormap=table)
    kept = file.imagej_metadata
    assert [kept[key] for key in ("min", "max", "c0", "c1", "Ranges")] == [257, 51400, 3, 1, (0, 2570, 514, 5140)]
    np.testing.assert_array_equal(file.asarray(), BYTES * np.uint16(257))
    assert (file.pages[0].colormap.tolist(), warnings) == (table.tolist(), [])


@pytest.mark.parametrize(("dtype", "bits"), [("uint8", 16), ("uint16", 8), ("float32", 16)])
def test_ome_names_the_new_type(dtype, bits):
    file, _ = tiff_with(bits, BYTES.astype(dtype), ome=True)
    assert f'Type="uint{bits}"' in file.ome_metadata
    assert file.asarray().dtype == f"uint{bits}"


def test_a_palette_becomes_its_colours():
    table = np.random.default_rng(0).integers(0, 256, (3, 256), np.uint16) * 257
    file, warnings = tiff_with(16, BYTES[0], photometric="palette", colormap=table)
    assert (file.asarray().tolist(), warnings) == (table.T[BYTES[0]].tolist(), [])


def test_the_pages_of_a_stack_share_one_stretch():
    file, warnings = tiff_with(8, np.float32([[[100, 110]], [[120, 151]]]))
    assert file.asarray().ravel().tolist() == [0, 50, 100, 255]
    assert warnings == ["for 8 bits, 100..151 was scaled to black..white"]


def test_camera_raw_gets_its_curve_before_it_is_rounded():
    picture = read_picture("a.dng", makers.dng(np.tile(np.geomspace(1e-3, 0.5, 32), (32, 1))))
    deep, shallow = (tifffile.imread(written(each)[0]) for each in (picture, with_depth(picture, 8)))
    np.testing.assert_array_equal(shallow, np.rint(deep / 257))


def test_a_jpeg_of_16_bits_is_a_png_and_an_exr_has_half_floats():
    picture = replace(Picture.from_array(BYTES[0]), format="jpg")
    assert Image.open(written(with_depth(picture, 16))[0]).mode == "I;16"
    light = Picture([Page(np.float32([[[0.5], [40], [1e6]]]))], "exr")
    file, warnings = written(with_depth(read_picture("a.exr", written(light)[0].getvalue()), 16))
    np.testing.assert_array_equal(OpenEXR.File(file).channels()["Y"].pixels, np.float16([[0.5, 40, 65504]]))
    assert warnings == []
