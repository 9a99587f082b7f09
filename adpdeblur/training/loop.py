"""The training loop of every network, with validation, checkpoints and resume."""

import json
import math
from collections.abc import Callable
from functools import partial
from pathlib import Path
from time import monotonic, process_time
from typing import Any

import numpy as np
import torch

from adpdeblur.errors import InputError
from adpdeblur.models.weights import read_tensors, save_network, write_tensors
from adpdeblur.progress import Progress, Report, silent
from adpdeblur.restore.runtime import choose_device
from adpdeblur.training.guide import guide_task
from adpdeblur.training.library import Library, read_library
from adpdeblur.training.optimisers import PENALTY_EVERY, Optimisers, with_penalty
from adpdeblur.training.plan import TrainingPlan
from adpdeblur.training.task import Task, move, supply_batches

_CHECKPOINT = "adpdeblur checkpoint"


def checkpoint_path(output: Path) -> Path:
    return output.with_name(f"{output.name}.checkpoint")


def _resume(task: Task[Any], optimisers: Optimisers, output: Path, run: str) -> list[dict[str, float]]:
    """Loads what an interrupted run has left, and returns its history. `run` is the choices that it must share."""
    checkpoint = checkpoint_path(output)
    if checkpoint.exists():
        tensors, notes = read_tensors(checkpoint, _CHECKPOINT)
        if notes["recipe"] != run:
            raise InputError(f"{checkpoint}: made with {notes['recipe']}; give these, or drop --resume.")
        optimisers.restore_moments(tensors)
        weights = {name.removesuffix("/value"): value for name, value in tensors.items() if name.endswith("/value")}
    elif output.exists():  # with the checkpoint, only the optimisers' moments were lost
        weights, notes = read_tensors(output, task.kind)
        if notes.get("recipe") != run:
            return []
    else:
        return []
    task.network.load_state_dict(task.upgrade(weights))
    return json.loads(notes["history"])


def fit(task: Task[Any], output: Path, plan: TrainingPlan, report: Report) -> list[dict[str, float]]:
    """Writes the weights to `output` at every checkpoint, and returns the validation at each."""
    device = choose_device(plan.device)
    optimisers = Optimisers(task.network.to(device))
    held_out = move(task.held_out, device)
    run = json.dumps({"steps": plan.steps, "seed": plan.seed, "learning_rate": plan.learning_rate} | task.variant)
    history = _resume(task, optimisers, output, run) if plan.resume else []

    last = history[-1] if history else {}
    started, cpu_started = monotonic() - last.get("seconds", 0), process_time() - last.get("cpu_seconds", 0)
    allowed = 60 * (plan.minutes or math.inf)
    steps = range(int(last.get("step", 0)) + 1, plan.steps + 1)
    for step, batch in zip(steps, supply_batches(task, plan, steps, device), strict=True):
        batch_loss = partial(task.loss, batch)
        with device:  # for the constants that a loss makes
            loss = batch_loss() if step % PENALTY_EVERY else with_penalty(task.network, batch_loss)
        seconds = monotonic() - started
        left = max(1 - max((step - 1) / plan.steps, seconds / allowed), 0)
        warm_up, decay = step / min(100, plan.steps / 10), left / 0.8
        optimisers.step(loss, plan.learning_rate * min(1, warm_up, decay))
        report(Progress("training", step, plan.steps, loss=loss.item()))
        if step % plan.checkpoint_every == 0 or step == plan.steps or not left:
            with torch.no_grad(), device:
                figures = task.validate(held_out)
            times = {"seconds": round(seconds), "cpu_seconds": round(process_time() - cpu_started)}
            history.append({"step": step, **figures, **times})
            notes = {"recipe": run, "history": json.dumps(history)}
            save_network(task.network, output, task.kind, notes)
            write_tensors(checkpoint_path(output), _CHECKPOINT, optimisers.tensors(), notes)
        if not left:
            break
    checkpoint_path(output).unlink(missing_ok=True)
    return history


def train(
    folder: Path,
    output: Path,
    plan: TrainingPlan,
    report: Report = silent,
    task_of: Callable[[TrainingPlan, Callable[[], Library]], Task[Any]] = guide_task,
) -> dict[str, Any]:
    """On simulations from a folder of sharp pictures. Returns a record of the run."""
    started = monotonic()
    choose_device(plan.device)  # refuses a missing one before the pictures are read
    warnings: list[str] = []
    task = task_of(plan, lambda: read_library(folder, np.random.default_rng(plan.seed), report, warnings))
    history = fit(task, output, plan, report)
    return {
        "output": str(output),
        "steps": history[-1]["step"],
        "validation_psnr": history[-1]["validation_psnr"],
        "history": history,
        "warnings": warnings,
        "seconds": monotonic() - started,
    }
