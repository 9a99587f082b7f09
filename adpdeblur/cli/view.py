"""`adpdeblur view`."""

import time
from pathlib import Path
from typing import Annotated

import typer

from adpdeblur.cli.combining import combine_options
from adpdeblur.cli.help_page import Command
from adpdeblur.cli.options import kernel_option, option, path_argument
from adpdeblur.cli.restore_options import BATCH_OPTIONS, RESTORE_OPTIONS
from adpdeblur.cli.signatures import with_options
from adpdeblur.cli.streams import print_note, print_result

EXAMPLES = """
Examples:
  adpdeblur view photo.jpg
  adpdeblur view shoot --out-dir fixed
  adpdeblur view cells.tif --kernel widefield:1.4,1.515,520 --float
"""
_SHARED = ("out_dir", "format", "force", "recursive", "preset", "vary", "voxel", "float", "threads")

app = typer.Typer()


@app.command(cls=Command, epilog=EXAMPLES)
@with_options(*(shared for shared in (*RESTORE_OPTIONS, *BATCH_OPTIONS) if shared.name in _SHARED))
def view(
    context: typer.Context,
    inputs: Annotated[list[Path], path_argument("INPUT")],
    kernel: Annotated[str | None, kernel_option("The blur, if you know it")] = None,
    port: Annotated[int, option(min=0, max=65535, metavar="N", help="Default: 0, which takes a free one.")] = 0,
    no_open: Annotated[bool, option("--no-open", help="Only print the address, and start no browser.")] = False,
    **_: object,
) -> None:
    """Sort, try and export pictures on a page in your browser.

    INPUT is a picture or a folder of them. Ctrl-C ends it.
    """
    import webbrowser

    from adpdeblur.jobs.request import Destination, request_of
    from adpdeblur.view.serving import page_of, served

    settings, options = combine_options(context)
    destination = Destination(out_dir=options["out_dir"], recursive=options["recursive"], force=options["force"])
    given = {name: value for name in ("kernel", *_SHARED) if name != "recursive" and (value := context.params[name])}
    words = [
        word
        for name, value in given.items()
        for word in (f"--{name.replace('_', '-')}", *[str(value)] * (value is not True))
    ]
    with served(
        page_of(options["inputs"], request_of("deblur", settings, options), destination, words, print_note), port
    ) as address:
        print_result(address)
        print_note("Ctrl-C ends it")
        if not no_open:
            webbrowser.open(address)
        while True:
            time.sleep(1)
