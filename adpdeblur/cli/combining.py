"""How flags, a config and a preset combine."""

import dataclasses
from pathlib import Path
from typing import Any

import typer

from adpdeblur.errors import InputError
from adpdeblur.jobs.standard_streams import is_stdout
from adpdeblur.settings import Settings, resolve

# A config may come from anyone, so it cannot say what to replace or where to send the work.
_ONLY_FLAGS = ("inputs", "input", "config", "output", "out_dir", "metrics", "force", "scheduler", "as_json")


def combine_options(context: typer.Context) -> tuple[Settings, dict[str, Any]]:
    """The settings, and the values of the command's other parameters: a flag beats the config beats the preset."""
    setting_names = {field.name for field in dataclasses.fields(Settings)}
    others = {name: value for name, value in context.params.items() if name not in setting_names}
    flags = {name: context.params[name] for name in setting_names if context.params.get(name) is not None}
    if others.get("config") is None:
        return resolve(flags), others

    from_file = _read_config(others["config"])
    if others.get("output") and not is_stdout(others["output"]):  # its suffix is a format on the command line
        from_file.pop("format", None)
    resolve(flags)  # so that a fault found below is the file's
    try:
        texts = {name: str(from_file.pop(name)) for name in others if name in from_file}
        others |= {name: value for name, value in _parsed(context, texts).items() if not _was_typed(context, name)}
        return resolve(from_file | flags, also_known=[name for name in others if name not in _ONLY_FLAGS]), others
    except InputError as error:
        raise InputError(f"{others['config']}: {error}") from error


def _read_config(path: Path) -> dict[str, object]:
    from adpdeblur.jobs.inputs.config import read_config

    options = read_config(path)
    if refused := [name for name in options if name in _ONLY_FLAGS]:
        raise InputError(f"{path}: {refused[0]} cannot be set in a config; give it on the command line")
    return options


def _parsed(context: typer.Context, texts: dict[str, str]) -> dict[str, Any]:
    """Typer checks and converts them as it does flags, when they are the defaults of a call without options."""
    try:
        values = context.command.make_context(context.info_name, ["INPUT"], default_map=texts).params
    except typer.BadParameter as error:
        raise InputError(f"{error.param.name}: {error.message}" if error.param else error.message) from error
    return {name: values[name] for name in texts}


def _was_typed(context: typer.Context, name: str) -> bool:
    source = context.get_parameter_source(name)
    return source is not None and source.name == "COMMANDLINE"  # typer does not export the enum
