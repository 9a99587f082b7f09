"""The options of the commands that restore, and how flags, a config and a preset combine."""

import dataclasses
from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource

from adpdeblur.cli.help import Option
from adpdeblur.cli.options import FILES_PANEL, PATH, destination_options
from adpdeblur.errors import InputError
from adpdeblur.restore.settings import Settings, resolve

MAIN_PANEL = "Restoration"
METHOD_PANEL = "Method"
MACHINE_PANEL = "Where it runs"

# Every other field of Settings appears in the method panel.
_PANELS = dict.fromkeys(("preset", "noise", "smooth", "amount", "linear", "kernel_size"), MAIN_PANEL)
_PANELS |= dict.fromkeys(("device", "threads"), MACHINE_PANEL)
_METAVARS = {float: "X", int: "N", str: "FILE"}
# A config may come from anyone, so it cannot say what to replace or where to send the work.
_ONLY_FLAGS = ("inputs", "input", "config", "output", "out_dir", "force", "scheduler", "as_json")


def restore_options() -> list[Option]:
    """What says how one picture is restored."""
    settings = [_setting_option(field) for field in dataclasses.fields(Settings)]
    return [
        *(option for option in settings if option.panel == MAIN_PANEL),
        Option("--region", panel=MAIN_PANEL, metavar="X,Y,W,H", help="Restore just this part, to try settings."),
        _file_option("--config", "A YAML file of options, or a run's metrics. Flags beat it, and it beats --preset."),
        _file_option("--reference", "The sharp picture: adds PSNR and SSIM, before and after."),
        *destination_options("deblurred"),
        Option("--plots", is_flag=True, panel=FILES_PANEL, help="Also draw before and after, kernels and convergence."),
        *(option for option in settings if option.panel != MAIN_PANEL),
    ]


def batch_options() -> list[Option]:
    """What says how many pictures are got through."""
    workers = "Local processes, which share the threads. Default: 1."
    return [
        Option("-r", "--recursive", is_flag=True, panel=FILES_PANEL, help="Enter subfolders, and keep the tree."),
        Option("--skip-existing", is_flag=True, panel=FILES_PANEL, help="Leave out inputs that have a result."),
        Option("--workers", type=click.IntRange(1, 1024), default=1, metavar="N", panel=MACHINE_PANEL, help=workers),
        Option("--scheduler", metavar="ADDRESS", panel=MACHINE_PANEL, help="Send the jobs to this Dask cluster."),
    ]


def combine_options(context: click.Context) -> tuple[Settings, dict[str, Any]]:
    """The settings, and the values of the command's other parameters: a flag beats the config beats the preset."""
    setting_names = {field.name for field in dataclasses.fields(Settings)}
    others = {name: value for name, value in context.params.items() if name not in setting_names}
    flags = {name: context.params[name] for name in setting_names if context.params.get(name) is not None}
    if others["config"] is None:
        return resolve(flags), others

    from_file = _read_config(others["config"])
    if others.get("output"):  # its suffix is a format on the command line
        from_file.pop("format", None)
    resolve(flags)  # so that a fault found below is the file's
    try:
        for parameter in context.command.params:
            if (name := str(parameter.name)) in others and name in from_file:
                value = parameter.type.convert(str(from_file.pop(name)), None, context)
                if context.get_parameter_source(name) is not ParameterSource.COMMANDLINE:
                    others[name] = value
        return resolve(from_file | flags, also_known=[name for name in others if name not in _ONLY_FLAGS]), others
    except click.BadParameter as error:
        raise InputError(f"{others['config']}: {name}: {error.message}") from error
    except InputError as error:
        raise InputError(f"{others['config']}: {error}") from error


def _read_config(path: Path) -> dict[str, object]:
    from adpdeblur.jobs.config import read_config

    options = read_config(path)
    if refused := [name for name in options if name in _ONLY_FLAGS]:
        raise InputError(f"{path}: {refused[0]} cannot be set in a config; give it on the command line")
    return options


def _setting_option(field: dataclasses.Field[Any]) -> Option:
    """Its value stays text, or None if it is not given: `resolve` owns the parsing and the defaults."""
    flag, facts = field.name.replace("_", "-"), field.metadata
    text, panel = facts["help"], _PANELS.get(field.name, METHOD_PANEL)
    if facts["kind"] is bool:
        text += f" Default: {'on' if field.default else 'off'}."
        return Option(f"--{flag}/--no-{flag}", default=None, panel=panel, help=text)
    if choices := facts.get("choices", ()):
        purpose, _, rest = text.partition(". ")
        text = f"{purpose.rstrip('.')}. One of {', '.join(choices)}. {rest}".rstrip()
    if field.default not in (None, "default"):
        text += f" Default: {field.default}."
    return Option(
        *dict.fromkeys([f"--{flag}", f"--{flag.replace('regulariser', 'regularizer')}"]),
        type=click.Path(readable=False) if facts["kind"] is str and not choices else str,
        metavar="NAME" if choices else _METAVARS[facts["kind"]],
        shell_complete=(lambda _, __, begun: [name for name in choices if name.startswith(begun)]) if choices else None,
        panel=panel,
        help=text,
    )


def _file_option(flag: str, text: str) -> Option:
    return Option(flag, type=PATH, metavar="FILE", panel=MAIN_PANEL, help=text)
