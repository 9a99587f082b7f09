"""A TIFF page's tags. All are kept true, but for those that describe the old file's layout or point into it."""

import re
from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import tifffile

from adpdeblur.formats.codecs.tiff import descriptions, ome
from adpdeblur.formats.codecs.tiff.ome import as_floats
from adpdeblur.formats.codecs.tiff.samples import Source
from adpdeblur.formats.errors import Warn
from adpdeblur.formats.metadata import exif
from adpdeblur.formats.metadata.directories import (
    BYTE,
    DESCRIPTION,
    DOUBLE,
    LONG,
    SHORT,
    TEXT,
    Dialect,
    Directory,
    Entry,
    find,
    value_of,
)
from adpdeblur.formats.metadata.photoshop import iptc_of, with_iptc
from adpdeblur.formats.metadata.renewal import with_photoshop_thumbnail
from adpdeblur.formats.picture import Metadata, Page
from adpdeblur.formats.samples import Levels

_SOFTWARE, _COLOUR_MAP, _SUB_PAGES, _XMP, _ICC = 305, 320, 330, 700, 34675
_IPTC, _PHOTOSHOP = 33723, 34377
_LEAST, _GREATEST = (280, 340), (281, 341)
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
_UNREMARKABLE = {exif.ORIENTATION, 297, *_LEAST, *_GREATEST}  # with the page number, these say nothing in other formats
_FIRST_PRIVATE_TAG = 32768
_UNITS = range(1, 6)  # none, inch, centimetre, millimetre, micrometre
_PER_INCH = {2: 1.0, 3: 2.54}  # by resolution unit

_SCALE, _TIE_POINTS, _MATRIX, _RPC, _GDAL_METADATA, NO_DATA = 33550, 33922, 34264, 50844, 42112, 42113
_GEO_TAGS = {_SCALE, _TIE_POINTS, _MATRIX, _RPC, 34735, 34736, 34737, _GDAL_METADATA, NO_DATA}
_STATISTIC = re.compile(rb'\s*<Item name="STATISTICS_[^>]*>[^<]*</Item>')

_CURVES = (291, 301)  # grey response and transfer function, with a value for each level
_IMAGEJ_LENGTHS, _IMAGEJ_EXTRAS = descriptions.IMAGEJ_TAGS
_IMAGEJ_RANGES = int.from_bytes(b"rang")
_NUMBER = rb"(-?\d+(?:\.\d*)?(?:[Ee][-+]?\d+)?)"


def read_metadata(page: tifffile.TiffPage, directory: Directory, dialect: Dialect, warn: Warn) -> Metadata:
    resolution, dpi = None, None
    across, down, unit = page.tags.valueof(282), page.tags.valueof(283), int(page.tags.valueof(296, 2))
    if unit in _UNITS and all(
        isinstance(ratio, tuple) and len(ratio) == 2 and min(ratio) > 0 for ratio in (across, down)
    ):
        resolution = (across, down, unit)
        if unit in _PER_INCH:
            dpi = (_PER_INCH[unit] * across[0] / across[1], _PER_INCH[unit] * down[0] / down[1])
    entries = [entry for entry in _copyable(directory, warn) if entry.code not in (_ICC, _XMP, *exif.RESOLUTION_TAGS)]
    if page.photometric == tifffile.PHOTOMETRIC.PALETTE:
        entries = [entry for entry in entries if entry.code != _COLOUR_MAP]
    shared = _shared_with_exif(entries)
    own = tuple(entry for entry in entries if not any(entry is other for other in shared))
    source = Source(dialect, own, resolution, page.shape, page.compression != 1, page.axes == "SYX")
    block = exif.build(shared, dialect, warn) if shared else None
    return Metadata(
        icc=value_of(directory.entries, _ICC) or None,
        exif=block,
        xmp=value_of(directory.entries, _XMP) or None,
        dpi=dpi,
        native=source,
        native_name=_in_words(own),
        photoshop=with_iptc(value_of(own, _PHOTOSHOP), value_of(own, _IPTC)) or None,
    )


def entries_to_write(page: Page, source: Source, dialect: Dialect, warn: Warn) -> list[Entry]:
    metadata = page.metadata
    entries = _exif_entries(exif.Exif(metadata.exif or b""), warn)
    entries += [_renew_entry(entry, page, source, dialect, warn) for entry in source.entries]
    entries = descriptions.renew_imagej_extras(_renew_geo_tags(entries, page, dialect, warn), page, dialect, warn)
    understood = {_PHOTOSHOP, _IPTC, *_GEO_TAGS, *descriptions.IMAGEJ_TAGS}
    unknown = [one.code for one in source.entries if one.code >= _FIRST_PRIVATE_TAG and one.code not in understood]
    if unknown and page.is_cropped:
        warn(f"{_tag_names(unknown)} still describe the input, before it was cropped")
    if metadata.photoshop and metadata.native is None:  # a TIFF's own are among its entries
        record = iptc_of(metadata.photoshop) or b""
        entries += [Entry(_PHOTOSHOP, BYTE, metadata.photoshop), Entry(_IPTC, LONG, record + bytes(-len(record) % 4))]
    if metadata.xmp:
        entries.append(Entry(_XMP, BYTE, metadata.xmp))
    if metadata.no_data is not None and not find(entries, NO_DATA):
        entries.append(Entry(NO_DATA, TEXT, f"{metadata.no_data!r}\0".encode()))
    return [entry for entry in entries if entry.value or entry.children is not None]


