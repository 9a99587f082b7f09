"""Header cards that break the standard, which astropy reads but may refuse to write."""

from typing import Any

from adpdeblur.formats.errors import Warn


def mended(header: Any, warn: Warn) -> Any:
    """A copy whose cards can all be used."""
    usable, lost = list[Any](), list[Any]()
    for card in header.cards:
        try:
            card.verify("silentfix")
            is_usable = str(card.value).isprintable() and card.image.isprintable()
        except Exception:  # astropy's own error, or ValueError
            is_usable = False
        (usable if is_usable else lost).append(card)
    if lost:
        warn(f"the FITS cards {ascii(sorted({card.keyword for card in lost}))[1:-1]} are damaged, and were left out")
    return type(header)(usable, copy=True)
