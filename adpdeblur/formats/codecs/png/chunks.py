"""The chunks of a PNG stream, and its pixels as chunks."""

import struct
import zlib
from collections.abc import Iterator
from typing import BinaryIO

import imagecodecs
import numpy as np

from adpdeblur.formats.samples import strips

SIGNATURE = b"\x89PNG\r\n\x1a\n"
_SUB_FILTER = 1
_CHUNK_BYTES = 1 << 20

Chunk = tuple[bytes, bytes | memoryview]  # its kind and its body


def read_chunks(data: memoryview) -> Iterator[tuple[bytes, memoryview]]:
    at = len(SIGNATURE)
    while at + 12 <= len(data):
        length, kind = struct.unpack_from(">I4s", data, at)
        if kind == b"IEND":
            return
        yield kind, data[at + 8 : at + 8 + length]
        at += length + 12


def write_chunk(file: BinaryIO, kind: bytes, body: bytes | memoryview) -> None:
    file.write(struct.pack(">I4s", len(body), kind))
    file.write(body)
    file.write(struct.pack(">I", zlib.crc32(body, zlib.crc32(kind))))


def packed(samples: np.ndarray) -> list[memoryview]:
    """The bodies of the chunks that hold H×W×C samples."""
    stream = memoryview(imagecodecs.deflate_encode(_filtered(samples), level=1))
    return [stream[start : start + _CHUNK_BYTES] for start in range(0, len(stream), _CHUNK_BYTES)]


def _filtered(samples: np.ndarray) -> bytearray:
    """Every pixel less its left neighbour. Trying all five filters takes most of an encoder's time and gains little."""
    step = samples.shape[2] * samples.itemsize
    buffer = bytearray(len(samples) + samples.nbytes)
    lines = np.frombuffer(buffer, np.uint8).reshape(len(samples), -1)
    lines[:, 0] = _SUB_FILTER
    for rows in strips(samples):
        raw = samples[rows].astype(samples.dtype.newbyteorder(">"), copy=False)
        raw = raw.reshape(len(raw), -1).view(np.uint8)
        lines[rows, 1 : 1 + step] = raw[:, :step]
        np.subtract(raw[:, step:], raw[:, :-step], out=lines[rows, 1 + step :])
    return buffer
