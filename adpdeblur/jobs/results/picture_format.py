"""The name and format of a picture that is written."""

from pathlib import Path

from adpdeblur.errors import InputError
from adpdeblur.formats import Picture, check_writable_format, format_of_suffix, output_format, suffix_of
from adpdeblur.formats.catalogue import FORMATS
from adpdeblur.formats.depth import holds_counts
from adpdeblur.jobs.standard_streams import is_stdout


def requested_format(output: Path | None, format_name: str | None) -> str | None:
    """The suffix that `-o` or `--format` asks for, as typed but without its dot."""
    suffix = None if format_name is None else format_name.strip().lstrip(".").lower()
    if suffix is not None:
        check_writable_format(suffix)
    if output is None or is_stdout(output):
        return suffix
    if output.is_dir():
        raise InputError(f"-o {output}: is a folder; use --out-dir for that")
    if not output.suffix:
        raise InputError(f"-o {output}: has no suffix to tell the format by; add one, such as .png")
    if suffix is not None and format_of_suffix(suffix) != format_of_suffix(suffix_of(output)):
        raise InputError(f"-o {output} and --format {format_name} name different formats; drop --format")
    check_writable_format(suffix_of(output)[1:])
    return suffix_of(output)[1:]


def result_format(picture: Picture, requested: str | None, bits: int | None) -> str:
    """As `output_format`, for a result of so many bits. Where the input's format lacks them, PNG or TIFF steps in."""
    usual = output_format(picture, requested)
    if bits is None:
        return usual
    if picture.is_signal and bits != 32:
        raise InputError(f"--depth {bits} is for pictures; leave it out for a 1D signal")
    dtypes = FORMATS[usual].dtypes
    if holds_counts(usual) if bits == 32 else not dtypes or f"uint{bits}" in dtypes:
        return usual
    if requested is None:
        return "npy" if picture.is_signal else "tif" if bits == 32 or usual == "exr" else "png"
    if bits == 32:
        raise InputError(f"--float keeps the file's counts, which {usual} cannot hold; add --format tif")
    raise InputError(f"--depth {bits}: {usual} cannot hold that; choose png or tif")


def is_for_editing(linear: bool, requested: str | None) -> bool:
    """Whether camera raw stays linear and wide. Only TIFF has both the bits and the profile for that."""
    return linear and format_of_suffix(requested or "tif") == "tif"


def picture_suffix(source: Path, requested: str | None, written_format: str) -> str:
    """The user's own spelling, such as `.JPG` or `.tiff`, wherever it is true of what is written."""
    suffix = requested or suffix_of(source)[1:]
    return f".{suffix if format_of_suffix(suffix) == written_format else written_format}"
