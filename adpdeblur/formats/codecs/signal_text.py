"""1D signals in text: one row, one column, or columns of values and of their errors after an axis or labels.

A result is the same text with other values, so titles, comments and all other columns stay.
"""

import re
from dataclasses import dataclass, field, replace
from typing import BinaryIO

import numpy as np

from adpdeblur.formats.axis import is_monotonic, is_row_count
from adpdeblur.formats.errors import LARGEST_SIGNAL_BYTES, Refusal, Warn
from adpdeblur.formats.picture import Metadata, Page, Picture
from adpdeblur.formats.streams import text_of
from adpdeblur.formats.table import Table, parse_table, split, to_number

_ERROR_NAME = re.compile(
    r"(?<![a-z])(err(or)?s?|sig(ma)?|e?s\.?d|s\.?u|std|stde?v|stderr|unc(ertainty)?)(?![a-z])|^[ds]?e$|^d[yi]$|[σ±]"
)
_VARIANCE_NAME = re.compile(r"(?<![a-z])var(iance)?(?![a-z])")
_LIKE_THE_NOISE = 2.5  # the factor by which unnamed errors may differ from the scatter of their values
_FEWEST_ROWS = 8  # for several signals; fewer are rather signals that lie in rows
_SAMPLE_ROWS = 1000


@dataclass(frozen=True)
class Layout:
    """The text around the values of one signal."""

    table: Table | None = None
    column: int | None = 0  # None if the signal is the table's one row
    remarks: dict[int, str] = field(default_factory=dict)  # what follows a row, up to the next: comments, blank lines


def read(file: BinaryIO, limit: int, suffix: str = "") -> Picture:
    """A page for each signal. The `suffix` .xye says that the third column holds errors."""
    table = parse_table(text_of(file, LARGEST_SIGNAL_BYTES), is_signal=True)
    warnings: list[str] = []
    if len(table.rows) == 1:
        pages = [Page(table.numbers(allow_gaps=True)[0], metadata=Metadata(native=Layout(table, None)))]
    else:
        pages = _read_columns(table, suffix, warnings.append)
    if max(np.isfinite(page.pixels).sum() for page in pages) < 2:
        raise Refusal("it is neither a picture nor a signal of two or more numbers; check that it is the file meant")
    return Picture(pages, "txt", warnings)


def _read_columns(table: Table, suffix: str, warn: Warn) -> list[Page]:
    first_number, width = _count_labels(table)
    numbers = dict(enumerate(np.ascontiguousarray(table.numbers(first_number, allow_gaps=True).T), first_number))
    names = _column_names(table, width)
    is_xye = suffix == ".xye" and width == 3 and first_number == 0

    # The axis is the last column that runs one way before the values begin. Row numbers serve if there is no other.
    first_value = first_number
    while first_value < (1 if is_xye else width - 1) and is_monotonic(numbers[first_value]):
        if _ERROR_NAME.search(names[first_value + 1].lower()) and first_value > 0:
            break
        first_value += 1
    if first_value == 0 and width > 1:
        raise _no_axis(table, numbers[0], width)
    moving = [column for column in range(first_number, first_value) if np.ptp(numbers[column][[0, -1]])]
    axis = max(moving, key=lambda column: (not is_row_count(numbers[column]), column), default=None)
    if len(table.rows) < _FEWEST_ROWS <= width:
        raise Refusal(f"it has {width} columns and only {len(table.rows)} rows; give each signal a column")

    shared = Metadata(
        native=Layout(table, remarks=_remarks(table)),
        native_name="the columns beside the signal" if width > 1 else None,
        positions=None if axis is None else numbers[axis],
        axis_name="" if axis is None else names[axis],
    )
    pages: list[Page] = []
    for column in range(first_value, width):
        values, name = numbers[column], names[column].lower()
        follows_signal = bool(pages) and pages[-1].metadata.native.column == column - 1
        looks_like_errors = width - first_value == 2 and not name and follows_signal
        looks_like_errors = looks_like_errors and not is_xye and _is_like_noise(values, pages[-1].pixels)
        if looks_like_errors:
            warn(
                f"column {column + 1} is as large as the noise, and was taken for errors; a name above it settles that"
            )
        is_variance = bool(_VARIANCE_NAME.search(name))
        if follows_signal and (is_xye or looks_like_errors or is_variance or _ERROR_NAME.search(name)):
            variance = np.where(values > 0, values if is_variance else values**2, np.inf)
            pages[-1] = replace(pages[-1], metadata=replace(pages[-1].metadata, variance=variance))
        elif follows_signal and column < width - 1 and is_monotonic(values) and np.ptp(values[[0, -1]]):
            if axis is None or not np.array_equal(values, numbers[axis]):
                raise Refusal(f"column {column + 1} seems to be a second axis; save each axis in a file of its own")
        else:
            pages.append(Page(values, metadata=replace(shared, native=replace(shared.native, column=column))))
    return pages


