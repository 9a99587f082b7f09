"""The public functions."""

from dataclasses import replace
from os import PathLike
from typing import Any

import numpy as np
import torch

from adpdeblur import __version__
from adpdeblur.errors import InputError
from adpdeblur.kernels import load_kernel
from adpdeblur.restore.pipeline import restore
from adpdeblur.restore.result import Result
from adpdeblur.restore.settings import resolve

__all__ = ["Result", "deblur", "semiblind"]

Array = np.ndarray | torch.Tensor
Kernel = str | PathLike[str] | Array


def deblur(
    image: Array, kernel: Kernel, *, mask: Array | None = None, reference: Array | None = None, **settings: object
) -> Result:
    """Restores a picture with a kernel that is trusted, and adapts the kernel with MAID-ADP-β.

    `image` is H×W, H×W×C or a 1D signal, of any real type. With four channels the last is alpha.
    `kernel` is a spec such as "motion:12@30", a path or an array. `mask` (H×W) is False at pixels to ignore.
    `reference` is the sharp picture, for PSNR and SSIM. `settings` are the command's options, with `_` for `-`.

    >>> result = adpdeblur.deblur(photo, "motion5", smooth=1.5)
    >>> result.image, result.kernel, result.metrics["noise"]
    """
    return _run(image, kernel, False, mask, reference, settings)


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


def _numpy(values: Any) -> Any:
    if not isinstance(values, torch.Tensor):
        return values
    return (values.float() if values.dtype == torch.bfloat16 else values).numpy(force=True)


def _pixels(image: Array) -> np.ndarray:
    pixels = np.asarray(_numpy(image))
    if pixels.ndim == 3 and pixels.shape[0] in (1, 3, 4) and min(pixels.shape[1:]) > 16:
        raise InputError(f"The picture has the shape {pixels.shape}: put the channels last, as H×W×C.")
    return pixels


def _colour(pixels: np.ndarray) -> np.ndarray:
    return pixels[..., :3] if pixels.shape[2:] == (4,) else pixels


def _run(
    image: Array,
    kernel: Kernel | None,
    search: bool,
    mask: Array | None,
    reference: Array | None,
    options: dict[str, object],
) -> Result:
    settings, pixels = resolve(options), _pixels(image)
    warnings: list[str] = []
    given = None
    if kernel is not None:
        given = load_kernel(_numpy(kernel), dimensions=1 if pixels.ndim == 1 else 2, warn=warnings.append)
    seen = None if mask is None else np.asarray(_numpy(mask), bool)
    if seen is not None and seen.shape != pixels.shape[:2]:
        raise InputError(f"The mask has the shape {seen.shape}: give one of {pixels.shape[:2]}, like the picture.")
    colour = _colour(pixels)
    if colour is not pixels:
        seen = (pixels[..., 3] > 0) & (True if seen is None else seen)

    result = restore(
        colour,
        given,
        settings,
        search=search,
        mask=seen,
        reference=None if reference is None else _colour(_pixels(reference)),
    )
    result.metrics.update(
        version=__version__, settings=settings.as_dict(), warnings=warnings + result.metrics["warnings"]
    )
    if colour is not pixels:
        result = replace(result, image=np.dstack([result.image, pixels[..., 3]]))
    if isinstance(image, torch.Tensor):
        return replace(result, image=torch.from_numpy(result.image).to(image), kernel=torch.from_numpy(result.kernel))
    return result
