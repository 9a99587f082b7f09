"""Kernels of any shape. The estimate from edges has local minima, so several starts race at half size."""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import torch
from torch import Tensor

from adpdeblur.blind.edges import Recipe, full_size_kernel, half_size_kernel, regrow_kernel
from adpdeblur.blind.kernels import (
    centre_kernel,
    frame_kernel,
    prune_kernel,
    smooth_kernel,
    support_width,
    thin_kernel,
    zoom_kernel,
)
from adpdeblur.blind.parametric import CLEAR, KernelFit, Spectra, fit_free_form, penalised_misfit
from adpdeblur.blind.spectrum import SCENE_TERMS, STIFFNESS, USUAL, Patches, Terms, box_mean, deviance
from adpdeblur.kernels.description import length_of
from adpdeblur.operators.fourier import apply_filter, from_spectrum, laplacian, power, spectrum_of, transfer
from adpdeblur.operators.threads import call_in_threads, map_in_threads
from adpdeblur.progress import Progress, Report

# --- L-BFGS with a fixed budget of evaluations. Importing torch.optim would take longer than the whole minimisation.


def minimise(loss: Callable[[Tensor], Tensor], start: Tensor, evaluations: int, first_step: float) -> Tensor:
    def evaluate(point: Tensor) -> tuple[float, Tensor]:
        with torch.enable_grad():
            point = point.detach().requires_grad_()
            value = loss(point)
            return value.item(), torch.autograd.grad(value, point)[0]

    point, (value, gradient) = start, evaluate(start)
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
    shares = []
    for step, change in reversed(pairs):
        shares.append(step @ vector / (step @ change))
        vector = vector - shares[-1] * change
    step, change = pairs[-1]
    vector = vector * (step @ change / (change @ change))
    for (step, change), share in zip(pairs, reversed(shares), strict=True):
        vector = vector + (share - change @ vector / (step @ change)) * step
    return vector


# --- How well a kernel's phase gathers the picture's detail into few places.
#
# The power spectrum cannot tell a kernel from its mirror image. So the picture is whitened, the kernel's phase is
# undone, and the result u is modelled as Gaussian with a variance v that changes from place to place. Against one
# variance for all, −2 log p then falls by  −mean log(v / mean v)  for each degree of freedom. Undoing a phase keeps
# volumes, so this simply adds to Whittle's misfit.

_FLOOR = 0.02  # of v / mean v, so that blank areas do not decide


