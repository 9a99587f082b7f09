"""The peaks in a picture or a volume, their widths, and which of them may be points: stars, beads or spots.

Nothing in a frame is narrower than a point, and all points look alike.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy  # which loads its parts when they are first used
import torch
from torch import Tensor

from adpdeblur.kernels.shapes import FWHM_PER_SIGMA
from adpdeblur.observation.box import Box
from adpdeblur.observation.observation import Photons, fill_holes
from adpdeblur.operators.filters import binomial_filter, dilate, erode

REACH = 3.2  # of a point's light, in FWHM

_MOST_SAMPLES = 16_000_000  # that are searched
_BRIGHTEST, _PER_OCTAVE = 75, 30  # peaks that are measured: the brightest, and so many of each factor of two below
_AROUND = 24  # px within which a peak's background and its half height are sought
_STANDS_OUT = 8.0  # σ of a pixel
_NARROWEST = 1.3  # FWHM in px; below it lie hot pixels and cosmic rays
_LOBE = 0.1  # of a point's height

_TAPS = 5  # samples to each side of a peak that its fit sees, at the most
_WINDOW, _LEAST_WINDOW = 1.25, 2.3  # the radius of that window in FWHM, and in px
_FIT_STEPS = 12
_MISFIT = 0.08  # of its height, by which a point's samples may miss a bell. Discs, blends and faint peaks miss by more
_ALIKE = 0.15  # by how much the logarithms of two points' widths may differ
_FEWEST_BURNT, _CROWDED = 5, 0.85  # stars, and the least height among them as a share of the largest


class Peak(NamedTuple):
    centre: np.ndarray  # (axes,), in px
    height: float  # above its background
    sigma: float  # the noise of that background
    covariance: np.ndarray  # (axes, axes), of the Gaussian that fits it
    misfit: float = 0.0  # of that fit: the root mean square, over the height

    @property
    def place(self) -> tuple[int, ...]:
        return tuple(np.rint(self.centre).astype(int).tolist())

    @property
    def widths(self) -> np.ndarray:
        """The FWHM along each axis."""
        return FWHM_PER_SIGMA * np.sqrt(np.diag(self.covariance))

    @property
    def size(self) -> float:
        """The logarithm of the mean FWHM."""
        return math.log(FWHM_PER_SIGMA) + np.linalg.slogdet(self.covariance)[1] / (2 * len(self.centre))

    @property
    def is_clear(self) -> bool:
        """It stands out from the noise, and is wider than a hot pixel."""
        return self.height > _STANDS_OUT * self.sigma and self.widths.min() > _NARROWEST


def light_of(pixels: np.ndarray, mask: np.ndarray | None, saturation: float | None) -> tuple[Box, Tensor]:
    """The middle part of pixels (..., C), and its mean over the channels. That is NaN where unknown or clipped."""
    shape = pixels.shape[:-1]
    side = int((_MOST_SAMPLES / math.prod(shape[:-2])) ** 0.5)
    box = Box.of(shape).centred([*shape[:-2], side, side])

    light = torch.from_numpy(pixels[box.slices].mean(-1, dtype=np.float32))
    light[~light.isfinite()] = torch.nan
    if mask is not None:
        light[torch.from_numpy(mask[box.slices] == 0)] = torch.nan
    if saturation is not None:
        light[torch.from_numpy((pixels[box.slices] >= saturation).any(-1))] = torch.nan
    return box, light


def find_peaks(light: Tensor, photons: Photons) -> list[Peak]:
    """The most prominent local maxima that fall to half their height on every side, and their widths there."""
    axes = light.dim()
    filled = fill_holes(light.nan_to_num()[None, None], light.isfinite().float()[None, None])
    smooth = binomial_filter(filled)[0, 0]
    lowest, ground = smooth.min(), erode(smooth, [6] * axes)
    is_maximum = smooth - lowest >= dilate(smooth - lowest, [2] * axes)
    places = (is_maximum & (smooth - ground > _STANDS_OUT / 2 * photons.sigma(ground))).nonzero()
    heights, order = (smooth - ground)[*places.T].sort(descending=True)

    # The brightest may all be burnt out, so fainter ones are looked at too.
    octaves = (heights[:1] / heights).log2().long()
    ranks = torch.arange(len(order))
    is_wanted = (ranks < _BRIGHTEST) | (ranks - torch.searchsorted(octaves, octaves) < _PER_OCTAVE)
    peaks = [_measure_peak(light, tuple(place), photons) for place in places[order[is_wanted]].tolist()]
    return _without_lobes([peak for peak in peaks if peak.is_clear])


def _measure_peak(light: Tensor, place: tuple[int, ...], photons: Photons) -> Peak:
    box = Box.of([1] * len(place), place).grow(_AROUND).within(Box.of(light.shape))
    ground = light[box.slices].nanmedian()
    height, widths = light[place] - ground, []
    for axis, at in enumerate(place):
        through = light.movedim(axis, -1)[place[:axis] + place[axis + 1 :]]
        line = ((through - ground) / height).numpy()
        widths.append(_half_width(line[at:][:_AROUND]) + _half_width(line[at::-1][:_AROUND]))
    covariance = np.diag(np.square(widths)) / FWHM_PER_SIGMA**2
    return Peak(np.array(place, float), float(height), float(photons.sigma(ground)), covariance)


def _half_width(line: np.ndarray) -> float:
    """Where a line that starts at 1 falls to ½; NaN if it never does, or meets an unknown pixel."""
    below = np.flatnonzero(~(line > 0.5))
    if not below.size or below[0] == 0:
        return math.nan
    at = below[0]
    return float(at - (0.5 - line[at]) / (line[at - 1] - line[at]))


def _without_lobes(peaks: list[Peak]) -> list[Peak]:
    """Rings and spikes have maxima of their own, and so has the top of a wide thing. The first peak is the highest."""
    if not peaks:
        return []
    centres, widths = np.array([peak.centre for peak in peaks]), np.array([peak.widths for peak in peaks])
    heights = np.array([peak.height for peak in peaks])
    apart = (np.abs(centres[:, None] - centres) / widths).max(2)  # [i, j], in the widths of j
    is_lobe = (apart < REACH) & (heights[:, None] < _LOBE * heights)
    is_twin = np.tril((apart < 1) & (apart.T < 1), -1)
    return [peak for peak, is_dropped in zip(peaks, (is_lobe | is_twin).any(1), strict=True) if not is_dropped]


def fit_peaks(light: Tensor, peaks: list[Peak]) -> list[Peak]:
    """Fits h · exp(−½ uᵀ Q u) and a sloping background to each, by Gauss-Newton steps. Keeps those that it explains.

    u is the offset from the centre, in units of the peak's first widths, so that all fits are alike in scale.
    """
    if not peaks:
        return []
    axes = light.dim()
    units = np.array([peak.widths for peak in peaks])[:, None]
    offsets, values, weights = _sample_windows(light.numpy(), peaks)
    places = offsets / units
    rows, columns = np.triu_indices(axes)
    plane = np.dstack([np.ones(values.shape), places])

    heights, backgrounds = np.ones((len(peaks), 1)), np.zeros((len(peaks), axes + 1))
    centres = np.zeros((len(peaks), axes))
    precisions = np.tile(FWHM_PER_SIGMA**2 * np.eye(axes), (len(peaks), 1, 1))
    for _ in range(_FIT_STEPS):
        u = places - centres[:, None]
        pulls = u @ precisions
        bells = np.exp(-0.5 * (pulls * u).sum(2).clip(0))
        misses = weights * (values - heights * bells - (plane * backgrounds[:, None]).sum(2))

        by_shape = -u[..., rows] * u[..., columns] * np.where(rows == columns, 0.5, 1)
        slopes = (heights * bells)[..., None] * np.dstack([pulls, by_shape])
        jacobian = weights[..., None] * np.dstack([bells, plane, slopes])
        normal = jacobian.mT @ jacobian
        damped = normal + (1e-3 * normal + 1e-6) * np.eye(normal.shape[1])
        steps = np.linalg.solve(damped, jacobian.mT @ misses[..., None])[..., 0]

        of_height, of_background, of_centre, of_shape = np.split(steps, np.cumsum([1, axes + 1, axes]), 1)
        heights, backgrounds = heights + of_height, backgrounds + of_background
        centres = centres + of_centre.clip(-0.2, 0.2)
        precisions[:, rows, columns] += of_shape.clip(-2, 2)
        precisions[:, columns, rows] = precisions[:, rows, columns]

    misfits = np.sqrt(np.square(misses).sum(1) / (weights.sum(1) - normal.shape[1]).clip(1)) / heights[:, 0]
    # A bell that is much wider than its window is only a part of the background.
    is_bell = (np.linalg.eigvalsh(precisions)[:, 0] > 1) & (np.abs(centres).max(1) < 0.7)
    fitted = []
    for at in np.flatnonzero(is_bell & (misfits > 0) & (misfits < _MISFIT)):
        peak, unit = peaks[at], units[at, 0]
        covariance = np.linalg.inv(precisions[at]) * np.outer(unit, unit)
        height = peak.height * heights[at, 0]
        fitted.append(Peak(peak.centre + centres[at] * unit, height, peak.sigma, covariance, misfits[at]))
    return [peak for peak in fitted if peak.is_clear]


def _sample_windows(light: np.ndarray, peaks: list[Peak]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Offsets (peaks, samples, axes), and for (peaks, samples) the light over the peak's, and weights of 0 or 1."""
    radii = np.array([np.maximum(_WINDOW * peak.widths, _LEAST_WINDOW) for peak in peaks])[:, None]
    taps = np.indices([2 * _TAPS + 1] * light.ndim).reshape(light.ndim, -1).T - _TAPS
    offsets = np.rint(taps * np.maximum(radii / _TAPS, 1))
    middles = np.array([peak.place for peak in peaks])
    places = (middles[:, None] + offsets).astype(int)
    inside = places.clip(0, np.array(light.shape) - 1)

    heights = np.array([peak.height for peak in peaks])[:, None]
    values = 1 + (light[*np.moveaxis(inside, 2, 0)] - light[*middles.T][:, None]) / heights
    is_known = np.isfinite(values) & (inside == places).all(2) & (np.square(offsets / radii).sum(2) <= 1)
    return offsets, np.nan_to_num(values), is_known.astype(float)


