"""Several methods on one input, with one noise level and one way of scoring."""

import time
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from adpdeblur.bilevel.problem import History
from adpdeblur.compare.methods import contender_settings
from adpdeblur.errors import InputError
from adpdeblur.formats.header import NO_HEADER
from adpdeblur.observation.layout import check_reference, kernel_array, kernel_planes, with_channels
from adpdeblur.observation.noise import calibrate_noise, fit_spectrum
from adpdeblur.observation.observation import Noise, Observation, Scale, fill_holes
from adpdeblur.observation.photons import estimate_photons
from adpdeblur.operators.base import rms
from adpdeblur.operators.blur import Uniform
from adpdeblur.operators.colour import from_opponent, to_opponent
from adpdeblur.operators.convolution import Convolution, Frame
from adpdeblur.operators.fourier import apply_filter, laplacian, outer, power, space_of, spectrum_of, transfer
from adpdeblur.pipeline import restore
from adpdeblur.progress import Progress, Report, silent
from adpdeblur.restore.judging import blend
from adpdeblur.restore.metrics import build_facts, doubt_facts, noise_facts, refinement_facts, scores
from adpdeblur.restore.model import Refinement
from adpdeblur.restore.photometry import flux_of
from adpdeblur.restore.result import Result
from adpdeblur.restore.runtime import choose_device, computing
from adpdeblur.settings import Settings
from adpdeblur.solvers.conjugate_gradients import conjugate_gradients

# --- Wiener (1949) and Richardson (1972) and Lucy (1974), as baselines.
#
# Both treat borders and holes as unknown, as ADP does.

_FREQUENCIES = 8000  # that the spectrum is fitted to
_MOST_ITERATIONS = 300
_DISCREPANCY = 0.95  # of σ: the best estimate has fitted a little of the noise

# From values (1, C, ...), their mask (1, 1, ...), a kernel of one plane or C, and σ, to a picture and its iterations.
Baseline = Callable[[Tensor, Tensor, Tensor, float], tuple[Tensor, int]]


def _framed(values: Tensor, kernel: Tensor) -> tuple[Frame, Convolution]:
    frame = Frame.around(space_of(values), kernel.shape[1:])
    return frame, Convolution(kernel, frame.grid)


def _power_law(plane: Tensor, kernel: Tensor, sigma: float) -> tuple[float, float]:
    """w and p in noise / spectrum = w |D|²ᵖ, by Whittle's likelihood of the blurred, noisy plane.

    The noise may exceed σ. Otherwise a σ that is a little too low would pass the rest for fine detail.
    """
    grid, plane, kernel = tuple(plane.shape), plane.cpu(), kernel.cpu()  # the fit needs float64, which mps lacks
    taper = outer([torch.hann_window(side + 2, periodic=False)[1:-1] for side in grid])
    spectra = power(spectrum_of((plane - plane.mean()) * taper / taper.norm(), grid))
    chosen = 1 + torch.randperm(spectra.numel() - 1, generator=torch.Generator().manual_seed(0))[:_FREQUENCIES]
    observed, gain, steepness = (
        part.flatten()[chosen].double() for part in (spectra, power(transfer(kernel, grid)), laplacian(grid, plane))
    )
    laws = torch.cartesian_prod(torch.logspace(-7, 4, 89), torch.tensor([1.0, 1.25, 1.5, 2.0])).to(observed)
    best, _ = fit_spectrum(observed, 1 + gain / steepness ** laws[:, 1:] / laws[:, :1], sigma**2)
    return float(laws[best, 0]), float(laws[best, 1])


def wiener(values: Tensor, mask: Tensor, kernel: Tensor, sigma: float) -> tuple[Tensor, int]:
    """x = (BᵀMB + σ²/S)⁻¹ BᵀM y, with a spectrum S that is fitted to each opponent channel."""
    opponent, axes = values.shape[1] == 3 and len(kernel) == 1, kernel.dim() - 1
    values = fill_holes(to_opponent(values) if opponent else values, mask)
    frame, blur = _framed(values, kernel)
    steepness = laplacian(frame.grid, values)
    laws = [_power_law(plane, kernel[c % len(kernel)], sigma) for c, plane in enumerate(values[0])]
    penalty = torch.stack([weight * steepness**exponent for weight, exponent in laws])
    inverse = (blur.gain + penalty).reciprocal()
    data, seen = frame.extend(values), frame.embed(mask)
    x, iterations, _ = conjugate_gradients(
        lambda d: blur.adjoint(seen * blur(d)) + apply_filter(d, penalty, axes),
        blur.adjoint(seen * data),
        apply_filter(blur.adjoint(data), inverse, axes),
        lambda residual: apply_filter(residual, inverse, axes),
        1e-3 * sigma,
        _MOST_ITERATIONS,
    )
    return frame.crop(from_opponent(x) if opponent else x), iterations


