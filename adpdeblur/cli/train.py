"""`adpdeblur train`."""

import dataclasses
from functools import partial
from inspect import Parameter
from pathlib import Path
from typing import Annotated, Any

import typer

from adpdeblur.cli.display import open_display
from adpdeblur.cli.help_page import Command
from adpdeblur.cli.options import AsJson, Force, Quiet, option, path_argument, path_option
from adpdeblur.cli.printing import Printing
from adpdeblur.cli.signatures import keyword, with_options
from adpdeblur.jobs.results.record import Record
from adpdeblur.training.plan import TrainingPlan

EXAMPLES = """
Examples:
  adpdeblur train sharp_scans --adapt --steps 2000 -o lab.safetensors
  adpdeblur deblur scan.tif --kernel psf.npy --weights lab.safetensors
"""
_PANEL = "Training"

app = typer.Typer()


def _plan_option(field: dataclasses.Field[Any]) -> Parameter:
    flag, text, default = f"--{field.name.replace('_', '-')}", field.metadata["help"], field.default
    if isinstance(default, bool):
        declared = option(flag, panel=_PANEL, help=text)
    elif default is None:
        declared = path_option(flag, panel=_PANEL, help=text)
    else:
        metavar = "N" if isinstance(default, int) else "X"
        declared = option(flag, metavar=metavar, panel=_PANEL, help=f"{text} Default: {default}.")
    return keyword(field.name, Annotated[field.type, declared], default)


@app.command(cls=Command, epilog=EXAMPLES)
@with_options(*map(_plan_option, dataclasses.fields(TrainingPlan)))
def train(
    folder: Annotated[Path, path_argument("FOLDER")],
    output: Annotated[Path, path_option("-o", "--output", help="The weights, as .safetensors.")],
    force: Force = False,
    as_json: AsJson = False,
    quiet: Quiet = False,
    **choices: Any,
) -> None:
    """Train the guide network on a FOLDER of your own sharp pictures.

    The weights are saved at every checkpoint. After an interruption, give the same command with --resume.
    """
    from adpdeblur.jobs.train import train_weights

    plan = TrainingPlan(**choices)
    with open_display([folder], Printing(as_json, quiet)) as shown:
        shown.result(train_weights(folder, output, plan, partial(shown.progress, 0), force=force), _summary)


def _summary(record: Record) -> list[str]:
    return [
        f"{record['input']} → {record['output']}  ({record['seconds']:.0f} s)",
        f"  {record['steps']} steps, validation PSNR {record['validation_psnr']:.2f} dB",
    ]
