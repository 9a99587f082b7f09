"""The public functions, and the way between the arrays that callers hold and the pipeline's."""

import json
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cache
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import torch

from adpdeblur import __version__, pipeline
from adpdeblur.burst.stacking import Frame, stack_frames
from adpdeblur.errors import InputError
from adpdeblur.formats.axis import is_monotonic
from adpdeblur.kernels import load_kernel
from adpdeblur.kernels.field_files import field_of, needs_a_picture, piped_content, write_field
from adpdeblur.kernels.fields import KernelField, check_map, fitted
from adpdeblur.kernels.load import load_on_axis, load_volume_kernel, voxel_of
from adpdeblur.kernels.support import HasDepth
from adpdeblur.observation.box import Box
from adpdeblur.observation.layout import with_channels
from adpdeblur.observation.observation import Variance, full_scale
from adpdeblur.pipeline import Psf, keep_blur, restore
from adpdeblur.restore.areas import Areas
from adpdeblur.restore.result import Result
from adpdeblur.restore.stored import Source, StoredRun, load_run
from adpdeblur.settings import Settings, resolve

__all__ = ["Result", "deblur", "inspect", "save_field", "semiblind", "stack"]

Array = np.ndarray | torch.Tensor
Kernel = str | PathLike[str] | Array | KernelField


def deblur(
    image: Array,
    kernel: Kernel | None = None,
    *,
    mask: Array | None = None,
    reference: Array | None = None,
    **settings: object,
) -> Result:
    """Restores a picture with a trusted kernel, which MAID-ADP-β adapts. With none it searches, as `semiblind` does.

    `image` is H×W, H×W×C or a 1D signal, of any real type. With four channels the last is alpha.
    `kernel` is a spec such as "motion:12@30", a path, an array, or an earlier result's `field`.
    `mask` (H×W) is False at pixels to ignore. With a 3D kernel, or `volume=True`, `image` and `mask` are Z×H×W.
    `reference` is the sharp picture, for PSNR and SSIM. `settings` are the command's options, with `_` for `-`.

    >>> result = adpdeblur.deblur(photo, "motion5", smooth=1.5)
    >>> result.image, result.kernel, result.metrics["noise"]
    """
    return _run(image, kernel, kernel is None, mask, reference, settings)


def semiblind(
    image: Array,
    kernel: Kernel | None = None,
    *,
    mask: Array | None = None,
    reference: Array | None = None,
    **settings: object,
) -> Result:
    """Finds the blur, from a guess or from none, and then restores as `deblur` does.

    >>> adpdeblur.semiblind(photo).metrics["found"]["spec"]
    """
    return _run(image, kernel, True, mask, reference, settings)


def stack(frames: Iterable[Array], *, reference_frame: int | None = None, **settings: object) -> Result:
    """One sharp picture from several shaken frames of a scene.

    The frames are H×W or H×W×C, all of one size. `reference_frame` gives the framing, and counts from 1. By default
    it is the sharpest. The result's `kernel` is (frames, h, w).

    >>> result = adpdeblur.stack(frames)
    >>> result.image, [frame["weight"] for frame in result.metrics["frames"]]
    """
    given, resolved = list(frames), resolve(settings)
    arrays = [np.asarray(_as_numpy(each)) for each in given]
    if not arrays:
        raise InputError("There are no frames: give a list of pictures.")
    named = [Frame(f"frame {at}", _without_alpha(each), _seen_in(each, None)) for at, each in enumerate(arrays, 1)]
    result = stack_frames(named, resolved, reference=reference_frame)
    result.metrics.update(version=__version__, settings=resolved.as_dict())
    reference = result.metrics["reference_frame"] - 1
    return _like_input(result, given[reference], arrays[reference])


def inspect(image: Array, *, mask: Array | None = None, threads: int | None = None) -> dict[str, Any]:
    """The `verdict` on a picture, which is sharp, blurred or unsure; its `sharpness`; and its `blur`, if it has one.

    >>> best = max(frames, key=lambda frame: adpdeblur.inspect(frame)["sharpness"])
    """
    pixels = np.asarray(_as_numpy(image))
    return pipeline.inspect(_without_alpha(pixels), _seen_in(pixels, mask), resolve({"threads": threads}).threads)


