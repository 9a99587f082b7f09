"""`adpdeblur stack`."""

from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from adpdeblur.cli.combining import combine_options
from adpdeblur.cli.display import Display, open_display
from adpdeblur.cli.help_page import Command
from adpdeblur.cli.options import REPORTING_OPTIONS, path_argument
from adpdeblur.cli.printing import Printing
from adpdeblur.cli.restore_options import RESTORE_OPTIONS
from adpdeblur.cli.signatures import with_options
from adpdeblur.jobs.results.record import Record
from adpdeblur.jobs.results.words import prospect

EXAMPLES = """
Examples:
  adpdeblur stack a.jpg b.jpg c.jpg -o sharp.jpg
  adpdeblur stack burst -o sharp.tif
"""
_SHARED = ("output", "out_dir", "format", "force", "preset", "smooth", "amount", "region")
_SHARED_TOO = ("noise", "linear", "float", "depth", "config", "method", "guard", "device", "threads")

app = typer.Typer()


@app.command(cls=Command, epilog=EXAMPLES)
@with_options(*(shared for shared in RESTORE_OPTIONS if shared.name in _SHARED + _SHARED_TOO), *REPORTING_OPTIONS)
def stack(context: typer.Context, inputs: Annotated[list[Path], path_argument("FRAME")], **_: object) -> int:
    """Make one sharp picture from several shaken frames of a scene.

    FRAME is a picture, a folder of them, or a file of several pages. The sharpest one gives the framing and the
    metadata.
    """
    from adpdeblur.jobs.request import Destination, request_of
    from adpdeblur.jobs.stacking import Stacking

    settings, options = combine_options(context)
    printing = Printing(options["as_json"], options["quiet"], options["output"])
    destination = Destination(options["output"], options["out_dir"], force=options["force"])
    job = Stacking(options["inputs"], request_of("stack", settings, options), destination, Display([], printing).note)
    with open_display([job.paths.file("")], printing) as shown:
        record = job.run(partial(shown.progress, 0))
        shown.finished(0)
        shown.result(record, _summary)
    return int(record["status"] == "error")


def _summary(record: Record) -> list[str]:
    frames, used = record["frames"], sum(not each["left_out"] for each in record["frames"])
    lines = [f"{used} of {len(frames)} frames → {record['output']}  ({record['seconds']:.1f} s)"]
    for number, frame in enumerate(frames, 1):
        lines.append(
            f"  {frame['weight']:4.0%}  {frame['input']}" + "  (the sharpest)" * (number == record["reference_frame"])
        )
    return lines + [f"  {words.replace('the input', 'the sharpest frame')}" for words in [prospect(record)] if words]
