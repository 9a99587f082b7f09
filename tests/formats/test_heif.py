"""HEIC and AVIF, as libheif, libavif and LittleCMS see the results."""

import io
import struct
from dataclasses import replace

import imagecodecs
import numpy as np
import pillow_heif
import png
import pytest
import tifffile
from PIL import Image, ImageCms, ImageOps

from adpdeblur.formats import output_format, read_picture
from adpdeblur.formats.codecs.heif_container import Box, Container, Reference
from adpdeblur.formats.depth import widened

RAMP = np.indices((64, 80)).transpose(1, 2, 0) @ [[3, 0, 1], [0, 2, 1]] / 255
BYTES = np.uint8(255 * RAMP)


def deep(path, bits=10, codes=(9, 16)):
    levels = np.rint(RAMP * (2**bits - 1)).astype(np.uint16)
    if path.suffix == ".avif":
        options = {"bitspersample": bits, "primaries": codes[0], "transfer": codes[1], "matrix": 0}
        path.write_bytes(imagecodecs.avif_encode(levels, level=100, speed=10, **options))
    else:
        options = {"color_primaries": codes[0], "transfer_characteristics": codes[1], "matrix_coefficients": 0}
        pillow_heif.encode(f"RGB;{bits}", (80, 64), levels.tobytes(), path, quality=-1, chroma=444, **options)
    return levels


@pytest.mark.parametrize("name", ["a.heic", "a.avif"])
@pytest.mark.parametrize("bits", [10, 12])
def test_every_bit_and_the_hdr_tag_are_kept(tmp_path, rewrite, name, bits):
    levels = deep(tmp_path / name, bits)
    result, warnings = rewrite(tmp_path / name, change=np.invert)
    data = result.read_bytes()
    if name == "a.avif":
        decoded = imagecodecs.avif_decode(data)
    else:
        decoded = pillow_heif.open_heif(result, convert_hdr_to_8bit=False, hdr_to_16bit=False)
    np.testing.assert_array_equal(decoded, 2**bits - 1 - levels)
    assert (result.suffix, b"nclx\0\x09\0\x10" in data, warnings) == (name[1:], True, "")

    result, warnings = rewrite(tmp_path / name, "b.png")
    assert (dict(png.Reader(bytes=result.read_bytes()).chunks())[b"cICP"], warnings) == (b"\x09\x10\0\1", "")
    np.testing.assert_array_equal(
        imagecodecs.png_decode(result.read_bytes()), np.rint(levels * (65535 / (2**bits - 1)))
    )
    assert output_format(widened(read_picture(tmp_path / name))) == "png"


@pytest.mark.parametrize(
    ("codes", "stored", "shown"),
    [((12, 13), (234, 51, 35), (255, 0, 0)), ((9, 16), (148,) * 3, (219,) * 3), ((9, 18), (191,) * 3, (219,) * 3)],
)
def test_a_format_without_the_tag_gets_a_profile(tmp_path, rewrite, codes, stored, shown):
    """sRGB's red in Display P3, and paper white in PQ and HLG, which is rolled off to a light of √½."""
    deep(tmp_path / "a.avif", codes=codes)
    result, warnings = rewrite(tmp_path / "a.avif", "b.tif")
    with tifffile.TiffFile(result) as file:
        profile = file.pages[0].iccprofile
    image = ImageCms.profileToProfile(
        Image.new("RGB", (1, 1), stored), io.BytesIO(profile), ImageCms.createProfile("sRGB")
    )
    np.testing.assert_allclose(image.getpixel((0, 0)), shown, atol=2)
    assert (b"cicp\0\0\0\0" + bytes([*codes, 0, 1]) in profile, warnings) == (True, "")


def opened(path):
    """As it is shown."""
    if path.suffix == ".heic":
        return np.asarray(pillow_heif.open_heif(path), float)
    with Image.open(path) as image:
        return np.asarray(ImageOps.exif_transpose(image), float)


