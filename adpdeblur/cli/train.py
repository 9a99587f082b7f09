"""`adpdeblur train`."""

import dataclasses
from functools import partial
from pathlib import Path
from typing import Any

import click

from adpdeblur.cli.display import open_display
from adpdeblur.cli.help import Command, Option
from adpdeblur.cli.options import PATH, force_option, reporting_options
from adpdeblur.jobs.record import Record
from adpdeblur.regularisers.guided.plan import TrainingPlan


def _plan_option(field: dataclasses.Field[Any]) -> Option:
    flag, text, default = f"--{field.name.replace('_', '-')}", field.metadata["help"], field.default
    if isinstance(default, bool):
        return Option(flag, is_flag=True, help=text)
    if default is None:
        return Option(flag, type=PATH, metavar="FILE", help=text)
    metavar = "N" if isinstance(default, int) else "X"
    return Option(flag, default=default, metavar=metavar, help=f"{text} Default: {default}.")


@click.command(
    cls=Command,
    params=[
        click.Argument(["folder"], type=PATH),
        Option("-o", "--output", type=PATH, required=True, metavar="FILE", help="The weights, as .safetensors."),
        *map(_plan_option, dataclasses.fields(TrainingPlan)),
        force_option(),
        *reporting_options(),
    ],
    epilog="""
    adpdeblur train sharp_scans --adapt --steps 2000 -o lab.safetensors
    adpdeblur deblur scan.tif --kernel psf.npy --weights lab.safetensors
    """,
)
def train(folder: Path, output: Path, force: bool, as_json: bool, quiet: bool, **choices: Any) -> None:
    """Train the guide network on your own sharp pictures.

    The weights are saved at every checkpoint. After an interruption, give the same command with --resume.
    """
    from adpdeblur.jobs.train_weights import train_weights

    plan = TrainingPlan(**choices)
    with open_display([folder], as_json=as_json, quiet=quiet) as shown:
        shown.result(train_weights(folder, output, plan, partial(shown.progress, 0), force=force), _summary)


def _summary(record: Record) -> list[str]:
    return [
        f"{record['input']} → {record['output']}  ({record['seconds']:.0f} s)",
        f"  {record['steps']} steps, validation PSNR {record['validation_psnr']:.2f} dB",
    ]
