"""What a TIFF holds besides pixels, as tifffile and Pillow see it before and after."""

import struct

import numpy as np
import pytest
import tifffile
from PIL import Image

from adpdeblur.errors import InputError
from adpdeblur.formats import read_picture

STACK = np.random.default_rng(0).integers(1, 250, (3, 6, 8)).astype(np.uint16)
PLANE = STACK[0]
LAYOUT = {254, 259, 273, 278, 279, 284, 317, 322, 323, 324, 325, 339}
TAGS = [
    (270, "s", 0, b"caf\xe9 at noon"),
    (272, "s", 0, "Scope"),
    (285, "s", 0, "green"),
    (286, "2I", 1, (3, 2)),
    (18246, "H", 1, 4),
    (34682, "s", 0, "[Scan]\r\nPixelWidth=1e-9\r\n"),
    (40094, "B", 8, "key\0".encode("utf-16le")),
    (50844, "d", 92, range(92)),
    (51123, "s", 0, '{"Exposure-ms": 50}'),
    (65001, "2i", 2, (-1, 3, 5, 7)),
    (65002, "f", 2, (0.5, -2)),
    (65003, 7, 5, b"\0\1\2\3\4"),
]


def inventory(path):
    with tifffile.TiffFile(path) as file:
        return [
            {tag.code: (tag.dtype, tag.count, repr(tag.value)) for tag in page.aspage().tags if tag.code not in LAYOUT}
            for page in file.pages
        ]


def value(path, code):
    with tifffile.TiffFile(path) as file:
        return file.pages[0].tags.valueof(code)


def write(path, data=PLANE, tags=(), **options):
    tags = [(code, kind, count, tuple(v) if isinstance(v, range) else v, False) for code, kind, count, v in tags]
    tifffile.imwrite(path, data, extratags=tags, **{"metadata": None, "photometric": "minisblack"} | options)
    return path


def patch(path, code, at, content):
    with tifffile.TiffFile(path) as file:
        offset = file.pages[0].tags[code].offset
    with path.open("r+b") as file:
        file.seek(offset + at)
        file.write(content)


@pytest.mark.parametrize("options", [{}, {"byteorder": ">", "compression": "lzw"}, {"bigtiff": True, "tile": (16, 16)}])
def test_every_tag_of_every_page_is_kept(tmp_path, rewrite, options):
    source = write(tmp_path / "a.tif", STACK, TAGS, **options)
    result, warnings = rewrite(source)
    assert (inventory(result), warnings) == (inventory(source), "")


@pytest.mark.parametrize("name", ["b.png", "b.jpg", "b.webp"])
def test_in_another_format_each_tag_is_kept_or_named(tmp_path, rewrite, name):
    result, warnings = rewrite(write(tmp_path / "a.tif", tags=TAGS), name)
    kept = set(Image.open(result).getexif())
    assert kept == {270, 272, 18246, 40094}
    assert all(tifffile.TIFF.TAGS.get(code, str(code)) in warnings for code, *_ in TAGS if code not in kept)


def test_a_turned_page_keeps_its_place_and_its_pixel_size(tmp_path, rewrite):
    tags = [(274, "H", 1, 6), (33550, "d", 3, (10, 20, 0)), (33922, "d", 6, (0, 0, 0, 500, 4000, 0))]
    source = write(tmp_path / "a.tif", tags=tags, resolution=(10_000, 5000), resolutionunit=3)
    assert read_picture(source).scenes[0].voxel[1:] == (1, 2)
    result, warnings = rewrite(source)
    assert (inventory(result), warnings) == (inventory(source), "")
    result, _ = rewrite(source, region=(2, 2, 3, 4))
    np.testing.assert_array_equal(tifffile.imread(result), PLANE[1:4, 2:6])
    assert value(result, 33922) == (0, 0, 0, 520, 3980, 0)


