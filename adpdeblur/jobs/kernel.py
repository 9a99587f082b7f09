"""`adpdeblur kernel`: measuring a kernel from points, describing it, and saving it."""

import io
import math
from pathlib import Path
from typing import BinaryIO

import numpy as np

from adpdeblur.errors import InputError
from adpdeblur.formats import Page, Picture, read_picture, write_picture
from adpdeblur.formats.axis import Grid
from adpdeblur.formats.header import stated_saturation
from adpdeblur.formats.scenes import UNKNOWN_VOXEL, Voxel
from adpdeblur.jobs.inputs.parts import GivenKernel, kernel_files, parts_of
from adpdeblur.jobs.inputs.pipes import Pipes
from adpdeblur.jobs.outputs import write_file
from adpdeblur.jobs.process import import_torch
from adpdeblur.jobs.record import Record, new_record
from adpdeblur.jobs.storage import OverwritePolicy
from adpdeblur.kernels import describe, kernel_picture
from adpdeblur.kernels.field_files import write_field
from adpdeblur.kernels.fields import KernelField
from adpdeblur.kernels.preview import describe_field, field_picture, ruled, thinned_nodes
from adpdeblur.kernels.support import stacked

KERNEL_SUFFIXES = (".npy", ".csv", ".txt", ".tif", ".tiff", ".png")


def measure_kernel(path: Path, voxel: str | None) -> tuple[GivenKernel, int]:
    """`--from-points`: the PSF of the stars or beads in a file, and how many of them were used.

    A stack gives a 3D kernel for each channel, from its first time.
    """
    pipes = Pipes.drain([path])
    picture = read_picture(path, pipes.content(path))
    if picture.is_signal:
        return _measure_line(path, picture.pages[0]), 1
    parts, _ = parts_of(picture, None, pipes, True, voxel)
    first = {part.volume.channel if part.volume else 0: part for part in reversed(parts)}

    import_torch()
    from adpdeblur.blind.points import find_soft_saturation
    from adpdeblur.blind.stars import measure_psf
    from adpdeblur.observation.photons import fit_photon_transfer
    from adpdeblur.observation.saturation import find_saturation

    found = []
    for _, part in sorted(first.items()):
        pixels, seen = part.of(picture), part.mask([page.mask for page in picture.pages])
        pixels = pixels[..., np.newaxis] if part.volume else pixels
        transfer = fit_photon_transfer(pixels, seen)
        clipped = find_saturation(pixels, stated_saturation(picture))
        if transfer and not part.volume:
            clipped = find_soft_saturation(pixels, seen, transfer.photons, clipped) or clipped
        points = transfer and measure_psf(pixels, seen, transfer.photons, clipped, trusted=True)
        if not points:
            raise InputError(
                f"{path}: no clear stars or beads were found; they must be bright, separate and not clipped"
            )
        found.append(points)
    volume = parts[0].volume
    kernel = stacked([points.kernel for points in found]) if volume else found[0].kernel
    given = GivenKernel(kernel, picture.warnings, volume.voxel if volume else UNKNOWN_VOXEL)
    return given, sum(len(points.used) for points in found)


def _measure_line(path: Path, page: Page) -> GivenKernel:
    """From a signal's highest line."""
    import_torch()
    from adpdeblur.blind.lines import measure_reference_line

    grid = (
        None if page.positions is None else Grid.of(page.positions, in_axis_units=True).shorten_gaps(len(page.pixels))
    )
    values = grid.to_nodes(page.pixels) if grid else page.pixels.astype(float)
    kernel = measure_reference_line(values, np.isfinite(values))
    if kernel is None:
        raise InputError(f"{path}: no clear line was found; it must be strong, whole and apart from others")
    return GivenKernel(kernel, [], step=grid.step if grid else None)