@pytest.mark.parametrize("name", ["a.heic", "a.avif"])
@pytest.mark.parametrize("orientation", range(1, 9))
def test_a_turned_picture_is_shown_as_it_was(tmp_path, rewrite, name, orientation):
    exif, path, samples = Image.Exif(), tmp_path / name, np.dstack([BYTES, 255 - BYTES[..., 0]])
    exif[274] = orientation
    if name == "a.heic":
        pillow_heif.encode("RGBA", (80, 64), samples.tobytes(), path, exif=exif.tobytes(), quality=90)
    else:
        Image.fromarray(samples).save(path, exif=exif, quality=95, speed=10)
    assert read_picture(path).pages[0].metadata.turn == orientation
    for target in ("b" + path.suffix, "b.png", "b.tif"):
        result, warnings = rewrite(path, target, region=(2, 4, 50, 40))
        assert abs(opened(result) - opened(path)[4:44, 2:52]).mean() < 1.5
        assert warnings == ""


def phone_photo(path):
    """Two pictures. The first is upright and has a thumbnail, a depth map, a gain map and Samsung's video."""
    exif, file = Image.Exif(), io.BytesIO()
    exif.update({272: "Phone", 274: 6})
    photo = pillow_heif.from_bytes("RGB", (80, 64), BYTES.tobytes())
    photo.add_frombytes("RGB", (64, 64), BYTES[::-1, :64].tobytes())
    for level in (60, 200):
        photo.add_frombytes("L", (64, 64), bytes([level]) * 64 * 64)
    photo.save(file, exif=exif.tobytes(), thumbnails=[32], icc_profile=b"a profile", quality=90)
    container = Container.read(file.getvalue())
    items = dict(container.items)
    maps = sorted(number for number, item in items.items() if item.kind == b"hvc1")[-2:]
    for number, name in zip(
        maps, [b"urn:mpeg:hevc:2015:auxid:2", b"urn:com:apple:photo:2020:aux:hdrgainmap"], strict=True
    ):
        properties = (*items[number].properties, Box(b"auxC", bytes(4) + name + b"\0", True))
        items[number] = replace(
            items[number], properties=properties, references=(Reference(b"auxl", (container.primary,)),)
        )
    after = (Box(b"mpvd", b"\0\0\0\x0cftypmp42"), Box(b"sefd", b"MotionPhoto_Datampv2" + bytes(8)))
    path.write_bytes(bytes(replace(container, items=items, after=after)))
    return path


def test_a_heic_keeps_its_pictures_maps_and_video(tmp_path, rewrite):
    source = phone_photo(tmp_path / "a.heic")
    result, warnings = rewrite(source, change=np.invert)
    before, after = pillow_heif.open_heif(source), pillow_heif.open_heif(result)
    for old, new in zip(before, after, strict=True):
        assert abs(255 - np.asarray(old, float) - new).mean() < 1.5
    (depth,), ((gain,),) = after.info["depth_images"], after.info["aux"].values()
    assert [np.mean(depth), np.mean(after.get_aux_image(gain))] == pytest.approx([60, 200], abs=1)
    assert (len(after), len(after.info["thumbnails"]), after.info["icc_profile"], warnings) == (2, 1, b"a profile", "")
    assert b"Phone" in after.info["exif"]
    data = result.read_bytes()
    assert data[struct.unpack_from(">I", data, data.index(b"mpv2") + 4)[0] :].startswith(b"\0\0\0\x0cftypmp42")


def test_a_cropped_heic_holds_nothing_of_the_rest(tmp_path, rewrite):
    source = phone_photo(tmp_path / "a.heic")
    result, warnings = rewrite(source, region=(0, 0, 40, 40))
    data = result.read_bytes()
    assert not any(
        item.data in data for item in Container.read(source.read_bytes()).items.values() if item.kind == b"hvc1"
    )
    assert b"mp42" not in data
    assert all(name in warnings for name in ("depth map", "gain map", "video"))


@pytest.mark.parametrize("name", ["b.heic", "b.avif"])
def test_another_format_becomes_heic_or_avif(tmp_path, rewrite, name):
    exif = Image.Exif()
    exif.update({272: "Camera", 274: 8})
    Image.fromarray(BYTES).save(tmp_path / "a.png", exif=exif, icc_profile=b"a profile")
    result, warnings = rewrite(tmp_path / "a.png", name)
    info = (pillow_heif.open_heif if name == "b.heic" else Image.open)(result).info
    assert (info["icc_profile"], b"Camera" in info["exif"], warnings) == (b"a profile", True, "")
    assert abs(opened(result) - np.rot90(BYTES)).mean() < 1.5
