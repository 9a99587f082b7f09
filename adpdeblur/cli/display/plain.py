"""The display in a log: lines that stay."""

import time
from collections.abc import Sequence
from pathlib import Path

from adpdeblur.cli.display.base import Display, is_counting, solver_figures
from adpdeblur.cli.printing import Printing
from adpdeblur.cli.streams import print_note
from adpdeblur.progress import Progress

_SECONDS_BETWEEN_LINES = 5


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
