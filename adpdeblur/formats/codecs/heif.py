"""What HEIC and AVIF share. Each picture in a file is a page, and a result is that file with new pictures in it."""

import re
import struct
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from adpdeblur.formats.codecs.heif_container import Box, Container, Item, Reference
from adpdeblur.formats.errors import Warn, check_pixel_count, check_size
from adpdeblur.formats.metadata import xmp
from adpdeblur.formats.metadata.colour import ColourTag
from adpdeblur.formats.metadata.orientation import turn_pixels
from adpdeblur.formats.metadata.renewal import shrink
from adpdeblur.formats.picture import Metadata, Page, Picture
from adpdeblur.formats.samples import Levels, by_strips, spread

_XMP_LABEL = b"\0application/rdf+xml\0"
_ALPHA_NAMES = (b"urn:mpeg:mpegB:cicp:systems:auxiliary:alpha\0", b"urn:mpeg:hevc:2015:auxid:1\0")

_TRANSFORMS = (b"clap", b"irot", b"imir")
_PROBE = np.arange(6, dtype=np.uint8).reshape(2, 3, 1)

_CREDENTIALS = bytes.fromhex("d8fec3d61b0e483c92975828877ec481")  # C2PA's box
_VERSIONS = (b"altr", b"pymd")  # groups whose members all show the same: alternatives, and a pyramid

_THUMBNAIL_SIDE = 320
# The properties that describe the old encoding.
_OF_THE_ENCODING = {b"hvcC", b"av1C", b"a1lx", b"a1op", b"lsel", b"ispe", b"pixi", b"colr", *_TRANSFORMS}
_BT2020, _BT601 = 9, 6  # codes of primaries, and of the matrices that go with them
_VIDEO_PLACE = re.compile(rb"(?<=MotionPhoto_Datampv2)....", re.DOTALL)  # Samsung's offset in the file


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


def _is_alpha(item: Item) -> bool:
    return (item.find(b"auxC") or b"")[4:].startswith(_ALPHA_NAMES)


def _metadata_items(container: Container, number: int) -> tuple[int | None, int | None]:
    """The numbers of a picture's EXIF and XMP."""
    own = {one: container.items[one] for one in container.referring(b"cdsc", number)}
    exif = (one for one, item in own.items() if item.kind == b"Exif")
    xmp = (one for one, item in own.items() if item.kind == b"mime" and item.label.rstrip(b"\0").endswith(b"rdf+xml"))
    return next(exif, None), next(xmp, None)


