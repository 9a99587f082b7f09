"""`adpdeblur deblur`."""

from pathlib import Path
from typing import Annotated

import typer

from adpdeblur.cli.options import kernel_option, path_argument
from adpdeblur.cli.restore_options import MAIN_PANEL
from adpdeblur.cli.restoring import OPTIONS, restore_files
from adpdeblur.cli.signatures import with_options

EXAMPLES = """
Examples:
  adpdeblur deblur photo.png --kernel motion5
  adpdeblur deblur plate.jpg --kernel motion:22@45 -o readable.png
  adpdeblur deblur scans --recursive --kernel psf.tif --skip-existing
"""

app = typer.Typer()


@app.command(epilog=EXAMPLES)
@with_options(*OPTIONS)
def deblur(
    context: typer.Context,
    inputs: Annotated[list[Path], path_argument("INPUT", "Pictures, folders of them, or 1D signals.")],
    kernel: Annotated[str | None, kernel_option("The blur", MAIN_PANEL)] = None,
    **_: object,
) -> int:
    """Restore pictures whose blur you know.

    Each input gets a restored copy, the learned kernel and a metrics file, in the folder `deblurred`.
    """
    return restore_files(context, needs_kernel=True)
