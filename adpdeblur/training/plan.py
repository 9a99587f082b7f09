"""The choices of a training run."""

from dataclasses import dataclass, field
from pathlib import Path

from adpdeblur.errors import InputError


@dataclass(frozen=True)
class TrainingPlan:
    steps: int = field(default=21_000, metadata={"help": "Optimiser steps; the learning rate falls to 0 over them."})
    seed: int = field(default=0, metadata={"help": "Seed of the split, the first weights and the examples."})
    learning_rate: float = field(default=2e-3, metadata={"help": "Peak learning rate."})
    start: Path | None = field(default=None, metadata={"help": "Weights to start from, instead of random ones."})
    adapt: bool = field(default=False, metadata={"help": "Start from the shipped weights."})
    shallow: bool = field(default=False, metadata={"help": "Keep and train only the two stages of --preset fast."})
    resume: bool = field(default=False, metadata={"help": "Go on from the checkpoint beside the output."})
    checkpoint_every: int = field(default=500, metadata={"help": "Steps between validations and checkpoints."})
    device: str = field(default="auto", metadata={"help": "Where to train: auto, cpu or cuda."})
    workers: int | None = field(
        default=None,
        metadata={"help": "Processes that simulate examples. Default: 0, or the spare cores for a GPU."},
    )
    batch: int = field(default=1, metadata={"help": "A factor on the number of new examples in each step."})
    replay: int = field(
        default=0, metadata={"help": "Earlier batches that join each step. A GPU has room for 10 or so."}
    )
    minutes: int | None = field(default=None, metadata={"help": "End after so long, if the steps would take longer."})

    def __post_init__(self) -> None:
        for name, least in dict(steps=1, seed=0, checkpoint_every=1, workers=0, batch=1, replay=0, minutes=1).items():
            if getattr(self, name) is not None and getattr(self, name) < least:
                raise InputError(f"--{name.replace('_', '-')} is {getattr(self, name)}: give {least} or more.")
        if not 0 < self.learning_rate < 1:
            raise InputError(f"--learning-rate is {self.learning_rate}: give a number between 0 and 1, such as 0.001.")
        if self.device not in ("auto", "cpu", "cuda"):
            raise InputError(f"--device is {self.device}: give auto, cpu or cuda.")
        if self.start and self.adapt:
            raise InputError("--start and --adapt both name the first weights: give one of them.")