def _with_attachments(container: Container, pictures: set[int]) -> set[int]:
    """These pictures, and all that belongs to them and is still true once they are restored."""
    waiting = {
        number: item
        for number, item in container.items.items()
        if not (item.targets(b"thmb") or _is_alpha(item) or item.targets(b"base"))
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


def _names_of(container: Container, numbers: set[int]) -> list[str]:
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


# The properties that crop, rotate and mirror a picture for display


def apply_transforms(samples: np.ndarray, properties: tuple[Box, ...]) -> np.ndarray:
    """H×W×C, after each of them in turn."""
    for kind, body, _ in properties:
        if kind == b"irot":
            samples = np.rot90(samples, body[0] & 3)
        elif kind == b"imir":
            samples = np.flip(samples, body[0] & 1)
        elif kind == b"clap":  # four fractions: a size, and the offset of its centre
            terms = struct.unpack(">8i", body)
            width, height, across, down = (terms[at] / terms[at + 1] for at in range(0, 8, 2))
            left, top = int(across + (samples.shape[1] - width) / 2), int(down + (len(samples) - height) / 2)
            samples = samples[max(top, 0) : top + round(height), max(left, 0) : left + round(width)]
    return samples


def _turns_of(item: Item) -> tuple[Box, ...]:
    return tuple(box for box in item.properties if box.kind in (b"irot", b"imir"))


def _orientation_of(item: Item) -> int:
    """EXIF's number for the same turn."""
    result = apply_transforms(_PROBE, _turns_of(item))
    return next(number for number in range(1, 9) if np.array_equal(turn_pixels(_PROBE, number), result))


# Reading


def read(data: bytes, limit: int, codec: Codec) -> Picture:
    """The primary picture comes first."""
    warnings: list[str] = []
    container = Container.read(data)
    container = replace(container, after=_lasting_boxes(container.after, warnings.append))
    numbers = _pictures(container, codec, warnings.append)
    sizes = [struct.unpack(">4xII", container.items[number].find(b"ispe") or b"") for number in numbers]
    for width, height in sizes:
        check_size(width, height, limit)
    check_pixel_count(sum(width * height for width, height in sizes), limit)
    pages = []
    for number in numbers:
        own = _alone(container, number)
        samples, coding = codec.decode(data if number == container.primary else bytes(own), own)
        metadata = _metadata(container, number)
        codes = _colour_box(container, number, b"nclx")
        if len(codes) >= 6:
            coding = replace(coding, codes=struct.unpack_from(">3H", codes))
        else:
            coding = replace(coding, codes=(2, 2, 6)) if metadata.icc else coding
        colour = ColourTag.of_codes(coding.codes[0], coding.codes[1])
        if metadata.icc and not (colour and colour.is_hdr):  # here a profile overrides the tag
            colour = None
        bits = coding.bits if coding.bits > 8 else None
        metadata = replace(metadata, colour=colour, bits=bits, native=Source(container, number, coding))
        pages.append(Page.from_samples(spread(samples, coding.bits), metadata))
    return Picture(pages, codec.name, warnings)


def _lasting_boxes(boxes: tuple[Box, ...], warn: Warn) -> tuple[Box, ...]:
    kept = []
    for box in boxes:
        if box.kind == b"moov":
            warn("its sequence of pictures was left out; only its stills were read")
        elif box.kind == b"uuid" and box.body.startswith(_CREDENTIALS):
            warn("the content credentials sign the old pixels, and were left out")
        else:
            kept.append(box)
    return tuple(kept)


def _pictures(container: Container, codec: Codec, warn: Warn) -> list[int]:
    """The items that a viewer lists: no tiles, maps or thumbnails, and one of each set of versions."""
    items, primary = container.items, container.primary
    if items[primary].kind == b"tmap":
        primary = items[primary].targets(b"dimg")[0]
    parts = {one for item in items.values() if item.kind == b"grid" for one in item.targets(b"dimg")}
    parts |= {one for item in items.values() if item.kind == b"tmap" for one in item.targets(b"dimg")[1:]}
    others = [
        number
        for number, item in items.items()
        if item.find(b"ispe") and item.kind != b"tmap" and number != primary and number not in parts
        if not (item.is_hidden or item.targets(b"thmb") or item.targets(b"auxl"))
    ]
    pictures = [primary]
    pictures += [one for one in others if all(items[part].kind in codec.kinds for part in container.with_inputs([one]))]
    for group in container.groups:
        if group.kind in _VERSIONS:
            repeats = [number for number in pictures if number in group.members][1:]
            pictures = [number for number in pictures if number not in repeats]
    if len(pictures) <= len(others):
        warn("its other versions of the picture, or pictures in another coding, were left out")
    return pictures


def _alone(container: Container, number: int) -> Container:
    """A file of this picture and its transparency, since decoders show only the primary one."""
    parts = container.with_inputs([number])
    alphas = [one for one, item in container.items.items() if _is_alpha(item) and parts & set(item.targets(b"auxl"))]
    return replace(container.only(parts | container.with_inputs(alphas)), primary=number, after=())


def _colour_box(container: Container, number: int, *kinds: bytes) -> bytes:
    """The picture's own, or that of its tiles."""
    bodies = (container.items[one].find(b"colr", kinds) for one in [number, *sorted(container.with_inputs([number]))])
    return next(filter(None, bodies), b"")[4:]


def _metadata(container: Container, number: int) -> Metadata:
    exif, xmp = (b"" if one is None else container.items[one].data for one in _metadata_items(container, number))
    item = container.items[number]
    names = _names_of(container, _with_attachments(container, {number}))
    if item.find(b"clli") or item.find(b"mdcv"):
        names.append("the HDR light levels")
    return Metadata(
        icc=_colour_box(container, number, b"prof", b"rICC") or None,
        exif=exif[4 + int.from_bytes(exif[:4]) :].removeprefix(b"Exif\0\0") or None,  # after the length of a prefix
        xmp=xmp or None,
        native_name=", ".join(names) or None,
        turn=_orientation_of(item),
    )


# Writing. Each page is encoded alone, and takes the place of its picture among the input's items


def write(pages: list[Page], codec: Codec, warn: Warn) -> bytes:
    source = pages[0].metadata.native
    container, numbers = source.container if source else None, []
    for page in pages:
        coding = _coding(page, codec, warn)
        encoded = _encode_alone(page.samples, page.metadata, coding, codec)
        container = container or replace(encoded, items={}, groups=())
        number = page.metadata.native.number if source else _unused_number(container)
        container = _with_metadata(_with_picture(container, number, encoded), number, page)
        numbers.append(number)
    assert container is not None
    kept = _with_attachments(container, set(numbers))
    if pages[0].is_cropped:
        lost = _names_of(container, kept)
        if lost:
            warn(f"{', '.join(lost)} did not fit the crop, and had to be left out")
        described = [one for number in numbers for one in _metadata_items(container, number) if one is not None]
        kept, container = container.with_inputs([*numbers, *described]), replace(container, after=())
    old = source.container.items if source else {}
    kept |= container.items.keys() - old.keys()  # the new alphas
    container = replace(container.only(kept), primary=container.primary if container.primary in kept else numbers[0])
    container = replace(container, brands=_brands(container, encoded))
    for page, number in zip(pages, numbers, strict=True):
        if source and source.container.referring(b"thmb", number):
            container = _with_thumbnail(container, number, page, codec)
    return _with_video_found(bytes(container))


def _coding(page: Page, codec: Codec, warn: Warn) -> Coding:
    metadata = page.metadata
    if metadata.native:
        coding: Coding = metadata.native.coding
    else:
        primaries, curve = (metadata.colour and metadata.colour.codes) or ((2, 2) if metadata.icc else (1, 13))
        coding = Coding(codes=(primaries, curve, _BT2020 if primaries == _BT2020 else _BT601))
    if not coding.is_lossless and coding.codes[2] != _BT2020:
        coding = replace(coding, codes=(coding.codes[0], coding.codes[1], _BT601))
    if page.pixels.dtype == np.uint8:
        return replace(coding, bits=8)
    if metadata.bits is None:
        warn(f"uint16 values were written with {codec.most_bits} bits, as {codec.name.upper()} needs")
    return replace(coding, bits=metadata.bits or codec.most_bits)


def _encode_alone(samples: np.ndarray, metadata: Metadata, coding: Coding, codec: Codec) -> Container:
    """A file of these samples alone, under the page's profile."""
    if coding.bits > 8:
        samples = by_strips(Levels(samples.dtype, gain=(2**coding.bits - 1) / 65535).of, samples.dtype, samples)
    encoded = Container.read(codec.encode(samples, coding))
    if not metadata.icc:
        return encoded
    items = dict(encoded.items)
    for number in encoded.with_inputs([encoded.primary]):
        items[number] = _with_properties(items[number], [Box(b"colr", b"prof" + metadata.icc)])
    return replace(encoded, items=items)


def _with_picture(container: Container, number: int, encoded: Container) -> Container:
    """The primary picture of `encoded` becomes item `number`, and is turned and described as that was."""
    old = container.items.get(number, Item(b"", b""))
    first = max(_unused_number(container), number + 1)
    numbers = {own: first + index for index, own in enumerate(encoded.items)} | {encoded.primary: number}
    items = dict(container.items)
    for own, item in encoded.items.items():
        references = [Reference(kind, tuple(numbers[one] for one in targets)) for kind, targets in item.references]
        if own == encoded.primary:
            item = _with_properties(item, [box for box in old.properties if box.kind not in _OF_THE_ENCODING])
        if own == encoded.primary or _is_alpha(item):
            item = _with_properties(item, list(_turns_of(old)))
        items[numbers[own]] = replace(item, references=tuple(references))
    return replace(container, items=items)


def _with_properties(item: Item, more: list[Box]) -> Item:
    """Those that transform the picture must come last."""
    return replace(item, properties=tuple(sorted([*item.properties, *more], key=lambda box: box.kind in _TRANSFORMS)))


def _brands(container: Container, encoded: Container) -> bytes:
    """The encoder's, which name the new profile, and those that announce a gain map."""
    marks = [b"MiHE"] if b"MiHE" in container.brands else []
    marks += [b"tmap"] if any(item.kind == b"tmap" for item in container.items.values()) else []
    return encoded.brands + b"".join(marks)


def _with_metadata(container: Container, number: int, page: Page) -> Container:
    metadata, items = page.metadata, dict(container.items)
    packet = metadata.xmp and (xmp.without(metadata.xmp, xmp.ATTACHMENTS) if page.is_cropped else metadata.xmp)
    exif = metadata.exif and (6).to_bytes(4) + b"Exif\0\0" + metadata.exif
    blanks = [Item(b"Exif", b""), Item(b"mime", b"", _XMP_LABEL)]
    for own, data, blank in zip(_metadata_items(container, number), [exif, packet], blanks, strict=True):
        if data and own is None:
            references = (Reference(b"cdsc", (number,)),)
            own = _unused_number(replace(container, items=items))
            items[own] = replace(blank, data=data, is_hidden=True, references=references)
        elif data and own is not None:
            items[own] = replace(items[own], data=data)
    return replace(container, items=items)


def _with_thumbnail(container: Container, number: int, page: Page, codec: Codec) -> Container:
    coding = replace(_coding(page, codec, lambda _: None), bits=8)
    encoded = _encode_alone(np.atleast_3d(shrink(page, _THUMBNAIL_SIDE)), page.metadata, coding, codec)
    own = _unused_number(container)
    container = _with_picture(container, own, encoded)
    item = _with_properties(container.items[own], list(_turns_of(container.items[number])))
    item = replace(item, references=(*item.references, Reference(b"thmb", (number,))))
    return replace(container, items=container.items | {own: item})


def _unused_number(container: Container) -> int:
    return 1 + max([0, *container.items, *(group.number for group in container.groups)])


def _with_video_found(data: bytes) -> bytes:
    video = re.search(rb"mpvd(?=....ftyp)", data, re.DOTALL)
    return _VIDEO_PLACE.sub(lambda _: video.end().to_bytes(4), data) if video else data
