"""Parametric kernels: the Gaussian, the aperture and the streak that fit the power spectrum best.

A kernel's zeros give the likelihood many local minima, so each fit has several starts, mostly read off the cepstrum.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from adpdeblur.blind.fits import BETTER, KernelFit, extra_softness, hole_of, point, spec_of
from adpdeblur.blind.spectrum import Fit, Spectra, Whittle
from adpdeblur.kernels import describe, load_kernel, shapes
from adpdeblur.kernels.specs import FAMILIES

_LEAST_APERTURE = 3.5  # px: the radius from which a defocus shows its shape


def fit_families(spectra: Spectra, guess: np.ndarray | None) -> list[KernelFit]:
    """The best of each family, unless that is no blur. A `guess` (h, w) adds a start for the streak."""
    gaussian = fit_gaussian(spectra)
    disk = _draw_fit("disk", _fit_disk(spectra, gaussian), spectra)
    found = [_draw_fit("gaussian", gaussian, spectra), disk]
    found += [_draw_fit("motion", streak, spectra) for streak in _fit_streaks(spectra, gaussian, guess)]
    if disk.fit.shape[0] > _LEAST_APERTURE and disk.misfit == min(each.misfit for each in found):
        found += _fit_apertures(spectra, disk)
    return [each for each in found if each.kernel.size > 1]


def fit_near(kind: str, length: float, degrees: float, spectra: Spectra) -> KernelFit:
    """The best "disk" or "streak" from starts around this length, which is a disk's diameter."""
    lengths = [length * factor for factor in (0.75, 0.87, 1, 1.15, 1.33)]
    if kind == "disk":
        fit = _fit_from_starts(spectra, shapes.disk, [(each / 2,) for each in lengths], width_per_size=2)
        return _draw_fit("disk", fit, spectra)
    fit = _fit_from_starts(spectra, shapes.streak, [(each, degrees) for each in lengths], width_per_size=1)
    return _draw_fit("motion", fit, spectra)


def fit_gaussian(spectra: Spectra) -> Fit:
    """Its σ is the fit's softness."""
    fits = [spectra.for_width(0).fit(point, softness=start, softest=spectra.limit / 6) for start in (0.7, 2.5)]
    best = min(fits, key=lambda fit: fit.misfit)
    return spectra.finest.fit(point, softness=best.softness, softest=spectra.limit / 6, levels=best.levels)


def _fit_disk(spectra: Spectra, gaussian: Fit) -> Fit:
    # A small disk shows no ring in the cepstrum, and then acts as a Gaussian of σ = radius / 2.
    radii = [1.7, 2.5, 1.8 * gaussian.softness, *_cepstral_rings(spectra, gaussian)]
    return _fit_from_starts(spectra, shapes.disk, [(radius,) for radius in radii], width_per_size=2)


def _fit_apertures(spectra: Spectra, disk: KernelFit) -> list[KernelFit]:
    """The best of a ring and the polygons that differ enough from a disk, if it clearly beats the disk."""
    radius = disk.fit.shape[0]

    def ring(radius: float, percent: float) -> np.ndarray:
        return shapes.ring(radius, hole_of(percent))

    fits = {"ring": _fit_from_starts(spectra, ring, [(radius, 30), (0.85 * radius, 50)], width_per_size=2, leaders=1)}
    for name, period in ("pentagon", 36), ("hexagon", 60):  # of the power spectrum, in degrees
        starts = [(1.12 * radius, period * third / 3) for third in range(3)]
        fits[name] = _fit_from_starts(spectra, FAMILIES[name].plane, starts, width_per_size=2, leaders=1)
    best = min((_draw_fit(family, fit, spectra) for family, fit in fits.items()), key=lambda each: each.misfit)
    if best.misfit > BETTER * disk.misfit:
        return []
    if best.family != "pentagon":
        return [best]
    # The spectrum does not tell which way up a pentagon stands.
    size, degrees = best.fit.shape
    return [best, _draw_fit("pentagon", replace(best.fit, shape=(size, degrees + 180)), spectra)]


