"""A stack's axes and voxels, from the description that ImageJ, OME or tifffile gave it."""

import math
import re
from xml.etree import ElementTree

from adpdeblur.formats.codecs.tiff import descriptions, imagej, ome
from adpdeblur.formats.codecs.tiff.source import Source
from adpdeblur.formats.stack import UNKNOWN_VOXEL, Volume, arranged

_MICRONS = {"nm": 1e-3, "um": 1.0, "micron": 1.0, "microns": 1.0, "micrometer": 1.0, "mm": 1e3, "cm": 1e4, "m": 1e6}
_BY_RESOLUTION_UNIT = {3: "cm", 4: "mm", 5: "um"}  # inches are what every program writes when it knows nothing


def described_volumes(source: Source, count: int) -> list[Volume]:
    """For a file of so many pages. Empty where the description does not fit it."""
    texts = [entry.value.rstrip(b"\0") for entry in source.entries if entry.code == descriptions.DESCRIPTION]
    try:
        if xml := next(filter(ome.describes, texts), None):
            return _from_ome(xml, count)
        if text := next(filter(imagej.describes, texts), None):
            return _from_imagej(text.decode(errors="replace"), source, count)
        return _from_shape(next(filter(None, map(descriptions.shape_record, texts)), {}), source, count)
    except (ValueError, KeyError, IndexError, ZeroDivisionError, ElementTree.ParseError):
        return []


def _length(value: object, unit: str) -> float:
    """In µm. ImageJ escapes the µ, and writers of Latin-1 leave a byte that is not UTF-8."""
    plain = re.sub(r"\\u00b5|\\u03bc|[µμ\ufffd]", "u", unit.strip().lower())
    length = float(str(value)) * _MICRONS.get(plain, math.nan)
    return length if 0 < length < math.inf else math.nan


def _pixel(source: Source, down_unit: str = "", across_unit: str = "") -> tuple[float, float]:
    if source.resolution is None:
        return UNKNOWN_VOXEL[1:]
    across, down, code = source.resolution
    own = _BY_RESOLUTION_UNIT.get(code, "")
    return _length(down[1] / down[0], down_unit or own), _length(across[1] / across[0], across_unit or own)


def _from_imagej(text: str, source: Source, count: int) -> list[Volume]:
    facts = dict(re.findall(r"(?m)^(\w+)=(.*?)\s*$", text))
    unit = facts.get("unit", "")
    pixel = _pixel(source, facts.get("yunit", unit), unit)
    # ImageJ leaves out a spacing of 1.
    voxel = _length(facts.get("spacing", 1 if "slices" in facts else 0), facts.get("zunit", unit)), *pixel
    sizes = {axis: int(facts.get(key, 1)) for axis, key in (("T", "frames"), ("Z", "slices"), ("C", "channels"))}
    return arranged(sizes if math.prod(sizes.values()) == count and min(sizes.values()) > 0 else {"Z": count}, voxel)


def _from_shape(record: dict, source: Source, count: int) -> list[Volume]:
    shape = record.get("shape", [])[: -len(source.shape)]
    axes = str(record.get("axes", "")).upper()[: len(shape)]
    if math.prod(shape) != count or min(shape, default=0) < 1:
        axes, shape = "Z", [count]
    elif len(set(axes)) < len(shape) or set(axes) & set("QI"):  # tifffile's names for unknown axes
        axes, shape = "TZ", [count // shape[-1], shape[-1]]
    return arranged(dict(zip(axes, shape, strict=True)), (math.nan, *_pixel(source)))


def _from_ome(xml: bytes, count: int) -> list[Volume]:
    volumes: list[Volume] = []
    for pixels in ElementTree.fromstring(xml.decode(errors="replace")).iterfind(".//{*}Pixels"):
        facts = pixels.attrib
        sizes = {axis: int(facts[f"Size{axis}"]) for axis in reversed(facts["DimensionOrder"][2:])}
        channel = pixels.find("{*}Channel")
        sizes["C"] //= 1 if channel is None else int(channel.get("SamplesPerPixel", 1))
        z, y, x = (_length(facts.get(f"PhysicalSize{a}", 0), facts.get(f"PhysicalSize{a}Unit", "um")) for a in "ZYX")
        if sizes["Z"] * sizes["C"] * sizes["T"] > count:  # the file is one of a set, and holds a stack or a plane
            return arranged({"Z" if sizes["Z"] == count else "T": count}, (z, y, x))
        pages = _ome_pages(pixels, sizes, sum(len(volume.pages) for volume in volumes))
        volumes += [
            volume._replace(pages=tuple(pages[plane] for plane in volume.pages))
            for volume in arranged(sizes, (z, y, x))
        ]
    return volumes


def _ome_pages(pixels: ElementTree.Element, sizes: dict[str, int], first_page: int) -> dict[int, int]:
    """The page of each plane, which TiffData may store in any order."""
    total = math.prod(sizes.values())
    pages = {plane: first_page + plane for plane in range(total)}
    for data in pixels.iterfind("{*}TiffData"):
        first = 0
        for axis, size in sizes.items():
            first = first * size + int(data.get(f"First{axis}", 0))
        run = min(int(data.get("PlaneCount", 1 if "IFD" in data.attrib else total)), total)
        pages |= {first + step: int(data.get("IFD", 0)) + step for step in range(run)}
    return pages
