"""Whittle's likelihood: how well a kernel explains the picture's power spectrum.

    misfit = mean over frequencies of  log(P / I) + I / P − 1,      P = |K|² |G|² S + N

I is the periodogram, K the kernel, G a Gaussian for extra softness, S the sharp scene (a power law that varies with
direction) and N the noise. Up to a constant this is −2 log p(picture | kernel) a pixel, with a Gaussian scene
integrated out. log P is the volume term, without which "no blur" would always win.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property
from typing import TypeVar

import numpy as np
import torch

from adpdeblur.psf.periodogram import Periodogram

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
