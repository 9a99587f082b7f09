"""`adpdeblur deblur`."""

import click

from adpdeblur.cli.help import Command
from adpdeblur.cli.options import kernel_option
from adpdeblur.cli.restore_options import MAIN_PANEL
from adpdeblur.cli.restoring import parameters, restore_files


@click.command(
    cls=Command,
    params=parameters(kernel_option("The blur", panel=MAIN_PANEL)),
    epilog="""
    adpdeblur deblur photo.png --kernel motion5
    adpdeblur deblur plate.jpg --kernel motion:22@45 -o readable.png
    adpdeblur deblur scans --recursive --kernel psf.tif --skip-existing
    """,
)
def deblur(**_: object) -> int:
    """Restore pictures whose blur you know.

    INPUT is a picture, a folder of pictures, or a 1D signal. Each gets a restored copy, the learned kernel and a
    metrics file, in the folder `deblurred`.
    """
    return restore_files(click.get_current_context(), needs_kernel=True)
