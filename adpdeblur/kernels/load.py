"""From what a user gives as a kernel to an array that sums to 1, for a signal, a picture or a volume."""

import math
import warnings
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from adpdeblur.errors import InputError
from adpdeblur.formats.axis import Grid, is_monotonic, is_row_count
from adpdeblur.formats.errors import Warn
from adpdeblur.formats.scenes import UNKNOWN_VOXEL, Voxel
from adpdeblur.kernels import specs
from adpdeblur.kernels.files import read_kernel_file, read_volume_file
from adpdeblur.kernels.repair import repair, repair_volume, warn_if_off_centre
from adpdeblur.kernels.resampling import resample_axis, resampled_side, resampling_matrix
from adpdeblur.kernels.responses import centre_on_peak, remove_background, resample_response
from adpdeblur.kernels.support import HasDepth, check_side, compose, trim

ContentOf = Callable[[Path], bytes | None]

_SAME_VOXEL = 0.01


class Sampling(NamedTuple):
    """How a signal's kernel is to be sampled."""

    step: float | None = None  # between its entries, in the units of the signal's axis; None if that has none
    sample: float = 1.0  # its entries in one of the signal's samples
    in_axis_units: bool = False  # are the lengths of a spec, and else in samples

    @property
    def unit(self) -> float:
        """The entries in a spec's length of 1."""
        return 1 / abs(self.step) if self.step and self.in_axis_units else self.sample


NO_AXIS = Sampling()


class _Values(NamedTuple):
    """A kernel as a file or an array has it, before any correction."""

    name: str
    planes: np.ndarray  # h×w×C


def load_kernel(
    spec: str | Path | ArrayLike,
    *,
    dimensions: int = 2,
    warn: Warn = warnings.warn,
    content_of: ContentOf = lambda _: None,
    sampling: Sampling = NO_AXIS,
) -> np.ndarray:
    """The kernel for a spec, a file or an array.

    The result is float64, of shape (h, w) or (h, w, C), or (n,) when `dimensions` is 1. Each plane sums to 1 and
    the origin is index `size // 2`. `warn` hears of every correction that was made. `content_of` supplies the files
    that have been read already, as a pipe can be only once. `sampling` is that of a signal with an axis.

    >>> load_kernel("motion:3@0").round(2)
    array([[0.33, 0.33, 0.33]])
    """
    return _build(spec, _read_terms(spec, dimensions, warn, content_of), dimensions, warn, sampling)


def load_on_axis(
    spec: str | Path | ArrayLike | None,
    positions: np.ndarray | None,
    in_axis_units: bool,
    warn: Warn,
    content_of: ContentOf,
) -> tuple[np.ndarray | None, Grid | None]:
    """A signal's kernel, and the even grid that it is sampled on. There is none for a signal without `positions`.

    A kernel with positions of its own is the same all along the axis, as is a spec that is `in_axis_units`.
    """
    if positions is None and in_axis_units:
        raise InputError("--axis-units needs a signal with a column of positions; leave it out to count in samples")
    if spec is None:
        return None, None if positions is None else Grid.of(positions, in_axis_units)
    terms = list(_read_terms(spec, 1, warn, content_of))
    grid = None if positions is None else Grid.of(positions, in_axis_units or any(map(_has_positions, terms)))
    sampling = NO_AXIS if grid is None else Sampling(grid.step, grid.sample, in_axis_units)
    return _build(spec, terms, 1, warn, sampling), grid


def _has_positions(term: str | _Values) -> bool:
    return isinstance(term, _Values) and _split_positions(term.planes[..., 0])[0] is not None


def terms_of(spec: str) -> list[str]:
    # A file's own name may hold a plus.
    terms = [spec] if _exists(spec) else specs.split_terms(spec)
    if not all(terms):
        raise InputError(f"kernel {spec!r}: a kernel is missing; write one, such as motion5, or two joined by +")
    return terms


def _read_terms(
    spec: str | Path | ArrayLike, dimensions: int, warn: Warn, content_of: ContentOf
) -> Iterator[str | _Values]:
    """A named kernel stays text, since how it is sampled may depend on the other terms."""

    def read(path: Path) -> _Values:
        return _Values(str(path), _as_planes(read_kernel_file(path, dimensions, warn, content_of(path)), str(path)))

    if isinstance(spec, Path):
        yield read(spec)
    elif isinstance(spec, str):
        for term in terms_of(spec):
            yield read(file_of(term, content_of)) if names_a_file(term) else term
    else:
        yield _Values("kernel", _as_planes(spec, "kernel"))


def _build(spec: object, terms: Iterable[str | _Values], dimensions: int, warn: Warn, sampling: Sampling) -> np.ndarray:
    kernel = _compose(spec, (_from_term(term, dimensions, warn, sampling) for term in terms), dimensions)
    if dimensions == 1:
        return kernel.ravel()
    return np.ascontiguousarray(kernel[..., 0] if kernel.shape[2] == 1 else kernel)


