"""Gradient descent with a fixed step and a fixed number of lower iterations: the driver of IFT and LISTA."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from adpdeblur.bilevel.outcome import History, Outcome, Stop
from adpdeblur.operators.norms import dot

_MOST_HALVINGS = 40


class Evaluation(NamedTuple):
    """The loss and its approximate gradient at θ, with what warm-starts the next one."""

    theta: Tensor
    x: Tensor
    error: float  # the ε that the iterations happened to reach
    loss: float
    gradient: Tensor
    adjoint: Tensor | None = None


# From θ and the warm starts of x and of the adjoint. It adds its work to the history's counts.
Evaluate = Callable[[Tensor, Tensor, Tensor | None, History], Evaluation]


@dataclass(frozen=True)
class DescentSettings:
    step: float = 0.1
    max_steps: int = 100
    tolerance: float = 0.0  # stop when a step changes the loss by less than this share


def _overshoots(here: Evaluation, there: Evaluation) -> bool:
    """A small rise alone proves nothing, since an unfinished lower solve moves the loss too."""
    turned = float(dot(here.gradient, there.gradient)) < 0
    sound = there.loss <= 2 * here.loss and bool(there.gradient.isfinite().all())
    return not sound or (turned and there.loss > here.loss)


def descend(evaluate: Evaluate, theta: Tensor, x: Tensor, settings: DescentSettings, history: History) -> Outcome:
    """The step never grows. It is halved only where keeping it would diverge, and nothing certifies a decrease."""
    step = settings.step
    here = evaluate(theta, x, None, history)
    if not history.entries:
        history.record(here.loss, here.error, step, float(here.gradient.norm()))
    for _ in range(settings.max_steps):
        for _ in range(_MOST_HALVINGS):
            there = evaluate(here.theta - step * here.gradient, here.x, here.adjoint, history)
            if not _overshoots(here, there):
                break
            step /= 2
        else:
            return Outcome(here.theta, here.x, Stop.NO_DESCENT)
        history.record(there.loss, there.error, step, float(here.gradient.norm()))
        if abs(here.loss - there.loss) < settings.tolerance * here.loss:
            return Outcome(there.theta, there.x, Stop.SETTLED)
        here = there
    return Outcome(here.theta, here.x, Stop.MAX_STEPS)
