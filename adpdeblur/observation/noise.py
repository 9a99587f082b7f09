"""The noise level, read from the frequencies that the blur has emptied."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from adpdeblur.observation.observation import Noise, Observation, Scale, fill_holes
from adpdeblur.observation.windows import choose_textured_windows, spread_windows
from adpdeblur.operators.blur import Blur
from adpdeblur.operators.colour import to_opponent
from adpdeblur.operators.fourier import Grid, from_spectrum, laplacian, outer, power, space_of, spectrum_of, transfer

_TIE = 1e-9

_SAMPLES = 600_000  # pixels looked at, at the most
_FEWEST = 36  # samples in which anything can be read
_LOWER_BAND = 2.2  # |D|² below which JPEG, demosaicing and denoising leave the noise about as it was
_MODEL_ERROR = 0.005  # what the error of a measured kernel, or a mild JPEG, typically adds to a clean picture

_LEAST_NOISE = 2e-4  # no kernel is known better than this


def fit_spectrum(observed: Tensor, shapes: Tensor, least: float = 0.0) -> tuple[int, float]:
    """Which row of `shapes` fits the periodogram best, and its factor, which is at least `least`.

    The cost is Whittle's (1953) likelihood of a periodogram I under a power spectrum P: the mean of log P + I / P.
    Too few frequencies leave the likelihood flat. Then the first row wins, and not the one that rounding favours.
    """
    observed, shapes = observed.double(), shapes.double()
    scaled = (observed / shapes).mean(1)
    levels = scaled.clamp(min=least)
    costs = scaled / levels + levels.log() + shapes.log().mean(1)
    best = int((costs + _TIE * torch.arange(len(costs))).argmin())
    return best, float(levels[best])


def _taper(shape: Grid) -> Tensor:
    taper = outer([torch.hann_window(side + 2, periodic=False)[1:-1] for side in shape])
    return taper / taper.norm()


def _crop_usable_windows(observation: Observation, side: int) -> Tensor:
    """Windows without missing or clipped pixels, which fake signal, and without flat ones, which hide noise."""
    shape = tuple(min(side, length) for length in observation.box.shape)
    boxes = spread_windows(observation.box, shape, max(4, _SAMPLES // math.prod(shape)))
    values, weights = observation.crops(boxes)
    extreme = (values == values.min()).flatten(1).float().mean(1)
    clipped = torch.tensor([float(observation.clipped(box).mean()) for box in boxes])
    flat = (values.flatten(2) == values.flatten(2)[..., :1]).flatten(1).all(1)
    flaws = 100 * (weights == 0).flatten(1).float().mean(1) + 20 * clipped + extreme + 200 * flat
    usable = flaws <= max(0.02, float(flaws.quantile(0.15)))
    values = fill_holes(values[usable], weights[usable])
    return values - values.mean(tuple(range(2, values.dim())), keepdim=True)


def _is_mostly_blank(windows: Tensor, observation: Observation) -> bool:
    """What varies by under half a level, as a black sky does, has lost its noise to the rounding."""
    variances = windows.square().flatten(2).mean(2).amax(1)
    return float(variances.median()) < (observation.scale.quantum / 2) ** 2


def _expected_signal(kernels: Tensor, taper: Tensor) -> Tensor:
    """|A|² / |D|², as a periodogram through this taper shows it. It is the mean over the kernels."""
    grid, planes = tuple(2 * side for side in taper.shape), kernels.cpu().double()
    spectrum = power(transfer(planes, grid)).mean(0) / (laplacian(grid, planes) + 1e-3)
    overlap = from_spectrum(power(spectrum_of(taper.double(), grid)), grid)
    seen = spectrum_of(from_spectrum(spectrum, grid) * overlap, grid).real
    return seen[(slice(None, None, 2),) * len(grid)].clamp(min=1e-12).float()


def _choose_weakest(signal: Tensor, among: Tensor, share: float) -> Tensor:
    """The indices of the frequencies in `among` with the least signal: this share of all."""
    count = min(max(4, round(share * signal.numel())), int(among.sum()))
    return torch.where(among, signal, torch.inf).topk(count, largest=False).indices


def _fit_floor(observed: Tensor, signal: Tensor) -> float:
    """n in observed ≈ c · signal + n, by Whittle's likelihood."""
    ratios = torch.logspace(-3, 3, 97)[:, None] / signal.median()
    return fit_spectrum(observed, 1 + ratios * signal)[1]


class _Floors(NamedTuple):
    """Standard deviations, each a floor under the picture's own signal."""

    white: float  # of luminance, at the emptiest frequencies
    colour: float  # of the colour differences, there
    lower: float  # at the emptiest lower frequencies, over all windows
    calm: float  # there, mostly from the calm windows
    leak: float  # |A|² there: near 1, the blur has emptied nothing and the last two tell little


