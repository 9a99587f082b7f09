"""Names for inputs that would share a result, such as `a.png` and `a.jpg`."""

import os
import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from itertools import count
from pathlib import Path

from adpdeblur.jobs.results.names import SIDE_LABELS, ResultPaths
from adpdeblur.jobs.results.record import read_record


def without_clashes(wanted: list[ResultPaths]) -> list[ResultPaths]:
    """The first of such inputs keeps the stem `a`, and the next ones get `a-2`, `a-3` and so on.

    An input that has a result keeps that name, or a rerun in another order would hand it to a different input.
    """
    taken: set[str] = set()

    def take(paths: ResultPaths) -> bool:
        names = {_as_compared(paths.file(label)) for label in ("", *SIDE_LABELS)}
        free = taken.isdisjoint(names)
        if free:
            taken.update(names)
        return free

    chosen: dict[ResultPaths, ResultPaths] = {}
    for names in (_earlier_names(wanted), {paths: paths for paths in wanted}):
        chosen |= {paths: named for paths, named in names.items() if paths not in chosen and take(named)}
    numbers: dict[str, Iterator[int]] = defaultdict(lambda: count(2))
    for paths in wanted:
        while paths not in chosen:
            named = replace(paths, stem=f"{paths.stem}-{next(numbers[_as_compared(paths.metrics)])}")
            if not os.path.lexists(named.metrics) and take(named):
                chosen[paths] = named
    return [chosen[paths] for paths in wanted]


def _earlier_names(wanted: list[ResultPaths]) -> dict[ResultPaths, ResultPaths]:
    stems = {paths.stem for paths in wanted}
    earlier: dict[tuple[Path, str, str], str] = {}
    for folder in {paths.folder for paths in wanted}:
        for metrics in sorted(folder.glob("*.json")):
            for stem in stems & {metrics.stem, re.sub(r"-[0-9]+$", "", metrics.stem)}:
                if record := read_record(metrics):
                    earlier[folder, stem, record["input_from_results"]] = metrics.stem
    found = {paths: earlier.get((paths.folder, paths.stem, paths.route_to_source)) for paths in wanted}
    return {paths: replace(paths, stem=stem) for paths, stem in found.items() if stem}


def _as_compared(path: Path) -> str:
    """The file systems of Windows and macOS ignore case, and the latter also how an accent is encoded."""
    return unicodedata.normalize("NFC", str(path)).casefold()
