"""`--reuse`: what an earlier run measured."""

import json
from dataclasses import dataclass
from pathlib import Path

from adpdeblur.errors import InputError
from adpdeblur.jobs.inputs.config import METRICS_LIMIT_BYTES, text_in
from adpdeblur.jobs.names import FIELD_ENDING
from adpdeblur.jobs.record import SCHEMA_VERSION, Record, located_settings

_REMEDY = "give the NAME.json that deblur or semiblind wrote beside a result"


@dataclass(frozen=True)
class Earlier:
    reusable: object  # None in the metrics of releases before 0.3
    kernel: str | None  # as that run was given it; for those releases, the blur that it ended with
    is_volume: bool = False
    input_name: str = ""  # all that `reusable` of release 0.3 lets one know its picture by


def read_earlier(path: Path, candidate: int | None) -> Earlier:
    try:
        record = json.loads(text_in(path, METRICS_LIMIT_BYTES))
    except InputError as error:
        raise InputError(f"--reuse {error}") from error
    except (ValueError, RecursionError):
        raise InputError(f"--reuse {path}: is not the metrics of one run; {_REMEDY}") from None
    if not isinstance(record, dict) or not isinstance(record.get("settings"), dict) or "noise" not in record:
        raise InputError(f"--reuse {path}: holds no restoration; {_REMEDY}")
    if record.get("schema_version") != SCHEMA_VERSION:
        raise InputError(f"--reuse {path}: has another schema_version than {SCHEMA_VERSION}; upgrade adpdeblur")
    if "reusable" in record:
        kernel, name = located_settings(record, path).get("kernel"), Path(str(record.get("input"))).name
        return Earlier(record["reusable"], kernel, "volume" in record, name)
    return Earlier(None, _blur_beside(path, record, candidate), "volume" in record)


def _blur_beside(path: Path, record: Record, number: int | None) -> str:
    if number is not None:
        candidates = record.get("candidates")
        wanted = candidates[number - 1 : number] if isinstance(candidates, list) else []
        if wanted and isinstance(wanted[0], dict) and isinstance(wanted[0].get("spec"), str):
            return wanted[0]["spec"]
        raise InputError(f"--reuse {path}: that release did not store candidate {number}; search again")
    file = path.with_name(path.stem + (FIELD_ENDING if "field" in record else ".kernel.npy"))
    if not file.is_file():
        raise InputError(f"--reuse {path}: needs {file.name} beside it; put it there, or search again")
    return str(file)
