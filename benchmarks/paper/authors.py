"""The 2D set-up of the authors' code, against a baseline that is stopped as theirs is and against a converged one."""

import time
from itertools import product
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from adpdeblur.bilevel import MaidSettings, adp_problem, maid, solve_lower, sum_to_one
from adpdeblur.bilevel.preconditioning import h1_map
from adpdeblur.kernels import load_kernel
from adpdeblur.operators import ReplicatedConvolution
from adpdeblur.regularisers import TotalVariation
from adpdeblur.settings import resolve
from adpdeblur.solvers.conjugate_gradients import conjugate_gradients
from benchmarks.paper.measuring import table, timed_run, total_cost
from benchmarks.paper.pictures import blur_sample

_GIVEN = "motion5"
_BLURS = {"motion": _GIVEN, "semi-blind": f"{_GIVEN}+gaussian:0.5"}
_PICTURES = "chelsea", "coffee", "rocket"
# Their baseline takes L from a TV that is 100 times as strong as the one that it minimises.
_STOPPED_STEP, _STOPPED_ITERATIONS = 1 / 150, 100


def _as_batch(pixels: np.ndarray) -> Tensor:
    return torch.tensor(pixels / 255).permute(2, 0, 1)[None]


def _blur_for(batch: Tensor) -> ReplicatedConvolution:
    return ReplicatedConvolution(torch.tensor(load_kernel(_GIVEN)).repeat(3, 1, 1), batch.shape[2:])


def _psnr(x: Tensor, truth: np.ndarray) -> float:
    """Of the picture as it would be saved, which is what the command scores."""
    saved = (255 * x).round().clamp(0, 255) / 255
    return -10 * float((saved - _as_batch(truth)).square().mean().log10())


def _slope(blur: ReplicatedConvolution, tv: TotalVariation, y: Tensor, x: Tensor) -> float:
    """The most that the upper misfit falls for a unit of H¹ norm, at the given kernel.

    Below β, the unsquared penalty outweighs any gain, so that kernel is a local minimum.
    """
    problem = adp_problem(blur, tv, y, beta=0, learned=True)
    point = problem.solve_lower(torch.zeros_like(blur.parameter), x, 1e-4)
    gradient = problem.hypergradient(point, None, 1e-4).direction
    steepest = conjugate_gradients(h1_map, gradient, None, lambda residual: residual, 1e-9, 100).x
    return float((gradient * steepest).sum().sqrt())


def _compare(name: str, true_blur: str) -> tuple[list[float], float, float]:
    """PSNR of the input, of TV stopped and converged, and of the preset; its kernel's change; and `_slope`."""
    truth, blurred = blur_sample(name, true_blur)
    settings, given, y = resolve({"preset": "paper-code"}), load_kernel(_GIVEN), _as_batch(blurred)
    assert settings.alpha and settings.nu
    blur, tv = _blur_for(y), TotalVariation(settings.alpha, settings.nu, isotropic=False, periodic=False)
    stopped = solve_lower(blur, tv, y, y, solver="fista", step=_STOPPED_STEP, max_iterations=_STOPPED_ITERATIONS)
    converged = solve_lower(blur, tv, y, y)
    result = timed_run(blurred, given, truth, preset="paper-code")
    scores = [_psnr(x, truth) for x in (y, stopped.x, converged.x)]
    moved = float(np.abs(result.kernel - given[..., None]).max())
    return [*scores, result.metrics["psnr"]], moved, _slope(blur, tv, y, converged.x)


def experiment(folder: Path) -> str:
    outcomes = {(kind, name): _compare(name, _BLURS[kind]) for kind, name in product(_BLURS, _PICTURES)}
    for kind in _BLURS:
        scores, moves, slopes = zip(*(outcomes[kind, name] for name in _PICTURES), strict=True)
        outcomes[kind, "mean"] = np.mean(scores, 0).tolist(), float(np.mean(moves)), float(np.mean(slopes))
    rows = []
    for case, (scores, moved, slope) in outcomes.items():
        _, stopped, converged, adapted = scores
        gains = f"{adapted - stopped:+.2f}", f"{adapted - converged:+.2f}"
        rows.append([*case, *(f"{score:.2f}" for score in scores), *gains, f"{moved:.0e}", f"{slope:.1f}"])
    headings = ["input", "TV, stopped", "TV, converged", "MAID", "over stopped", "over converged", "kernel's change"]
    return table(["blur", "picture", *headings, "slope, against β = 100"], rows)


def library_against_command(folder: Path) -> str:
    """Twenty steps on 96 px, by `--preset paper` with replicated borders and from the public names."""
    truth, blurred = (picture[102:198, 152:248] for picture in blur_sample("coffee", _GIVEN))
    command = timed_run(blurred, load_kernel(_GIVEN), truth, preset="paper", borders="replicate")

    started, y = time.process_time(), _as_batch(blurred)
    blur, root = _blur_for(y), y.numel() ** 0.5  # the preset's accuracies are Euclidean norms
    problem = adp_problem(blur, TotalVariation(0.0025, 0.01, periodic=False), y, beta=0.3)
    settings = MaidSettings(accuracy=1 / root, min_accuracy=1e-6 / root, max_steps=20)
    result = maid(problem, torch.zeros_like(blur.parameter), y, settings, constraint=sum_to_one)
    seconds, last = time.process_time() - started, result.history[-1]

    rows = [
        ["command", total_cost(command), f"{command.metrics['loss_final']:.4f}", f"{command.metrics['psnr']:.2f}"],
        [
            "library",
            f"{seconds:.2f} s, {last['lower_iterations']:,}",
            f"{last['loss']:.4f}",
            f"{_psnr(result.x, truth):.2f}",
        ],
    ]
    return table(["", "CPU time, lower iterations", "upper loss", "PSNR"], rows)
