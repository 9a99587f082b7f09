"""The two outputs: results on stdout, everything else on stderr."""

import re
import sys
from contextlib import suppress
from typing import TextIO

import typer

from adpdeblur.cli.stopping import SIGPIPE, Stopped

# Control codes would steer the terminal, and the undecodable bytes of a file name cannot be printed.
_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\ud800-\udfff]")


def printable(text: str) -> str:
    return _UNPRINTABLE.sub(lambda match: ascii(match[0])[1:-1], text)


def is_terminal(stream: TextIO | None) -> bool:
    return stream is not None and stream.isatty()


def wants_json(flag: bool) -> bool:
    return flag or not is_terminal(sys.stdout)


def print_result(text: str) -> None:
    try:
        typer.echo(text)
    except BrokenPipeError as error:
        raise Stopped(SIGPIPE) from error
    except OSError as error:
        raise OSError(error.errno, error.strerror, "standard output") from error


def print_note(text: str, label: str = "", colour: str | None = None) -> None:
    prefix = typer.style(f"{label}: ", fg=colour, bold=True) if label else ""
    with suppress(OSError):  # the work matters more than the commentary
        typer.echo(prefix + printable(text), err=True)


def print_error(text: str) -> None:
    print_note(text, "error", "red")