def _copyable(directory: Directory, warn: Warn) -> list[Entry]:
    unreadable = [code for code in directory.unreadable if code not in _LAYOUT]
    if unreadable:
        warn(f"{_tag_names(unreadable)} could not be kept: damaged, or of an unknown type")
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
    return entry.code == DESCRIPTION and descriptions.is_structured(entry.value)


def _is_boilerplate(entry: Entry) -> bool:
    if entry.code == DESCRIPTION:
        return descriptions.is_only_a_shape(entry.value)
    return entry.code in _UNREMARKABLE or (entry.code == _SOFTWARE and entry.value.startswith(b"tifffile.py"))


def _exif_entries(block: exif.Exif, warn: Warn) -> list[Entry]:
    if block.data and not block.first.link:
        warn("the EXIF data is damaged and could not be kept in TIFF")
    if block.has_thumbnail:
        warn("the EXIF thumbnail could not be kept in TIFF")
    return [entry for entry in _copyable(block.first, warn) if entry.code not in (_ICC, _XMP)]


def _renew_entry(entry: Entry, page: Page, source: Source, dialect: Dialect, warn: Warn) -> Entry:
    if entry.code == DESCRIPTION:
        return replace(entry, value=descriptions.renew(entry.value, page, source, warn))
    if entry.code == _PHOTOSHOP:
        return Entry(entry.code, BYTE, with_photoshop_thumbnail(entry.value, page))
    if entry.code in (*_LEAST, *_GREATEST):
        return _widen_bound(entry, page, dialect)
    return entry


def _widen_bound(entry: Entry, page: Page, dialect: Dialect) -> Entry:
    """Sharpening overshoots the old least and greatest sample."""
    choose = np.fmin if entry.code in _LEAST else np.fmax
    extreme = choose.reduce(page.pixels, axis=None).item()
    try:
        return dialect.entry(entry.code, entry.kind, [choose(old, extreme).item() for old in dialect.numbers(entry)])
    except (OverflowError, ValueError):  # the tag's type never could hold these samples
        return entry


def _in_words(entries: Iterable[Entry]) -> str | None:
    codes = [entry.code for entry in entries if not (_is_boilerplate(entry) or entry.code in (_IPTC, _PHOTOSHOP))]
    return _tag_names(codes) if codes else None


def _tag_names(codes: Iterable[int]) -> str:
    return f"TIFF tags ({', '.join(tifffile.TIFF.TAGS.get(code, str(code)) for code in dict.fromkeys(codes))})"


# GeoTIFF's and GDAL's tags


def no_data_value(entries: tuple[Entry, ...]) -> float | None:
    entry = find(entries, NO_DATA)
    text = entry.value.strip(b"\0 ").replace(b",", b".") if entry else b""
    try:
        return int(text) if text.lstrip(b"-").isdigit() else float(text)  # a float cannot hold every 64-bit integer
    except ValueError:
        return None


def _renew_geo_tags(entries: list[Entry], page: Page, dialect: Dialect, warn: Warn) -> list[Entry]:
    stated = find(entries, _SCALE)
    scale = dialect.numbers(stated) if stated else []
    result = []
    for entry in entries:
        if entry.code == _GDAL_METADATA and _STATISTIC.search(entry.value):
            warn("GDAL's statistics were those of the input, and were left out")
            entry = replace(entry, value=_STATISTIC.sub(b"", entry.value))
        elif entry.code in (_TIE_POINTS, _MATRIX, _RPC) and any(page.corner):
            values = np.array(dialect.numbers(entry), float)
            _move_georeference(entry.code, values, scale, *page.corner)
            entry = dialect.entry(entry.code, DOUBLE, values.tolist())
        result.append(entry)
    return result


def _move_georeference(code: int, values: np.ndarray, scale: list[float], left: int, top: int) -> None:
    if code == _TIE_POINTS and len(values) == 6 and len(scale) >= 2:  # many readers take it to lie at the corner
        values[3:5] += left * scale[0], -top * scale[1]
    elif code == _TIE_POINTS:
        values[0::6] -= left
        values[1::6] -= top
    elif code == _MATRIX and len(values) == 16:
        values[3::4] += left * values[0::4] + top * values[1::4]
    elif code == _RPC and len(values) >= 4:
        values[2:4] -= top, left


# The tags that speak of a page's numbers, once those have another type or scale


