"""Stamps, scratches, dust and cosmic rays: what a robust fit of the blur cannot explain.

One filter over the whole picture finds places that are too sharp for the kernel, and only those are fitted.
"""

from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from adpdeblur.mismatch.margins import find_margins
from adpdeblur.mismatch.outliers import find_hot_pixels
from adpdeblur.observation.box import Box
from adpdeblur.observation.observation import Observation, Scale, fill_holes
from adpdeblur.observation.saturation import find_clipped_areas, find_clusters
from adpdeblur.operators.blur import Blur
from adpdeblur.operators.convolution import Convolution, Frame
from adpdeblur.operators.filters import dilate, local_range
from adpdeblur.operators.fourier import (
    around_origin,
    fast_length,
    from_spectrum,
    laplacian,
    power,
    spectrum_of,
    transfer,
)
from adpdeblur.operators.threads import iterate_in_threads, map_in_threads
from adpdeblur.regularisers.prior import make_prior
from adpdeblur.regularisers.tv import TotalVariation
from adpdeblur.settings import Settings
from adpdeblur.solvers.conjugate_gradients import nonlinear_cg
from adpdeblur.solvers.lower import LowerProblem

_NOISE = 0.005  # that the filter is made for
_SCENE = 1 / 300  # a scene's power, times |D|²
# The screening. A false alarm costs only a fit.
_BLOCK, _PART = 496, 124  # sides of what is filtered at once, and the most that one fit covers
_SURPRISE = 7.0  # times the filter's usual output
_EDGE = 0.7  # the height of the steps that a scene is allowed without an alarm
# Pixels, the most surprising first: in all, and in a row without a find. The guide's own gates are left with the rest.
_MOST_FITTED, _MOST_IN_VAIN = 500_000, 25_000
# The fit: TV with a Cauchy misfit, whose scale falls from round to round.
_ROUNDS, _ITERATIONS = 8, 4
_FIRST_SCALE, _LAST_SCALE = 0.08, 3.0  # in working values, and in σ
_WEIGHT, _NU, _LEAST_NOISE = 10.0, 0.02, 0.006  # α / σ² and ν; the kernel's own error counts as that much noise
# The verdict. A kernel's error is a share of the contrast around it, while an overlay makes that contrast.
_OF_CONTRAST, _SEED, _RIM = 0.35, 8.0, 3.5  # the last two in σ
_SAME_COLOUR, _NEAR = 0.06, 64  # in working values, and in pixels
_LIT, _HELD = 0.35, 0.72  # a highlight lifts places so far towards white, under so much of the kernel


class _Suspect(NamedTuple):
    surprise: float
    box: Box
    sigma: float


class _Fit(NamedTuple):
    box: Box
    kept: Box
    sigma: float
    cost: int  # pixels


