"""What a call asks for, checked and laid out as jobs before any work is done."""

import os
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from adpdeblur.errors import InputError
from adpdeblur.formats import PICTURE_SUFFIXES, SIGNAL_SUFFIXES, stem_of, suffix_of
from adpdeblur.jobs.inputs.config import Earlier, read_earlier
from adpdeblur.jobs.inputs.folders import Input, find_inputs
from adpdeblur.jobs.inputs.mask import Mask, OnlyFile, read_mask, read_only_file
from adpdeblur.jobs.inputs.parts import GivenKernel, kernel_files, read_any_kernel, read_kernel
from adpdeblur.jobs.inputs.pipes import Pipes, is_descriptor, is_pipe, result_stem
from adpdeblur.jobs.inputs.region import Region, parse_region
from adpdeblur.jobs.names import DEFAULT_FOLDER, ResultPaths, name_trial, requested_format, resolve_clashes
from adpdeblur.jobs.outputs import Outputs
from adpdeblur.jobs.process import is_stdout
from adpdeblur.jobs.record import Record, is_same_file
from adpdeblur.jobs.storage import InputFiles, OverwritePolicy, check_writable_folder
from adpdeblur.kernels.specs import NeedsVoxel
from adpdeblur.settings import Settings

_ONLY_NUMBERS = re.compile(r"[-\d\s,;()\[\]]*")  # a box, however badly typed, and so no file's name


@dataclass(frozen=True)
class Request:
    """What is done to each input."""

    command: str
    settings: Settings
    kernel: str | None = None
    region: Region | None = None
    format: str | None = None
    reference: Path | None = None
    mask: Path | None = None
    variance: Path | None = None
    plots: bool = False
    floats: bool = False
    depth: int | None = None
    reuse: Path | None = None  # no aid: it is read before any result is written, so the result may replace it
    candidate: int | None = None  # from 1; 0 is the one that the search chose
    find_in: Region | None = None
    only: Region | Path | None = None

    @property
    def aids(self) -> list[Path]:
        """The files that are read beside the inputs. They are inputs too, in that no result may replace them."""
        named = self.reference, self.mask, self.variance, self.only, self.settings.weights
        files = [Path(name) for name in named if isinstance(name, str | Path)]
        return [*kernel_files(self.kernel or ""), *files]

    @property
    def bits(self) -> int | None:
        """The bits of a sample in the result, or None for those of the input."""
        return 32 if self.floats else self.depth

    @property
    def searches(self) -> bool:
        return self.command == "semiblind" or self.kernel is None

    @property
    def may_find_field(self) -> bool:
        return self.settings.vary != "none" if self.settings.vary else self.searches

    def recorded_settings(self) -> Record:
        """The options that repeat the run. Files are named as they were typed."""
        named = {
            name: getattr(self, name) for name in ("kernel", "mask", "variance", "reuse", "only", "find_in", "region")
        }
        texts = {name: value and str(value) for name, value in named.items()}
        others = {"candidate": self.candidate, "format": self.format, "float": self.floats, "depth": self.depth}
        return texts | self.settings.as_dict() | others


@dataclass(frozen=True)
class Destination:
    """Where the results go, and what becomes of files that are already there."""

    output: Path | None = None
    out_dir: Path | None = None
    recursive: bool = False
    skip_existing: bool = False
    force: bool = False
    only_blurred: bool = False

    def __post_init__(self) -> None:
        if self.output and self.out_dir:
            raise InputError("-o and --out-dir both say where the result goes; give one of them")

    @property
    def is_stdout(self) -> bool:
        return is_stdout(self.output)


def parse_request(command: str, settings: Settings, options: Mapping[str, Any]) -> Request:
    """The request in a command's options, which are given by their names."""
    if settings.weights and is_pipe(Path(settings.weights)):
        raise InputError(f"--weights {settings.weights}: is a pipe, and weights are read from disk; name the file")
    if options.get("candidate") is not None and settings.operator == "matrix":
        raise InputError("--candidate takes a kernel, and --operator matrix has none; leave one of them out")
    if options.get("depth") not in (None, 8, 16, 32):
        raise InputError(f"--depth is {options['depth']}: give 8, 16 or 32")
    if options.get("float") and options.get("depth") not in (None, 32):
        raise InputError(f"--float and --depth {options['depth']} name different depths; give one of them")
    named = {
        name: options[name]
        for name in ("kernel", "format", "reference", "mask", "variance", "plots", "reuse", "candidate", "depth")
        if name in options
    }
    for name in ("region", "find_in", "only"):
        text = options.get(name)
        if text is None:
            continue
        is_file = name == "only" and (os.path.exists(text) or not _ONLY_NUMBERS.fullmatch(text))
        named[name] = Path(text) if is_file else parse_region(text, f"--{name.replace('_', '-')}")
    return Request(command, settings, floats=bool(options.get("float")), **named)


