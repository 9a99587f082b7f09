"""What a run takes from a file of options or from an earlier run's metrics: `--config` and `--reuse`."""

from __future__ import annotations

import io
import json
import os
import re
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from adpdeblur.errors import InputError
from adpdeblur.formats.errors import reading
from adpdeblur.formats.streams import read_text, text_of
from adpdeblur.jobs.inputs.pipes import Pipes, is_pipe
from adpdeblur.jobs.names import FIELD_ENDING
from adpdeblur.jobs.record import SCHEMA_VERSION, Record, locate_files, located_settings
from adpdeblur.settings import normal_key

if TYPE_CHECKING:
    import yaml

CONFIG_VERSION = 1
CONFIG_LIMIT_BYTES = 1 << 20
METRICS_LIMIT_BYTES = 256 << 20  # the history of a stack with thousands of pages
_ODD_SPACES = re.compile("[\t\u00a0\u202f]")  # from spreadsheets and web pages; YAML takes none of them for a space
_ESCAPED = re.compile("[\x00-\x1f\x85\u2028\u2029\ud800-\udfff]")  # what "C:\new\table" turns into
_BACKSLASHES = "between double quotes a backslash starts an escape, so write paths with /"
_JSON_START = re.compile(r'\W*?\{\s*"')  # a pipe has no suffix to tell by

Options = dict[str, object]

_REMEDY = "give the NAME.json that deblur or semiblind wrote beside a result"


def text_in(path: Path, limit: int) -> str:
    piped = Pipes.drain([path]).content(path)
    with reading(path, "text"):
        return read_text(path, limit) if piped is None else text_of(io.BytesIO(piped), limit)


def read_config(path: Path) -> Options:
    """The options in a file, under names such as `max_steps`. Their values are checked by whoever uses them.

    A config travels with the files that it names, so those are looked for from its own folder.
    """
    text = text_in(path, METRICS_LIMIT_BYTES if path.suffix.lower() == ".json" or is_pipe(path) else CONFIG_LIMIT_BYTES)
    is_json = path.suffix.lower() == ".json" or (is_pipe(path) and _JSON_START.match(text) is not None)
    if not is_json and len(text) > CONFIG_LIMIT_BYTES:
        raise InputError(f"{path}: is too long for a config; give a short file of options")
    options = _from_json(path, text) if is_json else locate_files(_from_yaml(path, text), path.parent)
    _check_version(path, options.pop("schema_version", CONFIG_VERSION), CONFIG_VERSION)
    return options


def _from_json(path: Path, text: str) -> Options:
    try:
        content = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: not valid JSON ({error}); mend it or write the options as YAML") from error
    if isinstance(content, dict) and isinstance(content.get("settings"), dict):
        _check_version(path, content.get("schema_version", SCHEMA_VERSION), SCHEMA_VERSION)
        return _collect(path, located_settings(content, path).items())
    if not isinstance(content, dict) or "settings" in content:
        raise InputError(f'{path}: holds no options; write them as {{"kernel": "motion5"}}')
    return locate_files(_collect(path, content.items()), path.parent)


def _from_yaml(path: Path, text: str) -> Options:
    """From the syntax tree, in which no tag is run, no alias is expanded, and values stay text.

    `yaml.BaseLoader` drops the first of two equal keys unseen, and tells no line. msgspec reads `010` as 8.
    """
    import yaml

    try:
        root = yaml.compose(_ODD_SPACES.sub(" ", text), yaml.SafeLoader)
    except yaml.MarkedYAMLError as error:
        remedy = _BACKSLASHES if "escape" in str(error.problem) else "write one `key: value` a line"
        where = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise InputError(f"{path}{where}: {error.problem}; {remedy}") from error
    except (ValueError, OverflowError) as error:  # PyYAML passes the digits after \U straight to `chr`
        raise InputError(f"{path}: holds an escape that is no character; {_BACKSLASHES}") from error
    except (yaml.YAMLError, RecursionError) as error:
        raise InputError(f"{path}: not a YAML file; write one `key: value` a line") from error
    if root is None:
        return {}
    if not isinstance(root, yaml.MappingNode):
        raise InputError(f"{path}: holds no options; write one `key: value` a line, with a space after the colon")
    return _collect(path, ((_text(path, key), _yaml_value(path, value)) for key, value in root.value))


def _yaml_value(path: Path, node: yaml.Node) -> object:
    if node.tag.endswith(":null"):
        return None
    return [_text(path, item) for item in node.value] if node.tag == "tag:yaml.org,2002:seq" else _text(path, node)


def _text(path: Path, node: yaml.Node) -> str:
    if not isinstance(node.value, str) or not re.fullmatch(r"tag:yaml\.org,2002:\w+", node.tag):
        line = node.start_mark.line + 1
        raise InputError(f"{path}, line {line}: expected a plain value; write one `key: value` a line, unindented")
    return node.value.strip()


def _collect(path: Path, items: Iterable[tuple[str, object]]) -> Options:
    options: Options = {}
    for key, value in items:
        name = normal_key(key)
        if name in options:
            raise InputError(f"{path}: {key} is given twice; keep one")
        if isinstance(value, list) and name in ("region", "voxel", "find_in", "only"):
            value = ",".join(map(str, value))
        if isinstance(value, list | dict):
            raise InputError(f"{path}: {key} takes one value, not a list")
        if isinstance(value, str) and _ESCAPED.search(value) and not os.path.isfile(value):
            raise InputError(f"{path}: {key} holds a control character, as in {value[:80]!a}; {_BACKSLASHES}")
        options[name] = value
    return {name: value for name, value in options.items() if value is not None}


def _check_version(path: Path, found: object, known: int) -> None:
    if str(found).removesuffix(".0") != str(known):
        raise InputError(f"{path}: has schema_version {found}, and this release reads {known}; upgrade adpdeblur")


# --reuse: what an earlier run measured


@dataclass(frozen=True)
class Earlier:
    reusable: object  # None in the metrics of releases before 0.3
    kernel: str | None  # as that run was given it; for those releases, the blur that it ended with
    is_volume: bool = False
    input_name: str = ""  # all that `reusable` of release 0.3 lets one know its picture by
    is_resampled: bool = False  # its kernel is for the even grid that an uneven signal was laid on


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
        return Earlier(record["reusable"], kernel, "volume" in record, name, "resampled_to" in record)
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
