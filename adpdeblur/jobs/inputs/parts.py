"""The parts of a file that are worked on one at a time, each with its kernel: pages, or volumes by channel and time."""

import math
import os
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

import numpy as np

from adpdeblur.errors import InputError
from adpdeblur.formats import Picture
from adpdeblur.formats.axis import Grid
from adpdeblur.formats.samples import are_equal
from adpdeblur.formats.scenes import UNKNOWN_VOXEL, Scene, Voxel
from adpdeblur.formats.stack import Volume, fill_unrecorded, mark_treated, volumes_in
from adpdeblur.jobs.inputs.pipes import Pipes, is_pipe
from adpdeblur.jobs.record import Record
from adpdeblur.kernels import load_kernel
from adpdeblur.kernels.field_files import field_of, needs_a_picture
from adpdeblur.kernels.fields import KernelField, fitted
from adpdeblur.kernels.load import load_on_axis, load_volume_kernel, normalise, voxel_of
from adpdeblur.kernels.stated_optics import UnknownOptics, asks_for_optics, remedy_for, with_optics
from adpdeblur.kernels.support import HasDepth

Load = Callable[[str, Voxel], np.ndarray]

_NO_DEPTH = "the input has no depth, so the 3D kernel's sharpest plane was used"


# The kernel that --kernel names


@dataclass(frozen=True, eq=False)
class GivenKernel:
    values: np.ndarray
    warnings: list[str]
    voxel: Voxel = UNKNOWN_VOXEL
    field: KernelField | None = None  # `values` is then the kernel of its middle
    step: float | None = None  # between its entries on a signal's axis, if it was measured there


def read_kernel(spec: str, pipes: Pipes, *, for_signal: bool = False) -> GivenKernel:
    field = field_of(spec, pipes.content)
    if field:
        if for_signal:
            raise needs_a_picture("a 1D signal")
        return GivenKernel(field.middle, [], field=field)
    warnings: list[str] = []
    values = load_kernel(spec, dimensions=1 if for_signal else 2, warn=warnings.append, content_of=pipes.content)
    return GivenKernel(values, warnings)


def read_any_kernel(spec: str, pipes: Pipes, volume: bool, voxel: str | None) -> GivenKernel:
    """For a picture, or else as Z×H×W×C, on the voxel that is given or on its own."""
    if not volume:
        with suppress(HasDepth):
            return read_kernel(spec, pipes)
    refuse_field_for_volume(spec, pipes)
    warnings: list[str] = []
    values = load_volume_kernel(spec, voxel_of(voxel), warnings.append, pipes.content)
    return GivenKernel(values, warnings, voxel_of(voxel))


def refuse_field_for_volume(spec: str, pipes: Pipes) -> None:
    if field_of(spec, pipes.content):
        raise needs_a_picture("a volume")


def kernel_files(spec: str) -> list[Path]:
    """The files and pipes that a spec such as `psf.npy+gaussian:1` reads."""
    names = dict.fromkeys(Path(os.path.expanduser(name.strip())) for name in (spec, *spec.split("+")))
    return [path for path in names if os.path.isfile(path) or is_pipe(path)]


# Parts


@dataclass(frozen=True, eq=False)
class Part:
    page: int
    kernel: np.ndarray | None
    volume: Volume | None = None  # if it spans several pages
    field: KernelField | None = None  # laid on the whole page; `kernel` is then the one in its middle
    optics: str | None = None  # the spec that `--kernel optics` came to
    given_voxel: Voxel | None = None
    grid: Grid | None = None  # of a whole signal that has an axis; the kernel is sampled on it

    @property
    def given(self) -> np.ndarray:
        """The kernel, for a command that needs one."""
        assert self.kernel is not None
        return self.kernel

    def of(self, picture: Picture) -> np.ndarray:
        return self.volume.of(picture) if self.volume else picture.pages[self.page].pixels

    def blur_in(self, picture: Picture) -> np.ndarray | KernelField | None:
        """For the engine. The picture may have been cut to a region."""
        left, top = picture.pages[self.page].corner
        return self.field.relative_to(top, left) if self.field else self.kernel

    def grid_in(self, picture: Picture) -> Grid | None:
        page = picture.pages[self.page]
        return self.grid and self.grid.part(page.corner[0], len(page.pixels))

    def mask(self, seen: Sequence[np.ndarray | None]) -> np.ndarray | None:
        """From each page's."""
        masks = [seen[index] for index in (self.volume.pages if self.volume else [self.page])]
        known = next((mask for mask in masks if mask is not None), None)
        if known is None or not self.volume:
            return known
        return np.stack([np.ones_like(known) if mask is None else mask for mask in masks])

    def shown(self, kernel: np.ndarray) -> np.ndarray:
        """A volume's kernel gets an axis of channels, or it would pass for h×w×C."""
        return kernel[..., None] if self.volume else kernel

    @property
    def facts(self) -> Record:
        optics: Record = {"optics": self.optics} if self.optics else {}
        if not self.volume:
            return optics
        voxel = [None if math.isnan(side) else side for side in self.volume.voxel]
        return {"volume": {"depth": len(self.volume.pages), "channel": self.volume.channel, "voxel": voxel}} | optics


