"""GeoTIFF's and GDAL's tags."""

import re
from dataclasses import replace

import numpy as np

from adpdeblur.formats.errors import Warn
from adpdeblur.formats.metadata.directories import DOUBLE, Dialect, Entry, find
from adpdeblur.formats.picture import Page

_SCALE, _TIE_POINTS, _MATRIX, _RPC, GDAL_METADATA, NO_DATA = 33550, 33922, 34264, 50844, 42112, 42113
TAGS = {_SCALE, _TIE_POINTS, _MATRIX, _RPC, 34735, 34736, 34737, GDAL_METADATA, NO_DATA}
_STATISTIC = re.compile(rb'\s*<Item name="STATISTICS_[^>]*>[^<]*</Item>')


def no_data_value(entries: tuple[Entry, ...]) -> float | None:
    entry = find(entries, NO_DATA)
    text = entry.value.strip(b"\0 ").replace(b",", b".") if entry else b""
    try:
        return int(text) if text.lstrip(b"-").isdigit() else float(text)  # a float cannot hold every 64-bit integer
    except ValueError:
        return None


def renewed(entries: list[Entry], page: Page, dialect: Dialect, warn: Warn) -> list[Entry]:
    scale = dialect.numbers(found) if (found := find(entries, _SCALE)) else []
    result = []
    for entry in entries:
        if entry.code == GDAL_METADATA and _STATISTIC.search(entry.value):
            warn("GDAL's statistics were those of the input, and were left out")
            entry = replace(entry, value=_STATISTIC.sub(b"", entry.value))
        elif entry.code in (_TIE_POINTS, _MATRIX, _RPC) and any(page.corner):
            values = np.array(dialect.numbers(entry), float)
            _move(entry.code, values, scale, *page.corner)
            entry = dialect.entry(entry.code, DOUBLE, values.tolist())
        result.append(entry)
    return result


def _move(code: int, values: np.ndarray, scale: list[float], left: int, top: int) -> None:
    if code == _TIE_POINTS and len(values) == 6 and len(scale) >= 2:  # many readers take it to lie at the corner
        values[3:5] += left * scale[0], -top * scale[1]
    elif code == _TIE_POINTS:
        values[0::6] -= left
        values[1::6] -= top
    elif code == _MATRIX and len(values) == 16:
        values[3::4] += left * values[0::4] + top * values[1::4]
    elif code == _RPC and len(values) >= 4:
        values[2:4] -= top, left
