"""1D deconvolution with the whole matrix learned: MAID against IFT and LISTA."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np
import torch

from adpdeblur.bilevel import MaidSettings, solve_lower
from adpdeblur.compare.degrade import blur
from adpdeblur.kernels import load_kernel
from adpdeblur.operators.matrix import Matrix
from adpdeblur.plots.bands import convergence_band
from adpdeblur.plots.sheets import Subject, kernel_change, side_by_side
from adpdeblur.regularisers.elastic_net import ElasticNet
from adpdeblur.restore.result import Result
from adpdeblur.settings import resolve
from benchmarks.paper.measuring import Cost, best_of, cost_to_reach, save_figure, table, timed_run, total_cost

RIVALS = ("ift", "lista")
_OURS = {"maid": "MAID", "maid, no tangent": "without the tangent", "maid, whitened": "whitened"}
_WITHIN = 1.01
_WHITENED_STEPS = 15


class Setup(NamedTuple):
    """What the three methods share."""

    name: str
    title: str
    preset: str
    options: dict[str, object]
    rival_steps: int = 100
    maid_steps: int = 50
    repeats: int = 3


SETUPS = (
    Setup("A", "the weights in the text", "paper-1d", {}),
    Setup("B", "the weights in the authors' code", "paper-1d-code", {}),
    # Their code takes its step of 0.1 on 1/200 of the sum of squares.
    Setup("C", "the weights and the step in the authors' code", "paper-1d-code", {"step": 0.1 / 200}, 1000, 100, 1),
    Setup("D", "the weights in the text, with FISTA", "paper-1d", {"lower_solver": "fista", "lower_step": 1.0}),
)


def step_signal() -> np.ndarray:
    """The paper's."""
    return np.repeat([0, 1, 0.3, 0, 0.7, 0], [40, 10, 50, 20, 30, 50]).astype(float)


def _exact_loss(result: Result, blurred: np.ndarray, preset: str) -> float:
    """‖A x̂(B*) − y‖² with the lower level solved to the end, which a method's own log need not show."""
    settings, data = resolve({"preset": preset}), torch.from_numpy(blurred)[None, None]
    assert settings.alpha and settings.alpha2
    operator = Matrix(torch.from_numpy(result.kernel)[None])
    regulariser = ElasticNet(settings.alpha, settings.alpha2)
    solution = solve_lower(operator, regulariser, data, data, accuracy=1e-10, max_iterations=100_000).x[0, 0].numpy()
    return float(np.square(result.first_kernel @ solution - blurred).sum())


def _without_tangent(run: Callable[[], Result]) -> Result:
    """No setting turns the prediction off."""

    def unpredicted(**values: Any) -> MaidSettings:
        return replace(MaidSettings(**values), predicts=False)

    with patch("adpdeblur.restore.refinement.MaidSettings", unpredicted):
        return run()


def _against(cost: Cost | None, rival: Cost) -> str:
    return "not reached" if cost is None else f"{cost} ({cost.seconds / rival.seconds:.2f}×)"


def _race(setup: Setup, results: dict[str, Result]) -> list[list[object]]:
    rows: list[list[object]] = []
    for rival in RIVALS:
        target = _WITHIN * results[rival].metrics["loss_final"]
        own = cost_to_reach(results[rival], target)
        assert own is not None
        ours = [_against(cost_to_reach(results[name], target), own) for name in _OURS]
        rows.append([setup.name, rival.upper(), f"{target:.5f}", own, *ours])
    return rows


def experiment(folder: Path) -> str:
    truth, kernel = step_signal(), load_kernel("gaussian:5", dimensions=1)
    blurred = blur(truth, kernel, noise=5e-3, seed=0)
    timed_run(blurred, kernel, truth, preset="paper-1d", method="lista", max_steps=1)  # loads what torch loads late
    races, ends = [], []
    for setup in SETUPS:
        runs: dict[str, dict[str, object]] = {
            "maid": {"max_steps": setup.maid_steps},
            **{rival: {"method": rival, "max_steps": setup.rival_steps} for rival in RIVALS},
            "maid, whitened": {"whiten": True, "step": None, "max_steps": _WHITENED_STEPS},
            "fixed": {"method": "fixed"},
        }
        run = partial(timed_run, blurred, kernel, truth, preset=setup.preset, **setup.options)
        results = {name: best_of(setup.repeats, partial(run, **options)) for name, options in runs.items()}
        results["maid, no tangent"] = best_of(setup.repeats, partial(_without_tangent, partial(run, **runs["maid"])))
        races += _race(setup, results)
        for name, result in results.items():
            facts, exact = result.metrics, _exact_loss(result, blurred, setup.preset)
            losses = f"{facts['loss_final']:.5f}", f"{exact:.5f}"
            ends.append([setup.name, name, facts["upper_steps"], total_cost(result), *losses, f"{facts['psnr']:.2f}"])

        three = {name: results[name] for name in ("lista", "ift", "maid")}
        histories = {name: results[name].metrics["history"] for name in runs if name != "fixed"}
        title, subject = f"1D deconvolution, {setup.title}", Subject(blurred, truth)
        bands = [side_by_side(subject, three), convergence_band(histories)]
        save_figure(folder / f"1d-{setup.name}.png", title, bands)
        matrices = [kernel_change(subject, *item) for item in three.items()]
        save_figure(folder / f"1d-{setup.name}-matrices.png", title, matrices)
    race_table = table(["setup", "rival", "loss to reach", "the rival", *_OURS.values()], races)
    end_table = table(["setup", "method", "steps", "cost", "logged loss", "exact loss", "PSNR"], ends)
    return f"Costs are CPU seconds and lower iterations.\n\n{race_table}\n{end_table}"
