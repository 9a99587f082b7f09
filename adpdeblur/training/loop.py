"""Trains the guide network, with validation, checkpoints and resume."""

import json
import time
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from adpdeblur.errors import InputError
from adpdeblur.guide.network import Doubt, GuideNetwork
from adpdeblur.guide.periodic import PeriodicSolver
from adpdeblur.guide.weights import (
    fast_dtype,
    read_network,
    read_tensors,
    save_network,
    shipped,
    write_tensors,
)
from adpdeblur.operators.tone import ToneCurve
from adpdeblur.progress import Progress, Report, silent
from adpdeblur.training.examples import Batch, random_batch
from adpdeblur.training.library import LARGEST_PATCH, read_library
from adpdeblur.training.optimisers import Optimisers
from adpdeblur.training.plan import TrainingPlan

_CHECKPOINT = "adpdeblur checkpoint"
_EARLY_SHARE = 0.15  # the early exit's weight in the loss of a deep network
_LOCAL_SHARE = 0.5


def _errors(network: GuideNetwork, batch: Batch) -> Tensor:
    """Squared error (exit, example, H, W) of the restored patches."""
    solve = PeriodicSolver(batch.blurred, batch.response, ToneCurve(batch.facts.gamma[:, None, None, None]))
    errors = []
    for guide in network(solve, batch.features, network.exits, fast_dtype(batch.blurred.device)):
        assert guide.unblurred is not None
        restored = solve(guide.picture, guide.weights, guide.trust).x.lerp(batch.blurred, guide.unblurred)
        errors.append((restored - batch.sharp).square().mean(1))
    return torch.stack(errors)


def _loss(network: GuideNetwork, batch: Batch) -> Tensor:
    errors = _errors(network, batch)
    # The logarithm makes this a PSNR; the floor keeps nearly flat patches from ruling it.
    floor = 0.0015 * batch.facts.noise.sqrt()
    whole = (errors.mean((2, 3)) + floor).log()
    # Ripples in a calm place add little to a patch's error, but they are what the eye sees.
    local = (functional.avg_pool2d(errors, 8) + floor[:, None, None] / 2).log().mean((2, 3))
    *early, last = whole.lerp(local, _LOCAL_SHARE * batch.facts.doubt).mean(1)
    return last + _EARLY_SHARE * sum(early)


def _first_network(plan: TrainingPlan) -> GuideNetwork:
    if plan.start or plan.adapt:
        network = read_network(plan.start or shipped(plan.shallow, doubting=True))
    else:
        with torch.random.fork_rng():
            torch.manual_seed(plan.seed)
            network = GuideNetwork()
            network.initialise()
    if plan.shallow:
        network.cut_short()
    network.doubt = network.doubt or Doubt(len(network.stages))
    return network


def _batch_shape(progress: float) -> tuple[int, int]:
    """Many small patches teach fastest; large ones at the end teach what is far from any border."""
    return (8, 64) if progress < 0.6 else (5, 96) if progress < 0.92 else (4, LARGEST_PATCH)


def checkpoint_path(output: Path) -> Path:
    return output.with_name(f"{output.name}.checkpoint")


def train(folder: Path, output: Path, plan: TrainingPlan, report: Report = silent) -> dict[str, Any]:
    """Writes the weights to `output` at every checkpoint, and returns a record of the run."""
    started = time.perf_counter()
    network = _first_network(plan)
    optimisers = Optimisers(network)
    shallow = {"shallow": True} if len(network.exits) == 1 else {}
    recipe = json.dumps({"steps": plan.steps, "seed": plan.seed, "learning_rate": plan.learning_rate, **shallow})
    history: list[dict[str, float]] = []
    if plan.resume and checkpoint_path(output).exists():
        tensors, notes = read_tensors(checkpoint_path(output), _CHECKPOINT)
        if notes["recipe"] != recipe:
            raise InputError(f"{checkpoint_path(output)}: made with {notes['recipe']}; give these, or drop --resume.")
        optimisers.restore(tensors)
        history = json.loads(notes["history"])

    warnings: list[str] = []
    rng = np.random.default_rng(plan.seed)
    scenes, held_out = read_library(folder, rng, report, warnings)
    validation = [random_batch(held_out, rng, 4, 96) for _ in range(min(16, plan.steps))]
    for step in range(int(history[-1]["step"]) + 1 if history else 1, plan.steps + 1):
        progress = (step - 1) / plan.steps
        # Each step has its own seed, so that a resumed run sees the same examples.
        batch = random_batch(scenes, np.random.default_rng([plan.seed, step]), *_batch_shape(progress))
        loss = _loss(network, batch)
        optimisers.step(loss, plan.learning_rate * min(1, step / min(100, plan.steps / 10), (1 - progress) / 0.8))
        report(Progress("training", step, plan.steps, loss=loss.item()))
        if step % plan.checkpoint_every == 0 or step == plan.steps:
            with torch.no_grad():
                errors = torch.cat([_errors(network, batch).mean((2, 3)) for batch in validation], 1)
            scores = (-10 * errors.log10().mean(1)).tolist()
            history.append({"step": step, "validation_psnr": scores[-1], "validation_psnr_fast": scores[0]})
            notes = {"recipe": recipe, "history": json.dumps(history)}
            save_network(network, output, notes)
            write_tensors(checkpoint_path(output), _CHECKPOINT, optimisers.tensors(), notes)
    checkpoint_path(output).unlink(missing_ok=True)
    return {
        "output": str(output),
        "steps": plan.steps,
        "validation_psnr": history[-1]["validation_psnr"],
        "history": history,
        "warnings": warnings,
        "seconds": time.perf_counter() - started,
    }
