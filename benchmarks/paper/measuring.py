"""Runs that are timed in CPU seconds, and the tables and figures made of them."""

import sys
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from adpdeblur.pipeline import restore
from adpdeblur.plots.canvas import Band, write_figure
from adpdeblur.progress import Progress
from adpdeblur.restore.result import Result
from adpdeblur.settings import resolve


class Cost(NamedTuple):
    seconds: float
    iterations: int

    def __str__(self) -> str:
        return f"{self.seconds:.2f} s, {self.iterations:,}"


def timed_run(blurred: np.ndarray, kernel: np.ndarray, truth: np.ndarray, **options: object) -> Result:
    """The history's seconds become process CPU time, which other work on the machine hardly changes."""
    print("running", ", ".join(f"{key}={value}" for key, value in options.items()), file=sys.stderr, flush=True)
    marks: list[float] = []

    def report(progress: Progress) -> None:
        if progress.stage == "learning the kernel":  # once at the start, then once for each history entry
            marks.append(time.process_time())

    result = restore(blurred, kernel, resolve(options | {"device": "cpu"}), reference=truth, report=report)
    for entry, mark in zip(result.metrics["history"], marks[1:], strict=True):
        entry["seconds"] = mark - marks[0]
    return result


def best_of(repeats: int, run: Callable[[], Result]) -> Result:
    """The runs take the same steps, and each step counts with its shortest time: a shared core still adds some."""
    results = [run() for _ in range(repeats)]
    durations = [np.diff([entry["seconds"] for entry in result.metrics["history"]], prepend=0) for result in results]
    for entry, seconds in zip(results[0].metrics["history"], np.min(durations, 0).cumsum(), strict=True):
        entry["seconds"] = float(seconds)
    return results[0]


def cost_to_reach(result: Result, loss: float) -> Cost | None:
    """Up to the first step whose upper loss is at most `loss`; None if there is none."""
    reached = (entry for entry in result.metrics["history"] if entry["loss"] <= loss)
    return next((Cost(entry["seconds"], entry["lower_iterations"]) for entry in reached), None)


def total_cost(result: Result) -> Cost:
    last = result.metrics["history"][-1]
    return Cost(last["seconds"], last["lower_iterations"])


def table(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [headings, ["---"] * len(headings), *rows]
    return "".join(f"| {' | '.join(map(str, line))} |\n" for line in lines)


def save_figure(path: Path, title: str, bands: Sequence[Band]) -> None:
    with path.open("wb") as file:
        write_figure(file, title, bands)
