"""Writing HEIC or AVIF: each page is encoded alone, and takes the place of its picture among the input's items."""

import re
from dataclasses import replace

import numpy as np

from adpdeblur.formats.codecs.heif import transforms
from adpdeblur.formats.codecs.heif.container import Box, Container, Item, Reference
from adpdeblur.formats.codecs.heif.source import XMP_LABEL, Codec, Coding, attached, is_alpha, metadata_items, names_of
from adpdeblur.formats.errors import Warn
from adpdeblur.formats.metadata import xmp
from adpdeblur.formats.metadata.previews import shrunk
from adpdeblur.formats.picture import Metadata, Page
from adpdeblur.formats.samples import Levels, by_strips

_THUMBNAIL_SIDE = 320
# The properties that describe the old encoding.
_OF_THE_ENCODING = {b"hvcC", b"av1C", b"a1lx", b"a1op", b"lsel", b"ispe", b"pixi", b"colr", *transforms.KINDS}
_BT2020, _BT601 = 9, 6  # codes of primaries, and of the matrices that go with them
_VIDEO_PLACE = re.compile(rb"(?<=MotionPhoto_Datampv2)....", re.DOTALL)  # Samsung's offset in the file


def write(pages: list[Page], codec: Codec, warn: Warn) -> bytes:
    source = pages[0].metadata.native
    container, numbers = source.container if source else None, []
    for page in pages:
        coding = _coding(page, codec, warn)
        encoded = _encoded(page.samples, page.metadata, coding, codec)
        container = container or replace(encoded, items={}, groups=())
        number = page.metadata.native.number if source else _unused_number(container)
        container = _with_metadata(_with_picture(container, number, encoded), number, page)
        numbers.append(number)
    assert container is not None
    kept = attached(container, set(numbers))
    if pages[0].is_cropped:
        if lost := names_of(container, kept):
            warn(f"{', '.join(lost)} did not fit the crop, and had to be left out")
        described = [one for number in numbers for one in metadata_items(container, number) if one is not None]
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


def _encoded(samples: np.ndarray, metadata: Metadata, coding: Coding, codec: Codec) -> Container:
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
        if own == encoded.primary or is_alpha(item):
            item = _with_properties(item, list(transforms.turns_of(old)))
        items[numbers[own]] = replace(item, references=tuple(references))
    return replace(container, items=items)


def _with_properties(item: Item, more: list[Box]) -> Item:
    """Those that transform the picture must come last."""
    return replace(
        item, properties=tuple(sorted([*item.properties, *more], key=lambda box: box.kind in transforms.KINDS))
    )


def _brands(container: Container, encoded: Container) -> bytes:
    """The encoder's, which name the new profile, and those that announce a gain map."""
    marks = [b"MiHE"] if b"MiHE" in container.brands else []
    marks += [b"tmap"] if any(item.kind == b"tmap" for item in container.items.values()) else []
    return encoded.brands + b"".join(marks)


def _with_metadata(container: Container, number: int, page: Page) -> Container:
    metadata, items = page.metadata, dict(container.items)
    packet = metadata.xmp and (xmp.without(metadata.xmp, xmp.ATTACHMENTS) if page.is_cropped else metadata.xmp)
    exif = metadata.exif and (6).to_bytes(4) + b"Exif\0\0" + metadata.exif
    blanks = [Item(b"Exif", b""), Item(b"mime", b"", XMP_LABEL)]
    for own, data, blank in zip(metadata_items(container, number), [exif, packet], blanks, strict=True):
        if data and own is None:
            references = (Reference(b"cdsc", (number,)),)
            own = _unused_number(replace(container, items=items))
            items[own] = replace(blank, data=data, is_hidden=True, references=references)
        elif data and own is not None:
            items[own] = replace(items[own], data=data)
    return replace(container, items=items)


def _with_thumbnail(container: Container, number: int, page: Page, codec: Codec) -> Container:
    coding = replace(_coding(page, codec, lambda _: None), bits=8)
    encoded = _encoded(np.atleast_3d(shrunk(page, _THUMBNAIL_SIDE)), page.metadata, coding, codec)
    own = _unused_number(container)
    container = _with_picture(container, own, encoded)
    item = _with_properties(container.items[own], list(transforms.turns_of(container.items[number])))
    item = replace(item, references=(*item.references, Reference(b"thmb", (number,))))
    return replace(container, items=container.items | {own: item})


def _unused_number(container: Container) -> int:
    return 1 + max([0, *container.items, *(group.number for group in container.groups)])


def _with_video_found(data: bytes) -> bytes:
    video = re.search(rb"mpvd(?=....ftyp)", data, re.DOTALL)
    return _VIDEO_PLACE.sub(lambda _: video.end().to_bytes(4), data) if video else data
