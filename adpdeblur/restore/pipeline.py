"""One restoration from start to end: noise, kernel, picture, metrics."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from adpdeblur.bilevel.outcome import History
from adpdeblur.errors import InputError
from adpdeblur.estimate.levels import Scale, thinned
from adpdeblur.estimate.noise import Noise, estimate_noise
from adpdeblur.estimate.scene import Scene
from adpdeblur.guide.weights import fast_dtype, load_network
from adpdeblur.progress import Progress, Report, silent
from adpdeblur.restore.hardware import choose_device, float64_device, using_threads
from adpdeblur.restore.layout import as_planes, kernel_array, kernel_planes
from adpdeblur.restore.learning import learn_kernel
from adpdeblur.restore.result import Result
from adpdeblur.restore.scores import psnr_and_ssim
from adpdeblur.restore.search import Search, search_kernel
from adpdeblur.restore.segments import restore_segments
from adpdeblur.restore.settings import Settings
from adpdeblur.restore.signals import tuned_for_signal
from adpdeblur.restore.solving import finished, restore_tiles
from adpdeblur.restore.sparse import on_background, with_alpha2
from adpdeblur.restore.whole_matrix import first_matrix, learn_matrix

_LEAST_NOISE = 2e-4  # no kernel is known better than this


def check(settings: Settings) -> None:
    """Raises what would stop every picture."""
    device = choose_device(settings.device)
    if settings.weights:
        load_network(Path(settings.weights), device, fast_dtype(device))


def _completed(settings: Settings, signal: bool) -> Settings:
    """With the choices that depend on the input."""
    regulariser = settings.regulariser or ("tv" if signal else "guided")
    if signal and regulariser == "guided":
        raise InputError("--regulariser guided needs a picture: use tv or elastic-net for a 1D signal.")
    if regulariser == "elastic-net" and settings.lower_solver == "cg":  # which needs a smooth regulariser
        settings = replace(settings, lower_solver="fista")
    upper_kernel = settings.upper_kernel or ("learned" if regulariser == "guided" else "given")
    return replace(
        settings, regulariser=regulariser, upper_kernel=upper_kernel, highlights=settings.highlights and not signal
    )


def _is_grey(picture: np.ndarray) -> bool:
    """Whether three channels hold one picture, and so one noise."""
    return picture.shape[2] == 3 and all(
        np.array_equal(part[..., 0], part[..., channel]) for part in (thinned(picture), picture) for channel in (1, 2)
    )


def _is_flat(picture: np.ndarray) -> bool:
    """One colour is its own sharp picture."""
    return all((part == picture[0, 0]).all() for part in (thinned(picture), picture))


def noise_of(scene: Scene, kernel: np.ndarray, settings: Settings, factor: float) -> Noise:
    noise = estimate_noise(scene, kernel)
    sigma = noise.sigma if settings.noise is None else settings.noise / scene.scale.span
    rounding = min(scene.scale.quantum, 0.02) / 12**0.5
    sigma = min(max(sigma, rounding, _LEAST_NOISE) * factor, 100)
    sensor = max(noise.sensor, _LEAST_NOISE) * factor if noise.sensor and settings.noise is None else None
    return Noise(sigma, noise.processed, sensor)


def checked_reference(reference: np.ndarray, picture: np.ndarray) -> np.ndarray:
    reference = as_planes(reference, "--reference")
    if reference.shape[:2] != picture.shape[:2] or reference.shape[2] not in (1, picture.shape[2]):
        sizes = ["×".join(map(str, (a.shape[1], a.shape[0], a.shape[2]))) for a in (reference, picture)]
        raise InputError(
            f"--reference is {sizes[0]} and the picture {sizes[1]}: give its sharp twin, of the same size."
        )
    return np.broadcast_to(reference, picture.shape)


def restore(
    pixels: np.ndarray,
    kernel: np.ndarray | None,
    settings: Settings,
    *,
    search: bool = False,
    mask: np.ndarray | None = None,
    reference: np.ndarray | None = None,
    report: Report = silent,
) -> Result:
    """Restores a picture or a signal. With `search` the kernel is a guess or None. `mask` marks what is seen."""
    picture, signal = as_planes(pixels), pixels.ndim == 1
    settings, device = _completed(settings, signal), choose_device(settings.device)
    if reference is not None:
        reference = checked_reference(reference, picture)
    grey = _is_grey(picture) and (kernel is None or kernel.ndim < 3)
    # A given α refers to the picture's own scale.
    scale = Scale.of(picture, settings.linear, stretch=settings.alpha is None)
    if settings.regulariser == "elastic-net" and settings.alpha is None:  # it shrinks towards the working zero
        scale = on_background(scale, picture)
    scene = Scene(picture[..., :1] if grey else picture, scale, mask)

    with using_threads(settings.threads), torch.no_grad():
        if search and settings.search and not signal:
            found = search_kernel(scene, kernel, settings, report)
        elif kernel is None:
            raise InputError("--kernel is missing, and there is no search with this preset or for a signal: give one.")
        else:
            found = Search(kernel, 1.0, [], {})
        report(Progress("estimating the noise"))
        noise = noise_of(scene, found.kernel, settings, found.noise_factor)
        given = kernel_planes(found.kernel, scene.pixels.shape[2]).to(float64_device(device))
        if settings.regulariser == "elastic-net":
            settings = with_alpha2(scene, noise, settings)
        elif signal:
            settings = tuned_for_signal(scene, given, noise, settings)
        if settings.operator == "matrix":
            given = first_matrix(given, pixels.shape, settings)
        report(Progress("learning the kernel"))
        history = History(report)
        learn = learn_matrix if settings.operator == "matrix" else learn_kernel
        if noise.sensor and settings.upper_kernel == "learned" and settings.method != "fixed":
            # Counted as noise, the kernel's error would hide itself. Learn without it, then see how much is left.
            learned = learn(scene, given, Noise(noise.sensor), settings, history)
            noise = noise_of(scene, kernel_array(learned.kernel, signal), settings, found.noise_factor)
        else:
            learned = learn(scene, given, noise, settings, history)
        if settings.amount == 0 or _is_flat(scene.pixels):
            image = scene.pixels.copy()
        elif learned.picture is not None:
            image = finished(scene, scene.box, learned.picture, settings.amount)
        else:
            solve = restore_segments if signal else restore_tiles
            image = solve(scene, learned.kernel.float().to(device), noise, settings, report)
        image = image.repeat(3, 2) if grey else image

        metrics: dict[str, Any] = {
            "warnings": found.warnings,
            "regulariser": settings.regulariser,
            "upper_kernel": settings.upper_kernel,
            "noise": noise.sigma * scale.span,
            "noise_processed": noise.processed,
            "kernel": _kernel_facts(given, learned.kernel),
            "stop_reason": learned.stop.value,
            "certified": learned.certified,
            **_history_facts(history),
            **found.metrics,
        }
        if reference is not None:
            metrics["psnr"], metrics["ssim"] = psnr_and_ssim(image, reference)
            metrics["psnr_input"], metrics["ssim_input"] = psnr_and_ssim(picture, reference)
    return Result(
        image.reshape(pixels.shape), kernel_array(learned.kernel, signal), metrics, kernel_array(given, signal)
    )


def _kernel_facts(given: torch.Tensor, learned: torch.Tensor) -> dict[str, Any]:
    rows, columns = ((new - old) // 2 for new, old in zip(learned.shape[1:], given.shape[1:], strict=True))
    given = torch.nn.functional.pad(given, (columns, columns, rows, rows)).expand_as(learned)
    return {
        "shape": list(learned.shape[1:]),
        "planes": len(learned),
        "change": float((learned - given).norm() / given.norm()),
    }


def _history_facts(history: History) -> dict[str, Any]:
    return {
        "upper_steps": len(history.entries) - 1,
        "lower_iterations": history.lower_iterations,
        "cg_iterations": history.cg_iterations,
        "loss_initial": history.entries[0]["loss"],
        "loss_final": history.entries[-1]["loss"],
        "history": history.entries,
    }
