"""Checking a call and laying out its jobs, before any work is done."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from adpdeblur.errors import InputError
from adpdeblur.formats import SIGNAL_SUFFIXES, stem_of, suffix_of
from adpdeblur.jobs.inputs.folders import find_inputs
from adpdeblur.jobs.inputs.given_kernel import GivenKernel, read_kernel
from adpdeblur.jobs.request import Destination, Request
from adpdeblur.jobs.results.atomic import check_writable_folder
from adpdeblur.jobs.results.clashes import without_clashes
from adpdeblur.jobs.results.names import DEFAULT_FOLDER, ResultPaths
from adpdeblur.jobs.results.overwriting import Guard, InputFiles
from adpdeblur.jobs.results.picture_format import check_one_destination, requested_format


@dataclass(frozen=True)
class Job:
    """One input, with all that another process or machine needs to restore it."""

    request: Request
    paths: ResultPaths
    guard: Guard
    kernel: GivenKernel | None = None  # in its 2D meaning, read once for the whole batch
    skip_existing: bool = False
    warnings: tuple[str, ...] = ()
    working_folder: Path = Path()  # what the other paths start from

    def with_threads(self, threads: int) -> "Job":
        settings = replace(self.request.settings, threads=threads)
        return replace(self, request=replace(self.request, settings=settings))


def plan_jobs(named: Sequence[Path], request: Request, destination: Destination) -> list[Job]:
    """One job for each input, in order. InputError means that the call itself is wrong."""
    check_one_destination(destination.output, destination.out_dir)
    request = replace(request, format=requested_format(destination.output, request.format))
    wanted = _wanted_paths(named, request, destination)
    kernel = _picture_kernel(request.kernel, [paths.source for paths in wanted])
    if request.reference and not request.reference.is_file():
        raise InputError(f"--reference {request.reference}: no such file; name the sharp picture")

    inputs = InputFiles([*(paths.source for paths in wanted), *request.aids])
    guards = {}
    for folder in dict.fromkeys(paths.folder for paths in wanted):
        check_writable_folder(folder)
        guards[folder] = Guard(inputs.in_folder(folder), destination.force)

    jobs = []
    for plain, paths in zip(wanted, without_clashes(wanted) if not destination.output else wanted, strict=True):
        warnings = () if paths == plain else (f"the name {plain.stem} is taken by another input; used {paths.stem}",)
        jobs.append(Job(request, paths, guards[paths.folder], kernel, destination.skip_existing, warnings, Path.cwd()))
    _check_inputs_are_spared(jobs)
    return jobs


def _wanted_paths(named: Sequence[Path], request: Request, destination: Destination) -> list[ResultPaths]:
    folder = destination.out_dir or DEFAULT_FOLDER
    inputs = find_inputs(named, recursive=destination.recursive, out_dir=folder, aids=request.aids)
    if destination.output is None:
        return [ResultPaths(item.path, folder / item.subfolder, stem_of(item.path)) for item in inputs]
    if len(inputs) > 1:
        raise InputError(f"-o names one file, and there are {len(inputs)} inputs; use --out-dir instead")
    return [ResultPaths(inputs[0].path, destination.output.parent, stem_of(destination.output))]


def _picture_kernel(spec: str | None, sources: list[Path]) -> GivenKernel | None:
    if spec is None:
        return None
    try:
        return read_kernel(spec)
    except InputError:
        if not all(source.suffix.lower() in SIGNAL_SUFFIXES for source in sources):
            raise
    read_kernel(spec, for_signal=True)  # a kernel can be too long for a picture and fine for a signal
    return None


def _check_inputs_are_spared(jobs: list[Job]) -> None:
    """Each job guards its own files. When every one would be refused, as with `--out-dir .`, the call is wrong."""

    def threatened(job: Job) -> list[Path]:
        suffix = f".{job.request.format}" if job.request.format else suffix_of(job.paths.source)
        return [path for path in (job.paths.file(suffix), *job.paths.side_files) if job.guard.is_input(path)]

    if all(map(threatened, jobs)):
        jobs[0].guard.check(threatened(jobs[0]))
