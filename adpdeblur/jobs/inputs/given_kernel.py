"""The kernel that `--kernel` names, with what was corrected in it."""

import os
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from adpdeblur.formats.scenes import UNKNOWN_VOXEL, Voxel
from adpdeblur.jobs.inputs.pipes import Pipes, is_pipe
from adpdeblur.kernels import load_kernel
from adpdeblur.kernels.field_files import field_of, needs_a_picture
from adpdeblur.kernels.fields import KernelField
from adpdeblur.kernels.load import load_volume_kernel, voxel_of
from adpdeblur.kernels.support import HasDepth


@dataclass(frozen=True, eq=False)
class GivenKernel:
    values: np.ndarray
    warnings: list[str]
    voxel: Voxel = UNKNOWN_VOXEL
    field: KernelField | None = None  # `values` is then the kernel of its middle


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
