"""Reading and writing a file of any format. On reading, its content decides which, and not its suffix."""

import io
import re
import zlib
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO

from adpdeblur.errors import InputError
from adpdeblur.formats.catalogue import (
    FORMATS,
    HEAD_BYTES,
    PICTURE_SUFFIXES,
    Format,
    format_of_content,
    format_of_suffix,
    suffix_of,
)
from adpdeblur.formats.convert import fit_page, holds_pixels
from adpdeblur.formats.errors import (
    LARGEST_SIGNAL_BYTES,
    LARGEST_STREAM_BYTES,
    MOST_PIXELS,
    IsCameraRaw,
    Refusal,
    import_extra,
    quiet_libraries,
    reading,
)
from adpdeblur.formats.picture import Picture
from adpdeblur.formats.streams import in_memory, is_regular, looks_like_text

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

_OPTIONAL = {"fits": "astropy.io.fits", "exr": "OpenEXR", "heic": "pillow_heif"}


# Reading


def read_picture(
    path: Path | str, data: bytes | None = None, *, limit: int = MOST_PIXELS, for_editing: bool = False
) -> Picture:
    """The picture or 1D signal in a file, which is opened once and may be a pipe.

    Given `data`, that is the content, and `path` is only its name. `limit` counts pixels over all pages, and is
    checked from the header. `for_editing` develops camera raw to a wide gamut, and keeps it linear when it is written.
    """
    path = Path(path)
    with reading(path), path.open("rb") if data is None else io.BytesIO(data) as stream:
        head = stream.read(HEAD_BYTES)
        found = _format_of(head, path)
        largest = LARGEST_STREAM_BYTES if found.signature else LARGEST_SIGNAL_BYTES
        file = stream if is_regular(stream) else in_memory(stream, largest, head)
        with reading(path, f"{found.title} file"):
            try:
                return _decode(file, found, limit, for_editing, path.suffix.lower())
            except IsCameraRaw:
                return _decode(file, FORMATS["dng"], limit, for_editing, path.suffix.lower())


def _decode(file: BinaryIO, found: Format, limit: int, for_editing: bool, suffix: str) -> Picture:
    file.seek(0)
    options: dict[str, dict[str, Any]] = {"raw": {"for_editing": for_editing}, "signal_text": {"suffix": suffix}}
    picture: Picture = found.read(file, limit, **options.get(found.family, {}))
    return replace(picture, format=found.name)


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


# Writing


def check_writable_format(name: str) -> str:
    """The canonical name for a format or suffix that can be written."""
    canonical = format_of_suffix(name)
    if canonical is None or not FORMATS[canonical].is_writable:
        choices = ", ".join(entry.name for entry in FORMATS.values() if entry.is_writable)
        raise InputError(f"format {name!r} cannot be written; choose from {choices}")
    family = FORMATS[canonical].family
    if family in _OPTIONAL:
        import_extra(_OPTIONAL[family], family)
    return canonical


def output_format(picture: Picture, requested: str | None = None) -> str:
    """The requested format if the picture can go into it. By default its own, or else PNG or TIFF."""
    if requested is not None:
        target = FORMATS[check_writable_format(requested)]
        obstacle = _obstacle(picture, target)
        if obstacle:
            raise InputError(f"format {requested!r} {obstacle}")
        return target.name
    own = FORMATS[picture.format]
    for target in (own, FORMATS["tif" if own.family in ("raw", "microscopes") else "png"]):
        keeps_moving = "frames" in target.holds or not picture.is_animation
        if (
            keeps_moving
            and not _obstacle(picture, target)
            and all(holds_pixels(target, page) for page in picture.pages)
        ):
            return target.name
    return "npy" if picture.is_signal else "tif"


def write_picture(picture: Picture, file: BinaryIO | Path | str, format: str, name: str = "") -> list[str]:
    """Write to a path, whatever its suffix, or to an empty file that can seek. Returns what could not be kept.

    `name` is what an open file will be called, for metadata that refers to files by name.
    """
    name = Path(file).name if isinstance(file, Path | str) else name
    target = FORMATS[output_format(picture, format)]
    warnings: list[str] = []
    source = FORMATS[picture.format]
    pages = [fit_page(page, source, target, warnings.append) for page in picture.with_metadata(file_name=name).pages]
    if picture.is_animation and "frames" not in target.holds:
        warnings.append(f"{target.title} cannot hold an animation, so its frames became pages")
    with Path(file).open("wb") if isinstance(file, Path | str) else nullcontext(file) as stream, quiet_libraries():
        warnings += target.write(pages, stream)
    return list(dict.fromkeys(warnings))


def _obstacle(picture: Picture, target: Format) -> str | None:
    if picture.is_signal:
        return None if "signal" in target.holds else "cannot hold a 1D signal; choose npy, csv or txt"
    if "grey-or-rgb" not in target.holds:
        return "cannot hold a picture; choose png, tif or npy"
    shapes = {(page.pixels.shape, page.alpha is None) for page in picture.pages}
    holds_pages = "pages" in target.holds or (picture.is_animation and "frames" in target.holds)
    if len(picture.pages) > 1 and not holds_pages:
        return f"cannot hold {len(picture.pages)} pages; choose tif"
    if len(shapes) > 1 and "sizes" not in target.holds:
        return "cannot hold pages of different sizes; choose tif"
    for (height, width, channels), _ in shapes:
        if channels not in (1, 3) and "channels" not in target.holds:
            return f"cannot hold {channels} channels; choose tif"
        if max(height, width) > target.longest_side:
            return f"cannot hold a side over {target.longest_side:,} px; choose tif"
    return None
