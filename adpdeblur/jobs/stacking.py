"""Several frames, from their files to one result."""

import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from adpdeblur.errors import InputError
from adpdeblur.formats import Picture, stem_of
from adpdeblur.formats.header import Header, read_header
from adpdeblur.jobs.failures import explain
from adpdeblur.jobs.inputs.folders import find_inputs
from adpdeblur.jobs.inputs.pictures import framed, in_depth, read_and_load_engine
from adpdeblur.jobs.inputs.pipes import Pipes, is_descriptor, result_stem
from adpdeblur.jobs.request import Destination, Request
from adpdeblur.jobs.results.atomic import check_writable_folder
from adpdeblur.jobs.results.names import DEFAULT_FOLDER, ResultPaths
from adpdeblur.jobs.results.overwriting import Guard
from adpdeblur.jobs.results.picture_format import is_for_editing, picture_suffix, requested_format, result_format
from adpdeblur.jobs.results.record import Record, error_record, new_record, without_history
from adpdeblur.jobs.results.writing import (
    array_writer,
    kernel_writers,
    picture_writer,
    publish,
    publish_to_stdout,
    sidecar_writers,
)
from adpdeblur.progress import Progress, Report


class Stacking:
    """Making it checks the call. `run` does the work."""

    def __init__(
        self, named: Sequence[Path], request: Request, destination: Destination, note: Callable[[str], None]
    ) -> None:
        self.request, self.to_stdout = (
            replace(request, format=requested_format(destination.output, request.format)),
            destination.is_stdout,
        )
        folder = destination.out_dir or DEFAULT_FOLDER
        self.sources = [
            item.path for item in find_inputs(named, recursive=False, out_dir=folder, aids=request.aids, note=note)
        ]
        self.pipes, first = Pipes.drain(list(filter(is_descriptor, self.sources))), self.sources[0]
        output = destination.output
        folder, stem = (output.parent, stem_of(output)) if output else (folder, f"{result_stem(first)}-stack")
        self.paths = ResultPaths(first, folder, stem, self.pipes.checksum(first))
        self.guard = Guard.for_folder(folder, [*self.sources, *request.aids], destination.force)
        if not self.to_stdout:
            check_writable_folder(folder)

    def run(self, report: Report) -> Record:
        try:
            record = self._stacked(report)
            return record if self.to_stdout else without_history(record)
        except InputError as error:  # it names its own frame
            return new_record("stack", self.paths.source, status="error", error=str(error))
        except Exception as error:
            return error_record("stack", self.paths.source, explain(error))

    def _frames(self, report: Report) -> list[tuple[str, Path, Picture]]:
        """Each page as a picture of its own, with its name and its file."""
        frames, for_editing = [], is_for_editing(self.request.settings.linear, self.request.format)
        for done, source in enumerate(self.sources):
            report(Progress("loading", done, len(self.sources)))
            picture = read_and_load_engine(source, self.pipes, for_editing)
            for number, page in enumerate(picture.pages, 1):
                name = f"{source}, page {number}" if len(picture.pages) > 1 else str(source)
                frames.append((name, source, replace(picture, pages=[page])))
        return frames

    def _stacked(self, report: Report) -> Record:
        request, paths, frames = self.request, self.paths, self._frames(report)
        from adpdeblur.burst.stacking import Frame, stack_frames

        started, first = time.perf_counter(), frames[0][2]
        written_format = result_format(first, request.format, request.bits)
        output = paths.file(picture_suffix(paths.source, request.format, written_format))
        wanted = [output, *paths.side_files, paths.frames]
        if not self.to_stdout:
            self.guard.check_results(wanted, paths)
        cut = [framed(picture, None, None, request.region, self.pipes) for _, _, picture in frames]
        cut = [each.for_depth(request.bits) for each in cut]
        result = stack_frames(
            [
                Frame(name, each.picture.pages[0].pixels, each.seen[0])
                for (name, *_), each in zip(frames, cut, strict=True)
            ],
            replace(request.settings, linear=request.settings.linear and not first.is_linear_light),
            report,
            Header(from_camera=read_header(first).from_camera),
        )
        metrics, reference = result.metrics, result.metrics["reference_frame"] - 1
        metrics["frames"] = [
            {"input": name} | facts for (name, *_), facts in zip(frames, metrics["frames"], strict=True)
        ]
        picture = cut[reference].picture
        picture = replace(picture, pages=[replace(picture.pages[0], pixels=result.image)])
        sidecars = sidecar_writers(frames[reference][1], output, picture, written_format)
        del frames, cut, first  # encoding a large picture needs the room

        record = new_record("stack", paths.source) | {
            "settings": request.recorded_settings(),
            **metrics,
            "warnings": [*picture.warnings, *metrics["warnings"]],
        }
        report(Progress("writing", share=1))
        write = picture_writer(in_depth(picture, request.bits), written_format, output.name)
        if self.to_stdout:
            return publish_to_stdout(write, record, paths, started)
        in_a_row = np.hstack([each / (each.max() or 1) for each in result.kernel])
        writers = {output: write} | sidecars | kernel_writers(result.kernel[reference], in_a_row, paths)
        writers[paths.frames] = array_writer(result.kernel)
        return publish(writers, record, paths, self.guard, started)
