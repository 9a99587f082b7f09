"""The commands that restore pictures: `deblur`, `semiblind`, `view`, `stack` and `compare`.

Each imports its job when it is called, so that `--help` loads neither NumPy nor torch.
"""

import time
from collections import Counter
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from adpdeblur.cli import summary
from adpdeblur.cli.display import Display, Printing, open_display, print_note, print_result
from adpdeblur.cli.options import (
    BATCH_OPTIONS,
    MAIN_PANEL,
    REPORTING_OPTIONS,
    RESTORE_OPTIONS,
    LongCommand,
    combine_options,
    kernel_option,
    option,
    out_dir_option,
    path_argument,
    restore_options,
    with_options,
)
from adpdeblur.compare.methods import CONTENDERS
from adpdeblur.errors import InputError
from adpdeblur.jobs.record import outcome_of

_DEBLUR_EXAMPLES = """
Examples:
  adpdeblur deblur photo.png --kernel motion5
  adpdeblur deblur plate.jpg --kernel motion:22@45 -o readable.png
  adpdeblur deblur scans --recursive --kernel psf.tif --skip-existing
  adpdeblur deblur stack.tif --kernel widefield:1.4,1.515,520
  adpdeblur deblur cells.czi --kernel optics
  adpdeblur deblur photo.dng --kernel disk:2 --linear -o to_edit.tif
  adpdeblur deblur - --kernel disk:2 -o - < soft.png > sharp.png
"""
_SEMIBLIND_EXAMPLES = """
Examples:
  adpdeblur semiblind photo.jpg
  adpdeblur semiblind photo.jpg --kernel motion:10@40
  adpdeblur semiblind shoot --only-blurred
  adpdeblur semiblind photo.jpg --only 800,600,400,300
  adpdeblur semiblind photo.jpg --reuse deblurred/photo.json --candidate 2
"""
_VIEW_EXAMPLES = """
Examples:
  adpdeblur view photo.jpg
  adpdeblur view shoot --out-dir fixed
  adpdeblur view cells.tif --kernel widefield:1.4,1.515,520 --float
"""
_STACK_EXAMPLES = """
Examples:
  adpdeblur stack a.jpg b.jpg c.jpg -o sharp.jpg
  adpdeblur stack burst -o sharp.tif
"""
_COMPARE_EXAMPLES = """
Examples:
  adpdeblur compare test.png --kernel motion5 --reference sharp.png
  adpdeblur compare photo.jpg -k disk:3 --methods guided,colour-tv,wiener
  adpdeblur compare photo.jpg -k disk:3 --region 800,600,400,300
  adpdeblur compare a.csv -k gaussian:5 --preset paper-1d --methods maid,ift
"""
_METHODS = (
    f"Run any of {', '.join(CONTENDERS)}. A regulariser's name runs it with a fixed kernel. Default: maid, fixed, tv "
    "and the last two; for a signal, ift and lista in place of tv."
)

# The options of `deblur` that the other commands share.
_FOR_VIEW = ("out_dir", "format", "force", "recursive", "preset", "vary", "volume", "voxel", "float", "threads")
_REFERENCE_FRAME = "Align to this frame, counted from 1, and keep its metadata. Default: the sharpest."
_FOR_STACK = (
    "output", "out_dir", "format", "force", "preset", "smooth", "amount", "region", "resolution", "noise",
    "noise_model", "gain", "offset", "linear", "float", "depth", "config", "method", "guard", "device", "threads",
)  # fmt: skip
_NOT_FOR_COMPARE = (
    "method", "output", "out_dir", "metrics", "kernel_size", "search", "vary", "plots",
    "reuse", "candidate", "find_in", "only", "variance", "residual",
)  # fmt: skip

app = typer.Typer()


@app.command(cls=LongCommand, epilog=_DEBLUR_EXAMPLES)
@with_options(*RESTORE_OPTIONS, *BATCH_OPTIONS, *REPORTING_OPTIONS)
def deblur(
    context: typer.Context,
    inputs: Annotated[list[Path], path_argument("INPUT")],
    kernel: Annotated[str | None, kernel_option("The blur")] = None,
    **_: object,
) -> int:
    """Restore pictures whose blur you know. Without --kernel, it is estimated.

    INPUT is a picture, a folder of them, a 1D signal, or - for stdin.
    """
    return _restore_files(context)


@app.command(cls=LongCommand, epilog=_SEMIBLIND_EXAMPLES)
@with_options(*RESTORE_OPTIONS, *BATCH_OPTIONS, *REPORTING_OPTIONS)
def semiblind(
    context: typer.Context,
    inputs: Annotated[list[Path], path_argument("INPUT")],
    kernel: Annotated[str | None, kernel_option("A guess at the blur")] = None,
    **_: object,
) -> int:
    """Find the blur, from a guess or from none, and restore.

    INPUT is a picture, a folder of them, or - for stdin.
    """
    return _restore_files(context)


