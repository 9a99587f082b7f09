"""The judge's examples: simulated shots, what the estimators really make of them, and how far that is from the truth.

Quick examples cost a thirtieth of a search: they are small periodic shots under right and wrong kernels.
"""

from dataclasses import replace
from functools import cache, partial
from pathlib import Path

import numpy as np
import torch
from loky import ProcessPoolExecutor
from numpy.random import Generator
from torch import Tensor
from torch.nn import functional

from adpdeblur.blind.blur_map import infer_blur
from adpdeblur.blind.candidates import Candidate, uniform
from adpdeblur.blind.edges import EdgeOptions, finish_kernel, grow_kernel
from adpdeblur.blind.kernels import centre_kernel
from adpdeblur.blind.layers import propose_layers
from adpdeblur.blind.patches import choose_patches
from adpdeblur.blind.search import estimate_psf, propose
from adpdeblur.blind.selection import Trials, Window
from adpdeblur.formats.header import NO_HEADER
from adpdeblur.jobs.process import keep_freed_memory
from adpdeblur.models.blur_map import restore_blindly
from adpdeblur.models.crops import Borders, Crops
from adpdeblur.models.judge import CELL
from adpdeblur.models.weights import write_tensors
from adpdeblur.observation.noise import calibrate_noise
from adpdeblur.observation.observation import Observation
from adpdeblur.observation.pyramid import downsample
from adpdeblur.operators.blur import Blur
from adpdeblur.operators.colour import SRGB, ToneCurve, from_opponent, to_opponent
from adpdeblur.operators.convolution import Convolution, Frame
from adpdeblur.operators.fourier import apply_filter, from_spectrum, grid_of, laplacian, spectrum_of
from adpdeblur.progress import silent
from adpdeblur.regularisers.guided import GuidedPrior
from adpdeblur.regularisers.prior import make_prior
from adpdeblur.restore.deconvolution import deconvolve
from adpdeblur.restore.judging import luminance
from adpdeblur.restore.model import ForwardModel, build_model, without_sharp_places
from adpdeblur.restore.refinement import refine_psf
from adpdeblur.restore.runtime import computing
from adpdeblur.restore.setup import observe
from adpdeblur.settings import Settings
from adpdeblur.training.library import Library, read_library
from adpdeblur.training.simulator import kernels
from adpdeblur.training.simulator.chance import log_uniform, one_of
from adpdeblur.training.simulator.drawings import draw_codes
from adpdeblur.training.simulator.scenes import Scenes
from adpdeblur.training.simulator.shots import Shot, take_plain_shot, take_shot

KIND, HELD_OUT, QUICK = "adpdeblur judge example", "held-out-", "quick-"
_FURTHEST = 8  # px by which a found kernel may shift the picture

# The chance of each kind of blur, for each way of making an example.
_BLURS = {
    "search": dict(none=5, spot=6, defocus=8, streak=10, shake=25, turn=10, lens=5, tilt=10, depths=16, moving=6),
    "given": dict(none=6, spot=18, defocus=19, streak=21, shake=20, turn=4, tilt=4, depths=7, moving=5),
    "layers": dict(none=14, spot=6, defocus=10, streak=5, shake=6, lens=3, tilt=12, depths=30, moving=14),
    "plain": dict(none=1, spot=2, defocus=4, streak=6, shake=4, depths=2, moving=1),
    "plain search": dict(none=2, spot=7, defocus=4, streak=3, shake=2, depths=2),
}
_WAYS = "search", "given", "search", "plain", "layers", "plain search"
_SIDES = {"256": 80, "336": 15, "448": 4.5, "768": 0.5}

# Of quick examples:
_SIDE = 144
_INNER = ..., slice(CELL, -CELL), slice(CELL, -CELL)  # without the edge where the scene meets itself
_QUICK_BLURS = dict(none=11, spot=12, defocus=14, streak=13, shake=14, turn=3, lens=3, tilt=8, depths=16, moving=6)
_MISTAKES = dict(none=30, slight=13, rough=22, size=20, any=7, edges=4)
_TRIES, _PLAIN = 3, 4  # the second is a factor on the input's squared error


