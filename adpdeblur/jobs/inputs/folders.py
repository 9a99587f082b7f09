"""From the paths on a command line to the files to restore."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from adpdeblur.errors import InputError
from adpdeblur.formats import PICTURE_SUFFIXES, stem_of, suffix_of
from adpdeblur.jobs.results.names import SIDE_LABELS
from adpdeblur.jobs.results.overwriting import InputFiles
from adpdeblur.jobs.results.record import read_record


@dataclass(frozen=True)
class Input:
    path: Path
    subfolder: Path = Path()  # below the folder that was named; the results repeat it


def find_inputs(named: Sequence[Path], *, recursive: bool, out_dir: Path, aids: Sequence[Path]) -> list[Input]:
    """Each file once, in the order named. `aids` are files that the run reads, such as a kernel, but does not restore.

    A file that is named is always taken, even if it does not exist: it gets its error line in its turn.
    """
    left_alone = InputFiles([out_dir, *aids])
    found: dict[str, Input] = {}
    for path in named:
        inputs = _folder_inputs(path, recursive, left_alone) if os.path.isdir(path) else [Input(path)]
        for item in inputs:
            found.setdefault(os.path.abspath(item.path), item)  # not resolved: a link keeps its own name
    return list(found.values())


def _folder_inputs(folder: Path, recursive: bool, left_alone: InputFiles) -> list[Input]:
    pictures = list(_pictures(folder, recursive, left_alone))
    inputs = [Input(path, path.parent.relative_to(folder)) for path in pictures if not _is_our_result(path)]
    if inputs:
        return inputs
    if pictures:
        raise InputError(f"{folder}: holds only earlier results; name a file to restore it again")
    hint = "" if recursive else "add --recursive to look in subfolders, or "
    raise InputError(f"{folder}: holds no pictures; {hint}name the files")


def _pictures(top: Path, recursive: bool, left_alone: InputFiles) -> Iterator[Path]:
    try:
        entries = sorted(path for path in top.iterdir() if not path.name.startswith("."))
    except OSError as error:
        raise InputError(f"{top}: cannot be listed ({error.strerror}); check its permissions") from error
    for path in entries:
        if path in left_alone:
            continue
        if suffix_of(path).lower() in PICTURE_SUFFIXES and path.is_file():
            yield path
        elif recursive and path.is_dir() and not path.is_symlink():  # a link can lead in a circle
            yield from _pictures(path, recursive, left_alone)


def _is_our_result(path: Path) -> bool:
    stem = Path(path.stem)
    if stem.suffix in SIDE_LABELS and read_record(path.with_name(f"{stem.stem}.json")):
        return True
    record = read_record(path.with_name(f"{stem_of(path)}.json"))
    return record is not None and path.name in record["files"]