def choose_narrowest(peaks: list[Peak], fewest: int) -> list[Peak]:
    """The largest group of like width with hardly any narrower peak beside it. Empty if it has too few."""
    if len(peaks) < fewest:
        return []
    widths = np.log([peak.widths for peak in peaks])
    alike = np.abs(widths[:, None] - widths).max(2) < _ALIKE
    counts, sizes = alike.sum(1), widths.mean(1)
    narrower = (sizes < sizes[:, None] - _ALIKE / 2).sum(1)
    best = int((counts - 3 * narrower).argmax())
    if counts[best] < max(fewest, 3 * narrower[best]):
        return []
    return [peak for peak, is_alike in zip(peaks, alike[best], strict=True) if is_alike]


def measure_scatter(points: list[Peak]) -> float:
    """The standard deviation of the logarithm of their width. Stars scatter by 0.03, and vesicles by 0.1.

    It is read between neighbours, since a PSF may change over the frame.
    """
    if len(points) < 2:
        return 0.0
    centres, sizes = np.array([point.centre for point in points]), np.array([point.size for point in points])
    nearest = scipy.spatial.KDTree(centres).query(centres, 2)[1][:, 1]
    return float(np.median(np.abs(sizes - sizes[nearest]))) / 0.954  # the median of |a − b| for standard normal a, b