@dataclass(frozen=True)
class Job:
    """One input, with all that another process or machine needs to restore it."""

    request: Request
    outputs: Outputs
    pipes: Pipes
    mask: Mask | None = None
    kernel: GivenKernel | None = None  # in its 2D meaning, read once for the whole batch
    skip_existing: bool = False
    warnings: tuple[str, ...] = ()
    working_folder: Path = Path()  # what the other paths start from
    earlier: Earlier | None = None
    only: OnlyFile | None = None
    only_blurred: bool = False

    @property
    def paths(self) -> ResultPaths:
        return self.outputs.paths

    @property
    def result_files(self) -> list[Path]:
        """The files that it may write, as far as can be told before the input is read."""
        if self.outputs.to_stdout:
            return []
        suffix = f".{self.request.format}" if self.request.format else suffix_of(self.paths.source)
        files = [self.paths.file(suffix), *self.paths.side_files, self.paths.field]
        if self.request.plots:
            files.append(self.paths.plots)
        return files

    def with_threads(self, threads: int) -> "Job":
        settings = replace(self.request.settings, threads=threads)
        return replace(self, request=replace(self.request, settings=settings))


def plan_jobs(
    named: Sequence[Path],
    request: Request,
    destination: Destination,
    note: Callable[[str], None],
    *,
    probe: bool = True,
) -> list[Job]:
    """One job for each input, in order. InputError means that the call itself is wrong.

    With `probe`, it is also wrong if a folder for results cannot be written.
    """
    request = replace(request, format=requested_format(destination.output, request.format))
    request, earlier = _with_earlier(request)
    inputs = _inputs(named, request, destination, note)
    if request.reference and not (request.reference.is_file() or is_pipe(request.reference)):
        raise InputError(f"--reference {request.reference}: no such file; name the sharp picture")
    if request.variance and not (request.variance.is_file() or is_pipe(request.variance)):
        raise InputError(f"--variance {request.variance}: no such file; name a picture of each sample's variance")
    sources, aids = [item.path for item in inputs], request.aids
    # A named pipe among the inputs waits for its turn, as any process can open it.
    pipes = Pipes.drain([*aids, *filter(is_descriptor, sources)])
    kernel = _picture_kernel(request, sources, pipes)
    mask = read_mask(request.mask, pipes) if request.mask else None
    only_file = read_only_file(request.only, pipes) if isinstance(request.only, Path) else None

    def job(paths: ResultPaths, policy: OverwritePolicy, warnings: list[str]) -> Job:
        return Job(
            request,
            Outputs(paths, policy, destination.is_stdout),
            pipes.only([paths.source, *aids]),
            mask=mask,
            kernel=kernel,
            skip_existing=destination.skip_existing and not destination.is_stdout,
            warnings=tuple(warnings),
            working_folder=Path.cwd(),
            earlier=earlier,
            only=only_file,
            only_blurred=destination.only_blurred,
        )

    wanted = [_wanted_paths(item, destination, pipes) for item in inputs]
    if destination.is_stdout:
        left_out = [
            name for name, asked in (("plots", request.plots), ("residual", request.settings.residual)) if asked
        ]
        warnings = [f"-o - writes the picture alone, with no {name}" for name in left_out]
        return [job(wanted[0], OverwritePolicy(), warnings)]

    protected = InputFiles([*sources, *aids])
    policies = {}
    for folder in dict.fromkeys(paths.folder for paths in wanted):
        if probe:
            check_writable_folder(folder)
        policies[folder] = OverwritePolicy(protected.in_folder(folder), destination.force)
    jobs = []
    for plain, paths in zip(wanted, wanted if destination.output else resolve_clashes(wanted), strict=True):
        warnings = [] if paths == plain else [f"the name {plain.stem} is taken by another input; used {paths.stem}"]
        if request.region:
            paths, about_trial = name_trial(paths, may_replace=destination.force or destination.output is not None)
            warnings += about_trial
        jobs.append(job(paths, policies[paths.folder], warnings))
    _check_inputs_are_spared(jobs)
    return jobs


def _with_earlier(request: Request) -> tuple[Request, Earlier | None]:
    """Reads the run that `--reuse` names. Metrics without `reusable` give only their kernel, to the request."""
    if request.reuse is None:
        return request, None
    earlier = read_earlier(request.reuse, request.candidate or None)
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
    spec = request.kernel
    if spec is None or request.settings.axis_units:
        return None
    try:
        given = read_any_kernel(spec, pipes, request.settings.volume, request.settings.voxel)
        return None if given.values.ndim == 4 or given.field else given
    except NeedsVoxel:
        return None
    except InputError:
        if any(suffix_of(source).lower() in PICTURE_SUFFIXES - SIGNAL_SUFFIXES for source in sources):
            raise
    read_kernel(spec, pipes, for_signal=True)  # a kernel can be too long for a picture and fine for a signal
    return None


def _check_inputs_are_spared(jobs: list[Job]) -> None:
    """Each job guards its own files. When every one would be refused, as with `--out-dir .`, the call is wrong."""

    def threatened(job: Job) -> list[Path]:
        return [path for path in job.result_files if job.outputs.policy.is_input(path)]

    if all(map(threatened, jobs)):
        jobs[0].outputs.policy.check(threatened(jobs[0]))
