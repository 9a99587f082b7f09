"""The metrics record: what is printed for each input and stored beside each result."""

import json
import math
import os
from pathlib import Path
from typing import Any

from adpdeblur import __version__

SCHEMA_VERSION = 1

Record = dict[str, Any]

FILE_OPTIONS = ("kernel", "weights", "reference", "mask", "only", "reuse")

_STORED_KEYS = {"input": str, "input_from_results": str, "output": str, "files": list, "settings": dict}


def new_record(command: str, source: Path | str, *, status: str = "ok", error: str | None = None) -> Record:
    """The keys that every record has, whatever became of its input."""
    return {
        "schema_version": SCHEMA_VERSION,
        "status": status,
        "error": error,
        "warnings": [],
        "command": command,
        "input": str(source),
        "output": None,
        "version": __version__,
    }


def error_record(command: str, source: Path, message: str) -> Record:
    named = message if str(source) in message else f"{source}: {message}"
    return new_record(command, source, status="error", error=named)


def without_history(record: Record) -> Record:
    """The record as it is printed: the step-by-step history, and what `--reuse` takes, stay in the file."""
    short = {key: value for key, value in record.items() if key not in ("history", "reusable")}
    if "pages" in short:
        short["pages"] = [without_history(page) for page in short["pages"]]
    return short


def to_json(record: Record, *, indent: int | None = None) -> str:
    """Strict JSON in ASCII. An infinite PSNR or a NaN has no spelling there and becomes null."""
    return json.dumps(_finite(record), indent=indent, allow_nan=False)


def read_record(path: Path) -> Record | None:
    """The record in a metrics file; None if the file is absent, someone else's, or from a newer release."""
    try:
        record = json.loads(path.read_bytes()) if path.is_file() else None
    except (OSError, ValueError, RecursionError):
        return None
    if not isinstance(record, dict) or record.get("schema_version") != SCHEMA_VERSION:
        return None
    if not all(isinstance(record.get(key), kind) for key, kind in _STORED_KEYS.items()):
        return None
    if not isinstance(record.get("checksums", {}), dict):
        return None
    return record if {type(name) for name in record["files"]} == {str} else None


def located_settings(record: Record, metrics: Path) -> Record:
    """The settings in the metrics file at this path, with the files that they name as seen from here."""
    return locate_files(record["settings"], metrics.parent / str(record.get("working_folder", "")))


def locate_files(options: Record, folder: Path) -> Record:
    """The options, in which each file that is found from this folder is named from the working folder."""
    located = dict(options)
    for key in FILE_OPTIONS:
        name = options.get(key)
        # os.path is calm about text that is no path at all, such as a kernel's spec.
        if isinstance(name, str) and os.path.isfile(folder / name):
            short = os.path.normpath(folder / name)  # but `..` after a link leads elsewhere
            located[key] = short if is_same_file(short, str(folder / name)) else str(folder / name)
    return located


def is_same_file(first: object, second: object) -> bool:
    """For the values of two options, which need not name files at all."""
    if not (isinstance(first, str) and isinstance(second, str)):
        return False
    return os.path.exists(first) and os.path.exists(second) and Path(first).samefile(second)


def _finite(value: object) -> object:
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
