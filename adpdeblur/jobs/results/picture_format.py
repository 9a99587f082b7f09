"""The name and format of a picture that is written."""

from pathlib import Path

from adpdeblur.errors import InputError
from adpdeblur.formats import check_writable_format, format_of_suffix, suffix_of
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


def is_for_editing(linear: bool, requested: str | None) -> bool:
    """Whether camera raw stays linear and wide. Only TIFF has both the bits and the profile for that."""
    return linear and format_of_suffix(requested or "tif") == "tif"


def picture_suffix(source: Path, requested: str | None, written_format: str) -> str:
    """The user's own spelling, such as `.JPG` or `.tiff`, wherever it is true of what is written."""
    suffix = requested or suffix_of(source)[1:]
    return f".{suffix if format_of_suffix(suffix) == written_format else written_format}"
