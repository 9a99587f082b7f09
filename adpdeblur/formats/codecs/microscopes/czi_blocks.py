"""The subblocks of a CZI file. This is all that differs between czifile's releases.

The layouts are those of libCZI's documentation.
"""

import re
import struct
import uuid
from collections.abc import Callable
from datetime import datetime
from typing import Any, BinaryIO, NamedTuple

import imagecodecs
import numpy as np

from adpdeblur.formats.errors import Damaged, Refusal
from adpdeblur.formats.scenes import Stamp, finite
from adpdeblur.formats.streams import read_at, size_of

EXPORT = "export it from ZEN as OME-TIFF"

_NONE, _JPEG, _LZW, _JPEG_XR, _ZSTD, _ZSTD_WITH_HEADER = 0, 1, 2, 4, 5, 6
_VALID_PIXELS = uuid.UUID("CBE3EA67-5BFC-492B-A16A-ECE378031448").bytes_le
_TAG = re.compile(rb"<(AcquisitionTime|Stage[XY]Position|FocusPosition)>([^<]*)")


class Block(NamedTuple):
    scene: int
    tile: int  # later ones lie on top
    pixel_type: str
    spans: dict[str, range]  # as shown, by axis, with the samples of a colour last
    stored: tuple[int, int]  # the height and width of its pixels, which a level of a pyramid has fewer of
    segment: Callable[[], Any]  # czifile's view of it in the file
    decode: Callable[[Any], np.ndarray]  # from the segment

    @property
    def scale(self) -> tuple[float, float]:
        """The height and width of a stored pixel, in shown ones."""
        return len(self.spans["Y"]) / self.stored[0], len(self.spans["X"]) / self.stored[1]


def block_of(entry: Any, czi: Any) -> Block:
    """From an entry of czifile's directory."""
    if not hasattr(entry, "dims"):
        return _block_of_2019(entry)
    spans = dict(zip(entry.dims, map(range, entry.start, entry.stop), strict=True))
    stored = dict(zip(entry.dims, entry.stored_shape, strict=True))
    return Block(
        scene=max(entry.scene_index, 0),
        tile=entry.mosaic_index,
        pixel_type=str(entry.pixel_type),
        spans=spans,
        stored=(stored["Y"], stored["X"]),
        segment=lambda: entry.read_segment_data(czi),
        decode=lambda segment: segment.data(),
    )


def _block_of_2019(entry: Any) -> Block:
    """The last release for Python 3.11. Its S is the scene, and its 0 the samples."""
    spans = {axis: range(at, at + side) for axis, at, side in zip(entry.axes, entry.start, entry.shape, strict=True)}
    stored = dict(zip(entry.axes, entry.stored_shape, strict=True))
    scene = spans.pop("S", range(1)).start
    spans["S"] = spans.pop("0")
    return Block(
        scene=scene,
        tile=entry.mosaic_index or 0,
        pixel_type=str(entry.pixel_type),
        spans=spans,
        stored=(stored["Y"], stored["X"]),
        segment=entry.data_segment,
        decode=_decode_in_2019,
    )


def _decode_in_2019(segment: Any) -> np.ndarray:
    """That release lacks zstd, which is ZEN's usual compression, and its LZW fails under NumPy 2."""
    if segment.compression in (_NONE, _JPEG, _JPEG_XR):
        samples = segment.data(resize=False)
        return samples[..., ::-1] if segment.compression == _JPEG else samples  # it takes JPEG's colours for BGR
    if segment.compression not in (_LZW, _ZSTD, _ZSTD_WITH_HEADER):
        raise Refusal(f"its compression is not read; {EXPORT}")
    data, dtype = segment.data(raw=True), np.dtype(segment.dtype).base
    size = int(np.prod(segment.stored_shape)) * dtype.itemsize
    header = data[: data[0]] if segment.compression == _ZSTD_WITH_HEADER else b""
    decode = imagecodecs.lzw_decode if segment.compression == _LZW else imagecodecs.zstd_decode
    plain = np.frombuffer(decode(data[len(header) :], out=size), np.uint8)
    if header == b"\3\1\1" and dtype.itemsize == 2:  # all the low bytes come before all the high ones
        plain = plain.reshape(2, -1).T.ravel()
    samples = plain.view(dtype).reshape(segment.stored_shape)
    return samples[..., [2, 1, 0, 3][: samples.shape[-1]]] if samples.shape[-1] >= 3 else samples  # from BGR


def segment_of(block: Block, file: BinaryIO) -> Any:
    """czifile makes room for whatever sizes a segment claims, so they are checked first."""
    segment = block.segment()
    sizes = segment.metadata_size, segment.data_size, segment.attachment_size
    if min(sizes) < 0 or segment.data_offset + segment.data_size + segment.attachment_size > size_of(file):
        raise Damaged("a block of pixels reaches past its end")
    return segment


def valid_pixels(block: Block, segment: Any, file: BinaryIO) -> np.ndarray | None:
    """H×W as stored, if the block has a mask. What a mask does not cover is not valid."""
    chunks = read_at(file, segment.data_offset + segment.data_size, segment.attachment_size)
    start = chunks.find(_VALID_PIXELS) + 20  # past the chunk's name and size
    if start < 20:
        return None
    width, height, layout, stride = struct.unpack_from("<4I", chunks, start)
    if layout != 0:
        return None
    rows = np.frombuffer(chunks, np.uint8, height * stride, start + 16).reshape(height, stride)
    bits = np.unpackbits(rows, axis=1)[: block.stored[0], : min(width, block.stored[1])]
    valid = np.zeros(block.stored, bool)
    valid[: len(bits), : bits.shape[1]] = bits
    return valid


def stamp_of(segment: Any, file: BinaryIO) -> Stamp:
    """Its time counts from 1970."""
    notes = read_at(file, segment.data_offset - segment.metadata_size, segment.metadata_size)
    tags = {key.decode(): value.decode(errors="replace") for key, value in _TAG.findall(notes)}
    try:
        time = datetime.fromisoformat(tags.get("AcquisitionTime", "")).timestamp()
    except (ValueError, OverflowError, OSError):
        time = np.nan
    x, y, z = (finite(tags.get(key)) for key in ("StageXPosition", "StageYPosition", "FocusPosition"))
    return Stamp(time, x, y, z)
