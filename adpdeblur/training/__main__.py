"""Trains the networks that `adpdeblur train` does not: `python -m adpdeblur.training --help`."""

from pathlib import Path

import typer

from adpdeblur.training.local import local_task
from adpdeblur.training.loop import train
from adpdeblur.training.plan import TrainingPlan

app = typer.Typer(add_completion=False)


@app.callback()
def _commands() -> None:
    """Each run goes on from the checkpoint beside its output, if there is one."""


@app.command()
def local(folder: Path, output: Path, steps: int, learning_rate: float = 8e-4, start: Path | None = None) -> None:
    """Train the local network on a folder of sharp photographs."""
    plan = TrainingPlan(steps, learning_rate=learning_rate, start=start, resume=True)
    typer.echo(train(folder, output, plan, task_of=local_task)["history"][-1])


if __name__ == "__main__":
    app()
