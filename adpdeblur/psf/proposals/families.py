"""The best Gaussian, aperture and streak, by their fit to the power spectrum."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from adpdeblur.kernels import describe, shapes
from adpdeblur.kernels.specs import FAMILIES
from adpdeblur.psf.patches import Patches
from adpdeblur.psf.periodogram import Periodogram, autocorrelation
from adpdeblur.psf.whittle import Fit, Whittle

RIPPLE_WEIGHT = 3.0


def point() -> np.ndarray:
    return np.ones((1, 1))


class Spectra:
    """The likelihood at several resolutions: a wide kernel needs a fine one, and a narrow one is quicker without."""

    def __init__(self, patches: Patches, limit: int, resolution: int = 128) -> None:
        self.limit = limit
        finest = 32 * math.ceil(max(1.5 * limit, min(resolution, min(patches.shape) / 2)) / 32)
        correlation = autocorrelation(patches, finest)
        self._coarser = [Whittle(Periodogram(correlation, reach)) for reach in (32, 64) if reach < finest]
        self.finest = Whittle(Periodogram(correlation, finest))

    def for_width(self, width: float) -> Whittle:
        return next((each for each in self._coarser if each.periodogram.reach >= 2.5 * width), self.finest)

    def misfit(self, kernel: np.ndarray, fit: Fit) -> float:
        """What kernels are compared by. `fit` was made at the finest resolution."""
        return fit.misfit + RIPPLE_WEIGHT * self.finest.ripple(kernel, fit)

    def shows_detail(self) -> bool:
        """Whether low frequencies stand out both from rounding errors and from white noise."""
        whittle = self.for_width(0)
        density = whittle.periodogram.power / whittle.terms.laplacian
        return bool(density[whittle.terms.laplacian < 0.25].mean() > max(2 * np.median(density), 1e-7))


def fit_gaussian(spectra: Spectra) -> Fit:
    fits = [spectra.for_width(0).fit(point, softness=start, softest=spectra.limit / 6) for start in (0.7, 2.5)]
    best = min(fits, key=lambda fit: fit.misfit)
    return spectra.finest.fit(point, softness=best.softness, softest=spectra.limit / 6, levels=best.levels)


def fit_disk(spectra: Spectra, gaussian: Fit) -> Fit:
    # Rings of zeros make many local minima. A small disk shows no ring, and then acts as a Gaussian of σ = radius / 2.
    radii = [1.7, 2.5, 1.8 * gaussian.softness, *_cepstral_rings(spectra, gaussian)]
    return best_fit(spectra, shapes.disk, [(radius,) for radius in radii], width_per_size=2)


def hole_of(percent: float) -> float:
    """A ring's, as a share of its radius. It is fitted in percent, which moves as an angle in degrees does."""
    return min(max(percent / 100, 0), 0.9)


def fit_apertures(spectra: Spectra, disk: Fit) -> dict[str, Fit]:
    """A ring and the polygons that differ enough from a disk, by their spec's name."""
    radius = disk.shape[0]

    def ring(radius: float, percent: float) -> np.ndarray:
        return shapes.ring(radius, hole_of(percent))

    fits = {"ring": best_fit(spectra, ring, [(radius, 30), (0.85 * radius, 50)], 2, leaders=1)}
    for name, period in ("pentagon", 36), ("hexagon", 60):  # of the power spectrum, in degrees
        starts = [(1.12 * radius, period * third / 3) for third in range(3)]
        fits[name] = best_fit(spectra, FAMILIES[name].plane, starts, 2, leaders=1)
    return fits


def fit_streaks(spectra: Spectra, gaussian: Fit, guess: np.ndarray | None) -> list[Fit]:
    """The best fit; and the one at the deepest trough, if it differs, since a slightly bent streak fits poorly."""
    # A short streak leaves no clear trough, but makes the spectrum weakest along its direction.
    weakest = math.degrees(math.atan2(gaussian.levels[3], -gaussian.levels[2])) / 2
    troughs = _cepstral_troughs(spectra, gaussian)
    starts = [*troughs, (3.0, weakest), (7.0, weakest)]
    if guess is not None and (described := describe(guess))["angle"] is not None:
        starts.append((described["extent"][0], described["angle"]))
    best = best_fit(spectra, shapes.streak, starts, width_per_size=1)
    if troughs and abs(troughs[0][0] - best.shape[0]) > 3:
        return [best, best_fit(spectra, shapes.streak, troughs[:1], width_per_size=1)]
    return [best]


def best_fit(
    spectra: Spectra,
    draw: Callable[..., np.ndarray],
    starts: Sequence[tuple[float, ...]],
    width_per_size: int,
    leaders: int = 2,
) -> Fit:
    def improve(whittle: Whittle, fit: Fit, steps: int) -> Fit:
        return whittle.fit(
            draw, fit.shape, softness=fit.softness, levels=fit.levels, softest=softest, largest=largest, steps=steps
        )

    def merit(fit: Fit) -> float:
        return spectra.misfit(draw(*fit.shape), fit)

    largest, softest = spectra.limit / width_per_size, spectra.limit / 6
    rough = [
        spectra.for_width(width_per_size * start[0]).fit(draw, start, softest=softest, largest=largest, steps=4)
        for start in starts
    ]
    # Misfits compare only at one resolution.
    ahead = sorted((improve(spectra.finest, fit, 1) for fit in rough), key=merit)[:leaders]
    return min((improve(spectra.finest, fit, 10) for fit in ahead), key=merit)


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
