"""The input's OME-XML, kept true. Readers take the pixels from the files that it names, so none may be the input."""

import html
import re

from adpdeblur.formats.errors import Warn
from adpdeblur.formats.picture import Page
from adpdeblur.formats.scenes import Voxel

_OWN_UUID = re.compile(rb"""(<(?:\w+:)?OME\b[^>]*?)\s+UUID\s*=\s*["']([^"']*)["']""")
_FILE = re.compile(rb"<(?:\w+:)?UUID\b([^>]*?)(?:/>|>\s*([^<\s]*)\s*</(?:\w+:)?UUID>)")
_FILE_NAME = re.compile(rb"""FileName\s*=\s*(["'])(.*?)\1""")
_PIXELS = re.compile(rb"<(?:\w+:)?Pixels\b[^>]*>")


def renewed(xml: bytes, page: Page, warn: Warn) -> bytes:
    own = match[2] if (match := _OWN_UUID.search(xml)) else None
    files = {(_file_name(attributes), uuid) for attributes, uuid in _FILE.findall(xml)}
    if re.search(rb"<(?:\w+:)?BinaryOnly\b", xml):
        warn("its OME metadata lies in another file, which names the input; the link to it was left out")
        return b""
    if len({name or uuid for name, uuid in files}) == 1:
        xml = _OWN_UUID.sub(rb"\1", _FILE.sub(b"", xml))  # planes that name no file lie in this one
    elif (page.metadata.file_name, own) in files:
        warn("it is part of an OME set; restore the other files into the same folder, under their own names")
    elif files:
        warn(
            "its OME metadata lists a set of files by name, so it was written anew for this file alone; "
            "use --out-dir to keep the names"
        )
        return b""
    if not page.is_cropped and page.metadata.turn == 1:
        return xml
    if re.search(rb"<(?:\w+:)?ROI\b|Position[XY]\s*=", xml):
        warn("the regions and stage positions in the OME metadata still refer to the whole input")

    def size(match: re.Match[bytes]) -> bytes:
        return b"%s%d" % (match[1], page.size[match[2] == b"Y"])

    return _PIXELS.sub(lambda pixels: re.sub(rb"""(\sSize([XY])\s*=\s*["'])\d+""", size, pixels[0]), xml)


def with_voxel(xml: bytes, voxel: Voxel) -> bytes:
    """µm is the unit where none is named."""

    def calibrated(pixels: re.Match[bytes]) -> bytes:
        bare = re.sub(rb"""\sPhysicalSize[XYZ](?:Unit)?\s*=\s*(["']).*?\1""", b"", pixels[0])
        return bare.replace(b"Pixels", b'Pixels PhysicalSizeZ="%r" PhysicalSizeY="%r" PhysicalSizeX="%r"' % voxel, 1)

    return _PIXELS.sub(calibrated, xml)


def as_floats(xml: bytes) -> bytes:
    def retyped(pixels: re.Match[bytes]) -> bytes:
        typed = re.sub(rb"""(\s(?:Pixel)?Type\s*=\s*["'])\w+""", rb"\1float", pixels[0])
        return re.sub(rb"""\sSignificantBits\s*=\s*["']\d+["']""", b"", typed)

    return _PIXELS.sub(retyped, xml)


def _file_name(attributes: bytes) -> str:
    match = _FILE_NAME.search(attributes)
    return html.unescape(match[2].decode(errors="replace")) if match else ""
