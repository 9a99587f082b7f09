"""Thumbnails, maker notes, and what phones and cameras attach to a JPEG, as Pillow and ElementTree see them."""

import io
import struct
from xml.etree import ElementTree

import numpy as np
import pillow_heif
import png
import pytest
import tifffile
from PIL import ExifTags, Image, IptcImagePlugin

from adpdeblur.formats import read_picture

HALVES = Image.fromarray(np.repeat(np.uint8([[[250, 0, 0]] * 32 + [[0, 0, 250]] * 32]), 48, 0))
VIDEO = b"\0\0\0\x10ftypmp42\0\0\0\0" + bytes(range(200))
LENS = b"A lens with a long name\0"


def jpeg(image, **options):
    file = io.BytesIO()
    image.save(file, options.pop("format", "JPEG"), **options)
    return file.getvalue()


def segment(marker, body):
    return struct.pack(">BBH", 255, marker, len(body) + 2) + body


def directory(order, entries, following=0):
    rows = b"".join(struct.pack(order + "HHII", *entry) for entry in entries)
    return struct.pack(order + "H", len(entries)) + rows + struct.pack(order + "I", following)


def camera_exif(order="<", note_at=200, orientation=1, in_note=b""):
    """With a thumbnail, and a maker note whose offset counts from the start of the block."""
    note = directory(order, [(149, 2, len(LENS), note_at + 18)]) + LENS + in_note
    thumbnail = jpeg(HALVES.resize((32, 24)))
    block = (b"II*\0" if order == "<" else b"MM\0*") + struct.pack(order + "I", 8)
    block += directory(order, [(274, 4, 1, orientation), (34665, 4, 1, 38)], 68)
    block += directory(order, [(37396, 3, 4, 98), (37500, 7, len(note), note_at)])
    block += directory(order, [(513, 4, 1, note_at + len(note)), (514, 4, 1, len(thumbnail))])
    block += struct.pack(order + "4H", 40, 10, 8, 6)
    return b"Exif\0\0" + block.ljust(note_at, b"\0") + note + thumbnail, thumbnail


@pytest.mark.parametrize("name", ["b.jpg", "b.png", "b.webp"])
@pytest.mark.parametrize(
    ("orientation", "region", "subject"), [(1, (32, 0, 32, 20), (8, 10, 8, 6)), (6, (0, 32, 48, 32), (37, 8, 6, 8))]
)
def test_the_thumbnail_shows_the_result(tmp_path, rewrite, name, orientation, region, subject):
    exif, old = camera_exif(orientation=orientation)
    HALVES.save(tmp_path / "a.jpg", exif=exif)
    result, _ = rewrite(tmp_path / "a.jpg", name, region=region)
    size = region[2:]
    if name == "b.jpg" and orientation == 6:  # it stays as it was stored
        subject, size = (8, 10, 8, 6), size[::-1]
    with Image.open(result) as image:
        block, tags = image.info["exif"].removeprefix(b"Exif\0\0"), image.getexif()
        place = tags.get_ifd(ExifTags.IFD.IFD1)
        assert tags.get_ifd(34665)[37396] == subject
    thumbnail = Image.open(io.BytesIO(block[place[513] :][: place[514]]))
    assert thumbnail.size == size
    np.testing.assert_allclose(np.mean(thumbnail, (0, 1)), (0, 0, 250), atol=8)
    assert old[-60:] not in result.read_bytes()


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("note_at", [200, 40_000])
def test_the_maker_note_still_finds_its_values(tmp_path, rewrite, order, note_at):
    HALVES.save(tmp_path / "a.jpg", exif=camera_exif(order, note_at)[0])
    path = tmp_path / "a.jpg"
    for name in ("b.tif", "c.tif", "d.jpg"):
        path, warnings = rewrite(path, name)
        with Image.open(path) as image:
            note = image.getexif().get_ifd(34665)[37500]
            block = image.info["exif"][6:] if "jpg" in name else path.read_bytes()
        assert block[struct.unpack_from(order + "I", note, 10)[0] :].startswith(LENS)
        assert "maker" not in warnings