def test_a_tag_of_unknown_type_is_named(tmp_path, rewrite):
    source = write(tmp_path / "a.tif", tags=[(64000, "H", 1, 7), (64001, "H", 1, 8)])
    patch(source, 64000, 2, struct.pack("<H", 99))
    result, warnings = rewrite(source)
    assert "64000" in warnings
    assert value(result, 64001) == 8


def test_layers_that_would_hide_the_result_are_left_out(tmp_path, rewrite):
    result, warnings = rewrite(write(tmp_path / "a.tif", tags=[(37724, 7, 6, b"layers")]))
    assert (value(result, 37724), warnings) == (None, "Photoshop's layers could not be kept")


def test_the_stated_range_follows_the_samples(tmp_path, rewrite):
    source = write(tmp_path / "a.tif", tags=[(280, "H", 1, 1), (281, "H", 1, 250)])
    result, _ = rewrite(source, change=lambda pixels: pixels * 4)
    assert (value(result, 280), value(result, 281)) == (1, 4 * PLANE.max())


@pytest.mark.parametrize("kind", ["assocalpha", "unassalpha"])
def test_alpha_before_other_extra_samples(tmp_path, rewrite, kind):
    stored = np.uint8([[[10, 20, 51, 51, 200], [0, 0, 0, 0, 100]]])
    source = write(
        tmp_path / "a.tif", stored, photometric="rgb", planarconfig="contig", extrasamples=[kind, "unspecified"]
    )
    (page,) = read_picture(source).pages
    assert page.alpha.tolist() == [[51, 0]]
    assert page.pixels[0, 0].tolist() == ([50, 100, 255, 200] if kind == "assocalpha" else [10, 20, 51, 200])
    result, _ = rewrite(source)
    np.testing.assert_array_equal(tifffile.imread(result), stored)
    assert value(result, 338) == value(source, 338)


def metamorph(path):
    write(path, tags=[(33628, "I", 2, (0, 0)), (33629, "2I", 9, (1, 1, 2450000, 0, 2450000, 0) * 3)])
    patch(path, 33629, 4, struct.pack("<I", 3))
    path.write_bytes(path.read_bytes() + STACK[1:].tobytes())


def test_a_single_metamorph_picture_has_no_count_of_planes(tmp_path):
    write(tmp_path / "a.tif", tags=[(33628, "I", 2, (0, 0))])
    np.testing.assert_array_equal(read_picture(tmp_path / "a.tif").pages[0].pixels[..., 0], STACK[0])


@pytest.mark.parametrize(
    "make",
    [
        metamorph,
        lambda path: write(path, STACK, truncate=True, metadata={}, byteorder=">"),
        lambda path: write(path, STACK, truncate=True, metadata={"axes": "ZYX"}, imagej=True),
    ],
)
def test_a_stack_with_one_directory_keeps_its_planes(tmp_path, rewrite, make):
    make(tmp_path / "a.tif")
    result, warnings = rewrite(tmp_path / "a.tif")
    np.testing.assert_array_equal(tifffile.imread(result), STACK)
    assert ("MetaMorph" in warnings) == (make is metamorph)
    with pytest.raises(InputError, match="limit"):
        read_picture(tmp_path / "a.tif", limit=STACK.size - 1)
    with pytest.raises(InputError, match="cut short"):
        read_picture("a.tif", (tmp_path / "a.tif").read_bytes()[:-10])


@pytest.mark.parametrize("dtype", ["uint8", "uint16", "float32"])
def test_compression_is_one_that_imagej_reads(tmp_path, rewrite, dtype):
    result, _ = rewrite(write(tmp_path / "a.tif", PLANE.astype(dtype), compression="zlib", predictor=True))
    assert (value(result, 259), value(result, 317)) == (8, None)


