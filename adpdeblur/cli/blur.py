"""`adpdeblur blur`."""

from pathlib import Path
from typing import Any

import click

from adpdeblur.cli.display import Display
from adpdeblur.cli.help import Command, Option
from adpdeblur.cli.options import PATH, destination_options, kernel_option, reporting_options

_PANEL = "Degradation"


@click.command(
    cls=Command,
    params=[
        click.Argument(["source"], type=PATH, metavar="INPUT"),
        kernel_option("The blur", required=True, panel=_PANEL),
        Option(
            "--noise",
            type=float,
            default=0.0,
            metavar="S",
            panel=_PANEL,
            help="Standard deviation of Gaussian noise, where full scale is 1. Default: 0.",
        ),
        Option("--seed", type=int, default=0, metavar="N", panel=_PANEL, help="Seed of the noise. Default: 0."),
        *destination_options("blurred"),
        *reporting_options(),
    ],
    epilog="""
    adpdeblur blur sharp.png --kernel motion5 --noise 0.02 -o test.png
    adpdeblur deblur test.png --kernel motion5 --reference sharp.png
    """,
)
def blur(source: Path, kernel: str, noise: float, seed: int, as_json: bool, quiet: bool, **files: Any) -> None:
    """Blur a sharp picture, to make a test whose truth is known."""
    from adpdeblur.jobs.blur_file import Degradation, blur_file
    from adpdeblur.jobs.request import Destination

    format_name = files.pop("format")
    record = blur_file(source, Degradation(kernel, noise, seed), Destination(**files), format_name)
    Display([source], as_json=as_json, quiet=quiet).result(record, lambda _: [f"{source} → {record['output']}"])
