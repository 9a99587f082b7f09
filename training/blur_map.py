"""The blur-map network's examples and loss."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor
from torch.nn import functional

from adpdeblur.kernels.description import length_of
from adpdeblur.models.blur_map import CELL, KIND, BlurMapNetwork
from adpdeblur.models.dictionary import SHAKES, WITH_KERNELS, atom_amplitudes, scene_amplitudes
from adpdeblur.models.layers import randomise
from adpdeblur.models.weights import read_tensors
from adpdeblur.operators.colour import to_opponent
from adpdeblur.training.library import Library
from adpdeblur.training.optimisers import in_mixed_precision
from adpdeblur.training.plan import TrainingPlan
from adpdeblur.training.simulator.scenes import Scenes
from adpdeblur.training.simulator.shots import Shot, take_shot
from adpdeblur.training.task import Task

_KINDS = dict(none=13, spot=4, defocus=13, tilt=15, depths=31, lens=3, streak=8, shake=15, turn=2, moving=8)
# The patches in a batch, and their side. A patch shows one or two blurs, so many small ones teach fastest. Only large
# ones hold a long shake, a wide disk, or enough of a pattern to tell it from a ghost.
_SHAPES = ((7, 128), (7, 128), (4, 192), (3, 240), (2, 320))
_FLOOR = 7e-5  # a squared error that nobody sees
_LOCAL_WEIGHT, _OF_LABELS = 0.3, 0.3


class Batch(NamedTuple):
    blurred: Tensor  # both pictures are in opponent colours
    sharp: Tensor
    labels: Tensor  # (B, atoms, H / CELL, W / CELL): probabilities


def nearest_atoms(kernel: np.ndarray, is_shake: bool = False) -> Tensor:
    """A probability for each atom, by its inverse distance from a kernel (h, w)."""
    if is_shake:
        distances = (torch.tensor(SHAKES) / length_of(kernel)).log().abs()
    else:
        distances = (atom_amplitudes() - scene_amplitudes(kernel)).norm(dim=1)
    chances = (-4 * (distances + 0.1).log()).softmax(0)
    return functional.pad(chances, (WITH_KERNELS, 0) if is_shake else (0, len(SHAKES)))


def _label(shot: Shot) -> Tensor:
    atoms = torch.stack([nearest_atoms(kernel, shot.kind in ("shake", "turn")) for kernel in shot.blur.kernels])
    return torch.einsum("kr,khw->rhw", atoms, functional.avg_pool2d(shot.blur.shares, CELL))


def random_batch(scenes: Scenes, rng: Generator, count: int, side: int) -> Batch:
    shots = [take_shot(scenes, rng, side, _KINDS) for _ in range(count)]
    blurred = to_opponent(torch.stack([shot.values for shot in shots]))
    sharp = to_opponent(torch.stack([shot.sharp for shot in shots]))
    return Batch(blurred, sharp, torch.stack([_label(each) for each in shots]))


def _draw(scenes: Scenes, factor: int, rng: Generator) -> Batch:
    count, side = _SHAPES[rng.integers(len(_SHAPES))]
    return random_batch(scenes, rng, factor * count, side)


def _losses(network: BlurMapNetwork, batch: Batch) -> tuple[Tensor, Tensor]:
    """The squared error at each pixel, and the cross-entropy of the blur map."""
    restored, logits = in_mixed_precision(network, batch.blurred)
    return (restored - batch.sharp).square().mean(1), functional.cross_entropy(logits.contiguous(), batch.labels)


def blur_map_task(plan: TrainingPlan, library: Callable[[], Library]) -> Task[Batch]:
    with torch.random.fork_rng():
        torch.manual_seed(plan.seed)
        network = BlurMapNetwork()
        randomise(network)
    if plan.start:
        network.load_state_dict(read_tensors(plan.start, KIND)[0])
    scenes, held_out = library()
    rng = np.random.default_rng(plan.seed)
    validation = [random_batch(held_out, rng, 3, 256) for _ in range(min(50, plan.steps))]

    def loss(batch: Batch) -> Tensor:
        errors, entropy = _losses(network, batch)
        whole = (errors.mean((1, 2)) + _FLOOR).log().mean()
        local = (functional.avg_pool2d(errors, 16) + _FLOOR).log().mean()
        return whole.lerp(local, _LOCAL_WEIGHT) + _OF_LABELS * entropy

    def validate(batches: list[Batch]) -> dict[str, float]:
        errors, entropies = zip(*(_losses(network, batch) for batch in batches), strict=True)
        psnr = -10 * (torch.cat(errors).mean((1, 2)) + _FLOOR).log10().mean()
        return {"validation_psnr": float(psnr), "validation_entropy": float(torch.stack(entropies).mean())}

    return Task(network, KIND, partial(_draw, scenes, plan.batch), loss, validation, validate)