def save_field(field: KernelField, path: str | PathLike[str]) -> None:
    """Writes a result's `field` as a .field.npz file, which `kernel` and `--kernel` take. A file there is replaced.

    >>> adpdeblur.save_field(adpdeblur.semiblind(photo, vary="lens").field, "lens.field.npz")
    """
    if not isinstance(field, KernelField):
        raise InputError("This is no field: a result has one only if its blur varies. Save its `kernel` with NumPy.")
    with Path(path).open("wb") as file:
        write_field(field, file)


def _as_numpy(values: Any) -> Any:
    if not isinstance(values, torch.Tensor):
        return values
    return (values.float() if values.dtype == torch.bfloat16 else values).numpy(force=True)


def _without_alpha(pixels: np.ndarray, volume: bool = False) -> np.ndarray:
    if volume:
        return pixels
    if pixels.ndim == 3 and pixels.shape[0] in (1, 3, 4) and min(pixels.shape[1:]) > 16:
        raise InputError(f"The picture has the shape {pixels.shape}: put the channels last, as H×W×C.")
    return pixels[..., :3] if pixels.shape[2:] == (4,) else pixels


def _seen_in(pixels: np.ndarray, mask: Any, volume: bool = False) -> np.ndarray | None:
    """What is neither masked nor transparent."""
    seen = None if mask is None else np.asarray(_as_numpy(mask), bool)
    space = pixels.shape[: 3 if volume else 2]
    if seen is not None and seen.shape != space:
        raise InputError(f"The mask has the shape {seen.shape}: give one of {space}, like the picture.")
    return seen if _without_alpha(pixels, volume) is pixels else (pixels[..., 3] > 0) & (True if seen is None else seen)


def _like_input(result: Result, given: Any, pixels: np.ndarray) -> Result:
    """With the input's alpha, and as tensors if it was one. `pixels` are those of `given`."""
    if result.image.shape != pixels.shape:
        result = replace(result, image=np.dstack([result.image, pixels[..., 3]]))
    if isinstance(given, torch.Tensor):
        return replace(result, image=torch.from_numpy(result.image).to(given), kernel=torch.from_numpy(result.kernel))
    return result


def _kernel(
    kernel: Kernel | None, pixels: np.ndarray, settings: Settings, warn: Callable[[str], None]
) -> tuple[np.ndarray | KernelField | None, bool]:
    """And whether it makes the pixels a volume."""
    if kernel is None:
        return None, settings.volume
    content_of = cache(piped_content)
    field = field_of(kernel, content_of) if isinstance(kernel, str | Path) else kernel
    if isinstance(field, KernelField):
        if settings.volume or pixels.ndim == 1:
            raise needs_a_picture("a volume" if settings.volume else "a 1D signal")
        colour = with_channels(_without_alpha(pixels))
        field = fitted(field, colour, 1, warn)
        check_map(field, colour, warn)
        return field, False
    if not settings.volume:
        dimensions = 1 if pixels.ndim == 1 else 2
        try:
            return load_kernel(_as_numpy(kernel), dimensions=dimensions, warn=warn, content_of=content_of), False
        except HasDepth:
            if pixels.ndim < 3 or pixels.shape[2] <= 4:
                raise
    values = load_volume_kernel(_as_numpy(kernel), voxel_of(settings.voxel), warn, content_of)
    if values.shape[3] > 1:
        raise InputError(f"The kernel has {values.shape[3]} channels: give a volume one channel at a time.")
    return values[..., 0], True


def _box(name: str, value: Any) -> Box:
    numbers = np.asarray(_as_numpy(value))
    if numbers.shape != (4,) or numbers.dtype.kind not in "iu":
        raise InputError(f"{name} is {value!r}: give (x, y, width, height) in whole pixels.")
    return Box.of(numbers[:1:-1].tolist(), numbers[1::-1].tolist())


def _areas(find_in: Any, only: Any, shape: tuple[int, ...]) -> Areas:
    if only is not None and (shares := np.asarray(_as_numpy(only))).ndim > 1:
        if shares.shape != shape[:2] or shares.dtype.kind not in "biuf":
            raise InputError(
                f"only has the shape {shares.shape}: give shares of {shape[:2]}, or (x, y, width, height)."
            )
        only = np.rint(255 * np.nan_to_num(shares / full_scale(shares.dtype)).clip(0, 1)).astype(np.uint8)
    elif only is not None:
        only = _box("only", only)
    return Areas(None if find_in is None else _box("find_in", find_in), only)


