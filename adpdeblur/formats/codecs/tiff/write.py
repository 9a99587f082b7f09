"""Writing a TIFF that ImageJ can open too.

ImageJ's results have no predictor, so that old versions open them (checked with 1.53t). An ImageJ or tifffile stack
whose pages differ in their tags is compressed, or both would misread it.
"""

import io
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from fractions import Fraction
from typing import Any, BinaryIO, NamedTuple

import numpy as np
import tifffile

from adpdeblur.formats.codecs.tiff import descriptions, ome
from adpdeblur.formats.codecs.tiff.samples import Source, declare_palettes, to_stored
from adpdeblur.formats.codecs.tiff.tags import NO_DATA, entries_to_write
from adpdeblur.formats.errors import Warn
from adpdeblur.formats.metadata import exif
from adpdeblur.formats.metadata.directories import DESCRIPTION, LONG8, RATIONALS, TEXT, UTF8, Dialect, Entry, is_imagej
from adpdeblur.formats.metadata.exif import RESOLUTION_TAGS, Exif
from adpdeblur.formats.picture import Page, Picture
from adpdeblur.formats.scenes import Scene, Voxel

_CLASSIC_BYTES = 2**32 - 2**26  # past this, offsets need BigTIFF
# Without a predictor: ImageJ cannot undo that of floats, nor before 1.53v that of integers under Deflate.
_DEFLATE: dict[str, Any] = {"compression": "zlib", "compressionargs": {"level": 1}}

_NO_UNIT, _CENTIMETRE = 1, 3
_LARGEST_RATIONAL = 2**32 - 1


class _Plane(NamedTuple):
    page: Page
    source: Source
    entries: list[Entry]


def write(pages: list[Page], file: BinaryIO) -> list[str]:
    warnings: list[str] = []
    sources = [page.metadata.native or Source() for page in pages]
    if any(source.palette and source.palette.has_two_colours for source in sources):
        written = io.BytesIO()
        _write_pages(pages, sources, written, warnings.append)
        declare_palettes(written)
        file.write(written.getbuffer())
    else:
        _write_pages(pages, sources, file, warnings.append)
    return warnings


def _write_pages(pages: list[Page], sources: list[Source], file: BinaryIO, warn: Warn) -> None:
    dialect = _dialect(pages, sources)
    entries = [entries_to_write(page, source, dialect, warn) for page, source in zip(pages, sources, strict=True)]
    entries[0] = _with_description(entries[0], pages, warn)
    planes = list(map(_Plane, pages, _calibrate(sources, pages, entries[0]), entries))
    # A handle with a name, since tifffile cannot take the number that a temporary file has for one.
    handle = tifffile.FileHandle(file, "wb", name="result.tif")
    with tifffile.TiffWriter(handle, bigtiff=dialect.is_big, byteorder=dialect.order, ome=False) as writer:
        for first, *rest in _stacks(planes):
            # ImageJ and tifffile read an uncompressed stack from its first offset on, and ignore the later pages.
            if rest and not first.source.is_compressed and _can_share_tags(first, rest):
                _write_plane(writer, first, dialect, warn, repeated=rest[0].entries)
                for plane in rest:
                    data, options = to_stored(plane.page, plane.source, warn)
                    writer.write(data, metadata=None, contiguous=True, **options)
            else:
                for plane in [first, *rest]:
                    _write_plane(writer, plane, dialect, warn, must_compress=bool(rest))


def _stacks(planes: list[_Plane]) -> Iterator[list[_Plane]]:
    """The runs of pages that one description speaks for."""
    start = 0
    while start < len(planes):
        page, source, entries = planes[start]
        count = descriptions.plane_count(entries, page, source)
        yield planes[start : start + count]
        start += count


def _can_share_tags(first: _Plane, rest: list[_Plane]) -> bool:
    def facts(plane: _Plane) -> tuple[Any, ...]:
        page, source = plane.page, plane.source
        return (
            page.pixels.shape,
            page.pixels.dtype,
            page.metadata.icc or first.page.metadata.icc,
            source.palette is None,
        )

    is_uniform = all(facts(plane) == facts(first) and plane.entries == rest[0].entries for plane in rest)
    return is_uniform and first.source.palette is None and set(rest[0].entries) <= set(first.entries)


