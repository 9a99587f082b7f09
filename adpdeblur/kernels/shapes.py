"""Kernels from formulas.

Each function returns a square float64 array of odd size, centred, with sum 1. Parameters are not checked here:
`specs.py` does that for what users type.
"""

import math
from functools import cache

import numpy as np

GAUSSIAN_REACH = 3.0  # in σ
LORENTZ_REACH = 32.0  # in FWHM; it holds 99% of the light
FWHM_PER_SIGMA = math.sqrt(8 * math.log(2))
_FIRST_DARK_RING, _FOURTH_DARK_RING = 3.8317059702, 13.3236919363  # zeros of J₁
AIRY_REACH = _FOURTH_DARK_RING / _FIRST_DARK_RING  # holds 95% of the light
_SMALLEST = 1e-3  # anything smaller lies within one pixel, and would underflow


def streak(length: float, degrees: float) -> np.ndarray:
    """A line one pixel wide, counter-clockwise from the right. Weights are the exact areas that it covers."""
    half = max(length, _SMALLEST) / 2
    offsets = _offsets(half)
    cos, sin = math.cos(math.radians(degrees)), math.sin(math.radians(degrees))
    # Only pixels whose centre is within (1 + √2) / 2 of the line can touch it.
    rows, columns = np.nonzero(np.abs(np.add.outer(cos * offsets, sin * offsets)) < 1.21)
    along, across = half * np.array([-1, 1, 1, -1, -1]), np.array([-0.5, -0.5, 0.5, 0.5, -0.5])
    areas = _polygon_areas(cos * along - sin * across, sin * along + cos * across, offsets[columns], -offsets[rows])
    areas[areas < 1e-8] = 0
    kernel = np.zeros((len(offsets), len(offsets)))
    kernel[rows, columns] = areas / areas.sum()
    return kernel


def disk(radius: float) -> np.ndarray:
    """A defocus disk. Weights are the exact areas that it covers."""
    return disk_in_square(radius, len(_offsets(radius)))


def disk_in_square(radius: float, size: int) -> np.ndarray:
    """A disk in the middle of `size` × `size` pixels; `size` may be even."""
    radius = max(radius, _SMALLEST)
    edges = np.clip(np.arange(size + 1) - size / 2, -radius, radius)
    reach = np.abs(edges)
    height = np.sqrt(np.maximum(radius**2 - reach**2, 0))
    under_arc = (reach * height + radius**2 * np.arcsin(reach / radius)) / 2
    # The disk's area between the centre and each pixel corner; differences then give the pixels.
    outside = np.add.outer(under_arc, under_arc - math.pi * radius**2 / 4)
    corner = np.where(reach[:, None] <= height, np.outer(reach, reach), outside)
    corner *= np.outer(np.sign(edges), np.sign(edges))
    areas = np.diff(np.diff(corner, axis=0), axis=1)
    areas[areas < 1e-9 * areas.max()] = 0
    return areas / areas.sum()


def ring(radius: float, hole: float) -> np.ndarray:
    """A mirror lens's defocus: a disk without the middle `hole` of its radius."""
    outer = disk(radius)
    areas = (outer - hole**2 * disk_in_square(hole * radius, len(outer))).clip(0)
    areas[areas < 1e-9 * areas.max()] = 0
    return areas / areas.sum()


def polygon(sides: int, radius: float, degrees: float) -> np.ndarray:
    """Defocus through straight blades, with a corner at this radius and angle. Weights are exact areas."""
    radius = max(radius, _SMALLEST)
    offsets = _offsets(radius)
    angles = math.radians(degrees) + 2 * math.pi * np.arange(sides + 1) / sides
    xs, ys = (centres.ravel() for centres in np.meshgrid(offsets, -offsets))
    areas = _polygon_areas(radius * np.cos(angles), radius * np.sin(angles), xs, ys).reshape(len(offsets), -1)
    areas[areas < 1e-8 * areas.max()] = 0
    return areas / areas.sum()


def gaussian(sigma: float) -> np.ndarray:
    """exp(−r² / 2σ²) at the pixel centres, out to 3σ."""
    bell = gaussian_line(sigma)
    return np.outer(bell, bell)


def moffat(fwhm: float, beta: float) -> np.ndarray:
    """(1 + r² / α²)^(−β) at the pixel centres, the usual model of a star's image."""
    squares = _offsets(moffat_reach(fwhm, beta)) ** 2
    return _moffat_at(np.add.outer(squares, squares), fwhm, beta)


def airy(radius: float) -> np.ndarray:
    """The diffraction pattern (2 J₁(v) / v)², averaged over each pixel. `radius` is that of the first dark ring."""
    radius = max(radius, 0.1)
    reach = math.ceil(AIRY_REACH * radius)
    samples = math.ceil(24 / radius)  # a side of each pixel: narrow rings need more
    fine = (np.arange((reach + 1) * samples) + 0.5) / samples - 0.5
    light = np.interp(np.hypot(fine[:, None], fine) / radius, *_airy_profile(), right=0)
    quadrant = light.reshape(reach + 1, samples, reach + 1, samples).sum((1, 3))
    kernel = np.pad(quadrant, (reach, 0), mode="reflect")
    return kernel / kernel.sum()