def _variance(given: Any, shape: tuple[int, ...]) -> np.ndarray | None:
    if given is None:
        return None
    values = np.asarray(_as_numpy(given))
    if values.dtype.kind not in "iuf" or values.shape not in ((), shape, shape[:2]):
        raise InputError(f"variance has the shape {values.shape}: give one number, or an array of {shape}.")
    return np.broadcast_to(values.reshape(values.shape + (1,) * (len(shape) - values.ndim)), shape)


def _positions(given: Any, shape: tuple[int, ...]) -> np.ndarray | None:
    if given is None:
        return None
    values = np.asarray(_as_numpy(given))
    if len(shape) != 1 or values.shape != shape or values.dtype.kind not in "iuf" or not is_monotonic(values):
        raise InputError("positions are for a 1D signal: give a number for each sample, all rising or all falling.")
    return values


def _stored_run(reuse: Any, candidate: Any) -> StoredRun | None:
    if candidate is not None and (reuse is None or not isinstance(candidate, int | np.integer)):
        raise InputError(
            "candidate counts those of an earlier run, from 1: give a whole number, and that run as reuse."
        )
    if isinstance(reuse, str | PathLike):
        try:
            reuse = json.loads(Path(reuse).read_bytes())
        except (OSError, ValueError) as error:
            raise InputError(
                f"reuse: {reuse} cannot be read as metrics ({error}); give a result's NAME.json."
            ) from None
    metrics = reuse.metrics if isinstance(reuse, Result) else reuse
    if metrics is not None and not (isinstance(metrics, dict) and "reusable" in metrics):
        raise InputError(
            "reuse holds nothing to reuse: give a Result, its metrics, or their file, from release 0.3 on."
        )
    if metrics is None:
        return None
    return load_run(metrics["reusable"]).choose(None if candidate is None else int(candidate))


def _run(
    image: Array,
    kernel: Kernel | None,
    search: bool,
    mask: Array | None,
    reference: Array | None,
    options: dict[str, object],
) -> Result:
    options, pixels = dict(options), np.asarray(_as_numpy(image))
    areas = _areas(options.pop("find_in", None), options.pop("only", None), pixels.shape)
    earlier = _stored_run(options.pop("reuse", None), options.pop("candidate", None))
    variance = _variance(options.pop("variance", None), pixels.shape)
    positions = _positions(options.pop("positions", None), pixels.shape)
    settings = resolve(options)
    if earlier and kernel is not None:
        raise InputError("reuse and kernel both name the blur: give one of them.")

    warnings: list[str] = []
    psf: Psf
    grid, volume = None, False
    if positions is None and not settings.axis_units:
        psf, volume = _kernel(kernel, pixels, settings, warnings.append)
    else:
        psf, grid = load_on_axis(
            _as_numpy(kernel), positions, settings.axis_units, warnings.append, cache(piped_content)
        )
    if earlier:
        psf, volume = earlier, earlier.estimate.chosen[0].blur.kernel.dim() == 4
    colour, used = _without_alpha(pixels, volume), replace(settings, volume=volume)
    source = Source.of(colour)
    if earlier and earlier.source and earlier.source.checksum != source.checksum:
        psf, used = earlier.carry_over(3 if volume else min(pixels.ndim, 2)), keep_blur(used)
        if isinstance(psf, KernelField):
            psf, _ = _kernel(psf, pixels, used, warnings.append)

    result = restore(
        colour,
        psf,
        used,
        search=search,
        mask=_seen_in(pixels, mask, volume),
        reference=None if reference is None else _without_alpha(np.asarray(_as_numpy(reference)), volume),
        variance=None if variance is None else Variance(with_channels(_without_alpha(variance, volume), volume=volume)),
        grid=grid,
        areas=areas,
        source=source,
    )
    result.metrics.update(
        version=__version__, settings=settings.as_dict(), warnings=warnings + result.metrics["warnings"]
    )
    if result.field is not None:
        result = replace(result, field=result.field.laid_on(pixels, 1))
    return _like_input(result, image, pixels)