def aligned_error(picture: Tensor, sharp: Tensor) -> Tensor:
    """picture − sharp, at the shift that suits them best. A picture does not show where its kernel's origin lies."""
    rim = 2 * _FURTHEST
    wide, own = (functional.pad(each[None], [rim] * 4, "reflect")[0] for each in (sharp, picture))
    grid, inner = grid_of(wide), (slice(rim, -rim),) * 2
    matches = from_spectrum(spectrum_of(own) * spectrum_of(wide).conj(), grid, laplacian(grid, own).clamp(max=0.5))
    near = matches.roll((_FURTHEST, _FURTHEST), (0, 1))[: rim + 1, : rim + 1]
    shift = torch.tensor(divmod(int(near.argmax()), rim + 1)).float() - _FURTHEST
    for _ in range(3):  # Gauss-Newton
        phases = shift[0] * torch.fft.fftfreq(grid[0])[:, None] + shift[1] * torch.fft.rfftfreq(grid[1])
        error = picture - apply_filter(wide, torch.exp(-2j * torch.pi * phases))[inner]
        slopes = torch.stack(torch.gradient(picture - error / 2)).flatten(1)
        shift -= torch.linalg.solve(slopes @ slopes.T + 1e-3 * torch.eye(2), slopes @ error.flatten()).clamp(-0.5, 0.5)
    return min(error, picture - sharp, key=lambda each: float(each.square().mean()))


def gram_of(errors: Tensor, cell: int) -> Tensor:
    """G (n, n, rows, columns), for errors (n, H, W). The squared error of any blend with shares w is wᵀ G w."""
    return torch.stack([functional.avg_pool2d(errors * each, cell, ceil_mode=True) for each in errors])


def _choose_kernel(shot: Shot, observation: Observation, mistake: str, rng: Generator) -> np.ndarray:
    """That of some place in the shot. One that is fitted to the edges makes a plausible picture even if it is wrong."""
    if mistake == "edges":
        patches, options = choose_patches(observation, 0), EdgeOptions(int(rng.choice([15, 23, 33])))
        noise = max(shot.camera.sigma, 0.002)
        fitted = finish_kernel(patches, grow_kernel(patches, options, noise), options, noise)
        return centre_kernel(fitted, options.size).double().numpy()
    areas = shot.blur.shares.mean((1, 2)).double().numpy() * [1 if k.size > 1 else 0.1 for k in shot.blur.kernels]
    kernel = shot.blur.kernels[rng.choice(len(areas), p=areas / areas.sum())]
    if kernel.size == 1 or mistake == "any":
        return kernels.resize(kernels.random_kernel(rng), rng.uniform(0.4, 1))
    if mistake == "rough":
        return kernels.misjudge(kernels.resize(kernel, rng.lognormal(0, 0.15)), rng.uniform(0.3, 1), rng)
    if mistake == "size":
        return kernels.resize(kernel, log_uniform(rng, 0.5, 2))
    return kernels.perturb(kernel, rng) if mistake == "slight" else kernel


def _restore(values: Tensor, observation: Observation, blur: Blur, gamma: float, rng: Generator) -> tuple[Tensor, bool]:
    """With or without model mismatch. The second says whether the model seemed exact."""
    noise, scale = calibrate_noise(observation, blur, None).noise, observation.scale
    if rng.random() < (0.75 if noise.processed else 0.3):
        noise = noise._replace(mismatch=0.4 if rng.random() < 0.5 else rng.uniform(0.2, 1)).at_least_its_mismatch()
    curve = ToneCurve(SRGB if gamma > 1.4 and noise.mismatch and rng.random() < 0.8 else 1, scale.span, scale.offset)
    is_colour, kernel = observation.channels == 3, blur.kernel.float()
    crops = Crops(
        data=to_opponent(values) if is_colour else values,
        weights=torch.ones_like(values[:, :1]),
        operator=Convolution(kernel, (_SIDE, _SIDE)),
        frame=Frame.whole((_SIDE, _SIDE)),
        kernel=kernel,
        sigma=noise.sigma,
        processed=noise.processed,
        mismatch=noise.mismatch,
        opponent=is_colour,
        curve=curve,
        borders=Borders.NEVER,
    )
    made, data = GuidedPrior(Settings(guide="shallow" if rng.random() < 0.6 else "deep")).solve(crops), crops.data
    x = made.x if made.unblurred is None else made.x.lerp(data, made.unblurred)
    return from_opponent(x) if is_colour else x, not (noise.processed or noise.mismatch)