def test_a_crop_leaves_no_preview_of_the_whole(tmp_path, rewrite):
    old = jpeg(HALVES)
    body = struct.pack(">6I2H", 1, 64, 48, 192, 9216, len(old), 24, 1) + old
    resources = b"8BIM\x04\x0c\0\0" + len(body).to_bytes(4) + body + bytes(len(body) % 2)
    resources += b"8BIM\x04\x04\0\0\0\0\0\x08\x1c\x02\x78\0\x03cat"
    extra = segment(0xED, b"Photoshop 3.0\0" + resources) + segment(0xE5, b"Maker\0" + old)
    packet = xmp('xmlns:xmp="http://ns.adobe.com/xap/1.0/"', "<xmp:Thumbnails>/9j/4AAQ</xmp:Thumbnails>")
    HALVES.save(tmp_path / "a.jpg", exif=camera_exif(in_note=old)[0], extra=extra, xmp=packet)
    result, warnings = rewrite(tmp_path / "a.jpg", region=(32, 0, 32, 20))
    assert old[-100:] not in result.read_bytes()
    assert b"/9j/" not in result.read_bytes()
    assert all(word in warnings for word in ("maker note", "APP5", "XMP"))
    kept = Image.open(result).info["photoshop"]
    assert (Image.open(io.BytesIO(kept[0x40C][28:])).size, kept[0x404][-3:]) == ((32, 20), b"cat")


def test_caption_rating_and_keywords_reach_a_tiff(tmp_path, rewrite):
    exif = Image.Exif()
    exif.update({270: "a caption", 305: "Camera 1.0", 18246: 4, 40094: "key\0".encode("utf-16le"), 64000: 7})
    exif.get_ifd(34665)[40965] = {1: "R98"}
    HALVES.save(tmp_path / "a.jpg", exif=exif)
    result, warnings = rewrite(tmp_path / "a.jpg", "b.tif")
    with Image.open(result) as image:
        assert all(image.getexif()[code] == exif[code] for code in (270, 305, 18246, 40094, 64000))
        assert (image.getexif().get_ifd(40965), warnings) == ({1: "R98"}, "")


def test_iptc_goes_from_jpeg_to_tiff_and_png_and_back(tmp_path, rewrite):
    record = b"\x1c\2\x19\0\3cat\x1c\2\x19\0\3dog\x1c\2\x78\0\4Pets"
    resources = b"8BIM\4\x0b\3URL\0\0\0\1a\0" + b"8BIM\4\4\0\0" + len(record).to_bytes(4) + record + b"\0"
    path = tmp_path / "a.jpg"
    HALVES.save(path, extra=segment(0xED, b"Photoshop 3.0\0" + resources))
    for name in ("b.tif", "c.png", "d.jpg"):
        path, warnings = rewrite(path, name)
        assert warnings == ""
    assert Image.open(path).info["photoshop"][0x40B] == b"a"
    for name in ("b.tif", "d.jpg"):
        with Image.open(tmp_path / name) as image:
            assert IptcImagePlugin.getiptcinfo(image) == {(2, 25): [b"cat", b"dog"], (2, 120): b"Pets"}
    assert record.hex() in Image.open(tmp_path / "c.png").text["Raw profile type iptc"].replace("\n", "")
    assert "IPTC" in rewrite(path, "e.webp")[1]


def test_each_jpeg_segment_is_kept_or_named(tmp_path, rewrite):
    kept = segment(0xE4, b"Thermal\0\1\2") + segment(0xEC, b"Ducky\0") + segment(0xFE, b"hello")
    HALVES.save(tmp_path / "a.jpg", extra=kept + segment(0xEB, b"JP\0\1\0\0\0\1jumbjumdc2pa"))
    result, warnings = rewrite(tmp_path / "a.jpg")
    assert Image.open(result).applist == [one for one in Image.open(tmp_path / "a.jpg").applist if one[0] != "APP11"]
    assert "credentials" in warnings
    assert all(name in rewrite(result, "b.png")[1] for name in ("Thermal", "Ducky", "comments"))


def test_each_png_chunk_is_kept_or_named(tmp_path, rewrite):
    first, *rest = png.Reader(bytes=jpeg(HALVES, format="PNG")).chunks()
    kept, lost = [(b"bKGD", bytes(6)), (b"prVt", b"1"), (b"tIME", b"\7\xe4\1\1\0\0\0")], [(b"sBIT", b"\5\5\5")]
    with (tmp_path / "a.png").open("wb") as file:
        png.write_chunks(file, [first, *kept, *lost, *rest])
        file.write(b"more")
    result, warnings = rewrite(tmp_path / "a.png")
    assert list(png.Reader(bytes=result.read_bytes()).chunks())[1:-2] == kept
    assert result.read_bytes().endswith(b"more")
    assert "sBIT" in warnings
    assert "after the picture" in rewrite(result, "b.png", region=(0, 0, 9, 9))[1]
    assert not (tmp_path / "b.png").read_bytes().endswith(b"more")
    assert "bKGD, prVt, tIME" in rewrite(result, "b.tif")[1]


