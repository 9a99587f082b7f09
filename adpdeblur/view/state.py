"""What the user has chosen for each picture. It is kept by the file's content, so it outlives a restart and a move."""

import threading
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, Literal

import msgspec
import platformdirs
from msgspec import Meta, Struct

from adpdeblur.errors import InputError
from adpdeblur.jobs.inputs.region import Region, parse_region
from adpdeblur.jobs.plan import Request
from adpdeblur.jobs.record import Record
from adpdeblur.jobs.storage import StagedFiles

# The options of `deblur` that `Choices` sets, as the metrics name them.
CHOSEN_OPTIONS = {"find_in", "only", "candidate", "amount", "smooth", "grain", "background"}

_Index = Annotated[int, Meta(ge=0, le=10**9)]
_Side = Annotated[int, Meta(ge=1, le=10**9)]
_Level = Annotated[float, Meta(ge=-1e38, le=1e38)]
Rectangle = tuple[_Index, _Index, _Side, _Side]  # x, y, width, height


class Choices(Struct, frozen=True, forbid_unknown_fields=True):
    """All that bears on the result."""

    find_in: Rectangle | None = None
    only: Rectangle | None = None
    candidate: Annotated[int, Meta(ge=1, le=99)] | None = None
    strength: Annotated[float, Meta(ge=0, le=1.5)] = 1.0
    smooth: Annotated[float, Meta(ge=0.1, le=10)] = 1.0
    grain: Annotated[float, Meta(ge=0, le=1)] | None = None
    background: bool = False

    @classmethod
    def of_result(cls, record: Record) -> "Choices | None":
        """Those that a result was made with. None if the page has no control for them, as for a mask in `--only`."""
        settings = record["settings"]
        try:
            values: Record = {name: parse_region(settings[name]) for name in ("find_in", "only") if settings.get(name)}
            values["candidate"] = settings.get("candidate") or None
            values["strength"] = settings.get("amount", 1)
            values["smooth"] = settings.get("smooth", 1)
            values["grain"] = settings.get("grain")
            values["background"] = settings.get("background", False)
            return msgspec.convert(values, cls)
        except (InputError, msgspec.ValidationError):
            return None

    @property
    def areas(self) -> "Choices":
        """Only those that decide which blurs are found."""
        return self.under(None)

    def under(self, candidate: int | None) -> "Choices":
        """One of the blurs of the same search, at the usual settings."""
        return Choices(self.find_in, self.only, candidate, background=self.background)

    @property
    def _candidate_option(self) -> int | None:
        """The page finds the blur once, at the usual smoothness. `--smooth` alone would refine it anew."""
        return self.candidate or (0 if self.smooth != 1 else None)

    def apply(self, request: Request) -> Request:
        return replace(
            request,
            settings=replace(
                request.settings, amount=self.strength, smooth=self.smooth, grain=self.grain, background=self.background
            ),
            find_in=self.find_in and Region(*self.find_in),
            only=self.only and Region(*self.only),
            candidate=self._candidate_option,
        )

    def flags(self) -> list[str]:
        """The words that make `deblur` do what `apply` does."""
        values = {
            "--find-in": self.find_in and Region(*self.find_in),
            "--only": self.only and Region(*self.only),
            "--candidate": self._candidate_option,
            "--strength": None if self.strength == 1 else self.strength,
            "--smooth": None if self.smooth == 1 else self.smooth,
            "--grain": self.grain,
        }
        words = ["--background"] if self.background else []
        for flag, value in values.items():
            if value is not None:
                words += [flag, str(value).removesuffix(".0")]
        return words


class Position(Struct, frozen=True, forbid_unknown_fields=True):
    """Which plane of a file is shown."""

    scene: _Index = 0
    time: _Index = 0
    channel: _Index = 0
    depth: _Index = 0


class Levels(Struct, frozen=True, forbid_unknown_fields=True):
    """How a channel's numbers are shown. They change no result."""

    black: _Level
    white: _Level
    curve: Literal["straight", "srgb", "asinh"]


class PictureState(Struct, frozen=True, forbid_unknown_fields=True):
    """What is None or missing has not been set, and follows from the picture."""

    choices: Choices = Choices()
    box: Rectangle | None = None  # that is previewed
    position: Position | None = None
    levels: dict[str, Levels | None] = {}  # by "SCENE/CHANNEL"
    search: str = ""  # the release and the options under which `choices.candidate` was numbered

    def updated(self, changes: dict[str, Any]) -> "PictureState":
        """`changes` has the shape of the state, with only the keys that change. Other areas give other candidates."""
        values = msgspec.to_builtins(self)
        for name, change in changes.items():
            is_partial = isinstance(change, dict) and isinstance(values.get(name), dict)
            values[name] = values[name] | change if is_partial else change
        state = msgspec.convert(values, PictureState)
        if any(each and each.white <= each.black for each in state.levels.values()):
            raise InputError("White must lie above black.")
        return state if state.choices.areas == self.choices.areas else state.without_candidate()

    def without_candidate(self) -> "PictureState":
        return msgspec.structs.replace(self, choices=msgspec.structs.replace(self.choices, candidate=None))


class Store:
    """Small JSON files in the user's folder for application state. They hold no pixels and no file names.

    What cannot be saved is still kept in memory, and `failure` says so until a later `flush` has caught up.
    """

    def __init__(self) -> None:
        self._folder = platformdirs.user_state_path("adpdeblur", appauthor=False) / "view"
        self._values: dict[str, object] = {}
        self._unsaved: set[str] = set()
        self._lock = threading.Lock()
        self.failure: str | None = None

    def _path(self, key: str) -> Path:
        return self._folder / f"{key}.json"

    def load(self, key: str, kind: type) -> Any:
        """None if nothing was saved, or if it is damaged."""
        with self._lock:
            if key not in self._values:
                self._values[key] = None
                with suppress(OSError, msgspec.MsgspecError):
                    self._values[key] = msgspec.json.decode(self._path(key).read_bytes(), type=kind)
            return self._values[key]

    def save(self, key: str, value: object) -> None:
        with self._lock:
            self._values[key] = value
            self._unsaved.add(key)
        self.flush()

    def flush(self) -> None:
        """Write what has not been saved yet."""
        with self._lock:
            try:
                for each in list(self._unsaved):
                    with StagedFiles() as staged, staged.open(self._path(each)) as file:
                        file.write(msgspec.json.encode(self._values[each]))
                    self._unsaved.remove(each)
                self.failure = None
            except InputError as error:
                cause = getattr(error.__cause__, "strerror", None) or error
                self.failure = (
                    f"Your choices last only until adpdeblur stops, as {self._folder} cannot be written ({cause})."
                )
