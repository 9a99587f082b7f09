"""The commands around a restoration: `inspect`, `blur`, `kernel`, `train` and `completion`.

Each imports its job when it is called, so that `--help` loads neither NumPy nor torch.
"""

import dataclasses
import os
from collections import Counter
from functools import partial
from inspect import Parameter
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from adpdeblur.cli import summary
from adpdeblur.cli.display import Display, Printing, open_display, print_result
from adpdeblur.cli.options import (
    KERNEL_SPECS,
    MAIN_PANEL,
    TUNING_PANEL,
    AsJson,
    Command,
    Force,
    Quiet,
    Recursive,
    destination_options,
    kernel_option,
    keyword,
    option,
    path_argument,
    path_option,
    with_options,
)
from adpdeblur.errors import InputError
from adpdeblur.jobs.record import Record
from adpdeblur.settings import parsed_voxel
from adpdeblur.training.plan import TrainingPlan

_INSPECT_EXAMPLES = """
Examples:
  adpdeblur inspect shoot
  adpdeblur inspect burst/*.jpg --json
  adpdeblur semiblind shoot --only-blurred
"""
_BLUR_EXAMPLES = """
Examples:
  adpdeblur blur sharp.png --kernel motion5 --noise 0.02 -o test.png
  adpdeblur deblur test.png --kernel motion5 --reference sharp.png
"""
_KERNEL_EXAMPLES = """
Examples:
  adpdeblur kernel motion:22@45
  adpdeblur kernel star.tif -o psf.npy
  adpdeblur kernel deblurred/photo.field.npz -o grid.png
  adpdeblur kernel beads.tif --from-points -o psf.tif
  adpdeblur kernel widefield:1.4,1.515,520 --voxel 0.3,0.1,0.1
"""
_TRAIN_EXAMPLES = """
Examples:
  adpdeblur train sharp_scans --adapt --steps 2000 -o lab.safetensors
  adpdeblur deblur scan.tif --kernel psf.npy --weights lab.safetensors
"""
_COMPLETION_EXAMPLES = """
Examples:
  eval "$(adpdeblur completion bash)"    # in ~/.bashrc
  eval "$(adpdeblur completion zsh)"     # in ~/.zshrc, after compinit
  adpdeblur completion fish | source     # in ~/.config/fish/config.fish
"""
_NOISE = "Add Gaussian noise of this standard deviation, where full scale is 1. Default: 0."
_GAIN = "Add Poisson noise, at this many counts per photon."
_OFFSET = "The dark level under the Poisson noise, in counts. Default: 0."
_VOXEL = "The size of a stack's voxel, in µm. Default: the file's."
_VOLUME = "Treat the kernel as 3D, with depth as its first axis."
_VOLUME_SPECS = "In 3D it is gaussian:Z,Y,X, widefield:NA,INDEX,NM, confocal:NA,INDEX,NM or a file of several pages."

_ROW = "{:8} {:>9}  {:16} {}"  # of the table that `inspect` prints
_VERDICTS = ("sharp", "blurred", "unsure", "failed")
_MOST_CELLS = 60  # across a kernel that is drawn on the terminal
_TRAINING_PANEL = "Training"
_COMPLETION_REQUEST = "_ADPDEBLUR_COMPLETE"

app = typer.Typer()


@app.command(cls=Command, epilog=_INSPECT_EXAMPLES)
def inspect(
    inputs: Annotated[list[Path], path_argument("INPUT")],
    recursive: Recursive = False,
    threads: Annotated[
        int | None, option(min=1, max=1024, metavar="N", help="Use this many CPU threads. Default: one per core.")
    ] = None,
    as_json: AsJson = False,
    quiet: Quiet = False,
) -> int:
    """Say which pictures are sharp, and write nothing.

    INPUT is a picture, a folder of them, or - for stdin. The sharpness ranks the frames of one scene.
    """
    from adpdeblur.jobs.inputs.folders import find_inputs
    from adpdeblur.jobs.names import DEFAULT_FOLDER
    from adpdeblur.jobs.verdict import inspect_file

    printing = Printing(as_json, quiet)
    verdicts: Counter[str] = Counter()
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


@app.command(cls=Command, epilog=_BLUR_EXAMPLES)
@with_options(*destination_options("blurred"))
def blur(
    source: Annotated[Path, path_argument("INPUT")],
    kernel: Annotated[str, kernel_option("The blur")],
    noise: Annotated[float, option(metavar="S", panel=MAIN_PANEL, help=_NOISE)] = 0.0,
    gain: Annotated[float | None, option(metavar="X", panel=TUNING_PANEL, help=_GAIN)] = None,
    offset: Annotated[float, option(metavar="X", panel=TUNING_PANEL, help=_OFFSET)] = 0.0,
    volume: Annotated[bool, option("--volume", panel=TUNING_PANEL, help=_VOLUME)] = False,
    voxel: Annotated[str | None, option(metavar="Z,Y,X", panel=TUNING_PANEL, help=_VOXEL)] = None,
    seed: Annotated[int, option(metavar="N", panel=MAIN_PANEL, help="Seed the noise with this. Default: 0.")] = 0,
    as_json: AsJson = False,
    quiet: Quiet = False,
    **files: Any,
) -> None:
    """Blur a sharp picture, stack or signal, to make a test whose truth is known."""
    from adpdeblur.jobs.blur import Degradation, blur_file
    from adpdeblur.jobs.plan import Destination

    format_name, metrics = files.pop("format"), files.pop("metrics")
    printing = Printing(as_json, quiet, files["output"], metrics)
    degradation = Degradation(kernel, noise, seed, gain, offset, volume, voxel and parsed_voxel(voxel))
    record = blur_file(source, degradation, Destination(**files), format_name, printing.metrics_file)
    Display([source], printing).result(record, lambda _: [f"{source} → {record['output']}"])


