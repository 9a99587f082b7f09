"""A table of numbers in text, as spreadsheets, instruments and print statements of any locale write it."""

import csv
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from adpdeblur.formats.errors import Refusal

_CELL_ERROR = r"#(?:N/A|NV|[A-Z/0]{3,}[!?])"  # a spreadsheet's, such as #DIV/0!
_COMMENT = re.compile(rf"""^[\s"]*(?!{_CELL_ERROR})(?:#|%|//).*|\s(?!{_CELL_ERROR})(?:#|//|% *[^\W\d]).*""")
_PADDING = " \t,;|\"'\xa0"
_MISSING = re.compile(rf"|na|n/a|nan|null|{_CELL_ERROR}", re.IGNORECASE)
_FULL_WIDTH = {code + 0xFEE0: code for code in b"0123456789+-.,;"}
_GROUP_MARKS = str.maketrans({" ": "", "\xa0": "", "\u202f": "", "'": "", "’": "", "−": "-"})
_STARTS_AS_NUMBER = re.compile(r"[-+−]?[.,]?\d[\d.,'’\s]*([eE][-+]?\d+)?%?|[-+]?(nan|inf)", re.IGNORECASE)
_COMMA_NUMBER = re.compile(r"[-+−]?\d+(,\d+)?([eE][-+]?\d+)?|nan", re.IGNORECASE)
_THOUSANDS = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}([{mark}]\d{{3}})+") for mark in ".,"}
_SAMPLE_ROWS = 2000


@dataclass(frozen=True)
class Table:
    text: str
    heading: list[str]  # the titles, comments and column names above the numbers
    rows: list[str]
    delimiter: str | None  # None: any run of spaces

    @cached_property
    def cells(self) -> list[list[str]]:
        rows = [split(row, self.delimiter) for row in self.rows]
        width = max(map(_filled_width, rows))  # spreadsheets pad rows with delimiters
        return [row[:width] for row in rows]

    @cached_property
    def decimal(self) -> str:
        """The decimal mark. A mark that could as well group thousands is refused rather than guessed."""
        sample = _sample(self.rows)
        cells = [cell.translate(_GROUP_MARKS) for row in sample for cell in split(row, self.delimiter)]
        marked = [cell for cell in cells if _STARTS_AS_NUMBER.fullmatch(cell) and ("," in cell or "." in cell)]
        for cell in marked:
            mark, other = (",", ".") if cell.rfind(",") > cell.rfind(".") else (".", ",")
            if other in cell or (cell.count(mark) == 1 and not _THOUSANDS[mark].fullmatch(cell)):
                return mark
            if _THOUSANDS[mark].fullmatch(cell) and cell.count(mark) > 1:
                return other
        usual = "," if self.delimiter == ";" else "."
        unclear = [cell for cell in marked if usual not in cell and cell.count(",") + cell.count(".") == 1]
        if unclear and any(re.fullmatch(r"-?[1-9]\d{0,2}", cell) for cell in cells):
            raise Refusal(f"{unclear[0]!r} may hold decimals or thousands; save it without thousands separators")
        return usual if not unclear else "," if "," in unclear[0] else "."

    def numbers(self, first_column: int = 0, *, allow_gaps: bool = False) -> np.ndarray:
        """The columns from `first_column` on, as float64. A gap is NaN where that is allowed."""
        try:
            return self._plain_numbers(first_column)
        except ValueError:
            return self._numbers_cell_by_cell(first_column, allow_gaps)

    def _plain_numbers(self, first_column: int) -> np.ndarray:
        """NumPy's parser, ten times as fast, for a table that needs no tidying."""
        rows = self.rows
        if self.decimal == ",":
            joined = "\n".join(rows)
            if "." in joined or self.delimiter == ",":
                raise ValueError
            rows = joined.replace(",", ".").split("\n")
        labels: dict[int | str, Callable[[str], int]] = dict.fromkeys(range(first_column), len)
        values = np.loadtxt(rows, delimiter=self.delimiter, ndmin=2, comments=None, quotechar='"', converters=labels)
        return values[:, first_column:]

    def _numbers_cell_by_cell(self, first_column: int, allow_gaps: bool) -> np.ndarray:
        width = len(self.cells[0])
        values = np.empty((len(self.rows), width - first_column))
        for index, row in enumerate(self.cells):
            if len(row) != width:
                raise Refusal(
                    f"{self.line_of(index)} has {len(row)} values and the first row has {width}; even them out"
                )
            for column, cell in enumerate(row[first_column:]):
                value = to_number(cell, self.decimal)
                if value is None:
                    if not (allow_gaps and _MISSING.fullmatch(cell)):
                        fault = f"{cell[:20]!r} is not a number" if cell else "a value is missing"
                        raise Refusal(f"{self.line_of(index)}: {fault}; correct it, or start the line with #")
                    value = np.nan
                values[index, column] = value
        return values

    def line_of(self, index: int) -> str:
        lines = (number for number, line in enumerate(self.text.split("\n"), 1) if self.rows[index] in line)
        return f"line {next(lines, index + 1)}"


