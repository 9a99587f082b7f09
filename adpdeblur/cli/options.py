"""The options that commands share, and how flags, a config and a preset combine.

Typer reads a command's options from its signature, so `with_options` adds the shared ones to that.
"""

import copy
import dataclasses
import inspect
from collections.abc import Callable, Collection
from inspect import Parameter
from pathlib import Path
from typing import Annotated, Any, TypeVar

import typer
from typer.core import TyperCommand, TyperOption

from adpdeblur.errors import InputError
from adpdeblur.jobs.process import DASH, is_stdout
from adpdeblur.settings import OTHER_NAMES, Settings, resolve

_Function = TypeVar("_Function", bound=Callable[..., Any])

KERNEL_SPECS = (
    "motion5, gaussian5, disk5, motion:LENGTH@ANGLE, gaussian:SIGMA, disk:RADIUS, moffat:FWHM,BETA, airy:RADIUS, "
    "identity, a file or A+B"
)
MAIN_PANEL = "Everyday"
FILES_PANEL = "Files"
PRINTING_PANEL = "What is printed"

STEERING_PANEL = "Steering"
TUNING_PANEL = "Tuning"
METHOD_PANEL = "Method"
SWITCH_PANEL = "Method switches"  # apart, since their column of --no-... would squeeze the help of all the others
MACHINE_PANEL = "Where it runs"

# Every other field of Settings appears in one of the method's panels.
_SETTINGS_BY_PANEL = {
    MAIN_PANEL: ("preset", "smooth", "amount"),
    STEERING_PANEL: ("background", "grain"),
    TUNING_PANEL: (
        "noise", "noise_model", "gain", "offset", "volume", "voxel", "resolution", "linear", "kernel_size", "vary",
        "axis_units",
    ),
    FILES_PANEL: ("residual",),
    MACHINE_PANEL: ("device", "threads"),
}  # fmt: skip
_PANELS = {name: panel for panel, names in _SETTINGS_BY_PANEL.items() for name in names}
# What the `--help` of a `LongCommand` shows, in this order. They must fit two screens.
_COMMON = (
    "kernel", "methods", "reference_frame", "output", "out_dir", "smooth", "amount", "region", "mask", "preset",
    "background", "find_in", "only", "reuse", "candidate", "noise", "reference", "format", "force", "recursive",
    "only_blurred", "port", "no_open", "as_json", "quiet",
)  # fmt: skip
_METAVARS = {float: "X", int: "N", str: "FILE"}

# A config may come from anyone, so it cannot say what to replace or where to send the work.
_ONLY_FLAGS = ("inputs", "input", "config", "output", "out_dir", "metrics", "force", "scheduler", "as_json")


def keyword(name: str, annotation: Any, default: object = None) -> Parameter:
    """What `name: annotation = default` is in a `def`."""
    return Parameter(name, Parameter.KEYWORD_ONLY, annotation=annotation, default=default)


def with_options(*options: Parameter) -> Callable[[_Function], _Function]:
    """Puts the options in the place of the command's `**` parameter, which then receives their values."""

    def extend(command: _Function) -> _Function:
        *named, _ = inspect.signature(command).parameters.values()
        command.__signature__ = inspect.Signature([*named, *options])  # type: ignore[attr-defined]
        return command

    return extend


def option(*flags: str, help: str, metavar: str = "", panel: str | None = None, **attributes: Any) -> Any:
    """The help states the default in words, since many follow from the picture. A switch shows no `<bool>`."""
    return typer.Option(*flags, help=help, metavar=metavar, rich_help_panel=panel, show_default=False, **attributes)


def _path(text: str) -> Path:
    """`./-` is a file, but Path would make it the `-` that stands for a stream."""
    return Path(text).absolute() if Path(text) == DASH and str(text) != "-" else Path(text)


def path_option(*flags: str, metavar: str = "FILE", **attributes: Any) -> Any:
    """Typer's own check of paths is left out: whoever opens one reports on it."""
    return option(*flags, parser=_path, metavar=metavar, **attributes)


def path_argument(metavar: str) -> Any:
    """Unchecked too, so that one unreadable input does not end a batch. The command's own text explains it."""
    return typer.Argument(parser=_path, metavar=metavar, hidden=True)


def kernel_option(purpose: str) -> Any:
    return option("-k", "--kernel", metavar="SPEC", panel=MAIN_PANEL, help=f"{purpose}: {KERNEL_SPECS}.")


