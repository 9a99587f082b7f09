"""`adpdeblur kernel`."""

from pathlib import Path
from typing import Annotated

import typer

from adpdeblur.cli.display import Display
from adpdeblur.cli.help_page import Command
from adpdeblur.cli.options import KERNEL_SPECS, AsJson, Force, Quiet, option, path_option
from adpdeblur.cli.printing import Printing
from adpdeblur.cli.streams import print_result
from adpdeblur.jobs.results.record import Record

EXAMPLES = """
Examples:
  adpdeblur kernel motion:22@45
  adpdeblur kernel star.tif -o psf.npy
"""
_MOST_CELLS = 60
_GREYS = (16, *range(233, 256), 231)  # black to white in the 256-colour palette

app = typer.Typer()


@app.command(cls=Command, epilog=EXAMPLES, help=f"Show a kernel, describe it, and save it.\n\nSPEC is {KERNEL_SPECS}.")
def kernel(
    spec: Annotated[str, typer.Argument(metavar="SPEC", hidden=True)],
    output: Annotated[
        Path | None, path_option("-o", "--output", help="Save it as .npy, .csv, .txt, .tif or .png.")
    ] = None,
    signal: Annotated[bool, option("--signal", help="Take the spec in its 1D meaning.")] = False,
    force: Force = False,
    as_json: AsJson = False,
    quiet: Quiet = False,
) -> None:
    from adpdeblur.jobs.inputs.given_kernel import kernel_files, read_kernel
    from adpdeblur.jobs.inputs.pipes import Pipes
    from adpdeblur.jobs.kernel import kernel_record, save_kernel, thumbnail

    given = read_kernel(spec, Pipes.drain(kernel_files(spec)), for_signal=signal)
    if output:
        save_kernel(given.values, spec, output, force=force)
    printing = Printing(as_json, quiet)
    if printing.summary_on_stdout and not quiet:
        print_result(_drawing(thumbnail(given.values, _MOST_CELLS, len(_GREYS)).tolist()))
    Display([Path(spec)], printing).result(kernel_record(given, spec, output), _summary)


def _drawing(rows: list[list[int]]) -> str:
    """Two rows to a line of half blocks, which makes the cells square."""
    black = [0] * len(rows[0])
    framed = [[0, *row, 0] for row in (black, *rows, black, black)]
    return "\n".join("".join(map(_cell, upper, lower)) for upper, lower in zip(framed[::2], framed[1::2], strict=False))


def _cell(upper: int, lower: int) -> str:
    """The ink is on the brighter half, so the shape survives where colours do not."""
    block = " " if not (upper or lower) else "▀" if upper >= lower else "▄"
    return typer.style(block, fg=_GREYS[max(upper, lower)], bg=_GREYS[min(upper, lower)])


def _summary(record: Record) -> list[str]:
    described = record["kernel"]
    size = "×".join(map(str, reversed(described["size"])))
    planes = f", {described['channels']} channels" if described["channels"] > 1 else ""
    saved = [f"saved as {record['output']}"] if record["output"] else []
    return [f"{record['input']}: {described['phrase']} (size {size}{planes})", *saved]
