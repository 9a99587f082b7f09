"""Values far beyond the rest of a picture. The least error of the kernel would spread them over all of it."""

import numpy as np
import scipy  # which loads its parts when they are first used

from adpdeblur.estimate.levels import holds_bytes, thinned

_FAR = 5.0  # times the range of the rest
_BULK = 0.05, 0.5, 0.9  # the outer two quantiles span a photograph's range
_SCENE = 7.0  # the darker half's range, over the usual step between neighbours. Under stars it is only noise
_SKIRT = 4  # px
_MARKED = np.ones((3, 3), bool)


def fill_values(pixels: np.ndarray) -> np.ndarray | None:
    """True where one number, such as −9999, stands for missing data. None if there is none."""
    sample, found = thinned(pixels), None
    sample = sample[np.isfinite(sample)].astype(float)
    for extreme in (sample.min(), sample.max()) if sample.size and not holds_bytes(pixels) else ():
        rest = sample[sample != extreme]
        if (
            rest.size
            and np.abs(rest - extreme).min() > _FAR * np.ptp(rest) > 0
            and len(sample) - len(rest) > _MARKED.size
        ):
            found = (pixels == extreme).any(-1) | (False if found is None else found)
    return found


def glare(pixels: np.ndarray, mask: np.ndarray | None) -> np.ndarray | None:
    """True on the suns and lamps of a photograph in floats, and just beside them. None if there are none."""
    if pixels.dtype.kind != "f" or pixels.ndim != 3 or pixels.shape[1] < 2:
        return None
    every = max(1, pixels.size // 500_000)
    rows = np.where(True if mask is None else mask[::every], pixels[::every].max(-1).astype(float), np.nan)
    rows[~np.isfinite(rows)] = np.nan
    if np.isnan(steps := np.abs(np.diff(rows))).all():
        return None
    low, middle, high = np.nanquantile(rows, _BULK)
    if not middle - low > _SCENE * np.nanmedian(steps) > 0:
        return None
    found = (pixels > high + _FAR * (high - low)).any(-1) & (True if mask is None else mask)
    if not found.any():
        return None
    with_skirts = scipy.ndimage.binary_dilation(found, _MARKED, _SKIRT, (pixels > high).any(-1))
    return scipy.ndimage.binary_dilation(with_skirts, _MARKED, 2)
