"""Header cards that break the standard, which astropy reads but may refuse to write."""

import re
from typing import Any

from adpdeblur.formats.errors import Warn

# The cards that get new values. Without its "=", a card is a remark to astropy, and cannot be given one.
_RENEWED = re.compile(r"DATAM(IN|AX)|BSCALE|BZERO|BLANK|EXTEND|(CRPIX|LTV|CNPIX)\d\w?|[XY]BAYROFF|BAYERPAT|COLORTYP")


def mended(header: Any, warn: Warn) -> Any:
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
