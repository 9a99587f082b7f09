"""PNG against pypng, and JPEG and its kin against Pillow."""

import io
import struct

import numpy as np
import pillow_heif
import png
import pytest
from PIL import Image, ImageCms, ImageOps, ImageSequence, PngImagePlugin

from adpdeblur.formats import read_picture, write_picture

RNG = np.random.default_rng(0)
RAMP = (np.indices((16, 24)).transpose(1, 2, 0) @ [[9, 0, 3], [0, 7, 3]]).astype(np.uint8)


@pytest.mark.parametrize("interlace", [False, True])
@pytest.mark.parametrize(
    ("depth", "planes"), [(1, 1), (2, 1), (4, 1), *((d, p) for d in (8, 16) for p in (1, 2, 3, 4))]
)
def test_png_of_every_depth_and_colour_type(tmp_path, capfd, depth, planes, interlace):
    values = RNG.integers(0, 2**depth, (5, 7 * planes))
    with (tmp_path / "a").open("wb") as file:
        writer = png.Writer(7, 5, greyscale=planes < 3, alpha=planes in (2, 4), bitdepth=depth, interlace=interlace)
        writer.write(file, values.tolist())
    picture = read_picture(tmp_path / "a")
    write_picture(picture, tmp_path / "b", "png")
    _, _, rows, info = png.Reader(bytes=(tmp_path / "b").read_bytes()).read()
    assert (info["bitdepth"], bool(picture.warnings)) == (max(depth, 8), depth < 8)
    np.testing.assert_allclose(np.array(list(rows)) / (2 ** info["bitdepth"] - 1), values / (2**depth - 1))
    assert capfd.readouterr().err == ""


@pytest.mark.parametrize("suffix", ["png", "gif"])
def test_a_transparent_palette_entry_is_masked(tmp_path, suffix):
    image = Image.frombytes("P", (2, 1), b"\0\1")
    image.putpalette([9, 9, 9, 10, 20, 30])
    image.save(tmp_path / f"a.{suffix}", transparency=0)
    (page,) = read_picture(tmp_path / f"a.{suffix}").pages
    assert (page.mask.tolist(), page.pixels[0, 1].tolist()) == ([[False, True]], [10, 20, 30])


def test_png_keeps_text_gamma_and_xmp(tmp_path):
    chunks = PngImagePlugin.PngInfo()
    chunks.add_text("Author", "Ann")
    chunks.add_itxt("XML:com.adobe.xmp", "<x:xmpmeta/>", zip=True)
    chunks.add(b"gAMA", (100_000).to_bytes(4))
    Image.fromarray(RAMP).save(tmp_path / "a.png", pnginfo=chunks)
    picture = read_picture(tmp_path / "a.png")
    assert write_picture(picture, tmp_path / "b", "png") == []
    info = Image.open(tmp_path / "b").info
    assert (info["Author"], info["gamma"], info["xmp"]) == ("Ann", 1, b"<x:xmpmeta/>")
    assert write_picture(picture, tmp_path / "b", "jpg") == ["PNG's chunks (tEXt) could not be kept in JPEG"]
    profile = io.BytesIO(Image.open(tmp_path / "b").info["icc_profile"])
    shown = ImageCms.profileToProfile(Image.new("RGB", (1, 1), (55,) * 3), profile, ImageCms.createProfile("sRGB"))
    np.testing.assert_allclose(shown.getpixel((0, 0)), 128, atol=1)  # a light of 0.216


@pytest.mark.parametrize("suffix", ["jpg", "png", "tif", "webp"])
@pytest.mark.parametrize("orientation", range(1, 9))
def test_orientation_is_applied_once(tmp_path, suffix, orientation):
    exif = Image.Exif()
    exif[274] = orientation
    Image.fromarray(RAMP).save(tmp_path / f"a.{suffix}", exif=exif)
    with (tmp_path / f"a.{suffix}").open("rb") as file:
        shown = np.asarray(ImageOps.exif_transpose(Image.open(file)))
    picture = read_picture(tmp_path / f"a.{suffix}")
    np.testing.assert_array_equal(picture.pages[0].pixels, shown)
    write_picture(picture, tmp_path / "b", suffix)
    again = np.asarray(ImageOps.exif_transpose(Image.open(tmp_path / "b")), float)
    assert abs(again - shown).mean() < 2.5


