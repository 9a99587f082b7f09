"""Animated PNG. Each frame is read as it is shown, and written whole."""

import io
import itertools
import struct
from collections.abc import Iterator, Sequence
from fractions import Fraction

import imagecodecs
import numpy as np

from adpdeblur.formats.codecs.png.chunks import SIGNATURE, Chunk, packed, write_chunk
from adpdeblur.formats.errors import Damaged
from adpdeblur.formats.picture import Page
from adpdeblur.formats.samples import full_scale, rounded

# Its number, width, height, left, top, duration as a fraction, what becomes of it, and whether it is laid over.
_CONTROL = struct.Struct(">5I2H2B")
_CLEARED, _UNDONE = 1, 2
_LARGEST_TERM = 65535


def read_frames(chunks: Sequence[Chunk]) -> Iterator[tuple[np.ndarray, float]]:
    """Each frame's samples, H×W×C with alpha last, and the seconds for which it is shown."""
    header = bytes(chunks[0][1])
    palette = [chunk for chunk in chunks if chunk[0] in (b"PLTE", b"tRNS")]
    starts = [at for at, (kind, _) in enumerate(chunks) if kind == b"fcTL"]
    canvas = None
    for start, stop in itertools.pairwise([*starts, len(chunks)]):
        _, width, height, left, top, ticks, per_second, disposal, is_over = _CONTROL.unpack(chunks[start][1])
        columns, rows = struct.unpack_from(">II", header)
        if left + width > columns or top + height > rows:
            raise Damaged("a frame reaches past the picture")
        data = [
            (b"IDAT", body[4:] if kind == b"fdAT" else body)
            for kind, body in chunks[start:stop]
            if kind in (b"IDAT", b"fdAT")
        ]
        patch = _decoded([(b"IHDR", struct.pack(">II", width, height) + header[8:]), *palette, *data])
        if canvas is None:
            canvas = np.zeros((rows, columns, patch.shape[2]), patch.dtype)
        window, shown = np.s_[top : top + height, left : left + width], canvas.copy()
        shown[window] = _over(patch, shown[window]) if is_over else patch
        yield shown, ticks / (per_second or 100)
        if disposal != _UNDONE:
            canvas[window] = 0 if disposal == _CLEARED else shown[window]


def frame_chunks(pages: list[Page]) -> Iterator[Chunk]:
    yield b"acTL", struct.pack(">II", len(pages), pages[0].metadata.plays)
    numbers = itertools.count()
    for index, page in enumerate(pages):
        seconds = min(page.metadata.duration or 0, _LARGEST_TERM)
        duration = Fraction(seconds).limit_denominator(int(_LARGEST_TERM / max(seconds, 1)))
        yield b"fcTL", _CONTROL.pack(next(numbers), *page.size, 0, 0, *duration.as_integer_ratio(), 0, 0)
        for body in packed(page.samples):
            yield (b"IDAT", body) if index == 0 else (b"fdAT", next(numbers).to_bytes(4) + body)


def _decoded(chunks: list[Chunk]) -> np.ndarray:
    """With alpha, since a frame may leave the picture bare."""
    file = io.BytesIO()
    file.write(SIGNATURE)
    for kind, body in [*chunks, (b"IEND", b"")]:
        write_chunk(file, kind, body)
    samples = np.atleast_3d(imagecodecs.png_decode(file.getvalue()))
    if samples.shape[2] in (2, 4):
        return samples
    return np.dstack([samples, np.full(samples.shape[:2], full_scale(samples.dtype), samples.dtype)])


def _over(upper: np.ndarray, lower: np.ndarray) -> np.ndarray:
    opaque = full_scale(upper.dtype)
    above = upper[..., -1:] / opaque
    below = lower[..., -1:] / opaque * (1 - above)
    cover = above + below
    colour = (above * upper[..., :-1] + below * lower[..., :-1]) / np.where(cover > 0, cover, 1)
    return rounded(np.dstack([colour, cover * opaque]), upper.dtype)
