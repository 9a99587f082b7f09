"""What is remembered of a HEIC or AVIF picture in order to write it back, and the roles of a file's items."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from adpdeblur.formats.codecs.heif.container import Container, Item

XMP_LABEL = b"\0application/rdf+xml\0"
_ALPHA_NAMES = (b"urn:mpeg:mpegB:cicp:systems:auxiliary:alpha\0", b"urn:mpeg:hevc:2015:auxid:1\0")


@dataclass(frozen=True)
class Coding:
    bits: int = 8
    chroma: int = 420
    codes: tuple[int, int, int] = (1, 13, 6)  # of the primaries, the curve and the matrix, by ITU-T H.273

    @property
    def is_lossless(self) -> bool:
        """Only a lossless picture is stored as RGB, without a matrix."""
        return self.codes[2] == 0


@dataclass(frozen=True)
class Codec:
    name: str
    kinds: tuple[bytes, ...]  # of the items that it decodes
    most_bits: int  # that it writes for a picture from another format
    # From a file to its primary picture, H×W×C, cropped and upright, and to its bits and chroma.
    decode: Callable[[bytes, Container], tuple[np.ndarray, Coding]]
    encode: Callable[[np.ndarray, Coding], bytes]  # from H×W×C, in the coding's bits, to a file


@dataclass(frozen=True)
class Source:
    container: Container
    number: int  # of the picture's item
    coding: Coding


def is_alpha(item: Item) -> bool:
    return (item.find(b"auxC") or b"")[4:].startswith(_ALPHA_NAMES)


def metadata_items(container: Container, number: int) -> tuple[int | None, int | None]:
    """The numbers of a picture's EXIF and XMP."""
    own = {one: container.items[one] for one in container.referring(b"cdsc", number)}
    exif = (one for one, item in own.items() if item.kind == b"Exif")
    xmp = (one for one, item in own.items() if item.kind == b"mime" and item.label.rstrip(b"\0").endswith(b"rdf+xml"))
    return next(exif, None), next(xmp, None)


def attached(container: Container, pictures: set[int]) -> set[int]:
    """These pictures, and all that belongs to them and is still true once they are restored."""
    waiting = {
        number: item
        for number, item in container.items.items()
        if not (item.targets(b"thmb") or is_alpha(item) or item.targets(b"base"))
    }
    found = container.with_inputs(pictures)
    groups = {group.number for group in container.groups}

    def belongs(item: Item) -> bool:
        if item.kind == b"tmap":  # a gain map's recipe, whose first input is the picture
            return not found.isdisjoint(item.targets(b"dimg")[:1])
        owners = {target for kind, targets in item.references if kind != b"dimg" for target in targets}
        return bool(owners & found or owners & groups) or not (item.references or item.find(b"ispe"))

    while more := [number for number, item in waiting.items() if number not in found and belongs(item)]:
        found |= container.with_inputs(more)
    return found


def names_of(container: Container, numbers: set[int]) -> list[str]:
    """In words, those that a user would miss, and the file's further boxes."""
    names = []
    for item in (container.items[number] for number in sorted(numbers)):
        purpose = item.find(b"auxC") or b""
        if item.kind == b"tmap" or b"gainmap" in purpose:
            names.append("the gain map")
        elif purpose:
            names.append("the depth map" if b"depth" in purpose or b"auxid:2" in purpose else "the mattes")
        elif item.kind in (b"uri ", b"rgan", b"iptc"):
            names.append("further metadata")
    for box in container.after:
        names.append("the motion photo's video" if box.kind == b"mpvd" else "the data after the picture")
    return list(dict.fromkeys(names))
