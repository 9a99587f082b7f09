"""A page's tags. All are kept, but for those that describe the old file's layout or point into it."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import tifffile

from adpdeblur.formats.codecs.tiff import descriptions, geo, imagej
from adpdeblur.formats.codecs.tiff.source import Source
from adpdeblur.formats.errors import Warn
from adpdeblur.formats.metadata import exif
from adpdeblur.formats.metadata.directories import BYTE, LONG, TEXT, Dialect, Directory, Entry, find
from adpdeblur.formats.metadata.photoshop import iptc_of, with_iptc
from adpdeblur.formats.metadata.previews import with_photoshop_thumbnail
from adpdeblur.formats.picture import Metadata, Page

_SOFTWARE, COLOUR_MAP, _SUB_PAGES, _XMP, _ICC = 305, 320, 330, 700, 34675
_IPTC, _PHOTOSHOP = 33723, 34377
LEAST, GREATEST = (280, 340), (281, 341)
# The encoder writes its own, or they belong to the old encoding.
_LAYOUT = {254, 255, 256, 257, 258, 259, 262, 266, 273, 277, 278, 279, 284, 288, 289, 292, 293, 317, *range(322, 329)}
_LAYOUT |= {_SUB_PAGES, 338, 339, 347, *range(512, 522), *range(529, 533), *range(32995, 32999), 50674}
_INKS = {332, 333, 334, 336}  # CMYK is converted
_NOT_COPIED = {
    "MetaMorph's UIC tags": {33628, 33629, 33630, 33631},
    "Zeiss's LSM information": {34412},
    "Olympus's SIS information": {33471, 33560},
    "FluoView's header": {34361},
    "Hamamatsu's NDPI layout": {65420, 65426, 65432},
    "Photoshop's layers": {37724},  # Photoshop would show them, blurred, in place of the picture
    "the content credentials": {52545},  # they sign the old pixels
}
_UNREMARKABLE = {exif.ORIENTATION, 297, *LEAST, *GREATEST}  # with the page number, these say nothing in other formats
_FIRST_PRIVATE_TAG = 32768
_UNITS = range(1, 6)  # none, inch, centimetre, millimetre, micrometre
_PER_INCH = {2: 1.0, 3: 2.54}  # by resolution unit


def read_metadata(page: tifffile.TiffPage, directory: Directory, dialect: Dialect, warn: Warn) -> Metadata:
    resolution, dpi = None, None
    across, down, unit = page.tags.valueof(282), page.tags.valueof(283), int(page.tags.valueof(296, 2))
    if unit in _UNITS and all(
        isinstance(ratio, tuple) and len(ratio) == 2 and min(ratio) > 0 for ratio in (across, down)
    ):
        resolution = (across, down, unit)
        if unit in _PER_INCH:
            dpi = (_PER_INCH[unit] * across[0] / across[1], _PER_INCH[unit] * down[0] / down[1])
    icc, packet = (entry.value if (entry := find(directory.entries, code)) else None for code in (_ICC, _XMP))
    entries = [entry for entry in _copyable(directory, warn) if entry.code not in (_ICC, _XMP, *exif.RESOLUTION_TAGS)]
    if page.photometric == tifffile.PHOTOMETRIC.PALETTE:
        entries = [entry for entry in entries if entry.code != COLOUR_MAP]
    shared = _shared_with_exif(entries)
    own = tuple(entry for entry in entries if not any(entry is other for other in shared))
    source = Source(dialect, own, resolution, page.shape, page.compression != 1, page.axes == "SYX")
    block = exif.build(shared, dialect, warn) if shared else None
    resources, record = (entry.value if (entry := find(own, code)) else b"" for code in (_PHOTOSHOP, _IPTC))
    photoshop = with_iptc(resources, record) or None
    return Metadata(icc or None, block, packet or None, dpi, source, _in_words(own), photoshop=photoshop)


def entries_to_write(page: Page, source: Source, dialect: Dialect, warn: Warn) -> list[Entry]:
    metadata = page.metadata
    entries = _exif_entries(exif.Exif(metadata.exif or b""), warn)
    entries += [_renewed(entry, page, source, dialect, warn) for entry in source.entries]
    entries = imagej.renewed_extras(geo.renewed(entries, page, dialect, warn), page, dialect, warn)
    understood = {_PHOTOSHOP, _IPTC, *geo.TAGS, *imagej.TAGS}
    unknown = [one.code for one in source.entries if one.code >= _FIRST_PRIVATE_TAG and one.code not in understood]
    if unknown and page.is_cropped:
        warn(f"{_named(unknown)} still describe the input, before it was cropped")
    if metadata.photoshop and metadata.native is None:  # a TIFF's own are among its entries
        record = iptc_of(metadata.photoshop) or b""
        entries += [Entry(_PHOTOSHOP, BYTE, metadata.photoshop), Entry(_IPTC, LONG, record + bytes(-len(record) % 4))]
    if metadata.xmp:
        entries.append(Entry(_XMP, BYTE, metadata.xmp))
    if metadata.no_data is not None and not find(entries, geo.NO_DATA):
        entries.append(Entry(geo.NO_DATA, TEXT, f"{metadata.no_data!r}\0".encode()))
    return [entry for entry in entries if entry.value or entry.children is not None]


def _copyable(directory: Directory, warn: Warn) -> list[Entry]:
    if unreadable := [code for code in directory.unreadable if code not in _LAYOUT]:
        warn(f"{_named(unreadable)} could not be kept: damaged, or of an unknown type")
    entries = [entry for entry in directory.entries if entry.code not in _LAYOUT | _INKS]
    for name, codes in _NOT_COPIED.items():
        if any(entry.code in codes for entry in entries):
            warn(f"{name} could not be kept")
            entries = [entry for entry in entries if entry.code not in codes]
    return entries


def _shared_with_exif(entries: list[Entry]) -> list[Entry]:
    firsts = filter(None, (find(entries, code) for code in sorted(exif.SHARED_WITH_TIFF)))
    return [entry for entry in firsts if not (_is_structured(entry) or _is_boilerplate(entry))]


def _is_structured(entry: Entry) -> bool:
    return entry.code == descriptions.DESCRIPTION and descriptions.is_structured(entry.value)


def _is_boilerplate(entry: Entry) -> bool:
    if entry.code == descriptions.DESCRIPTION:
        return descriptions.is_only_a_shape(entry.value)
    return entry.code in _UNREMARKABLE or (entry.code == _SOFTWARE and entry.value.startswith(b"tifffile.py"))


def _exif_entries(block: exif.Exif, warn: Warn) -> list[Entry]:
    if block.data and not block.first.link:
        warn("the EXIF data is damaged and could not be kept in TIFF")
    if block.has_thumbnail:
        warn("the EXIF thumbnail could not be kept in TIFF")
    return [entry for entry in _copyable(block.first, warn) if entry.code not in (_ICC, _XMP)]


def _renewed(entry: Entry, page: Page, source: Source, dialect: Dialect, warn: Warn) -> Entry:
    if entry.code == descriptions.DESCRIPTION:
        return replace(entry, value=descriptions.renewed(entry.value, page, source, warn))
    if entry.code == _PHOTOSHOP:
        return Entry(entry.code, BYTE, with_photoshop_thumbnail(entry.value, page))
    if entry.code in (*LEAST, *GREATEST):
        return _widened_bound(entry, page, dialect)
    return entry


def _widened_bound(entry: Entry, page: Page, dialect: Dialect) -> Entry:
    """Sharpening overshoots the old least and greatest sample."""
    choose = np.fmin if entry.code in LEAST else np.fmax
    extreme = choose.reduce(page.pixels, axis=None).item()
    try:
        return dialect.entry(entry.code, entry.kind, [choose(old, extreme).item() for old in dialect.numbers(entry)])
    except (OverflowError, ValueError):  # the tag's type never could hold these samples
        return entry


def _in_words(entries: Iterable[Entry]) -> str | None:
    codes = [entry.code for entry in entries if not (_is_boilerplate(entry) or entry.code in (_IPTC, _PHOTOSHOP))]
    return _named(codes) if codes else None


def _named(codes: Iterable[int]) -> str:
    return f"TIFF tags ({', '.join(tifffile.TIFF.TAGS.get(code, str(code)) for code in dict.fromkeys(codes))})"
