"""The zeros that deskewing, registration or stitching leaves where there are no data."""

import numpy as np
import scipy  # which loads its parts when they are first used

from adpdeblur.estimate.levels import thinned

_DARK = 0.05  # a quantile of the other samples
_APART = 6.0  # times their noise. Nearer to 0 than this, a zero may be a real count


def zero_fill(pixels: np.ndarray) -> np.ndarray | None:
    """True there and in the samples beside it, which are only partly covered. None if there is none."""
    if not (thinned(pixels) == 0).all(-1).any():
        return None
    lines = pixels.reshape(-1, *pixels.shape[-2:])
    lines = lines[:: max(1, lines.size // 250_000)].astype(np.float32).mean(-1)
    pairs = (lines[:, 2:] != 0) & (lines[:, :-2] != 0) & np.isfinite(lines[:, 2:] + lines[:, :-2])
    if not pairs.any():
        return None
    levels, steps = lines[:, 2:][pairs], np.abs(lines[:, 2:] - lines[:, :-2])[pairs]
    noise = max(float(np.median(steps[levels <= np.median(levels)])), pixels.dtype.kind != "f")
    if np.quantile(levels, _DARK) < _APART * noise:
        return None
    return scipy.ndimage.binary_dilation((pixels == 0).all(-1))
