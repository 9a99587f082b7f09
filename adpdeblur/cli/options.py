"""Options that several commands share."""

from inspect import Parameter
from pathlib import Path
from typing import Annotated, Any

import typer

from adpdeblur.cli.signatures import keyword
from adpdeblur.jobs.standard_streams import DASH

KERNEL_SPECS = (
    "motion5, gaussian5, disk5, motion:LENGTH@ANGLE, gaussian:SIGMA, disk:RADIUS, moffat:FWHM,BETA, airy:RADIUS, "
    "identity, a file, or A+B"
)
MAIN_PANEL = "Everyday"
FILES_PANEL = "Files"
PRINTING_PANEL = "What is printed"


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
    return option("--force", panel=panel, help="Replace existing files, though never an input.")


def out_dir_option(default_folder: str) -> Parameter:
    text = f"For results. Default: {default_folder}."
    return keyword("out_dir", Annotated[Path | None, path_option(metavar="DIR", panel=MAIN_PANEL, help=text)])


def destination_options(default_folder: str) -> list[Parameter]:
    output = path_option("-o", "--output", panel=MAIN_PANEL, help="A single input's result; - is stdout.")
    suffix = option(metavar="EXT", panel=FILES_PANEL, help="png, jpg, tif, webp, npy and so on. Default: the input's.")
    metrics = path_option(panel=FILES_PANEL, help="Write the JSON lines here too; with -o -, only here.")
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
