"""The unrolled network's data step for each kind of operator, and the kernels that the network is told of.

The network takes a colour picture whole, and otherwise each channel as a picture of its own.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from enum import Flag
from functools import cache, partial, singledispatch
from itertools import product
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from adpdeblur.operators.base import Operator
from adpdeblur.operators.colour import ToneCurve, from_opponent, to_opponent
from adpdeblur.operators.convolution import Frame, ramp
from adpdeblur.operators.fourier import (
    apply_filter,
    fast_length,
    from_spectrum,
    gaussian_filter,
    grid_of,
    laplacian,
    pad_with_zeros,
    power,
    spectrum_of,
    transfer,
)
from adpdeblur.operators.varying import Field, FieldBlur
from adpdeblur.solvers.conjugate_gradients import conjugate_gradients

# --- The exact solve between the network's stages, for data on a periodic grid.


class Solved(NamedTuple):
    x: Tensor
    misfit: Tensor  # y − blur(z), before any weights


class Solver(Protocol):
    """The data of a batch (B, C, H, W) in opponent colours, C = 1 or 3."""

    @property
    def data(self) -> Tensor: ...

    def start(self, weights: Tensor) -> Solved:
        """The solve for z = 0, with the misfit of its own x."""

    def __call__(self, guide: Tensor, weights: Tensor, trust: Tensor | None = None, damped: bool = False) -> Solved:
        """argmin ‖a ∗ (x − z) − t (y − blur(z))‖² + w₁ ‖∇(x − z)‖² + w₂ ‖x − z‖², for weights (B, C, 2).

        The trust t (B, 1, H, W) is 1 unless given. Under a straight curve, blur(z) = a ∗ z. Under gamma encoding a
        bright point moves the data further than `a` says, and `damped` shortens its step to match.
        """


def _colours(x: Tensor) -> Tensor:
    return from_opponent(x) if x.shape[1] == 3 else x / 3**0.5


def _opponent(colours: Tensor) -> Tensor:
    return to_opponent(colours) if colours.shape[1] == 3 else colours * 3**0.5


class CurvedSolver(ABC):
    """A `Solver` that takes the misfit through the tone curve, and the step as if there were none."""

    def __init__(self, data: Tensor, curve: ToneCurve | None) -> None:
        self.data, self.grid = data, grid_of(data)
        self.curve = None if curve is None or curve.straight else curve

    @abstractmethod
    def blurred(self, x: Tensor, opponent: bool) -> Tensor: ...

    @abstractmethod
    def step(self, misfit: Tensor, predicted: Tensor | None, weights: Tensor) -> Tensor:
        """x − z."""

    def __call__(self, guide: Tensor, weights: Tensor, trust: Tensor | None = None, damped: bool = False) -> Solved:
        if self.curve is None:
            predicted = self.blurred(guide, opponent=True)
        else:
            sharp = _colours(guide)
            blurred = self.curve.values(self.blurred(self.curve.light(sharp), opponent=False))
            predicted = _opponent(blurred)
        misfit = self.data - predicted
        step = self.step(misfit if trust is None else trust * misfit, predicted, weights)
        if damped and self.curve is not None:
            share = (self.curve.slope(blurred.detach()) / self.curve.slope(sharp.detach())).clamp(max=1)
            step = _opponent(share * _colours(step))
        return Solved(guide + step, misfit)


class PeriodicSolver(CurvedSolver):
    """x = z + Ā U / (|A|² + P) at each frequency, where U is the trusted misfit and P = w₁ |D|² + w₂."""

    def __init__(self, data: Tensor, response: Tensor, curve: ToneCurve | None = None) -> None:
        """`response` is (1 or B, 1, ...), or (1, 3, ...) for red, green and blue. Then the step is only near that."""
        super().__init__(data, curve)
        self.response, self._conjugate = response, response.conj_physical()
        self.gain, self.laplacian = power(response).amax(1, keepdim=True), laplacian(self.grid, data)

    def blurred(self, x: Tensor, opponent: bool) -> Tensor:
        return apply_filter(x, self.response)

    def _penalty(self, weights: Tensor) -> Tensor:
        return torch.addcmul(weights[..., 1, None, None], weights[..., 0, None, None], self.laplacian)

    def _completed(self, misfit: Tensor, predicted: Tensor | None, penalty: Tensor) -> Tensor:
        """The misfit on the whole grid."""
        return misfit

    def step(self, misfit: Tensor, predicted: Tensor | None, weights: Tensor) -> Tensor:
        penalty = self._penalty(weights)
        return self._deconvolved(self._completed(misfit, predicted, penalty), penalty)

    def _deconvolved(self, misfit: Tensor, penalty: Tensor) -> Tensor:
        if self.response.shape[1] == 1:
            pulled = spectrum_of(misfit, response=self._conjugate)
        else:
            pulled = to_opponent(spectrum_of(from_opponent(misfit), response=self._conjugate))
        return from_spectrum(pulled, self.grid, (self.gain + penalty).reciprocal())

    def start(self, weights: Tensor) -> Solved:
        x = self._deconvolved(self.data, self._penalty(weights))
        return Solved(x, self.data - apply_filter(x, self.response))


# --- The solve between the network's stages when borders and holes are unknown.

_TOLERANCE = 0.03  # in σ, for each unknown sample
_MAX_ITERATIONS = 80


class MaskedSolver(PeriodicSolver):
    """Fills in the unknown data so that they do not pull on x, and then solves as if all were known.

    A periodic solve leaves the share P / (|A|² + P) of the misfit. The fill that makes this zero off the mask gives
    the masked minimiser. Each solve starts from the guide's own blur, which is nearer than the last solve's fill.
    """

    def __init__(
        self, data: Tensor, response: Tensor, weights: Tensor, sigma: float, size: int, curve: ToneCurve | None = None
    ) -> None:
        """`size` is the kernel's. Weights between 0 and 1 act as the network's own trust does."""
        super().__init__(data, response, curve)
        self.belief, self.tolerance = weights.square().to(data), _TOLERANCE * sigma
        # The unknown samples' flat indices, in a batch of a given shape.
        self._unknown = cache(lambda shape: (weights == 0).expand(shape).flatten().nonzero()[:, 0])
        # That share is all but zero at the lowest frequencies. They matter only in the wide border of a long blur.
        self.floor = min(max(0.25 / size**2.5, 1e-5), 1e-3)
        self.size = size

    def start(self, weights: Tensor) -> Solved:
        # The fill is inferred around the data's smooth part. Around z = 0 it would darken, and leave a bright frame.
        around = gaussian_filter(self.data, self.size**2)
        self._completed(self.data - around, None, self._penalty(weights))
        return super().start(weights)

    def _completed(self, misfit: Tensor, predicted: Tensor | None, penalty: Tensor) -> Tensor:
        misfit = misfit if predicted is None else self.belief * misfit
        if not len(unknown := self._unknown(misfit.shape)):
            return misfit
        left, spread = penalty / (self.gain + penalty), misfit.new_zeros(misfit.shape)
        inverse = (left + self.floor).reciprocal()

        def taken(x: Tensor) -> Tensor:
            return x.flatten().index_select(0, unknown)

        def through(response: Tensor, values: Tensor) -> Tensor:
            spread.view(-1).index_copy_(0, unknown, values)
            return taken(apply_filter(spread, response))

        apply, precondition, target = (
            partial(through, left),
            partial(through, inverse),
            -taken(apply_filter(misfit, left)),
        )
        fill = conjugate_gradients(apply, target, None, precondition, self.tolerance, _MAX_ITERATIONS, confirm=False).x
        data = self.data.expand_as(misfit)
        filled = taken(data if predicted is None else predicted) + fill
        self.data = data.flatten().index_copy(0, unknown, filled).view_as(misfit)
        return misfit.flatten().index_add(0, unknown, fill).view_as(misfit)


# --- Cheaper ways to deal with the unknown frame around a tile than to infer it at every stage.


class Borders(Flag):
    """When the data beyond a crop are inferred. Only ALWAYS copes with holes in the mask."""

    NEVER = 0  # the first guess stays, and a margin must swallow its ringing
    ROWS = 1  # once, from a strip along the top and the bottom
    COLUMNS = 2  # once, from a strip along the sides
    ONCE = ROWS | COLUMNS
    ALWAYS = 4  # at every stage, which more than doubles the cost


def fill_borders(data: Tensor, mask: Tensor, kernel: Tensor, sigma: float, weights: Tensor, borders: Borders) -> Tensor:
    """Fills the unknown frame once, from strips along it."""
    size = max(kernel.shape[1:])
    data, gap = data.clone(), size + 4
    for dim in (dim for dim, part in ((-2, Borders.ROWS), (-1, Borders.COLUMNS)) if part in borders):
        length = data.shape[dim]
        known = mask[0, 0].amax(-3 - dim).nonzero()
        first, last = int(known[0]), int(known[-1])
        band = length - 1 - last + first
        count = min(fast_length(band + 2 * (16 + 2 * size) + gap, 2) - gap, length)
        # On the periodic grid, the two opposite borders lie side by side.
        lines = (last - (count - band) // 2 + torch.arange(1, count + 1, device=data.device)) % length
        values, seen = data.index_select(dim, lines), mask.index_select(dim, lines)
        # The strip's own cut gets an unknown gap too. A step there would ring, and the fill would magnify that.
        strip = torch.cat([values, ramp(values, dim, gap)], dim)
        strip_mask = torch.cat([seen, 0 * ramp(seen, dim, gap)], dim)
        solver = MaskedSolver(strip, transfer(kernel, grid_of(strip))[:, None], strip_mask, sigma, size)
        solver.start(weights)
        along = (1 - seen).amin(-3 - dim, keepdim=True)
        data.index_copy_(dim, lines, values.lerp(solver.data.narrow(dim, 0, count), along))
    return data


# --- The solve between the network's stages under a spatially varying blur.
#
# The misfit is exact. The step is taken in overlapping patches, each as if its own kernel held everywhere. So it errs
# by a share of itself, which the next stage takes back.

_WIDEST = 200  # spacing of the patches. Only those with unknown data iterate, so they are kept small
_OVERLAP = 2  # kernel sizes
_SAMPLED = (0.25, 0.75)  # places in a patch


class _Patch(NamedTuple):
    place: tuple[slice, ...]  # in the batch
    window: Tensor  # the squares of all windows sum to 1
    solver: PeriodicSolver


def _windows(length: int, spacing: float, overlap: int) -> list[tuple[slice, Tensor]]:
    count = max(1, round(length / spacing))
    cuts = torch.linspace(0, length, count + 1)
    cuts[0], cuts[-1] = -math.inf, math.inf
    rises = ((torch.arange(length) + 0.5 - cuts[:, None]) / min(overlap, length / count) + 0.5).clamp(0, 1)
    windows = torch.sin(math.pi / 2 * (rises[:-1] - rises[1:]))
    spans = [slice(int(at[0]), int(at[-1]) + 1) for at in map(torch.nonzero, windows)]
    return [(span, window[span]) for span, window in zip(spans, windows, strict=True)]


def _patches(field: Field, item: int, weights: Tensor, sigma: float) -> list[_Patch]:
    size, lines, patches = max(field.parameter.shape[-2:]), [], []
    for length, side, nodes in zip(weights.shape[2:], field.size, field.parameter.shape[1:3], strict=True):
        lines.append(_windows(length, max(min(side / nodes, _WIDEST), _OVERLAP * size), _OVERLAP * size))
    for (rows, down), (columns, across) in product(*lines):
        place = (slice(item, item + 1), slice(None), rows, columns)
        grid = tuple(fast_length(len(window) + size, 8) for window in (down, across))
        places = (part.start + torch.tensor(_SAMPLED) * (part.stop - part.start) for part in (rows, columns))
        responses = transfer(field.sample(*places).flatten(1, 2), grid)
        response = responses.mean(1)[None]
        known = 1 - pad_with_zeros(1 - weights[place].sign(), grid)
        if weights[place].any():
            blank = torch.zeros_like(known)
            solver = (
                PeriodicSolver(blank, response) if known.all() else MaskedSolver(blank, response, known, sigma, size)
            )
            # Where the patch's kernels disagree, the step is shorter. Otherwise its error could outgrow it.
            solver.gain = power(responses).mean(1).amax(0)
            patches.append(_Patch(place, (down[:, None] * across).to(weights), solver))
    return patches


class PatchwiseSolver(CurvedSolver):
    def __init__(
        self, data: Tensor, fields: list[Field], weights: Tensor, sigma: float, curve: ToneCurve, borders: Borders
    ) -> None:
        super().__init__(data, curve)
        self.blurs = {False: FieldBlur(fields, self.grid)}
        self.blurs[True] = FieldBlur(fields, self.grid, True) if len(fields[0].parameter) > 1 else self.blurs[False]
        self.weights = torch.ones_like(weights) if borders is Borders.NEVER else weights
        self.fills_once = borders is not Borders.ALWAYS
        self.patches = [
            patch for item, field in enumerate(fields) for patch in _patches(field, item, self.weights, sigma)
        ]

    def blurred(self, x: Tensor, opponent: bool) -> Tensor:
        return self.blurs[opponent](x)

    def step(self, misfit: Tensor, predicted: Tensor | None, weights: Tensor) -> Tensor:
        if predicted is not None:  # weights concern only what was seen
            misfit = torch.where(self.weights > 0, self.weights.square() * misfit, self.data - predicted)
        total, data = torch.zeros_like(misfit), self.data.clone()
        for place, window, solver in self.patches:
            inside, blank = (slice(None), slice(None), *map(slice, window.shape)), solver.data
            step = solver.step(pad_with_zeros(misfit[place] * window, solver.grid), None, weights[place[0]])
            total[place].addcmul_(step[inside], window)
            if solver.data is not blank:  # it holds the patch's change to the fill
                data[place].addcmul_(solver.data[inside], window)
                solver.data = blank
        if self.fills_once:
            self.patches = [
                each._replace(solver=PeriodicSolver(each.solver.data, each.solver.response)) for each in self.patches
            ]
            self.fills_once = False
        self.data = data
        return total

    def start(self, weights: Tensor) -> Solved:
        # A window's own slope would be sharpened with the picture, so the smooth part stays out of the patches.
        smooth = gaussian_filter(self.data, variance=36)
        x = smooth + self.step(self.data - self.blurred(smooth, opponent=True), None, weights)
        return Solved(x, self.data - self.blurred(x, opponent=True))


# --- The solves between the network's stages, held to a coarse solution at their low frequencies.

_LEAST_PULL = 3e-3  # w₂ of the first solve; a weaker one would let a cut ring beyond the margin
_LOW = 11  # the blur's length over the width of the Gaussian that says which frequencies are low
_HELD = (1.0, 0.25, 0.25)  # of each opponent channel. The coarse solution's colours are too smooth to be held fully


@dataclass(frozen=True)
class CoarseToFineSolver:
    """Starts from the coarse solution, and gives every guide its low frequencies."""

    solver: Solver
    coarse: Tensor
    stage_weights: Tensor  # the first stage's, which say how far a guide is to be trusted
    kernel_size: int

    @property
    def data(self) -> Tensor:
        return self.solver.data

    def start(self, weights: Tensor) -> Solved:
        pull = self.stage_weights[..., 1].clamp(min=_LEAST_PULL)
        return self.solver(self.coarse, torch.stack([weights[..., 0], pull], -1))

    def __call__(self, guide: Tensor, weights: Tensor, trust: Tensor | None = None, damped: bool = False) -> Solved:
        held = guide.new_tensor(_HELD[: guide.shape[1]])[:, None, None]
        guide = guide.addcmul(held, gaussian_filter(self.coarse - guide, (self.kernel_size / _LOW) ** 2))
        return self.solver(guide, weights, trust, damped)


# --- A solver seen flipped, turned and shifted. The network errs differently on each view, so their mean errs less.


class View:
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

    def start(self, weights: Tensor) -> Solved:
        return Solved(*map(self._seen, self.solver.start(weights)))

    def __call__(self, guide: Tensor, weights: Tensor, trust: Tensor | None = None, damped: bool = False) -> Solved:
        trust = None if trust is None else self.unseen(trust)
        return Solved(*map(self._seen, self.solver(self.unseen(guide), weights, trust, damped)))


# --- What a prior is built from.


@dataclass(frozen=True)
class Crops:
    """A batch (B, C, ...) on a periodic grid, and what is known about it."""

    data: Tensor  # with a first guess wherever the weight is 0
    weights: Tensor
    operator: Operator
    frame: Frame  # where the crops lie on the grid
    kernel: Tensor  # the operator's widest
    sigma: float
    processed: bool = False
    mismatch: float = 0.0
    opponent: bool = False  # otherwise each channel is a grey picture of its own
    curve: ToneCurve = field(default_factory=ToneCurve)
    borders: Borders = Borders.ALWAYS
    coarse: Tensor | None = None  # a rough restoration

    def to_colours(self, x: Tensor) -> Tensor:
        """From the colours of the data to the picture's own."""
        return from_opponent(x, x.dim() - 2) if self.opponent else x

    def from_colours(self, colours: Tensor) -> Tensor:
        return to_opponent(colours, colours.dim() - 2) if self.opponent else colours

    def picture(self, x: Tensor) -> Tensor:
        """The part of x that was in view, in the picture's own colours."""
        return self.frame.crop(self.to_colours(x))