def _read_floors(windows: Tensor, kernels: Tensor) -> _Floors:
    shape = space_of(windows)
    taper = _taper(shape)
    planes = to_opponent(windows, len(shape)) if windows.shape[1] == 3 else windows.flatten(0, 1)[:, None]
    spectra = power(spectrum_of(planes * taper, shape)).flatten(2) + 1e-20
    light = spectra[:, 0]
    signal, steepness = _expected_signal(kernels, taper).flatten(), laplacian(shape, taper).flatten()
    lower_band = (steepness > 0.1) & (steepness < _LOWER_BAND)
    # A signal has few frequencies, so all that the blur has emptied are read.
    share = max(0.1, float((signal < 1e-5).float().mean())) if len(shape) == 1 else 0.1
    upper, lower = _choose_weakest(signal, steepness > 0, share), _choose_weakest(signal, lower_band, 0.06)

    # How much signal leaks into a band depends on the window's texture, which other frequencies tell without bias.
    texture = light[:, lower_band.index_fill(0, torch.cat([upper, lower]), False)].sum(1) + 1e-12
    groups = texture.argsort().chunk(8)
    by_window = light[:, upper].mean(1)
    by_group = torch.stack([light[group][:, lower].mean(0) for group in groups])
    leaks = torch.stack([texture[group].mean() for group in groups])[:, None] * signal[lower]
    # With few windows the fit is loose, so it may correct the calmest ones only so far.
    white = max(_fit_floor(by_window, texture), 0.7 * float(by_window[groups[0]].mean()))
    colour = float(spectra[:, 1:, upper].mean()) if spectra.shape[1] > 1 else white
    return _Floors(
        white=white**0.5,
        colour=colour**0.5,
        lower=_fit_floor(by_group.mean(0), signal[lower]) ** 0.5,
        calm=_fit_floor(by_group.flatten(), leaks.flatten()) ** 0.5,
        leak=float((signal * steepness)[lower].quantile(0.2)),
    )


def estimate_noise(observation: Observation, blur: Blur) -> Noise:
    """White noise shows best at the emptiest frequencies. Processing removes it there, so lower ones are read too."""
    kernels = blur.kernels.mean(1)  # a blur empties only what all its kernels do
    side = 512 if observation.axes == 1 else min(max(64, -(-3 * max(kernels.shape[1:]) // 16) * 16), 256)
    if math.prod(min(side, length) for length in observation.box.shape) < _FEWEST:
        return Noise()
    windows = _crop_usable_windows(observation, side)
    if observation.axes == 2 and _is_mostly_blank(windows, observation):
        observation = observation.part(choose_textured_windows(observation, (side, side), 1)[0])
        windows = _crop_usable_windows(observation, side)
    white, colour, lower, calm, leak = _read_floors(windows, kernels)
    if observation.axes == 1:
        return Noise(white)

    lower = min(lower, 2 * calm)
    thinned_colour = colour < 0.6 * white
    suspect = 1.4
    white_colour = observation.channels == 3 and not thinned_colour
    if white_colour and calm > suspect * white:
        # Processing would have shown in the colours, so this is more likely texture. Less leaks through larger windows.
        larger = _read_floors(_crop_usable_windows(observation, 2 * side), kernels)
        lower, calm, suspect = min(lower, larger.lower), min(calm, larger.calm), 2.0
    bound = max(white, _MODEL_ERROR)
    if lower > bound:
        lower = bound * (lower / bound) ** (1 / (1 + (leak / 0.08) ** 2))
    modelled = min(calm, _MODEL_ERROR)
    if thinned_colour or min(lower, calm) > suspect * white:
        return Noise(max(white, lower, modelled), True, white if white_colour else None)
    # A clean picture whose lower frequencies are far less empty than the kernel says: the kernel is a little off.
    suspicion = min(max(calm / white - 2, 0), 1)
    return Noise(max(white, white + suspicion * (modelled - white)))


def least_noise(scale: Scale, sigma: float) -> float:
    """No less than the file's rounding."""
    return max(sigma, min(scale.quantum, 0.02) / 12**0.5, _LEAST_NOISE)


def calibrate_noise(observation: Observation, blur: Blur, given: float | None, factor: float = 1.0) -> Observation:
    """The observation with its white noise. `given` is σ in the file's full scale, and takes the estimate's place.

    `factor` raises an estimate, to allow for the error of the kernel.
    """
    scale = observation.scale
    noise = estimate_noise(observation, blur)._replace(mismatch=observation.noise.mismatch)
    if given is not None:
        sigma = min(least_noise(scale, given / scale.span), 100)
        return observation.with_noise(noise._replace(sigma=sigma, sensor=None))
    sigma = min(least_noise(scale, noise.sigma) * factor, 100)
    sensor = max(noise.sensor, _LEAST_NOISE) * factor if noise.sensor else None
    return observation.with_noise(noise._replace(sigma=sigma, sensor=sensor).at_least_its_mismatch())
