"""Whittle's likelihood: how well a kernel explains the picture's power spectrum.

    misfit = mean over frequencies of  log(P / I) + I / P − 1,      P = |K|² |G|² S + N

I is the periodogram, K the kernel, G a Gaussian for extra softness, S the sharp scene (a power law that varies with
direction) and N the noise. Up to a constant this is −2 log p(picture | kernel) a pixel, with a Gaussian scene
integrated out. log P is the volume term, without which "no blur" would always win.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from adpdeblur.blind.patches import Patches, box_mean
from adpdeblur.kernels.shapes import gaussian_line
from adpdeblur.operators.fourier import around_origin, fast_length, from_spectrum, power, spectrum_of, transfer

Values = TypeVar("Values", np.ndarray, torch.Tensor)

NO_SOFTNESS = 0.3  # a Gaussian this narrow leaves 98% of the light in one pixel
RIPPLE_WEIGHT = 3.0  # of `Whittle.ripple`, where kernels are compared
_FAVOURED = 0.2  # cycles a pixel: above this, compression and aliasing make the model less trustworthy
_LEVELLING = 0.35  # 0.5 would give busy and calm areas an equal say
_TAIL = 2.0  # of the deviance: larger is nearer to the plain likelihood

# The "levels" are the coefficients of two linear models. Ten are of log S: a level, a slope, six waves over direction,
# and a ridge along each axis. Four are of log N: a level, and the fall-off that compression and demosaicing cause.
SCENE_TERMS = 10
PRIOR_MEAN = np.array([0, -0.5] + [0] * 12)
PRIOR_PRECISION = np.array([0, 1e-2] + [1e-3] * 6 + [1e-4] * 2 + [0] + [1e-3] * 3)
_LOWEST = np.array([-np.inf] * SCENE_TERMS + [-30, 0, -np.inf, -np.inf])


def weighted_gradient(patches: Patches) -> tuple[Tensor, Tensor]:
    """The gradient (2, B, h, w) times a weight, and that weight."""
    values = patches.values
    slopes = torch.stack([values.diff(dim=1)[:, :, 1:], values.diff(dim=2)[:, 1:]])
    height, width = slopes.shape[2:]
    # Every weight varies slowly, since a jump would fill in the spectrum's zeros.
    weight = box_mean(box_mean((box_mean(patches.valid[:, 1:, 1:], 4) > 0.9).float(), 3), 3) + 1e-3
    weight = weight * _taper(height)[:, None] * _taper(width)
    # Without this a few strong edges would decide the spectrum.
    energy = box_mean(box_mean(slopes.square().sum(0), 12), 12).clamp(min=0)
    weight = weight * (1 + energy / (energy.mean() + 1e-20)) ** -_LEVELLING
    return slopes * weight, weight


def autocorrelation(patches: Patches, reach: int) -> np.ndarray:
    """Of the gradient, on a periodic grid on which lags up to `reach` do not wrap."""
    slopes, weight = weighted_gradient(patches)
    grid = [fast_length(max(side, reach) + reach, 8) for side in weight.shape[1:]]
    spectrum = power(torch.fft.rfft2(slopes.double(), s=grid)).sum((0, 1))
    return (torch.fft.irfft2(spectrum, s=grid) / weight.square().sum()).numpy()


def _taper(length: int) -> Tensor:
    centres = torch.arange(length) + 0.5
    return torch.sin(math.pi / 2 * (torch.minimum(centres, length - centres) / (0.12 * length)).clamp(max=1)) ** 2


class Periodogram:
    """A Blackman-Tukey estimate of the gradient's power spectrum, from the lags up to `reach` of its autocorrelation.

    `plane` is all of it, as `rfft2` lays it out. The fits use a list of its frequencies, at the flat indices `kept`.
    `power`, `down` and `right` (in cycles a pixel) and `weights` (which sum to 1) run over that list.
    """

    def __init__(self, correlation: np.ndarray, reach: int) -> None:
        self.reach = reach
        self.grid = (2 * reach, 2 * reach)
        self.lags = lags = np.fft.ifftshift(np.arange(-reach, reach))
        self.far = 1 - np.exp(-np.add.outer(lags**2, lags**2) / 8**2)  # the lags that hold fine ripples
        out = np.abs(lags) / reach
        parzen = np.where(out < 0.5, 1 - 6 * out**2 + 6 * out**3, 2 * (1 - out) ** 3)
        window = np.outer(parzen, parzen)
        self._window = torch.from_numpy(window).float()
        self.plane = np.fft.rfft2(correlation[np.ix_(lags, lags)] * window).real.clip(1e-14)

        rows, columns = np.meshgrid(lags, np.arange(reach + 1), indexing="ij")
        # Neighbours are nearly alike, so away from the centre one in four will do.
        is_central = np.maximum(np.abs(rows), columns) < 32
        counts = np.where(is_central, 1.0, 4.0 * ((rows % 2 == 0) & (columns % 2 == 0)))
        counts[:, [0, -1]] /= 2  # these columns hold their own mirror images
        radius = np.hypot(rows, columns)
        # The layout of the scene rules the lowest frequencies.
        reliability = (radius >= max(2, reach / 24)) / (1 + (radius / (2 * reach * _FAVOURED)) ** 2)
        self.reliability = reliability / reliability.mean()
        counts *= reliability

        kept = np.flatnonzero(counts)
        self.kept = torch.from_numpy(kept)
        self.weights = counts.ravel()[kept] / counts.sum()
        self.power = self.plane.ravel()[kept]
        rows, columns = rows.ravel()[kept], columns.ravel()[kept]
        self.down, self.right = rows / (2 * reach), columns / (2 * reach)
        self._rows, self._columns = np.abs(rows), columns

    def smooth(self, gain: Tensor) -> Tensor:
        """Smooths a plane of |K|² as the periodogram is smoothed."""
        return spectrum_of(from_spectrum(gain.to(torch.complex64), self.grid) * self._window).real.clamp(min=1e-8)

    def plane_gain(self, kernel: Tensor) -> Tensor:
        """The smoothed |K|² of a kernel (h, w), on the whole plane."""
        lags = 2 * max(kernel.shape) - 1
        if lags > self.reach:
            return self.smooth(power(transfer(kernel, self.grid)))
        # A short kernel's correlation needs only a small grid.
        side = fast_length(lags, 8)
        correlation = around_origin(torch.fft.irfft2(power(spectrum_of(kernel, (side, side)))), (lags, lags))
        return transfer(correlation * around_origin(self._window, (lags, lags)), self.grid).real.clamp(min=1e-8)

    def gain(self, kernel: Tensor) -> Tensor:
        """The same at the listed frequencies."""
        return self.plane_gain(kernel).flatten().index_select(0, self.kept)

    def gaussian_line_gain(self, sigma: float) -> np.ndarray:
        """|G|² along one axis, from frequency 0 to ½."""
        line = gaussian_line(sigma)
        phases = np.outer(np.arange(self.reach + 1) * math.pi / self.reach, np.arange(len(line)) - len(line) // 2)
        return (np.cos(phases) @ line) ** 2

    def gaussian_gain(self, sigma: float) -> np.ndarray:
        """|G|² at the listed frequencies."""
        line = self.gaussian_line_gain(sigma)
        return line.take(self._rows) * line.take(self._columns) + 1e-12


def deviance(ratio: Values, log: Callable[[Values], Values]) -> Values:
    """About r − 1 − log r for r = I / P, but with a heavy tail, since regular patterns put peaks in the spectrum."""
    return (_TAIL + 1) / _TAIL * ((_TAIL + 1) * log((_TAIL + ratio) / (_TAIL + 1)) - log(ratio))


def deviance_slope(ratio: Values) -> Values:
    """Its derivative by log P."""
    return (_TAIL + 1) * (1 - ratio) / (_TAIL + ratio)


class Terms:
    """S and N of the gradient, as exponentials of linear models, at the frequencies `down` and `right`.

    `scene` and `noise` are the models' terms, along the last axis. `ridge` is the ridges' width in cycles a pixel.
    """

    def __init__(self, down: np.ndarray, right: np.ndarray, ridge: float = 0.008) -> None:
        down, right = np.broadcast_arrays(down, right)
        radius = np.hypot(down, right).clip(1e-3)
        angle = np.arctan2(down, right)
        rows, columns = np.sin(np.pi * down) ** 2, np.sin(np.pi * right) ** 2
        one, height = np.ones_like(radius), rows + columns
        waves = [wave(order * angle) for order in (2, 4, 6) for wave in (np.cos, np.sin)]
        ridges = [1 / (1 + (across / ridge) ** 2) for across in (down, right)]  # of level and upright lines
        # Each term lies in one piece in memory, which makes sums over them several times as fast.
        self.scene = np.moveaxis(np.stack([one, np.log(radius / 0.1), *waves, *ridges]), 0, -1)
        self.noise = np.moveaxis(np.stack([one, -height, np.sqrt(height) - height, rows * columns]), 0, -1)
        self.laplacian = (4 * height).clip(1e-6)
        self.scene_unit = self.laplacian / (2 * np.pi * radius) ** 2

    def spectra(self, levels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """S and N for these coefficients."""
        scene = self.scene_unit * np.exp(self.scene @ levels[:SCENE_TERMS])
        return scene, self.laplacian * np.exp(self.noise @ levels[SCENE_TERMS:])


@dataclass(frozen=True)
class Fit:
    """The spectrum's model at its best for one kernel, or for one family of kernels."""

    misfit: float
    shape: tuple[float, ...]  # the kernel's size, then its angle, as far as it has them
    softness: float  # σ of G
    levels: np.ndarray  # the coefficients of log S and log N

    @property
    def noise(self) -> float:
        """The noise's σ, as the low frequencies show it."""
        return float(np.exp(self.levels[SCENE_TERMS] / 2))


