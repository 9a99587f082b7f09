"""The inputs of the page. They are known by their number, so no request ever names a path."""

import threading
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

from adpdeblur.errors import InputError
from adpdeblur.formats import Picture, read_picture
from adpdeblur.jobs.record import explain
from adpdeblur.jobs.verdict import inspect_picture
from adpdeblur.view.showing import thumbnail


@dataclass(frozen=True)
class Look:
    verdict: str  # or failed
    sharpness: float = 0.0
    thumbnail: bytes = b""
    error: str | None = None


def _read(path: Path) -> Picture:
    picture = read_picture(path)
    if picture.is_signal:
        raise InputError(f"{path}: is a 1D signal, which the page cannot show; use `adpdeblur deblur`")
    return picture


class Shoot:
    def __init__(self, inputs: list[Path]) -> None:
        self.inputs = inputs
        self.looks: dict[int, Look] = {}
        self.in_view: list[int] = []  # these are looked at first
        self._reading = threading.Lock()
        self._cached = lru_cache(maxsize=2)(lambda path, version: _read(path))

    def version(self, number: int) -> int:
        """Changes when the file does."""
        try:
            return self.inputs[number].stat().st_mtime_ns
        except OSError:
            return 0

    def picture(self, number: int) -> Picture:
        with self._reading:
            return self._cached(self.inputs[number], self.version(number))

    def look(self, number: int) -> Look:
        if number not in self.looks:
            try:
                seen = inspect_picture(picture := _read(self.inputs[number]))
                self.looks[number] = Look(seen["verdict"], seen["sharpness"], thumbnail(picture))
            except Exception as error:
                self.looks[number] = Look("failed", error=explain(error))
        return self.looks[number]

    def next_unseen(self) -> int | None:
        return next((number for number in (*self.in_view, *range(len(self.inputs))) if number not in self.looks), None)
