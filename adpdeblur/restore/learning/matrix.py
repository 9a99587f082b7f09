"""The paper's 1D problem, in which every entry of the blur's matrix is learned."""

from dataclasses import replace

from adpdeblur.bilevel.matrix_whitening import MatrixWhitening
from adpdeblur.bilevel.outcome import History
from adpdeblur.errors import InputError
from adpdeblur.estimate.holes import filled
from adpdeblur.estimate.observation import Observation
from adpdeblur.guide.crops import Crops
from adpdeblur.operators.blur import Blur, Dense
from adpdeblur.operators.matrix import Matrix, convolution_matrix
from adpdeblur.restore.learning.plan import Learned, Learning
from adpdeblur.restore.priors.base import Prior
from adpdeblur.solvers.lower import LowerProblem

MOST_SAMPLES = 2048  # the matrix then has 32 MB, and every lower iteration reads it twice


def as_matrix(blur: Blur, shape: tuple[int, ...], preset: str) -> Dense:
    """For an input of this shape."""
    option = f"--preset {preset}" if preset.startswith("paper-1d") else "--operator matrix"
    if len(shape) != 1:
        raise InputError(f"{option} is for 1D signals: leave it out for a picture, or use --preset paper.")
    if shape[0] > MOST_SAMPLES:
        raise InputError(
            f"{option} learns an N×N matrix, so it takes at most {MOST_SAMPLES:,} samples, not {shape[0]:,}: "
            f"leave it out to learn a kernel, or add --region 0,0,{MOST_SAMPLES},1."
        )
    return Dense(convolution_matrix(blur.kernel.flatten(), shape[0])[None])


def adapted_matrix(blur: Dense, observation: Observation, prior: Prior, plan: Learning, history: History) -> Learned:
    """B is unconstrained: unlike a kernel, it may change its sums."""
    matrix, sigma = blur.parameter, observation.noise.sigma
    values, weights = (part.to(matrix) for part in observation.crops([observation.box]))
    data, operator = filled(values, weights), Matrix(matrix)
    regulariser, start, *_ = prior.build(Crops(data, weights, operator, blur.kernel, sigma))
    plan = replace(plan, window=0, beta=prior.beta(learned=False) if plan.beta is None else plan.beta)
    problem = plan.problem(LowerProblem(operator, data, weights, regulariser), matrix, sigma, prior)
    if plan.whiten and plan.adapts:
        problem = replace(problem, coordinates=MatrixWhitening(problem, start))
    theta, x, stop, proved, _ = plan.run(problem, start, prior, history)
    return Learned(Dense(problem.parameter(theta)), stop, proved, x[0])
