"""Refusals, and one place that turns whatever a decoder raises into a line that names the file."""

import importlib
import logging
import os
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stdout
from pathlib import Path
from types import ModuleType

from adpdeblur.errors import InputError

MOST_PIXELS = 500_000_000  # over all the pages of a file
MOST_PAGES = 1_000_000
LARGEST_SIGNAL_BYTES = 500_000_000
LARGEST_STREAM_BYTES = 4_000_000_000  # of a picture that comes through a pipe or out of gzip

Warn = Callable[[str], None]


class Refusal(Exception):
    """A cause and a remedy, to which `reading` adds the file's name."""


class Damaged(Refusal):
    def __init__(self, cause: str) -> None:
        super().__init__(f"it is cut short or damaged: {cause}; copy or export it again")


class IsCameraRaw(Exception):
    """Most raw files are TIFFs, which shows only once their pages are listed."""


def check_size(width: int, height: int, limit: int, pages: int = 1) -> None:
    """Called with the header's figures, before any pixel is decoded."""
    if min(width, height, pages) < 1:
        raise Refusal("it holds no pixels; check how it was saved")
    check_pixel_count(width * height * pages, limit)
    check_page_count(pages)


def check_page_count(count: int) -> None:
    if count > MOST_PAGES:
        raise Refusal(f"it has {count:,} pages and the limit is {MOST_PAGES:,}; split it")


def check_pixel_count(count: int, limit: int) -> None:
    if count > limit:
        raise Refusal(f"it has {count / 1e6:,.0f} megapixels and the limit is {limit / 1e6:,.0f}; crop or split it")


def import_extra(module: str, extra: str, kind: str = "") -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(f"{kind or extra.upper()} files need an extra: pip install 'adpdeblur[{extra}]'") from error


@contextmanager
def reading(path: Path, kind: str = "file") -> Iterator[None]:
    try:
        with quiet_libraries():
            yield
    except (Refusal, InputError) as error:
        message = str(error)
        raise InputError(message if message.startswith(f"{path}: ") else f"{path}: {message}") from error
    except FileNotFoundError as error:
        raise InputError(f"{path}: no such file; check the path") from error
    except IsADirectoryError as error:
        raise InputError(f"{path}: it is a folder; name a file in it") from error
    except MemoryError as error:
        raise InputError(f"{path}: there is not enough memory to read it; crop or split it") from error
    except Exception as error:  # decoders raise anything at all on damaged data
        if isinstance(error, OSError) and error.errno and error.filename:
            raise InputError(f"{path}: {str(error.strerror).lower()}; check the path and its permissions") from error
        raise InputError(
            f"{path}: the {kind} is cut short, damaged or of a rare kind; copy or export it again"
        ) from error


@contextmanager
def quiet_libraries() -> Iterator[None]:
    """Codecs remark on harmless oddities through `logging` and `warnings`, which would land in the display."""
    loggers = [logging.getLogger(name) for name in ("czifile", "imagecodecs", "liffile", "tifffile")]

    def drop(record: logging.LogRecord) -> bool:
        return False

    for logger in loggers:
        logger.addFilter(drop)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        for logger in loggers:
            logger.removeFilter(drop)


@contextmanager
def nothing_printed() -> Iterator[None]:
    """OpenEXR and LibRaw report damage themselves: on Python's stdout, among the JSON lines, and on C's stderr."""
    stderr = os.dup(2)
    try:
        with Path(os.devnull).open("w") as nowhere, redirect_stdout(nowhere):
            os.dup2(nowhere.fileno(), 2)
            yield
    finally:
        os.dup2(stderr, 2)
        os.close(stderr)
