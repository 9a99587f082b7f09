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
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from adpdeblur.kernels.shapes import gaussian_line
from adpdeblur.observation.box import Box
from adpdeblur.observation.observation import Observation, fill_holes
from adpdeblur.observation.saturation import find_clipped_areas
from adpdeblur.observation.windows import choose_textured_windows
from adpdeblur.operators.filters import dilate
from adpdeblur.operators.fourier import around_origin, fast_length, from_spectrum, power, spectrum_of, transfer

# --- The few grey patches on which the blur is measured.

_AREA = 3 * 320**2  # of all patches together


@dataclass(frozen=True)
class Patches:
    values: Tensor  # (B, H, W), finite
    valid: Tensor  # 1 where the blur is linear: observed and not clipped; else 0

    @property
    def shape(self) -> tuple[int, int]:
        return self.values.shape[1], self.values.shape[2]

    def downsample(self, factor: float) -> "Patches":
        if factor == 1:
            return self
        both = torch.stack([self.values, self.valid])
        values, valid = functional.interpolate(
            both, scale_factor=factor, mode="bicubic", antialias=True, recompute_scale_factor=False
        )
        return Patches(values, (valid > 0.7).float())

    def periodic(self, margin: int) -> "Patches":
        """With an unobserved strip below and to the right, which fades from each side into the opposite one."""
        values = self.values
        for axis in (1, 2):
            length = values.shape[axis]
            fade = torch.linspace(0, 1, fast_length(length + margin, 8) - length + 2)[1:-1]
            last, first = values.narrow(axis, length - 1, 1), values.narrow(axis, 0, 1)
            values = torch.cat([values, last + (first - last) * (fade[:, None] if axis == 1 else fade)], axis)
        growth = (0, values.shape[2] - self.shape[1], 0, values.shape[1] - self.shape[0])
        return Patches(values, functional.pad(self.valid, growth))