def save_kernel(given: GivenKernel, spec: str, output: Path, *, force: bool) -> None:
    """A PNG is the enlarged 8-bit picture, a TIFF holds float32, and the other formats are exact.

    A field is saved as .npz, or drawn as a PNG. The other formats get the kernel of its middle.
    """
    kernel, suffix = given.values, output.suffix.lower()
    noun, suffixes = ("field", (".npz", *KERNEL_SUFFIXES)) if given.field else ("kernel", KERNEL_SUFFIXES)
    if suffix not in suffixes:
        raise InputError(f"-o {output}: a {noun} is saved as {', '.join(suffixes)}; use one of these")
    if suffix in (".csv", ".txt") and kernel.ndim == 3:
        raise InputError(f"-o {output}: text holds one plane, and this kernel has one for each channel; use .npy")
    if suffix in (".csv", ".txt") and kernel.ndim == 4:
        raise InputError(f"-o {output}: text holds one plane, and this kernel is 3D; use .tif or .npy")

    def write(file: BinaryIO) -> None:
        if given.field and suffix == ".npz":
            write_field(given.field, file)
        elif given.field and suffix == ".png":
            write_picture(Picture.from_array(field_picture(given.field)), file, "png")
        elif given.step and suffix in (".csv", ".txt"):  # with its positions, it serves signals of any step
            offsets = given.step * (np.arange(len(kernel)) - len(kernel) // 2)
            _write_kernel(np.column_stack([offsets, kernel]), file, suffix, given.voxel)
        else:
            _write_kernel(kernel, file, suffix, given.voxel)

    write_file(output, write, OverwritePolicy.for_folder(output.parent, kernel_files(spec), force))


def kernel_record(kernel: GivenKernel, spec: str, output: Path | None) -> Record:
    record: Record = new_record("kernel", spec) | {
        "warnings": list(kernel.warnings),
        "output": None if output is None else str(output),
        "kernel": describe(kernel.values),
    }
    if kernel.field:
        record["field"] = describe_field(kernel.field)
        if output and output.suffix.lower() not in (".npz", ".png"):
            record["warnings"].append(f"{output} holds only the middle's kernel; .npz keeps the field")
    return record


def thumbnail(kernel: np.ndarray, side: int, levels: int) -> np.ndarray:
    """The kernel in so many grey levels, enlarged by a whole factor or shrunk to at most `side` cells each way."""
    grey = np.atleast_3d(kernel_picture(kernel, enlarge=False)).max(2)
    shrink = math.ceil(max(grey.shape) / side)
    for axis in (0, 1):  # the brightest of each block, so that a thin streak stays whole
        grey = np.maximum.reduceat(grey, np.arange(0, grey.shape[axis], shrink), axis)
    zoom = max(1, side // 3 // max(grey.shape))
    return np.rint(grey * ((levels - 1) / 255)).astype(int).repeat(zoom, 0).repeat(zoom, 1)


def field_thumbnail(field: KernelField, side: int, levels: int) -> np.ndarray:
    """A grid of 5×5 kernels if they fit unshrunk, and else of 3×3."""
    nodes = thinned_nodes(field, 5)
    if max(nodes.shape[:2]) * (max(nodes.shape[2:4]) + 1) > side:
        nodes = thinned_nodes(field, 3)
    room = side // max(nodes.shape[:2]) - 1
    return ruled(np.array([[thumbnail(kernel, room, levels) for kernel in row] for row in nodes]), levels // 6)


def _write_kernel(kernel: np.ndarray, file: BinaryIO, suffix: str, voxel: Voxel) -> None:
    if suffix == ".npy":
        np.save(file, kernel[..., 0] if kernel.shape[3:] == (1,) else kernel, allow_pickle=False)
    elif suffix in (".csv", ".txt"):
        np.savetxt(file, kernel, fmt="%.17g", delimiter="," if suffix == ".csv" else " ")
    elif suffix == ".png":
        write_picture(Picture.from_array(kernel_picture(kernel)), file, "png")
    elif kernel.ndim == 4:
        _write_hyperstack(kernel, file, voxel)
    else:
        write_picture(Picture.from_array(np.atleast_2d(kernel).astype(np.float32)), file, "tif")


def _write_hyperstack(kernel: np.ndarray, file: BinaryIO, voxel: Voxel) -> None:
    """As ImageJ does, so that the voxel goes with it."""
    import tifffile

    known = not any(map(math.isnan, voxel))
    facts = {"axes": "ZCYX"} | ({"spacing": voxel[0], "unit": "um"} if known else {})
    planes = np.moveaxis(kernel, 3, 1).astype(np.float32)
    resolution = (1 / voxel[2], 1 / voxel[1]) if known else None
    content = io.BytesIO()
    tifffile.imwrite(content, planes, imagej=True, resolution=resolution, metadata=facts)
    file.write(content.getbuffer())