def find_soft_saturation(
    pixels: np.ndarray, mask: np.ndarray | None, photons: Photons, known: float | None
) -> float | None:
    """The level from which stars grow wider rather than higher, as they do on a plate or near a soft full well."""
    light = light_of(pixels, mask, known)[1]
    peaks = sorted(find_peaks(light, photons), key=lambda peak: -peak.height)
    alike = choose_narrowest(peaks, _FEWEST_BURNT)
    if not alike:
        return None
    usual = np.log([peak.widths for peak in alike]).mean()
    is_wide = np.array([np.log(peak.widths).min() > usual + 2 * _ALIKE for peak in peaks])
    count = int(np.cumsum(np.where(is_wide, 1, -3)).argmax()) + 1
    # Galaxies are wide too, but their heights do not crowd under a ceiling.
    if is_wide[:count].sum() < _FEWEST_BURNT or peaks[_FEWEST_BURNT - 1].height < _CROWDED * peaks[0].height:
        return None
    return float(light[peaks[count - 1].place])


def measure_fwhm(pixels: np.ndarray, places: list[tuple[int, ...]]) -> float:
    """The median FWHM of the points that lie at these places of pixels (..., C), or beside them."""
    widths = []
    for place in places:
        point = Box.of([1] * len(place), place)
        box = point.grow(_AROUND).within(Box.of(pixels.shape[:-1]))
        near = point.grow(1).within(box)
        light = torch.from_numpy(pixels[box.slices].mean(-1, dtype=np.float32))
        top = np.unravel_index(int(light[near.inside(box)].nan_to_num().argmax()), near.shape)
        in_box = np.add(top, near.start) - box.start
        widths += _measure_peak(light, tuple(in_box.tolist()), Photons(0, 0, 1)).widths.tolist()
    known = [width for width in widths if math.isfinite(width)]
    return float(np.median(known)) if known else math.nan
