import io
import struct
import zipfile
from dataclasses import replace

import numpy as np
import pytest
from PIL import Image, ImageOps

from adpdeblur.errors import InputError
from adpdeblur.kernels import fields
from adpdeblur.kernels.field_files import field_of, write_field
from adpdeblur.kernels.fields import KernelField, checksum
from adpdeblur.kernels.preview import field_picture


def npy(code, shape, content):
    header = f"{{'descr': '{code}', 'fortran_order': False, 'shape': {shape}, }}\n".encode()
    return b"\x93NUMPY\x01\x00" + struct.pack("<H", len(header)) + header + content


def kernels(*values, shape=(1, 2, 1, 3, 1)):
    return npy("<f4", shape, struct.pack(f"<{len(values)}f", *values))


# Version 1 as docs/results.md has it, without NumPy or the writer. Later releases must read it.
VERSION_1 = {
    "format_version": npy("<i8", (), struct.pack("<q", 1)),
    "kind": npy("<U5", (), "local".encode("utf-32-le")),
    "kernels": kernels(0, 1, 0, 0.25, 0.25, 0.5),
    "size": npy("<f8", (2,), struct.pack("<2d", 20, 30)),
    "corner": npy("<f8", (2,), struct.pack("<2d", 4, 6)),
    "picture": npy("<i8", (2,), struct.pack("<2q", 40, 60)),
    "orientation": npy("<i8", (), struct.pack("<q", 6)),
    "blurred": npy("|u1", (1, 2), bytes([0, 255])),
}


def archive(**changes):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED) as file:
        for name, member in (VERSION_1 | changes).items():
            if member:
                file.writestr(f"{name}.npy", member)
    return content.getvalue()


def read(content, name="a.npz"):
    return field_of(name, lambda _: content)


@pytest.fixture
def field():
    rng = np.random.default_rng(0)
    values = rng.random((3, 4, 5, 7, 3))
    values /= values.sum((2, 3), keepdims=True)
    return KernelField(values, (40, 60), "lens", rng.integers(0, 256, (4, 6), np.uint8))


def test_version_1_is_read_under_any_name():
    field = read(archive(), "a.png")
    assert field.kernels[0, :, 0, :, 0].tolist() == [[0, 1, 0], [0.25, 0.25, 0.5]]
    assert (field.kind, field.size, field.corner, field.picture) == ("local", (20, 30), (4, 6), (40, 60))
    assert (field.orientation, field.blurred.tolist(), field.kernels.dtype) == (6, [[0, 255]], np.float64)


