"""Several methods on one input, with one noise level and one way of scoring."""

import time
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from adpdeblur.bilevel.outcome import Stop
from adpdeblur.errors import InputError
from adpdeblur.estimate.levels import Scale
from adpdeblur.estimate.scene import Scene
from adpdeblur.progress import Progress, Report, silent
from adpdeblur.restore.classical import BASELINES
from adpdeblur.restore.contenders import contender_settings
from adpdeblur.restore.hardware import choose_device, using_threads
from adpdeblur.restore.layout import as_planes, kernel_array, kernel_planes
from adpdeblur.restore.pipeline import checked_reference, noise_of, restore
from adpdeblur.restore.result import Result
from adpdeblur.restore.scores import psnr_and_ssim
from adpdeblur.restore.settings import Settings
from adpdeblur.restore.solving import finished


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
    if pixels.ndim == 1 and "guided" in names:
        raise InputError("--methods guided needs a picture: leave it out for a 1D signal.")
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
        results[name].metrics["seconds"] = round(time.perf_counter() - started, 3)
    return results


def _classical(
    name: str,
    pixels: np.ndarray,
    kernel: np.ndarray,
    settings: Settings,
    mask: np.ndarray | None,
    reference: np.ndarray | None,
) -> Result:
    """With the metrics of `restore`. There is no upper level, so there is no loss and no history."""
    picture = as_planes(pixels)
    scene = Scene(picture, Scale.of(picture, settings.linear), mask)
    planes = kernel_planes(kernel, picture.shape[2])
    with using_threads(settings.threads), torch.no_grad():
        noise = noise_of(scene, kernel, settings, 1.0)
        values, seen = (part.to(choose_device(settings.device)) for part in scene.crops([scene.box]))
        restored, iterations = BASELINES[name](values, seen, planes.to(values), noise.sigma)
        image = finished(scene, scene.box, restored[0], settings.amount)
    metrics: dict[str, Any] = {
        "warnings": [],
        "regulariser": None,
        "upper_kernel": None,
        "noise": noise.sigma * scene.scale.span,
        "noise_processed": noise.processed,
        "kernel": {"shape": list(planes.shape[1:]), "planes": len(planes), "change": 0.0},
        "stop_reason": Stop.FIXED.value,
        "certified": False,
        "upper_steps": 0,
        "lower_iterations": iterations,
        "cg_iterations": 0,
        "loss_initial": None,
        "loss_final": None,
        "history": [],
    }
    if reference is not None:
        reference = checked_reference(reference, picture)
        metrics["psnr"], metrics["ssim"] = psnr_and_ssim(image, reference)
        metrics["psnr_input"], metrics["ssim_input"] = psnr_and_ssim(picture, reference)
    given = kernel_array(planes, pixels.ndim == 1)
    return Result(image.reshape(pixels.shape), given, metrics, given)
