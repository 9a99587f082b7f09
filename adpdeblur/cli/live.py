"""The display on a terminal: a few lines that change in place and are gone at the end."""

import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Self

from rich import progress as bars
from rich.console import Console, Group, RenderableType
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.spinner import Spinner
from rich.table import Column, Table
from rich.text import Text

from adpdeblur.cli.display import Display, Printing, is_counting, printable, solver_figures
from adpdeblur.progress import Progress


class LiveDisplay(Display):
    def __init__(self, sources: Sequence[Path], printing: Printing) -> None:
        super().__init__(sources, printing)
        self._running: dict[int, _Running] = {}
        self._files = _Counter("files", len(sources))
        self._spinner = Spinner("dots", style="cyan")
        self._console = Console(stderr=True)
        self._live: Live | None = None

    def __enter__(self) -> Self:
        # A Live that is started again erases as many lines as it last had, and those are results by now.
        self._live = Live(
            console=self._console,
            get_renderable=self._render,
            transient=True,
            refresh_per_second=6,
            redirect_stdout=False,
        )
        self._live.start(refresh=True)
        return self

    def __exit__(self, *_: object) -> None:
        if self._live:
            self._live.stop()
        self._live = None

    @contextmanager
    def paused(self) -> Iterator[None]:
        was_shown = self._live is not None
        self.__exit__()
        yield
        if was_shown:
            self.__enter__()

    def progress(self, index: int, progress: Progress) -> None:
        if index not in self._running:
            self._running[index] = _Running(self.sources[index].name)
        self._running[index].update(progress)

    def finished(self, index: int) -> None:
        self._running.pop(index, None)
        self._files.advance(self._files.task)

    def _render(self) -> RenderableType:
        lines = [line for job in list(self._running.values()) for line in job.lines(self._spinner)]
        return Group(*lines, self._files) if len(self.sources) > 1 or not lines else Group(*lines)


class _Counter(bars.Progress):
    """One bar, with the count and the time left."""

    def __init__(self, label: str, total: int) -> None:
        columns = bars.BarColumn(36), bars.MofNCompleteColumn(), bars.TimeRemainingColumn(compact=True), "left"
        super().__init__(label, *columns, speed_estimate_period=3600)
        self.task = self.add_task(label, total=total)


@dataclass
class _Bar:
    """Over a whole run. Its stages differ too much in pace for the recent speed to tell the time left."""

    share: float = 0.0
    started: float = field(default_factory=time.monotonic)

    def __rich__(self) -> RenderableType:
        left = (time.monotonic() - self.started) * (1 - self.share) / max(self.share, 1e-3)
        row = Table.grid(padding=(0, 1))
        rest = f", about {left:.0f} s left" if self.share > 0.2 and left > 2 else ""
        row.add_row(" ", ProgressBar(1, self.share, 36), f"{self.share:.0%}{rest}")
        return row


@dataclass
class _Running:
    """The lines of one job."""

    name: str
    stage: str = ""
    figures: str = ""
    counter: _Counter | None = None
    bar: _Bar | None = None
    clock: bars.Progress = field(default_factory=lambda: bars.Progress(bars.TimeElapsedColumn()))

    def __post_init__(self) -> None:
        self.clock.add_task("", total=None)

    def update(self, progress: Progress) -> None:
        if progress.stage != self.stage:
            self.counter = None
        self.stage, self.figures = progress.stage, solver_figures(progress) or self.figures
        if progress.share is not None:
            self.bar = self.bar or _Bar()
            self.bar.share = progress.share
        elif progress.total and is_counting(progress):
            self.counter = self.counter or _Counter(" ", progress.total)
            self.counter.update(self.counter.task, completed=progress.done, total=progress.total)

    def lines(self, spinner: Spinner) -> list[RenderableType]:
        name = Text(printable(self.name), "bold")  # a Text, so that brackets in it are not read as markup
        name.truncate(32, overflow="ellipsis")
        head = Table.grid(Column(), Column(no_wrap=True), Column(no_wrap=True), padding=(0, 1))
        head.add_row(spinner, Text.assemble(name, "  ", self.stage, " "), self.clock)
        figures = Text(f"  {self.figures}", "dim", no_wrap=True, overflow="ellipsis") if self.figures else None
        return [line for line in (head, figures, self.bar or self.counter) if line is not None]
