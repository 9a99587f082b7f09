"""Trains the networks that `adpdeblur train` does not: `python -m training --help`."""

from pathlib import Path

import typer

from adpdeblur.progress import silent
from adpdeblur.training.loop import fit, train
from adpdeblur.training.plan import TrainingPlan
from training.blur_map import blur_map_task
from training.judge import judge_task
from training.judge_examples import write_examples

app = typer.Typer(add_completion=False)


@app.callback()
def _commands() -> None:
    """Each run goes on from the checkpoint beside its output, if there is one."""


@app.command()
def blur_map(folder: Path, output: Path, steps: int, learning_rate: float = 8e-4, start: Path | None = None) -> None:
    """Train the blur-map network on a folder of sharp photographs."""
    plan = TrainingPlan(steps, learning_rate=learning_rate, start=start, resume=True)
    typer.echo(train(folder, output, plan, task_of=blur_map_task)["history"][-1])


@app.command()
def examples(folder: Path, output: Path, count: int, first: int = 0, quick: bool = False) -> None:
    """Make examples for the judge from a folder of sharp photographs, with the shipped guide and blur-map network."""
    write_examples(folder, output, range(first, first + count), quick)


@app.command()
def judge(examples: Path, output: Path, steps: int, learning_rate: float = 1.5e-3, start: Path | None = None) -> None:
    """Train the judge on a folder of its examples."""
    plan = TrainingPlan(steps, learning_rate=learning_rate, start=start, resume=True, checkpoint_every=1000)
    typer.echo(fit(judge_task(plan, examples), output, plan, silent)[-1])


if __name__ == "__main__":
    app()
