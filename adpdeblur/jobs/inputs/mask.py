"""`--mask` and `--only FILE`: pictures whose black places are left alone.

In a drawing with one dark shade, black is what is darker than a third of the brightest value, which allows for JPEG.
In a painted copy of the picture it is what is darker than 1/64 of that, so that the picture's own shadows stay.
"""

import hashlib
import math
import zlib
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from adpdeblur.errors import InputError
from adpdeblur.formats import Page, Picture, read_picture
from adpdeblur.formats.samples import full_scale
from adpdeblur.jobs.inputs.pipes import Pipes

# As shares of the mask's brightest value.
_BLACK = 1 / 64  # below one count for whole numbers under 64, so that a label of 1 is not black
_DARK = 1 / 3  # JPEG's ripple beside an edge stays under this
_ONE_SHADE = 1 / 12


@dataclass(frozen=True)
class Mask:
    """Read once for a whole batch, and packed, since it travels with each job."""

    path: Path
    shapes: list[tuple[int, ...]]
    packed_pages: list[bytes]
    ignored: float  # the share of its pixels

    @property
    def facts(self) -> dict[str, object]:
        """For the metrics. The checksum shows when the file has been painted on since."""
        return {"ignored": self.ignored, "checksum": hashlib.sha256(b"".join(self.packed_pages)).hexdigest()[:16]}

    @property
    def warnings(self) -> list[str]:
        return [] if self.ignored else [f"--mask {self.path} has no black place, so nothing was ignored"]

    def laid_on(self, picture: Picture) -> list[np.ndarray]:
        """For each page, true where it is to be restored. A mask of one page serves them all."""
        if len(self.shapes) not in (1, len(picture.pages)):
            raise InputError(
                f"--mask {self.path} has {len(self.shapes)} pages and the input {len(picture.pages)}; "
                "give one page, or one for each"
            )
        pages = [
            np.unpackbits(np.frombuffer(zlib.decompress(packed), np.uint8), count=math.prod(shape)).reshape(shape) > 0
            for shape, packed in zip(self.shapes, self.packed_pages, strict=True)
        ] * (len(picture.pages) // len(self.shapes))
        for seen, page in zip(pages, picture.pages, strict=True):
            _check_size(f"--mask {self.path}", seen.shape, page.pixels.shape[:2])
        return pages


def read_mask(path: Path, pipes: Pipes) -> Mask:
    try:
        levels = [_brightness(page) for page in read_picture(path, pipes.content(path)).pages]
    except InputError as error:
        raise InputError(f"--mask {error}") from error
    black = _black_level(np.concatenate([page.ravel() for page in levels]))
    pages = [page > black for page in levels]
    if not any(page.any() for page in pages):
        raise InputError(f"--mask {path}: is black everywhere, which leaves nothing to restore; make that part white")
    ignored = 1 - sum(map(np.count_nonzero, pages)) / sum(page.size for page in pages)
    packed = [zlib.compress(np.packbits(page).tobytes()) for page in pages]
    return Mask(path, [page.shape for page in pages], packed, float(ignored))


@dataclass(frozen=True)
class OnlyFile:
    """A share from 0 to 255 for each pixel, packed as a mask is."""

    path: Path
    shape: tuple[int, ...]
    packed: bytes

    def laid_on(self, size: tuple[int, int]) -> np.ndarray:
        _check_size(f"--only {self.path}", self.shape, size[::-1])
        return np.frombuffer(zlib.decompress(self.packed), np.uint8).reshape(self.shape)


def read_only_file(path: Path, pipes: Pipes) -> OnlyFile:
    try:
        page = read_picture(path, pipes.content(path)).pages[0]
    except InputError as error:
        raise InputError(f"--only {error}") from error
    levels, white = _brightness(page), full_scale(page.pixels.dtype)
    brightest = float(levels.max())
    if brightest <= 0:
        raise InputError(f"--only {path}: is black everywhere, which leaves nothing to restore; make that part white")
    # Labels, and floats on another scale, are taken by their largest.
    shares = levels / np.float32(white if _BLACK * white < brightest <= white else brightest)
    shares = np.rint(255 * shares * (shares > _BLACK)).astype(np.uint8)
    return OnlyFile(path, shares.shape, zlib.compress(shares.tobytes()))


def _check_size(name: str, own: tuple[int, ...], wanted: tuple[int, ...]) -> None:
    if own != wanted:
        sizes = [f"{shape[0]} samples" if len(shape) == 1 else f"{shape[1]}×{shape[0]}" for shape in (own, wanted)]
        remedy = "turn it the way the input is displayed" if own == wanted[::-1] else "give one of the input's size"
        raise InputError(f"{name} is {sizes[0]} and the input {sizes[1]}; {remedy}")


def _brightness(page: Page) -> np.ndarray:
    """Of the brightest channel, so that pure blue is not taken for black."""
    values = page.pixels if page.gaps is None else np.where(page.gaps, 0, page.pixels)
    values = np.nan_to_num(values if values.ndim == 1 else values.max(2), posinf=1, neginf=0)
    if page.alpha is None or page.alpha.min() == full_scale(page.alpha.dtype):
        return values
    white = full_scale(values.dtype)
    cover = page.alpha / np.float32(full_scale(page.alpha.dtype))
    # Black strokes on a clear layer mark what to ignore. In any other mask the holes do, as they do in an input.
    are_strokes = (values[cover > 0.5 * cover.max()] < _DARK * white).all()
    return values * cover + (white if are_strokes else 0) * (1 - cover)


def _black_level(values: np.ndarray) -> float:
    """A drawing's one dark shade is its black, however it was saved. A painted photograph keeps its shadows."""
    brightest = max(float(values.max()), 0)
    dark = values[values <= _DARK * brightest]
    are_labels = values.dtype.kind != "f" and _BLACK * brightest < 1
    is_drawing = dark.size and float(np.percentile(dark, 80)) - float(dark.min()) <= _ONE_SHADE * brightest
    return brightest * (_DARK if is_drawing and not are_labels else _BLACK)