def make_quick_example(scenes: Scenes, rng: Generator) -> dict[str, Tensor]:
    """As `make_example`, but with no facts."""
    shot = (take_plain_shot if rng.random() < 0.35 else take_shot)(scenes, rng, _SIDE, _QUICK_BLURS, rim=0)
    observation, _ = observe(shot.pixels, None, NO_HEADER, Settings(noise_model="white", guard=False))
    window, scale = Window(observation, observation, observation.box, 1), observation.scale

    def luminance(values: Tensor) -> Tensor:
        return values[0].clamp(-scale.offset / scale.span, (1 - scale.offset) / scale.span).mean(0)

    sharp = (shot.sharp.clamp(0, 1).mean(0) - scale.offset) / scale.span
    errors = [luminance(window.values) - sharp]
    for _ in range(_TRIES):
        mistake = one_of(rng, _MISTAKES)
        kernel = _choose_kernel(shot, observation, mistake, rng)
        blur = uniform(kernel / kernel.sum())
        trial = window.try_candidate(Candidate(blur))
        # A kernel that is plainly wrong teaches little.
        if mistake == "edges" or (trial - sharp).square().mean() < _PLAIN * (errors[0].square().mean() + 1e-4):
            break
    result, is_exact = _restore(window.values, observation, blur, shot.camera.response.gamma, rng)
    trials, results, are_exact = [trial], [luminance(result)], [is_exact]
    errors.append(aligned_error(results[0], sharp) if mistake == "edges" else results[0] - sharp)
    if rng.random() < 0.3:
        result = restore_blindly(window.values)
        trials.append(result[0].mean(0))
        results.append(luminance(result))
        errors.append(luminance(result) - sharp)
        are_exact.append(False)
    return {
        "before": window.grey[_INNER].half(),
        "trials": (torch.stack(trials) - window.grey)[_INNER].half(),
        "results": (torch.stack(results) - window.grey)[_INNER].half(),
        "gram": gram_of(torch.stack(errors)[_INNER], CELL),
        "are_layered": torch.arange(len(are_exact)) > 0,
        "are_exact": torch.tensor(are_exact),
    }


def guess_kernel(shot: Shot, rng: Generator) -> np.ndarray:
    """A kernel that a user might give: the most common one of the shot, more or less wrong."""
    areas = [
        float(share.mean()) * (kernel.size > 1)
        for kernel, share in zip(shot.blur.kernels, shot.blur.shares, strict=True)
    ]
    kernel = shot.blur.kernels[int(np.argmax(areas))]
    how = one_of(rng, {"exact": 42, "near": 20, "rough": 31, "any": 7})
    if kernel.size == 1 or how == "any":
        return kernels.random_kernel(rng)
    if how == "rough":
        return kernels.misjudge(kernels.resize(kernel, rng.lognormal(0, 0.15)), rng.uniform(0.3, 1), rng)
    return kernel if how == "exact" else kernels.perturb(kernel, rng)


def _settings(searches: bool, is_plain: bool, rng: Generator) -> Settings:
    """Most are quicker than the default. The judge knows by how much the prior is weaker."""
    is_shallow = rng.random() < (0.3 if is_plain else 0.75)
    settings = Settings(search=searches, noise_model="white", device="cpu", guide="shallow" if is_shallow else "deep")
    if not searches and rng.random() < 0.1:
        return replace(settings, regulariser="tv" if rng.random() < 0.5 else "colour-tv", method="fixed")
    return settings if not searches and rng.random() < 0.15 else replace(settings, method="fixed", window=16)


def _with_evidence(model: ForwardModel) -> Candidate:
    """No estimator speaks for a given blur, but the noise that it leaves does."""
    candidate, small = model.candidate, model.pyramid.small
    return replace(
        candidate,
        blur=model.blur.to("cpu"),
        error=replace(candidate.error, mismatch=small.noise.mismatch),
        evidence=candidate.evidence._replace(noise=small.noise.sigma, is_processed=small.noise.processed),
        in_light=not small.curve.straight,
    )