def xmp(attributes, content=""):
    return (
        '<x:xmpmeta xmlns:x="adobe:ns:meta/"><rdf:RDF xmlns:rdf="http://www.w3.org/1999/02/22-rdf-syntax-ns#">'
        f"<rdf:Description {attributes}>{content}</rdf:Description></rdf:RDF></x:xmpmeta>"
    ).encode()


def phone_photo(path, orientation=1):
    """A picture, then its gain map at half the size, then a video."""
    gain_names = 'xmlns:hdrgm="http://ns.adobe.com/hdr-gain-map/1.0/" hdrgm:Version="1.0"'
    gain_map = jpeg(HALVES.getchannel("B").resize((32, 24)), xmp=xmp(gain_names + ' hdrgm:GainMapMax="2"'))
    items = "".join(
        f'<rdf:li><C:Item I:Semantic="{meaning}" I:Mime="a/b" I:Length="{length}"/></rdf:li>'
        for meaning, length in [("Primary", 0), ("GainMap", len(gain_map)), ("MotionPhoto", len(VIDEO))]
    )
    photos = "http://ns.google.com/photos/1.0/"
    names = f'xmlns:G="{photos}camera/" xmlns:C="{photos}container/" xmlns:I="{photos}container/item/" xmlns:u="urn:u"'
    content = f"<C:Directory><rdf:Seq>{items}</rdf:Seq></C:Directory>"
    packet = xmp(f'{gain_names} {names} G:MotionPhoto="1" u:Rating="5"', content)
    exif = Image.Exif()
    exif[274] = orientation
    index = b"MPF\0II*\0\x08\0\0\0" + directory("<", [(0xB001, 4, 1, 2), (0xB002, 7, 32, 38)])
    primary = jpeg(HALVES, exif=exif, xmp=packet, extra=segment(0xE2, index + bytes(32)))
    base = primary.index(index) + 4
    rows = struct.pack("<8I", 0x30000, len(primary), 0, 0, 0, len(gain_map), len(primary) - base, 0)
    path.write_bytes(primary.replace(index + bytes(32), index + rows) + gain_map + VIDEO)
    return path


def claims(packet):
    """The names of all attributes, and the length of each item in the directory."""
    elements = [{key.rpartition("}")[2]: text for key, text in one.items()} for one in ElementTree.XML(packet).iter()]
    return set().union(*elements), {one["Semantic"]: int(one["Length"]) for one in elements if "Semantic" in one}


@pytest.mark.parametrize(("orientation", "region"), [(1, None), (6, None), (1, (16, 0, 48, 20)), (8, (0, 16, 20, 48))])
def test_a_gain_map_follows_the_picture_and_a_video_stays_unless_cropped(tmp_path, rewrite, orientation, region):
    result, warnings = rewrite(phone_photo(tmp_path / "a.jpg", orientation), region=region)
    data, primary = result.read_bytes(), Image.open(result)
    names, lengths = claims(primary.info["xmp"])
    row = primary._getmp()[0xB002][1]
    start = data.index(b"MPF\0") + 4 + row["DataOffset"]
    assert (data[start + row["Size"] :], lengths["GainMap"]) == (b"" if region else VIDEO, row["Size"])
    gain_map = Image.open(io.BytesIO(data[start:]))
    assert b'GainMapMax="2"' in gain_map.info["xmp"]
    assert abs(np.asarray(gain_map, float) - primary.getchannel("B").reduce(2)).mean() < 5
    assert {"MotionPhoto" in names, "MotionPhoto" in lengths, "video" not in warnings} == {region is None}


def marked_halves():
    """In each notation, a mark on the red half and one on the blue: x from 8 or 40, y from 12, and 16×12 pixels."""
    names = 'xmlns:m="http://www.metadataworkinggroup.com/schemas/regions/" xmlns:a="a" '
    names += 'xmlns:w="http://ns.microsoft.com/photo/1.2/t/RegionInfo#" '
    names += 'xmlns:i="http://iptc.org/std/Iptc4xmpExt/2008-02-29/"'
    notations = {
        "m:RegionList": lambda x: f'<m:Area a:x="{(x + 8) / 64}" a:y="0.375" a:w="0.25" a:h="0.25"/>',
        "w:Regions": lambda x: f"<a:Rectangle>{x / 64}, 0.25, 0.25, 0.25</a:Rectangle>",
        "i:ImageRegion": lambda x: f'<i:RegionBoundary i:rbUnit="pixel" i:rbX="{x}" i:rbY="12" i:rbW="16" i:rbH="12"/>',
    }
    lists = (
        f'<{name}><rdf:Bag><rdf:li a:Name="Red">{mark(8)}</rdf:li><rdf:li>{mark(40)}</rdf:li></rdf:Bag></{name}>'
        for name, mark in notations.items()
    )
    return xmp(names, '<m:AppliedToDimensions a:w="64" a:h="48"/>' + "".join(lists))


