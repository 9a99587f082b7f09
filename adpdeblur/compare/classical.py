"""Wiener (1949), and Richardson (1972) and Lucy (1974). Both treat borders and holes as unknown, as ADP does."""

from collections.abc import Callable

import torch
from torch import Tensor

from adpdeblur.observation.noise import fit_spectrum
from adpdeblur.observation.observation import fill_holes
from adpdeblur.operators.base import rms
from adpdeblur.operators.colour import from_opponent, to_opponent
from adpdeblur.operators.convolution import Convolution, Frame
from adpdeblur.operators.fourier import apply_filter, laplacian, outer, power, space_of, spectrum_of, transfer
from adpdeblur.solvers.conjugate_gradients import conjugate_gradients

_FREQUENCIES = 8000  # that the spectrum is fitted to
_MOST_ITERATIONS = 300
_DISCREPANCY = 0.95  # of σ: the best estimate has fitted a little of the noise

# From values (1, C, ...), their mask (1, 1, ...), a kernel of one plane or C, and σ, to a picture and its iterations.
Baseline = Callable[[Tensor, Tensor, Tensor, float], tuple[Tensor, int]]


def _frame_blur(values: Tensor, kernel: Tensor) -> tuple[Frame, Convolution]:
    frame = Frame.around(space_of(values), kernel.shape[1:])
    return frame, Convolution(kernel, frame.grid)


def _fit_power_law(plane: Tensor, kernel: Tensor, sigma: float) -> tuple[float, float]:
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
    frame, blur = _frame_blur(values, kernel)
    steepness = laplacian(frame.grid, values)
    laws = [_fit_power_law(plane, kernel[c % len(kernel)], sigma) for c, plane in enumerate(values[0])]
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
    frame, blur = _frame_blur(values, kernel / kernel.sum(space, keepdim=True))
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
