"""Options that several commands share. Each function makes new ones, for a command's `params`."""

from pathlib import Path
from typing import Any

import click

from adpdeblur.cli.help import Option

KERNEL_SPECS = (
    "motion5, gaussian5, disk5, motion:LENGTH@ANGLE, gaussian:SIGMA, disk:RADIUS, moffat:FWHM,BETA, airy:RADIUS, "
    "identity, a file, or A+B"
)
FILES_PANEL = "Files"

# Whoever opens a path reports on it, so that one unreadable input does not end a batch.
PATH = click.Path(path_type=Path, readable=False)


def kernel_option(purpose: str, **attributes: Any) -> Option:
    return Option("-k", "--kernel", metavar="SPEC", help=f"{purpose}: {KERNEL_SPECS}.", **attributes)


def destination_options(default_folder: str) -> list[Option]:
    def option(*names: str, **attributes: Any) -> Option:
        return Option(*names, panel=FILES_PANEL, **attributes)

    return [
        option("-o", "--output", type=PATH, metavar="FILE", help="The result of a single input."),
        option("--out-dir", type=PATH, metavar="DIR", help=f"The folder for results. Default: {default_folder}."),
        option("--format", metavar="EXT", help="png, jpg, tif, webp, npy and so on. Default: the input's."),
        force_option(panel=FILES_PANEL),
    ]


def force_option(**attributes: Any) -> Option:
    return Option("--force", is_flag=True, help="Replace existing files, though never an input.", **attributes)


def reporting_options() -> list[Option]:
    return [
        Option("--json", "as_json", is_flag=True, help="Print JSON lines on a terminal too."),
        Option("-q", "--quiet", is_flag=True, help="No progress, summary or warnings; errors and JSON remain."),
    ]