def test_numpy_finds_the_same_arrays_in_what_is_written():
    write_field(read(archive()), written := io.BytesIO())
    version_2 = archive(format_version=npy("<i8", (), struct.pack("<q", 2)))
    ours, theirs = np.load(io.BytesIO(written.getvalue())), np.load(io.BytesIO(version_2))
    assert sorted(ours) == sorted(theirs)
    for name in theirs:
        np.testing.assert_array_equal(ours[name], theirs[name], strict=True)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (archive()[:300], "cut short"),
        (b"some words", "damaged"),
        (archive(format_version=None), "no field from adpdeblur"),
        (archive(format_version=npy("<i8", (), struct.pack("<q", 3)), kind=None), "format_version 3.*upgrade"),
        (archive(kind=npy("|O", (), b"12345678")), "`kind`"),
        (archive(kind=npy("<U1", (), b"x\0\0\0")), "`kind`"),
        (archive(size=None), "`size` is missing"),
        (archive(size=npy("<f8", (2,), bytes(16))), "`size`"),
        (archive(orientation=npy("<i8", (), bytes(8))), "`orientation`"),
        (archive(kernels=kernels(0, 1, 0, 0, np.nan, 0)), "NaN"),
        (archive(kernels=kernels(0, 1, 0, 0, 0, 0)), "sum to 1"),
        (archive(kernels=kernels(0, 1, shape=(1, 1, 1, 2, 1))), "`kernels`"),
        (archive(kernels=kernels(1, shape=(9, 9, 99999, 99999, 3))), "the limit"),
        (archive(kernels=kernels(1, shape=(9, 9, 999, 999, 1))), "cut short"),
        (archive(kernels=kernels(*[1] * 66, shape=(66, 1, 1, 1, 1))), "65 nodes"),
        (archive(blurred=npy("|u1", (2,), bytes(2))), "`blurred`"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_file_gets_its_cause_and_a_remedy(content, words):
    with pytest.raises(InputError, match=f"^a.npz: .*{words}") as refusal:
        read(content)
    assert "; " in str(refusal.value)


def fitted(field, shape, *others):
    return fields.fitted(replace(field, source=checksum(np.zeros(shape))), np.zeros(shape), *others)


def displayed(values, orientation):
    picture = Image.fromarray(values.astype(np.float32))
    picture.getexif()[274] = orientation
    return np.asarray(ImageOps.exif_transpose(picture))


def as_held(field, orientation):
    """Pillow turns the sheet of all kernels, the map, and a picture with the rectangle marked."""
    rows, columns, height, width, _ = field.kernels.shape
    sheet = displayed(field.kernels[..., 0].swapaxes(1, 2).reshape(rows * height, -1), orientation)
    shape = (rows, height, columns, width) if orientation < 5 else (columns, width, rows, height)
    marked = np.zeros(field.picture)
    marked[2:40, 1:58] = 1
    marked = displayed(marked, orientation)
    corner, last = np.argwhere(marked)[[0, -1]]
    values, blurred = sheet.reshape(shape).swapaxes(1, 2)[..., None], displayed(field.blurred, orientation)
    return KernelField(values, tuple(last + 1 - corner), "lens", blurred, tuple(corner), marked.shape, orientation)


@pytest.mark.parametrize("source", range(1, 9))
def test_a_field_turns_with_the_sensor(field, source):
    field = replace(field, picture=(40, 60))
    for target in range(1, 9):
        expected = as_held(field, target)
        turned = fitted(as_held(field, source), expected.picture, target, pytest.fail)
        np.testing.assert_array_equal(turned.kernels, expected.kernels)
        np.testing.assert_array_equal(turned.blurred, expected.blurred)
        assert (turned.size, turned.corner) == (expected.size, expected.corner)


def test_without_a_tag_it_is_turned_clockwise_and_back(field):
    warnings = []
    upright = fitted(field, (60, 40), 1, warnings.append)
    np.testing.assert_array_equal(upright.kernels, np.rot90(np.rot90(field.kernels, -1), -1, (2, 3)))
    np.testing.assert_array_equal(fitted(upright, (40, 60), 1, warnings.append).kernels, field.kernels)
    assert ["turned clockwise" in warnings[0], "anticlockwise" in warnings[1]] == [True, True]


def test_a_copy_that_lost_its_tag_is_not_turned(field):
    warnings = []
    same = fitted(replace(field, orientation=8), (40, 60), 1, warnings.append)
    np.testing.assert_array_equal(same.kernels, field.kernels)
    assert len(warnings) == 1


@pytest.mark.parametrize("shape", [(200, 300), (133, 200), (1000, 1500)])
def test_resized_kernels_keep_their_light_place_and_spread(shape):
    places = np.arange(-20, 21)
    kernel = np.outer(np.exp(-((places - 2) ** 2) / 18), np.exp(-(places**2) / 32))
    field, warnings = KernelField((kernel / kernel.sum())[None, None, ..., None], (400, 600), "lens"), []
    resized, scale = fitted(field, shape, 1, warnings.append), shape[1] / 600
    profile = resized.middle.sum(1)
    rows = (np.arange(len(profile)) - len(profile) // 2) / scale
    assert (profile.sum(), profile @ rows, profile @ (rows - 2) ** 2) == pytest.approx((1, 2, 9), rel=0.02)
    assert resized.size == pytest.approx(shape)
    assert "resized" in warnings[0]


def test_other_proportions_are_refused(field):
    with pytest.raises(InputError, match=r"60×40 px.*50×50.*NAME\.kernel\.npy"):
        fitted(field, (50, 50), 1, pytest.fail)


def test_a_local_field_and_one_from_a_region_warn():
    warnings = []
    field = fields.fitted(read(archive()), np.zeros((40, 60)), 6, warnings.append)
    fields.check_map(field, np.zeros((40, 60)), warnings.append)
    assert ["one picture" in warnings[1], "region" in warnings[0]] == [True, True]


def test_the_grid_shows_each_kernel_in_its_place():
    grid = field_picture(read(archive()))
    left, right = (half[len(half) // 2] for half in (grid[:, : grid.shape[1] // 2], grid[:, grid.shape[1] // 2 + 1 :]))
    assert [side.reshape(5, -1)[:, 0].tolist() for side in (left, right)] == [[0, 0, 255, 0, 0], [0, 128, 128, 255, 0]]
