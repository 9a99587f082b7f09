"""Whether a file is sharp, for `inspect`, `--only-blurred` and the page. Nothing is written."""

import math
import time
from pathlib import Path

from adpdeblur.formats import Picture
from adpdeblur.formats.header import read_header, states_depth
from adpdeblur.formats.stack import volumes_of
from adpdeblur.jobs.inputs.pictures import read_and_load_engine
from adpdeblur.jobs.inputs.pipes import Pipes
from adpdeblur.jobs.record import Record, error_record, explain, new_record

_MOST_PLANES = 5  # of a volume are looked at


def inspect_picture(picture: Picture, threads: int | None = None, volume: bool = False) -> Record:
    """A file is as sharp as its worst page or volume. With `volume`, plain pages run along depth too.

    Of a volume a few planes are looked at, and the sharpest speaks, since it is out of focus at both ends.
    """
    from adpdeblur.pipeline import inspect

    has_depth = volume or states_depth(picture)
    if has_depth and not picture.is_signal:
        groups = list(dict.fromkeys(each.pages for each in volumes_of(picture)))
    else:
        groups = [(index,) for index in range(len(picture.pages))]
    header, verdicts = read_header(picture), []
    for group in groups:
        step = math.ceil(len(group) / _MOST_PLANES)
        planes = [picture.pages[index] for index in group[step // 2 :: step]]
        of_planes = [inspect(plane.pixels, plane.mask, threads, header) for plane in planes]
        verdicts.append(max(of_planes, key=lambda each: each["sharpness"]))
        if verdicts[-1]["verdict"] == "blurred":
            return verdicts[-1]
    return min(verdicts, key=lambda each: (each["verdict"] == "sharp", each["sharpness"]))


def inspect_file(source: Path, threads: int | None = None) -> Record:
    """A failure becomes an error record, so that the rest of a folder goes on."""
    try:
        picture = read_and_load_engine(source, Pipes.drain([source]))
        started = time.perf_counter()
        facts = {"warnings": picture.warnings, **inspect_picture(picture, threads)}
        return new_record("inspect", source) | facts | {"seconds": round(time.perf_counter() - started, 3)}
    except Exception as error:
        return error_record("inspect", source, explain(error))
