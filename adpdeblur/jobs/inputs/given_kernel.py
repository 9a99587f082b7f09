"""The kernel that `--kernel` names, with what was corrected in it."""

from dataclasses import dataclass

import numpy as np

from adpdeblur.kernels import load_kernel


@dataclass(frozen=True, eq=False)
class GivenKernel:
    values: np.ndarray
    warnings: list[str]


def read_kernel(spec: str, *, for_signal: bool = False) -> GivenKernel:
    warnings: list[str] = []
    return GivenKernel(load_kernel(spec, dimensions=1 if for_signal else 2, warn=warnings.append), warnings)
