"""`adpdeblur blur`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from adpdeblur.cli.display import Display
from adpdeblur.cli.help_page import Command
from adpdeblur.cli.options import MAIN_PANEL, AsJson, Quiet, destination_options, kernel_option, option, path_argument
from adpdeblur.cli.printing import Printing
from adpdeblur.cli.restore_options import TUNING_PANEL
from adpdeblur.cli.signatures import with_options
from adpdeblur.settings import parsed_voxel

EXAMPLES = """
Examples:
  adpdeblur blur sharp.png --kernel motion5 --noise 0.02 -o test.png
  adpdeblur deblur test.png --kernel motion5 --reference sharp.png
"""
_NOISE = "Standard deviation of Gaussian noise, where full scale is 1. Default: 0."
_GAIN = "Adds photon noise, with so many counts for one photon."
_VOXEL = "A stack's voxel in µm. Default: the file's."

app = typer.Typer()


@app.command(cls=Command, epilog=EXAMPLES)
@with_options(*destination_options("blurred"))
def blur(
    source: Annotated[Path, path_argument("INPUT")],
    kernel: Annotated[str, kernel_option("The blur")],
    noise: Annotated[float, option(metavar="S", panel=MAIN_PANEL, help=_NOISE)] = 0.0,
    gain: Annotated[float | None, option(metavar="X", panel=TUNING_PANEL, help=_GAIN)] = None,
    offset: Annotated[float, option(metavar="X", panel=TUNING_PANEL, help="Counts in the dark. Default: 0.")] = 0.0,
    volume: Annotated[bool, option("--volume", panel=TUNING_PANEL, help="The kernel's first axis is depth.")] = False,
    voxel: Annotated[str | None, option(metavar="Z,Y,X", panel=TUNING_PANEL, help=_VOXEL)] = None,
    seed: Annotated[int, option(metavar="N", panel=MAIN_PANEL, help="Seed of the noise. Default: 0.")] = 0,
    as_json: AsJson = False,
    quiet: Quiet = False,
    **files: Any,
) -> None:
    """Blur a sharp picture, stack or signal, to make a test whose truth is known."""
    from adpdeblur.jobs.blur import Degradation, blur_file
    from adpdeblur.jobs.request import Destination

    format_name, metrics = files.pop("format"), files.pop("metrics")
    printing = Printing(as_json, quiet, files["output"], metrics)
    degradation = Degradation(kernel, noise, seed, gain, offset, volume, voxel and parsed_voxel(voxel))
    record = blur_file(source, degradation, Destination(**files), format_name, printing.metrics_file)
    Display([source], printing).result(record, lambda _: [f"{source} → {record['output']}"])