@app.command(
    cls=Command,
    epilog=_KERNEL_EXAMPLES,
    help=f"Show a kernel, describe it, and save it.\n\nSPEC is {KERNEL_SPECS}. {_VOLUME_SPECS}",
)
def kernel(
    spec: Annotated[str, typer.Argument(metavar="SPEC", hidden=True)],
    output: Annotated[
        Path | None,
        path_option("-o", "--output", help="Save it as .npy, .csv, .txt, .tif or .png; a field also as .npz."),
    ] = None,
    signal: Annotated[bool, option("--signal", help="Make a 1D kernel, for a signal.")] = False,
    volume: Annotated[bool, option("--volume", help=_VOLUME)] = False,
    voxel: Annotated[
        str | None, option(metavar="Z,Y,X", help="Sample a 3D kernel on voxels of this size, in µm.")
    ] = None,
    from_points: Annotated[
        bool, option("--from-points", help="Measure the PSF from the stars, beads or spectral line in the file SPEC.")
    ] = False,
    force: Force = False,
    as_json: AsJson = False,
    quiet: Quiet = False,
) -> None:
    from adpdeblur.jobs.inputs.parts import kernel_files, read_any_kernel, read_kernel
    from adpdeblur.jobs.inputs.pipes import Pipes
    from adpdeblur.jobs.kernel import field_thumbnail, kernel_record, measure_kernel, save_kernel, thumbnail

    if signal and (volume or from_points):
        raise InputError("--signal does not go with --volume or --from-points; leave one of them out")
    voxel = voxel and parsed_voxel(voxel)
    facts = {}
    if from_points:
        given, facts["points"] = measure_kernel(Path(spec), voxel)
    else:
        pipes = Pipes.drain(kernel_files(spec))
        given = read_kernel(spec, pipes, for_signal=True) if signal else read_any_kernel(spec, pipes, volume, voxel)
    if output:
        save_kernel(given, spec, output, force=force)
    printing = Printing(as_json, quiet)
    if printing.summary_on_stdout and not quiet:
        levels = len(summary.GREYS)
        if given.field:
            cells = field_thumbnail(given.field, _MOST_CELLS, levels)
        else:
            cells = thumbnail(given.values, _MOST_CELLS, levels)
        print_result(summary.draw_kernel(cells.tolist()))
    Display([Path(spec)], printing).result(kernel_record(given, spec, output) | facts, summary.of_kernel)


def _training_option(field: dataclasses.Field[Any]) -> Parameter:
    flag, text, default = f"--{field.name.replace('_', '-')}", field.metadata["help"], field.default
    if isinstance(default, bool):
        declared = option(flag, panel=_TRAINING_PANEL, help=text)
    elif field.type == Path | None:
        declared = path_option(flag, panel=_TRAINING_PANEL, help=text)
    elif default is None:
        declared = option(flag, metavar="N", panel=_TRAINING_PANEL, help=text)
    else:
        metavar = {int: "N", float: "X", str: "NAME"}[type(default)]
        declared = option(flag, metavar=metavar, panel=_TRAINING_PANEL, help=f"{text} Default: {default}.")
    return keyword(field.name, Annotated[field.type, declared], default)


@app.command(cls=Command, epilog=_TRAIN_EXAMPLES)
@with_options(*map(_training_option, dataclasses.fields(TrainingPlan)))
def train(
    folder: Annotated[Path, path_argument("FOLDER")],
    output: Annotated[Path, path_option("-o", "--output", help="The weights, as .safetensors.")],
    force: Force = False,
    as_json: AsJson = False,
    quiet: Quiet = False,
    **choices: Any,
) -> None:
    """Train the restoring network on a FOLDER of your own sharp pictures.

    The weights are saved at every checkpoint. After an interruption, give the same command with --resume.
    """
    from adpdeblur.jobs.train import train_weights

    plan = TrainingPlan(**choices)
    with open_display([folder], Printing(as_json, quiet)) as shown:
        shown.result(train_weights(folder, output, plan, partial(shown.progress, 0), force=force), summary.of_training)


@app.command(cls=Command, epilog=_COMPLETION_EXAMPLES)
def completion(
    shell: Annotated[
        Literal["bash", "zsh", "fish"], typer.Argument(metavar="SHELL", case_sensitive=False, hidden=True)
    ],
) -> None:
    """Print the script for Tab completion in bash, zsh or fish."""
    # Typer's --show-completion guesses the shell. Its completion variable is the way to name one.
    os.environ[_COMPLETION_REQUEST] = f"source_{shell}"
    try:
        app([], prog_name="adpdeblur")
    except SystemExit as end:
        raise typer.Exit(int(end.code or 0)) from None
    finally:
        del os.environ[_COMPLETION_REQUEST]


def prepare_for_tab() -> None:
    """Typer sets up its shells when it builds an app with completion flags, as this module's is.

    The main app has none, because parsing them loads pydantic, which would make --help a third slower.
    """
    if _COMPLETION_REQUEST in os.environ:
        typer.main.get_command(app)