def richardson_lucy(values: Tensor, mask: Tensor, kernel: Tensor, sigma: float) -> tuple[Tensor, int]:
    """x ← x · Bᵀ(M y / B x) / BᵀM from a flat start, until the misfit is down to the noise or stops falling."""
    kernel, space = kernel.clamp(min=0), tuple(range(1 - kernel.dim(), 0))
    frame, blur = _framed(values, kernel / kernel.sum(space, keepdim=True))
    pedestal = 1e-3 - min(float(values.min()), 0)  # the method needs positive data
    seen = frame.embed(mask)
    data, share_seen = seen * frame.embed(values + pedestal), max(float(seen.mean()), 1e-12)
    coverage = blur.adjoint(seen)
    x = (data.mean(space, keepdim=True) / share_seen).expand_as(data)
    before = torch.inf
    for iterations in range(_MOST_ITERATIONS):
        blurred = blur(x).clamp(min=1e-6)
        misfit = rms(seen * blurred - data) / share_seen**0.5
        if misfit <= _DISCREPANCY * sigma or misfit > 0.998 * before:
            return frame.crop(x) - pedestal, iterations
        x = torch.where(coverage > 1e-3, x * blur.adjoint(data / blurred) / coverage, x)
        before = misfit
    return frame.crop(x) - pedestal, _MOST_ITERATIONS


BASELINES: dict[str, Baseline] = {"wiener": wiener, "richardson-lucy": richardson_lucy}


# --- Several methods on one input, with one noise level and one way of scoring.


def compare(
    pixels: np.ndarray,
    kernel: np.ndarray,
    settings: Settings,
    names: Sequence[str],
    *,
    mask: np.ndarray | None = None,
    reference: np.ndarray | None = None,
    report: Report = silent,
) -> dict[str, Result]:
    """Runs the methods one after another, so that each has the machine to itself. Metrics gain `seconds`."""
    if (pixels.ndim == 1 or settings.volume) and "guided" in names:
        raise InputError("--methods guided needs a picture: leave it out for a 1D signal or a volume.")
    results = {}
    for name in names:

        def named(progress: Progress, name: str = name) -> None:
            report(replace(progress, stage=f"{name}: {progress.stage}"))

        started = time.perf_counter()
        if name in BASELINES:
            named(Progress("restoring"))
            results[name] = _classical(name, pixels, kernel, settings, mask, reference)
        else:
            own = contender_settings(name, settings)
            results[name] = restore(pixels, kernel, own, mask=mask, reference=reference, report=named)
        results[name].metrics.pop("reusable", None)
        results[name].metrics["seconds"] = round(time.perf_counter() - started, 3)
    return results


def _even_noise(noise: Noise, values: Tensor) -> tuple[float, float]:
    """σ over the whole picture, and the level without light, from which Richardson-Lucy counts."""
    if not (photons := noise.photons):
        return noise.sigma, 0.0
    sigma = float(photons.sigma(values.mean()))
    return sigma, max(photons.offset, float(values.min()) - 3 * sigma)


def _classical(
    name: str,
    pixels: np.ndarray,
    kernel: np.ndarray,
    settings: Settings,
    mask: np.ndarray | None,
    reference: np.ndarray | None,
) -> Result:
    """With the metrics of `restore`. There is no upper level, so there is no loss and no history."""
    picture = with_channels(pixels, volume=settings.volume)
    reference = None if reference is None else check_reference(reference, picture)
    seen = None if mask is None else mask.reshape(picture.shape[:-1])
    with computing(settings.threads):
        planes, history = kernel_planes(kernel, picture), History()
        observation = Observation(picture, Scale.of(picture, settings.linear), seen)
        photons = estimate_photons(picture, seen, NO_HEADER, replace(settings, regulariser=None))
        observation = (
            observation.counting(photons) if photons else calibrate_noise(observation, Uniform(planes), settings.noise)
        )
        values, weights = (part.to(choose_device(settings.device)) for part in observation.crops([observation.box]))
        sigma, dark = _even_noise(observation.noise, values)
        restored, history.lower_iterations = BASELINES[name](values - dark, weights, planes.to(values), sigma)
        image = blend(picture, [observation.to_pixels(observation.box, restored[0] + dark)], None, settings.amount)
    metrics = {
        "warnings": [],
        **dict.fromkeys(("expected_gain", "confidence", "verdict")),
        "flux": flux_of(image, replace(observation, photons=photons)),
        "regulariser": None,
        "upper_kernel": None,
        **build_facts(),
        "shrunk_by": 1,
        **noise_facts(observation),
        **doubt_facts(observation, None),
        **refinement_facts(planes, Refinement(Uniform(planes), history=history)),
        **scores(image, picture, reference),
    }
    return Result(image.reshape(pixels.shape), kernel_array(planes), metrics, kernel_array(planes))
