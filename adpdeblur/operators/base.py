"""What the solvers need of a forward model, and the inner product and norm that they measure in."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Self

import torch
from torch import Tensor

from adpdeblur.errors import InputError

_POWER_ITERATIONS = 10


def dot(first: Tensor, second: Tensor) -> Tensor:
    """The inner product of two whole tensors."""
    return torch.dot(first.reshape(-1), second.reshape(-1))


def rms(x: Tensor) -> float:
    """Root mean square: the norm in which accuracies are stated, so that they mean the same at every size."""
    x = x.detach()
    return (float(dot(x, x)) / x.numel()) ** 0.5


def require_tensors(**arguments: object) -> None:
    """Raises unless all are tensors of finite real numbers, in one type."""
    types = {}
    for name, value in arguments.items():
        if not isinstance(value, Tensor):
            kind = "a NumPy array" if type(value).__module__ == "numpy" else f"of type {type(value).__name__}"
            raise InputError(f"`{name}` is {kind}: give a tensor, such as torch.tensor({name}, dtype=torch.float64).")
        if not value.is_floating_point():
            raise InputError(f"`{name}` is {value.dtype}: give floats, such as {name}.double().")
        if not value.isfinite().all():
            raise InputError(f"`{name}` holds NaN or infinity: give finite numbers.")
        types[name] = value.dtype
    if len(set(types.values())) > 1:
        listing = ", ".join(f"`{name}` is {dtype}" for name, dtype in types.items())
        raise InputError(f"{listing}: give them one type, best with .double().")


class Operator(ABC):
    """x ↦ T(b, x), linear in x and in its parameter b. B is that map for a fixed b.

    A subclass gives `__call__`, `adjoint` and `squared_norm`. If it keeps anything that it computed from b, it
    overrides `with_parameter` too.
    """

    def __init__(self, parameter: Tensor) -> None:
        self.parameter = parameter

    @abstractmethod
    def __call__(self, x: Tensor) -> Tensor:
        """B x."""

    @abstractmethod
    def adjoint(self, y: Tensor) -> Tensor:
        """Bᵀ y."""

    @property
    @abstractmethod
    def squared_norm(self) -> float:
        """The largest eigenvalue of BᵀB, or a bound above it."""

    def check_data(self, data: Tensor) -> None:  # noqa: B027 (an operator need not check anything)
        """Raises `InputError` if B x cannot have the shape of `data`."""

    def with_parameter(self, parameter: Tensor) -> Self:
        """The same kind of map for another b."""
        other = copy.copy(self)
        other.parameter = parameter
        return other

    def parameter_gradient(self, x: Tensor, y: Tensor) -> Tensor:
        """∇_b ⟨T(b, x), y⟩."""
        with torch.enable_grad():
            variable = self.parameter.detach().requires_grad_()
            return torch.autograd.grad(self.with_parameter(variable)(x), variable, y)[0]

    def misfit_gradient(self, weights: Tensor, data: Tensor) -> Callable[[Tensor], Tensor]:
        """x ↦ BᵀW²(B x − y)."""
        return lambda x: self.adjoint(weights * (weights * (self(x) - data)))

    @property
    def gain(self) -> Tensor | None:
        """BᵀB at each frequency, if a convolution is near it. It preconditions the solvers."""
        return None


def _noise_like(x: Tensor, seed: int) -> Tensor:
    return torch.randn(x.shape, generator=torch.Generator().manual_seed(seed), device="cpu").to(x)


@torch.no_grad()
def check_adjoint(operator: Operator, x: Tensor) -> float:
    """The dot-product test, ⟨B u, v⟩ = ⟨u, Bᵀv⟩, on seeded random u of the shape and type of x.

    Returns the mismatch over ‖B u‖ ‖v‖, and raises `InputError` if that is more than rounding explains.
    """
    require_tensors(x=x)
    name, u = type(operator).__name__, _noise_like(x, 0)
    forward = operator(u)
    require_tensors(**{f"{name}(x)": forward})
    worst = 0.0
    for v in (forward, _noise_like(forward, 1)):  # the first shows a slight error throughout, the second any other
        back = operator.adjoint(v)
        require_tensors(**{f"{name}.adjoint(y)": back})
        if back.shape != u.shape:
            raise InputError(f"{name}.adjoint returns the shape {tuple(back.shape)}: give that of x, {tuple(u.shape)}.")
        left, right = (float((a * b).sum()) for a, b in ((forward, v), (u, back)))
        mismatch = abs(left - right) / (float(forward.norm() * v.norm()) or 1.0)
        if mismatch > max(100 * torch.finfo(x.dtype).eps, 1e-9):
            raise InputError(
                f"{name}.adjoint is not the adjoint: ⟨B u, v⟩ is {left:.9g}, but ⟨u, Bᵀv⟩ is {right:.9g}. "
                "Check the kernel's flip, the borders and any factor."
            )
        worst = max(worst, mismatch)
    return worst


@torch.no_grad()
def check_squared_norm(operator: Operator, x: Tensor) -> None:
    """Raises `InputError` if power iteration, on tensors like x, finds more than `squared_norm`."""
    u, found = _noise_like(x, 0), 0.0
    for _ in range(_POWER_ITERATIONS):
        u = operator.adjoint(operator(u / (rms(u) or 1.0)))
        found = rms(u)
    if not found <= 1.001 * operator.squared_norm:
        raise InputError(
            f"{type(operator).__name__}.squared_norm is {operator.squared_norm:.4g}, "
            f"but ‖B‖² is at least {found:.4g}: give a bound above it."
        )
