"""The tags that speak of a page's numbers, once those have another type or scale."""

import re
from dataclasses import replace

import numpy as np

from adpdeblur.formats.codecs.tiff import descriptions, geo
from adpdeblur.formats.codecs.tiff.ome import reading as ome
from adpdeblur.formats.codecs.tiff.ome.renewal import as_floats
from adpdeblur.formats.codecs.tiff.tags import COLOUR_MAP, GREATEST, LEAST
from adpdeblur.formats.metadata.directories import DOUBLE, SHORT, Dialect, Entry
from adpdeblur.formats.picture import Page
from adpdeblur.formats.samples import Levels

_CURVES = (291, 301)  # grey response and transfer function, with a value for each level
_IMAGEJ_EXTRAS = 50839
_IMAGEJ_RANGES = int.from_bytes(b"rang")
_NUMBER = rb"(-?\d+(?:\.\d*)?(?:[Ee][-+]?\d+)?)"


def with_levels(page: Page, levels: Levels, old: np.dtype) -> Page:
    """`page` has its new numbers, which `levels` made from those of type `old`."""
    source, pixels, no_data = page.metadata.native, page.pixels, page.metadata.no_data
    is_inverted = source.is_inverted and levels.dtype.kind == "u"
    if is_inverted and old.kind != "u":  # these were held as stored, and unsigned ones are held as shown
        pixels, no_data = ~pixels, None if no_data is None else np.iinfo(levels.dtype).max - no_data
    entries = [_followed(entry, source.entries, levels, old, source.dialect) for entry in source.entries]
    if no_data is not None:
        stored = np.iinfo(levels.dtype).max - no_data if is_inverted else no_data
        entries = [replace(one, value=f"{stored!r}\0".encode()) if one.code == geo.NO_DATA else one for one in entries]
    if source.lookup_table is not None:  # ImageJ's way for more than 8 bits: grey, with the table beside it
        entries.append(source.dialect.entry(COLOUR_MAP, SHORT, source.lookup_table.ravel().tolist()))
    source = replace(source, entries=tuple(entries), lookup_table=None)
    return replace(page, pixels=pixels, metadata=replace(page.metadata, native=source, no_data=no_data))


def _followed(entry: Entry, entries: tuple[Entry, ...], levels: Levels, old: np.dtype, dialect: Dialect) -> Entry:
    if entry.code == descriptions.DESCRIPTION and ome.describes(entry.value):
        name = b"float" if levels.dtype.kind == "f" else levels.dtype.name.encode()
        return replace(entry, value=re.sub(rb"""(Type\s*=\s*["'])float""", rb"\1" + name, as_floats(entry.value)))
    if levels.dtype.kind == "f":  # the numbers are the same
        return entry
    if entry.code == descriptions.DESCRIPTION and descriptions.is_structured(entry.value):
        return replace(entry, value=_imagej_description(entry.value, levels))
    if entry.code == _IMAGEJ_EXTRAS:
        return _imagej_ranges(entry, entries, levels, dialect)
    if entry.code == geo.GDAL_METADATA:
        return replace(entry, value=_gdal_scales(entry.value, levels))
    if entry.code in (*LEAST, *GREATEST):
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
    sizes = [size for one in entries if one.code == _IMAGEJ_EXTRAS - 1 for size in dialect.numbers(one)] or [0]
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
