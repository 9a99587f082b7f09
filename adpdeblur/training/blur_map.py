"""Trains the network that maps a local blur: `python -m adpdeblur.training.blur_map FOLDER OUTPUT STEPS`."""

import sys
from pathlib import Path

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor
from torch.nn import functional

from adpdeblur.estimate.blur_map import KIND, Mapper, clues
from adpdeblur.guide.layers import Convolution
from adpdeblur.guide.weights import write_tensors
from adpdeblur.kernels import describe
from adpdeblur.operators.colour import to_opponent
from adpdeblur.progress import silent
from adpdeblur.training import faults
from adpdeblur.training.camera import Camera, Processing, jpeg
from adpdeblur.training.library import LARGEST_PATCH, read_library
from adpdeblur.training.optimisers import Optimisers
from adpdeblur.training.random_kernels import log_uniform, misjudged, random_kernel, resized
from adpdeblur.training.scenes import Scenes

_BATCH, _RATE = 8, 3e-3
_RIM = 16  # cut off, with what the periodic blur wrapped around
_EVEN = 0.008  # what a mistake costs where the blur changes nothing


def _scene(scenes: Scenes, rng: Generator) -> Tensor:
    patch = torch.from_numpy(scenes.patch(rng, LARGEST_PATCH))
    return functional.pad(patch, [_RIM] * 4, "reflect")


def _layers(front: Tensor, back: Tensor, kernel: np.ndarray, rng: Generator) -> tuple[Tensor, Tensor]:
    """The blurred light, and the share of it that came through the kernel."""
    other = resized(kernel, max(rng.uniform(-0.8, 0.4), 0.01))
    true = misjudged(kernel, 0.4, rng) if rng.random() < 0.6 else kernel
    if (kind := rng.random()) < 0.25:
        return faults.blurred(back, true if kind < 0.17 else other), torch.full_like(back[:1], kind < 0.17)
    subject = faults.region(back.shape[-1], rng, 1, widths=(8, 45))
    moves = kind < 0.62
    near, far = (true, other) if moves else (other, true)
    cover = faults.blurred(subject, near)
    light = faults.blurred(subject * front, near) + (1 - cover) * faults.blurred(back, far)
    return light, cover if moves else 1 - cover


def _example(scenes: Scenes, rng: Generator) -> Tensor:
    """The clues, then the truth and the cost of a mistake."""
    while describe(kernel := random_kernel(rng))["extent"][0] < 3.5:
        pass
    camera, back = Camera.random(rng) if rng.random() < 0.5 else Camera(), _scene(scenes, rng)
    front = _scene(scenes, rng) if rng.random() < 0.8 else back
    light, share = _layers(camera.light(front), camera.light(back), kernel, rng)
    clean, sigma = camera.values(light), log_uniform(rng, 0.001, 0.025)
    picture = (clean + sigma * torch.from_numpy(rng.standard_normal(clean.shape, np.float32))).clamp(0, 1)
    if rng.random() < 0.4:
        picture = Processing.random(rng, sigma)(picture).clamp(0, 1)
    if rng.random() < 0.4:
        picture = jpeg(picture, rng, worst=70)
    if rng.random() < 0.12:
        picture = picture.mean(0).expand(3, -1, -1)
    cost = (clean - faults.blurred(clean, kernel)).abs().mean(0, keepdim=True)
    cost = functional.avg_pool2d(cost, 5, 1, 2).clamp(max=0.04) / _EVEN + 1
    inner = np.s_[:, _RIM:-_RIM, _RIM:-_RIM]
    answers = functional.avg_pool2d(torch.cat([(share > 0.9).float(), cost])[inner], 2)
    return torch.cat([clues(to_opponent(picture[inner]), torch.from_numpy(kernel).float()), answers])


def _loss(mapper: Mapper, batch: Tensor) -> Tensor:
    return functional.binary_cross_entropy_with_logits(mapper(batch[:, :-2]), batch[:, -2:-1], batch[:, -1:])


def train(folder: Path, output: Path, steps: int) -> None:
    rng = np.random.default_rng(0)
    torch.manual_seed(0)
    mapper = Mapper()
    for module in mapper.modules():
        if isinstance(module, Convolution):
            module.weight.detach().normal_(0, module.spread)
    optimisers, (scenes, held_out) = Optimisers(mapper), read_library(folder, rng, silent, [])
    validation = torch.stack([_example(held_out, rng) for _ in range(min(96, steps))])
    waiting: list[Tensor] = []
    for step in range(1, steps + 1):
        while len(waiting) < min(100 * _BATCH, _BATCH * steps):
            example = _example(scenes, rng)
            waiting += [example, example.mT, example.flip(1, 2)]  # it costs more than a step on it
        batch = torch.stack([waiting.pop(rng.integers(len(waiting))) for _ in range(_BATCH)])
        optimisers.step(_loss(mapper, batch), _RATE * min(1, step / 100, (1 - (step - 1) / steps) / 0.8))
        if step % 500 == 0 or step == steps:
            with torch.no_grad():
                print(f"step {step}: validation loss {_loss(mapper, validation):.4f}", flush=True)
            write_tensors(output, KIND, {name: each.half() for name, each in mapper.state_dict().items()}, {})


if __name__ == "__main__":
    train(Path(sys.argv[1]), Path(sys.argv[2]), int(sys.argv[3]))
