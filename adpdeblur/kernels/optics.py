"""A microscope's PSF, from its aperture, the immersion's index and the wavelength.

The lens is free of aberrations and the light unpolarised (Richards and Wolf 1959). Lengths are in µm.
"""

import math
from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

import numpy as np

from adpdeblur.formats.scenes import Voxel

_MOST_REACH = 32, 64  # voxels along depth, and sideways
_MOST_DEPTHS, _MOST_RADII = 22, 40  # depths of focus and Airy radii that a kernel reaches
_OPEN_PINHOLE = 2  # Airy units, past which a confocal kernel has an hourglass that must fade out
_RINGS = 512  # of the quadrature over the pinhole
_ANGLES = 160  # of the quadrature over the aperture
_PER_RADIUS = 8  # samples of the light within one Airy radius, or one depth of focus
_MOST_SAMPLES = 15  # along the side of a voxel
_LARGEST_PHASE = 240.0  # in the table of Bessel functions


@dataclass(frozen=True)
class Lens:
    aperture: float
    index: float
    wavelength: float

    @property
    def airy_radius(self) -> float:
        return 0.61 * self.wavelength / self.aperture

    @property
    def depth_of_focus(self) -> float:
        """From the focus to the first dark point on the axis."""
        return self.wavelength / (self.index - math.sqrt(self.index**2 - self.aperture**2))


def widefield(lens: Lens, voxel: Voxel) -> np.ndarray:
    """Z×H×W. Its hourglass has no end, so it fades out within 22 depths of focus and 40 Airy radii.

    Cut shorter, it would leave haze above and below a thick object.
    """
    samples = _Samples.of(lens, voxel, _MOST_DEPTHS, _MOST_RADII)
    return _fade_out(samples.pooled(_light(lens, samples.depths, samples.radii)))


def confocal(lens: Lens, voxel: Voxel, pinhole: float = 1.0, excitation: float | None = None) -> np.ndarray:
    """Z×H×W: the light that excites, times the light that passes the pinhole.

    `pinhole` is its diameter in Airy units of the emitted light. Without a wavelength of `excitation`, both lights have
    one colour. The wider the pinhole, the farther from the focus it lets light pass.
    """
    reach = 3 * max(pinhole, 1)
    samples = _Samples.of(lens, voxel, min(reach, _MOST_DEPTHS), min(reach, _MOST_RADII))
    farthest = samples.radii.max()
    distances = np.linspace(0, farthest, 256 + int(32 * farthest / lens.airy_radius))
    laser = replace(lens, wavelength=excitation or lens.wavelength)
    profiles = _light(laser, samples.depths, distances) * _light_through_pinhole(
        lens, samples.depths, distances, pinhole
    )
    kernel = samples.pooled(np.stack([np.interp(samples.radii, distances, profile) for profile in profiles]))
    return _fade_out(kernel) if pinhole > _OPEN_PINHOLE else kernel / kernel.sum()


def two_photon(lens: Lens, voxel: Voxel) -> np.ndarray:
    """Z×H×W: the square of the laser's light, whose wavelength `lens` has. All that is emitted is detected."""
    samples = _Samples.of(lens, voxel, 3, 3)
    kernel = samples.pooled(_light(lens, samples.depths, samples.radii) ** 2)
    return kernel / kernel.sum()


def _light_through_pinhole(lens: Lens, depths: np.ndarray, distances: np.ndarray, pinhole: float) -> np.ndarray:
    """depths×distances: the light that passes a pinhole of radius R, from a point at distance d from its axis.

    It is ∫ I(ρ) ρ φ dρ, where the ring of radius ρ about the point lies within the pinhole over the angle 2φ.
    """
    radius = pinhole * lens.airy_radius
    passed = np.empty((len(depths), len(distances)))
    line = np.linspace(0, distances.max() + radius, 64 + int(32 * (distances.max() + radius) / lens.airy_radius))
    light = _light(lens, depths, line)
    for at, distance in enumerate(distances):
        inner, outer = max(distance - radius, 0), distance + radius
        rings = inner + (outer - inner) * (np.arange(_RINGS) + 0.5) / _RINGS
        cosines = (rings**2 + distance**2 - radius**2) / np.maximum(2 * rings * distance, 1e-12)
        weights = rings * np.arccos(cosines.clip(-1, 1)) * (outer - inner) / _RINGS
        # Each ring's weight is shared between the two samples of the light that lie beside it.
        below, share = np.divmod(rings / line[1], 1)
        neighbours = np.concatenate([below, below + 1]).astype(int)
        passed[:, at] = light @ np.bincount(
            neighbours, np.concatenate([weights * (1 - share), weights * share]), len(line)
        )
    return passed


