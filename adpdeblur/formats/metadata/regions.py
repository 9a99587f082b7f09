"""Faces and other marked regions in XMP, moved with the pixels.

There are three notations: the Metadata Working Group's, Microsoft's and IPTC's. All refer to the page as it is stored.
"""

from typing import Any
from xml.dom import minidom

import numpy as np

from adpdeblur.formats.metadata import xmp
from adpdeblur.formats.metadata.orientation import turn_point
from adpdeblur.formats.picture import Page

_MWG = "http://www.metadataworkinggroup.com/schemas/regions/"
_MICROSOFT = "http://ns.microsoft.com/photo/1.2/t/RegionInfo#"
_IPTC = "http://iptc.org/std/Iptc4xmpExt/2008-02-29/"


class Placement:
    """Where the places of the stored input lie in a page that was turned or cropped. Pairs are x and y, in pixels."""

    def __init__(self, page: Page) -> None:
        self._turn, self._corner, self._whole = page.metadata.turn, page.corner, page.whole_size or page.size
        self.new_size = np.array(page.size)
        self.old_size = np.array(self._whole[::-1] if self._turn >= 5 else self._whole)

    def point(self, place: np.ndarray) -> np.ndarray:
        return np.subtract(turn_point(place[0], place[1], self._whole, self._turn), self._corner)

    def box(self, corner: np.ndarray, size: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        """The corner and size of what is left of it, if anything."""
        first, last = np.sort([self.point(corner), self.point(corner + size)], axis=0)
        first, last = np.maximum(first, 0), np.minimum(last, self.new_size)
        is_left = np.where(size.all(), last > first, last >= first).all()  # a point has no size
        return (first, last - first) if is_left else None


def move_all(packet: bytes, placement: Placement) -> bytes:
    """A region that the crop cuts is cut too, and one that lies outside it is removed, with its name."""
    notations = [(_MWG, "RegionList", _move_mwg), (_MICROSOFT, "Regions", _move_microsoft)]
    notations.append((_IPTC, "ImageRegion", _move_iptc))

    def move_all(document: minidom.Document) -> bool:
        is_changed = False
        for namespace, name, move in notations:
            for region in xmp.items_of(document, namespace, name):
                is_changed = True
                try:
                    is_left = move(region, placement)
                except (KeyError, ValueError):  # it has no place, and only says who is in the picture
                    continue
                if not is_left:
                    region.parentNode.removeChild(region)
        for dimensions in document.getElementsByTagNameNS(_MWG, "AppliedToDimensions"):
            _put(xmp.fields_of(dimensions), "w h", placement.new_size)
        return is_changed

    return xmp.apply_edit(packet, move_all)


def _move_mwg(region: Any, placement: Placement) -> bool:
    """A centre, and a size or a diameter, as shares of the picture. A diameter is a share of its shorter side."""
    fields = xmp.fields_of(next(iter(region.getElementsByTagNameNS(_MWG, "Area")), region))
    centre = _get(fields, "x y") * placement.old_size
    size = _get(fields, "w h") * placement.old_size if "w" in fields else np.zeros(2)
    box = placement.box(centre - size / 2, size)
    if box is None:
        return False
    corner, size = box
    _put(fields, "x y", (corner + size / 2) / placement.new_size)
    _put(fields, "w h", size / placement.new_size)
    if "d" in fields:
        _put(fields, "d", _get(fields, "d") * placement.old_size.min() / placement.new_size.min())
    return True


def _move_microsoft(region: Any, placement: Placement) -> bool:
    """One text of x, y, width and height, as shares of the picture."""
    rectangle = xmp.fields_of(region)["Rectangle"]
    corner, size = np.array(rectangle.nodeValue.split(","), float).reshape(2, 2) * placement.old_size
    box = placement.box(corner, size)
    if box is not None:
        rectangle.nodeValue = ", ".join(map(_in_digits, (box / placement.new_size).ravel()))
    return box is not None


def _move_iptc(region: Any, placement: Placement) -> bool:
    """A rectangle from its corner, a circle or a polygon, in pixels or as shares. A radius is a share of the width."""
    fields = xmp.fields_of(region)
    is_relative = fields["rbUnit"].nodeValue == "relative"
    old, new = (placement.old_size, placement.new_size) if is_relative else (np.ones(2), np.ones(2))
    if "rbW" in fields:
        box = placement.box(_get(fields, "rbX rbY") * old, _get(fields, "rbW rbH") * old)
        if box is not None:
            _put(fields, "rbX rbY rbW rbH", (box / new).ravel())
        return box is not None
    points = [xmp.fields_of(vertex) for vertex in xmp.items_of(region, _IPTC, "rbVertices")] or [fields]
    places = np.array([_get(point, "rbX rbY") * old for point in points])
    radius = _get(fields, "rbRx") * old[0] if "rbRx" in fields else np.zeros(1)
    for point, place in zip(points, places, strict=True):
        _put(point, "rbX rbY", placement.point(place) / new)
    _put(fields, "rbRx", radius / new[0])
    return placement.box(places.min(0) - radius, np.ptp(places, axis=0) + 2 * radius) is not None


def _get(fields: dict[str, Any], names: str) -> np.ndarray:
    return np.array([fields[name].nodeValue or "" for name in names.split()], float)


def _put(fields: dict[str, Any], names: str, values: np.ndarray) -> None:
    for name, value in zip(names.split(), values, strict=True):
        if name in fields:
            fields[name].nodeValue = _in_digits(value)


def _in_digits(value: float) -> str:
    return np.format_float_positional(float(value), 6, trim="-")
