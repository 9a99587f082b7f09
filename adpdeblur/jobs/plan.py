"""Checking a call and laying out its jobs, before any work is done."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from adpdeblur.errors import InputError
from adpdeblur.formats import SIGNAL_SUFFIXES, stem_of, suffix_of
from adpdeblur.jobs.inputs.earlier import Earlier, read_earlier
from adpdeblur.jobs.inputs.folders import Input, find_inputs
from adpdeblur.jobs.inputs.given_kernel import GivenKernel, read_any_kernel, read_kernel
from adpdeblur.jobs.inputs.mask import Mask, OnlyFile, read_mask, read_only_file
from adpdeblur.jobs.inputs.pipes import Pipes, is_descriptor, is_pipe, result_stem
from adpdeblur.jobs.request import Destination, Request
from adpdeblur.jobs.results.atomic import check_writable_folder
from adpdeblur.jobs.results.clashes import without_clashes
from adpdeblur.jobs.results.names import DEFAULT_FOLDER, ResultPaths
from adpdeblur.jobs.results.overwriting import Guard, InputFiles
from adpdeblur.jobs.results.picture_format import requested_format
from adpdeblur.jobs.results.record import is_same_file
from adpdeblur.jobs.results.trials import beside_whole_result
from adpdeblur.kernels.volume_specs import NeedsVoxel


@dataclass(frozen=True)
class Job:
    """One input, with all that another process or machine needs to restore it."""

    request: Request
    paths: ResultPaths
    guard: Guard
    pipes: Pipes
    mask: Mask | None = None
    kernel: GivenKernel | None = None  # in its 2D meaning, read once for the whole batch
    skip_existing: bool = False
    to_stdout: bool = False
    warnings: tuple[str, ...] = ()
    working_folder: Path = Path()  # what the other paths start from
    earlier: Earlier | None = None
    only: OnlyFile | None = None
    only_blurred: bool = False

    @property
    def result_files(self) -> list[Path]:
        """As far as can be told before the input is read."""
        suffix = f".{self.request.format}" if self.request.format else suffix_of(self.paths.source)
        plots = [self.paths.plots] * self.request.plots
        return [] if self.to_stdout else [self.paths.file(suffix), *self.paths.side_files, self.paths.field, *plots]

    def with_threads(self, threads: int) -> "Job":
        settings = replace(self.request.settings, threads=threads)
        return replace(self, request=replace(self.request, settings=settings))


def plan_jobs(
    named: Sequence[Path], request: Request, destination: Destination, note: Callable[[str], None]
) -> list[Job]:
    """One job for each input, in order. InputError means that the call itself is wrong."""
    request = replace(request, format=requested_format(destination.output, request.format))
    request, earlier = _with_earlier(request)
    inputs = _inputs(named, request, destination, note)
    if request.reference and not (request.reference.is_file() or is_pipe(request.reference)):
        raise InputError(f"--reference {request.reference}: no such file; name the sharp picture")
    sources, aids = [item.path for item in inputs], request.aids
    # A named pipe among the inputs waits for its turn, as any process can open it.
    pipes = Pipes.drain([*aids, *filter(is_descriptor, sources)])
    kernel = _picture_kernel(request, sources, pipes)
    mask = read_mask(request.mask, pipes) if request.mask else None
    only_file = read_only_file(request.only, pipes) if isinstance(request.only, Path) else None

    def job(paths: ResultPaths, guard: Guard, *warnings: str) -> Job:
        own = pipes.only([paths.source, *aids])
        skip = destination.skip_existing and not destination.is_stdout
        told = destination.is_stdout, warnings, Path.cwd(), earlier, only_file, destination.only_blurred
        return Job(request, paths, guard, own, mask, kernel, skip, *told)

    wanted = [_wanted_paths(item, destination, pipes) for item in inputs]
    if destination.is_stdout:
        return [job(wanted[0], Guard(frozenset()), *["-o - writes the picture alone, with no plots"] * request.plots)]

    protected, guards = InputFiles([*sources, *aids]), {}
    for folder in dict.fromkeys(paths.folder for paths in wanted):
        check_writable_folder(folder)
        guards[folder] = Guard(protected.in_folder(folder), destination.force)
    jobs = []
    for plain, paths in zip(wanted, without_clashes(wanted) if not destination.output else wanted, strict=True):
        warnings = () if paths == plain else (f"the name {plain.stem} is taken by another input; used {paths.stem}",)
        may_replace = destination.force or destination.output is not None
        paths, of_trial = beside_whole_result(paths, may_replace) if request.region else (paths, [])
        jobs.append(job(paths, guards[paths.folder], *warnings, *of_trial))
    _check_inputs_are_spared(jobs)
    return jobs


def _with_earlier(request: Request) -> tuple[Request, Earlier | None]:
    """Metrics from before release 0.3 give only their blur."""
    if request.reuse is None:
        return request, None
    earlier = read_earlier(request.reuse, request.candidate)
    if earlier.reusable is None:
        settings = replace(request.settings, method="fixed", search=False, volume=earlier.is_volume)
        return replace(request, kernel=earlier.kernel, settings=settings, reuse=None, candidate=None), None
    if request.kernel and request.kernel != earlier.kernel and not is_same_file(request.kernel, earlier.kernel):
        raise InputError("--reuse and --kernel both name the blur; give one of them")
    return request, earlier


def _inputs(
    named: Sequence[Path], request: Request, destination: Destination, note: Callable[[str], None]
) -> list[Input]:
    folder = destination.out_dir or DEFAULT_FOLDER
    inputs = find_inputs(named, recursive=destination.recursive, out_dir=folder, aids=request.aids, note=note)
    if request.mask and not is_pipe(request.mask):  # `*.png` names the mask too
        mask = InputFiles([request.mask])
        others = [item for item in inputs if item.path not in mask]
        if not others:
            raise InputError(f"--mask {request.mask}: is the only input; name the picture that it belongs to")
        if others != inputs:
            note(f"{request.mask}: passed over, as it is the mask")
        inputs = others
    if destination.output and len(inputs) > 1:
        raise InputError(f"-o names one file, and there are {len(inputs)} inputs; use --out-dir instead")
    return inputs


def _wanted_paths(item: Input, destination: Destination, pipes: Pipes) -> ResultPaths:
    if destination.output:
        folder, stem = destination.output.parent, stem_of(destination.output)
    else:
        folder, stem = (destination.out_dir or DEFAULT_FOLDER) / item.subfolder, result_stem(item.path)
    return ResultPaths(item.path, folder, stem, pipes.checksum(item.path))


def _picture_kernel(request: Request, sources: list[Path], pipes: Pipes) -> GivenKernel | None:
    """None for a 3D kernel, which depends on each input's voxel, and for a field, too large to send with each job."""
    if (spec := request.kernel) is None:
        return None
    try:
        given = read_any_kernel(spec, pipes, request.settings.volume, request.settings.voxel)
        return None if given.values.ndim == 4 or given.field else given
    except NeedsVoxel:
        return None
    except InputError:
        if not all(source.suffix.lower() in SIGNAL_SUFFIXES or is_pipe(source) for source in sources):
            raise
    read_kernel(spec, pipes, for_signal=True)  # a kernel can be too long for a picture and fine for a signal
    return None


def _check_inputs_are_spared(jobs: list[Job]) -> None:
    """Each job guards its own files. When every one would be refused, as with `--out-dir .`, the call is wrong."""

    def threatened(job: Job) -> list[Path]:
        return [path for path in job.result_files if job.guard.is_input(path)]

    if all(map(threatened, jobs)):
        jobs[0].guard.check(threatened(jobs[0]))
