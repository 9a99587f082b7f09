"""An instrument's line shape, from the narrowest lines of a spectrum. No line is narrower than the instrument's own.

The shape is a Voigt profile, whose two widths cannot swallow a doublet or a shoulder. It gets an exponential tail
if the lines agree on one.
"""

from typing import NamedTuple

import numpy as np
import scipy  # which loads its parts when they are first used
import torch

from adpdeblur.blind.candidates import Candidate, Description, Estimate, KernelError, Point, uniform
from adpdeblur.kernels import load_kernel
from adpdeblur.kernels.responses import find_top, resample_response, width_at_half_height
from adpdeblur.kernels.shapes import FWHM_PER_SIGMA, LORENTZ_REACH
from adpdeblur.kernels.support import LARGEST_SIDE
from adpdeblur.observation.observation import Observation, fill_holes
from adpdeblur.observation.photons import fit_photon_transfer
from adpdeblur.operators.blur import Blur
from adpdeblur.regularisers.peaks import direction_of_lines

_STANDS_OUT = 12.0  # σ of a sample
_MOST_LINES = 60  # that are fitted
_NARROWEST = 2.5  # FWHM in samples; below it lie spikes and cosmic rays
_WIDEST = LARGEST_SIDE[1] / (2 * LORENTZ_REACH + 3)
_WINDOW = 2.0  # FWHM to each side of a line that its fit sees
_MISFIT = 0.05  # of its height, by which a line may miss the profile beyond its noise. Blends miss by more
_UNSURE = 0.08  # the standard error of the width, as a share of it, from which a line tells nothing
_ALIKE = 1.3  # the factor within which the widths of the narrowest lines agree
_FEWEST = 2  # lines that are alike. A single band may be as wide as it is by nature
_MOST_TAILS, _TAIL_WINDOW = 4, 3.0  # the lines whose tail is fitted, and the FWHM to each side that the fit sees
_LEAST_TAIL = 0.25  # in FWHM. A shorter one only widens a line
_SHARPER = 0.5  # of the lines' width, which the result keeps so that they stay smooth
_FREER = 0.03  # the factor on β: a profile of two widths misses more of a line than a given kernel does


class Line(NamedTuple):
    centre: float  # in samples
    height: float
    fwhm: float
    wings: float  # the Lorentzian's FWHM, as a share of that
    error: float  # of the FWHM, as a share of it

    @property
    def widest(self) -> float:
        """The FWHM plus its standard error."""
        return self.fwhm * (1 + self.error)


class LineShape(NamedTuple):
    kernel: np.ndarray
    spec: str | None  # none names a kernel with a tail
    fwhm: float
    lines: list[Line]
    used: list[Line]


def estimate_from_lines(observation: Observation, guess: np.ndarray | None) -> Estimate:
    """Without clear lines, the guess is kept, or else the signal."""
    shape = measure_narrowest_lines(observation)
    if shape is None and guess is not None:
        kept = Candidate(uniform(guess))
        return Estimate([kept], warnings=["the signal shows no separate narrow lines, so the guess is kept"])
    if shape is None:
        warning = "the signal shows no separate narrow lines to measure its blur by; if you know it, give --kernel"
        none = Candidate(uniform(np.ones(1)), Description("none", "no measurable blur", "identity"), expected_gain=0)
        return Estimate([none], warnings=[warning], verdict="unsure")

    words = f"the shape of the {len(shape.used)} narrowest lines, {shape.fwhm:.1f} samples at half height"
    blur, error = uniform(shape.kernel), KernelError(beta_factor=_FREER)
    points = [Point((line.centre,), line.fwhm, line.height, line in shape.used) for line in shape.lines]
    return Estimate([Candidate(blur, Description("lines", words, shape.spec), error)], points=points)


def choose_line_resolution(blur: Blur) -> float | None:
    """The FWHM to restore to under a shape that was measured. The narrowest lines would otherwise become spikes."""
    width = width_at_half_height(blur.kernel.flatten().cpu().numpy())
    return max(_SHARPER * width, 1.5) if width > 1 else None


