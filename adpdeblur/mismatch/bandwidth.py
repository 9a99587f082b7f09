"""Whether a kernel can have blurred a measured frame: no blur is wider than the frame's finest real detail.

Points have a flat power spectrum, and all else a falling one. So above the noise, the frame's spectrum must fall at
least as fast as the kernel's. Under a kernel that is too wide, the scene's would have to rise.
"""

from typing import NamedTuple

import numpy as np
import scipy  # which loads its parts when they are first used
import torch

from adpdeblur.observation.observation import Photons, fill_holes
from adpdeblur.observation.windows import survey_windows

_SIDE, _WINDOWS = 96, 32  # of the windows in which the spectrum is read, in px, and their number
_MOST_UNKNOWN = 0.02  # of a window
_RING = 2  # frequencies across one ring
_BELOW = 0.4, 0.7  # of its frequency, between which lie the rings that it is held against
_FAINTEST_GAIN, _HIGHEST_GAIN = 1e-3, 0.1  # |B|² below which a kernel tells nothing, and above which it does no harm
_CLEAR = 2.0  # times the noise's power, from which there is a signal
_MOST_RISE = 1.6  # of a real scene's power, by chance
_SPIKE = 5.0


class Spectrum(NamedTuple):
    """Of a frame, or of the planes of a volume, on the grid of a real Fourier transform."""

    power: np.ndarray
    noise: float  # its part of that
    shape: tuple[int, ...]  # of a window

    def rise(self, kernel: np.ndarray) -> float:
        """The most by which the scene's power grows towards finer detail, under a kernel (h, w) or (d, h, w).

        A ring of frequencies counts by its median, so the peaks of a lattice do not. It is held against the highest of
        the rings about an octave below, so the dips of a bead's own spectrum do not count either.
        """
        gain, rings = self._gain(kernel), (_frequencies(self.shape) * min(self.shape) / _RING).astype(int)
        scene, most = [], 1.0
        for ring in range(rings.max()):
            within = (rings == ring) & (gain > _FAINTEST_GAIN)
            if not within.any() or np.median(self.power[within]) <= (1 + _CLEAR) * self.noise:
                break
            scene.append(np.median((self.power[within] - self.noise) / gain[within]))
            if ring > 1 and np.median(gain[within]) < _HIGHEST_GAIN:
                below = max(scene[int(_BELOW[0] * ring) : int(_BELOW[1] * ring) + 1])
                most = max(most, scene[-1] / below)
        return float(most)

    def _gain(self, kernel: np.ndarray) -> np.ndarray:
        """|B|² of the kernel's sharpest plane, wrapped around a window."""
        planes = kernel.reshape(-1, *kernel.shape[-2:])
        in_focus = planes[planes.max((1, 2)).argmax()]
        places = [np.arange(size) % side for size, side in zip(in_focus.shape, self.shape, strict=True)]
        wrapped = np.zeros(self.shape)
        np.add.at(wrapped, np.ix_(*places), in_focus)
        return np.abs(np.fft.rfft2(wrapped / wrapped.sum())) ** 2

    def allows(self, kernel: np.ndarray) -> bool:
        return self.rise(kernel) <= _MOST_RISE


def _frequencies(shape: tuple[int, ...]) -> np.ndarray:
    """In cycles a pixel."""
    return np.hypot(np.fft.fftfreq(shape[0])[:, None], np.fft.rfftfreq(shape[1]))


def read_spectrum(
    pixels: np.ndarray, mask: np.ndarray | None, photons: Photons, saturation: float | None
) -> Spectrum | None:
    """Of a picture or a volume (..., C), with photons in the same numbers. None if no window is whole and unclipped."""
    space = pixels.shape[:-1]
    shape = tuple(min(_SIDE, side) for side in space[-2:])
    windows = []
    for box in survey_windows(pixels, (*[1] * (len(space) - 2), *shape), _WINDOWS):
        own = pixels[box.slices].reshape(*shape, -1)
        light = own.mean(-1, dtype=float)
        known = np.isfinite(light) if mask is None else np.isfinite(light) & (mask[box.slices].reshape(shape) > 0)
        if known.mean() > 1 - _MOST_UNKNOWN and (saturation is None or not (own >= saturation).any()):
            values, weights = (torch.from_numpy(each)[None, None] for each in (np.where(known, light, 0), 1.0 * known))
            windows.append(_remove_spikes(fill_holes(values, weights)[0, 0].numpy()))
    if not windows:
        return None

    planes = np.stack(windows)
    taper = np.outer(*(np.hanning(side + 2)[1:-1] for side in shape))
    transforms = np.fft.rfft2(taper * (planes - planes.mean((1, 2), keepdims=True)))
    power = np.mean(np.abs(transforms) ** 2, 0) / np.sum(taper**2)
    of_photons = photons.grain * float(photons.sigma(torch.from_numpy(planes)).square().mean())
    # What is left of defects is white too, and shows in the corners.
    return Spectrum(power, max(of_photons, float(np.quantile(power[_frequencies(shape) >= 0.5], 0.75))), shape)


def _remove_spikes(plane: np.ndarray) -> np.ndarray:
    """Hot pixels and cosmic rays are far higher above their neighbours than those are above the ground."""
    near = scipy.ndimage.median_filter(plane, 3)
    rise = near - scipy.ndimage.minimum_filter(near, 7)
    return np.where(np.abs(plane - near) > _SPIKE * (rise + np.median(rise)), near, plane)
