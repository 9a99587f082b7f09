"""Adjusts every weight of a free-form kernel: its magnitudes by the power spectrum, and its phase by sparsity."""

from collections import deque
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from adpdeblur.blind.kernels import frame_kernel, prune_kernel, smooth_kernel, support_width, thin_kernel
from adpdeblur.blind.patches import Patches, box_mean
from adpdeblur.blind.spectrum import PRIOR_MEAN, PRIOR_PRECISION, SCENE_TERMS, Spectra, Terms, deviance
from adpdeblur.operators.fourier import apply_filter, from_spectrum, laplacian, power, spectrum_of, transfer

_VARIANCE_FLOOR = 0.02  # of v / mean v, so that blank areas do not decide
_SCENE_SOFTNESS = 0.65  # σ of the lens's and the scene's own softness, which the kernel should not take on
_PHASE, _COMPACT, _SMOOTH = 6.0, 0.006, 0.02  # the weights of the loss's terms, beside Whittle's misfit
_EVALUATIONS = 20


class Sparsity:
    """How well a kernel's phase gathers the picture's detail into few places.

    The power spectrum cannot tell a kernel from its mirror image. So the picture is whitened, the kernel's phase is
    undone, and the result u is modelled as Gaussian with a variance v that changes from place to place. Against one
    variance for all, −2 log p then falls by  −mean log(v / mean v)  for each degree of freedom. Undoing a phase keeps
    volumes, so this simply adds to Whittle's misfit.
    """

    def __init__(self, patches: Patches, kernel: Tensor, levels: np.ndarray) -> None:
        """`kernel` is a first estimate, (s, s) or (patches, s, s), and `levels` are those of its `Fit`.

        They fix the whitening, and the band that counts: where there is more signal than noise. If the whitening
        followed the kernel, a wider one could make u sparser by merely sharpening it.
        """
        size = kernel.shape[-1]
        height, width = patches.shape
        padded = patches.periodic(max(size, 24) + 4)
        self._grid = grid = padded.shape
        down, right = np.fft.fftfreq(grid[0])[:, None], np.fft.rfftfreq(grid[1])
        roughness, gain = laplacian(grid, kernel), power(transfer(kernel, grid))

        # The unobserved strip is made to look blurred like the rest, or its seams would ring.
        values, inside = padded.values, torch.zeros(grid)
        inside[:height, :width] = 1
        for _ in range(8):
            values = torch.lerp(apply_filter(values, gain / (gain + 0.03 * roughness)), padded.values, inside)

        scene, noise = (torch.from_numpy(part).float() for part in Terms(down, right).spectra(levels))
        signal = gain * scene
        rows, columns = (torch.fft.fftfreq(side) * side for side in grid)
        near = torch.exp(-(rows[:, None] ** 2 + columns**2) / 18)
        band = spectrum_of(torch.fft.irfft2(signal / (signal + noise)) * near).real.clamp(min=1e-6)
        self._freedom = float(band.mean())  # degrees of freedom a pixel
        self._neighbourhood = torch.exp(-0.1 / self._freedom * roughness).clamp(min=1e-12)

        # The whitened gradient is the Riesz transform, in which an edge is a single ridge.
        directions = np.stack(np.broadcast_arrays(down, right))[:, None] / np.hypot(down, right).clip(1e-6)
        slopes = 1j * spectrum_of(values) * (roughness.sqrt() * torch.from_numpy(directions).float())
        self._whitened = slopes * ((band * signal).sqrt() / (signal + noise))

        margin = min(size // 4 + 3, min(patches.shape) // 4)
        inner = np.s_[:, margin : height - margin, margin : width - margin]
        weights = torch.zeros_like(values)
        weights[inner] = (box_mean(patches.valid, 3)[inner] > 0.9) + 1e-6
        self._weights = weights / weights.sum()

    def __call__(self, kernel: Tensor) -> Tensor:
        """Below zero, and lower for a better kernel."""
        response = transfer(kernel, self._grid)
        u = from_spectrum(self._whitened, self._grid, response.conj() * (power(response) + 1e-6).rsqrt())
        variance = apply_filter(u.square().sum(0), self._neighbourhood).clamp(min=0)
        relative = variance / ((variance * self._weights).sum() + 1e-20)
        return self._freedom * ((relative + _VARIANCE_FLOOR).log() * self._weights).sum()


def _as_tensor(array: np.ndarray) -> Tensor:
    return torch.from_numpy(array).float()


def polish_kernel(kernel: Tensor, patches: Patches, spectra: Spectra) -> Tensor:
    """Minimises Whittle's misfit and `Sparsity` over a kernel (s, s) and the spectrum's levels. It may grow by 3 px."""
    size = min(support_width(kernel) + 6, spectra.limit)
    kernel = frame_kernel(kernel, size)
    whittle = spectra.for_width(max(0.85 * size, 20))
    data, terms = whittle.periodogram, whittle.terms
    fit = whittle.fit(kernel.numpy, softest=_SCENE_SOFTNESS)
    sparsity = Sparsity(patches, kernel, fit.levels)

    scene_unit = _as_tensor(terms.scene_unit * data.gaussian_gain(_SCENE_SOFTNESS))
    noise_unit = _as_tensor(terms.laplacian)
    scene_terms, noise_terms = _as_tensor(terms.scene), _as_tensor(terms.noise)
    observed, weights = _as_tensor(data.power), _as_tensor(data.weights)
    prior_mean, precision = _as_tensor(PRIOR_MEAN), _as_tensor(PRIOR_PRECISION)
    first_levels = _as_tensor(fit.levels)
    count = len(first_levels)

    # A point holds the change of the levels, and then the roots of the kernel's weights. Squares keep the weights
    # non-negative, and let faint ones change slowly.
    def kernel_at(point: Tensor) -> Tensor:
        squares = point[count:].view(size, size).square()
        return squares / squares.sum()

    def loss(point: Tensor) -> Tensor:
        trial = kernel_at(point)
        levels = first_levels + 2 * point[:count]
        signal = data.gain(trial) * scene_unit * (scene_terms @ levels[:SCENE_TERMS]).exp()
        total = signal + noise_unit * (noise_terms @ levels[SCENE_TERMS:]).exp()
        misfit = weights @ deviance(observed / total, torch.log) + precision @ (levels - prior_mean) ** 2 / 2
        haze = (smooth_kernel(trial, 0.2) + 1e-5).sqrt().sum()
        grain = (trial - smooth_kernel(trial)).square().sum() / kernel.square().sum()
        return misfit + _PHASE * sparsity(trial) + _COMPACT * haze + _SMOOTH * grain

    # A weight of zero would stay zero, so the start is spread a little.
    spread = torch.lerp(kernel, smooth_kernel(smooth_kernel(kernel)), 0.2)
    start = torch.cat([torch.zeros(count), spread.sqrt().flatten()])
    best = kernel_at(minimise(loss, start, _EVALUATIONS, first_step=0.05))
    return prune_kernel(thin_kernel(best), faint=0.005, speck=0.005)


def minimise(loss: Callable[[Tensor], Tensor], start: Tensor, evaluations: int, first_step: float) -> Tensor:
    """L-BFGS from a vector, with so many evaluations of the loss. The first step has the length `first_step`.

    SciPy's L-BFGS-B gets as far with as many, but checks that budget only between line searches, and takes 0.3 s to
    import, which is a tenth of a small search. `torch.optim` imports the compiler, which takes seconds.
    """

    def evaluate(point: Tensor) -> tuple[float, Tensor]:
        with torch.enable_grad():
            point = point.detach().requires_grad_()
            value = loss(point)
            return value.item(), torch.autograd.grad(value, point)[0]

    point = start
    value, gradient = evaluate(point)
    pairs: deque[tuple[Tensor, Tensor]] = deque(maxlen=10)
    step = -first_step * gradient / (gradient.norm() + 1e-20)
    for _ in range(evaluations - 1):
        new_value, new_gradient = evaluate(point + step)
        if not new_value <= value + 1e-4 * float(gradient @ step):  # Armijo's rule, written so that NaN fails it
            step = step / 3
            continue
        if step @ (new_gradient - gradient) > 1e-12:
            pairs.append((step, new_gradient - gradient))
        point, value, gradient = point + step, new_value, new_gradient
        step = -_inverse_hessian_times(gradient, pairs) if pairs else -2 * step.norm() * gradient / gradient.norm()
    return point


def _inverse_hessian_times(vector: Tensor, pairs: deque[tuple[Tensor, Tensor]]) -> Tensor:
    """The two-loop recursion, over pairs of a step and the change of the gradient."""
    alphas = []
    for step, change in reversed(pairs):
        alphas.append(step @ vector / (step @ change))
        vector = vector - alphas[-1] * change
    step, change = pairs[-1]
    vector = vector * (step @ change / (change @ change))
    for (step, change), alpha in zip(pairs, reversed(alphas), strict=True):
        vector = vector + (alpha - change @ vector / (step @ change)) * step
    return vector