def force_option(panel: str | None = None) -> Any:
    return option("--force", panel=panel, help="Replace existing files, but no input.")


def out_dir_option(default_folder: str) -> Parameter:
    text = f"Write into DIR. Default: {default_folder}."
    return keyword("out_dir", Annotated[Path | None, path_option(metavar="DIR", panel=MAIN_PANEL, help=text)])


def destination_options(default_folder: str) -> list[Parameter]:
    output = path_option("-o", "--output", panel=MAIN_PANEL, help="Write one result here; - is stdout.")
    suffix = option(
        metavar="EXT", panel=FILES_PANEL, help="Write png, jpg, tif, webp, npy or another format. Default: the input's."
    )
    metrics = path_option(panel=FILES_PANEL, help="Also write each input's metrics here, as a line of JSON.")
    return [
        keyword("output", Annotated[Path | None, output]),
        out_dir_option(default_folder),
        keyword("format", Annotated[str | None, suffix]),
        keyword("metrics", Annotated[Path | None, metrics]),
        keyword("force", Annotated[bool, force_option(FILES_PANEL)], False),
    ]


Recursive = Annotated[bool, option("-r", "--recursive", panel=FILES_PANEL, help="Enter subfolders.")]
Force = Annotated[bool, force_option()]
AsJson = Annotated[bool, option("--json", panel=PRINTING_PANEL, help="Print JSON lines on a terminal too.")]
Quiet = Annotated[bool, option("-q", "--quiet", panel=PRINTING_PANEL, help="Print only errors and JSON.")]
REPORTING_OPTIONS = keyword("as_json", AsJson, False), keyword("quiet", Quiet, False)


class Command(TyperCommand):
    """Shows no Python types, and takes --help-all."""

    lists_help_all = False  # where it is the same as --help, it is taken but not offered
    _help_all: TyperOption | None = None

    def _show_every_option(self, ctx: Any, _: object, wanted: bool) -> None:
        if wanted and not ctx.resilient_parsing:
            formatter = ctx.make_formatter()
            super().format_help(ctx, formatter)
            typer.echo(formatter.getvalue().rstrip("\n"))
            raise typer.Exit

    def get_params(self, ctx: Any) -> list[Any]:
        help_option = self.get_help_option(ctx)
        if help_option is None:
            return super().get_params(ctx)
        if self._help_all is None:  # made once, since the parser tells options apart by their identity
            twin = self._help_all = copy.copy(help_option)
            twin.name, twin.opts, twin.callback = "help_all", ["--help-all"], self._show_every_option
            twin.help, twin.hidden = "Show every option and exit.", not self.lists_help_all
        return [*super().get_params(ctx), self._help_all]

    def get_help_option(self, ctx: Any) -> TyperOption | None:
        option = super().get_help_option(ctx)
        if option:
            option.metavar, option.rich_help_panel = "", PRINTING_PANEL
            if self.lists_help_all:
                option.help = "Show the common options and exit."
        return option

    def collect_usage_pieces(self, ctx: Any) -> list[str]:
        return [piece.replace("{", "").replace("}", "") for piece in super().collect_usage_pieces(ctx)]


class LongCommand(Command):
    """Its `--help` shows only the common options. The rest are not `hidden`, which would keep them from completion."""

    lists_help_all = True

    def format_help(self, ctx: Any, formatter: Any) -> None:
        arguments = [each for each in self.params if not isinstance(each, TyperOption)]
        options = {each.name: each for each in self.params if isinstance(each, TyperOption)}
        common = [copy.copy(options[name]) for name in _COMMON if name in options]
        for each in common:
            each.rich_help_panel = None
            each.secondary_opts = []  # a column of --no-... would squeeze the help
        brief = Command(
            self.name,
            params=[*arguments, *common],
            help=self.help,
            epilog=f"{self.epilog}For every option: {ctx.command_path} --help-all",
            add_help_option=False,
            rich_markup_mode=self.rich_markup_mode,
        )
        brief.format_help(ctx, formatter)


def _setting(field: dataclasses.Field[Any]) -> Parameter:
    """The option for a field of `Settings`. Its value stays text, or None: `resolve` parses it and has the default."""
    flag = field.name.replace("_", "-")
    facts = field.metadata
    text = facts["help"]
    if facts["kind"] is bool:
        text += f" Default: {'on' if field.default else 'off'}."
        declared = option(panel=_PANELS.get(field.name, SWITCH_PANEL), help=text)
        return keyword(field.name, Annotated[bool | None, declared])
    choices = facts.get("choices", ())
    if choices:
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


