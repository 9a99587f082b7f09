"""For lines on a baseline: spectra, diffraction patterns, chromatograms and decays.

The signal is x = floor + exp(u), and the prior is on the third differences of u:

    J(x) = ½ Σ λᵢ (D³u)ᵢ²

In the logarithm a Gaussian line is a parabola and a decay is straight, whatever their height. So a weak line is as
cheap as a strong one, and neither can ring. λ is read from the signal, place by place, by MacKay's evidence update.
The solver is in NumPy, since it rests on LAPACK's banded Cholesky factorisation.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy  # which loads its parts when they are first used
import torch
from torch import Tensor

from adpdeblur.errors import InputError
from adpdeblur.kernels.responses import rebin, width_at_half_height
from adpdeblur.models.crops import Crops
from adpdeblur.observation.observation import Observation
from adpdeblur.operators.base import dot
from adpdeblur.operators.blur import Blur
from adpdeblur.regularisers.prior import ACCURACY, AdaptivePrior, LowerLevel, Prior, fill_precision
from adpdeblur.regularisers.tv import TvPrior, crop_for_validation, cross_validate, read_noise_near_cutoff, try_weights
from adpdeblur.solvers.lower import Expansion, Misfit, Regulariser

# Lengths are in the kernel's width at half height.
_SAMPLES_PER_WIDTH = 8  # a wider kernel's signal is binned, to between so many and twice so many
_FLOOR_WINDOW = 25
_NEIGHBOURHOOD = 0.5  # σ of the Gaussian over which λ is read
_CORE, _CORE_LIGHT = 3, 0.999  # the reach of the part of the kernel that Newton's matrix holds, and its light
_BELOW = 0.3  # σ by which the floor lies under the baseline
_READINGS, _NEWTON_STEPS = 10, 2
_STIFFNESS = 0.7  # times MacKay's λ. This, the floor and the neighbourhood were tuned together on simulated spectra
_MISS_NEIGHBOURHOOD, _BY_CHANCE = 1.5, 2.0  # σ of a Gaussian, and the mean χ² within it that noise hardly reaches
_KERNEL_ERROR = 0.03  # of the light, that is allowed for once the kernel is seen to miss
_CLEAR_EDGE = 10.0  # σ of a sample
_CALM = 0.7  # of an edge's height, by which the signal may change within three widths to either side of it
_EDGE_ALLOWANCE = 10.0  # in χ², by which a jump may fit worse than a smooth rise, which has more freedom
_AT_AN_EDGE = 1e-3  # λ
_LONGEST_STEP = 1.5  # of u
_THIRD_DIFFERENCE = np.array([-1.0, 3, -3, 1])
_FOURTH_DIFFERENCE = np.array([1, -4, 6, -4, 1]) / 70**0.5  # it keeps the variance of white noise
_STRETCH, _NOISIER = 301, 1.5  # samples, and a factor on their variance that chance hardly reaches
_TV_WEIGHT, _NU = 2.0, 0.002  # α / σ, and ν: nearly true TV, for steps
_ONE_SIDED = 8.0  # the skew from which a signal has a baseline. Lines have 15 to 1,000, and steps or waves up to 5
_SPIKE, _SPIKE_WINDOW = 5.0, 5  # σ, and the samples of a median that removes a cosmic ray
_FITS = 1.3  # the most χ² for each sample
_PRICE = 5.0  # of a parameter, in χ²
_HIDDEN_FREEDOM = 1.5  # λ is fitted too, so the peaks prior has more parameters than it counts
_TETHER = 0.3  # of the data's own weight


class Tethered(Regulariser):
    """½ Σ ρ (x − z)²: the quadratic around a restoration, under which MAID adapts the kernel."""

    certified = True

    def __init__(self, anchor: Tensor, tether: Tensor) -> None:
        self.anchor, self.tether = anchor, tether
        self.convexity = float(tether.min())

    def smoothness(self, x: Tensor) -> float:
        return float(self.tether.max())

    def value(self, x: Tensor) -> Tensor:
        away = x - self.anchor
        return dot(away, self.tether * away) / 2

    def around(self, x: Tensor) -> Expansion:
        return Expansion(
            gradient=self.tether * (x - self.anchor),
            hessian=lambda direction: self.tether * direction,
            curvature=lambda direction: dot(direction, self.tether * direction),
            response=lambda: self.tether.mean(),
            diagonal=lambda: (self.tether, self.tether.rsqrt()),
        )


@dataclass(frozen=True)
class PeaksPrior(AdaptivePrior):
    sign: float = 1.0  # −1 for lines that point down, as those of absorption do

    default_upper_kernel = "learned"

    def check(self, device: torch.device, axes: int = 2) -> None:
        if axes != 1:
            raise InputError(f"--regulariser {self.settings.regulariser} is for 1D signals: use emission for points.")

    def fit(self, observation: Observation, blur: Blur) -> Prior:
        return replace(self, sign=direction_of_lines(_as_array(observation.read_filled()), _width_of(blur)))

    def solve(self, crops: Crops, accuracy: float = ACCURACY) -> LowerLevel:
        crops, spikes = _without_spikes(crops)
        x = self._restore(crops)[0]
        tether = _TETHER * fill_precision(crops.weights)
        # The anchor at which x is the minimiser.
        anchor = x + Misfit(crops.operator, crops.data, crops.weights).data_gradient(x) / tether
        return LowerLevel.of(crops, Tethered(anchor, tether), x, unblurred=spikes)

    def _restore(self, crops: Crops) -> tuple[Tensor, float]:
        """The batch (B, 1, N), and its effective number of parameters."""
        precision, kernel = (crops.weights / self.assumed_noise(crops.sigma)).square(), _as_array(crops.kernel)
        fits = [
            fit_peaks(self.sign * _as_array(data), _as_array(own), kernel)
            for data, own in zip(crops.data, precision, strict=True)
        ]
        x = torch.from_numpy(self.sign * np.stack([fit.x for fit in fits]))[:, None]
        return x.to(crops.data), sum(fit.freedom for fit in fits)


class PeaksOrTvPrior(PeaksPrior):
    """Becomes TV if that explains the signal with fewer parameters, as it does steps and waves."""

    def fit(self, observation: Observation, blur: Blur) -> Prior:
        peaks = PeaksPrior(replace(self.settings, regulariser="peaks")).fit(observation, blur)
        assert isinstance(peaks, PeaksPrior)
        if self.settings.search:  # the blur was measured on lines
            return peaks
        crops = _without_spikes(crop_for_validation(observation, blur, peaks))[0]
        x, freedom = peaks._restore(crops)
        tv = TvPrior(replace(self.settings, regulariser="tv", upper_kernel="given"), validated=True)
        level = tv.lower_level(crops)
        sigma = read_noise_near_cutoff(level)

        def misfit(x: Tensor) -> float:
            return float(level.problem.misfit(x).square().sum()) / sigma**2

        trials = [try_weights(level, sigma, _TV_WEIGHT * sigma, _NU, x)]
        least_misfit = 0.0
        if 1 / _ONE_SIDED < _measure_skew(_as_array(observation.read_filled()), _width_of(blur)) < _ONE_SIDED:
            trials.append(cross_validate(level, sigma))
        elif misfit(trials[0].x) > _FITS * int(crops.weights.count_nonzero()):
            return peaks
        else:  # TV has no floor, so it fits lines better under a kernel that is too wide. That is no sign of steps.
            least_misfit = misfit(x)

        costs = [max(misfit(trial.x), least_misfit) + _PRICE * trial.freedom for trial in trials]
        if misfit(x) + _PRICE * _HIDDEN_FREEDOM * freedom <= min(costs):
            return peaks
        best = trials[int(np.argmin(costs))]
        return tv.with_settings(alpha=best.alpha, nu=best.nu)


def direction_of_lines(values: np.ndarray, width: int) -> float:
    """−1 if the details of a signal (N,) that are some `width`s wide clearly point down, and else 1."""
    return -1.0 if _measure_skew(values, width) < 1 / 2 else 1.0


def _measure_skew(values: np.ndarray, width: int) -> float:
    """The energy of the details that point up, over that of those that point down."""
    binned = values[: len(values) // width * width].reshape(-1, width).mean(1)
    details = binned - scipy.ndimage.median_filter(binned, _FLOOR_WINDOW, mode="nearest")
    up, down = (float(np.sum(part**2)) + 1e-100 for part in (details.clip(min=0), details.clip(max=0)))
    return up / down


def _without_spikes(crops: Crops) -> tuple[Crops, Tensor]:
    """Without the cosmic rays, which are far sharper than the kernel lets a line be. Also 1 where they were."""
    data, kernel = crops.data.cpu().numpy(), _as_array(crops.kernel)
    median = scipy.ndimage.median_filter(data, (1, 1, _SPIKE_WINDOW))
    sharpest = np.max(kernel - scipy.ndimage.median_filter(kernel, _SPIKE_WINDOW, mode="constant")) / kernel.max()
    around = scipy.ndimage.minimum_filter1d(median, 4 * width_at_half_height(kernel) + _SPIKE_WINDOW)
    excess = torch.from_numpy(data - median - max(2 * sharpest, 0.5) * (data - around)).to(crops.data)
    is_spike = excess * crops.weights > _SPIKE * crops.sigma
    filled = torch.where(is_spike, torch.from_numpy(median).to(crops.data), crops.data)
    return replace(crops, data=filled, weights=crops.weights * ~is_spike), is_spike.to(crops.data)


def _width_of(blur: Blur) -> int:
    return width_at_half_height(_as_array(blur.kernel))


def _as_array(line: Tensor) -> np.ndarray:
    return line.detach().cpu().double().flatten().numpy()


class Fit(NamedTuple):
    x: np.ndarray
    freedom: float  # the effective number of parameters


def fit_peaks(data: np.ndarray, precision: np.ndarray, kernel: np.ndarray) -> Fit:
    """`precision` (N,) is 1 / σ². Where it is 0, as within the kernel's reach of the ends, `data` are a guess."""
    factor = max(width_at_half_height(kernel) // _SAMPLES_PER_WIDTH, 1)
    means, precision = _bin_data(data, precision / _measure_excess_noise(data, precision), factor)
    if not precision.any():
        return Fit(data, 0.0)
    problem = _Problem.of(means, precision, _bin_kernel(kernel, factor))
    u, stiffness = _settle(problem, np.log(problem.smooth_data - problem.floor))
    u, stiffness = _with_edges(problem, u, stiffness)
    # Where the fit misses by more than the noise, the kernel or the noise is wrong, and sharp detail would be false.
    excess = problem.smooth(problem.squared_misses(u), _MISS_NEIGHBOURHOOD) / _BY_CHANCE
    if excess.max() > 1:
        of_kernel = _KERNEL_ERROR * min(excess.max() - 1, 1) * (problem.smooth_data - problem.floor)
        precision = problem.precision / (excess.clip(1) + problem.precision * of_kernel**2)
        problem = _Problem.of(problem.data, precision, problem.kernel)
        u, stiffness = _with_edges(problem, *_settle(problem, np.log(problem.smooth_data - problem.floor)))
    freedom = float(problem.resolved_share(u, stiffness).sum())
    return Fit(_unbin(u, problem.floor, factor)[: len(data)], freedom)


def _measure_excess_noise(data: np.ndarray, precision: np.ndarray) -> np.ndarray:
    """The factor (N,) by which long stretches are noisier than stated, as where a weak response was corrected for."""
    squares = scipy.ndimage.correlate1d(data, _FOURTH_DIFFERENCE) ** 2 * precision
    excess = scipy.ndimage.median_filter(squares, _STRETCH) / 0.455  # the median of χ² with one degree of freedom
    return np.where(excess > _NOISIER, excess, 1)


def _settle(problem: "_Problem", u: np.ndarray, is_bound: np.ndarray | bool = True) -> tuple[np.ndarray, np.ndarray]:
    """Solves for u and reads λ in turn, and returns both. Where `is_bound` (N − 3,) is false, u may jump."""
    stiffness = 1 / (10 * problem.smooth(is_bound * np.diff(u, 3) ** 2, 0.6) + 1e-5)
    for reading in range(_READINGS):
        if reading:
            resolved = problem.smooth(problem.resolved_share(u, stiffness), _NEIGHBOURHOOD)
            roughness = problem.smooth(is_bound * np.diff(u, 3) ** 2, _NEIGHBOURHOOD)
            stiffness = _STIFFNESS * resolved / (roughness + 1e-10)
        for _ in range(_NEWTON_STEPS):
            u = problem.take_newton_step(u, np.where(is_bound, stiffness, _AT_AN_EDGE))
    return u, np.where(is_bound, stiffness, _AT_AN_EDGE)


def _with_edges(problem: "_Problem", u: np.ndarray, stiffness: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A smooth u overshoots at an edge, such as a decay's onset. It becomes a jump wherever that fits the data too."""
    edges, width = _find_edges(problem, u), problem.width
    if not edges:
        return u, stiffness
    start, is_bound = u.copy(), np.ones(len(stiffness), bool)
    for at in edges:
        start[at - width : at], start[at + 1 : at + width] = u[at - width], u[at + width]
        is_bound[at - 3 : at + 1] = False  # the sample on the edge is free, so that the edge may lie within it
    jumping, jumping_stiffness = _settle(problem, start, is_bound)

    worse = problem.squared_misses(jumping) - problem.squared_misses(u)
    is_refuted = np.zeros(len(u), bool)
    for at in edges:
        near = slice(max(at - 3 * width, 0), at + 3 * width)
        is_refuted[near] |= worse[near].sum() > _EDGE_ALLOWANCE
    return np.where(is_refuted, u, jumping), np.where(is_refuted[1:-2], stiffness, jumping_stiffness)


def _find_edges(problem: "_Problem", u: np.ndarray) -> list[int]:
    """The middles of clear rises and falls that are steeper than the kernel, with a calm stretch on either side."""
    x, width = problem.floor + np.exp(u), problem.width
    slopes = np.abs(np.gradient(x))
    steepest, _ = scipy.signal.find_peaks(slopes, distance=2 * width)
    edges = []
    for at in steepest[(steepest > 3 * width) & (steepest < len(x) - 3 * width - 1)].tolist():
        before, after = x[at - 3 * width : at - width // 2], x[at + width // 2 + 1 : at + 3 * width + 1]
        jump = after[0] - before[-1]
        is_clear = jump**2 * problem.precision[at - width : at + width].min() > _CLEAR_EDGE**2
        if is_clear and slopes[at] * width > abs(jump) and max(np.ptp(before), np.ptp(after)) < _CALM * abs(jump):
            edges.append(_place_edge(problem, x, at))
    return edges


def _place_edge(problem: "_Problem", x: np.ndarray, near: int) -> int:
    """The sample in which a jump between two polynomials, put in place of x around `near`, fits the data best."""
    width, kernel = problem.width, problem.kernel
    window, seen = (np.arange(near - reach, near + reach + 1) for reach in (2 * width, 3 * width))
    taps = seen[:, None] - window + len(kernel) // 2
    blur = np.where((taps >= 0) & (taps < len(kernel)), kernel.take(taps, mode="clip"), 0)
    weights = np.sqrt(problem.precision[seen])
    first = max(seen[0] - len(kernel), 0)
    others = problem.blur(x[first : seen[-1] + len(kernel)])[seen - first] - blur @ x[window]
    target = weights * (problem.data[seen] - others)

    def misfit(edge: float, terms: int) -> float:
        """χ², with a price on each term, since curved sides could make up for a misplaced edge."""
        after, powers = (window + 1 - edge).clip(0, 1)[:, None], np.vander((window - near) / width, terms)
        design = weights[:, None] * blur @ np.hstack([powers * after, powers * (1 - after)])
        return float(np.sum((design @ np.linalg.lstsq(design, target)[0] - target) ** 2)) + _EDGE_ALLOWANCE * terms

    places = near + np.arange(-(width // 2), width // 2 + 1, 0.25) + 0.125
    return int(min(places, key=lambda edge: min(misfit(edge, terms) for terms in (1, 2, 3))))


def _unbin(u: np.ndarray, floor: np.ndarray, factor: int) -> np.ndarray:
    """x on the signal's own samples, with about the light that each bin has."""
    if factor == 1:
        return floor + np.exp(u)
    middles, places = factor * np.arange(len(u)) + (factor - 1) / 2, np.arange(factor * len(u))
    light = np.exp(scipy.interpolate.Akima1DInterpolator(middles, u, method="makima")(places.clip(*middles[[0, -1]])))
    lacking = np.exp(u) / light.reshape(-1, factor).mean(1)
    return np.interp(places, middles, floor) + light * np.interp(places, middles, lacking)


def _bin_data(data: np.ndarray, precision: np.ndarray, factor: int) -> tuple[np.ndarray, np.ndarray]:
    """The means of so many samples, and their precision. That is 0 where half of them are unknown."""
    data, precision = (np.pad(each, (0, -len(each) % factor), "edge").reshape(-1, factor) for each in (data, precision))
    known = np.count_nonzero(precision, axis=1)
    variances = np.divide(1, precision, out=np.zeros_like(precision), where=precision > 0).sum(1)
    return data.mean(1), np.divide(known**2, variances, out=np.zeros(len(data)), where=2 * known > factor)


def _bin_kernel(kernel: np.ndarray, factor: int) -> np.ndarray:
    """With an odd length."""
    reach = int(np.ceil(len(kernel) // 2 / factor))
    return rebin(kernel, factor, 2 * reach + 1)


@dataclass(frozen=True)
class _Problem:
    """min over u of ½ ‖B(floor + exp u) − y‖²_P + J, by Gauss-Newton steps. Its matrices are banded."""

    data: np.ndarray
    precision: np.ndarray
    kernel: np.ndarray
    width: int
    smooth_data: np.ndarray
    floor: np.ndarray
    bands: np.ndarray  # (bandwidth, N): the diagonals of BᵀPB from the main one down, for the kernel's core
    drag: np.ndarray  # (N − 1,): a weight on the slope of u where nothing was seen, or it would run away there
    shares: tuple[np.ndarray, np.ndarray]  # the table of `resolved_share`

    @classmethod
    def of(cls, data: np.ndarray, precision: np.ndarray, kernel: np.ndarray) -> "_Problem":
        width, is_known = max(width_at_half_height(kernel), 3), precision > 0
        filters, window = scipy.ndimage, _FLOOR_WINDOW * width
        sigma = np.quantile(precision[is_known], 0.8) ** -0.5
        weights = np.sqrt(precision) + 1e-6 / sigma
        smooth = filters.gaussian_filter1d(weights * data, width / 3) / filters.gaussian_filter1d(weights, width / 3)
        baseline = filters.gaussian_filter1d(filters.minimum_filter1d(smooth, window), window / 4)
        floor = np.minimum(baseline, smooth) - _BELOW * sigma
        drag = width * ~(is_known[1:] | is_known[:-1]) + 1e-6
        return cls(
            data,
            precision,
            kernel,
            width,
            smooth,
            floor,
            _normal_bands(precision, kernel, width),
            drag,
            _share_table(kernel),
        )

    def smooth(self, values: np.ndarray, widths: float) -> np.ndarray:
        return scipy.ndimage.gaussian_filter1d(values, widths * self.width)

    def blur(self, x: np.ndarray, adjoint: bool = False) -> np.ndarray:
        return scipy.signal.convolve(x, self.kernel[::-1] if adjoint else self.kernel, "same")

    def bend(self, u: np.ndarray, stiffness: np.ndarray) -> np.ndarray:
        """Q u, for J = ½ uᵀQu."""
        return np.convolve(stiffness * np.diff(u, 3), _THIRD_DIFFERENCE) + np.convolve(self.drag * np.diff(u), [-1, 1])

    def objective(self, u: np.ndarray, stiffness: np.ndarray) -> float:
        return float(self.squared_misses(u).sum() + stiffness @ np.diff(u, 3) ** 2 + self.drag @ np.diff(u) ** 2) / 2

    def squared_misses(self, u: np.ndarray) -> np.ndarray:
        """In σ²."""
        return self.precision * (self.blur(self.floor + np.exp(u)) - self.data) ** 2

    def take_newton_step(self, u: np.ndarray, stiffness: np.ndarray) -> np.ndarray:
        """A few conjugate gradients add the kernel's wings to the banded matrix of its core."""
        light, shape = np.exp(u), (len(u), len(u))

        def pull_back(misfit: np.ndarray) -> np.ndarray:
            return light * self.blur(self.precision * misfit, adjoint=True)

        factor = scipy.linalg.cholesky_banded(
            self._matrix(light, stiffness), overwrite_ab=True, lower=True, check_finite=False
        )
        operator = scipy.sparse.linalg.LinearOperator
        step, _ = scipy.sparse.linalg.cg(
            operator(shape, lambda d: pull_back(self.blur(light * d)) + self.bend(d, stiffness), dtype=float),
            pull_back(self.data - self.blur(self.floor + light)) - self.bend(u, stiffness),
            M=operator(
                shape, lambda r: scipy.linalg.cho_solve_banded((factor, True), r, check_finite=False), dtype=float
            ),
            rtol=1e-3,
            maxiter=6,
        )
        # The step is shortened only where it is long, so that one difficult line does not hold up all the others.
        longest = scipy.ndimage.maximum_filter1d(np.abs(step), 4 * self.width + 1)
        step *= self.smooth(_LONGEST_STEP / longest.clip(_LONGEST_STEP), 0.7)
        before = self.objective(u, stiffness)
        for length in 0.5 ** np.arange(8):
            if self.objective(u + length * step, stiffness) <= before:
                return u + length * step
        return u

    def _matrix(self, light: np.ndarray, stiffness: np.ndarray) -> np.ndarray:
        """The diagonals of diag(light) BᵀPB diag(light) + Q."""
        count = len(self.bands)
        bands = self.bands * light * np.lib.stride_tricks.sliding_window_view(np.pad(light, (0, count - 1)), len(light))
        for distance in range(len(_THIRD_DIFFERENCE)):
            products = _THIRD_DIFFERENCE[distance:] * _THIRD_DIFFERENCE[: len(_THIRD_DIFFERENCE) - distance]
            bands[distance, : len(light) - distance] += np.convolve(stiffness, products)
        bands[0] += np.convolve(self.drag, [1, 1])
        bands[1, :-1] -= self.drag
        bands[0] *= 1 + 1e-12  # against rounding
        return bands

    def resolved_share(self, u: np.ndarray, stiffness: np.ndarray) -> np.ndarray:
        """γ (N − 3,): the share of the frequencies that the data settle, and not the prior, were all as it is here."""
        light = np.exp(u)
        seen = light * self.blur(self.precision * self.blur(light), adjoint=True)
        return np.exp(np.interp(np.log((seen[1:-2] / 2 + seen[2:-1] / 2).clip(1e-30) / stiffness), *self.shares))


def _normal_bands(precision: np.ndarray, kernel: np.ndarray, width: int) -> np.ndarray:
    """(BᵀPB)[i + d, i] = Σⱼ P[i + j] k[j] k[j − d]."""
    middle, light = len(kernel) // 2, np.cumsum(np.abs(kernel)) / np.abs(kernel).sum()
    ends = np.searchsorted(light, [(1 - _CORE_LIGHT) / 2, (1 + _CORE_LIGHT) / 2])
    reach = int(np.clip(np.abs(ends - middle).max(), 2, _CORE * width))
    core = np.pad(kernel, 2)[middle + 2 - reach : middle + 3 + reach]
    products = core * scipy.linalg.toeplitz(np.eye(len(core))[0] * core[0], core)
    return products @ np.lib.stride_tricks.sliding_window_view(np.pad(precision, reach), len(precision))


def _share_table(kernel: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """log r, and the logarithm of γ(r) = mean of r |B|² / (r |B|² + |D³|²) over the frequencies."""
    length = max(2048, 2 * len(kernel))
    gain = np.abs(np.fft.rfft(kernel, length)) ** 2
    roughness = (2 * np.sin(np.pi * np.fft.rfftfreq(length))) ** 6
    ratios = np.logspace(-16, 16, 65)[:, None]
    return np.log(ratios[:, 0]), np.log((ratios * gain / (ratios * gain + roughness)).mean(1))
