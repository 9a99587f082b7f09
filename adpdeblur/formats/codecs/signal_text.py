"""A 1D signal in text: one row, one column, or a last column with times or labels before it."""

import re
from dataclasses import dataclass
from typing import BinaryIO

import numpy as np

from adpdeblur.formats.errors import LARGEST_SIGNAL_BYTES, Refusal
from adpdeblur.formats.picture import Metadata, Page, Picture
from adpdeblur.formats.samples import is_monotonic
from adpdeblur.formats.streams import text_of
from adpdeblur.formats.table import Table, parse_table, split, to_number


@dataclass(frozen=True)
class Layout:
    heading: tuple[str, ...] = ()
    prefixes: list[str] | None = None  # what stood before each value, as it was written
    separator: str = "\n"
    decimal: str = "."


def read(file: BinaryIO, limit: int) -> Picture:
    table = parse_table(text_of(file, LARGEST_SIGNAL_BYTES), is_signal=True)
    prefixes, separator = None, "\n"
    if len(table.rows) == 1:
        values, separator = table.numbers(allow_gaps=True)[0], table.delimiter or " "
    else:
        labels = _label_columns(table)
        values = table.numbers(labels, allow_gaps=True)[:, 0]
        prefixes = _prefixes(table, labels) if labels else None
    if np.isfinite(values).sum() < 2:
        raise Refusal("it is neither a picture nor a signal of two or more numbers; check that it is the file meant")
    layout = Layout(tuple(table.heading), prefixes, separator, table.decimal)
    metadata = Metadata(native=layout, native_name="the columns before the signal" if prefixes else None)
    return Picture([Page(np.ascontiguousarray(values), metadata=metadata)], "txt")


def write(pages: list[Page], file: BinaryIO) -> list[str]:
    page = pages[0]
    layout = page.metadata.native or Layout()
    # Both spellings are the shortest that read back exactly; Python's is faster, but only for float64.
    cells = list(map(str, page.pixels if page.pixels.dtype in (np.float16, np.float32) else page.pixels.tolist()))
    if layout.decimal == ",":
        quote = '"' if layout.separator == "," or (layout.prefixes and layout.prefixes[0].endswith(",")) else ""
        cells = [quote + cell.replace(".", ",") + quote for cell in cells]
    if layout.prefixes:
        cells = list(map(str.__add__, layout.prefixes[page.corner[0] :], cells))
    text = "\n".join([*layout.heading, layout.separator.join(cells), ""])
    file.write(text.encode("utf-8" if text.isascii() else "utf-8-sig"))  # Excel takes the mark as its cue
    return []


def _label_columns(table: Table) -> int:
    """How many columns stand before the signal. They must be times, positions or words, or it is not one signal."""
    sample = table.rows[:1000] + table.rows[1000:][-1:]  # a total would be in the last row
    rows = [split(row, table.delimiter) for row in sample]
    width = max(index + 1 for row in rows for index, cell in enumerate(row) if cell)
    for column in range(width - 1):
        cells = [row[column] if column < len(row) else "" for row in rows]
        numbers = [to_number(cell, table.decimal) for cell in cells]
        for odd in ([number is None for number in numbers], [not re.search(r"\d", cell) for cell in cells]):
            if 0 < sum(odd) < len(odd) / 2:
                row = sample[odd.index(True)]
                raise Refusal(f"the row {row[:30]!r} is unlike the others; correct it, or start the line with #")
        if None not in numbers and not is_monotonic(np.array(numbers)):
            raise Refusal(f"it has {width} columns; keep just the signal, with its times before it if you like")
    return width - 1


def _prefixes(table: Table, width: int) -> list[str]:
    delimiter = table.delimiter
    if delimiter is None:
        return [row[: -len(row.rsplit(None, 1)[-1])] for row in table.rows]
    if all('"' not in row for row in table.rows):
        return [row[: len(row) - len(row.split(delimiter, width)[-1])] for row in table.rows]
    return ["".join(_quote(cell, delimiter) + delimiter for cell in row[:width]) for row in table.cells]


def _quote(cell: str, delimiter: str) -> str:
    return '"' + cell.replace('"', '""') + '"' if delimiter in cell or '"' in cell else cell
