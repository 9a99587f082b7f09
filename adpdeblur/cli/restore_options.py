"""The options of the commands that restore. Most come from the fields of `Settings`."""

import dataclasses
from inspect import Parameter
from pathlib import Path
from typing import Annotated, Any

from adpdeblur.cli.options import FILES_PANEL, MAIN_PANEL, destination_options, option, path_option
from adpdeblur.cli.signatures import keyword
from adpdeblur.settings import OTHER_NAMES, Settings

STEERING_PANEL = "Steering"
TUNING_PANEL = "Tuning"
METHOD_PANEL = "Method"
SWITCH_PANEL = "Method switches"  # apart, since their column of --no-... would squeeze the help of all the others
MACHINE_PANEL = "Where it runs"

# Every other field of Settings appears in one of the method's panels.
_PANELS = dict.fromkeys(("preset", "smooth", "amount"), MAIN_PANEL)  # with -k and -o, they must fit one screen
_PANELS |= dict.fromkeys(
    ("noise", "noise_model", "gain", "offset", "volume", "voxel", "resolution", "linear", "kernel_size", "vary"),
    TUNING_PANEL,
)
_PANELS |= {"grain": STEERING_PANEL}
_PANELS |= dict.fromkeys(("device", "threads"), MACHINE_PANEL)
_METAVARS = {float: "X", int: "N", str: "FILE"}


def _setting(field: dataclasses.Field[Any]) -> Parameter:
    """Its value stays text, or None if it is not given: `resolve` owns the parsing and the defaults."""
    flag, facts, text = field.name.replace("_", "-"), field.metadata, field.metadata["help"]
    if facts["kind"] is bool:
        text += f" Default: {'on' if field.default else 'off'}."
        declared = option(panel=_PANELS.get(field.name, SWITCH_PANEL), help=text)
        return keyword(field.name, Annotated[bool | None, declared])
    if choices := facts.get("choices", ()):
        purpose, _, rest = text.partition(". ")
        text = f"{purpose.rstrip('.')}. One of {', '.join(choices)}. {rest}".rstrip()
    if field.default not in (None, "default"):
        text += f" Default: {field.default}."
    declared = option(
        f"--{flag}",
        *(f"--{other}" for other, name in OTHER_NAMES.items() if name == field.name),
        metavar="NAME" if choices else facts.get("metavar", _METAVARS[facts["kind"]]),
        autocompletion=(lambda: choices) if choices else None,
        panel=_PANELS.get(field.name, METHOD_PANEL),
        help=text,
    )
    return keyword(field.name, Annotated[str | None, declared])


def _text(name: str, metavar: str, panel: str, text: str) -> Parameter:
    return keyword(name, Annotated[str | None, option(metavar=metavar, panel=panel, help=text)])


def _file(name: str, panel: str, text: str) -> Parameter:
    return keyword(name, Annotated[Path | None, path_option(panel=panel, help=text)])


def _switch(name: str, *flags: str, help: str) -> Parameter:
    return keyword(name, Annotated[bool, option(*flags, panel=FILES_PANEL, help=help)], False)


def _settings_in(*panels: str) -> list[Parameter]:
    fields = dataclasses.fields(Settings)
    return [_setting(field) for panel in panels for field in fields if _PANELS.get(field.name, METHOD_PANEL) == panel]


_DEPTH = "Bits a sample in the result; 32 is --float. Default: the input's."
_CANDIDATE = "With --reuse: take the Nth of that run's candidates."

# What says how one picture is restored.
RESTORE_OPTIONS = (
    *destination_options("deblurred"),
    *_settings_in(MAIN_PANEL),
    _text("region", "X,Y,W,H", MAIN_PANEL, "Restore just this part, as a trial."),
    _file("mask", MAIN_PANEL, "Its black places are left alone."),
    _file("reuse", STEERING_PANEL, "An earlier run's metrics: takes its blur, with no search and no learning."),
    keyword("candidate", Annotated[int | None, option(min=1, metavar="N", panel=STEERING_PANEL, help=_CANDIDATE)]),
    _text("find_in", "X,Y,W,H", STEERING_PANEL, "Measure the blur here, and restore the whole picture."),
    _text(
        "only", "X,Y,W,H", STEERING_PANEL, "Find and undo the blur here alone. Or a picture, whose greys are shares."
    ),
    *_settings_in(STEERING_PANEL, TUNING_PANEL),
    _file("config", TUNING_PANEL, "A YAML file of options, or a run's metrics. Flags beat it, and it beats --preset."),
    _file("reference", TUNING_PANEL, "The sharp picture: adds PSNR and SSIM, before and after."),
    keyword("depth", Annotated[int | None, option(metavar="8|16|32", panel=FILES_PANEL, help=_DEPTH)]),
    _switch("float", "--float", help="Keep the file's counts as 32-bit floats, so that no peak is clipped."),
    _switch("plots", "--plots", help="Also draw before and after, kernels and convergence."),
    *_settings_in(METHOD_PANEL, MACHINE_PANEL),
)

_WORKERS = "Local processes, which share the threads. Default: 1."

# What says how many pictures are got through.
BATCH_OPTIONS = (
    _switch("recursive", "-r", "--recursive", help="Enter subfolders, and keep the tree."),
    _switch("skip_existing", "--skip-existing", help="Leave out inputs that have a result."),
    _switch("only_blurred", "--only-blurred", help="Leave out inputs that `inspect` calls sharp."),
    keyword("workers", Annotated[int, option(min=1, max=1024, metavar="N", panel=MACHINE_PANEL, help=_WORKERS)], 1),
    _text("scheduler", "ADDRESS", MACHINE_PANEL, "Send the jobs to this Dask cluster."),
)
