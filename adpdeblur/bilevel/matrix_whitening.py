"""Whitened coordinates for a dense matrix."""

import torch
from torch import Tensor

from adpdeblur.bilevel.adp import AdpProblem

_RIDGE = 0.1  # of the largest curvature; it stands for the terms that the residual brings in


class MatrixWhitening:
    """S = G^(−1/2), acting on the columns of θ.

    A change Δ of B moves the upper misfit by about −W Δ x, with W = A H⁻¹ Bᵀ and H the lower Hessian. So
    G = 2 weight ‖x‖² WᵀW bounds the Gauss-Newton matrix, and is exact for the Δ = u xᵀ that dominate the gradient.
    """

    def __init__(self, problem: AdpProblem, x: Tensor) -> None:
        lower = problem.first
        identity = torch.eye(x.shape[-1], dtype=x.dtype, device=x.device)
        hessian = lower.hessian(lower.regulariser.around(x))(identity[:, None]).flatten(1)
        seen = lower.weights.reshape(-1, 1) * lower.operator.parameter[0]
        sensitivity = seen @ torch.linalg.solve(hessian + 1e-12 * identity, seen.T)  # W, as B starts at A
        if problem.learned:  # then Δ x also enters the misfit directly
            sensitivity = identity - sensitivity
        values, vectors = torch.linalg.eigh(sensitivity)
        size = 2 * problem.weight * float(x.square().sum())
        curvature = size * (values.square() + _RIDGE) + 2 * problem.beta + 1e-12
        self.root = vectors * curvature.rsqrt() @ vectors.T

    def change(self, theta: Tensor) -> Tensor:
        return self.root @ theta

    pull_back = change
