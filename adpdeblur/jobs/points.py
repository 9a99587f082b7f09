"""`kernel --from-points`: the PSF of the stars or beads in a file."""

from pathlib import Path

import numpy as np

from adpdeblur.errors import InputError
from adpdeblur.formats import read_picture
from adpdeblur.formats.scenes import UNKNOWN_VOXEL
from adpdeblur.formats.stack import stated_saturation
from adpdeblur.jobs.inputs.given_kernel import GivenKernel
from adpdeblur.jobs.inputs.parts import parts_of
from adpdeblur.jobs.inputs.pipes import Pipes
from adpdeblur.jobs.runtime.torch_import import import_torch
from adpdeblur.kernels.support import stacked


def measure_kernel(path: Path, voxel: str | None) -> tuple[GivenKernel, int]:
    """And the number of points. A stack gives a 3D kernel for each channel, from its first time."""
    pipes = Pipes.drain([path])
    picture = read_picture(path, pipes.content(path))
    if picture.is_signal:
        raise InputError(f"{path}: is a 1D signal, and --from-points needs a picture or a stack of stars or beads")
    parts, _ = parts_of(picture, None, pipes, True, voxel)
    first = {part.volume.channel if part.volume else 0: part for part in reversed(parts)}

    import_torch()
    from adpdeblur.blind.stars import find_soft_saturation, measure_psf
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
        if not (points := transfer and measure_psf(pixels, seen, transfer.photons, 1, clipped)):
            raise InputError(
                f"{path}: no clear stars or beads were found; they must be bright, separate and not clipped"
            )
        found.append(points)
    volume = parts[0].volume
    kernel = stacked([points.kernel for points in found]) if volume else found[0].kernel
    given = GivenKernel(kernel, picture.warnings, volume.voxel if volume else UNKNOWN_VOXEL)
    return given, sum(points.used for points in found)
