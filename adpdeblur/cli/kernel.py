"""`adpdeblur kernel`."""

from pathlib import Path
from typing import Annotated

import typer

from adpdeblur.cli.display import Display
from adpdeblur.cli.help_page import Command
from adpdeblur.cli.options import KERNEL_SPECS, AsJson, Force, Quiet, option, path_option
from adpdeblur.cli.printing import Printing
from adpdeblur.cli.streams import print_result
from adpdeblur.errors import InputError
from adpdeblur.jobs.results.record import Record

EXAMPLES = """
Examples:
  adpdeblur kernel motion:22@45
  adpdeblur kernel star.tif -o psf.npy
  adpdeblur kernel deblurred/photo.field.npz -o grid.png
  adpdeblur kernel beads.tif --from-points -o psf.tif
  adpdeblur kernel widefield:1.4,1.515,520 --voxel 0.3,0.1,0.1
"""
_VOLUME_SPECS = "In 3D it is gaussian:Z,Y,X, widefield:NA,INDEX,NM, confocal:NA,INDEX,NM or a file of several pages."
_MOST_CELLS = 60
_GREYS = (16, *range(233, 256), 231)  # black to white in the 256-colour palette

app = typer.Typer()


@app.command(
    cls=Command,
    epilog=EXAMPLES,
    help=f"Show a kernel, describe it, and save it.\n\nSPEC is {KERNEL_SPECS}. {_VOLUME_SPECS}",
)
def kernel(
    spec: Annotated[str, typer.Argument(metavar="SPEC", hidden=True)],
    output: Annotated[
        Path | None,
        path_option("-o", "--output", help="Save it as .npy, .csv, .txt, .tif or .png; a field also as .npz."),
    ] = None,
    signal: Annotated[bool, option("--signal", help="Take the spec in its 1D meaning.")] = False,
    volume: Annotated[bool, option("--volume", help="The kernel's first axis is depth.")] = False,
    voxel: Annotated[str | None, option(metavar="Z,Y,X", help="The voxel of a 3D kernel, in µm.")] = None,
    from_points: Annotated[bool, option("--from-points", help="Measure it from the stars or beads in a file.")] = False,
    force: Force = False,
    as_json: AsJson = False,
    quiet: Quiet = False,
) -> None:
    from adpdeblur.jobs.inputs.given_kernel import kernel_files, read_any_kernel, read_kernel
    from adpdeblur.jobs.inputs.pipes import Pipes
    from adpdeblur.jobs.kernel import field_thumbnail, kernel_record, save_kernel, thumbnail
    from adpdeblur.jobs.points import measure_kernel
    from adpdeblur.settings import parsed_voxel

    if signal and (volume or from_points):
        raise InputError("--signal does not go with --volume or --from-points; leave one of them out")
    voxel, facts = voxel and parsed_voxel(voxel), {}
    if from_points:
        given, facts["points"] = measure_kernel(Path(spec), voxel)
    else:
        pipes = Pipes.drain(kernel_files(spec))
        given = read_kernel(spec, pipes, for_signal=True) if signal else read_any_kernel(spec, pipes, volume, voxel)
    if output:
        save_kernel(given, spec, output, force=force)
    printing = Printing(as_json, quiet)
    if printing.summary_on_stdout and not quiet:
        room = _MOST_CELLS, len(_GREYS)
        cells = field_thumbnail(given.field, *room) if given.field else thumbnail(given.values, *room)
        print_result(_drawing(cells.tolist()))
    Display([Path(spec)], printing).result(kernel_record(given, spec, output) | facts, _summary)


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
    planes += f", from {record['points']} point{'s' * (record['points'] > 1)}" if "points" in record else ""
    saved = [f"saved as {record['output']}"] if record["output"] else []
    kernel = f"{described['phrase']} (size {size}{planes})"
    first, *others = _about_field(record["field"], kernel) if "field" in record else [kernel]
    return [f"{record['input']}: {first}", *others, *saved]


def _about_field(field: Record, middle: str) -> list[str]:
    nodes, picture = ("×".join(map(str, reversed(field[key]))) for key in ("nodes", "picture"))
    lines = [f"a {field['kind']} field for pictures of {picture} px"]
    if field["nodes"] == [1, 1] and "layers" not in field:
        lines.append(f"  {middle}")
    else:
        lines[0] += f", with {nodes} kernels"
        lines += [f"  middle: {middle}", *(f"  {end}: {field[end]['phrase']}" for end in ("narrowest", "widest"))]
    return lines if field["blurred"] is None else [*lines, f"  it acts on {field['blurred']:.0%} of the picture"]
