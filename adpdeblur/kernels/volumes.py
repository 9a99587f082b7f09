"""From what a user gives as a 3D kernel to an array that sums to 1, on the input's voxels."""

import math
from functools import reduce
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from adpdeblur.errors import InputError
from adpdeblur.formats.scenes import UNKNOWN_VOXEL, Voxel
from adpdeblur.kernels import specs, volume_specs
from adpdeblur.kernels.files import read_volume_file
from adpdeblur.kernels.load import ContentOf, Warn, check_values, file_of, load_kernel, normalised, real_array, terms_of
from adpdeblur.kernels.repair import repair_volume
from adpdeblur.kernels.support import check_side, compose, trim

_SAME_VOXEL = 0.01


def load_volume_kernel(
    spec: str | Path | ArrayLike, voxel: Voxel, warn: Warn, content_of: ContentOf = lambda _: None
) -> np.ndarray:
    """Z×H×W×C in float64, where C is 1 or the number of channels that have their own. Otherwise as `load_kernel`.

    A voxel of infinite depth stands for an input of one plane, and gives the kernel's sharpest.
    """
    if isinstance(spec, Path):
        kernel = _from_file(spec, voxel, warn, content_of)
    elif isinstance(spec, str):
        kernels = [_from_term(term, voxel, warn, content_of) for term in terms_of(spec)]
        if len({kernel.shape[3] for kernel in kernels} - {1}) > 1:
            raise InputError(f"kernel {spec!r}: the parts differ in their number of channels; make one of them grey")
        check_side(1 + np.sum([np.array(each.shape[:3]) - 1 for each in kernels], 0).max(), 3, f"kernel {spec!r}")
        kernel = trim(reduce(compose, kernels))
    else:
        kernel = _from_values(real_array(spec, "kernel"), UNKNOWN_VOXEL, voxel, "kernel", warn)
    if math.isinf(voxel[0]) and len(kernel) > 1:
        kernel = np.stack([one[one.max((1, 2)).argmax()] for one in np.moveaxis(kernel, -1, 0)], -1)[None]
        kernel = normalised(trim(kernel), "kernel")
    return np.ascontiguousarray(kernel)


def voxel_of(text: str | None) -> Voxel:
    """From the setting, which has been checked."""
    z, y, x = map(float, text.split(",")) if text else UNKNOWN_VOXEL
    return z, y, x


def _from_term(term: str, voxel: Voxel, warn: Warn, content_of: ContentOf) -> np.ndarray:
    if volume_specs.is_named(term):
        return volume_specs.named_kernel(term, voxel)
    if specs.is_named(term):
        return load_kernel(term)[None, ..., None]
    return _from_file(file_of(term, content_of), voxel, warn, content_of)


def _from_file(path: Path, voxel: Voxel, warn: Warn, content_of: ContentOf) -> np.ndarray:
    values, own = read_volume_file(path, warn, content_of(path))
    return _from_values(values, own, voxel, str(path), warn)


def _from_values(values: np.ndarray, own: Voxel, wanted: Voxel, name: str, warn: Warn) -> np.ndarray:
    def warn_by_name(message: str) -> None:
        warn(f"{name}: {message}")

    if values.ndim not in (2, 3, 4) or not values.size or math.prod(values.shape[3:]) > 16:
        raise InputError(f"{name}: shape {values.shape} is not a 3D kernel's; give Z×H×W, or Z×H×W×C")
    kernel = values.astype(np.float64).reshape(-1, *values.shape[-2:], 1) if values.ndim < 4 else values.astype(float)
    check_values(kernel, name)
    kernel = np.stack([repair_volume(one, warn_by_name) for one in np.moveaxis(trim(kernel), -1, 0)], -1)
    ratios = [new / old if math.isfinite(new / old) else 1.0 for new, old in zip(wanted, own, strict=True)]
    check_side(max(side / ratio for side, ratio in zip(trim(kernel).shape, ratios, strict=False)), 3, name)
    if max(abs(ratio - 1) for ratio in ratios) > _SAME_VOXEL:
        old, new = (" × ".join(f"{side:.3g}" for side in sides if math.isfinite(side)) for sides in (own, wanted))
        warn_by_name(f"the kernel was resampled from voxels of {old} µm to the input's {new} µm")
        kernel = _resampled(trim(kernel), ratios)
    return normalised(trim(kernel), name)


def _resampled(kernel: np.ndarray, ratios: list[float]) -> np.ndarray:
    """Onto voxels that are so many times as large. Keys' cubic, as wide as the larger voxel, keeps the variance."""
    for axis, (side, ratio) in enumerate(zip(kernel.shape, ratios, strict=False)):
        reach = math.ceil(side // 2 / ratio)
        t = np.abs(np.arange(-reach, reach + 1)[:, None] * ratio - (np.arange(side) - side // 2)) / max(ratio, 1)
        weights = np.where(t < 1, (1.5 * t - 2.5) * t**2 + 1, -0.5 * (t - 1) * (t - 2) ** 2 * (t < 2))
        kernel = np.moveaxis(np.tensordot(weights, kernel, (1, axis)), 0, axis)
    return kernel.clip(0)