def with_levels(page: Page, levels: Levels, old: np.dtype) -> Page:
    """`page` has its new numbers, which `levels` made from those of type `old`."""
    source, pixels, no_data = page.metadata.native, page.pixels, page.metadata.no_data
    is_inverted = source.is_inverted and levels.dtype.kind == "u"
    if is_inverted and old.kind != "u":  # these were held as stored, and unsigned ones are held as shown
        pixels, no_data = ~pixels, None if no_data is None else np.iinfo(levels.dtype).max - no_data
    entries = [_follow_levels(entry, source.entries, levels, old, source.dialect) for entry in source.entries]
    if no_data is not None:
        stored = np.iinfo(levels.dtype).max - no_data if is_inverted else no_data
        entries = [replace(one, value=f"{stored!r}\0".encode()) if one.code == NO_DATA else one for one in entries]
    if source.lookup_table is not None:  # ImageJ's way for more than 8 bits: grey, with the table beside it
        entries.append(source.dialect.entry(_COLOUR_MAP, SHORT, source.lookup_table.ravel().tolist()))
    source = replace(source, entries=tuple(entries), lookup_table=None)
    return replace(page, pixels=pixels, metadata=replace(page.metadata, native=source, no_data=no_data))


def _follow_levels(entry: Entry, entries: tuple[Entry, ...], levels: Levels, old: np.dtype, dialect: Dialect) -> Entry:
    if entry.code == DESCRIPTION and ome.describes(entry.value):
        name = b"float" if levels.dtype.kind == "f" else levels.dtype.name.encode()
        return replace(entry, value=re.sub(rb"""(Type\s*=\s*["'])float""", rb"\1" + name, as_floats(entry.value)))
    if levels.dtype.kind == "f":  # the numbers are the same
        return entry
    if entry.code == DESCRIPTION and descriptions.is_structured(entry.value):
        return replace(entry, value=_imagej_description(entry.value, levels))
    if entry.code == _IMAGEJ_EXTRAS:
        return _imagej_ranges(entry, entries, levels, dialect)
    if entry.code == _GDAL_METADATA:
        return replace(entry, value=_gdal_scales(entry.value, levels))
    if entry.code in (*_LEAST, *_GREATEST):
        return dialect.entry(entry.code, SHORT, levels.of(np.array(dialect.numbers(entry))).clip(0).tolist())
    if entry.code in _CURVES and entry.count % 256**old.itemsize == 0 and entry.count:
        curves = np.reshape(dialect.numbers(entry), (-1, 256**old.itemsize))
        places = np.linspace(0, curves.shape[1] - 1, 256**levels.dtype.itemsize)
        resampled = [np.interp(places, np.arange(len(curve)), curve).round() for curve in curves]
        return dialect.entry(entry.code, SHORT, np.concatenate(resampled).tolist())
    return entry


def _imagej_description(text: bytes, levels: Levels) -> bytes:
    """Its display range, and its calibration if that is a straight line: c0 + c1·value."""
    text = re.sub(rb"(?m)^(min=|max=)" + _NUMBER, lambda at: b"%s%r" % (at[1], levels.exact(float(at[2]))), text)
    line = re.search(rb"(?m)^cf=0\nc0=%s\nc1=%s" % (_NUMBER, _NUMBER), text)
    if line is None:
        return text
    start, slope = float(line[1]), float(line[2])
    return text.replace(line[0], b"cf=0\nc0=%r\nc1=%r" % (start + slope * levels.black, slope / levels.gain))


def _imagej_ranges(extras: Entry, entries: tuple[Entry, ...], levels: Levels, dialect: Dialect) -> Entry:
    """Each channel's display range. A header lists the kinds of item and their counts, and another tag their sizes."""
    sizes = [size for one in entries if one.code == _IMAGEJ_LENGTHS for size in dialect.numbers(one)] or [0]
    header = extras.value[4 : sizes[0]]
    item = 1
    for kind, count in np.frombuffer(header, dialect.order + "u4", len(header) // 8 * 2).reshape(-1, 2).tolist():
        start, stop = sum(sizes[:item]), sum(sizes[: item + count])
        if kind == _IMAGEJ_RANGES and stop <= len(extras.value) and (stop - start) % 8 == 0:
            ranges = np.frombuffer(extras.value[start:stop], dialect.order + "f8").tolist()
            moved = dialect.entry(0, DOUBLE, [levels.exact(value) for value in ranges]).value
            return replace(extras, value=extras.value[:start] + moved + extras.value[stop:])
        item += count
    return extras


def _gdal_scales(xml: bytes, levels: Levels) -> bytes:
    """A band's quantity is offset + scale·value."""

    def moved(band: re.Match[bytes]) -> bytes:
        offset, scale = float(band[2]), float(band[4])
        return b"%s%r%s%r" % (band[1], offset + scale * levels.black, band[3], scale / levels.gain)

    return re.sub(rb'(role="offset">)%s(</Item>\s*<Item[^>]*role="scale">)%s' % (_NUMBER, _NUMBER), moved, xml)