def _fade_out(kernel: np.ndarray) -> np.ndarray:
    """With a sum of 1, and no step at its faces."""
    depths, rows, columns = (np.linspace(-1, 1, side + 2)[1:-1] for side in kernel.shape)
    kernel = kernel * _fading(np.abs(depths))[:, None, None] * _fading(np.hypot(rows[:, None], columns))
    return kernel / kernel.sum()


def _fading(distance: np.ndarray) -> np.ndarray:
    """1 up to a distance of ½, and 0 from 1 on."""
    return np.sin(math.pi * (1 - distance).clip(0, 0.5)) ** 2


class _Samples(NamedTuple):
    """Places within each voxel of one octant of the kernel."""

    depths: np.ndarray
    radii: np.ndarray
    counts: list[int]  # along each side of a voxel

    @classmethod
    def of(cls, lens: Lens, voxel: Voxel, depths: float, radii: float) -> "_Samples":
        """Out to so many depths of focus and Airy radii. A voxel of infinite depth stands for the focal plane."""
        lines, counts = [], []
        units, extents = (lens.depth_of_focus, lens.airy_radius, lens.airy_radius), (depths, radii, radii)
        for side, unit, extent, most in zip(voxel, units, extents, (*_MOST_REACH, _MOST_REACH[1]), strict=True):
            if math.isinf(side):
                side, reach = 0.0, 0
            else:
                reach = min(math.ceil((min(extent, 6) if math.isinf(voxel[0]) else extent) * unit / side), most)
            counts.append(min(max(math.ceil(_PER_RADIUS * side / unit), 1), _MOST_SAMPLES))
            lines.append(side * ((np.arange((reach + 1) * counts[-1]) + 0.5) / counts[-1] - 0.5))
        return cls(lines[0], np.hypot(lines[1][:, None], lines[2]), counts)

    def pooled(self, light: np.ndarray) -> np.ndarray:
        """The whole kernel, from the light at these places."""
        shape = [part for side, count in zip(light.shape, self.counts, strict=True) for part in (side // count, count)]
        octant = light.reshape(shape).sum((1, 3, 5))
        return np.pad(octant, [(side - 1, 0) for side in octant.shape], "reflect")


def _light(lens: Lens, depths: np.ndarray, radii: np.ndarray) -> np.ndarray:
    """|I₀|² + 2 |I₁|² + |I₂|² for each depth, with Iₙ = ∫ √cos θ sin θ gₙ(θ) Jₙ(k r sin θ) exp(i k z cos θ) dθ."""
    nodes, weights = np.polynomial.legendre.leggauss(_ANGLES)
    angles = (nodes + 1) / 2 * math.asin(lens.aperture / lens.index)
    cos, sin, wavenumber = np.cos(angles), np.sin(angles), 2 * math.pi * lens.index / lens.wavelength
    farthest = min(float(radii.max()), _LARGEST_PHASE / (wavenumber * sin[-1]))
    line = np.linspace(0, farthest, 64 + int(32 * farthest / lens.airy_radius))
    waves = weights * np.sqrt(cos) * sin * np.exp(1j * wavenumber * depths[:, None] * cos)
    phases, bessels = _bessels()
    profiles = sum(
        share * np.abs((waves * g) @ np.interp(wavenumber * sin[:, None] * line, phases, bessel)) ** 2
        for share, g, bessel in zip((1, 2, 1), (1 + cos, sin, 1 - cos), bessels, strict=True)
    )
    return np.stack([np.interp(radii, line, profile, right=0) for profile in np.asarray(profiles)])


@cache
def _bessels() -> tuple[np.ndarray, list[np.ndarray]]:
    """J₀, J₁ and J₂ by Bessel's integral. The midpoint rule is exact to rounding here, and spares importing SciPy."""
    phases, angles = np.linspace(0, _LARGEST_PHASE, 8000), (np.arange(160) + 0.5) * math.pi / 160
    return phases, [np.cos(order * angles - np.outer(phases, np.sin(angles))).mean(1) for order in range(3)]
