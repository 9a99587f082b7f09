"""A signal's kernel as an instrument measures it: on an axis of its own, above a background, and off its middle."""

import numpy as np

from adpdeblur.errors import InputError
from adpdeblur.formats.errors import Warn
from adpdeblur.kernels.repair import offset_of
from adpdeblur.kernels.shapes import FWHM_PER_SIGMA
from adpdeblur.kernels.support import check_side, translated

_SAME_STEP = 0.01
_AT_THE_ORIGIN = 0.05  # of the peak. A response that is fainter at position 0 lies on a clock of its own
_CLEAR = 5.0  # σ of the smoothed background, above which the response is kept
_RIM_DISTANCE = 3  # FWHM from the peak, beyond which a background may be read


def width_at_half_height(values: np.ndarray) -> int:
    """The number of samples above half the peak."""
    return int(np.count_nonzero(values > values.max() / 2))


def measure_fwhm(values: np.ndarray) -> float:
    """Of the highest peak. A box, which widens a line less than its FWHM says, gets that of a Gaussian of its σ."""
    from scipy.signal import peak_widths

    light = np.pad(values.clip(0), 1)
    sigma = np.cov(np.arange(len(light)), aweights=light, bias=True) ** 0.5
    return float(min(peak_widths(light, [light.argmax()])[0][0], FWHM_PER_SIGMA * sigma))


def remove_background(values: np.ndarray, warn: Warn) -> np.ndarray:
    """Without the level of its far samples if those are flat, as dark counts are, and without their noise."""
    if values.min() < 0 and np.isclose(values.sum(), 1, atol=1e-4):  # a learned kernel, whose rim is part of it
        return values
    width = width_at_half_height(values - np.median(values))
    distances = np.abs(np.arange(len(values)) - values.argmax())
    is_far = distances > max(_RIM_DISTANCE * width, np.quantile(distances, 0.6))
    rim = values[is_far]
    if len(rim) < 8 or not rim.any():
        return values
    level, noise = float(rim.mean()), float(np.diff(rim).std()) / 2**0.5
    if rim.std() > 1.5 * noise + 1e-9 * abs(level) or values.max() - level < 4 * _CLEAR * noise:  # a wing that falls
        return values
    smooth = np.convolve(values - level, np.full(width, 1 / width), "same")
    first, last = np.flatnonzero(smooth > _CLEAR * noise / width**0.5 + 1e-9 * abs(level))[[0, -1]]
    kept = slice(max(first - width, 0), last + width + 1)
    response = np.zeros_like(values)
    response[kept] = (values[kept] - level).clip(0)
    if abs(level) * len(values) > 0.02 * response.sum():
        warn(f"a background of {level / values.max():.2%} of the peak was removed from the kernel")
    return response


def centre_on_peak(values: np.ndarray, warn: Warn) -> np.ndarray:
    """A response that lies off its middle would shift the signal, so its peak becomes the origin."""
    if not any(offset_of(values)):
        return values
    offset = round(find_top(values)) - len(values) // 2
    warn(f"the kernel's peak lay {abs(offset):,} samples off its middle, and was taken for its origin")
    return translated(values, [-offset])


def resample_response(positions: np.ndarray, values: np.ndarray, step: float, name: str, warn: Warn) -> np.ndarray:
    """The response at offsets that are multiples of the signal's `step`, which is negative if its axis falls.

    Position 0 is the origin, unless the response lies elsewhere, as one on the signal's axis does. Then its peak is.
    """
    from scipy.interpolate import PchipInterpolator

    positions, first = np.unique(positions, return_index=True)
    values, widths = values[first], np.gradient(positions)
    holds_origin = np.interp(0, positions, values, left=0, right=0) >= _AT_THE_ORIGIN * values.max()
    offsets = positions if holds_origin else positions - positions[round(find_top(values))]
    own_step = float(np.median(widths))
    if abs(own_step / abs(step) - 1) > _SAME_STEP:
        warn(f"the kernel was resampled from steps of {own_step:.4g} to the signal's {abs(step):.4g}")

    reach = np.ceil((np.abs(offsets[values != 0]).max() + own_step / 2) / abs(step) - 0.5)
    check_side(2 * reach + 1, 1, f"{name}, at the signal's step of {abs(step):.4g}")
    # Each sample gets the light that falls on it, which is the rise of the running sum between its edges.
    edges = np.concatenate(
        [offsets[:1] - widths[0] / 2, (offsets[1:] + offsets[:-1]) / 2, offsets[-1:] + widths[-1] / 2]
    )
    running = PchipInterpolator(edges, np.concatenate([[0], np.cumsum(values * np.diff(edges))]))
    kernel = np.diff(running((abs(step) * (np.arange(-reach, reach + 2) - 0.5)).clip(edges[0], edges[-1])))
    if np.count_nonzero(kernel) == 1 < np.count_nonzero(values):
        raise InputError(f"{name}: it is narrower than the signal's step of {abs(step):.4g}; give both one unit")
    return kernel if step > 0 else kernel[::-1]


def rebin(kernel: np.ndarray, step: float, size: int) -> np.ndarray:
    """On `size` samples around its origin, each `step` of its own wide. Each gets the rise of the running sum."""
    edges = step * (np.arange(size + 1) - size // 2 - 0.5) + len(kernel) // 2 + 0.5
    return np.diff(np.interp(edges, np.arange(len(kernel) + 1), np.append(0, np.cumsum(kernel))))


def find_top(values: np.ndarray) -> float:
    """The middle of the top, which noise moves less than it moves the highest sample."""
    top = (values - 0.8 * values.max()).clip(0)
    return float(np.arange(len(values)) @ top / top.sum())