def parts_of(
    picture: Picture,
    spec: str | None,
    pipes: Pipes,
    volume: bool,
    voxel: str | None,
    given: GivenKernel | None = None,
    *,
    axis_units: bool = False,
) -> tuple[list[Part], list[str]]:
    """With the warnings about their kernels. `given` is the spec in its 2D meaning, if that is known already."""
    if picture.is_signal:
        return _signal_parts(picture, spec, pipes, volume, axis_units)
    if axis_units:
        raise InputError("--axis-units is for signals with a column of positions; leave it out for a picture")
    given_voxel = voxel_of(voxel) if voxel else None
    parts, warnings = _parts(picture, spec, pipes, volume, given_voxel, given)
    return [replace(part, given_voxel=given_voxel) for part in parts], warnings


def _signal_parts(
    picture: Picture, spec: str | None, pipes: Pipes, volume: bool, axis_units: bool
) -> tuple[list[Part], list[str]]:
    """All the signals of a file share its axis."""
    if volume:
        raise InputError("--volume needs a stack of pictures; leave it out for a 1D signal")
    if spec is not None and field_of(spec, pipes.content):
        raise needs_a_picture("a 1D signal")
    warnings: list[str] = []
    kernel, grid = load_on_axis(spec, picture.pages[0].positions, axis_units, warnings.append, pipes.content)
    return [Part(page, kernel, grid=grid) for page in range(len(picture.pages))], warnings


def _parts(
    picture: Picture, spec: str | None, pipes: Pipes, volume: bool, voxel: Voxel | None, given: GivenKernel | None
) -> tuple[list[Part], list[str]]:
    if not volume:
        with suppress(HasDepth):
            if spec is not None and given is None:
                given = read_kernel(spec, pipes)
            if given and given.field:
                return _under_field(picture, given.field)
            values, warnings = (given.values, given.warnings) if given else (None, [])
            return [Part(page, values) for page in range(len(picture.pages))], warnings
    if spec is not None:
        refuse_field_for_volume(spec, pipes)
    return _by_volume(picture, spec, pipes, voxel)


def _under_field(picture: Picture, field: KernelField) -> tuple[list[Part], list[str]]:
    warnings: list[str] = []
    fields = {}
    layouts = [(page.pixels.shape[:2], page.metadata.turn) for page in picture.pages]
    for page, layout in zip(picture.pages, layouts, strict=True):
        if layout not in fields:
            fields[layout] = fitted(field, page.pixels, page.metadata.turn, warnings.append)
    parts = [Part(page, fields[layout].middle, field=fields[layout]) for page, layout in enumerate(layouts)]
    return parts, list(dict.fromkeys(warnings))


