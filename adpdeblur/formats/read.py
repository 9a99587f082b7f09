"""Reading a file of any format. Its content decides which, not its suffix."""

import io
import re
import zlib
from dataclasses import replace
from pathlib import Path
from typing import BinaryIO

from adpdeblur.formats.catalogue import (
    FORMATS,
    PICTURE_SUFFIXES,
    Format,
    format_of_content,
    format_of_suffix,
    suffix_of,
)
from adpdeblur.formats.errors import (
    LARGEST_SIGNAL_BYTES,
    LARGEST_STREAM_BYTES,
    MOST_PIXELS,
    IsCameraRaw,
    Refusal,
    reading,
)
from adpdeblur.formats.picture import Picture
from adpdeblur.formats.streams import in_memory, is_regular
from adpdeblur.formats.text import looks_like_text

_BY_BIO_FORMATS = "is not read; save it as OME-TIFF, as Fiji's Bio-Formats can"
# These have no mark of their own, or that of a general container.
_NOT_READ_SUFFIXES = {".dv": "DeltaVision", ".ids": "ICS", ".ims": "Imaris", ".oib": "Olympus's OIB", ".zvi": "ZVI"}
_NOT_READ = {
    rb"8BPS": "Photoshop files are not read; export it as TIFF or PNG",
    rb"%PDF": "PDF is not read; export its picture as TIFF or PNG",
    rb"\xff\x0a|....JXL ": "JPEG XL is not read; convert it to TIFF or PNG",
    rb"....jP  |\xff\x4f\xff\x51": "JPEG 2000 is not read; convert it to TIFF or PNG",
    rb".{128}DICM": "DICOM is not read; export it as 16-bit TIFF",
    rb".[\r\n]+ics_version": f"ICS {_BY_BIO_FORMATS}",
    rb"XISF0100": "XISF is not read; save it from PixInsight or Siril as FITS",
    rb"LUCAM-RECORDER": "SER video is not read; stack its frames, or export them, as FITS or TIFF",
    rb"OLYMPUSRAWFORMAT": f"Olympus's OIR {_BY_BIO_FORMATS}",
    rb".{208}MAP [\x11\x44\0]": f"MRC {_BY_BIO_FORMATS}",
    rb"MATLAB \d|\x89HDF": "MATLAB and HDF5 files are not read; save the array as .npy, TIFF or CSV",
    rb"PK\x03\x04|\xd0\xcf\x11\xe0": "archives (.npz, .zip) and workbooks are not read; save it as .npy or CSV",
    rb"....ftyp|RIFF....AVI ": "video is not read; extract its frames as PNG",
}
_HEAD_BYTES = 512


def read_picture(
    path: Path | str, data: bytes | None = None, *, limit: int = MOST_PIXELS, for_editing: bool = False
) -> Picture:
    """The picture or 1D signal in a file, which is opened once and may be a pipe.

    Given `data`, that is the content, and `path` is only its name. `limit` counts pixels over all pages, and is
    checked from the header. `for_editing` develops camera raw to a wide gamut, and keeps it linear when it is written.
    """
    path = Path(path)
    with reading(path), path.open("rb") if data is None else io.BytesIO(data) as stream:
        head = stream.read(_HEAD_BYTES)
        found = _format_of(head, path)
        largest = LARGEST_STREAM_BYTES if found.signature else LARGEST_SIGNAL_BYTES
        file = stream if is_regular(stream) else in_memory(stream, largest, head)
        with reading(path, f"{found.title} file"):
            try:
                return _decoded(file, found, limit, for_editing)
            except IsCameraRaw:
                return _decoded(file, FORMATS["dng"], limit, for_editing)


def _decoded(file: BinaryIO, found: Format, limit: int, for_editing: bool) -> Picture:
    file.seek(0)
    options = {"for_editing": for_editing} if found.family == "raw" else {}
    picture: Picture = found.module.read(file, limit, **options)
    return replace(picture, format=found.name)


def identify(path: Path) -> Format:
    with reading(path), path.open("rb") as file:
        return _format_of(file.read(_HEAD_BYTES), path)


def _format_of(head: bytes, path: Path) -> Format:
    if not head:
        raise Refusal("the file is empty; copy or export it again")
    found, suffix = format_of_content(head), suffix_of(path).lower()
    named = format_of_suffix(suffix)
    # Most raw files are TIFFs whose first page is a preview, so here the suffix has to help.
    if (named == "dng" and found in (None, FORMATS["tif"])) or (named == "fits.fz" and found == FORMATS["fits"]):
        return FORMATS[named]
    if found == FORMATS["fits.gz"] and not _unpacks_to_fits(head):
        raise Refusal("it is compressed with gzip, and is not FITS; unpack it first")
    if found:
        return found
    if named == "nd2" and head[4:8] == b"jP  ":  # the first ND2 files were JPEG 2000
        return FORMATS[named]
    if suffix in _NOT_READ_SUFFIXES:
        raise Refusal(f"{_NOT_READ_SUFFIXES[suffix]} {_BY_BIO_FORMATS}")
    for signature, reason in _NOT_READ.items():
        if re.match(signature, head, re.DOTALL):
            raise Refusal(reason)
    if suffix in PICTURE_SUFFIXES or not looks_like_text(head):
        raise Refusal("its content is not a picture in a known format; save it as TIFF or PNG")
    return FORMATS["csv" if suffix == ".csv" else "txt"]


def _unpacks_to_fits(head: bytes) -> bool:
    """A head that is too short or damaged to tell is left to the codec."""
    try:
        return b"SIMPLE".startswith(zlib.decompressobj(16 + zlib.MAX_WBITS).decompress(head, 6))
    except zlib.error:
        return True
