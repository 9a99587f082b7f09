"""TIFF's metadata, and EXIF to and from TIFF's directories."""

import io
import struct
from dataclasses import dataclass
from typing import Any, Literal

import tifffile
from PIL import Image, TiffImagePlugin

from adpdeblur.formats.codecs.tiff_palette import Palette
from adpdeblur.formats.exif import EXIF_DIRECTORY, GPS_DIRECTORY
from adpdeblur.formats.picture import Metadata

_DESCRIPTION, _SOFTWARE, _XMP, _INTEROPERABILITY = 270, 305, 700, 40965
_CAMERA_TAGS = (271, 272, 306, 315, 33432)  # make, model, date, artist, copyright
_DIRECTORIES = {EXIF_DIRECTORY: "ExifTag", GPS_DIRECTORY: "GPSTag"}
# Names, page number, white point, primaries, IPTC, Photoshop's resources, GDAL's metadata and no-data value.
_COPIED_TAGS = {269, 285, 297, 316, 318, 319, 33723, 34377, 42112, 42113}
# GeoTIFF's and ImageJ's: true only for the whole picture.
_WHOLE_PICTURE_TAGS = {33550, 33922, 34264, 34735, 34736, 34737, 50838, 50839}
_FIRST_PRIVATE_TAG = 32768
_PER_INCH = {2: 1.0, 3: 2.54}  # by resolution unit


@dataclass(frozen=True)
class Source:
    """How a page was stored. The defaults serve a picture that came from another format."""

    byte_order: Literal["<", ">"] = "<"
    stored_shape: tuple[int, ...] = ()
    page_count: int = 0
    description: bytes = b""
    software: bytes = b""
    tags: tuple[Any, ...] = ()
    resolution: tuple[Any, Any, int] | None = None
    is_compressed: bool = True
    is_planar: bool = False
    is_grey: bool = False
    is_inverted: bool = False
    is_premultiplied: bool = False
    palette: Palette | None = None


def read_metadata(page: tifffile.TiffPage) -> Metadata:
    tags = page.tags
    across, down, unit = tags.valueof(282), tags.valueof(283), int(tags.valueof(296, 2))
    resolution, dpi = None, None
    if all(isinstance(ratio, tuple) and len(ratio) == 2 and min(ratio) > 0 for ratio in (across, down)):
        resolution = (down, across, unit) if tags.valueof(274, 1) >= 5 else (across, down, unit)
        if unit in _PER_INCH:
            dpi = (_PER_INCH[unit] * across[0] / across[1], _PER_INCH[unit] * down[0] / down[1])
    source = Source(
        byte_order=page.parent.byteorder,
        stored_shape=page.shape,
        page_count=len(page.parent.pages),
        description=_raw(page, _DESCRIPTION).rstrip(b"\0"),
        software=_raw(page, _SOFTWARE).rstrip(b"\0"),
        tags=tuple(tag.astuple() for tag in tags.values() if tag.code in _COPIED_TAGS | _WHOLE_PICTURE_TAGS),
        resolution=resolution,
        is_compressed=page.compression != tifffile.COMPRESSION.NONE,
        is_planar=page.axes == "SYX",
    )
    is_described = bool(source.description) and not source.description.startswith(b'{"shape"')
    matters = is_described or any(tag[0] >= _FIRST_PRIVATE_TAG for tag in source.tags)
    name = "TIFF's description and special tags" if matters else None
    return Metadata(page.iccprofile, _read_exif(page), _raw(page, _XMP) or None, dpi, source, name)


def tag_options(
    metadata: Metadata, source: Source, intact: bool, writer: tifffile.TiffWriter, is_big: bool, warnings: list[str]
) -> dict[str, Any]:
    """Arguments for `writer.write`. `intact` says that the shape and the pages are as they were read."""
    tags = [tag for tag in source.tags if intact or tag[0] not in _WHOLE_PICTURE_TAGS]
    states_shape = source.description.startswith((b"ImageJ=", b'{"shape"')) or b"<OME" in source.description
    description = b"" if states_shape and not intact else source.description
    if len(tags) < len(source.tags) or (description != source.description and metadata.native_name):
        warnings.append("the ImageJ, OME or GeoTIFF metadata no longer fits the picture and was left out")
    if metadata.xmp:
        tags.append((_XMP, "B", len(metadata.xmp), metadata.xmp, True))
    if metadata.exif and is_big:
        warnings.append("EXIF could not be kept in a TIFF of over 4 GB")
    elif metadata.exif:
        try:
            tags += _write_exif(metadata.exif, writer, source.byte_order)
        except (ValueError, TypeError, SyntaxError, struct.error):
            warnings.append("the EXIF data is damaged and could not be kept in TIFF")
    options: dict[str, Any] = {"description": description or None, "software": source.software or False}
    if source.resolution:
        options |= {"resolution": source.resolution[:2], "resolutionunit": source.resolution[2]}
    elif metadata.dpi:
        options |= {"resolution": metadata.dpi, "resolutionunit": "inch"}
    return {**options, "iccprofile": metadata.icc, "extratags": tags}


def _raw(page: tifffile.TiffPage, code: int) -> bytes:
    value = page.tags[code].astuple()[3] if code in page.tags else b""
    return value if isinstance(value, bytes) else b""


def _read_exif(page: tifffile.TiffPage) -> bytes | None:
    if not any(code in page.tags for code in (*_CAMERA_TAGS, *_DIRECTORIES)):
        return None
    handle: Any = page.parent.filehandle
    found, exif = Image.Exif(), Image.Exif()
    found.bigtiff, found.endian = page.parent.is_bigtiff, page.parent.byteorder
    try:
        found.load_from_fp(handle, page.offset)
        exif.update({code: found[code] for code in _CAMERA_TAGS if code in found})
        exif.update({code: entries for code in _DIRECTORIES if (entries := _entries(found, code))})
        return exif.tobytes()[6:]
    except (ValueError, TypeError, SyntaxError, OSError, struct.error):
        return None


def _write_exif(block: bytes, writer: tifffile.TiffWriter, byte_order: str) -> list[Any]:
    """Put EXIF's directories into the file, which tifffile cannot do, and return the tags that go with them."""
    exif, handle = Image.Exif(), writer.filehandle
    exif.load(block)
    tags: list[Any] = [
        (code, "s", 0, exif[code].encode("latin-1", "replace"), True)
        for code in _CAMERA_TAGS
        if isinstance(exif.get(code), str)
    ]
    for code, name in _DIRECTORIES.items():
        if entries := _entries(exif, code):
            directory = TiffImagePlugin.ImageFileDirectory_v2(prefix=b"II" if byte_order == "<" else b"MM", group=code)
            directory.update(entries)
            handle.seek(0, io.SEEK_END)
            handle.write(bytes(handle.tell() % 2))
            offset = handle.tell()
            handle.write(directory.tobytes(offset))
            tags.append((name, "I", 1, offset, True))  # by name, since tifffile drops these when given by number
    return tags


def _entries(exif: Image.Exif, directory: int) -> dict[int, Any]:
    # The interoperability tag is an offset into the old file.
    return {code: value for code, value in exif.get_ifd(directory).items() if code != _INTEROPERABILITY}
