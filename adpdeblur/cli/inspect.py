"""`adpdeblur inspect`."""

from collections import Counter
from pathlib import Path
from typing import Annotated

import typer

from adpdeblur.cli.display import open_display
from adpdeblur.cli.help_page import Command
from adpdeblur.cli.options import AsJson, Quiet, Recursive, option, path_argument
from adpdeblur.cli.printing import Printing
from adpdeblur.jobs.results.names import DEFAULT_FOLDER
from adpdeblur.jobs.results.record import Record

EXAMPLES = """
Examples:
  adpdeblur inspect shoot
  adpdeblur inspect burst/*.jpg --json
  adpdeblur semiblind shoot --only-blurred
"""
_ROW = "{:8} {:>9}  {:16} {}"
_VERDICTS = ("sharp", "blurred", "unsure", "failed")

app = typer.Typer()


@app.command(cls=Command, epilog=EXAMPLES)
def inspect(
    inputs: Annotated[list[Path], path_argument("INPUT")],
    recursive: Recursive = False,
    threads: Annotated[
        int | None, option(min=1, max=1024, metavar="N", help="CPU threads. Default: one a core.")
    ] = None,
    as_json: AsJson = False,
    quiet: Quiet = False,
) -> int:
    """Say which pictures are sharp, and write nothing.

    INPUT is a picture, a folder of them, or - for stdin. The sharpness ranks the frames of one scene.
    """
    from adpdeblur.cli.display import Display
    from adpdeblur.jobs.inputs.folders import find_inputs
    from adpdeblur.jobs.inspecting import inspect_file

    printing, verdicts = Printing(as_json, quiet), Counter[str]()
    found = find_inputs(inputs, recursive=recursive, out_dir=DEFAULT_FOLDER, aids=[], note=Display([], printing).note)
    heading = [_ROW.format("verdict", "sharpness", "blur", "file")]

    def row(record: Record) -> list[str]:
        blur = "{kind}, {length:.0f} px".format(**record["blur"]) if record["blur"] else ""
        lines = [*heading, _ROW.format(record["verdict"], f"{record['sharpness']:.3f}", blur, record["input"])]
        heading.clear()
        return lines

    with open_display([item.path for item in found], printing) as shown:
        for index, item in enumerate(found):
            record = inspect_file(item.path, threads)
            shown.finished(index)
            shown.result(record, row)
            verdicts[record.get("verdict", "failed")] += 1
        if len(found) > 1:
            shown.note(", ".join(f"{verdicts[name]} {name}" for name in _VERDICTS))
    return 1 if verdicts["failed"] else 0