@pytest.mark.parametrize(
    ("orientation", "name", "region", "size", "box"),
    [
        (1, "b.jpg", (32, 8, 32, 32), (32, 32), (8, 4, 16, 12)),
        (1, "b.jpg", (48, 0, 16, 20), (16, 20), (0, 12, 8, 8)),
        (6, "b.jpg", (0, 32, 40, 32), (32, 40), (8, 4, 16, 12)),
        (6, "b.png", (0, 32, 40, 32), (40, 32), (24, 8, 12, 16)),
    ],
)
def test_face_regions_follow_a_crop_and_a_turn(tmp_path, rewrite, orientation, name, region, size, box):
    exif = Image.Exif()
    exif[274] = orientation
    HALVES.save(tmp_path / "a.jpg", exif=exif, xmp=marked_halves())
    assert Image.open(rewrite(tmp_path / "a.jpg")[0]).info["xmp"] == marked_halves()
    result, warnings = rewrite(tmp_path / "a.jpg", name, region=region)
    packet = Image.open(result).info["xmp"]
    tree = ElementTree.XML(packet)
    dimensions, area, boundary = (
        [float(text) for text in tree.find(f".//{{*}}{tag}").attrib.values() if text != "pixel"]
        for tag in ("AppliedToDimensions", "Area", "RegionBoundary")
    )
    shares = np.divide(box, 2 * size)
    assert (dimensions, boundary, warnings, b"Red" in packet) == (list(size), list(box), "", False)
    np.testing.assert_allclose(area, [*(shares[:2] + shares[2:] / 2), *shares[2:]], atol=1e-6)
    np.testing.assert_allclose(np.array(tree.find(".//{*}Rectangle").text.split(","), float), shares, atol=1e-6)


def test_another_format_drops_the_claims_with_the_attachments(tmp_path, rewrite):
    result, warnings = rewrite(phone_photo(tmp_path / "a.jpg"), "b.png")
    assert claims(Image.open(result).info["xmp"]) == ({"Rating"}, {})
    assert "the gain map, the motion photo's video" in warnings


@pytest.mark.parametrize("orientation", [1, 6])
def test_a_second_view_is_kept_until_a_crop(tmp_path, rewrite, orientation):
    exif = Image.Exif()
    exif[274] = orientation
    HALVES.save(tmp_path / "a.jpg", "MPO", save_all=True, append_images=[HALVES.rotate(180)], exif=exif)
    with Image.open(rewrite(tmp_path / "a.jpg")[0]) as image:
        image.seek(1)
        assert image.getpixel((0, 0))[2] > 240
    result, warnings = rewrite(tmp_path / "a.jpg", region=(0, 0, 9, 9))
    assert (Image.open(result).format, "attached picture" in warnings) == ("JPEG", True)


def test_a_large_preview_is_made_anew(tmp_path, rewrite):
    data = jpeg(HALVES, format="MPO", save_all=True, append_images=[HALVES.rotate(180), HALVES.resize((16, 12))])
    size = struct.pack("<I", Image.open(io.BytesIO(data)).mpinfo[0xB002][2]["Size"])
    (tmp_path / "a.jpg").write_bytes(data.replace(bytes(4) + size, struct.pack("<I", 0x10001) + size, 1))
    with Image.open(rewrite(tmp_path / "a.jpg", region=(32, 0, 32, 20))[0]) as image:
        image.seek(1)
        assert (image.n_frames, image.size) == (2, (16, 10))
        assert image.getpixel((0, 0))[2] > 200


def test_premultiplied_heic_has_its_true_colour(tmp_path):
    stored = np.tile(np.uint8([100, 50, 25, 128]), (16, 16, 1))
    pillow_heif.from_bytes("RGBa", (16, 16), stored.tobytes()).save(tmp_path / "a.heic", quality=-1, chroma=444)
    np.testing.assert_allclose(read_picture(tmp_path / "a.heic").pages[0].pixels[8, 8], [200, 100, 50], atol=4)


def test_a_tiff_keeps_no_directory_of_the_thumbnail(tmp_path, rewrite):
    HALVES.save(tmp_path / "a.jpg", exif=camera_exif()[0])
    result, warnings = rewrite(tmp_path / "a.jpg", "b.tif")
    with tifffile.TiffFile(result) as file:
        assert (len(file.pages), "thumbnail" in warnings) == (1, True)