def _write_plane(
    writer: tifffile.TiffWriter,
    plane: _Plane,
    dialect: Dialect,
    warn: Warn,
    repeated: Sequence[Entry] = (),
    must_compress: bool = False,
) -> None:
    """`repeated` are the tags that the rest of its stack gets too."""
    page, source, entries = plane
    data, options = to_stored(page, source, warn)
    if source.palette and (data.ndim == 3 or data.itemsize > 1):
        entries = _without_palette_facts(entries, warn)
    extra = _extra_tags(entries, repeated, writer.filehandle, dialect, warn)
    options |= {"extratags": extra + options.get("extratags", []), "iccprofile": page.metadata.icc}
    options |= _resolution(page, source, entries, dialect)
    if (source.is_compressed or must_compress) and data.dtype != bool:
        options |= _DEFLATE
    writer.write(data, metadata=None, software=False, **options)
    if source.has_mask_page and page.alpha is not None:
        mask = {"photometric": "mask", "subfiletype": tifffile.FILETYPE.MASK, **_DEFLATE}
        writer.write(page.alpha.astype(np.bool_), metadata=None, software=False, **mask)


def _dialect(pages: list[Page], sources: list[Source]) -> Dialect:
    """Tags are copied as bytes, so the file takes their byte order."""
    block = pages[0].metadata.exif
    dialect = sources[0].dialect or (Exif(block).dialect if block else Dialect())
    is_large = sum(page.pixels.nbytes + getattr(page.alpha, "nbytes", 0) for page in pages) > _CLASSIC_BYTES
    has_wide_tags = any(LONG8 <= entry.kind < UTF8 and entry.value for source in sources for entry in source.entries)
    return replace(dialect, is_big=is_large or has_wide_tags)


def _without_palette_facts(entries: list[Entry], warn: Warn) -> list[Entry]:
    kept = [one for one in entries if one.code != NO_DATA and not descriptions.is_structured(one.value)]
    if any(not descriptions.is_only_a_shape(entry.value) for entry in entries if entry not in kept):
        warn("the stack's description or the no-data value referred to the palette, and was left out")
    return kept


def _extra_tags(
    entries: list[Entry], repeated: Sequence[Entry], handle: tifffile.FileHandle, dialect: Dialect, warn: Warn
) -> list[Any]:
    """As tifffile takes them. It cannot write the directories that some point at, so that is done here."""
    note = exif.place_maker_note(handle, entries, dialect.order, warn)
    tags = []
    for entry in entries:
        if entry.code in RESOLUTION_TAGS:
            continue
        is_written_once = entry not in repeated
        if entry.children is not None:
            entry = dialect.pointer(entry.code, dialect.append(handle, entry.children, note))
        # By name, since tifffile drops these when they are given by number.
        code = tifffile.TIFF.TAGS[entry.code] if entry.code in tifffile.TIFF.TAG_FILTERED else entry.code
        value = dialect.numbers(entry) if entry.kind in RATIONALS else entry.value
        tags.append((code, TEXT if entry.kind == UTF8 else entry.kind, entry.count, value, is_written_once))
    return tags


def _resolution(page: Page, source: Source, entries: list[Entry], dialect: Dialect) -> dict[str, Any]:
    if source.resolution:
        return {"resolution": source.resolution[:2], "resolutionunit": source.resolution[2]}
    if page.metadata.dpi:
        return {"resolution": page.metadata.dpi, "resolutionunit": "inch"}
    in_exif = {entry.code: tuple(dialect.numbers(entry)) for entry in entries if entry.code in RESOLUTION_TAGS}
    ratios = [in_exif.get(code, ()) for code in RESOLUTION_TAGS[:2]]
    if all(len(ratio) == 2 and min(ratio) > 0 for ratio in ratios):
        return {"resolution": ratios, "resolutionunit": {(1,): 1, (3,): 3}.get(in_exif.get(296, ()), 2)}
    return {}


