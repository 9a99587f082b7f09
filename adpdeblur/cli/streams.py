"""The two outputs: results on stdout, everything else on stderr."""

import re
from contextlib import suppress
from typing import TextIO

import typer

from adpdeblur.jobs.standard_streams import writing_to_stdout

# Control codes would steer the terminal, and the undecodable bytes of a file name cannot be printed.
_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\ud800-\udfff]")


def printable(text: str) -> str:
    return _UNPRINTABLE.sub(lambda match: ascii(match[0])[1:-1], text)


def is_terminal(stream: TextIO | None) -> bool:
    return stream is not None and stream.isatty()


def print_result(text: str) -> None:
    with writing_to_stdout():
        typer.echo(text)


def print_note(text: str, label: str = "", colour: str | None = None) -> None:
    prefix = typer.style(f"{label}: ", fg=colour, bold=True) if label else ""
    with suppress(OSError):  # the work matters more than the commentary
        typer.echo(prefix + printable(text), err=True)


def print_error(text: str) -> None:
    print_note(text, "error", "red")