def _fit_streaks(spectra: Spectra, gaussian: Fit, guess: np.ndarray | None) -> list[Fit]:
    """The best fit; and the one at the deepest trough, if it differs, since a slightly bent streak fits poorly."""
    # A short streak leaves no clear trough, but makes the spectrum weakest along its direction.
    weakest = math.degrees(math.atan2(gaussian.levels[3], -gaussian.levels[2])) / 2
    troughs = _cepstral_troughs(spectra, gaussian)
    starts = [*troughs, (3.0, weakest), (7.0, weakest)]
    if guess is not None:
        described = describe(guess)
        if described["angle"] is not None:
            starts.append((described["extent"][0], described["angle"]))
    best = _fit_from_starts(spectra, shapes.streak, starts, width_per_size=1)
    if troughs and abs(troughs[0][0] - best.shape[0]) > 3:
        return [best, _fit_from_starts(spectra, shapes.streak, troughs[:1], width_per_size=1)]
    return [best]


def _fit_from_starts(
    spectra: Spectra,
    draw: Callable[..., np.ndarray],
    starts: Sequence[tuple[float, ...]],
    width_per_size: int,
    leaders: int = 2,
) -> Fit:
    """Takes a few steps from each start, which is a shape for `draw`, and finishes the best `leaders` of them.

    `width_per_size` is the kernel's width over the shape's first number: 2 for a radius, and 1 for a length.
    """
    largest, softest = spectra.limit / width_per_size, spectra.limit / 6

    def improve(whittle: Whittle, fit: Fit, steps: int) -> Fit:
        return whittle.fit(
            draw, fit.shape, softness=fit.softness, levels=fit.levels, softest=softest, largest=largest, steps=steps
        )

    def misfit(fit: Fit) -> float:
        return spectra.misfit(draw(*fit.shape), fit)

    rough = [
        spectra.for_width(width_per_size * start[0]).fit(draw, start, softest=softest, largest=largest, steps=4)
        for start in starts
    ]
    # Misfits compare only at one resolution.
    ahead = sorted((improve(spectra.finest, fit, 1) for fit in rough), key=misfit)[:leaders]
    return min((improve(spectra.finest, fit, 10) for fit in ahead), key=misfit)


def _draw_fit(family: str, fit: Fit, spectra: Spectra) -> KernelFit:
    """Draws the kernel from its rounded spec, so that the spec gives it back exactly."""
    kind = {"gaussian": "gaussian", "motion": "streak"}.get(family, "disk")
    sigma = extra_softness(fit)
    spec = spec_of(family, fit.shape, sigma)
    misfit = spectra.misfit(load_kernel(spec_of(family, fit.shape)), fit)  # the fit holds the softness already
    return KernelFit(kind, load_kernel(spec), fit, misfit, spec, sigma, family=family)


def _cepstral_rings(spectra: Spectra, gaussian: Fit, count: int = 2) -> list[float]:
    """Radii: a disk makes a ring-shaped trough in the cepstrum just inside its diameter."""
    lags = spectra.finest.periodogram.lags
    ring = np.rint(np.hypot(lags[:, None], lags)).astype(int).ravel()
    # Sums, not means, since a wide ring is shallow.
    depth = np.bincount(ring, spectra.finest.cepstrum(point(), gaussian).ravel())
    dips = [i for i in range(4, min(spectra.limit + 1, len(depth) - 1)) if depth[i] <= min(depth[i - 1], depth[i + 1])]
    return [(diameter + 0.5) / 2 for diameter in sorted(dips, key=lambda i: depth[i])[:count]]


def _cepstral_troughs(spectra: Spectra, gaussian: Fit, count: int = 3) -> list[tuple[float, float]]:
    """Lengths and angles: a streak's evenly spaced zeros make a trough in the cepstrum at its own end-to-end vector."""
    data = spectra.finest.periodogram
    lags = data.lags
    down, right = lags[:, None], lags[: data.reach]
    length = np.hypot(down, right)
    cepstrum = spectra.finest.cepstrum(point(), gaussian)
    for axis in (0, 1):
        cepstrum = 2 * cepstrum + np.roll(cepstrum, 1, axis) + np.roll(cepstrum, -1, axis)
    depth = cepstrum[:, : data.reach] * length * ((length > 2.5) & (length <= spectra.limit))
    troughs: list[tuple[float, float]] = []
    while len(troughs) < count and depth.min() < 0:
        row, column = np.unravel_index(depth.argmin(), depth.shape)
        troughs.append((float(length[row, column]), math.degrees(math.atan2(-lags[row], column))))
        depth[np.hypot(down - lags[row], right - column) < 2 + 0.15 * length[row, column]] = 0
    return troughs
