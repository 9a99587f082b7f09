"""`adpdeblur compare`."""

import sys
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from adpdeblur.cli.combining import combine_options
from adpdeblur.cli.display import open_display
from adpdeblur.cli.help_page import Command
from adpdeblur.cli.options import MAIN_PANEL, REPORTING_OPTIONS, kernel_option, option, out_dir_option, path_argument
from adpdeblur.cli.printing import Printing
from adpdeblur.cli.restore_options import RESTORE_OPTIONS
from adpdeblur.cli.signatures import with_options
from adpdeblur.cli.streams import is_terminal
from adpdeblur.compare.methods import CONTENDERS
from adpdeblur.errors import InputError
from adpdeblur.jobs.results.record import Record

EXAMPLES = """
Examples:
  adpdeblur compare test.png --kernel motion5 --reference sharp.png
  adpdeblur compare photo.jpg -k disk:3 --methods guided,colour-tv,wiener
  adpdeblur compare photo.jpg -k disk:3 --region 800,600,400,300
  adpdeblur compare a.csv -k gaussian:5 --preset paper-1d --methods maid,ift
"""
_METHODS = (
    f"Any of {', '.join(CONTENDERS)}. A regulariser's name runs it with a fixed kernel. Default: maid, fixed, tv and "
    "the last two; for a signal, ift and lista in place of tv."
)
_NOT_FOR_COMPARING: tuple[str, ...] = (
    "method",
    "output",
    "out_dir",
    "metrics",
    "kernel_size",
    "search",
    "vary",
    "plots",
)
_NOT_FOR_COMPARING += ("reuse", "candidate", "find_in", "only")
# A column's heading, its key in a method's record, and its format.
_COLUMNS = (
    ("PSNR", "psnr", ".2f"),
    ("SSIM", "ssim", ".3f"),
    ("upper loss", "loss_final", ".5g"),
    ("steps", "upper_steps", ","),
    ("iterations", "lower_iterations", ","),
    ("seconds", "seconds", ".2f"),
)

app = typer.Typer()


@app.command(cls=Command, epilog=EXAMPLES)
@with_options(
    *(shared for shared in RESTORE_OPTIONS if shared.name not in _NOT_FOR_COMPARING),
    out_dir_option("compared"),
    *REPORTING_OPTIONS,
)
def compare(
    context: typer.Context,
    input: Annotated[Path, path_argument("INPUT")],
    kernel: Annotated[str | None, kernel_option("The blur")] = None,
    methods: Annotated[str | None, option(metavar="A,B,...", panel=MAIN_PANEL, help=_METHODS)] = None,
    **_: object,
) -> None:
    """Run several methods on one picture or 1D signal, and set them side by side.

    It prints a table, and writes each method's result, a sheet of crops and the convergence plots to `compared`.
    """
    from adpdeblur.jobs.compare import compare_file
    from adpdeblur.jobs.request import Destination, request_of

    settings, options = combine_options(context)
    if options["kernel"] is None:
        raise InputError("--kernel is missing; name the blur, as in --kernel motion5")
    request, printing = request_of("compare", settings, options), Printing(options["as_json"], options["quiet"])
    destination = Destination(out_dir=options["out_dir"], force=options["force"])
    with open_display([options["input"]], printing) as shown:
        record = compare_file(options["input"], request, options["methods"], destination, partial(shown.progress, 0))
        shown.finished(0)
        shown.result(record, partial(_summary, stream_is_stdout=printing.summary_on_stdout))


def _summary(record: Record, stream_is_stdout: bool) -> list[str]:
    from rich import box
    from rich.console import Console
    from rich.table import Column, Table

    methods = record["methods"]
    first = next(iter(methods.values()))
    rows = ({"input": {"psnr": first["psnr_input"], "ssim": first["ssim_input"]}} if "psnr" in first else {}) | methods
    columns = [column for column in _COLUMNS if column[1] in first]
    on_terminal = is_terminal(sys.stdout if stream_is_stdout else sys.stderr)
    headings = (Column(heading, justify="right") for heading, _, _ in columns)
    table = Table("method", *headings, box=box.ROUNDED if on_terminal else box.MARKDOWN, show_edge=on_terminal)
    for name, row in rows.items():
        table.add_row(name, *("" if row.get(key) is None else format(row[key], form) for _, key, form in columns))
    console = Console(width=120, color_system=None)
    with console.capture() as captured:
        console.print(table)
    figures = ", ".join(path for path in (record["output"], record["plots"]) if path)
    return [*captured.get().splitlines(), f"{record['input']} → {figures}"]
