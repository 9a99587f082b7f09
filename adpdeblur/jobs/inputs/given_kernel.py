"""The kernel that `--kernel` names, with what was corrected in it."""

import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from adpdeblur.jobs.inputs.pipes import Pipes, is_pipe
from adpdeblur.kernels import load_kernel


@dataclass(frozen=True, eq=False)
class GivenKernel:
    values: np.ndarray
    warnings: list[str]


def read_kernel(spec: str, pipes: Pipes, *, for_signal: bool = False) -> GivenKernel:
    warnings: list[str] = []
    values = load_kernel(spec, dimensions=1 if for_signal else 2, warn=warnings.append, content_of=pipes.content)
    return GivenKernel(values, warnings)


def kernel_files(spec: str) -> list[Path]:
    """The files and pipes that a spec such as `psf.npy+gaussian:1` reads."""
    names = dict.fromkeys(Path(os.path.expanduser(name.strip())) for name in (spec, *spec.split("+")))
    return [path for path in names if os.path.isfile(path) or is_pipe(path)]
