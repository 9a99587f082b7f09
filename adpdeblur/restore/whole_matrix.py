"""The paper's 1D problem, in which every entry of the blur's matrix is learned."""

from dataclasses import replace

import torch
from torch import Tensor

from adpdeblur.bilevel.coordinates import Plain
from adpdeblur.bilevel.matrix_whitening import MatrixWhitening
from adpdeblur.bilevel.outcome import History
from adpdeblur.errors import InputError
from adpdeblur.estimate.holes import filled
from adpdeblur.estimate.noise import Noise
from adpdeblur.estimate.scene import Scene
from adpdeblur.operators.convolution import Frame
from adpdeblur.operators.matrix import Matrix, convolution_matrix
from adpdeblur.restore.learning import METHODS, Learned, upper_level
from adpdeblur.restore.lower_level import REGULARISERS, LowerLevel, Observation
from adpdeblur.restore.settings import Settings
from adpdeblur.solvers.lower import LowerProblem

MOST_SAMPLES = 2048  # the matrix then has 32 MB, and every lower iteration reads it twice


def first_matrix(kernel: Tensor, shape: tuple[int, ...], settings: Settings) -> Tensor:
    """A, as (1, N, N), for an input of this shape."""
    option = f"--preset {settings.preset}" if settings.preset.startswith("paper-1d") else "--operator matrix"
    if len(shape) != 1:
        raise InputError(f"{option} is for 1D signals: leave it out for a picture, or use --preset paper.")
    if shape[0] > MOST_SAMPLES:
        raise InputError(
            f"{option} learns an N×N matrix, so it takes at most {MOST_SAMPLES:,} samples, not {shape[0]:,}: "
            f"leave it out to learn a kernel, or add --region 0,0,{MOST_SAMPLES},1."
        )
    return convolution_matrix(kernel.flatten(), shape[0])[None]


def learn_matrix(scene: Scene, matrix: Tensor, noise: Noise, settings: Settings, history: History) -> Learned:
    """B is unconstrained: unlike a kernel, it may change its sums."""
    values, mask = (part.to(matrix) for part in scene.crops([scene.box]))
    data, middle_row = filled(values, mask), matrix[:, matrix.shape[1] // 2, None]
    regulariser, start = REGULARISERS[settings.regulariser](Observation(data, mask, middle_row, noise, False), settings)
    unpadded = Frame(scene.box.shape, scene.box.shape, (0, 0))
    level = LowerLevel(LowerProblem(Matrix(matrix), data, mask, regulariser), start, unpadded, opponent=False)

    problem = upper_level(level, matrix, noise.sigma, replace(settings, whiten=False, upper_kernel="given"))
    problem = replace(problem, learned=settings.upper_kernel == "learned")
    whiten = settings.whiten and settings.method != "fixed"
    problem = replace(problem, coordinates=MatrixWhitening(problem, start) if whiten else Plain())
    plan = replace(settings, window=0).with_rms_accuracies(start.numel())
    theta, x, stop = METHODS[settings.method](problem, torch.zeros_like(matrix), start, plan, history)
    return Learned(problem.parameter(theta), stop, regulariser.certified, x[0])