def choose_patches(observation: Observation, blur_size: int, area: int = _AREA) -> Patches:
    """A small picture whole; of a large one, the parts richest in edges."""
    height, width = observation.box.shape
    side = max(320, 3 * blur_size)
    shape = min(side, height), min(side, width)
    if height * width <= max(1.1 * area, side**2):
        return patches_at(observation, [observation.box])
    return patches_at(observation, choose_textured_windows(observation, shape, max(1, area // math.prod(shape))))


def patches_at(observation: Observation, boxes: list[Box]) -> Patches:
    values, observed = observation.crops(boxes)
    # The bounds keep the squares of wild outliers finite.
    grey = fill_holes(values.clamp(-100, 100).mean(1, keepdim=True), observed)[:, 0]
    clipped = torch.stack([find_clipped_areas(observation, box).amax(0) for box in boxes])
    # White paper or sky that fills much of the picture is no highlight, and its outline may be all the detail there is.
    if clipped.mean() > 0.2:
        return Patches(grey, observed[:, 0])
    return Patches(grey, observed[:, 0] * (1 - dilate(clipped, (2, 2))))


def box_mean(x: Tensor, reach: int) -> Tensor:
    """The mean over a square around each pixel of a batch (B, H, W), in time that does not depend on its size."""
    size = 2 * reach + 1
    for _ in range(2):
        sums = functional.pad(x, (reach + 1, reach), mode="replicate").cumsum(2)
        x = ((sums[..., size:] - sums[..., :-size]) / size).mT
    return x


# --- The power spectrum of the picture's gradient, and what a kernel is expected to do to it.

_FAVOURED = 0.2  # cycles a pixel: above this, compression and aliasing make the model less trustworthy
_LEVELLING = 0.35  # 0.5 would give busy and calm areas an equal say


def weighted_slopes(patches: Patches) -> tuple[Tensor, Tensor]:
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
    slopes, weight = weighted_slopes(patches)
    grid = [fast_length(max(side, reach) + reach, 8) for side in weight.shape[1:]]
    spectrum = power(torch.fft.rfft2(slopes.double(), s=grid)).sum((0, 1))
    return (torch.fft.irfft2(spectrum, s=grid) / weight.square().sum()).numpy()


def _taper(length: int) -> Tensor:
    centres = torch.arange(length) + 0.5
    return torch.sin(math.pi / 2 * (torch.minimum(centres, length - centres) / (0.12 * length)).clamp(max=1)) ** 2


class Periodogram:
    """A Blackman-Tukey estimate from lags up to `reach`, kept as a list of frequencies with weights that sum to 1."""

    def __init__(self, correlation: np.ndarray, reach: int) -> None:
        self.reach, self.grid = reach, (2 * reach, 2 * reach)
        self.lags = lags = np.fft.ifftshift(np.arange(-reach, reach))
        self.far = 1 - np.exp(-np.add.outer(lags**2, lags**2) / 8**2)  # the lags that hold fine ripples
        out = np.abs(lags) / reach
        parzen = np.where(out < 0.5, 1 - 6 * out**2 + 6 * out**3, 2 * (1 - out) ** 3)
        window = np.outer(parzen, parzen)
        self._window = torch.from_numpy(window).float()
        self.plane = np.fft.rfft2(correlation[np.ix_(lags, lags)] * window).real.clip(1e-14)

        rows, columns = np.meshgrid(lags, np.arange(reach + 1), indexing="ij")
        # Neighbours are nearly alike, so away from the centre one in four will do.
        counts = np.where(np.maximum(np.abs(rows), columns) < 32, 1.0, 4.0 * ((rows % 2 == 0) & (columns % 2 == 0)))
        counts[:, [0, -1]] /= 2  # these columns hold their own mirror images
        radius = np.hypot(rows, columns)
        # The layout of the scene rules the lowest frequencies.
        trust = (radius >= max(2, reach / 24)) / (1 + (radius / (2 * reach * _FAVOURED)) ** 2)
        self.trust = trust / trust.mean()
        counts *= trust
        kept = np.flatnonzero(counts)
        self.kept = torch.from_numpy(kept)
        self._rows, self._columns = rows.ravel()[kept], columns.ravel()[kept]
        self._distant_rows = np.abs(self._rows)
        self.weights = counts.ravel()[kept] / counts.sum()
        self.power = self.plane.ravel()[kept]
        self.down, self.right = self._rows / (2 * reach), self._columns / (2 * reach)  # cycles a pixel

    def smoothed(self, gain: Tensor) -> Tensor:
        """As the periodogram is."""
        return spectrum_of(from_spectrum(gain.to(torch.complex64), self.grid) * self._window).real.clamp(min=1e-8)

    def plane_gain(self, kernel: Tensor) -> Tensor:
        lags = 2 * max(kernel.shape) - 1
        if lags > self.reach:
            return self.smoothed(power(transfer(kernel, self.grid)))
        # A short kernel's correlation needs only a small grid.
        grid = (fast_length(lags, 8),) * 2
        correlation = around_origin(torch.fft.irfft2(power(spectrum_of(kernel, grid))), (lags, lags))
        return transfer(correlation * around_origin(self._window, (lags, lags)), self.grid).real.clamp(min=1e-8)

    def gain(self, kernel: Tensor) -> Tensor:
        return self.plane_gain(kernel).flatten().index_select(0, self.kept)

    def gaussian_line_gain(self, sigma: float) -> np.ndarray:
        bell = gaussian_line(sigma)
        phases = np.outer(np.arange(self.reach + 1) * math.pi / self.reach, np.arange(len(bell)) - len(bell) // 2)
        return (np.cos(phases) @ bell) ** 2

    def gaussian_gain(self, sigma: float) -> np.ndarray:
        line = self.gaussian_line_gain(sigma)
        return line.take(self._distant_rows) * line.take(self._columns) + 1e-12


# --- Whittle's likelihood: how well a kernel explains the picture's power spectrum.
#
#     misfit = mean over frequencies of  log(P / I) + I / P − 1,      P = |K|² |G|² S + N
#
# I is the periodogram, K the kernel, G a Gaussian for extra softness, S the sharp scene (a power law that varies with
# direction) and N the noise. Up to a constant this is −2 log p(picture | kernel) a pixel, with a Gaussian scene
# integrated out. log P is the volume term, without which "no blur" would always win.

Values = TypeVar("Values", np.ndarray, torch.Tensor)

NO_SOFTNESS = 0.3  # a Gaussian this narrow leaves 98% of the light in one pixel
SCENE_TERMS = 10
_TAIL = 2.0  # larger is nearer to the plain likelihood
# The prior on the coefficients. log S: level, slope, six waves over direction, and a ridge along each axis.
# log N: level, and three terms for the fall-off that compression and demosaicing cause.
USUAL = np.array([0, -0.5] + [0] * 12)
STIFFNESS = np.array([0, 1e-2] + [1e-3] * 6 + [1e-4] * 2 + [0] + [1e-3] * 3)
_LOWEST = np.array([-np.inf] * SCENE_TERMS + [-30, 0, -np.inf, -np.inf])


def deviance(ratio: Values, log: Callable[[Values], Values]) -> Values:
    """About r − 1 − log r for r = I / P, but with a heavy tail, since regular patterns put peaks in the spectrum."""
    return (_TAIL + 1) / _TAIL * ((_TAIL + 1) * log((_TAIL + ratio) / (_TAIL + 1)) - log(ratio))


def deviance_slope(ratio: Values) -> Values:
    """Its derivative by log P."""
    return (_TAIL + 1) * (1 - ratio) / (_TAIL + ratio)


class Terms:
    """S and N for the gradient at the given frequencies, as exponentials of linear models."""

    def __init__(self, down: np.ndarray, right: np.ndarray, ridge: float = 0.008) -> None:
        down, right = np.broadcast_arrays(down, right)
        radius, angle = np.hypot(down, right).clip(1e-3), np.arctan2(down, right)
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
        scene = self.scene_unit * np.exp(self.scene @ levels[:SCENE_TERMS])
        return scene, self.laplacian * np.exp(self.noise @ levels[SCENE_TERMS:])


@dataclass(frozen=True)
class Fit:
    misfit: float
    shape: tuple[float, ...]  # the kernel's size, then its angle, as far as it has them
    softness: float  # σ of G
    levels: np.ndarray  # the coefficients of log S and log N

    @property
    def noise(self) -> float:
        """The noise's σ, as the low frequencies show it."""
        return float(np.exp(self.levels[SCENE_TERMS] / 2))


class Whittle:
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
        """Fisher scoring over the arguments of `draw`, the softness and the levels, from the given start."""
        data, count = self.periodogram, len(shape)
        soft_gain = cache(data.gaussian_gain)

        @cache
        def own_gain(*shape: float) -> np.ndarray:
            return data.gain(torch.from_numpy(draw(*shape)).float()).numpy()

        def gain(point: np.ndarray) -> np.ndarray:
            return own_gain(*point[:count]) * soft_gain(point[count])

        usual, stiffness = (np.pad(values, (count + 1, 0)) for values in (USUAL, STIFFNESS))

        def evaluate(point: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
            scene, noise = self.terms.spectra(point[count + 1 :])
            signal = gain(point) * scene
            total = signal + noise
            misfit = data.weights @ deviance(data.power / total, np.log) + stiffness @ (point - usual) ** 2 / 2
            return float(misfit), signal, total

        lowest = np.r_[[1, -np.inf][:count], NO_SOFTNESS, _LOWEST]
        highest = np.r_[[max(largest, 1), np.inf][:count], softest, np.full(len(USUAL), np.inf)]
        point = np.r_[shape, min(softness, softest)]
        point = np.r_[point, self._first_levels(gain(point)) if levels is None else levels].clip(lowest, highest)
        misfit, signal, total = evaluate(point)
        slopes = np.empty((len(point), len(total)))  # the derivatives of log P
        for _ in range(steps):
            share, base, nudges = signal / total, gain(point), [*[0.05, 3 / point[0]][:count], 0.02]
            moved = [(gain(point + h * np.eye(len(point))[i]) / base - 1) / h for i, h in enumerate(nudges)]
            np.multiply(moved, share, out=slopes[: count + 1])
            np.multiply(self.terms.scene.T, share, out=slopes[count + 1 : count + 1 + SCENE_TERMS])
            np.multiply(self.terms.noise.T, 1 - share, out=slopes[count + 1 + SCENE_TERMS :])
            gradient = slopes @ (data.weights * deviance_slope(data.power / total)) + stiffness * (point - usual)
            curvature = (slopes * data.weights) @ slopes.T + np.diag(stiffness + 1e-6)
            free = np.where(gradient > 0, point > lowest, point < highest)
            step = np.zeros_like(point)
            step[free] = -np.linalg.lstsq(curvature[np.ix_(free, free)], gradient[free])[0]
            trust = np.r_[[0.15 * point[0] + 0.3, 15][:count], 0.4 + 0.1 * point[count], np.full(len(USUAL), 2)]
            step /= max(1, np.abs(step / trust).max())
            for length in (1, 0.3, 0.1):
                trial = (point + length * step).clip(lowest, highest)
                if (outcome := evaluate(trial))[0] < misfit:
                    break
            else:
                break
            decrease, point, (misfit, signal, total) = misfit - outcome[0], trial, outcome
            if decrease < 2e-5:
                break
        return Fit(misfit, tuple(point[:count].tolist()), float(point[count]), point[count + 1 :])

    def cepstrum(self, kernel: np.ndarray, fit: Fit) -> np.ndarray:
        """Of I / P: what the fit leaves unexplained, by lag."""
        data = self.periodogram
        scene, noise = self._plane_terms.spectra(fit.levels)
        gain = data.plane_gain(torch.from_numpy(kernel).float()).numpy()
        line = data.gaussian_line_gain(fit.softness)
        residual = np.log(data.plane / (gain * np.outer(line[np.abs(data.lags)], line) * scene + noise))
        return np.fft.irfft2(residual * np.sqrt(data.trust))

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
        power, laplacian = self.periodogram.power, self.terms.laplacian
        levels, low = USUAL.copy(), laplacian < 0.3
        levels[0] = np.log(power[low].mean() / gain[low].mean())
        levels[SCENE_TERMS] = np.log(np.quantile(power / laplacian, 0.2))
        return levels
