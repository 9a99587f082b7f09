"""Checking the cards that say how large each unit is. astropy trusts them, and a negative size leads it in a circle."""

import math
import re
from typing import BinaryIO

from adpdeblur.formats.errors import Damaged
from adpdeblur.formats.streams import read_at, size_of

BLOCK, _CARD = 2880, 80
_SIZE_CARD = re.compile(
    rb"\s*(?:HIERARCH\s+)?(Z?BITPIX|Z?NAXIS\d*|Z?[PG]COUNT|TFIELDS|ZTILE\d+|THEAP)\s*=([^/]*)", re.I
)
_MOST = {"NAXIS": 999, "ZNAXIS": 999, "TFIELDS": 999}  # by the standard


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
        if match := _SIZE_CARD.match(card):
            key, text = match[1].decode().upper(), match[2].decode("ascii", "replace").strip()
            if not _is_sound(key, text) or cards.setdefault(key, int(text)) != int(text):
                raise Damaged(f"a header says {key} = {ascii(text)[1:-1]}")
    return cards, file.tell() + -file.tell() % BLOCK


def _is_sound(key: str, text: str) -> bool:
    if not re.fullmatch(r"[-+]?\d+", text):
        return False
    if key.endswith("BITPIX"):
        return int(text) in (8, 16, 32, 64, -32, -64)
    return key.startswith("ZTILE") <= int(text) <= _MOST.get(key, math.inf)
