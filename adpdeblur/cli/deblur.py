"""`adpdeblur deblur`."""

from pathlib import Path
from typing import Annotated

import typer

from adpdeblur.cli.help_page import Command
from adpdeblur.cli.options import kernel_option, path_argument
from adpdeblur.cli.restoring import OPTIONS, restore_files
from adpdeblur.cli.signatures import with_options

EXAMPLES = """
Examples:
  adpdeblur deblur photo.png --kernel motion5
  adpdeblur deblur plate.jpg --kernel motion:22@45 -o readable.png
  adpdeblur deblur scans --recursive --kernel psf.tif --skip-existing
  adpdeblur deblur stack.tif --kernel widefield:1.4,1.515,520
  adpdeblur deblur cells.czi --kernel optics
  adpdeblur deblur photo.dng --kernel disk:2 --linear -o to_edit.tif
  adpdeblur deblur - --kernel disk:2 -o - < soft.png > sharp.png
"""

app = typer.Typer()


@app.command(cls=Command, epilog=EXAMPLES)
@with_options(*OPTIONS)
def deblur(
    context: typer.Context,
    inputs: Annotated[list[Path], path_argument("INPUT")],
    kernel: Annotated[str | None, kernel_option("The blur")] = None,
    **_: object,
) -> int:
    """Restore pictures whose blur you know. Without --kernel it searches.

    INPUT is a picture, a folder of them, a 1D signal, or - for stdin.
    """
    return restore_files(context)