def measure_narrowest_lines(observation: Observation) -> LineShape | None:
    """None unless the narrowest lines of the signal agree."""
    values, seen = observation.pixels[:, 0].astype(float), observation.observed(observation.box)
    known = torch.from_numpy(seen)[None, None].double()
    filled = fill_holes(torch.from_numpy(np.where(seen, values, 0))[None, None], known)
    if observation.has_variance and observation.photons and observation.weights is not None:
        sigma = np.sqrt(observation.photons.variance / observation.weights.clip(1e-6) ** 2)
    else:
        transfer = fit_photon_transfer(values[:, None], seen)
        sigma = transfer.photons.sigma(filled).numpy().ravel() if transfer else _scatter(values[seen])
    signal = filled.numpy().ravel()
    sigma = np.where(seen, np.maximum(sigma, 1e-4 * np.ptp(signal) + 1e-30), np.inf)
    signal = _turn_lines_up(signal)
    lines = _find_lines(signal, sigma)

    # A narrow line that no other confirms may be noise on a flank, or a spike.
    by_width = sorted(lines, key=lambda line: line.widest)
    for first in range(min(len(lines), 1 + len(lines) // 8)):
        used = [line for line in by_width[first:] if line.fwhm < _ALIKE * by_width[first].fwhm]
        if len(used) >= _FEWEST:
            fwhm = float(np.quantile([line.fwhm for line in used], 0.25))
            lopsided = _measure_lopsided(signal, sigma, used, fwhm)
            if lopsided is not None:
                return LineShape(lopsided, None, fwhm, lines, used)
            # The strongest lines tell best how the width divides between the core and the wings.
            share = np.average([line.wings for line in used], weights=[line.error**-2 for line in used])
            gauss, lorentz = fwhm * _core_for(float(share)), fwhm * share
            spec = f"voigt:{gauss:.2f},{lorentz:.2f}"
            return LineShape(load_kernel(spec, dimensions=1), spec, fwhm, lines, used)
    return None


def measure_reference_line(values: np.ndarray, seen: np.ndarray) -> np.ndarray | None:
    """The kernel that a signal's highest line is, lopsided or not, with its top at the origin. None if it is not clear.

    The line ends on each side where it stops falling, and its baseline runs between those two places.
    """
    signal = _turn_lines_up(np.interp(np.arange(len(values)), np.flatnonzero(seen), values[seen]))
    places, facts = scipy.signal.find_peaks(scipy.ndimage.median_filter(signal, 3), prominence=0, width=0)
    if not len(places) or facts["prominences"].max() <= _STANDS_OUT * _scatter(values[seen]):
        return None
    at = facts["prominences"].argmax()
    place, width = places[at], facts["widths"][at]
    smooth = scipy.ndimage.gaussian_filter1d(signal, width / 3)
    beyond = int(np.ceil(width))
    first = place - beyond - _count_falling(smooth[: max(place - beyond + 1, 0)][::-1])
    last = place + beyond + _count_falling(smooth[place + beyond :])
    if first < 0 or last >= len(signal) or not seen[first : last + 1].mean() > 0.9:
        return None
    levels = np.minimum(smooth, scipy.ndimage.median_filter(signal, beyond))
    baseline = np.linspace(levels[first], levels[last], last - first + 1)
    return _centre_on_top((signal[first : last + 1] - baseline).clip(0))


def _turn_lines_up(signal: np.ndarray) -> np.ndarray:
    return signal * direction_of_lines(signal, max(len(signal) // 100, 1))


def _centre_on_top(line: np.ndarray) -> np.ndarray:
    """The line as a kernel: with its top at the origin, and a sum of 1."""
    kernel = resample_response(np.arange(len(line)) - find_top(line), line, 1.0, "the line", lambda _: None)
    return kernel / kernel.sum()


def _count_falling(values: np.ndarray) -> int:
    """The steps that they take before they first rise or stay level."""
    return int(np.argmax(np.append(np.diff(values), 0) >= 0))


def _scatter(values: np.ndarray) -> np.ndarray:
    """σ of a signal that is too short or too clean for a photon transfer curve."""
    return np.quantile(np.abs(np.diff(values, 2)), 0.25) / 0.78 if len(values) > 2 else np.array(np.inf)


def _core_for(wings: float) -> float:
    """The Gaussian's FWHM beside this Lorentzian's, in a Voigt profile of FWHM 1 (Olivero and Longbothum 1977)."""
    return max((1 - 0.5346 * wings) ** 2 - 0.2166 * wings**2, 1e-4) ** 0.5


def _find_lines(signal: np.ndarray, sigma: np.ndarray) -> list[Line]:
    """Those that stand out, and that the profile explains."""
    smooth = scipy.ndimage.gaussian_filter1d(signal, 1)
    places, facts = scipy.signal.find_peaks(smooth, prominence=_STANDS_OUT / 2 * sigma, wlen=int(8 * _WIDEST), width=0)
    strongest = np.argsort(-facts["prominences"] / sigma[places])[:_MOST_LINES]
    lines = [_fit_line(signal, sigma, places[at], facts["widths"][at]) for at in np.sort(strongest)]
    return [line for line in lines if line and _NARROWEST < line.fwhm < _WIDEST]


def _fit_line(signal: np.ndarray, sigma: np.ndarray, place: int, width: float) -> Line | None:
    """A Voigt profile on a sloping baseline. None for a blend, an edge, or a line that is cut off or too faint."""
    reach = round(_WINDOW * width) + 2
    window = slice(place - reach, place + reach + 1)
    if not reach <= place < len(signal) - reach or np.isfinite(sigma[window]).mean() < 0.9:
        return None
    offsets, lowest = np.arange(-reach, reach + 1) / width, signal[window].min()
    height = signal[window].max() - lowest
    values, noise = (signal[window] - lowest) / height, sigma[window] / height

    def misses(parameters: np.ndarray) -> np.ndarray:
        top, centre, fwhm, share, level, slope = parameters
        profile = _voigt(offsets - centre, fwhm, share)
        return (top * profile + level + slope * offsets - values) / np.hypot(noise, _MISFIT / 5)

    bounds = [0, -0.5, 0.2, 0, -1, -1], [3, 0.5, 2, 1, 1, 1]
    fit = scipy.optimize.least_squares(misses, [1, 0, 1, 0.3, 0, 0], bounds=bounds, max_nfev=40)
    top, centre, fwhm, share, _, slope = fit.x
    is_known = np.isfinite(noise)
    excess = np.mean((fit.fun[is_known] * np.hypot(noise[is_known], _MISFIT / 5)) ** 2 - noise[is_known] ** 2)
    error = np.sqrt(np.linalg.pinv(fit.jac.T @ fit.jac)[2, 2] * max(np.mean(fit.fun**2), 1)) / fwhm
    is_alone = abs(slope) * _WINDOW < 0.3 * top and excess < (_MISFIT * top) ** 2
    if not (is_alone and 0 < error < _UNSURE and top > _STANDS_OUT / 2 * noise[reach]):
        return None
    return Line(place + centre * width, top * height, fwhm * width, share, error)


def _voigt(offsets: np.ndarray, fwhm: float, wings: float) -> np.ndarray:
    """Of height 1."""
    widths = fwhm * _core_for(wings) / FWHM_PER_SIGMA, fwhm * wings / 2
    return scipy.special.voigt_profile(offsets, *widths) / scipy.special.voigt_profile(0, *widths)


def _add_tail(profile: np.ndarray, length: float) -> np.ndarray:
    """Convolved with an exponential that falls to 1/e within so many samples: leftwards if they are negative."""
    way, decay = (1 if length > 0 else -1), np.exp(-1 / max(abs(length), 1e-3))
    return scipy.signal.lfilter([1 - decay], [1, -decay], profile[::way])[::way]


def _measure_lopsided(signal: np.ndarray, sigma: np.ndarray, lines: list[Line], fwhm: float) -> np.ndarray | None:
    """A kernel with a tail, if the clearest lines all have one on the same side. Else it would become a false line."""
    clearest = sorted(lines, key=lambda line: line.error)[:_MOST_TAILS]
    fits = np.array([_fit_tail(signal, sigma, line) for line in clearest])
    core, wings, tail = np.median(fits, 0)
    if (np.sign(tail) * fits[:, 2]).min() < _LEAST_TAIL:
        return None
    reach = round(fwhm * max(LORENTZ_REACH * core * wings, 8 * abs(tail), 3))
    offsets = np.arange(-reach, reach + 1.0)
    return _centre_on_top(_add_tail(_voigt(offsets, core * fwhm, wings), tail * fwhm))


def _fit_tail(signal: np.ndarray, sigma: np.ndarray, line: Line) -> np.ndarray:
    """The FWHM of the line's Voigt profile, its wings and its tail. Lengths are shares of the line's FWHM."""
    reach = round(_TAIL_WINDOW * line.fwhm)
    window = np.arange(max(round(line.centre) - reach, 0), min(round(line.centre) + reach + 1, len(signal)))
    offsets, values = (window - line.centre) / line.fwhm, (signal[window] - signal[window].min()) / line.height
    noise = np.hypot(sigma[window] / line.height, _MISFIT / 5)

    def misses(parameters: np.ndarray) -> np.ndarray:
        core, wings, tail, top, centre, level, slope = parameters
        profile = _add_tail(_voigt(offsets - centre, core, wings), tail * line.fwhm)
        return (top * profile + level + slope * offsets - values) / noise

    bounds = [0.2, 0, -1.5, 0, -1, -1, -1], [1.5, 1, 1.5, 10, 1, 1, 1]
    starts = [[0.8, 0.2, tail, 1.3, -tail, 0, 0] for tail in (-0.3, 0.3)]
    fits = [scipy.optimize.least_squares(misses, start, bounds=bounds, loss="soft_l1", max_nfev=40) for start in starts]
    return min(fits, key=lambda fit: fit.cost).x[:3]