class Sparsity:
    """Measures in the band where `kernel`, with the fitted `levels`, leaves more signal than noise.

    There is one square kernel, or one for each patch.
    """

    def __init__(self, patches: Patches, kernel: Tensor, levels: np.ndarray) -> None:
        size = kernel.shape[-1]
        padded = patches.periodic(max(size, 24) + 4)
        self.grid = padded.shape
        down, right = np.fft.fftfreq(self.grid[0])[:, None], np.fft.rfftfreq(self.grid[1])
        self._terms = Terms(down, right)
        roughness, gain = laplacian(self.grid, kernel), power(transfer(kernel, self.grid))

        # The strip is made to look blurred like the rest, or its seams would ring.
        values, inside = padded.values, torch.zeros(self.grid)
        inside[: patches.shape[0], : patches.shape[1]] = 1
        for _ in range(8):
            values = torch.lerp(apply_filter(values, gain / (gain + 0.03 * roughness)), padded.values, inside)
        # Whitened, this is the Riesz transform: an edge becomes a single ridge.
        directions = np.stack(np.broadcast_arrays(down, right))[:, None] / np.hypot(down, right).clip(1e-6)
        self._slopes = 1j * spectrum_of(values) * (roughness.sqrt() * torch.from_numpy(directions).float())

        signal, noise = self._spectra(kernel, levels)
        lags = [torch.fft.fftfreq(side) * side for side in self.grid]
        near = torch.exp(-(lags[0][:, None] ** 2 + lags[1] ** 2) / 18)
        self._band = spectrum_of(torch.fft.irfft2(signal / (signal + noise)) * near).real.clamp(min=1e-6)
        self.freedom = float(self._band.mean())  # degrees of freedom a pixel
        self._neighbourhood = torch.exp(-0.1 / self.freedom * roughness).clamp(min=1e-12)
        margin = min(size // 4 + 3, min(patches.shape) // 4)
        counted = torch.zeros_like(values)
        inner = np.s_[:, margin : patches.shape[0] - margin, margin : patches.shape[1] - margin]
        counted[inner] = (box_mean(patches.valid, 3)[inner] > 0.9) + 1e-6
        self._counted = counted / counted.sum()

    def _spectra(self, kernel: Tensor, levels: np.ndarray) -> tuple[Tensor, Tensor]:
        scene, noise = (torch.from_numpy(part).float() for part in self._terms.spectra(levels))
        return power(transfer(kernel, self.grid)) * scene, noise

    def whitened(self, kernel: Tensor, levels: np.ndarray) -> Tensor:
        signal, noise = self._spectra(kernel, levels)
        return self._slopes * ((self._band * signal).sqrt() / (signal + noise))

    def __call__(self, whitened: Tensor, kernel: Tensor) -> Tensor:
        """Below zero, and lower for a better kernel."""
        response = transfer(kernel, self.grid)
        u = from_spectrum(whitened, self.grid, response.conj() * (power(response) + 1e-6).rsqrt())
        variance = apply_filter(u.square().sum(0), self._neighbourhood).clamp(min=0)
        relative = variance / ((variance * self._counted).sum() + 1e-20)
        return self.freedom * ((relative + _FLOOR).log() * self._counted).sum()


# --- Improves every weight of a free-form kernel: its magnitudes by the power spectrum, its phase by sparsity.

_SCENE_SOFTNESS = 0.65  # σ of the lens's and the scene's own softness, which the kernel should not take on
_PHASE, _COMPACT, _SMOOTH = 6.0, 0.006, 0.02  # the weights of the loss's terms, beside Whittle's misfit
_EVALUATIONS = 20


def polish_kernel(kernel: Tensor, patches: Patches, spectra: Spectra) -> Tensor:
    size = min(support_width(kernel) + 6, spectra.limit)
    kernel = frame_kernel(kernel, size)
    whittle = spectra.for_width(max(0.85 * size, 20))
    data, terms = whittle.periodogram, whittle.terms
    fit = whittle.fit(kernel.numpy, softest=_SCENE_SOFTNESS)
    sparsity = Sparsity(patches, kernel, fit.levels)
    # The whitening is held fixed. Otherwise a wider kernel could make u sparser by merely sharpening it.
    whitened = sparsity.whitened(kernel, fit.levels)
    scene_unit = terms.scene_unit * data.gaussian_gain(_SCENE_SOFTNESS)
    scene_unit, scene_terms, noise_unit, noise_terms, observed, weights, first_levels, usual, stiffness = (
        torch.from_numpy(array).float()
        for array in (
            scene_unit,
            terms.scene,
            terms.laplacian,
            terms.noise,
            data.power,
            data.weights,
            fit.levels,
            USUAL,
            STIFFNESS,
        )
    )

    def kernel_at(point: Tensor) -> Tensor:
        # Squares keep the weights non-negative, and let faint ones change slowly.
        squares = point[len(usual) :].view(size, size).square()
        return squares / squares.sum()

    def loss(point: Tensor) -> Tensor:
        trial, levels = kernel_at(point), first_levels + 2 * point[: len(usual)]
        total = data.gain(trial) * scene_unit * (scene_terms @ levels[:SCENE_TERMS]).exp()
        total = total + noise_unit * (noise_terms @ levels[SCENE_TERMS:]).exp()
        misfit = weights @ deviance(observed / total, torch.log) + stiffness @ (levels - usual) ** 2 / 2
        haze = (smooth_kernel(trial, 0.2) + 1e-5).sqrt().sum()
        grain = (trial - smooth_kernel(trial)).square().sum() / kernel.square().sum()
        return misfit + _PHASE * sparsity(whitened, trial) + _COMPACT * haze + _SMOOTH * grain

    # A weight of zero would stay zero, so the start is spread a little.
    spread = torch.lerp(kernel, smooth_kernel(smooth_kernel(kernel)), 0.2)
    start = torch.cat([torch.zeros_like(usual), spread.sqrt().flatten()])
    best = kernel_at(minimise(loss, start, _EVALUATIONS, first_step=0.05))
    return prune_kernel(thin_kernel(best), faint=0.005, speck=0.005)


# --- Kernels of any shape. The estimate from edges has local minima, so several starts race at half size.

STAGE = "finding the blur"
_FIRST_HEAT = 2  # recipes
_BLIND_RECIPES = [
    Recipe(33),
    Recipe(47, faint=0.06),
    Recipe(15),
    Recipe(23, tolerance=3),
    Recipe(33, first_price=3.5, faint=0.06),
    Recipe(47, first_price=3.5, faint=0.03, tolerance=3),
    Recipe(65, faint=0.03),
]
_ALIKE = 0.95  # the correlation above which two starts would end the same
_SECOND_PRICE = 3.5  # a second attempt begins with the strongest edges alone


@dataclass(frozen=True, eq=False)
class _Start:
    kernel: Tensor  # at half size
    recipe: Recipe
    entry: KernelFit

    def resembles(self, other: "_Start") -> bool:
        return _likeness(self.kernel, other.kernel) >= _ALIKE


class MultiStart:
    """`others` are the fits so far, with no blur first. `lead` is the blur as a coarser look showed it.

    The lead and the guess join the race, or else the best streak. A race without a lead ends after its first heat if
    two starts agree, a second attempt finds nothing better, and the blur is then clear.
    """

    def __init__(
        self,
        patches: Patches,
        spectra: Spectra,
        others: list[KernelFit],
        lead: Tensor | None,
        noise: float,
        report: Report,
    ) -> None:
        self.patches, self._spectra, self._others = patches, spectra, others
        self._lead, self._noise, self._report = lead, noise, report
        self._guess = next((each for each in others if each.kind == "guess"), None)
        self._recipes = _recipes(self._guess.square if self._guess else lead, spectra.limit)
        self._halved = Spectra(patches.downsample(0.5), spectra.limit // 2 + 2 | 1, resolution=64)

    def winners(self) -> list[KernelFit]:
        done = self._agreed
        if self._is_clear:
            return list(done.values())
        self._report(Progress(STAGE, 3, 3))
        leaders: list[_Start] = []
        later = [partial(self._entered, recipe) for recipe in self._recipes[_FIRST_HEAT:]]
        for start in _in_order(self._first_heat + call_in_threads(*later, lambda: self._second_attempt)):
            if len(leaders) < (1 if self._guess else 2) and not any(map(start.resembles, leaders)):
                leaders.append(start)
        unfinished = [each for each in leaders if not any(map(each.resembles, done))]
        return [*done.values(), *map_in_threads(self._finished, unfinished)]

    @cached_property
    def _first_heat(self) -> list[_Start]:
        self._report(Progress(STAGE, 1, 3))
        starts = map_in_threads(self._entered, self._recipes[:_FIRST_HEAT])
        streaks = (each for each in self._others if each.kind == "streak" and self._lead is None)
        seed = self._guess or min(streaks, key=lambda each: each.misfit, default=None)
        for kernel in seed.square if seed else None, self._lead:
            if kernel is not None and len(kernel) > 5:
                # A streak may show only the bright part of a path, so it needs as much room as the others.
                size = min(max(len(kernel) + 10, self._recipes[0].size), self._spectra.limit)
                half_size = zoom_kernel(smooth_kernel(kernel.clamp(min=0)), 0.5, size // 2 | 1)
                starts.append(self._entered(Recipe(size), half_size))
        return starts

    @cached_property
    def _second_attempt(self) -> _Start:
        first = _in_order(self._first_heat)[0]
        recipe = first.recipe._replace(first_price=_SECOND_PRICE)
        return self._entered(recipe, regrow_kernel(self.patches, first.kernel, recipe, self._noise))

    @cached_property
    def _agreed(self) -> dict[_Start, KernelFit]:
        """The first heat's winner at full size, if another start resembles it. A lead would agree with its own kin."""
        first, *rivals = _in_order(self._first_heat)
        self._report(Progress(STAGE, 2, 3))
        if self._lead is not None or not any(map(first.resembles, rivals)):
            return {}
        rough, _ = call_in_threads(lambda: self._at_full_size(first), lambda: self._second_attempt.kernel)
        return {first: self._polished(rough)}

    @property
    def _is_clear(self) -> bool:
        least = min(each.misfit for each in (*self._agreed.values(), *self._others))
        if not self._agreed or math.log(self._others[0].misfit / least) <= CLEAR:
            return False
        return any(map(_in_order([*self._agreed, self._second_attempt])[0].resembles, self._agreed))

    def _entered(self, recipe: Recipe, kernel: Tensor | None = None) -> _Start:
        kernel = half_size_kernel(self.patches, recipe, self._noise) if kernel is None else kernel
        return _Start(kernel, recipe, fit_free_form(kernel, self._halved))

    def _finished(self, start: _Start) -> KernelFit:
        return self._polished(self._at_full_size(start))

    def _at_full_size(self, start: _Start) -> Tensor:
        return full_size_kernel(self.patches, start.kernel, start.recipe, self._noise)

    def _polished(self, rough: Tensor) -> KernelFit:
        best = polish_kernel(centre_kernel(rough, self._spectra.limit), self.patches, self._spectra)
        return fit_free_form(best, self._spectra)


def _in_order(starts: list[_Start]) -> list[_Start]:
    return sorted(starts, key=lambda start: penalised_misfit(start.entry, scale=0.5))


def _recipes(hint: Tensor | None, limit: int) -> list[Recipe]:
    if hint is None:
        recipes = [recipe for recipe in _BLIND_RECIPES if recipe.size < 1.5 * limit]
        recipes += [Recipe(limit, 2.5, 0.03, tolerance=1), Recipe(limit, 5, 0.02, tolerance=10)]
    else:
        size = max(21, round(1.4 * length_of(hint.double()))) | 1
        recipes = [Recipe(size), Recipe(size + 12, first_price=2.5), Recipe(size + 26, faint=0.03, tolerance=1)]
    return list(dict.fromkeys(recipe._replace(size=min(recipe.size, limit)) for recipe in recipes))


def _likeness(first: Tensor, second: Tensor) -> float:
    """The correlation at the best shift, to a quarter of a pixel."""
    side = 2 * max(len(first), len(second))
    cross = torch.fft.rfft2(first, s=(side, side)) * torch.fft.rfft2(second, s=(side, side)).conj()
    spread = torch.cat([cross[: side // 2], cross.new_zeros(3 * side, cross.shape[1]), cross[side // 2 :]])
    return float(16 * torch.fft.irfft2(spread, s=(4 * side, 4 * side)).max() / (first.norm() * second.norm()))
