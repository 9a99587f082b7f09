"""The metrics record: what is printed for each input and stored beside each result, and what it means in words."""

import json
import math
import os
from collections import Counter
from pathlib import Path
from typing import Any

from adpdeblur import __version__
from adpdeblur.errors import InputError

SCHEMA_VERSION = 1

Record = dict[str, Any]

FILE_OPTIONS = ("kernel", "weights", "reference", "mask", "variance", "only", "reuse")

_STORED_KEYS = {"input": str, "input_from_results": str, "output": str, "files": list, "settings": dict}

DEBUG_VARIABLE = "ADPDEBLUR_DEBUG"

OUTCOMES = {
    "restored": "restored",
    "partly": "partly restored",
    "unchanged": "unchanged",
    "sharp": "sharp",
    "skipped": "skipped",
    "failed": "failed",
}
_CERTAIN = 0.99  # the confidence from which no percentage is given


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


def explain(error: Exception) -> str:
    """One line for any error. With ADPDEBLUR_DEBUG set, an unforeseen one is raised again."""
    if isinstance(error, InputError):
        return str(error)
    if os.environ.get(DEBUG_VARIABLE):
        raise error
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    text = str(error).strip().partition("\n")[0]
    # torch reports a failed allocation as a RuntimeError.
    if isinstance(error, MemoryError) or "out of memory" in text or "can't allocate memory" in text:
        return "out of memory; use fewer --workers, or restore a part with --region"
    return f"unexpected {type(error).__name__}: {text[:200]}; set {DEBUG_VARIABLE}=1 to see where"


def outcome_of(record: Record) -> str:
    """One of `OUTCOMES`, by which a batch is counted. A file of several pages has that of its most changed one."""
    if record["status"] == "error":
        return "failed"
    if record["status"] == "skipped":
        return "skipped" if record["output"] else "sharp"
    return min(_outcomes_in(record), key=list(OUTCOMES).index)


def describe_outcome(record: Record) -> str:
    """In a word or two. For several pages or volumes, how many have each outcome."""
    if not record["settings"].get("amount"):
        return "at strength 0 it is the input"
    counts = Counter(OUTCOMES[outcome] for outcome in _outcomes_in(record))
    if len(counts) == 1:
        return next(iter(counts))
    noun = "volumes" if "volume" in record else "pages"
    return f"of its {noun}: " + ", ".join(f"{count} {words}" for words, count in counts.items())


def _outcomes_in(record: Record) -> list[str]:
    """A restoration that nothing has checked, as under --no-guard, states none."""
    return [part.get("outcome") or "restored" for part in record.get("pages", [record])]


def describe_gain(record: Record, strength: float) -> str | None:
    """What the judge expects of the result, in words. None if it was not judged.

    The judge sees the restoration before `--strength` blends it with the input, so it speaks of no other strength.
    """
    if record["expected_gain"] is None:
        return None
    if not record["confidence"]:
        if record["verdict"] == "sharp":
            return "it is sharp already, and comes back as it was"
        return "the picture comes back as it was"
    chance = "almost certainly" if record["confidence"] > _CERTAIN else f"{record['confidence']:.0%} likely to be"
    words = f"{chance} better than the input; the expected gain is {record['expected_gain']:.1f} dB"
    return words if strength == 1 else f"at full strength it is {words}; a strength of {strength:.0%} is not judged"


def describe_fit(record: Record) -> str | None:
    """How well the result bears out measured data, in words. None for other data."""
    residual = record.get("residual")
    if not residual:
        return None
    missed, chi2 = residual["unexplained"], residual["chi2"]
    return f"blurred again, it has χ² {chi2:.2f} against the data, and {missed:.1%} of the samples are clearly off"
