"""Writing the axes and the voxel, where the input's own tags do not state them."""

import math
from dataclasses import replace
from fractions import Fraction

from adpdeblur.formats.codecs.tiff import descriptions, imagej
from adpdeblur.formats.codecs.tiff.ome import reading, renewal, writing
from adpdeblur.formats.codecs.tiff.source import Source
from adpdeblur.formats.errors import Warn
from adpdeblur.formats.metadata.directories import TEXT, Entry
from adpdeblur.formats.picture import Page, Picture
from adpdeblur.formats.scenes import Scene, Voxel

_NO_UNIT, _CENTIMETRE = 1, 3
_LARGEST_RATIONAL = 2**32 - 1


def described(entries: list[Entry], pages: list[Page], warn: Warn) -> list[Entry]:
    """The first page's tags, with a description that a viewer takes the scenes from."""
    metadata = pages[0].metadata
    voxel, scenes = metadata.given_voxel, _scenes(pages)
    if voxel:
        entries = [_with_voxel(entry, voxel) for entry in entries]
    texts = [entry.value for entry in entries if entry.code == descriptions.DESCRIPTION]
    has_imagej = any(map(imagej.describes, texts))
    is_named_ome = metadata.file_name.lower().endswith((".ome.tif", ".ome.tiff"))
    needs_ome = scenes[0].needs_ome or (is_named_ome and not scenes[0].guess)
    if any(map(reading.describes, texts)) or not (needs_ome or (voxel and not has_imagej)):
        return entries
    if not all(_fits_ome(scene, pages) for scene in scenes):
        warn("OME-XML cannot describe these pages, so their axes and depth were not written")
        return entries
    if pages[0].is_cropped and any(math.isfinite(stamp.x) for scene in scenes for stamp in scene.stamps.values()):
        warn("the stage positions in the OME metadata still refer to the whole input")
    others = [entry for entry in entries if not descriptions.is_only_a_shape(entry.value)]
    # OME's readers take the first description, and ImageJ takes the last.
    if voxel and not needs_ome and (text := imagej.description(scenes, pages[0])):
        return [*others, Entry(descriptions.DESCRIPTION, TEXT, imagej.with_voxel(text, voxel))]
    return [Entry(descriptions.DESCRIPTION, TEXT, writing.description(scenes, pages)), *others]


def calibrated(sources: list[Source], pages: list[Page], first_entries: list[Entry]) -> list[Source]:
    """With the pixel of each page's scene for its resolution, if that was given or came from another format."""
    if pages[0].metadata.native and not pages[0].metadata.given_voxel:
        return sources
    # ImageJ reads the resolution in the unit that its description names.
    is_imagej = any(imagej.describes(entry.value) for entry in first_entries)
    per_unit, unit = (1, _NO_UNIT) if is_imagej else (10_000, _CENTIMETRE)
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
    if entry.code == descriptions.DESCRIPTION and imagej.describes(entry.value):
        return replace(entry, value=imagej.with_voxel(entry.value, voxel))
    if entry.code == descriptions.DESCRIPTION and reading.describes(entry.value):
        return replace(entry, value=renewal.with_voxel(entry.value, voxel))
    return entry


def _fits_ome(scene: Scene, pages: list[Page]) -> bool:
    own = [pages[at] for at in scene.pages[scene.pages >= 0].tolist()]
    is_uniform = len({(page.pixels.shape, page.pixels.dtype, page.alpha is None) for page in own}) == 1
    source = own[0].metadata.native or Source()
    return is_uniform and own[0].pixels.dtype.name in writing.TYPES and not (source.palette or source.has_mask_page)


def _rational(value: float) -> tuple[int, int]:
    return Fraction(value).limit_denominator(_LARGEST_RATIONAL // math.ceil(value)).as_integer_ratio()
