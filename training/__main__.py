"""Trains the networks that `adpdeblur train` does not: `python -m training --help`."""

from dataclasses import replace
from pathlib import Path

import typer

from adpdeblur.jobs.process import available_cores, keep_freed_memory
from adpdeblur.progress import silent
from adpdeblur.training.loop import fit, train
from adpdeblur.training.plan import TrainingPlan
from training.blur_map import blur_map_task
from training.judge import judge_task
from training.judge_examples import write_examples

app = typer.Typer(add_completion=False)


@app.callback()
def _commands() -> None:
    """Each run starts from random weights, or goes on from the checkpoint beside its output if there is one."""
    keep_freed_memory()


@app.command()
def blur_map(
    folder: Path,
    output: Path,
    steps: int = 60_000,
    learning_rate: float = 1.5e-3,
    start: Path | None = None,
    seed: int = 0,
    device: str = "auto",
    workers: int | None = None,
    batch: int = 1,
    replay: int = 0,
    minutes: int | None = None,
) -> None:
    """Train the blur-map network on a folder of sharp photographs. The options are those of `adpdeblur train`."""
    plan = TrainingPlan(steps, seed, learning_rate, start, resume=True, device=device, workers=workers)
    plan = replace(plan, batch=batch, replay=replay, minutes=minutes)
    typer.echo(train(folder, output, plan, task_of=blur_map_task)["history"][-1])


@app.command()
def judge(
    folder: Path,
    output: Path,
    steps: int = 22_000,
    learning_rate: float = 1.5e-3,
    start: Path | None = None,
    searches: int = 3600,
    quick: int = 48_000,
    device: str = "auto",
    workers: int | None = None,
    batch: int = 1,
    minutes: int | None = None,
) -> None:
    """Train the judge on a folder of sharp photographs.

    Its examples are made first, with the shipped weights of the other networks, and are kept in OUTPUT.examples.
    """
    plan = TrainingPlan(steps, 0, learning_rate, start, resume=True, checkpoint_every=1000, device=device)
    plan = replace(plan, workers=workers, batch=batch, minutes=minutes)
    examples = output.with_suffix(".examples")
    write_examples(folder, examples, searches, quick, workers or available_cores())
    typer.echo(fit(judge_task(plan, examples), output, plan, silent)[-1])


if __name__ == "__main__":
    app()