def _by_volume(picture: Picture, spec: str | None, pipes: Pipes, voxel: Voxel | None) -> tuple[list[Part], list[str]]:
    """A channel whose optics are asked for and cannot be modelled gets no part, as long as another has one."""
    parts, warnings = [], [scene.guess for scene in picture.scenes if scene.guess]
    left: dict[tuple[str, str], list[Scene]] = {}  # by the channel's name and the cause
    load = cache(lambda spec, voxel: load_volume_kernel(spec, voxel, warnings.append, pipes.content))
    channels = max(scene.pages.shape[1] * picture.pages[scene.pages.max()].pixels.shape[2] for scene in picture.scenes)
    scenes = [scene.with_voxel(voxel) for scene in picture.scenes]
    for scene in scenes:
        volumes = volumes_in(scene, picture)
        for volume in volumes:
            first, is_flat = volume.pages[0], len(volume.pages) == 1
            if len({(picture.pages[at].pixels.shape, picture.pages[at].pixels.dtype) for at in volume.pages}) > 1:
                raise InputError("the pages differ in size or type, so they form no volume; give a 2D kernel")
            if is_flat and volume.sample:  # a colour picture stays whole
                continue
            samples, optics = picture.pages[first].pixels.shape[2], None
            if spec and asks_for_optics(spec):
                together = (
                    [one for one in volumes if one.pages == volume.pages] if is_flat and samples > 1 else [volume]
                )
                try:
                    optics = with_optics(spec, together, scene, warnings.append)
                except UnknownOptics as error:
                    left.setdefault((_channel_name(volume), str(error)), []).append(scene)
                    continue
            kernel = None if spec is None else _kernel_of(volume, scene, samples, optics or spec, load, channels)
            # Of the file's own optics, the plane in focus is just what a flat picture asks for.
            if is_flat and spec is not None and not optics and not scene.is_section:
                warnings.append(_NO_DEPTH)
            parts.append(Part(first, kernel, None if is_flat else volume, optics=optics))
    causes = [f"{channel}{_of_scenes(own)} {cause}" for (channel, cause), own in left.items()]
    if not parts:
        stated = {volume.channel: volume.optics for volume in volumes_in(scenes[0], picture)}
        raise InputError(f"--kernel optics: {causes[0]}; {remedy_for([*stated.values()])}")
    return parts, list(dict.fromkeys([*warnings, *(f"{cause}, so it was left as it is" for cause in causes)]))


def _channel_name(volume: Volume) -> str:
    number = f"channel {volume.channel + 1}"
    return f"{number} ({volume.optics.name})" if volume.optics.name else number


def _of_scenes(scenes: list[Scene]) -> str:
    if len(set(scenes)) > 1:
        return f" of {len(set(scenes))} series"
    return f" of {scenes[0].name}" if scenes[0].name else ""


def _kernel_of(volume: Volume, scene: Scene, samples: int, spec: str, load: Load, channels: int) -> np.ndarray:
    """Z×H×W, or H×W×C for a single page. `channels` is the most that a scene has."""
    is_flat = len(volume.pages) == 1
    kernel = _flat_kernel(spec, scene, load) if is_flat else load(spec, scene.voxel)
    if kernel.shape[3] not in (1, channels):
        raise InputError(
            f"kernel {spec!r} has {kernel.shape[3]} channels and the input {channels}; give one, or one for each"
        )
    kernel = kernel[..., volume.channel % kernel.shape[3] :]
    return kernel[0, ..., :samples] if is_flat else kernel[..., 0]


def _flat_kernel(spec: str, scene: Scene, load: Load) -> np.ndarray:
    """1×H×W×C: the sharpest plane, or for an XZ scan the section through the middle."""
    _, down, across = scene.voxel
    if not scene.is_section:
        return load(spec, (math.inf, down, across))
    kernel = load(spec, (down, across, across))
    return normalise(kernel[None, :, kernel.shape[1] // 2], "kernel")


def assembled(
    picture: Picture, parts: Sequence[Part], images: Sequence[np.ndarray], treatment: str = "deconvolved"
) -> Picture:
    """The picture to write, with each part's new pixels in place of its own.

    If any of them differ, its file will state the `treatment`.
    """
    if not all(are_equal(part.of(picture), new) for part, new in zip(parts, images, strict=True)):
        picture = mark_treated(picture, treatment)
    layers = [np.split(page.pixels, page.pixels.shape[2], 2) if page.pixels.ndim > 1 else [] for page in picture.pages]
    for part, image in zip(parts, images, strict=True):
        if part.volume:
            for index, plane in zip(part.volume.pages, image[..., None], strict=True):
                layers[index][part.volume.sample] = plane
        else:
            layers[part.page] = [image]
    pixels = (own[0] if len(own) == 1 else np.concatenate(own, -1) for own in layers)
    pages = [replace(page, pixels=own) for page, own in zip(picture.pages, pixels, strict=True)]
    return fill_unrecorded(replace(picture, pages=pages).with_metadata(given_voxel=parts[0].given_voxel))
