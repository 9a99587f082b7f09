"""What is shown while jobs run, and the line that each ends with."""

import os
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Self

from adpdeblur.cli.streams import is_terminal, print_error, print_note, print_result, printable, wants_json
from adpdeblur.jobs.record import Record, to_json
from adpdeblur.progress import Progress

_SECONDS_BETWEEN_LINES = 5


class Display:
    """Shows results and no progress. The subclasses add that."""

    def __init__(self, sources: Sequence[Path], *, as_json: bool, quiet: bool) -> None:
        self.sources = sources
        self._as_json = wants_json(as_json)
        self._quiet = quiet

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
        if not self._quiet:
            with self.paused():
                print_note(text)

    def warning(self, text: str) -> None:
        if not self._quiet:
            with self.paused():
                print_note(text, "warning", "yellow")

    def result(self, record: Record, summarise: Callable[[Record], list[str]]) -> None:
        with self.paused():
            for text in record["warnings"]:
                self.warning(text if len(self.sources) == 1 else f"{record['input']}: {text}")
            if record["status"] == "error":
                print_error(record["error"])
            elif not self._quiet:
                for line in summarise(record):
                    (print_note if self._as_json else print_result)(printable(line))
            if self._as_json:
                print_result(to_json(record))


class PlainDisplay(Display):
    """For a log: a line for each stage, and one every few seconds while a stage lasts."""

    def __init__(self, sources: Sequence[Path], *, as_json: bool) -> None:
        super().__init__(sources, as_json=as_json, quiet=False)
        self._last_line: dict[int, tuple[str, float]] = {}

    def progress(self, index: int, progress: Progress) -> None:
        stage, due = self._last_line.get(index, ("loading", 0.0))
        # A file that cannot be loaded gets its error and no other line.
        if progress.stage == "loading" or (progress.stage == stage and time.monotonic() < due):
            return
        self._last_line[index] = progress.stage, time.monotonic() + _SECONDS_BETWEEN_LINES
        count = f" {progress.done}/{progress.total}" if is_counting(progress) else ""
        print_note(f"{self.sources[index]}: {progress.stage}{count}  {solver_figures(progress)}".rstrip())


def open_display(sources: Sequence[Path], *, as_json: bool, quiet: bool) -> Display:
    if quiet:
        return Display(sources, as_json=as_json, quiet=True)
    if not is_terminal(sys.stderr) or os.environ.get("TERM") == "dumb":
        return PlainDisplay(sources, as_json=as_json)
    from adpdeblur.cli.live import LiveDisplay

    return LiveDisplay(sources, as_json=as_json)


def is_counting(progress: Progress) -> bool:
    return (progress.total or 0) > 1


def solver_figures(progress: Progress) -> str:
    figures = [
        ("step {}", progress.upper_step),
        ("loss {:.5g}", progress.loss),
        ("ε {:.1e}", progress.accuracy),
        ("step size {:.2g}", progress.step),
        ("lower iterations {}", progress.lower_iterations),
    ]
    return "  ".join(form.format(value) for form, value in figures if value is not None)
