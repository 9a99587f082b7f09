"""Makes the guide for a batch of crops."""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from adpdeblur.guide.borders import Borders, with_filled_borders
from adpdeblur.guide.masked import MaskedSolver
from adpdeblur.guide.network import Facts, Guide, describe
from adpdeblur.guide.outlined import OutlinedSolver
from adpdeblur.guide.patchwise import PatchwiseSolver
from adpdeblur.guide.periodic import PeriodicSolver, Solver
from adpdeblur.guide.views import View
from adpdeblur.guide.weights import load_network, shipped
from adpdeblur.networks.layers import fast_dtype
from adpdeblur.operators.convolution import Convolution
from adpdeblur.operators.field import Field, FieldBlur
from adpdeblur.operators.fourier import grid_of, space_of, transfer
from adpdeblur.operators.tone import ToneCurve
from adpdeblur.regularisers.guided import Guided

_LEAST_NOISE, _MOST_NOISE = 6e-4, 0.08  # the range that the network was trained on


@dataclass(frozen=True)
class GuideSettings:
    weights: Path | None = None
    shallow: bool = False
    views: int = 1
    float32: bool = False
    doubts: bool = True  # False shuts the network's gates


@dataclass(frozen=True)
class Crops:
    """A batch (B, C, ...) on a periodic grid, and what is known about it."""

    data: Tensor  # with a first guess wherever the weight is 0
    weights: Tensor
    kernel: Tensor
    sigma: float
    processed: bool = False
    doubt: float = 0.0
    opponent: bool = False  # otherwise each channel is a grey picture of its own
    curve: ToneCurve = field(default_factory=ToneCurve)
    borders: Borders = Borders.ALWAYS
    outline: Tensor | None = None  # a rough restoration
    fields: tuple[Field, ...] = ()  # if the blur varies: one for each crop. `kernel` is then the widest

    @property
    def blur(self) -> Convolution | FieldBlur:
        grid = space_of(self.data)
        return FieldBlur(self.fields, grid, self.opponent) if self.fields else Convolution(self.kernel, grid)


class Made(NamedTuple):
    regulariser: Guided
    x: Tensor  # the lower level's solution
    trust: Tensor | None  # the network's factor on W²
    unblurred: Tensor | None  # the share of the data to blend back into x


def _mean(first: Guide, other: Guide, view: View, share: float) -> Guide:
    def mixed(mine: Tensor | None, theirs: Tensor | None) -> Tensor | None:
        return None if mine is None or theirs is None else mine.lerp(view.unseen(theirs), share)

    picture = first.picture.lerp(view.unseen(other.picture), share)
    return Guide(picture, first.weights, mixed(first.trust, other.trust), mixed(first.unblurred, other.unblurred))


def _fields(crops: Crops) -> list[Field]:
    """One for each picture that the network sees."""
    fields = [replace(each, kernels=each.kernels.float()) for each in crops.fields]
    if crops.opponent:
        return fields
    planes = range(crops.data.shape[1])
    return [replace(each, kernels=each.kernels[None, plane % len(each.kernels)]) for each in fields for plane in planes]


def _kernels(crops: Crops, fields: list[Field]) -> Tensor:
    """(pictures or 1, places, h, w): those that the network is told of. It hears the mean of their features."""
    if fields:
        places = [torch.linspace(1 / 6, 5 / 6, 3) * side for side in grid_of(crops.data)]
        return torch.stack([each.sampled(*places).mean(0).flatten(0, 1) for each in fields])
    kernel, (batch, channels) = crops.kernel.float(), crops.data.shape[:2]
    return (kernel if crops.opponent else kernel.expand(channels, -1, -1).repeat(batch, 1, 1))[:, None]


def make_guide(crops: Crops, settings: GuideSettings) -> Made:
    data, weights, shape, fields = crops.data, crops.weights.float(), crops.data.shape, _fields(crops)
    kernels = _kernels(crops, fields)
    if not crops.opponent:
        data, weights = data.flatten(0, 1)[:, None], weights.expand(shape).flatten(0, 1)[:, None]
    # A grey picture is the luminance of a colour one, which is √3 times as large. Very noisy pictures are dimmed.
    brightened = 1 if crops.opponent else 3**0.5
    factor = min(brightened, _MOST_NOISE / crops.sigma)
    sigma = max(crops.sigma * factor, _LEAST_NOISE)
    curve = replace(crops.curve, span=crops.curve.span * brightened / factor)
    data = (data if factor == 1 else data * factor).float()
    dtype = torch.float32 if settings.float32 else fast_dtype(data.device)
    doubting = not curve.straight or (settings.doubts and crops.doubt > 0)
    network = load_network(settings.weights or shipped(settings.shallow, doubting), data.device, dtype)
    exits = network.exits[:1] if settings.shallow else network.exits[-1:]
    told = [sigma, crops.processed, not crops.opponent, crops.doubt, float(curve.gamma)]
    facts = Facts(*data.new_tensor(told)[:, None].expand(-1, kernels.shape[:2].numel()))

    def described(kernels: Tensor) -> Tensor:
        return describe(kernels.flatten(0, 1), facts).unflatten(0, kernels.shape[:2]).mean(1)

    features, size = described(kernels), max(kernels.shape[2:])
    schedule = network.solve_weights(features)[:, :, : data.shape[1]]
    solver: Solver
    if fields:
        solver = PatchwiseSolver(data, fields, weights, sigma, curve, crops.borders)
    else:
        response = transfer(kernels, grid_of(data))
        if crops.borders & Borders.ONCE:
            data = with_filled_borders(data, weights, kernels[:, 0], sigma, schedule[:, 0], crops.borders)
        masked = crops.borders is Borders.ALWAYS
        solver = (
            MaskedSolver(data, response, weights, sigma, size, curve)
            if masked
            else PeriodicSolver(data, response, curve)
        )
    if crops.outline is not None:
        solver = OutlinedSolver(solver, factor * crops.outline.reshape(data.shape).float(), schedule[:, 1], size)
    [guide] = network(solver, features, exits, dtype, settings.doubts)
    for number in range(1, settings.views):
        view = View(solver, number, shifted=not crops.processed)  # a shift would hide JPEG's blocks
        [other] = network(view, described(view.oriented(kernels)), exits, dtype, settings.doubts)
        guide = _mean(guide, other, view, 1 / (number + 1))
    x = solver(guide.picture, guide.weights, guide.trust).x

    def regrouped(planes: Tensor) -> Tensor:
        return planes.reshape(shape[0], -1, *planes.shape[2:]).to(crops.data)

    z, x = (regrouped(part if factor == 1 else part / factor) for part in (guide.picture, x))
    trust, unblurred = (None if gate is None else regrouped(gate) for gate in (guide.trust, guide.unblurred))
    return Made(Guided(z, regrouped(guide.weights)), x, trust, unblurred)
