"""`adpdeblur semiblind`."""

from pathlib import Path
from typing import Annotated

import typer

from adpdeblur.cli.options import kernel_option, path_argument
from adpdeblur.cli.restore_options import MAIN_PANEL
from adpdeblur.cli.restoring import OPTIONS, restore_files
from adpdeblur.cli.signatures import with_options

EXAMPLES = """
Examples:
  adpdeblur semiblind photo.jpg
  adpdeblur semiblind photo.jpg --kernel motion:10@40
"""

app = typer.Typer()


@app.command(epilog=EXAMPLES)
@with_options(*OPTIONS)
def semiblind(
    context: typer.Context,
    inputs: Annotated[list[Path], path_argument("INPUT", "Pictures, or folders of them.")],
    kernel: Annotated[str | None, kernel_option("A guess at the blur, if you have one", MAIN_PANEL)] = None,
    **_: object,
) -> int:
    """Find the blur, from a guess or from none, and restore.

    The results are those of `deblur`, and the kernel that is saved works with `deblur` on the rest of a series.
    """
    return restore_files(context, needs_kernel=False)