def box_line(length: float) -> np.ndarray:
    """The 1D streak or disk: equal weights, with fractions at both ends."""
    half = max(length, _SMALLEST) / 2
    weights = np.clip(half + 0.5 - np.abs(_offsets(half)), 0, 1)
    return weights / weights.sum()


def gaussian_line(sigma: float, size: int | None = None) -> np.ndarray:
    offsets = _offsets(GAUSSIAN_REACH * sigma) if size is None else np.arange(size) - (size - 1) / 2
    bell = np.exp(-0.5 * (offsets / max(sigma, _SMALLEST)) ** 2)
    return bell / bell.sum()


def moffat_line(fwhm: float, beta: float) -> np.ndarray:
    return _moffat_at(_offsets(moffat_reach(fwhm, beta)) ** 2, fwhm, beta)


def airy_line(radius: float) -> np.ndarray:
    """The 1D diffraction pattern, that of a slit: sinc², first zero at `radius`, cut at the fourth."""
    radius = max(radius, 0.1)
    distance = np.add.outer(_offsets(4 * radius), (np.arange(32) + 0.5) / 32 - 0.5) / radius
    light = (np.sinc(distance) ** 2 * (np.abs(distance) < 4)).sum(1)
    return light / light.sum()


def lorentz_line(fwhm: float) -> np.ndarray:
    """1 / (1 + (2 t / FWHM)²), averaged over each sample."""
    offsets = _offsets(LORENTZ_REACH * fwhm)
    light = np.diff(np.arctan(2 * np.append(offsets - 0.5, offsets[-1] + 0.5) / max(fwhm, _SMALLEST)))
    return light / light.sum()


def voigt_line(gauss_fwhm: float, lorentz_fwhm: float) -> np.ndarray:
    """A Gaussian convolved with a Lorentzian."""
    return np.convolve(gaussian_line(gauss_fwhm / FWHM_PER_SIGMA), lorentz_line(lorentz_fwhm))


def moffat_reach(fwhm: float, beta: float) -> float:
    """The radius that holds 99% of the light, but at most 5 FWHM, since a small β has endless wings."""
    if beta < 1.5:
        return 5 * fwhm
    return fwhm * min(5, math.sqrt(math.expm1(math.log(100) / (beta - 1)) / math.expm1(math.log(2) / beta)) / 2)


def _moffat_at(squared_radius: np.ndarray, fwhm: float, beta: float) -> np.ndarray:
    light = (1 + squared_radius * (4 * math.expm1(math.log(2) / beta) / max(fwhm, _SMALLEST) ** 2)) ** -beta
    return light / light.sum()


def _offsets(reach: float) -> np.ndarray:
    whole = math.ceil(reach)
    return np.arange(-whole, whole + 1, dtype=np.float64)


@cache
def _airy_profile() -> tuple[np.ndarray, np.ndarray]:
    """Radii, in units of the first dark ring, and the light there."""
    v = np.linspace(0, _FOURTH_DARK_RING, 2048)
    # Poisson's integral for 2 J₁(v) / v. The midpoint rule is exact to rounding here, and spares importing SciPy.
    angles = (np.arange(24) + 0.5) * math.pi / 24
    amplitude = 2 * (np.cos(np.outer(v, np.cos(angles))) * np.sin(angles) ** 2).mean(1)
    return v / _FIRST_DARK_RING, amplitude**2


def _polygon_areas(xs: np.ndarray, ys: np.ndarray, centre_x: np.ndarray, centre_y: np.ndarray) -> np.ndarray:
    """The area of a closed polygon within each unit pixel: the signed areas under its edges, summed."""
    run = np.diff(xs)[:, None]
    slope = np.diff(ys)[:, None] / np.where(np.abs(run) < 1e-12, np.inf, run)
    x = np.clip(xs[:, None], centre_x - 0.5, centre_x + 0.5)
    # Each edge's height above the pixel's floor, where it enters and leaves the pixel's column.
    enters, leaves = (ys[:-1, None] + slope * (end - xs[:-1, None]) - (centre_y - 0.5) for end in (x[:-1], x[1:]))
    rise = leaves - enters
    level = np.abs(rise) < 1e-6
    sloping = (_integral_of_clip(leaves) - _integral_of_clip(enters)) / np.where(level, 1, rise)
    mean_height = np.where(level, np.clip((enters + leaves) / 2, 0, 1), sloping)
    return np.abs((np.diff(x, axis=0) * mean_height).sum(0))


def _integral_of_clip(height: np.ndarray) -> np.ndarray:
    return np.clip(height, 0, 1) ** 2 / 2 + np.maximum(height - 1, 0)
