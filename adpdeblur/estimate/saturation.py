"""The level from which a sensor's or a plate's samples no longer follow the light."""

import numpy as np
import scipy  # which loads its parts when they are first used

from adpdeblur.estimate.levels import thinned

_FEWEST = 4  # samples at the very top
_TILT = 0.8  # of the largest height: a flat field leaves clipped samples above this
_FLAT, _LEAST_PLATEAU = 0.03, 6  # of a plateau's own height, and its samples
_KINK = 0.17  # of that height, lost in the first pixel beside it. Whatever the optics blurred has a shoulder there
_MOST_LOOKED_AT = 200


def _tilted_plateau(plane: np.ndarray, ground: float) -> float | None:
    """The lowest level of the flat tops that end in a kink."""
    heights = np.nan_to_num(plane - ground, posinf=0, neginf=0)
    labels, _ = scipy.ndimage.label(heights > _TILT * heights.max())
    levels = []
    for label, bounds in enumerate(scipy.ndimage.find_objects(labels)[:_MOST_LOOKED_AT], 1):
        near = tuple(slice(max(part.start - 1, 0), part.stop + 1) for part in bounds)
        values, own = heights[near], labels[near] == label
        top = np.quantile(values[own], 0.75)
        flat = own & (values > (1 - _FLAT) * top)
        beside = scipy.ndimage.binary_dilation(flat) & ~flat
        is_flat = flat.sum() >= _LEAST_PLATEAU and values[own].max() < (1 + _FLAT) * top
        if is_flat and beside.any() and values[beside].mean() < (1 - _KINK) * top:
            levels.append((1 - _FLAT) * top)
    return ground + float(min(levels)) if levels else None


def saturation_of(pixels: np.ndarray, stated: float | None = None) -> float | None:
    """In the file's numbers, for pixels with their channels last. A header's level counts if any sample reaches it."""
    sample = thinned(pixels)
    if not (sample := sample[np.isfinite(sample)]).size:
        return None
    top, ground = float(np.fmax.reduce(pixels, axis=None)), float(np.median(sample))
    if not ground < top < np.inf:
        return None
    if stated is not None and ground < stated <= top:
        return stated
    if np.count_nonzero(at_top := pixels == top) >= _FEWEST:
        # In a few counts, equal values at the top are chance. Clipping leaves more of them than just below.
        below = np.count_nonzero((pixels < top) & (pixels >= top - max(2, (top - ground) / 100)))
        if np.count_nonzero(at_top) > below:
            return top
    if pixels.ndim != 3:
        return None
    levels = (_tilted_plateau(plane.astype(np.float32), ground) for plane in np.moveaxis(pixels, -1, 0))
    return min((level for level in levels if level is not None), default=None)