def _compose(spec: object, kernels: Iterable[np.ndarray], dimensions: int) -> np.ndarray:
    """The kernel of `A+B+…` from those of its terms, which have their channels last."""
    kernel, *others = kernels
    for other in others:
        if len({kernel.shape[-1], other.shape[-1]} - {1}) > 1:
            raise InputError(f"kernel {spec!r}: the parts differ in their number of channels; make one of them grey")
        check_side(max(np.add(kernel.shape[:-1], other.shape[:-1])) - 1, dimensions, f"kernel {spec!r}")
        kernel = trim(compose(kernel, other))
    return kernel


def _from_term(term: str | _Values, dimensions: int, warn: Warn, sampling: Sampling) -> np.ndarray:
    if isinstance(term, _Values):
        return _from_values(term.planes, term.name, dimensions, warn, sampling)
    if specs.is_named_volume(term):
        raise HasDepth(f"kernel {term!r}")
    return trim(np.atleast_2d(specs.named_kernel(term, dimensions, sampling.unit))[..., None])


def names_a_file(term: str) -> bool:
    return not (specs.is_named(term) or specs.is_named_volume(term))


def file_of(term: str, content_of: ContentOf) -> Path:
    if _exists(term):
        return Path(term).expanduser()
    if content_of(Path(term)) is None:
        raise specs.unknown_kernel(term)
    return Path(term)


def _exists(path: str) -> bool:
    try:
        return bool(path) and Path(path).expanduser().exists()
    except (OSError, RuntimeError, ValueError):  # text that cannot be a path
        return False


def _from_values(kernel: np.ndarray, name: str, dimensions: int, warn: Warn, sampling: Sampling) -> np.ndarray:
    def warn_by_name(message: str) -> None:
        warn(f"{name}: {message}")

    _check_values(kernel, name)
    if dimensions == 1:
        return _line_from_values(kernel, name, warn_by_name, sampling)
    if (kernel == kernel[..., :1]).all():
        kernel = kernel[..., :1]
    kernel = normalise(trim(repair(_within_range(kernel), warn_by_name)), name)
    check_side(max(kernel.shape[:2]), dimensions, name)
    warn_if_off_centre(kernel, warn_by_name)
    return kernel


def _line_from_values(planes: np.ndarray, name: str, warn: Warn, sampling: Sampling) -> np.ndarray:
    """1×n×1, from one row or column, or from columns of positions, weights and perhaps their errors."""
    is_grey = (planes == planes[..., :1]).all()
    positions, table = _split_positions(planes[..., 0])
    if min(table.shape) > 1 or not is_grey:
        raise InputError(f"{name}: a 1D signal needs a kernel of one row or one column, and this one is 2D")
    _check_values(table, name)
    values = remove_background(_within_range(table).ravel(), warn)
    values = normalise(values[:, None], name)[:, 0]
    if positions is not None and sampling.step is not None:
        values = resample_response(positions, values, sampling.step, name, warn)
    else:
        values = centre_on_peak(trim(repair(values[None, :, None], warn)).ravel(), warn)
        check_side(len(values) * sampling.sample, 1, name)
        if sampling.sample != 1:
            values = resample_response(
                np.arange(len(values)) - len(values) // 2, values, 1 / sampling.sample, name, lambda _: None
            )
    return normalise(trim(values[None, :, None]), name)


def _split_positions(table: np.ndarray) -> tuple[np.ndarray | None, np.ndarray]:
    """The positions of a signal's kernel, if it has any but the numbers of its rows, and its weights."""
    if table.shape[1] not in (2, 3) or len(table) <= 2 or not is_monotonic(table[:, 0]) or not np.ptp(table[:, 0]):
        return None, table
    return None if is_row_count(table[:, 0]) else table[:, 0], table[:, 1:2]


def _within_range(kernel: np.ndarray) -> np.ndarray:
    """So that its sums stay finite."""
    largest = np.abs(kernel).max()
    return kernel if 1e-100 < largest < 1e100 else kernel / largest


def _check_values(kernel: np.ndarray, name: str) -> None:
    finite = np.isfinite(kernel)
    if not finite.all():
        remedy = "replace them with 0" if finite.any() else "it has no others, so make it again"
        raise InputError(f"{name}: the kernel holds NaN or infinite values; {remedy}")
    if not kernel.any():
        raise InputError(f"{name}: the kernel is all zeros; it should be the picture of a point, bright on dark")


def _real_array(values: ArrayLike, name: str) -> np.ndarray:
    try:
        array = np.asarray(values)
    except (ValueError, TypeError) as error:
        raise InputError(f"{name}: not an array of numbers; give rows of equal length") from error
    if array.dtype.kind not in "biuf":
        raise InputError(f"{name}: the kernel holds {array.dtype.name} values; give real numbers")
    return array