# --- The unrolled network's data step for each kind of operator, and the kernels that the network is told of.
#
# The network takes a colour picture whole, and otherwise each channel as a picture of its own.


@singledispatch
def local_kernels(operator: Operator, crops: Crops) -> Tensor:
    """(pictures or 1, places, h, w). The network hears the mean of their features. By default, the widest kernel."""
    kernel, (batch, channels) = crops.kernel.float(), crops.data.shape[:2]
    return (kernel if crops.opponent else kernel.expand(channels, -1, -1).repeat(batch, 1, 1))[:, None]


@singledispatch
def build_data_step(operator: Operator, pictures: Crops, kernels: Tensor, first_weights: Tensor) -> Solver:
    """By default the exact one for a convolution with `kernels`. `pictures` are as the network takes them."""
    data, weights, sigma, curve = pictures.data, pictures.weights, pictures.sigma, pictures.curve
    response = transfer(kernels, grid_of(data))
    if pictures.borders & Borders.ONCE:
        data = fill_borders(data, weights, kernels[:, 0], sigma, first_weights, pictures.borders)
    if pictures.borders is Borders.ALWAYS:
        return MaskedSolver(data, response, weights, sigma, max(kernels.shape[2:]), curve)
    return PeriodicSolver(data, response, curve)


def _fields(operator: FieldBlur, pictures_each: int) -> list[Field]:
    """One for each picture that the network takes."""
    fields = [each.to(torch.float32) for each in operator.fields]
    if pictures_each == 1:
        return fields
    planes = [plane % len(operator.parameter) for plane in range(pictures_each)]
    return [each.with_parameter(each.parameter[None, plane]) for each in fields for plane in planes]


@local_kernels.register
def _(operator: FieldBlur, crops: Crops) -> Tensor:
    places = [torch.linspace(1 / 6, 5 / 6, 3) * side for side in operator.grid]
    fields = _fields(operator, 1 if crops.opponent else crops.data.shape[1])
    return torch.stack([each.sample(*places).mean(0).flatten(0, 1) for each in fields])


@build_data_step.register
def _(operator: FieldBlur, pictures: Crops, kernels: Tensor, first_weights: Tensor) -> Solver:
    fields = _fields(operator, len(pictures.data) // len(operator.fields))
    return PatchwiseSolver(pictures.data, fields, pictures.weights, pictures.sigma, pictures.curve, pictures.borders)
