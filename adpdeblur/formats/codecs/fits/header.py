"""The cards of a FITS header: what they say of sizes, values and axes, and keeping them true."""

import math
import re
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from adpdeblur.formats.errors import Damaged, Warn
from adpdeblur.formats.scenes import Scene
from adpdeblur.formats.streams import read_at, size_of

BLOCK, _CARD = 2880, 80
_SIZE_CARD = re.compile(
    rb"\s*(?:HIERARCH\s+)?(Z?BITPIX|Z?NAXIS\d*|Z?[PG]COUNT|TFIELDS|ZTILE\d+|THEAP)\s*=([^/]*)", re.I
)
_MOST = {"NAXIS": 999, "ZNAXIS": 999, "TFIELDS": 999}  # by the standard

# The cards that get new values. Without its "=", a card is a remark to astropy, and cannot be given one.
_RENEWED = re.compile(r"DATAM(IN|AX)|BSCALE|BZERO|BLANK|EXTEND|(CRPIX|LTV|CNPIX)\d\w?|[XY]BAYROFF|BAYERPAT|COLORTYP")

_NOT_DEPTH = ("STOKES", "COMPLEX", "TIME", "UTC", "TAI", "MJD", "CHAN", "COLO", "RGB", "FILTER", "BAND")

_AXIS_CARD = re.compile(r"(?:CRPIX|CRVAL|CTYPE|CDELT)[12]([A-Z]?)")  # the letter names one of several systems
_SECTION = re.compile(r"\[\s*(\d+):(\d+)\s*,\s*(\d+):(\d+)\s*\]")
_SECTION_KEYS = ("DATASEC", "TRIMSEC", "BIASSEC")  # in the image's own pixels
_DETECTOR_KEYS = ("CCDSEC", "DETSEC", "AMPSEC")
_DISTORTION_KEYS = ("CPDIS1", "CPDIS2", "D2IMDIS1", "D2IMDIS2", "D2IMFILE")


# Sizes. astropy trusts them, and a negative one leads it in a circle


def check_structure(file: BinaryIO) -> None:
    start, size = 0, size_of(file)
    while start == 0 or read_at(file, start, 8) == b"XTENSION":
        cards, start = _size_cards(file, start)
        sides = [cards.get(f"NAXIS{axis + 1}", 0) for axis in range(cards.get("NAXIS", 0))]
        if sides and not sides[0] and cards.get("PCOUNT"):  # random groups
            sides[0] = 1
        count = cards.get("GCOUNT", 1) * (cards.get("PCOUNT", 0) + math.prod(sides)) if sides else 0
        length = abs(cards.get("BITPIX", 8)) // 8 * count
        start += length + -length % BLOCK
        if start - size >= BLOCK:  # some programs leave out the last padding
            raise Damaged("a header announces more data than the file holds")
    file.seek(0)


def _size_cards(file: BinaryIO, start: int) -> tuple[dict[str, int], int]:
    """And where the header ends."""
    cards: dict[str, int] = {}
    file.seek(start)
    while not re.match(rb"END\b(?![-_])", card := file.read(_CARD)):
        if not card:
            raise Damaged("a header has no end")
        match = _SIZE_CARD.match(card)
        if match:
            key, text = match[1].decode().upper(), match[2].decode("ascii", "replace").strip()
            if not _is_sound(key, text) or cards.setdefault(key, int(text)) != int(text):
                raise Damaged(f"a header says {key} = {ascii(text)[1:-1]}")
    return cards, file.tell() + -file.tell() % BLOCK


def _is_sound(key: str, text: str) -> bool:
    if not re.fullmatch(r"[-+]?\d+", text):
        return False
    if key.endswith("BITPIX"):
        return int(text) in (8, 16, 32, 64, -32, -64)
    least = 1 if key.startswith("ZTILE") else 0
    return least <= int(text) <= _MOST.get(key, math.inf)


# Cards that break the standard, which astropy reads but may refuse to write


def mend_cards(header: Any, warn: Warn) -> Any:
    """A copy whose cards can all be used."""
    usable, lost = list[Any](), list[Any]()
    for card in header.cards:
        try:
            card.verify("silentfix")
            is_usable = str(card.value).isprintable() and card.image.isprintable()
            is_usable &= "=" in card.image[:10] or not _RENEWED.fullmatch(card.keyword)
        except Exception:  # astropy's own error, or ValueError
            is_usable = False
        (usable if is_usable else lost).append(card)
    if lost:
        warn(f"the FITS cards {ascii(sorted({card.keyword for card in lost}))[1:-1]} are damaged, and were left out")
    return type(header)(usable, copy=True)


# Stored numbers and their values. astropy would turn every image with BLANK into floats