def _find_highlights(observation: Observation, box: Box, values: Tensor, kernel: Tensor) -> Tensor:
    """(h, w): clipped light that has the kernel's shape. That is a saturated highlight, and no overlay."""
    clipped = find_clipped_areas(observation, box)
    if not clipped.any():
        return clipped[0] > 0
    plane, reach = kernel.mean(0).clamp(min=0), [size // 2 + 2 for size in kernel.shape[1:]]
    white = float(values[clipped > 0].min())
    ground = white - dilate((white - values).clamp(min=0), reach)
    bright = (values > ground + _LIT * (white - ground)).float()
    frame = Frame.around(box.shape, plane.shape)
    blur = Convolution(plane[None] / plane.sum(), frame.grid)
    holds = (blur.adjoint(frame.extend(bright)) > _HELD) & (blur.adjoint(frame.embed(clipped)) > 0.02)
    return dilate((frame.crop(blur(holds.float())).amax(0) > 0.05 * float(plane.max())).byte(), (2, 2)) > 0


def _design_prediction_filter(kernel: Tensor) -> tuple[Tensor, float]:
    """The error of the best guess at a blurred pixel from its neighbours, and its peak for a blurred step of 1."""
    plane = kernel.mean(0).cpu().double()
    reach = min(max(*plane.shape, 4), 8)
    grid = tuple(fast_length(size + 4 * reach + 32) for size in plane.shape)
    response = transfer(plane, grid)
    covariance = from_spectrum(_SCENE * power(response) / (laplacian(grid, plane) + 1e-4) + _NOISE**2, grid)
    rows, columns = torch.cartesian_prod(*[torch.arange(2 * reach + 1)] * 2).T
    matrix = covariance[(rows[:, None] - rows) % grid[0], (columns[:, None] - columns) % grid[1]]
    centre = len(rows) // 2
    taps = torch.linalg.solve(matrix, torch.eye(len(rows), dtype=matrix.dtype)[centre])
    taps = (taps / taps[centre]).view(2 * reach + 1, -1)
    taps -= taps.mean()
    left = around_origin(from_spectrum(transfer(taps, grid) * response, grid), grid)
    # The scene's sharpest plausible detail: an edge or a corner.
    corners = torch.stack([left.cumsum(0).cumsum(1), left.flip(0).cumsum(0).cumsum(1)])
    return taps.float(), float(corners.abs().max())


def _find_suspects(observation: Observation, kernel: Tensor) -> list[_Suspect]:
    taps, of_an_edge = _design_prediction_filter(kernel)
    reach, whole, response = len(taps) // 2, observation.box, cache(partial(transfer, taps))

    def in_block(block: Box) -> list[_Suspect]:
        box = block.within(whole).grow(reach).within(whole)
        values, weights = observation.crop(box)
        grid, inner = tuple(map(fast_length, box.shape)), box.grow(-reach)
        if not inner.size or not weights.any():
            return []
        values = fill_holes(values[None], weights[None])[0].clamp(-1e4, 1e4)
        surprise = from_spectrum(spectrum_of(values, grid), grid, response(grid))[:, *inner.inside(box)].abs_()
        usual = 1.5 * float(surprise[:, ::3, ::3].median())
        surprise = surprise.amax(0)
        limit = max(_SURPRISE * usual, _EDGE * of_an_edge, 0.03)
        if float(surprise.max()) <= limit:
            return []
        # Beside a hole, the filter sees the fill.
        unsure = dilate((weights[0] == 0).float(), (2, 2)) > 0
        least = (_OF_CONTRAST / 2 * local_range(values, (2, 2)).amax(0)).clamp(min=limit)
        surprise *= (surprise > least[inner.inside(box)]) & ~unsure[inner.inside(box)]
        surprise[_find_highlights(observation, box, values, kernel)[inner.inside(box)]] /= 100  # highlights come last
        parts = (part.within(inner) for part in inner.blocks(_PART))
        groups = (group for part in parts for group in find_clusters(surprise[part.inside(inner)], part, 4 * reach))
        sigma = usual / float(taps.norm())
        return [_Suspect(float(surprise[group.inside(inner)].max()), group, sigma) for group in groups]

    return [each for own in map_in_threads(in_block, list(whole.blocks(_BLOCK))) for each in own]


def _fit_robustly(values: Tensor, weights: Tensor, kernel: Tensor, sigma: float) -> Tensor:
    """(C, h, w): by how much each sample misses the robust fit."""
    frame = Frame.around(values.shape[1:], kernel.shape[1:])
    blur, seen = Convolution(kernel, frame.grid), frame.embed(weights[None])
    x = data = frame.extend(fill_holes(values[None], weights[None]))
    trust, last = seen, _LAST_SCALE * sigma
    for scale in np.geomspace(max(_FIRST_SCALE, 2 * last), last, _ROUNDS).tolist():
        # Stiff at first, so that no ringing grows to explain the overlay.
        regulariser = TotalVariation(_WEIGHT * sigma * max(sigma, scale / _LAST_SCALE), _NU)
        x = nonlinear_cg(LowerProblem(blur, data, trust, regulariser), x, 0.0, _ITERATIONS).x
        misfit = blur(x) - data
        trust = seen / (1 + misfit.square().amax(1, keepdim=True) / scale**2).sqrt()
    return (frame.crop(blur(x))[0] - values).abs()


def _measure_local_noise(misfit: Tensor, places: Tensor) -> Tensor:
    """σ around each of the places, from the calmest quarter of 9×9 pixels: photon noise grows with the light."""
    windows = functional.pad(misfit, [4] * 4, "replicate").unfold(1, 9, 1).unfold(2, 9, 1)[:, places]
    return windows.transpose(0, 1).flatten(1).quantile(0.25, dim=1) / 0.32 if places.any() else misfit.new_zeros(0)


def _mark_misses(misfits: Tensor, values: Tensor, sigma: float, allowed: Tensor, reach: int) -> Tensor:
    """(h, w): the places that miss by far, and the lesser misses that hang together with them."""
    misfit = misfits.amax(0)
    possible, noise = allowed & (misfit > _RIM * sigma), torch.full_like(misfit, sigma)
    noise[possible] = _measure_local_noise(misfits, possible).clamp(min=sigma)
    found = possible & (misfit > (_OF_CONTRAST * local_range(values, (3, 3)).amax(0)).maximum(_SEED * noise))
    for _ in range(min(reach, 6) + 2):
        found = (dilate(found.byte(), (1, 1)) > 0) & possible
    return found


def _find_unexplained(observation: Observation, fit: _Fit, kernel: Tensor, doubted: Tensor | None = None) -> np.ndarray:
    """Over the fit's kept part. What is `doubted` is left out of the fit, and taken for no highlight."""
    values, weights = observation.crop(fit.box)
    values = fill_holes(values[None], weights[None])[0]
    doubted = torch.zeros(fit.box.shape, dtype=torch.bool) if doubted is None else doubted
    allowed = (weights[0] > 0) & (doubted | ~_find_highlights(observation, fit.box, values, kernel))
    span = max(float(values.max() - values.min()), 1)
    values, sigma = values / span, max(fit.sigma / span, _LEAST_NOISE)
    misfits = _fit_robustly(values, weights * ~doubted, kernel, sigma)
    return _mark_misses(misfits, values, sigma, allowed, max(kernel.shape[1:]) // 2)[fit.kept.inside(fit.box)].numpy()


def _match_colour(observation: Observation, box: Box, found: np.ndarray) -> Tensor | None:
    """The places in the box that have the colour of an overlay nearby, if some of them are yet to be found."""
    around = box.grow(_NEAR).within(observation.box)
    marks = torch.from_numpy(found[around.slices])
    if not marks.any():
        return None
    values = observation.crop(around)[0]
    colours = values[:, marks].T[:: int(marks.sum()) // 200 + 1]
    colour = colours[(torch.cdist(colours, colours) < _SAME_COLOUR).sum(1).argmax()]
    alike = (values - colour[:, None, None]).abs().amax(0) < _SAME_COLOUR
    is_its_own = (alike & ~marks).sum() < 4 * (alike & marks).sum()  # and not the scene's
    return alike[box.inside(around)] if is_its_own and (alike & ~marks)[box.inside(around)].any() else None


def find_overlays(observation: Observation, kernel: Tensor) -> np.ndarray:
    """H×W, true under them."""
    kernel, whole = kernel.cpu().float(), observation.box
    fits: list[_Fit] = []
    fitted = 0
    for _, group, sigma in sorted(_find_suspects(observation, kernel), reverse=True):
        box = group.grow([min(size, 24) + 10 for size in kernel.shape[1:]]).within(whole)
        cost = Box.of(Frame.around(box.shape, kernel.shape[1:]).grid).size
        fitted += cost
        if fitted > _MOST_FITTED:
            break
        fits.append(_Fit(box, group.grow(12).within(box), sigma, cost))
    found, in_vain, done = np.zeros(whole.shape, bool), 0, []
    with iterate_in_threads(lambda fit: _find_unexplained(observation, fit, kernel), fits) as outcomes:
        for fit, marks in zip(fits, outcomes, strict=True):
            found[fit.kept.slices] |= marks
            done.append(fit)
            in_vain = 0 if marks.any() else in_vain + fit.cost
            if in_vain > _MOST_IN_VAIN:
                break
    # Where writing is dense, the fit takes it for the scene. So all of its colour is left out of a second fit.
    alike = {fit: _match_colour(observation, fit.box, found) for fit in done}
    again = {fit: places for fit, places in alike.items() if places is not None}
    refitted = map_in_threads(lambda fit: _find_unexplained(observation, fit, kernel, again[fit]), list(again))
    for fit, marks in zip(again, refitted, strict=True):
        found[fit.kept.slices] |= marks
    return found


def screen(observation: Observation, blur: Blur, settings: Settings) -> Observation:
    """A picture without what this blur cannot have made: hot pixels, margins and overlays."""
    if not settings.guard or observation.axes != 2:
        return observation
    # Measured data have no mounts or captions, and a straight filament would pass for one's edge.
    for find in [find_hot_pixels] if observation.is_measured else [find_hot_pixels, find_margins, find_overlays]:
        places = find(observation, blur.narrowest)
        if not places.any():
            continue
        observation = observation.without(places)
        if settings.alpha is None:  # the outliers may have set the scale
            scale = Scale.of(observation.pixels, observation.scale.linear, seen=observation.weights)
            observation = replace(observation, scale=make_prior(settings).choose_scale(scale, observation.pixels))
    return observation
