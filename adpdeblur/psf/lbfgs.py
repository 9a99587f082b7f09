"""L-BFGS with a fixed budget of evaluations. Importing torch.optim would take longer than the whole minimisation."""

from collections import deque
from collections.abc import Callable

import torch
from torch import Tensor


def minimise(loss: Callable[[Tensor], Tensor], start: Tensor, evaluations: int, first_step: float) -> Tensor:
    def evaluate(point: Tensor) -> tuple[float, Tensor]:
        with torch.enable_grad():
            point = point.detach().requires_grad_()
            value = loss(point)
            return value.item(), torch.autograd.grad(value, point)[0]

    point, (value, gradient) = start, evaluate(start)
    pairs: deque[tuple[Tensor, Tensor]] = deque(maxlen=10)
    step = -first_step * gradient / (gradient.norm() + 1e-20)
    for _ in range(evaluations - 1):
        new_value, new_gradient = evaluate(point + step)
        if not new_value <= value + 1e-4 * float(gradient @ step):  # Armijo's rule, written so that NaN fails it
            step = step / 3
            continue
        if step @ (new_gradient - gradient) > 1e-12:
            pairs.append((step, new_gradient - gradient))
        point, value, gradient = point + step, new_value, new_gradient
        step = -_inverse_hessian_times(gradient, pairs) if pairs else -2 * step.norm() * gradient / gradient.norm()
    return point


def _inverse_hessian_times(vector: Tensor, pairs: deque[tuple[Tensor, Tensor]]) -> Tensor:
    shares = []
    for step, change in reversed(pairs):
        shares.append(step @ vector / (step @ change))
        vector = vector - shares[-1] * change
    step, change = pairs[-1]
    vector = vector * (step @ change / (change @ change))
    for (step, change), share in zip(pairs, reversed(shares), strict=True):
        vector = vector + (share - change @ vector / (step @ change)) * step
    return vector
