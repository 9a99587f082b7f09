"""HEIC, through the `heic` extra.

A result keeps its input's chroma subsampling, for the sake of phones' decoders.
"""

import io
from typing import BinaryIO

import numpy as np

from adpdeblur.formats.codecs import heif
from adpdeblur.formats.codecs.heif_container import Container
from adpdeblur.formats.errors import import_extra
from adpdeblur.formats.picture import Page, Picture
from adpdeblur.formats.samples import round_to

# At these qualities, slower presets come no closer to the pixels for their size.
_PRESET, _LOSSLESS = "ultrafast", -1
_QUALITIES = {8: 70, 10: 90, 12: 100}  # by bits; 12 points halve the error
_TILE = 512  # as phones write it, and as their hardware decodes it
_MOST_TILES = 900  # libheif opens no file of over 1000 items
_MODES = {1: "L", 2: "LA", 3: "RGB", 4: "RGBA"}


def read(file: BinaryIO, limit: int) -> Picture:
    return heif.read(file.read(), limit, _CODEC)


def write(pages: list[Page], file: BinaryIO) -> list[str]:
    warnings: list[str] = []
    file.write(heif.write(pages, _CODEC, warnings.append))
    return warnings


def _decode(data: bytes, container: Container) -> tuple[np.ndarray, heif.Coding]:
    image = import_extra("pillow_heif", "heic").open_heif(
        io.BytesIO(data), convert_hdr_to_8bit=False, hdr_to_16bit=False
    )
    samples, bits = np.atleast_3d(np.array(image)), image.info["bit_depth"]
    if image.premultiplied_alpha and image.has_alpha:
        white, cover = 2**bits - 1, samples[..., -1:].clip(1).astype(np.float32)
        samples[..., :-1] = round_to(np.minimum(samples[..., :-1] * (white / cover), white), samples.dtype)
    return samples, heif.Coding(bits, image.info.get("chroma") or 420)


def _encode(samples: np.ndarray, coding: heif.Coding) -> bytes:
    """Chroma is subsampled as the input's was, since few devices decode any other than 4:2:0."""
    (height, width, channels), file = samples.shape, io.BytesIO()
    import_extra("pillow_heif", "heic").encode(
        _MODES[channels] + (f";{coding.bits}" if coding.bits > 8 else ""),
        (width, height),
        samples.tobytes(),
        file,
        quality=_LOSSLESS if coding.is_lossless else _QUALITIES[coding.bits],
        chroma=444 if coding.is_lossless else coding.chroma,
        enc_params={"preset": _PRESET},
        tile_size=_TILE if 4 * _TILE**2 < width * height < _MOST_TILES * _TILE**2 / 2 else 0,
        save_nclx_profile=True,
        color_primaries=coding.codes[0],
        transfer_characteristics=coding.codes[1],
        matrix_coefficients=coding.codes[2],
        full_range_flag=1,
    )
    return file.getvalue()


_CODEC = heif.Codec("heic", (b"hvc1", b"grid", b"iden", b"iovl"), 10, _decode, _encode)