def to_physical(stored: np.ndarray, header: Any) -> tuple[np.ndarray, int | None]:
    """The values, and the one that marks a blank among whole numbers."""
    stored = stored.astype(stored.dtype.newbyteorder("="), copy=False)
    scale, zero, blank = header.get("BSCALE", 1), header.get("BZERO", 0), header.get("BLANK")
    if stored.dtype.kind == "f" or not isinstance(blank, int):
        blank = None
    if (scale, zero) == (1, 0):
        return stored, blank
    if stored.dtype.kind != "f" and (scale, zero) == (1, _zero(_other_sign(stored.dtype))):
        return _with_other_sign(stored), None if blank is None else blank + int(zero)
    values = (stored * float(scale) + float(zero)).astype(np.result_type(stored.dtype, np.float32))
    return values if blank is None else np.where(stored == blank, np.nan, values), None


def to_stored(values: np.ndarray, blank: float | None, header: Any) -> np.ndarray:
    """The numbers to store. `header` gets the cards that go with them."""
    zero = _zero(values.dtype)
    cards = {"BSCALE": 1, "BZERO": zero}
    header.update({key: value for key, value in cards.items() if header.get(key, None if zero else value) != value})
    if blank is not None:
        header["BLANK"] = int(blank) - zero
    elif values.dtype.kind == "f":
        header.remove("BLANK", ignore_missing=True)
    if zero:
        return _with_other_sign(values)
    return values.astype(np.float32) if values.dtype == np.float16 else values


def _zero(dtype: np.dtype) -> int:
    """FITS has unsigned bytes and signed wider integers. The others are stored with this offset."""
    if dtype == np.int8:
        return -128
    return 1 << 8 * dtype.itemsize - 1 if dtype.kind == "u" and dtype.itemsize > 1 else 0


def _other_sign(dtype: np.dtype) -> np.dtype:
    return np.dtype(f"{'i' if dtype.kind == 'u' else 'u'}{dtype.itemsize}")


def _with_other_sign(values: np.ndarray) -> np.ndarray:
    return (values.view(f"u{values.itemsize}") ^ (1 << 8 * values.itemsize - 1)).view(_other_sign(values.dtype))


# Axes


def scene_of(header: Any, leading: tuple[int, ...]) -> Scene:
    """`leading` are the sides beyond a plane, with NAXIS3 last. A single one is depth, whatever it is called."""
    sides = {number: side for number, side in enumerate(reversed(leading), 3) if side > 1}
    kinds = {number: str(header.get(f"CTYPE{number}", "")).strip().upper() for number in sides}
    named = [number for number, kind in kinds.items() if kind in ("Z", "DEPTH", "FOCUS")]
    possible = named or [number for number, kind in kinds.items() if not kind.startswith(_NOT_DEPTH)]
    depth = (possible or [*sides, 3])[0]
    guess = f"its header does not say which axis is depth, so NAXIS{depth} was taken; name it with CTYPEn = 'Z'"
    axes = "".join("Z" if number == depth else "T" for number in reversed(sides))
    pages = np.arange(np.prod(leading, dtype=int)).reshape([*sides.values()][::-1])
    return Scene.of(pages, axes, guess=guess if len(sides) > 1 and len(possible) != 1 else "")


# Crops


class Window(NamedTuple):
    """In stored pixels, from 0."""

    columns: slice
    rows: slice


def crop_header(header: Any, window: Window, warn: Warn) -> None:
    systems = {match[1] for match in map(_AXIS_CARD.fullmatch, header) if match}
    for axis, span in enumerate(window, 1):
        if not span.start:
            continue
        for key in [f"CRPIX{axis}{system}" for system in sorted(systems)]:
            header[key] = _number(header, key) - span.start
        if f"LTV{axis}" in header or f"LTM{axis}_{axis}" in header:  # IRAF's physical coordinates
            header[f"LTV{axis}"] = _number(header, f"LTV{axis}") - span.start
        if f"CNPIX{axis}" in header:  # the corner on a Digitized Sky Survey plate
            header[f"CNPIX{axis}"] = int(_number(header, f"CNPIX{axis}")) + span.start
    for key in _SECTION_KEYS:
        match = _SECTION.fullmatch(str(header.get(key, "")).strip())
        if match:
            section = _crop_section([int(number) for number in match.groups()], window)
            if section:
                header[key] = section
            else:
                header.remove(key)
                warn(f"{key} lies outside the crop, and was left out")
    stale = [key for key in (*_DETECTOR_KEYS, *_DISTORTION_KEYS) if key in header]
    if stale:
        warn(f"{', '.join(stale)} in the FITS header still refer to the whole image")


def _number(header: Any, key: str) -> float:
    """Some programs write numbers as text. What is no number counts as absent, and so as 0."""
    try:
        return float(header[key])
    except (KeyError, TypeError, ValueError):
        return 0.0


def _crop_section(bounds: list[int], window: Window) -> str | None:
    parts = []
    for ends, span in zip((bounds[:2], bounds[2:]), window, strict=True):
        first, last = max(min(ends), span.start + 1), min(max(ends), span.stop)
        if first > last:
            return None
        parts.append(f"{first - span.start}:{last - span.start}")
    return f"[{','.join(parts)}]"