@pytest.mark.parametrize("orientation", range(2, 9))
@pytest.mark.parametrize(
    ("source", "target", "is_as_stored"),
    [
        *((name, name, True) for name in ("jpg", "png", "tif", "webp")),
        *[("jpg", "tif", True), ("tif", "jpg", True), ("jpg", "png", False), ("png", "webp", False)],
    ],
)
def test_a_crop_is_written_as_stored_where_viewers_obey_the_tag(
    tmp_path, rewrite, source, target, is_as_stored, orientation
):
    def shown(path):
        with path.open("rb") as file, Image.open(file) as image:
            tag = image.getexif().get(274, 1)
            return tag, np.asarray(ImageOps.exif_transpose(image), float)

    exif = Image.Exif()
    exif[274] = orientation
    Image.fromarray(RAMP).save(tmp_path / f"a.{source}", exif=exif)
    tag, pixels = shown(rewrite(tmp_path / f"a.{source}", f"b.{target}", region=(1, 2, 12, 9))[0])
    assert tag == (orientation if is_as_stored else 1)
    assert abs(pixels - shown(tmp_path / f"a.{source}")[1][2:11, 1:13]).mean() < 2.5


def test_jpeg_keeps_fine_colour_and_comments(tmp_path):
    stripes = np.tile(np.array([[200, 40, 40], [40, 40, 200]], np.uint8), (16, 8, 1))
    Image.fromarray(stripes).save(tmp_path / "a.jpg", quality=100, subsampling=0, comment=b"hello", xmp=b"<x/>")
    write_picture(read_picture(tmp_path / "a.jpg"), tmp_path / "b", "jpg")
    result = Image.open(tmp_path / "b")
    assert (result.info["comment"], result.info["xmp"]) == (b"hello", b"<x/>")
    assert abs(np.asarray(result, float) - stripes).max() < 5


def test_damaged_exif_does_not_stop_a_picture(tmp_path):
    Image.fromarray(RAMP).save(tmp_path / "a.jpg", exif=b"Exif\0\0II*\0\xff\xff\0\0")
    picture = read_picture(tmp_path / "a.jpg")
    for name in ("jpg", "tif"):
        write_picture(picture, tmp_path / "b", name)
        assert Image.open(tmp_path / "b").size == (24, 16)


def test_heic_is_upright_and_deep(tmp_path):
    deep = np.repeat(RAMP[..., :1], 3, 2).astype(np.uint16) * 257
    exif = Image.Exif()
    exif[274] = 6
    pillow_heif.from_bytes("RGB;16", (24, 16), deep.tobytes()).save(
        tmp_path / "a.heic", quality=-1, exif=exif.tobytes()
    )
    picture = read_picture(tmp_path / "a.heic")
    assert abs(picture.pages[0].pixels - np.rot90(deep, -1).astype(float)).max() < 256
    write_picture(picture, tmp_path / "b", "png")
    assert ImageOps.exif_transpose(Image.open(tmp_path / "b")).size == (16, 24)


def test_avif_and_deep_pgm_are_read(tmp_path):
    Image.fromarray(RAMP).save(tmp_path / "a.avif", quality=100, subsampling="4:4:4")
    assert abs(read_picture(tmp_path / "a.avif").pages[0].pixels - RAMP.astype(float)).max() < 4
    (tmp_path / "a.pgm").write_bytes(b"P5 2 1 65535\n\x01\x02\xff\xff")
    np.testing.assert_array_equal(
        read_picture(tmp_path / "a.pgm").pages[0].pixels.ravel(), np.uint16([258, 65535]), strict=True
    )


@pytest.mark.parametrize(
    "content",
    [
        b"P6 # noon\n2 1 1023\n" + struct.pack(">6H", 0, 1, 2, 341, 682, 1023),
        b"P3\n# noon\n2 1 1023 0 1 2\n341 682 1023",
    ],
)
def test_deep_ppm_keeps_its_bits_and_its_comment(tmp_path, rewrite, content):
    (tmp_path / "a.ppm").write_bytes(content)
    result, warnings = rewrite(tmp_path / "a.ppm")
    assert list(next(png.Reader(bytes=result.read_bytes()).read()[2])) == [0, 64, 128, 21845, 43690, 65535]
    assert (Image.open(result).info["Comment"], warnings) == ("noon", "")


def test_a_gif_gives_its_xmp_profile_and_comment_to_the_png(tmp_path, rewrite):
    Image.fromarray(RAMP).save(tmp_path / "a.gif", comment=b"noon")
    extensions = b"!\xff\x0bXMP DataXMP<x/>\1" + bytes(range(255, -1, -1)) + b"\0"
    extensions += b"!\xff\x0bICCRGBG1012\2a \7profile\0"
    (tmp_path / "a.gif").write_bytes((tmp_path / "a.gif").read_bytes()[:-1] + extensions + b";")
    info = Image.open(rewrite(tmp_path / "a.gif")[0]).info
    assert (info["xmp"], info["icc_profile"], info["Comment"]) == (b"<x/>", b"a profile", "noon")