_DEPTH = "Write this many bits per sample; 32 is --float. Default: the input's."
_CANDIDATE = "Take the Nth blur that the search proposed; 0 is the one it chose."

# What says how one picture is restored.
RESTORE_OPTIONS = (
    *destination_options("deblurred"),
    *_settings_in(MAIN_PANEL),
    _text("region", "X,Y,W,H", MAIN_PANEL, "Restore just this part, as a trial."),
    _file("mask", MAIN_PANEL, "Leave alone what is black in FILE."),
    _file("reuse", STEERING_PANEL, "Skip the search, and take the blur from an earlier result's .json file."),
    keyword("candidate", Annotated[int | None, option(min=0, metavar="N", panel=STEERING_PANEL, help=_CANDIDATE)]),
    _text("find_in", "X,Y,W,H", STEERING_PANEL, "Estimate the blur in this box, and restore the whole picture."),
    _text(
        "only", "X,Y,W,H", STEERING_PANEL, "Find and undo the blur in this box alone, or where a mask file is white."
    ),
    *_settings_in(STEERING_PANEL, TUNING_PANEL),
    _file(
        "config",
        TUNING_PANEL,
        "Read options from a YAML file or a result's .json file. Flags override it, and it overrides --preset.",
    ),
    _file(
        "variance",
        TUNING_PANEL,
        "Read each sample's noise variance from this picture. Default: the input's own, or else estimated.",
    ),
    _file("reference", TUNING_PANEL, "Report PSNR and SSIM against this sharp picture."),
    keyword("depth", Annotated[int | None, option(metavar="8|16|32", panel=FILES_PANEL, help=_DEPTH)]),
    _switch("float", "--float", help="Write 32-bit floats in the input's units, neither rounded nor clipped."),
    _switch("plots", "--plots", help="Also plot the picture before and after, the kernels and the convergence."),
    *_settings_in(FILES_PANEL, METHOD_PANEL, MACHINE_PANEL),
)

_WORKERS = "Restore this many inputs at once, in processes that divide the threads. Default: 1."

# What says how many pictures are got through.
BATCH_OPTIONS = (
    _switch("recursive", "-r", "--recursive", help="Enter subfolders, and mirror them."),
    _switch("skip_existing", "--skip-existing", help="Skip inputs that already have a result."),
    _switch("only_blurred", "--only-blurred", help="Skip inputs that are sharp already."),
    keyword("workers", Annotated[int, option(min=1, max=1024, metavar="N", panel=MACHINE_PANEL, help=_WORKERS)], 1),
    _text("scheduler", "ADDRESS", MACHINE_PANEL, "Send the jobs to this Dask cluster."),
)


def restore_options(*, only: Collection[str] = (), without: Collection[str] = ()) -> list[Parameter]:
    """Some of the options of `deblur`, by their names, for a command that shares them."""
    if only:
        return [shared for shared in (*RESTORE_OPTIONS, *BATCH_OPTIONS) if shared.name in only]
    return [shared for shared in RESTORE_OPTIONS if shared.name not in without]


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
        others |= {
            name: value for name, value in _parse_as_flags(context, texts).items() if not _was_typed(context, name)
        }
        return resolve(from_file | flags, also_known=[name for name in others if name not in _ONLY_FLAGS]), others
    except InputError as error:
        raise InputError(f"{others['config']}: {error}") from error


def _read_config(path: Path) -> dict[str, object]:
    from adpdeblur.jobs.inputs.config import read_config

    options = read_config(path)
    refused = [name for name in options if name in _ONLY_FLAGS]
    if refused:
        raise InputError(f"{path}: {refused[0]} cannot be set in a config; give it on the command line")
    return options


def _parse_as_flags(context: typer.Context, texts: dict[str, str]) -> dict[str, Any]:
    """Typer checks and converts them as it does flags, when they are the defaults of a call without options."""
    try:
        values = context.command.make_context(context.info_name, ["INPUT"], default_map=texts).params
    except typer.BadParameter as error:
        raise InputError(f"{error.param.name}: {error.message}" if error.param else error.message) from error
    return {name: values[name] for name in texts}


def _was_typed(context: typer.Context, name: str) -> bool:
    source = context.get_parameter_source(name)
    return source is not None and source.name == "COMMANDLINE"  # typer does not export the enum