def make_example(scenes: Scenes, rng: Generator, way: str) -> dict[str, Tensor] | None:
    """None if nothing was proposed."""
    searches, is_plain = way not in ("given", "plain"), way in ("plain", "plain search")
    side = int(one_of(rng, _SIDES)) if way == "search" else 256
    shot = (take_plain_shot if is_plain else take_shot)(scenes, rng, side, _BLURS[way])
    guess = guess_kernel(shot, rng) if not searches or rng.random() < 0.22 else None
    guess = shot.blur.kernels[0] if way == "plain" and rng.random() < 0.6 else guess
    observation, settings = observe(shot.pixels, None, NO_HEADER, _settings(searches, is_plain, rng))
    weakness = make_prior(settings).weakness
    if way == "layers":
        histogram = infer_blur(observation)
        trials = Trials(observation, observation, 1, histogram, weakness)
        candidates = propose_layers(observation, histogram, "layers")
    elif searches:
        trials, candidates = propose(observation, infer_blur(observation), guess, settings)
        candidates = candidates[1:]
    else:
        screened, estimate = estimate_psf(observation, guess, settings, silent)
        trials, candidates = Trials(replace(screened, weights=None), screened, 1, None, weakness), estimate.chosen
    whole = trials.whole
    best = max((each.evidence.log_ratio + each.evidence.trail_log_ratio for each in candidates), default=0)

    def restoration(model: ForwardModel) -> np.ndarray:
        """The solve for saturated highlights is dear, and of no use under a kernel that fits poorly."""
        is_likely = model.candidate.evidence.log_ratio + model.candidate.evidence.trail_log_ratio >= 0.7 * best
        return deconvolve(model, replace(settings, highlights=is_likely), silent).pixels

    def seen_under(each: Candidate) -> Observation:
        """Screened once for all candidates, which saves a quarter of the time."""
        return whole if each.blur.is_layered else without_sharp_places(trials.screened, each.field)

    models = [refine_psf(build_model(seen_under(each), each, settings), silent) for each in candidates]
    results = [restoration(each) for each in models]
    if not searches:
        trials, candidates = replace(trials, factor=models[0].pyramid.factor), [_with_evidence(models[0])]
    if not candidates:
        return None

    def grey(pixels: np.ndarray, factor: int) -> Tensor:
        seen: Observation = replace(whole, pixels=pixels)
        return luminance(seen, seen.box, factor)[0]

    sharp, factor = (shot.sharp.clamp(0, 1).mean(0) - whole.scale.offset) / whole.scale.span, trials.factor
    errors = [grey(whole.pixels, 1) - sharp]
    for candidate, result in zip(candidates, results, strict=True):
        picture = grey(result, 1)
        errors.append(aligned_error(picture, sharp) if candidate.kind == "free-form" else picture - sharp)
    small = downsample(whole, factor)
    window = Window(small, downsample(trials.screened, factor), small.box, factor)
    return {
        "before": window.grey.half(),
        "trials": torch.stack([window.try_candidate(each) - window.grey for each in candidates]).half(),
        "results": torch.stack([grey(each, factor) - window.grey for each in results]).half(),
        "gram": gram_of(torch.stack(errors), CELL * factor),
        "facts": trials.encode_facts(candidates),
        "are_layered": torch.tensor([each.blur.is_layered for each in candidates]),
        "are_exact": torch.tensor([each.is_exact for each in models]),
    }


@cache
def _read_scenes(folder: Path) -> Library:
    """Once in each process. Repeated patterns mislead the estimators most, so more of the scenes are drawn.

    Many are codes: a sharp one looks like ringing, and its bars like a shake.
    """
    rng = np.random.default_rng(0)
    library = read_library(folder, rng, silent, [])
    drawings = library.scenes.drawings
    scenes = replace(library.scenes, drawings=drawings + draw_codes(rng, len(drawings) // 2), drawn=0.35)
    return Library(scenes, replace(scenes, photographs=library.held_out.photographs))


def _write_example(folder: Path, output: Path, is_quick: bool, number: int) -> None:
    """The number is its seed. Some show held-out scenes."""
    is_held_out = number % (200 if is_quick else 100) < len(_WAYS)
    prefix = (HELD_OUT if is_held_out else "") + (QUICK if is_quick else "")
    path = output / f"{prefix}{number}.safetensors"
    if path.exists():
        return
    library, rng = _read_scenes(folder), np.random.default_rng([number, is_quick])
    scenes = library.held_out if is_held_out else library.scenes
    with computing(1):
        made = make_quick_example(scenes, rng) if is_quick else make_example(scenes, rng, _WAYS[number % len(_WAYS)])
    if made:
        write_tensors(path, KIND, {name: each.contiguous() for name, each in made.items()}, {})


def write_examples(folder: Path, output: Path, searches: int, quick: int, workers: int) -> None:
    """Those that `output` still lacks, in so many processes."""
    output.mkdir(parents=True, exist_ok=True)
    with ProcessPoolExecutor(workers, initializer=keep_freed_memory) as pool:
        for is_quick, count in (False, searches), (True, quick):
            list(pool.map(partial(_write_example, folder, output, is_quick), range(count)))
