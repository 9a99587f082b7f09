"""The training loop of every network, with validation, checkpoints and resume."""

import json
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

from adpdeblur.errors import InputError
from adpdeblur.models.weights import read_tensors, save_network, write_tensors
from adpdeblur.progress import Progress, Report, silent
from adpdeblur.training.guide import guide_task
from adpdeblur.training.library import Library, read_library
from adpdeblur.training.optimisers import EVERY, Optimisers, Task, with_penalty
from adpdeblur.training.plan import TrainingPlan

_CHECKPOINT = "adpdeblur checkpoint"


def checkpoint_path(output: Path) -> Path:
    return output.with_name(f"{output.name}.checkpoint")


def fit(task: Task, output: Path, plan: TrainingPlan, report: Report) -> list[dict[str, float]]:
    """Writes the weights to `output` at every checkpoint, and returns the validation at each."""
    optimisers = Optimisers(task.network)
    recipe = json.dumps({"steps": plan.steps, "seed": plan.seed, "learning_rate": plan.learning_rate} | task.variant)
    history: list[dict[str, float]] = []
    if plan.resume and checkpoint_path(output).exists():
        tensors, notes = read_tensors(checkpoint_path(output), _CHECKPOINT)
        if notes["recipe"] != recipe:
            raise InputError(f"{checkpoint_path(output)}: made with {notes['recipe']}; give these, or drop --resume.")
        optimisers.restore(tensors)
        history = json.loads(notes["history"])
    elif plan.resume and output.exists():  # with the checkpoint, only the optimisers' moments were lost
        tensors, notes = read_tensors(output, task.kind)
        if notes.get("recipe") == recipe:
            task.network.load_state_dict(tensors)
            history = json.loads(notes["history"])

    last = history[-1] if history else {}
    started = time.process_time() - last.get("cpu_seconds", 0)
    for step in range(int(last.get("step", 0)) + 1, plan.steps + 1):
        progress = (step - 1) / plan.steps
        # Each step has its own seed, so that a resumed run sees the same examples.
        own = partial(task.loss, np.random.default_rng([plan.seed, step]), progress)
        loss = own() if step % EVERY else with_penalty(task.network, own)
        optimisers.step(loss, plan.learning_rate * min(1, step / min(100, plan.steps / 10), (1 - progress) / 0.8))
        report(Progress("training", step, plan.steps, loss=loss.item()))
        if step % plan.checkpoint_every == 0 or step == plan.steps:
            with torch.no_grad():
                history.append({"step": step, **task.validate(), "cpu_seconds": round(time.process_time() - started)})
            notes = {"recipe": recipe, "history": json.dumps(history)}
            save_network(task.network, output, task.kind, notes)
            write_tensors(checkpoint_path(output), _CHECKPOINT, optimisers.tensors(), notes)
    checkpoint_path(output).unlink(missing_ok=True)
    return history


def train(
    folder: Path,
    output: Path,
    plan: TrainingPlan,
    report: Report = silent,
    task_of: Callable[[TrainingPlan, Callable[[], Library]], Task] = guide_task,
) -> dict[str, Any]:
    """On simulations from a folder of sharp pictures. Returns a record of the run."""
    started = time.perf_counter()
    warnings: list[str] = []
    task = task_of(plan, lambda: read_library(folder, np.random.default_rng(plan.seed), report, warnings))
    history = fit(task, output, plan, report)
    return {
        "output": str(output),
        "steps": plan.steps,
        "validation_psnr": history[-1]["validation_psnr"],
        "history": history,
        "warnings": warnings,
        "seconds": time.perf_counter() - started,
    }