@pytest.mark.parametrize("is_imagej", [True, False])
def test_a_lookup_table_leaves_intensities(tmp_path, rewrite, is_imagej):
    table = np.zeros((3, 256), np.uint16)
    table[1] = np.arange(256) * (77 if is_imagej else 1) % 256 << 8
    source = write(tmp_path / "a.tif", STACK.astype("u1"), photometric="palette", colormap=table, imagej=is_imagej)
    result, warnings = rewrite(source, change=lambda pixels: pixels + 1)
    np.testing.assert_array_equal(tifffile.imread(result), STACK + 1)
    np.testing.assert_array_equal(value(result, 320), table)
    assert not warnings
    assert "lookup table" in rewrite(source, "b.npy")[1]


def test_a_cropped_imagej_stack_keeps_its_calibration_and_labels(tmp_path, rewrite):
    metadata = {"axes": "ZYX", "unit": "um", "xorigin": 5.0, "Labels": list("abc"), "Overlays": [b"Iout" + bytes(60)]}
    result, warnings = rewrite(write(tmp_path / "a.tif", STACK, imagej=True, metadata=metadata), region=(2, 1, 4, 3))
    with tifffile.TiffFile(result) as file:
        kept = file.imagej_metadata
        np.testing.assert_array_equal(file.asarray(), STACK[:, 1:4, 2:6])
    assert (kept["unit"], kept["xorigin"], kept["Labels"], kept.get("Overlays")) == ("um", 3, list("abc"), None)
    assert "overlay" in warnings


def test_the_planes_of_an_imagej_stack_keep_their_own_tags(tmp_path, rewrite):
    with tifffile.TiffWriter(tmp_path / "a.tif") as writer:
        for index, plane in enumerate(STACK):
            description = None if index else "ImageJ=1.54\nimages=3\nslices=3\n"
            writer.write(plane, metadata=None, description=description, extratags=[(64000, "H", 1, index, True)])
    result, _ = rewrite(tmp_path / "a.tif")
    assert [page[64000][2] for page in inventory(result)] == ["0", "1", "2"]
    assert value(result, 259) == 8  # compressed, or ImageJ would take the planes to lie in one block


@pytest.mark.parametrize("region", [None, (2, 1, 4, 3)])
def test_plain_stacks_lie_in_blocks_as_tifffile_expects(tmp_path, rewrite, region):
    arrays = [STACK, STACK[::-1] + 1, np.stack([STACK] * 3, -1)]
    with tifffile.TiffWriter(tmp_path / "a.tif") as writer:
        for array in arrays:
            writer.write(array, photometric="rgb" if array.ndim == 4 else "minisblack")
    with tifffile.TiffFile(rewrite(tmp_path / "a.tif", region=region)[0]) as file:
        for series, array in zip(file.series, arrays, strict=True):
            np.testing.assert_array_equal(series.asarray(), array[:, 1:4, 2:6] if region else array)


def ome(path, *names):
    planes = "".join(
        f'<TiffData FirstT="{index}" IFD="0" PlaneCount="1"><UUID FileName="{name}">urn:uuid:{index}</UUID></TiffData>'
        for index, name in enumerate(names)
    )
    xml = (
        '<?xml version="1.0"?><OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" UUID="urn:uuid:0">'
        '<Image ID="Image:0"><Pixels ID="Pixels:0" DimensionOrder="XYZCT" Type="uint16" PhysicalSizeX="5" SizeX="8" '
        f'SizeY="6" SizeZ="1" SizeC="1" SizeT="{len(names)}">{planes}</Pixels></Image></OME>'
    )
    return write(path, description=xml)


def test_an_ome_result_holds_its_own_pixels(tmp_path, rewrite):
    result, warnings = rewrite(ome(tmp_path / "a.ome.tif", "a.ome.tif"), "b.ome.tif", region=(1, 1, 4, 3))
    with tifffile.TiffFile(result) as file:
        assert (file.series[0].kind, file.series[0].shape, warnings) == ("ome", (3, 4), "")
        assert 'PhysicalSizeX="5"' in file.ome_metadata
        assert "a.ome.tif" not in file.ome_metadata


