"""Putting figures on disk. matplotlib is loaded only when one is drawn."""

from __future__ import annotations

import logging
from pathlib import Path
from typing import TYPE_CHECKING

from adpdeblur.jobs.inputs.parts import Part
from adpdeblur.jobs.inputs.pictures import Framed
from adpdeblur.jobs.request import Request
from adpdeblur.jobs.results.writing import Writer

if TYPE_CHECKING:
    import numpy as np

    from adpdeblur.plots.canvas import Band
    from adpdeblur.plots.sheets import Subject
    from adpdeblur.restore.result import Result


def subject_of(frame: Framed, part: Part) -> Subject:
    logging.getLogger("matplotlib").setLevel(logging.ERROR)  # its import remarks on its font cache
    from adpdeblur.plots.sheets import Subject

    return Subject(part.of(frame.picture), part.of(frame.reference) if frame.reference else None, bool(part.volume))


def figure_writer(source: Path, request: Request, bands: list[Band]) -> Writer:
    from adpdeblur.plots.canvas import write_figure

    title = f"{source.name}, kernel {request.kernel}" if request.kernel else source.name
    return lambda file: write_figure(file, title, bands)


def restoration_bands(subject: Subject, request: Request, result: Result, given: np.ndarray | None) -> list[Band]:
    from adpdeblur.plots.sheets import restoration_sheet

    return restoration_sheet(subject, request.settings.method, result, given if "found" in result.metrics else None)
