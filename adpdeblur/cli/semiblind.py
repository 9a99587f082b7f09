"""`adpdeblur semiblind`."""

import click

from adpdeblur.cli.help import Command
from adpdeblur.cli.options import kernel_option
from adpdeblur.cli.restore_options import MAIN_PANEL
from adpdeblur.cli.restoring import parameters, restore_files


@click.command(
    cls=Command,
    params=parameters(kernel_option("A guess at the blur, if you have one", panel=MAIN_PANEL)),
    epilog="""
    adpdeblur semiblind photo.jpg
    adpdeblur semiblind photo.jpg --kernel motion:10@40
    """,
)
def semiblind(**_: object) -> int:
    """Find the blur, from a guess or from none, and restore.

    INPUT is a picture or a folder of pictures. The results are those of `deblur`, and the kernel that is saved
    works with `deblur` on the rest of a series.
    """
    return restore_files(click.get_current_context(), needs_kernel=False)
