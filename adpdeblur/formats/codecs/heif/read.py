"""Reading the pictures of a HEIC or AVIF file."""

import struct
from dataclasses import replace

from adpdeblur.formats.codecs.heif import transforms
from adpdeblur.formats.codecs.heif.container import Box, Container
from adpdeblur.formats.codecs.heif.source import Codec, Source, attached, is_alpha, metadata_items, names_of
from adpdeblur.formats.errors import Warn, check_pixel_count, check_size
from adpdeblur.formats.metadata.colour import ColourTag
from adpdeblur.formats.picture import Metadata, Page, Picture
from adpdeblur.formats.samples import spread

_CREDENTIALS = bytes.fromhex("d8fec3d61b0e483c92975828877ec481")  # C2PA's box
_VERSIONS = (b"altr", b"pymd")  # groups whose members all show the same: alternatives, and a pyramid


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
    alphas = [one for one, item in container.items.items() if is_alpha(item) and parts & set(item.targets(b"auxl"))]
    return replace(container.only(parts | container.with_inputs(alphas)), primary=number, after=())


def _colour_box(container: Container, number: int, *kinds: bytes) -> bytes:
    """The picture's own, or that of its tiles."""
    bodies = (container.items[one].find(b"colr", kinds) for one in [number, *sorted(container.with_inputs([number]))])
    return next(filter(None, bodies), b"")[4:]


def _metadata(container: Container, number: int) -> Metadata:
    exif, xmp = (b"" if one is None else container.items[one].data for one in metadata_items(container, number))
    item = container.items[number]
    names = names_of(container, attached(container, {number}))
    if item.find(b"clli") or item.find(b"mdcv"):
        names.append("the HDR light levels")
    return Metadata(
        icc=_colour_box(container, number, b"prof", b"rICC") or None,
        exif=exif[4 + int.from_bytes(exif[:4]) :].removeprefix(b"Exif\0\0") or None,  # after the length of a prefix
        xmp=xmp or None,
        native_name=", ".join(names) or None,
        turn=transforms.orientation_of(item),
    )
