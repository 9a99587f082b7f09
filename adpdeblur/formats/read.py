"""Reading a file of any format. Its content decides which, not its suffix."""

import io
import re
from dataclasses import replace
from pathlib import Path

from adpdeblur.formats.catalogue import FORMATS, PICTURE_SUFFIXES, Format, format_of_content
from adpdeblur.formats.errors import CAMERA_RAW, LARGEST_SIGNAL_BYTES, MOST_PIXELS, Refusal, reading
from adpdeblur.formats.picture import Picture
from adpdeblur.formats.streams import in_memory, is_regular
from adpdeblur.formats.text import looks_like_text

# Most raw files are TIFFs whose first page is a preview, so here the suffix has to help.
_RAW_SUFFIXES = {".3fr", ".arw", ".cr2", ".cr3", ".dng", ".iiq", ".nef", ".nrw", ".orf", ".pef", ".rw2", ".srw"}
_NOT_READ = {
    rb"FUJIFILM|IIR[OS]|IIU\0|....ftypcrx ": CAMERA_RAW,
    rb"8BPS": "Photoshop files are not read; export it as TIFF or PNG",
    rb"%PDF": "PDF is not read; export its picture as TIFF or PNG",
    rb"\xff\x0a|....JXL ": "JPEG XL is not read; convert it to TIFF or PNG",
    rb"....jP  |\xff\x4f\xff\x51": "JPEG 2000 is not read; convert it to TIFF or PNG",
    rb".{128}DICM": "DICOM is not read; export it as 16-bit TIFF",
    rb"MATLAB \d|\x89HDF": "MATLAB and HDF5 files are not read; save the array as .npy, TIFF or CSV",
    rb"PK\x03\x04|\xd0\xcf\x11\xe0": "archives (.npz, .zip) and workbooks are not read; save it as .npy or CSV",
    rb"\x1f\x8b": "it is compressed with gzip; unpack it first",
    rb"....ftyp|RIFF....AVI ": "video is not read; extract its frames as PNG",
}
_HEAD_BYTES = 512
_LARGEST_PIPED_PICTURE = 4_000_000_000


def read_picture(path: Path | str, data: bytes | None = None, *, limit: int = MOST_PIXELS) -> Picture:
    """The picture or 1D signal in a file, which is opened once and may be a pipe.

    Given `data`, that is the content, and `path` is only its name. `limit` counts pixels over all pages, and is
    checked from the header.
    """
    path = Path(path)
    with reading(path), path.open("rb") if data is None else io.BytesIO(data) as stream:
        head = stream.read(_HEAD_BYTES)
        found = _format_of(head, path)
        largest = _LARGEST_PIPED_PICTURE if found.signature else LARGEST_SIGNAL_BYTES
        file = stream if is_regular(stream) else in_memory(stream, largest, head)
        file.seek(0)
        with reading(path, f"{found.title} file"):
            return replace(found.module.read(file, limit), format=found.name)


def identify(path: Path) -> Format:
    with reading(path), path.open("rb") as file:
        return _format_of(file.read(_HEAD_BYTES), path)


def _format_of(head: bytes, path: Path) -> Format:
    if not head:
        raise Refusal("the file is empty; copy or export it again")
    found, suffix = format_of_content(head), path.suffix.lower()
    if suffix in _RAW_SUFFIXES and found in (None, FORMATS["tif"]):
        raise Refusal(CAMERA_RAW)
    if found:
        return found
    for signature, reason in _NOT_READ.items():
        if re.match(signature, head, re.DOTALL):
            raise Refusal(reason)
    if suffix in PICTURE_SUFFIXES or not looks_like_text(head):
        raise Refusal("its content is not a picture in a known format; save it as PNG, JPEG or TIFF")
    return FORMATS["csv" if suffix == ".csv" else "txt"]
