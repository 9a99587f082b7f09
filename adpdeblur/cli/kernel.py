"""`adpdeblur kernel`."""

from pathlib import Path

import click

from adpdeblur.cli.display import Display
from adpdeblur.cli.help import Command, Option
from adpdeblur.cli.options import KERNEL_SPECS, PATH, force_option, reporting_options
from adpdeblur.cli.streams import print_result, wants_json
from adpdeblur.jobs.record import Record

_MOST_CELLS = 60


@click.command(
    cls=Command,
    params=[
        click.Argument(["spec"]),
        Option("-o", "--output", type=PATH, metavar="FILE", help="Save it as .npy, .csv, .txt, .tif or .png."),
        Option("--signal", is_flag=True, help="Take the spec in its 1D meaning."),
        force_option(),
        *reporting_options(),
    ],
    help=f"Show a kernel, describe it, and save it.\n\nSPEC is {KERNEL_SPECS}.",
    epilog="""
    adpdeblur kernel motion:22@45
    adpdeblur kernel star.tif -o psf.npy
    """,
)
def kernel(spec: str, output: Path | None, signal: bool, force: bool, as_json: bool, quiet: bool) -> None:
    from adpdeblur.jobs.given_kernel import read_kernel
    from adpdeblur.jobs.kernel_file import kernel_record, save_kernel, thumbnail

    given = read_kernel(spec, for_signal=signal)
    if output:
        save_kernel(given.values, spec, output, force=force)
    if not (quiet or wants_json(as_json)):
        print_result(_drawing(thumbnail(given.values, _MOST_CELLS).tolist()))
    Display([Path(spec)], as_json=as_json, quiet=quiet).result(kernel_record(given, spec, output), _summary)


def _drawing(rows: list[list[int]]) -> str:
    """Two rows to a line of half blocks, which makes the cells square."""
    black = [0] * len(rows[0])
    framed = [[0, *row, 0] for row in (black, *rows, black, black)]
    return "\n".join(
        "".join(click.style("▀", fg=(top,) * 3, bg=(low,) * 3) for top, low in zip(upper, lower, strict=True))
        for upper, lower in zip(framed[::2], framed[1::2], strict=False)
    )


def _summary(record: Record) -> list[str]:
    described = record["kernel"]
    size = "×".join(map(str, reversed(described["size"])))
    planes = f", {described['channels']} channels" if described["channels"] > 1 else ""
    saved = [f"saved as {record['output']}"] if record["output"] else []
    return [f"{record['input']}: {described['phrase']} (size {size}{planes})", *saved]