def _restore_files(context: typer.Context) -> int:
    """Returns the exit status: 1 if any input failed."""
    from adpdeblur.jobs.plan import Destination, parse_request, plan_jobs
    from adpdeblur.jobs.runners import batch_metrics_lines, run_batch

    settings, options = combine_options(context)
    request = parse_request(str(context.command.name), settings, options)
    printing = Printing(options["as_json"], options["quiet"], options["output"], options["metrics"])
    destination = Destination(
        output=options["output"],
        out_dir=options["out_dir"],
        recursive=options["recursive"],
        skip_existing=options["skip_existing"],
        force=options["force"],
        only_blurred=options["only_blurred"],
    )
    jobs = plan_jobs(options["inputs"], request, destination, Display([], printing).note)

    outcomes: Counter[str] = Counter()
    with (
        batch_metrics_lines(printing.metrics_file, jobs, options["config"], destination.force) as add_line,
        open_display([job.paths.source for job in jobs], printing) as shown,
    ):
        with closing(run_batch(jobs, shown, workers=options["workers"], scheduler=options["scheduler"])) as records:
            for record in records:
                add_line(record)
                shown.result(record, summary.of_restoration)
                outcomes[outcome_of(record)] += 1
        if len(jobs) > 1:
            shown.note(summary.totals(outcomes))
    return 1 if outcomes["failed"] else 0


@app.command(cls=LongCommand, epilog=_VIEW_EXAMPLES)
@with_options(*restore_options(only=_FOR_VIEW))
def view(
    context: typer.Context,
    inputs: Annotated[list[Path], path_argument("INPUT")],
    kernel: Annotated[str | None, kernel_option("The blur, if you know it")] = None,
    port: Annotated[
        int, option(min=0, max=65535, metavar="N", help="Serve the page on this port. Default: any free one.")
    ] = 0,
    no_open: Annotated[bool, option("--no-open", help="Only print the address, and start no browser.")] = False,
    **_: object,
) -> None:
    """Sort, try and export pictures on a page in your browser.

    INPUT is a picture, a folder of them, or a 1D signal. Ctrl-C ends it.
    """
    from adpdeblur.jobs.plan import Destination, parse_request
    from adpdeblur.jobs.process import import_torch

    import_torch()
    from adpdeblur.view.server import serve
    from adpdeblur.view.session import Session

    settings, options = combine_options(context)
    request = parse_request("deblur", settings, options)
    destination = Destination(out_dir=options["out_dir"], recursive=options["recursive"], force=options["force"])
    session = Session(options["inputs"], request, destination, _flags_for_one_input(context), print_note)
    with serve(session, port) as server:
        print_result(server.address)
        print_note("Ctrl-C ends it")
        if not no_open and not server.open_browser():
            print_note("no browser could be started; open the address yourself")
        while True:
            time.sleep(1)


def _flags_for_one_input(context: typer.Context) -> list[str]:
    """The options of `view` as `deblur` takes them, but for those that say where the results go."""
    words = []
    for name in ("kernel", *_FOR_VIEW):
        value = context.params[name]
        if value and name not in ("recursive", "out_dir"):
            words.append(f"--{name.replace('_', '-')}")
            if value is not True:
                words.append(str(value))
    return words


@app.command(cls=LongCommand, epilog=_STACK_EXAMPLES)
@with_options(*restore_options(only=_FOR_STACK), *REPORTING_OPTIONS)
def stack(
    context: typer.Context,
    inputs: Annotated[list[Path], path_argument("FRAME")],
    reference_frame: Annotated[int | None, option(metavar="N", panel=MAIN_PANEL, help=_REFERENCE_FRAME)] = None,
    **_: object,
) -> int:
    """Make one sharp picture from several shaken frames of a scene.

    FRAME is a picture, a folder of them, or a file of several pages.
    """
    from adpdeblur.jobs.plan import Destination, parse_request
    from adpdeblur.jobs.stack import plan_stack, run_stack

    settings, options = combine_options(context)
    printing = Printing(options["as_json"], options["quiet"], options["output"])
    destination = Destination(options["output"], options["out_dir"], force=options["force"])
    request = parse_request("stack", settings, options)
    job = plan_stack(options["inputs"], request, destination, Display([], printing).note, options["reference_frame"])
    with open_display([job.outputs.paths.file("")], printing) as shown:
        record = run_stack(job, partial(shown.progress, 0))
        shown.finished(0)
        shown.result(record, summary.of_stack)
    return int(record["status"] == "error")


@app.command(cls=LongCommand, epilog=_COMPARE_EXAMPLES)
@with_options(
    *restore_options(without=_NOT_FOR_COMPARE),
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
    from adpdeblur.jobs.plan import Destination, parse_request

    settings, options = combine_options(context)
    if options["kernel"] is None:
        raise InputError("--kernel is missing; name the blur, as in --kernel motion5")
    request = parse_request("compare", settings, options)
    printing = Printing(options["as_json"], options["quiet"])
    destination = Destination(out_dir=options["out_dir"], force=options["force"])
    with open_display([options["input"]], printing) as shown:
        record = compare_file(options["input"], request, options["methods"], destination, partial(shown.progress, 0))
        shown.finished(0)
        shown.result(record, partial(summary.of_comparison, stream_is_stdout=printing.summary_on_stdout))