class _Model(NamedTuple):
    misfit: float
    signal: np.ndarray  # |K|² |G|² S
    total: np.ndarray  # P


class Whittle:
    """The likelihood of one periodogram."""

    def __init__(self, periodogram: Periodogram) -> None:
        self.periodogram = periodogram
        self.terms = Terms(periodogram.down, periodogram.right)

    def fit(
        self,
        draw: Callable[..., np.ndarray],
        shape: tuple[float, ...] = (),
        *,
        softness: float = 0.5,
        softest: float = np.inf,
        largest: float = np.inf,
        levels: np.ndarray | None = None,
        steps: int = 15,
    ) -> Fit:
        """Fisher scoring in a trust region, over the kernel's shape, the softness and the levels.

        `draw(*shape)` gives a kernel (h, w). A shape is (), (size,) or (size, angle in degrees). `shape`, `softness`
        and `levels` are the start. `largest` bounds the size, and `softest` the softness.
        """
        # A point holds the shape, then the softness at the index `count`, and then the levels.
        data, count = self.periodogram, len(shape)
        first_scene, first_noise = count + 1, count + 1 + SCENE_TERMS
        prior_mean, precision = (np.pad(values, (count + 1, 0)) for values in (PRIOR_MEAN, PRIOR_PRECISION))
        lowest = np.r_[[1, -np.inf][:count], NO_SOFTNESS, _LOWEST]
        highest = np.r_[[max(largest, 1), np.inf][:count], softest, np.full(len(PRIOR_MEAN), np.inf)]
        gaussian_gain = cache(data.gaussian_gain)

        @cache
        def kernel_gain(*shape: float) -> np.ndarray:
            return data.gain(torch.from_numpy(draw(*shape)).float()).numpy()

        def gain(point: np.ndarray) -> np.ndarray:
            return kernel_gain(*point[:count]) * gaussian_gain(point[count])

        def evaluate(point: np.ndarray) -> _Model:
            scene, noise = self.terms.spectra(point[first_scene:])
            signal = gain(point) * scene
            total = signal + noise
            misfit = data.weights @ deviance(data.power / total, np.log) + precision @ (point - prior_mean) ** 2 / 2
            return _Model(float(misfit), signal, total)

        def scoring_step(point: np.ndarray, model: _Model) -> np.ndarray:
            # The derivatives of log P. Those by the shape and the softness are finite differences.
            slopes = np.empty((len(point), len(model.total)))
            signal_fraction, base = model.signal / model.total, gain(point)
            nudges = [*[0.05, 3 / point[0]][:count], 0.02]
            by_kernel = [(gain(point + h * np.eye(len(point))[i]) / base - 1) / h for i, h in enumerate(nudges)]
            np.multiply(by_kernel, signal_fraction, out=slopes[:first_scene])
            np.multiply(self.terms.scene.T, signal_fraction, out=slopes[first_scene:first_noise])
            np.multiply(self.terms.noise.T, 1 - signal_fraction, out=slopes[first_noise:])

            residual = data.weights * deviance_slope(data.power / model.total)
            gradient = slopes @ residual + precision * (point - prior_mean)
            information = (slopes * data.weights) @ slopes.T + np.diag(precision + 1e-6)
            free = np.where(gradient > 0, point > lowest, point < highest)
            step = np.zeros_like(point)
            step[free] = -np.linalg.lstsq(information[np.ix_(free, free)], gradient[free])[0]
            region = np.r_[[0.15 * point[0] + 0.3, 15][:count], 0.4 + 0.1 * point[count], np.full(len(PRIOR_MEAN), 2)]
            return step / max(1, np.abs(step / region).max())

        point = np.r_[shape, min(softness, softest)]
        levels = self._first_levels(gain(point)) if levels is None else levels
        point = np.r_[point, levels].clip(lowest, highest)
        model = evaluate(point)
        for _ in range(steps):
            step = scoring_step(point, model)
            for length in (1, 0.3, 0.1):
                trial = (point + length * step).clip(lowest, highest)
                trial_model = evaluate(trial)
                if trial_model.misfit < model.misfit:
                    break
            else:
                break
            decrease = model.misfit - trial_model.misfit
            point, model = trial, trial_model
            if decrease < 2e-5:
                break
        return Fit(model.misfit, tuple(point[:count].tolist()), float(point[count]), point[first_scene:])

    def cepstrum(self, kernel: np.ndarray, fit: Fit) -> np.ndarray:
        """Of I / P: what the fit leaves unexplained, by lag."""
        data = self.periodogram
        scene, noise = self._plane_terms.spectra(fit.levels)
        gain = data.plane_gain(torch.from_numpy(kernel).float()).numpy()
        line = data.gaussian_line_gain(fit.softness)
        residual = np.log(data.plane / (gain * np.outer(line[np.abs(data.lags)], line) * scene + noise))
        return np.fft.irfft2(residual * np.sqrt(data.reliability))

    def ripple(self, kernel: np.ndarray, fit: Fit) -> float:
        """The part of the misfit that varies quickly with frequency.

        A scene's own spectrum strays from the model mostly in smooth ways, while a kernel's zeros make fine ripples.
        So this part is the better evidence.
        """
        return float(np.sum(self.cepstrum(kernel, fit) ** 2 * self.periodogram.far) / 2)

    @cached_property
    def _plane_terms(self) -> Terms:
        side = 2 * self.periodogram.reach
        return Terms(np.fft.fftfreq(side)[:, None], np.fft.rfftfreq(side))

    def _first_levels(self, gain: np.ndarray) -> np.ndarray:
        """The scene's level from the low frequencies, and the noise's from the weakest."""
        power, laplacian = self.periodogram.power, self.terms.laplacian
        levels = PRIOR_MEAN.copy()
        low = laplacian < 0.3
        levels[0] = np.log(power[low].mean() / gain[low].mean())
        levels[SCENE_TERMS] = np.log(np.quantile(power / laplacian, 0.2))
        return levels