def _count_labels(table: Table) -> tuple[int, int]:
    """The number of columns up to the last that holds dates or words, and that of all columns."""
    sample = table.rows[:_SAMPLE_ROWS] + table.rows[_SAMPLE_ROWS:][-1:]  # a total would be in the last row
    rows = [split(row, table.delimiter) for row in sample]
    width = max(index + 1 for row in rows for index, cell in enumerate(row) if cell)
    labels = 0
    for column in range(width - 1):
        cells = [row[column] if column < len(row) else "" for row in rows]
        is_word = [to_number(cell, table.decimal) is None for cell in cells]
        for is_odd in (is_word, [not re.search(r"\d", cell) for cell in cells]):
            if column == 0 and 0 < sum(is_odd) < len(is_odd) / 2:
                row = sample[is_odd.index(True)]
                raise Refusal(f"the row {row[:30]!r} is unlike the others; correct it, or start the line with #")
        if sum(is_word) >= len(cells) / 2:
            labels = column + 1
    return labels, width


def _column_names(table: Table, width: int) -> list[str]:
    """From the last line above the numbers, or from the last two, of names and of units. Otherwise they are empty."""
    names = [""] * width
    for line in reversed(table.heading[-2:]):
        line = line.lstrip("#%/ ")
        cells = split(line, table.delimiter) if line else []
        if len(cells) < width:
            cells = line.split()
        if len(cells) < width or any(cells[width:]):
            break
        names = [f"{cell} {unit}".strip() for cell, unit in zip(cells, names, strict=False)]
    return names


def _no_axis(table: Table, first_column: np.ndarray, width: int) -> Refusal:
    steps = np.sign(np.diff(first_column))
    turns = np.flatnonzero(steps * np.sign(np.nanmedian(steps)) < 0)
    if 0 < len(turns) < len(steps) / 10:
        return Refusal(f"{table.line_of(turns[0] + 1)}: the axis turns back; sort it, or save each scan on its own")
    return Refusal(
        f"it has {width} columns, and the first neither rises nor falls throughout, as an axis would; "
        "put the positions first, or keep just the signal"
    )


def _is_like_noise(errors: np.ndarray, values: np.ndarray) -> bool:
    """Second differences of white noise have a median size of 1.65 σ."""
    if len(values) < _FEWEST_ROWS or (errors < 0).any():
        return False
    sigma = np.nanmedian(np.abs(np.diff(values, 2))) / 1.65
    return bool(sigma / _LIKE_THE_NOISE < np.nanmedian(errors) < sigma * _LIKE_THE_NOISE)


def _remarks(table: Table) -> dict[int, str]:
    """By the index of a row, the rest of its line and the lines up to the next row."""
    remarks: dict[int, str] = {}
    following = 0
    for line in table.text.rstrip("\n").split("\n"):
        bare = line.lstrip(" ")
        if following < len(table.rows) and bare.startswith(table.rows[following]):
            rest = bare[len(table.rows[following]) :].rstrip()
            following += 1
        else:
            rest = f"\n{line}"
        if rest and following:
            remarks[following - 1] = remarks.get(following - 1, "") + rest
    return remarks if following == len(table.rows) else {}  # the rows of a printed array are not its lines


def write(pages: list[Page], file: BinaryIO) -> list[str]:
    layout = pages[0].metadata.native or Layout()
    table, first = layout.table, pages[0].corner[0]
    if table is None:
        lines = [" ".join(cells) for cells in zip(*(_spell(page.pixels) for page in pages), strict=True)]
    elif layout.column is None:
        lines = [*table.heading, (table.delimiter or " ").join(_spell(pages[0].pixels, table))]
    else:
        columns = [page.metadata.native.column for page in pages]
        lines = list(table.heading)
        for index, cells in enumerate(zip(*(_spell(page.pixels, table) for page in pages), strict=True), first):
            lines.append(
                _with_cells(table.rows[index], table.delimiter, columns, cells) + layout.remarks.get(index, "")
            )
    text = "\n".join([*lines, ""])
    file.write(text.encode("utf-8" if text.isascii() else "utf-8-sig"))  # Excel takes the mark as its cue
    has_errors = any(page.metadata.variance is not None for page in pages)
    return ["the errors in the result are still those of the input"] if has_errors and table else []


def _spell(values: np.ndarray, table: Table | None = None) -> list[str]:
    # Both spellings are the shortest that read back exactly; Python's is faster, but only for float64.
    cells = list(map(str, values if values.dtype in (np.float16, np.float32) else values.tolist()))
    if table is None or table.decimal == ".":
        return cells
    return [_quote(cell.replace(".", ","), table.delimiter) for cell in cells]


def _with_cells(row: str, delimiter: str | None, columns: list[int], cells: tuple[str, ...]) -> str:
    """A gap keeps its spelling."""
    if delimiter is None:
        pieces = re.findall(r"\s*\S+", row)
    elif '"' in row:
        pieces = [_quote(cell, delimiter) for cell in split(row, delimiter)]
    else:
        pieces = row.split(delimiter)
    for column, cell in zip(columns, cells, strict=True):
        if cell != "nan":
            old = pieces[column]
            pieces[column] = old[: len(old) - len(old.lstrip())] + cell
    return (delimiter or "").join(pieces)


def _quote(cell: str, delimiter: str | None) -> str:
    needs_quotes = '"' in cell or (delimiter is not None and delimiter in cell)
    return '"' + cell.replace('"', '""') + '"' if needs_quotes else cell
