"""AVIF, through imagecodecs, since Pillow cuts it to 8 bits. The result of an animation is a PNG."""

import io
import re
from dataclasses import replace
from typing import BinaryIO

import imagecodecs
import numpy as np

from adpdeblur.formats.codecs import heif, pillow
from adpdeblur.formats.codecs.heif_container import Container, boxes
from adpdeblur.formats.metadata.colour import ColourTag
from adpdeblur.formats.metadata.orientation import turn_pixels
from adpdeblur.formats.picture import Page, Picture, as_animation
from adpdeblur.formats.samples import spread

_QUALITY, _LOSSLESS, _SPEED = 95, 100, 9


def read(file: BinaryIO, limit: int) -> Picture:
    data = file.read()
    tracks = next((box.body for box in boxes(data) if box.kind == b"moov"), None)
    return heif.read(data, limit, _CODEC) if tracks is None else _read_animation(data, tracks, limit)


def write(pages: list[Page], file: BinaryIO) -> list[str]:
    warnings: list[str] = []
    file.write(heif.write(pages, _CODEC, warnings.append))
    return warnings


def _decode(data: bytes, container: Container) -> tuple[np.ndarray, heif.Coding]:
    configurations = (container.items[one].find(b"av1C") for one in container.with_inputs([container.primary]))
    samples = np.atleast_3d(imagecodecs.avif_decode(data, index=0))
    coding = heif.Coding(_bits(next(filter(None, configurations))))
    return heif.apply_transforms(samples, container.items[container.primary].properties), coding


def _encode(samples: np.ndarray, coding: heif.Coding) -> bytes:
    """Without chroma subsampling, which would blur again what was restored."""
    primaries, transfer, matrix = coding.codes
    encoded = imagecodecs.avif_encode(
        samples,
        level=_LOSSLESS if coding.is_lossless else _QUALITY,
        speed=_SPEED,
        bitspersample=coding.bits,
        pixelformat="444",
        primaries=primaries,
        transfer=transfer,
        matrix=matrix,
    )
    return bytes(encoded)


def _bits(configuration: bytes) -> int:
    """By the two flags in AV1's configuration."""
    return {0x40: 10, 0x60: 12}.get(configuration[2] & 0x60, 8)


def _read_animation(data: bytes, tracks: bytes, limit: int) -> Picture:
    """Pillow knows the timing and the metadata."""
    with pillow.open_image(io.BytesIO(data), limit) as image:
        frames = pillow.to_frames(image, limit)
    bits = _bits(tracks.partition(b"av1C")[2])
    if bits > 8:
        deep = imagecodecs.avif_decode(data).reshape(len(frames), image.height, image.width, -1)
        for index, (page, seconds) in enumerate(frames):
            samples = turn_pixels(spread(deep[index], bits), page.metadata.turn)
            frames[index] = Page.from_samples(samples, replace(page.metadata, bits=bits)), seconds
    codes = re.search(rb"colrnclx\0(.)\0(.)", tracks, re.DOTALL)
    colour = ColourTag.of_codes(codes[1][0], codes[2][0]) if codes and not frames[0][0].metadata.icc else None
    warnings = ["its sound could not be kept"] if re.search(rb"hdlr\0{8}soun", tracks) else []
    return Picture(as_animation(frames, plays=0), "avif", warnings).with_metadata(colour=colour)


_CODEC = heif.Codec("avif", (b"av01", b"grid"), 12, _decode, _encode)