class Spectra:
    """The likelihood at several resolutions: a wide kernel needs a fine one, and a narrow one is quicker without."""

    def __init__(self, patches: Patches, limit: int, resolution: int = 128) -> None:
        """`limit` is the side of the largest kernel. `resolution` is the reach of the lags, if that needs no more."""
        self.limit = limit
        finest = 32 * math.ceil(max(1.5 * limit, min(resolution, min(patches.shape) / 2)) / 32)
        correlation = autocorrelation(patches, finest)
        self._coarser = [Whittle(Periodogram(correlation, reach)) for reach in (32, 64) if reach < finest]
        self.finest = Whittle(Periodogram(correlation, finest))

    def for_width(self, width: float) -> Whittle:
        """The coarsest that resolves a kernel so many pixels wide."""
        return next((each for each in self._coarser if each.periodogram.reach >= 2.5 * width), self.finest)

    def misfit(self, kernel: np.ndarray, fit: Fit) -> float:
        """What kernels are compared by. `fit` was made at the finest resolution."""
        return fit.misfit + RIPPLE_WEIGHT * self.finest.ripple(kernel, fit)

    def shows_detail(self) -> bool:
        """Whether low frequencies stand out both from rounding errors and from white noise."""
        whittle = self.for_width(0)
        density = whittle.periodogram.power / whittle.terms.laplacian
        return bool(density[whittle.terms.laplacian < 0.25].mean() > max(2 * np.median(density), 1e-7))
