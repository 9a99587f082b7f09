"""What every display shares: the lines that a job ends with, and the wording of its progress."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Self

from adpdeblur.cli.printing import Printing
from adpdeblur.cli.streams import print_error, print_note, print_result, printable
from adpdeblur.jobs.results.record import Record, to_json
from adpdeblur.progress import Progress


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
                for line in summarise(record):
                    (print_result if self._printing.summary_on_stdout else print_note)(printable(line))
            if self._printing.json_on_stdout:
                print_result(to_json(record))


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
