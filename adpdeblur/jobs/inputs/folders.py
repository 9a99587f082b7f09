"""From the paths on a command line to the files to restore."""

import os
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from adpdeblur.errors import InputError
from adpdeblur.formats import PICTURE_SUFFIXES, stem_of, suffix_of
from adpdeblur.formats.catalogue import FOLDER_SUFFIXES
from adpdeblur.formats.sidecar import sidecar_names
from adpdeblur.jobs.names import FIELD_ENDING, SIDE_LABELS
from adpdeblur.jobs.process import DASH
from adpdeblur.jobs.record import read_record
from adpdeblur.jobs.storage import InputFiles

_EARLIER = "from earlier runs"


@dataclass(frozen=True)
class Input:
    path: Path
    subfolder: Path = Path()  # below the folder that was named; the results repeat it


def find_inputs(
    named: Sequence[Path], *, recursive: bool, out_dir: Path, aids: Sequence[Path], note: Callable[[str], None]
) -> list[Input]:
    """Each file once, in the order named. `aids` are files that the run reads, such as a kernel, but does not restore.

    A file that is named is always taken, even if it does not exist: it gets its error line in its turn.
    `note` hears what each folder holds besides.
    """
    found: dict[str, Input] = {}
    for path in named:
        if path != DASH and os.path.isdir(path):
            inputs = _folder_inputs(path, _Sieve(recursive, InputFiles([out_dir]), InputFiles(aids)), note)
        else:
            inputs = [Input(path)]
        for item in inputs:
            found.setdefault(os.path.abspath(item.path), item)  # not resolved: a link keeps its own name
    return list(found.values())


@dataclass
class _Sieve:
    """Takes the pictures from a folder, and keeps the names of the rest by the reason."""

    recursive: bool
    out_dir: InputFiles
    aids: InputFiles
    files: dict[str, list[str]] = field(default_factory=lambda: defaultdict(list))
    folders: int = 0

    def pictures(self, top: Path) -> Iterator[Path]:
        try:
            entries = sorted(top.iterdir())
        except OSError as error:
            raise InputError(f"{top}: cannot be listed ({error.strerror}); check its permissions") from error
        pictures = (path for path in entries if suffix_of(path).lower() in PICTURE_SUFFIXES)
        sidecars = {name for path in pictures for name in sidecar_names(path)}
        for path in entries:
            if path in sidecars:  # it goes along with its picture
                continue
            if not os.path.isdir(path):
                reason = self._reason_to_pass_over(path)
                if reason:
                    self.files[reason].append(path.name)
                else:
                    yield path
            elif path.name.startswith(".") or path in self.out_dir:
                continue
            elif self.recursive and not path.is_symlink():  # a link can lead in a circle
                yield from self.pictures(path)
            else:
                self.folders += 1

    def _reason_to_pass_over(self, path: Path) -> str | None:
        if path.name.startswith("."):
            return "hidden"
        if path in self.aids:
            return "named by an option"
        if _is_our_result(path):
            return _EARLIER
        if suffix_of(path).lower() not in FOLDER_SUFFIXES:
            return "without a picture's suffix"
        return None if os.path.isfile(path) else "without content"

    def passed_over(self) -> str:
        """Empty if nothing was."""
        parts = []
        if self.files:
            kinds = [f"{len(names)} {reason} ({_first_of(names)})" for reason, names in self.files.items()]
            parts.append(f"{_count_in_words(sum(map(len, self.files.values())), 'file')}: {', '.join(kinds)}")
        if self.folders:
            kind, hint = ("linked folder", "") if self.recursive else ("subfolder", ", which --recursive would enter")
            parts.append(_count_in_words(self.folders, kind) + hint)
        return "; and ".join(parts)


def _folder_inputs(folder: Path, sieve: _Sieve, note: Callable[[str], None]) -> list[Input]:
    inputs = [Input(path, path.parent.relative_to(folder)) for path in sieve.pictures(folder)]
    passed_over = sieve.passed_over()
    if not inputs:
        if _EARLIER in sieve.files:
            raise InputError(f"{folder}: holds only earlier results; name a file to restore it again")
        hint = "" if sieve.recursive else "add --recursive to look in subfolders, or "
        others = f", only {passed_over}" if passed_over and not sieve.folders else ""
        raise InputError(f"{folder}: holds no pictures{others}; {hint}name the files")
    if passed_over:
        note(f"{folder}: passed over {passed_over}")
    return inputs


def _count_in_words(count: int, noun: str) -> str:
    return f"1 {noun}" if count == 1 else f"{count} {noun}s"


def _first_of(names: list[str]) -> str:
    return ", ".join([*names[:3], "…"] if len(names) > 3 else names)


def _is_our_result(path: Path) -> bool:
    stem = Path(path.stem)
    is_side_file = stem.suffix in SIDE_LABELS or path.name.endswith(FIELD_ENDING)
    if is_side_file and read_record(path.with_name(f"{stem.stem}.json")):
        return True
    record = read_record(path.with_name(f"{stem_of(path)}.json"))
    return record is not None and path.name in record["files"]