def parse_table(text: str, *, is_signal: bool) -> Table:
    text = text if text.isascii() else text.translate(_FULL_WIDTH)
    lines = _without_brackets(text).split("\n")
    first = next((index for index, line in enumerate(lines) if _is_data(line)), None)
    if first is None:
        raise Refusal("it is no picture, and no line of it ends in a number; put the values in the last column")
    rows = lines[first:]
    body = "\n".join(rows)
    if any(mark in body for mark in ("#", "%", "//")):
        rows = [_COMMENT.sub("", row) for row in rows]
    rows = [row.strip(" ") for row in rows if row.strip(_PADDING)]
    heading = [line for line in lines[:first] if line.strip(_PADDING)]
    delimiter = _delimiter(rows, heading, is_signal)
    while len(rows) > 1 and _is_footer(rows[-1]):
        rows.pop()
    # A title such as "Run 3" ends in a number too, but is not laid out like the rows below it.
    usual = split(rows[max(len(rows) // 2, min(len(rows) - 1, 8))], delimiter)
    titles = next((index for index, row in enumerate(rows) if not _is_title(split(row, delimiter), usual)), 0)
    heading, rows = heading + rows[:titles], rows[titles:]
    while heading and _is_labelled_alike(split(heading[-1], delimiter), usual):
        rows.insert(0, heading.pop().strip(" "))
    names = split(heading[-1], delimiter) if heading and not _COMMENT.match(heading[-1]) else []
    if len(names) == len(usual) and all(names):
        if _is_mistyped_row(names):
            rows.insert(0, heading.pop())  # to be refused by its line, not dropped unseen
        elif not any(split(row, delimiter)[-1] for row in _sample(rows)):
            raise Refusal(f"the column {names[-1][:20]!r} has no values; fill it or remove it")
    return Table(text, heading, rows, delimiter)


def split(row: str, delimiter: str | None) -> list[str]:
    if delimiter is None:
        return [cell.strip('"') for cell in row.split()]
    cells = next(csv.reader([row], delimiter=delimiter, skipinitialspace=True)) if '"' in row else row.split(delimiter)
    return [cell.strip() for cell in cells]


def to_number(cell: str, decimal: str) -> float | None:
    plain = cell.removeprefix("'").translate(_GROUP_MARKS)
    group = "." if decimal == "," else ","
    if group in plain:
        if not _THOUSANDS[group].fullmatch(plain.partition(decimal)[0]):
            return None
        plain = plain.replace(group, "")
    plain = plain.replace(",", ".")
    try:
        if "/" in plain:
            above, below = plain.split("/")
            return float(above) / float(below)
        return float(plain[:-1]) / 100 if plain.endswith("%") else float(plain)
    except (ValueError, ZeroDivisionError):
        return None


def _without_brackets(text: str) -> str:
    """Rows out of an array as Python, JSON or MATLAB print it."""
    match = (
        re.fullmatch(r"(?:\s*[#%].*\n)*[\w\s.=(]*\[([-+\d\s.,;eE\[\]]*)\][\w\s.,=);]*", text) if "[" in text else None
    )
    if not match:
        return text
    inner = match[1]
    rows = re.findall(r"\[([^\[\]]*)\]", inner) or (inner.split(";") if ";" in inner else inner.split("\n"))
    rows = [" ".join(row.replace(",", " ").split()) for row in rows]
    is_wrapped = "[" not in inner and ";" not in inner and len({row.count(" ") for row in rows if row}) > 1
    return (" " if is_wrapped else "\n").join(rows)


def _is_data(line: str) -> bool:
    """Whether a line ends in a number, and is no comment."""
    plain = _COMMENT.sub("", line).replace('"', " ").strip(_PADDING)
    if not plain:
        return False
    last = re.split(r"[\s;|,]+", plain)[-1]
    return bool(_STARTS_AS_NUMBER.fullmatch(last) or re.fullmatch(r"\d+/\d+", last) or _MISSING.fullmatch(plain))


def _is_word(cell: str) -> bool:
    return not _MISSING.fullmatch(cell) and to_number(cell, ".") is None and to_number(cell, ",") is None


def _is_title(cells: list[str], usual: list[str]) -> bool:
    words, usual_words = ([_is_word(cell) for cell in row[: _filled_width(row)]] for row in (cells, usual))
    is_column_names = len(cells) > 1 and not cells[0] and bool(usual[0]) and cells[1:] in _counts(len(cells) - 1)
    return is_column_names or (any(words) and words != usual_words)


def _counts(length: int) -> list[list[str]]:
    """The names that pandas and R give to columns that have none."""
    return [[str(start + index) for index in range(length)] for start in (0, 1)]


def _is_labelled_alike(cells: list[str], usual: list[str]) -> bool:
    """Whether a line that ends in no number is a row all the same, by the form of its time or date."""
    if len(cells) != len(usual) or len(cells) < 2 or not re.search(r"\d", cells[0]):
        return False
    form, usual_form = (re.sub(r"\d+", "0", row[0]) for row in (cells, usual))
    return form == usual_form and (form != "0" or bool(_MISSING.fullmatch(cells[-1])))  # a column may be named 1


def _is_mistyped_row(cells: list[str]) -> bool:
    """Column names are words or whole numbers, and mostly words."""
    words = sum(map(_is_word, cells))
    has_fraction = any(re.fullmatch(r"-?\d+[.,]\d+", cell) for cell in cells)
    return words > 0 and len(cells) > 1 and (has_fraction or words < len(cells) / 2)


def _is_footer(row: str) -> bool:
    return re.search(r"\d", row) is None and _is_word(row.strip(_PADDING)) and "nan" not in row.lower()


def _delimiter(rows: list[str], heading: list[str], is_signal: bool) -> str | None:
    sample = [re.sub(r'"[^"]*"', '"0"', row) for row in _sample(rows)]
    sample = [row for row in sample if not re.search(r"[^\W\d_]{4}", row)] or sample  # titles have no say
    for mark in ";\t|":
        if sum(mark in row.strip() for row in sample) > len(sample) / 2:
            is_aligned = mark == "\t" and all(re.search(r"\d\t\t+[-\d]|\d +\d", row) for row in sample[:3])
            is_aligned = is_aligned and not any(":" in row for row in sample[:3])  # a date and its time
            return None if is_aligned else mark
    if not any("," in row for row in sample):
        return "," if any('"' in row for row in rows[:3]) and not any(" " in row for row in sample) else None
    return None if _commas_are_decimal(sample, heading, is_signal) else ","


def _commas_are_decimal(rows: list[str], heading: list[str], is_signal: bool) -> bool:
    if not all(_COMMA_NUMBER.fullmatch(cell) for row in rows for cell in row.split()):
        return False
    if any(len(row.split()) > 1 for row in rows):
        return True
    # One comma a line: a column of decimals, or two of whole numbers.
    pairs = [row.split(",") for row in rows]
    if any(len(pair) == 1 or re.match(r"0\d|\d+[eE]", pair[1]) or pair[0] == "-0" for pair in pairs):
        return True
    if heading and not _COMMENT.match(heading[-1]) and len(split(heading[-1], ",")) == 2:
        return False
    firsts = [int(pair[0].replace("−", "-")) for pair in pairs[: _SAMPLE_ROWS // 2]]
    if not any(firsts):
        return True
    steps = set(np.diff(firsts).tolist())
    return is_signal and bool(steps) and steps != {-1} and min(steps) <= 0


def _sample(rows: list[str]) -> list[str]:
    """The first rows, and some from all through the rest."""
    half = _SAMPLE_ROWS // 2
    return rows[:half] + rows[half :: max(1, len(rows) // half)]


def _filled_width(cells: list[str]) -> int:
    return next((len(cells) - index for index, cell in enumerate(reversed(cells)) if cell), 0)
