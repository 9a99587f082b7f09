"""Makes the guide for a picture."""

from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor

from adpdeblur.guide.borders import Borders, with_filled_borders
from adpdeblur.guide.masked import MaskedSolver
from adpdeblur.guide.network import Solver, describe
from adpdeblur.guide.outlined import OutlinedSolver
from adpdeblur.guide.periodic import PeriodicSolver
from adpdeblur.guide.weights import fast_dtype, load_network, shipped
from adpdeblur.operators.fourier import transfer
from adpdeblur.regularisers.guided import Guided

_LEAST_NOISE, _MOST_NOISE = 6e-4, 0.08  # the range that the network was trained on


@dataclass(frozen=True)
class GuideSettings:
    weights: Path | None = None
    shallow: bool = False
    views: int = 1
    float32: bool = False
    borders: Borders = Borders.ALWAYS


class _View:
    """A solver seen flipped, turned and shifted. The network errs differently on each view, so their mean errs less."""

    def __init__(self, solver: Solver, number: int, shifted: bool) -> None:
        self.solver = solver
        self.flips = ((), (-2, -1), (-2,), (-1,))[number % 4]
        self.turned = number in (1, 2, 4, 7)
        self.shift = (number % 4, (number + number // 2) % 4) if shifted else (0, 0)

    def oriented(self, x: Tensor) -> Tensor:
        return x.flip(self.flips).mT if self.turned else x.flip(self.flips)

    def _seen(self, x: Tensor) -> Tensor:
        return self.oriented(x.roll(self.shift, (-2, -1))).contiguous()

    def unseen(self, x: Tensor) -> Tensor:
        return (x.mT if self.turned else x).flip(self.flips).roll((-self.shift[0], -self.shift[1]), (-2, -1))

    @property
    def data(self) -> Tensor:
        return self._seen(self.solver.data)

    def __call__(self, guide: Tensor | None, weights: Tensor) -> Tensor:
        return self._seen(self.solver(None if guide is None else self.unseen(guide), weights))


def make_guide(
    data: Tensor,
    mask: Tensor,
    kernel: Tensor,
    sigma: float,
    processed: bool,
    opponent: bool,
    settings: GuideSettings,
    outline: Tensor | None = None,
) -> tuple[Guided, Tensor]:
    """The regulariser, and the lower level's solution with it.

    `data` is (B, C, H, W) on a periodic grid, with a first guess wherever the mask is 0. Unless they are opponent
    colours, its channels are grey pictures of their own. `outline` is a rough restoration of the same shape.
    """
    shape, original = data.shape, data.dtype
    if not opponent:
        kernel = kernel.expand(shape[1], -1, -1).repeat(shape[0], 1, 1)
        data = data.flatten(0, 1)[:, None]
        mask = mask.expand(shape).flatten(0, 1)[:, None]
    # A grey picture is the luminance of a colour one, which is √3 times as large. Very noisy pictures are dimmed.
    factor = min(1 if opponent else 3**0.5, _MOST_NOISE / sigma)
    sigma = max(sigma * factor, _LEAST_NOISE)
    data, kernel = (data if factor == 1 else data * factor).float(), kernel.float()
    dtype = torch.float32 if settings.float32 else fast_dtype(data.device)
    network = load_network(settings.weights or shipped(settings.shallow), data.device, dtype)
    exits = network.exits[:1] if settings.shallow else network.exits[-1:]
    facts = data.new_tensor([[sigma], [processed], [not opponent]]).expand(3, len(kernel))
    features = describe(kernel, *facts)

    schedule = network.solve_weights(features)[:, :, : data.shape[1]]
    size = max(kernel.shape[1:])
    response = transfer(kernel, (shape[-2], shape[-1]))[:, None]
    if settings.borders & Borders.ONCE:
        data = with_filled_borders(data, mask.float(), kernel, sigma, schedule[:, 0], settings.borders)
    solver: Solver = (
        MaskedSolver(data, response, mask.float(), sigma, size)
        if settings.borders is Borders.ALWAYS
        else PeriodicSolver(data, response)
    )
    if outline is not None:
        solver = OutlinedSolver(solver, factor * outline.reshape(data.shape).float(), schedule[:, 1], size)
    [(guide, weights)] = network(solver, features, exits, dtype)
    for number in range(1, settings.views):
        view = _View(solver, number, shifted=not processed)  # a shift would hide JPEG's blocks
        [other] = network(view, describe(view.oriented(kernel), *facts), exits, dtype)
        guide = guide.lerp(view.unseen(other.picture), 1 / (number + 1))
    x = solver(guide, weights)
    if factor != 1:
        guide, x = guide / factor, x / factor
    regulariser = Guided(guide.view(shape).to(original), weights.reshape(-1, shape[1], 2).to(original))
    return regulariser, x.view(shape).to(original)
