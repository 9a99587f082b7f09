"""What a call prints: results on stdout, and progress, warnings and errors on stderr."""

import os
import re
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Self, TextIO

import typer

from adpdeblur.errors import InputError
from adpdeblur.jobs.process import is_stdout, writing_to_stdout
from adpdeblur.jobs.record import Record, to_json
from adpdeblur.progress import Progress

# Control codes would steer the terminal, and the undecodable bytes of a file name cannot be printed.
_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\ud800-\udfff]")

_SECONDS_BETWEEN_LINES = 5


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


@dataclass(frozen=True)
class Printing:
    """Who has stdout under these options: the summary, the JSON lines or the picture."""

    as_json: bool = False
    quiet: bool = False
    output: Path | None = None
    metrics: Path | None = None

    def __post_init__(self) -> None:
        if is_stdout(self.output) and (self.as_json or is_stdout(self.metrics)):
            raise InputError("-o - takes stdout for the picture, so the JSON cannot go there; use --metrics FILE")
        if is_stdout(self.output) and (sys.stdout is None or is_terminal(sys.stdout)):
            raise InputError("-o - sends a file to stdout, and nothing takes it there; add | COMMAND or > FILE")

    @property
    def json_on_stdout(self) -> bool:
        return not is_stdout(self.output) and (self.as_json or is_stdout(self.metrics) or not is_terminal(sys.stdout))

    @property
    def summary_on_stdout(self) -> bool:
        return not (self.json_on_stdout or is_stdout(self.output))

    @property
    def metrics_file(self) -> Path | None:
        return None if is_stdout(self.metrics) else self.metrics


class Display:
    """Shows results and no progress. The subclasses add that."""

    def __init__(self, sources: Sequence[Path], printing: Printing) -> None:
        self.sources = sources
        self._printing = printing

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        pass

    def progress(self, index: int, progress: Progress) -> None:
        pass

    def finished(self, index: int) -> None:
        pass

    @contextmanager
    def paused(self) -> Iterator[None]:
        """Make room for lines that stay."""
        yield

    def note(self, text: str) -> None:
        if not self._printing.quiet:
            with self.paused():
                print_note(text)

    def warning(self, text: str) -> None:
        if not self._printing.quiet:
            with self.paused():
                print_note(text, "warning", "yellow")

    def result(self, record: Record, summarise: Callable[[Record], list[str]]) -> None:
        with self.paused():
            for text in record["warnings"]:
                self.warning(text if len(self.sources) == 1 else f"{record['input']}: {text}")
            if record["status"] == "error":
                print_error(record["error"])
            elif not self._printing.quiet:
                show = print_result if self._printing.summary_on_stdout else print_note
                for line in summarise(record):
                    show(printable(line))
            if self._printing.json_on_stdout:
                print_result(to_json(record))


def is_counting(progress: Progress) -> bool:
    return (progress.total or 0) > 1


def solver_figures(progress: Progress) -> str:
    figures = [
        ("step {}", progress.upper_step),
        ("loss {:.5g}", progress.loss),
        ("accuracy {:.1e}", progress.accuracy),
        ("step size {:.2g}", progress.step),
        ("iterations {}", progress.lower_iterations),
    ]
    return "  ".join(form.format(value) for form, value in figures if value is not None)


class PlainDisplay(Display):
    """A line for each stage, and one every few seconds while a stage lasts."""

    def __init__(self, sources: Sequence[Path], printing: Printing) -> None:
        super().__init__(sources, printing)
        self._last_line: dict[int, tuple[str, float]] = {}

    def progress(self, index: int, progress: Progress) -> None:
        stage, due = self._last_line.get(index, ("loading", 0.0))
        # A file that cannot be loaded gets its error and no other line.
        if progress.stage == "loading" or (progress.stage == stage and time.monotonic() < due):
            return
        self._last_line[index] = progress.stage, time.monotonic() + _SECONDS_BETWEEN_LINES
        count = f" {progress.done}/{progress.total}" if is_counting(progress) else ""
        print_note(f"{self.sources[index]}: {progress.stage}{count}  {solver_figures(progress)}".rstrip())


def open_display(sources: Sequence[Path], printing: Printing) -> Display:
    """The display that suits stderr: live on a terminal, and plain lines in a log."""
    if printing.quiet:
        return Display(sources, printing)
    if not is_terminal(sys.stderr) or os.environ.get("TERM") == "dumb":
        return PlainDisplay(sources, printing)
    from adpdeblur.cli.live import LiveDisplay  # rich is slow to import

    return LiveDisplay(sources, printing)
