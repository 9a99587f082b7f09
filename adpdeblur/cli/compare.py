"""`adpdeblur compare`."""

import sys
from functools import partial

import click

from adpdeblur.cli.display import open_display
from adpdeblur.cli.help import Command, Option
from adpdeblur.cli.options import FILES_PANEL, PATH, kernel_option, reporting_options
from adpdeblur.cli.restore_options import MAIN_PANEL, combine_options, restore_options
from adpdeblur.cli.streams import is_terminal, wants_json
from adpdeblur.errors import InputError
from adpdeblur.jobs.record import Record
from adpdeblur.restore.contenders import CONTENDERS

_NOT_FOR_COMPARING = ("method", "output", "out_dir", "kernel_size", "search", "plots")
# A column's heading, its key in a method's record, and its format.
_COLUMNS = (
    ("PSNR", "psnr", ".2f"),
    ("SSIM", "ssim", ".3f"),
    ("upper loss", "loss_final", ".5g"),
    ("steps", "upper_steps", ","),
    ("iterations", "lower_iterations", ","),
    ("seconds", "seconds", ".2f"),
)


@click.command(
    cls=Command,
    params=[
        click.Argument(["input"], type=PATH, metavar="INPUT"),
        kernel_option("The blur", panel=MAIN_PANEL),
        Option(
            "--methods",
            metavar="A,B,...",
            panel=MAIN_PANEL,
            help=f"Any of {', '.join(CONTENDERS)}. A regulariser's name runs it with a fixed kernel. Default: maid, "
            "fixed, tv and the last two; for a signal, ift and lista in place of tv.",
        ),
        *(option for option in restore_options() if option.name not in _NOT_FOR_COMPARING),
        Option(
            "--out-dir", type=PATH, metavar="DIR", panel=FILES_PANEL, help="The folder for results. Default: compared."
        ),
        *reporting_options(),
    ],
    epilog="""
    adpdeblur compare test.png --kernel motion5 --reference sharp.png
    adpdeblur compare photo.jpg --kernel disk:3 --methods guided,colour-tv,wiener --region 800,600,400,300
    adpdeblur compare signal.csv --kernel gaussian:5 --preset paper-1d --methods maid,ift,lista
    """,
)
def compare(**_: object) -> None:
    """Run several methods on one picture or 1D signal, and set them side by side.

    It prints a table, and writes each method's result, a sheet with enlarged crops and the convergence plots to the
    folder `compared`.
    """
    from adpdeblur.jobs.compare import compare_file
    from adpdeblur.jobs.region import parse_region
    from adpdeblur.jobs.request import Destination, Request

    settings, options = combine_options(click.get_current_context())
    if options["kernel"] is None:
        raise InputError("--kernel is missing; name the blur, as in --kernel motion5")
    region = None if options["region"] is None else parse_region(options["region"])
    request = Request("compare", settings, options["kernel"], region, options["format"], options["reference"])
    destination = Destination(out_dir=options["out_dir"], force=options["force"])
    with open_display([options["input"]], as_json=options["as_json"], quiet=options["quiet"]) as shown:
        record = compare_file(options["input"], request, options["methods"], destination, partial(shown.progress, 0))
        shown.finished(0)
        shown.result(record, partial(_summary, stream_is_stdout=not wants_json(options["as_json"])))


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