def test_each_picture_in_a_pgm_is_a_page():
    picture = read_picture("a.pgm", b"P5 1 1 255\n\x20" + b"P5 2 1 255\n\1\2")
    assert [page.pixels.ravel().tolist() for page in picture.pages] == [[32], [1, 2]]


def test_bmp_keeps_a_profile(tmp_path, rewrite):
    Image.fromarray(RAMP).save(tmp_path / "a.png", icc_profile=b"a profile")
    bitmap, warnings = rewrite(tmp_path / "a.png", "b.bmp")
    data = bitmap.read_bytes()
    start, length = struct.unpack_from("<II", data, 14 + 112)  # bV5ProfileData and bV5ProfileSize
    assert (data[70:74], data[14 + start :][:length], warnings) == (b"DEBM", b"a profile", "")
    np.testing.assert_array_equal(Image.open(bitmap), RAMP)
    assert Image.open(rewrite(bitmap, "c.png")[0]).info["icc_profile"] == b"a profile"


def test_webp_keeps_the_chunks_of_other_programs(tmp_path, rewrite):
    Image.fromarray(RAMP).save(tmp_path / "a.webp", lossless=True)
    body = (tmp_path / "a.webp").read_bytes()[8:] + b"PSAI\2\0\0\0hi"
    (tmp_path / "a.webp").write_bytes(b"RIFF" + len(body).to_bytes(4, "little") + body)
    result, warnings = rewrite(tmp_path / "a.webp")
    assert (result.read_bytes()[-10:], warnings) == (body[-10:], "")
    np.testing.assert_array_equal(Image.open(result), RAMP)


@pytest.mark.parametrize(
    ("name", "options", "written"),
    [
        ("a.gif", {"loop": 2, "disposal": 2}, "png"),
        ("a.png", {"loop": 3, "disposal": [0, 2, 1], "blend": 1}, "png"),
        ("a.webp", {"loop": 3, "lossless": True}, "webp"),
        ("a.avif", {"quality": 100}, "png"),
    ],
)
def test_every_frame_of_an_animation_is_restored_and_keeps_its_time(tmp_path, rewrite, name, options, written):
    def played(path):
        with Image.open(path) as image:
            frames = [
                (np.asarray(frame.convert("RGB")), frame.info["duration"]) for frame in ImageSequence.Iterator(image)
            ]
            return [pixels for pixels, _ in frames], [duration for _, duration in frames], image.info.get("loop")

    frames = [Image.fromarray(RAMP // 32 * 32) for _ in range(3)]
    frames[1].paste("red", (2, 2, 6, 6))
    frames[2].paste("blue", (8, 4, 12, 9))
    frames[0].save(tmp_path / name, save_all=True, append_images=frames[1:], duration=[40, 500, 70], **options)
    result, warnings = rewrite(tmp_path / name, change=np.invert)
    pixels, durations, plays = played(result)
    np.testing.assert_array_equal(pixels, np.invert(played(tmp_path / name)[0] if "avif" in name else frames))
    assert (result.suffix[1:], durations, plays, warnings) == (written, [40, 500, 70], 0 if "avif" in name else 3, "")
    assert "frames became pages" in rewrite(tmp_path / name, "b.tif")[1]


def press_profile():
    """A minimal ICC profile of a press: paper is white, cyan alone is Lab (55, -20, -25), the rest is black."""
    corners = np.tile(np.uint8([0, 128, 128]), (2, 2, 2, 2, 1))
    corners[0, 0, 0, 0], corners[1, 0, 0, 0] = (255, 128, 128), (140, 108, 103)
    matrix, curve = (np.eye(3) * 65536).astype(">i4").tobytes(), bytes(range(256))
    table = b"mft1" + bytes([0, 0, 0, 0, 4, 3, 2, 0]) + matrix + 4 * curve + corners.tobytes() + 3 * curve
    header = struct.pack(">I4xI12s12x4s88x", 144 + len(table), 0x02100000, b"prtrCMYKLab ", b"acsp")
    return header + struct.pack(">I4sII", 1, b"A2B0", 144, len(table)) + table


@pytest.mark.parametrize("suffix", ["jpg", "tif"])
@pytest.mark.parametrize(("ink", "shown"), [((0, 0, 0, 0), (255, 255, 255)), ((255, 0, 0, 0), (52, 143, 174))])
def test_cmyk_is_converted_through_its_profile(tmp_path, suffix, ink, shown):
    Image.new("CMYK", (8, 8), ink).save(tmp_path / f"a.{suffix}", icc_profile=press_profile())
    picture = read_picture(tmp_path / f"a.{suffix}")
    assert "CMYK" in picture.warnings[0]
    assert picture.pages[0].metadata.icc[16:20] == b"RGB "
    np.testing.assert_allclose(picture.pages[0].pixels[0, 0], shown, atol=6)