def test_an_ome_set_holds_only_under_its_names(tmp_path, rewrite):
    source = ome(tmp_path / "a.ome.tif", "a.ome.tif", "b.ome.tif")
    (tmp_path / "out").mkdir()
    result, warnings = rewrite(source, "out/a.ome.tif")
    assert value(result, 270) == value(source, 270)
    assert "other files" in warnings
    result, warnings = rewrite(source, "sharp.ome.tif")
    assert 'PhysicalSizeX="5"' in value(result, 270) and "FileName" not in value(result, 270)
    assert "--out-dir" in warnings


def test_georeferencing_survives_overviews_and_a_mask(tmp_path, rewrite):
    tags = [(33550, "d", 3, (10, 20, 0), True), (33922, "d", 6, (0, 0, 0, 500, 4000, 0), True)]
    with tifffile.TiffWriter(tmp_path / "a.tif") as writer:
        writer.write(PLANE, extratags=tags, metadata=None)
        writer.write(PLANE > 99, subfiletype=4, photometric="mask", metadata=None)
        writer.write(PLANE[::2, ::2], subfiletype=1, metadata=None)
    np.testing.assert_array_equal(read_picture(tmp_path / "a.tif").pages[0].mask, PLANE > 99)
    result, warnings = rewrite(tmp_path / "a.tif")
    assert inventory(result)[0] == inventory(tmp_path / "a.tif")[0]
    np.testing.assert_array_equal(tifffile.imread(result, key=1), PLANE > 99)
    assert "pyramid" in warnings


@pytest.mark.parametrize(
    ("tags", "moved"),
    [
        ({33922: (0, 0, 0, 500, 4000, 0), 33550: (10, 20, 0)}, (0, 0, 0, 520, 3980, 0)),
        ({33922: (0, 0, 0, 5, 4, 0, 7, 5, 0, 6, 3, 0)}, (-2, -1, 0, 5, 4, 0, 5, 4, 0, 6, 3, 0)),
        ({34264: (10, 1, 0, 500, 2, -20, 0, 4000, *[0] * 7, 1)}, (10, 1, 0, 521, 2, -20, 0, 3984, *[0] * 7, 1)),
        ({50844: (0, 0, 30, 40, *[1] * 88)}, (0, 0, 29, 38, *[1] * 88)),
    ],
)
def test_a_crop_keeps_its_place_on_the_ground(tmp_path, rewrite, tags, moved):
    source = write(tmp_path / "a.tif", tags=[(code, "d", len(values), values) for code, values in tags.items()])
    result, warnings = rewrite(source, region=(2, 1, 4, 3))
    assert (value(result, next(iter(tags))), warnings) == (moved, "")


@pytest.mark.parametrize(
    ("dtype", "text", "mark"),
    [("int16", "-9999", -9999), ("uint8", "0", 0), ("uint8", "255", 255), ("float32", "-3.40282e+38", -3.4028235e38)],
)
def test_no_data_is_a_mask(tmp_path, rewrite, dtype, text, mark):
    data = PLANE.astype(dtype)
    data[:2, :3] = mark
    is_gap = data == data[0, 0]
    source = write(tmp_path / "a.tif", data, [(42113, "s", 0, text)])
    (page,) = read_picture(source).pages
    np.testing.assert_array_equal(page.mask, ~is_gap)
    assert 1 <= np.nanmin(page.pixels) <= np.nanmax(page.pixels) < 250
    np.testing.assert_array_equal(tifffile.imread(rewrite(source, region=(1, 1, 5, 4))[0]), data[1:5, 1:6])
    result, _ = rewrite(source, change=lambda pixels: np.full_like(pixels, mark))
    np.testing.assert_array_equal(tifffile.imread(result) == data[0, 0], is_gap)
    assert "no data" in rewrite(source, "b.npy")[1]