# The axes and the voxel, where the input's own tags do not state them


def _with_description(entries: list[Entry], pages: list[Page], warn: Warn) -> list[Entry]:
    """The first page's tags, with a description that a viewer takes the scenes from."""
    metadata = pages[0].metadata
    voxel, scenes = metadata.given_voxel, _scenes(pages)
    if voxel:
        entries = [_with_voxel(entry, voxel) for entry in entries]
    texts = [entry.value for entry in entries if entry.code == DESCRIPTION]
    has_imagej = any(map(is_imagej, texts))
    is_named_ome = metadata.file_name.lower().endswith((".ome.tif", ".ome.tiff"))
    needs_ome = scenes[0].needs_ome or (is_named_ome and not scenes[0].guess)
    if any(map(ome.describes, texts)) or not (needs_ome or (voxel and not has_imagej)):
        return entries
    if not all(_fits_ome(scene, pages) for scene in scenes):
        warn("OME-XML cannot describe these pages, so their axes and depth were not written")
        return entries
    if pages[0].is_cropped and any(math.isfinite(stamp.x) for scene in scenes for stamp in scene.stamps.values()):
        warn("the stage positions in the OME metadata still refer to the whole input")
    others = [entry for entry in entries if not descriptions.is_only_a_shape(entry.value)]
    # OME's readers take the first description, and ImageJ takes the last.
    text = descriptions.imagej_description(scenes, pages[0])
    if voxel and text and not needs_ome:
        return [*others, Entry(DESCRIPTION, TEXT, descriptions.imagej_with_voxel(text, voxel))]
    return [Entry(DESCRIPTION, TEXT, ome.new_description(scenes, pages)), *others]


def _calibrate(sources: list[Source], pages: list[Page], first_entries: list[Entry]) -> list[Source]:
    """With the pixel of each page's scene for its resolution, if that was given or came from another format."""
    if pages[0].metadata.native and not pages[0].metadata.given_voxel:
        return sources
    # ImageJ reads the resolution in the unit that its description names.
    has_imagej = any(is_imagej(entry.value) for entry in first_entries)
    per_unit, unit = (1, _NO_UNIT) if has_imagej else (10_000, _CENTIMETRE)
    resolutions = {
        page: (_rational(per_unit / scene.voxel[2]), _rational(per_unit / scene.voxel[1]), unit)
        for scene in _scenes(pages)
        if all(1 / _LARGEST_RATIONAL < per_unit / side < _LARGEST_RATIONAL for side in scene.voxel[1:])
        for page in scene.pages.ravel().tolist()
    }
    return [replace(source, resolution=resolutions.get(at, source.resolution)) for at, source in enumerate(sources)]


def _scenes(pages: list[Page]) -> list[Scene]:
    given = pages[0].metadata.given_voxel
    return [scene.with_voxel(given) for scene in Picture(pages, "tif").scenes]


def _with_voxel(entry: Entry, voxel: Voxel) -> Entry:
    if entry.code == DESCRIPTION and is_imagej(entry.value):
        return replace(entry, value=descriptions.imagej_with_voxel(entry.value, voxel))
    if entry.code == DESCRIPTION and ome.describes(entry.value):
        return replace(entry, value=ome.with_voxel(entry.value, voxel))
    return entry


def _fits_ome(scene: Scene, pages: list[Page]) -> bool:
    own = [pages[at] for at in scene.pages[scene.pages >= 0].tolist()]
    is_uniform = len({(page.pixels.shape, page.pixels.dtype, page.alpha is None) for page in own}) == 1
    source = own[0].metadata.native or Source()
    return is_uniform and own[0].pixels.dtype.name in ome.TYPES and not (source.palette or source.has_mask_page)


def _rational(value: float) -> tuple[int, int]:
    return Fraction(value).limit_denominator(_LARGEST_RATIONAL // math.ceil(value)).as_integer_ratio()
