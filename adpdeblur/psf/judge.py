"""A perceptron that rates each candidate by what undoing it would gain. It has learned that from simulated cameras."""

import math
from functools import cache
from pathlib import Path

import torch
from torch import Tensor, nn

from adpdeblur.networks.files import read_tensors
from adpdeblur.psf.candidates import Candidate, noise_of
from adpdeblur.psf.trial import SIGNS

SHIPPED, KIND = Path(__file__).with_name("judge.safetensors"), "adpdeblur judge"
_KINDS = ("none", "gaussian", "disk", "streak", "free-form")
_CLUES, _HIDDEN = len(_KINDS) + 9 + SIGNS, 16
_FURTHEST = 3.5  # standard deviations from the clues that it was trained on


def clues(candidates: list[Candidate], signs: Tensor) -> Tensor:
    """(candidates, clues), with the signs of their trials. The first candidate is no blur."""
    none, least, noise = candidates[0], min(each.misfit for each in candidates), noise_of(candidates)

    def facts(each: Candidate) -> list[float]:
        misfits = none.misfit / each.misfit, none.fit.misfit / each.fit.misfit, least / each.misfit, none.misfit
        sizes = each.length, each.area, float(each.kernel.max()), noise + 1e-4
        return [*(float(each.kind == kind) for kind in _KINDS), *map(math.log, misfits + sizes), each.fit.softness]

    return torch.cat([torch.tensor([facts(each) for each in candidates]), signs - signs[0]], 1)


class Judge(nn.Module):
    mean: Tensor
    spread: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("mean", torch.zeros(_CLUES))
        self.register_buffer("spread", torch.ones(_CLUES))
        self.straight = nn.Linear(_CLUES, 1)
        self.bent = nn.Sequential(nn.Linear(_CLUES, _HIDDEN), nn.SiLU(), nn.Linear(_HIDDEN, 1))

    def forward(self, clues: Tensor) -> Tensor:
        """Merits (..., candidates), each about asinh(dB) over the first."""
        usual = ((clues - self.mean) / self.spread).clamp(-_FURTHEST, _FURTHEST)
        merits = (self.straight(usual) + self.bent(usual))[..., 0]
        return merits - merits[..., :1]


@cache
def _shipped() -> Judge:
    with torch.random.fork_rng([]):  # torch fills new layers from the caller's random numbers
        judge = Judge()
    judge.load_state_dict(read_tensors(SHIPPED, KIND)[0])
    return judge.requires_grad_(False)


def merits(candidates: list[Candidate], signs: Tensor) -> list[float]:
    return _shipped()(clues(candidates, signs)).tolist()