def _as_planes(values: ArrayLike, name: str) -> np.ndarray:
    """A float64 copy, of shape h×w×C."""
    array = _real_array(values, name)
    while array.ndim > 3 and len(array) == 1:
        array = array[0]
    if array.ndim == 3 and array.shape[0] <= 4 < array.shape[2]:
        array = np.moveaxis(array, 0, -1)  # channels first, as torch has them
    if array.size and array.ndim in (3, 4) and array.shape[2] > 4:
        raise HasDepth(name)
    if array.size == 0 or not 1 <= array.ndim <= 3 or (array.ndim == 3 and array.shape[2] > 4):
        raise InputError(f"{name}: shape {array.shape} is not a kernel's; give h×w, or h×w×C with up to 4 channels")
    return np.atleast_3d(array).astype(np.float64)


def normalise(kernel: np.ndarray, name: str) -> np.ndarray:
    space = tuple(range(kernel.ndim - 1))
    sums = kernel.sum(space)
    if (sums <= 1e-6 * np.abs(kernel).sum(space)).any():
        part = "the kernel" if len(sums) == 1 else "a channel of the kernel"
        raise InputError(f"{name}: {part} sums to zero or less, so it is no blur; give the picture of a point")
    # Dividing by 1 ± rounding would change the last bits of a kernel that was saved earlier.
    return kernel if np.abs(sums - 1).max() < 1e-12 else kernel / sums


# 3D kernels, on the input's voxels


def load_volume_kernel(
    spec: str | Path | ArrayLike, voxel: Voxel, warn: Warn, content_of: ContentOf = lambda _: None
) -> np.ndarray:
    """Z×H×W×C in float64, where C is 1 or the number of channels that have their own. Otherwise as `load_kernel`.

    A voxel of infinite depth stands for an input of one plane, and gives the kernel's sharpest.
    """
    if isinstance(spec, Path):
        kernel = _volume_from_file(spec, voxel, warn, content_of)
    elif isinstance(spec, str):
        kernels = [_volume_from_term(term, voxel, warn, content_of) for term in terms_of(spec)]
        kernel = trim(_compose(spec, kernels, 3))
    else:
        kernel = _volume_from_values(_real_array(spec, "kernel"), UNKNOWN_VOXEL, voxel, "kernel", warn)
    if math.isinf(voxel[0]) and len(kernel) > 1:
        kernel = np.stack([one[one.max((1, 2)).argmax()] for one in np.moveaxis(kernel, -1, 0)], -1)[None]
        kernel = normalise(trim(kernel), "kernel")
    return np.ascontiguousarray(kernel)


def voxel_of(text: str | None) -> Voxel:
    """From the setting, which has been checked."""
    z, y, x = map(float, text.split(",")) if text else UNKNOWN_VOXEL
    return z, y, x


def _volume_from_term(term: str, voxel: Voxel, warn: Warn, content_of: ContentOf) -> np.ndarray:
    if specs.is_named_volume(term):
        return specs.named_volume_kernel(term, voxel)
    if specs.is_named(term):
        return load_kernel(term)[None, ..., None]
    return _volume_from_file(file_of(term, content_of), voxel, warn, content_of)


def _volume_from_file(path: Path, voxel: Voxel, warn: Warn, content_of: ContentOf) -> np.ndarray:
    values, own = read_volume_file(path, warn, content_of(path))
    return _volume_from_values(values, own, voxel, str(path), warn)


def _volume_from_values(values: np.ndarray, own: Voxel, wanted: Voxel, name: str, warn: Warn) -> np.ndarray:
    def warn_by_name(message: str) -> None:
        warn(f"{name}: {message}")

    if values.ndim not in (2, 3, 4) or not values.size or math.prod(values.shape[3:]) > 16:
        raise InputError(f"{name}: shape {values.shape} is not a 3D kernel's; give Z×H×W, or Z×H×W×C")
    kernel = values.astype(np.float64)
    if kernel.ndim < 4:
        kernel = kernel.reshape(-1, *kernel.shape[-2:], 1)
    _check_values(kernel, name)
    kernel = np.stack([repair_volume(one, warn_by_name) for one in np.moveaxis(trim(kernel), -1, 0)], -1)
    ratios = [new / old if math.isfinite(new / old) else 1.0 for new, old in zip(wanted, own, strict=True)]
    check_side(max(side / ratio for side, ratio in zip(trim(kernel).shape, ratios, strict=False)), 3, name)
    if max(abs(ratio - 1) for ratio in ratios) > _SAME_VOXEL:
        old, new = (" × ".join(f"{side:.3g}" for side in sides if math.isfinite(side)) for sides in (own, wanted))
        warn_by_name(f"the kernel was resampled from voxels of {old} µm to the input's {new} µm")
        kernel = _resample(trim(kernel), ratios)
    return normalise(trim(kernel), name)


def _resample(kernel: np.ndarray, ratios: list[float]) -> np.ndarray:
    """Onto voxels that are so many times as large. Keys' cubic, as wide as the larger voxel, keeps the variance."""
    for axis, (side, ratio) in enumerate(zip(kernel.shape, ratios, strict=False)):
        new_side = resampled_side(side, 1 / ratio, cubic=True) if side > 1 else 1
        kernel = resample_axis(kernel, axis, resampling_matrix(side, new_side, 1 / ratio, cubic=True))
    return kernel.clip(0)
