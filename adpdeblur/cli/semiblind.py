"""`adpdeblur semiblind`."""

from pathlib import Path
from typing import Annotated

import typer

from adpdeblur.cli.help_page import Command
from adpdeblur.cli.options import kernel_option, path_argument
from adpdeblur.cli.restoring import OPTIONS, restore_files
from adpdeblur.cli.signatures import with_options

EXAMPLES = """
Examples:
  adpdeblur semiblind photo.jpg
  adpdeblur semiblind photo.jpg --kernel motion:10@40
  adpdeblur semiblind shoot --only-blurred
  adpdeblur semiblind photo.jpg --only 800,600,400,300
  adpdeblur semiblind photo.jpg --reuse deblurred/photo.json --candidate 2
"""

app = typer.Typer()


@app.command(cls=Command, epilog=EXAMPLES)
@with_options(*OPTIONS)
def semiblind(
    context: typer.Context,
    inputs: Annotated[list[Path], path_argument("INPUT")],
    kernel: Annotated[str | None, kernel_option("A guess, if any")] = None,
    **_: object,
) -> int:
    """Find the blur, from a guess or from none, and restore.

    INPUT is a picture, a folder of them, or - for stdin.
    """
    return restore_files(context)
