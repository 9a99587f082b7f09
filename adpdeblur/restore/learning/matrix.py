"""The paper's 1D problem, in which every entry of the blur's matrix is learned."""

from dataclasses import dataclass, replace

from torch import Tensor

from adpdeblur.bilevel.matrix_whitening import MatrixWhitening
from adpdeblur.bilevel.outcome import History
from adpdeblur.errors import InputError
from adpdeblur.estimate.holes import filled
from adpdeblur.estimate.observation import Observation
from adpdeblur.guide.making import Crops
from adpdeblur.operators.matrix import Matrix, convolution_matrix
from adpdeblur.restore.learning.plan import Learned, Learning
from adpdeblur.restore.priors.base import Prior
from adpdeblur.solvers.lower import LowerProblem

MOST_SAMPLES = 2048  # the matrix then has 32 MB, and every lower iteration reads it twice


@dataclass(frozen=True)
class MatrixBlur:
    """B is unconstrained: unlike a kernel, it may change its sums."""

    parameter: Tensor  # (1, N, N)

    @classmethod
    def of(cls, kernel: Tensor, shape: tuple[int, ...], preset: str) -> "MatrixBlur":
        option = f"--preset {preset}" if preset.startswith("paper-1d") else "--operator matrix"
        if len(shape) != 1:
            raise InputError(f"{option} is for 1D signals: leave it out for a picture, or use --preset paper.")
        if shape[0] > MOST_SAMPLES:
            raise InputError(
                f"{option} learns an N×N matrix, so it takes at most {MOST_SAMPLES:,} samples, not {shape[0]:,}: "
                f"leave it out to learn a kernel, or add --region 0,0,{MOST_SAMPLES},1."
            )
        return cls(convolution_matrix(kernel.flatten(), shape[0])[None])

    def kernel_of(self, parameter: Tensor) -> Tensor:
        return parameter[:, :, parameter.shape[2] // 2]

    def adapted(self, observation: Observation, prior: Prior, plan: Learning, history: History) -> Learned:
        matrix, sigma = self.parameter, observation.noise.sigma
        values, weights = (part.to(matrix) for part in observation.crops([observation.box]))
        data = filled(values, weights)
        regulariser, start, *_ = prior.build(Crops(data, weights, self.kernel_of(matrix), sigma))
        plan = replace(plan, window=0, beta=prior.beta(learned=False) if plan.beta is None else plan.beta)
        problem = plan.problem(LowerProblem(Matrix(matrix), data, weights, regulariser), matrix, sigma, prior)
        if plan.whiten and plan.adapts:
            problem = replace(problem, coordinates=MatrixWhitening(problem, start))
        theta, x, stop, proved = plan.run(problem, start, prior, history)
        return Learned(problem.parameter(theta), stop, proved, x[0])
