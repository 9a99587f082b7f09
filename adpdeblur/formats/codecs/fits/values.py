"""Between stored numbers and the values that they stand for. astropy would turn every image with BLANK into floats."""

from typing import Any

import numpy as np


def physical(stored: np.ndarray, header: Any) -> tuple[np.ndarray, int | None]:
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


def storable(values: np.ndarray, blank: float | None, header: Any) -> np.ndarray:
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
