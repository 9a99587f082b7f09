"""The unrolled network's data step: the solve between its stages that puts the data back.

For a guide z, data y and a blur a, the step is

    x = argmin ‖a ∗ (x − z) − t (y − blur(z))‖² + w₁ ‖∇(x − z)‖² + w₂ ‖x − z‖²,

where t is the network's weight on each pixel. Without a tone curve, blur(z) = a ∗ z. Pictures are batches (B, C, H, W)
on a periodic grid, in opponent colours or grey. `build_data_step` picks the solver for an operator.
"""

import math
from abc import ABC, abstractmethod
from functools import cache, partial, singledispatch
from itertools import product
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from adpdeblur.models.crops import Borders, Crops
from adpdeblur.operators.base import Operator
from adpdeblur.operators.colour import ToneCurve, from_opponent, to_opponent
from adpdeblur.operators.convolution import ramp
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

_FILL_TOLERANCE = 0.03  # in σ, for each unknown sample
_ITERATIONS = 80  # of a fill, at the most
_WIDEST_PATCH = 200  # px. Only patches with unknown data iterate, so they are kept small
_PATCH_OVERLAP = 2  # kernel sizes
_PATCH_SAMPLES = (0.25, 0.75)  # where along each side of a patch its kernels are taken


class Solved(NamedTuple):
    x: Tensor
    misfit: Tensor  # y − blur(z), before any weights


class Solver(Protocol):
    """A data step. Its `weights` are (B, C, 2): w₁ and w₂."""

    @property
    def data(self) -> Tensor:
        """y, with the latest fill where it is unknown."""

    def start(self, weights: Tensor) -> Solved:
        """The step for z = 0, with the misfit of its own x."""

    def __call__(self, guide: Tensor, weights: Tensor, trust: Tensor | None = None, damped: bool = False) -> Solved:
        """The step for z = `guide` and t = `trust` (B, 1, H, W), which is 1 unless given.

        Under gamma encoding a bright point moves the data further than `a` says. `damped` shortens its step to match.
        """


def _to_colours(x: Tensor) -> Tensor:
    return from_opponent(x) if x.shape[1] == 3 else x / 3**0.5


def _to_opponent(colours: Tensor) -> Tensor:
    return to_opponent(colours) if colours.shape[1] == 3 else colours * 3**0.5


class CurvedSolver(ABC):
    """A `Solver` that takes the misfit through the tone curve, and the step as if there were none."""

    def __init__(self, data: Tensor, curve: ToneCurve | None) -> None:
        self.data = data
        self.grid = grid_of(data)
        self.curve = None if curve is None or curve.straight else curve

    @abstractmethod
    def blur(self, x: Tensor, opponent: bool) -> Tensor:
        """a ∗ x, for x in opponent colours or in the picture's own."""

    @abstractmethod
    def step(self, misfit: Tensor, predicted: Tensor | None, weights: Tensor) -> Tensor:
        """x − z. `predicted` is blur(z), or None at the start."""

    def __call__(self, guide: Tensor, weights: Tensor, trust: Tensor | None = None, damped: bool = False) -> Solved:
        if self.curve is None:
            predicted = self.blur(guide, opponent=True)
        else:
            sharp = _to_colours(guide)
            blurred = self.curve.values(self.blur(self.curve.light(sharp), opponent=False))
            predicted = _to_opponent(blurred)
        misfit = self.data - predicted
        step = self.step(misfit if trust is None else trust * misfit, predicted, weights)
        if damped and self.curve is not None:
            damping = (self.curve.slope(blurred.detach()) / self.curve.slope(sharp.detach())).clamp(max=1)
            step = _to_opponent(damping * _to_colours(step))
        return Solved(guide + step, misfit)


class PeriodicSolver(CurvedSolver):
    """x = z + Ā U / (|A|² + P) at each frequency, where U is the weighted misfit and P = w₁ |D|² + w₂."""

    def __init__(self, data: Tensor, response: Tensor, curve: ToneCurve | None = None) -> None:
        """`response` is A: (1 or B, 1, ...), or (1, 3, ...) for red, green and blue. Then the step is approximate."""
        super().__init__(data, curve)
        self.response = response
        self.gain = power(response).amax(1, keepdim=True)
        self._conjugate = response.conj_physical()
        self._laplacian = laplacian(self.grid, data)

    def blur(self, x: Tensor, opponent: bool) -> Tensor:
        return apply_filter(x, self.response)

    def start(self, weights: Tensor) -> Solved:
        x = self._deconvolve(self.data, self._penalty(weights))
        return Solved(x, self.data - apply_filter(x, self.response))

    def step(self, misfit: Tensor, predicted: Tensor | None, weights: Tensor) -> Tensor:
        penalty = self._penalty(weights)
        return self._deconvolve(self._fill_unknown(misfit, predicted, penalty), penalty)

    def _penalty(self, weights: Tensor) -> Tensor:
        return torch.addcmul(weights[..., 1, None, None], weights[..., 0, None, None], self._laplacian)

    def _fill_unknown(self, misfit: Tensor, predicted: Tensor | None, penalty: Tensor) -> Tensor:
        """The misfit on the whole grid. Here all of it is known."""
        return misfit

    def _deconvolve(self, misfit: Tensor, penalty: Tensor) -> Tensor:
        if self.response.shape[1] == 1:
            projected = spectrum_of(misfit, response=self._conjugate)
        else:
            projected = to_opponent(spectrum_of(from_opponent(misfit), response=self._conjugate))
        return from_spectrum(projected, self.grid, (self.gain + penalty).reciprocal())


class MaskedSolver(PeriodicSolver):
    """Fills in unknown borders and holes so that they do not pull on x, and then solves as if all were known.

    A periodic solve leaves the residual P / (|A|² + P) times the misfit. The fill that makes this zero off the mask
    gives the masked minimiser. Each solve starts from the guide's own blur, which is nearer than the last solve's fill.
    """

    def __init__(
        self, data: Tensor, response: Tensor, weights: Tensor, sigma: float, size: int, curve: ToneCurve | None = None
    ) -> None:
        """`weights` are the data's: 0 where unknown, and otherwise √t. `sigma` is the noise, `size` the kernel's."""
        super().__init__(data, response, curve)
        self._data_weights = weights.square().to(data)
        self._tolerance = _FILL_TOLERANCE * sigma
        self._size = size
        # The unknown samples' flat indices, in a batch of a given shape.
        self._unknown = cache(lambda shape: (weights == 0).expand(shape).flatten().nonzero()[:, 0])
        # The residual is all but zero at the lowest frequencies. They matter only in the wide border of a long blur.
        self._floor = min(max(0.25 / size**2.5, 1e-5), 1e-3)

    def start(self, weights: Tensor) -> Solved:
        # The fill is inferred around the data's smooth part. Around z = 0 it would darken, and leave a bright frame.
        smooth = gaussian_filter(self.data, self._size**2)
        self._fill_unknown(self.data - smooth, None, self._penalty(weights))
        return super().start(weights)

    def _fill_unknown(self, misfit: Tensor, predicted: Tensor | None, penalty: Tensor) -> Tensor:
        """By conjugate gradients on the unknown samples alone. It also writes the fill into `data`."""
        if predicted is not None:
            misfit = self._data_weights * misfit
        unknown = self._unknown(misfit.shape)
        if not len(unknown):
            return misfit
        to_residual = penalty / (self.gain + penalty)
        scratch = misfit.new_zeros(misfit.shape)

        def gather(x: Tensor) -> Tensor:
            return x.flatten().index_select(0, unknown)

        def filter_unknown(response: Tensor, values: Tensor) -> Tensor:
            scratch.view(-1).index_copy_(0, unknown, values)
            return gather(apply_filter(scratch, response))

        apply = partial(filter_unknown, to_residual)
        precondition = partial(filter_unknown, (to_residual + self._floor).reciprocal())
        target = -gather(apply_filter(misfit, to_residual))
        fill = conjugate_gradients(apply, target, None, precondition, self._tolerance, _ITERATIONS, confirm=False).x

        data = self.data.expand_as(misfit)
        filled = gather(data if predicted is None else predicted) + fill
        self.data = data.flatten().index_copy(0, unknown, filled).view_as(misfit)
        return misfit.flatten().index_add(0, unknown, fill).view_as(misfit)


def _fill_borders(crops: Crops, kernel: Tensor, weights: Tensor) -> Tensor:
    """The data with their unknown border inferred once, from strips along it. `kernel` is (B or 1, h, w)."""
    data, mask = crops.data.clone(), crops.weights
    size = max(kernel.shape[1:])
    gap = size + 4
    for dim, other_dim, part in (-2, -1, Borders.ROWS), (-1, -2, Borders.COLUMNS):
        if part not in crops.borders:
            continue
        length = data.shape[dim]
        known = mask[0, 0].amax(other_dim).nonzero()
        first, last = int(known[0]), int(known[-1])
        band = length - 1 - last + first
        count = min(fast_length(band + 2 * (16 + 2 * size) + gap, 2) - gap, length)
        # On the periodic grid, the two opposite borders lie side by side.
        lines = (last - (count - band) // 2 + torch.arange(1, count + 1, device=data.device)) % length
        values, seen = data.index_select(dim, lines), mask.index_select(dim, lines)

        # The strip's own cut gets an unknown gap too. A step there would ring, and the fill would magnify that.
        strip = torch.cat([values, ramp(values, dim, gap)], dim)
        strip_mask = torch.cat([seen, 0 * ramp(seen, dim, gap)], dim)
        solver = MaskedSolver(strip, transfer(kernel, grid_of(strip))[:, None], strip_mask, crops.sigma, size)
        solver.start(weights)
        is_border = (1 - seen).amin(other_dim, keepdim=True)
        data.index_copy_(dim, lines, values.lerp(solver.data.narrow(dim, 0, count), is_border))
    return data


class _Patch(NamedTuple):
    place: tuple[slice, ...]  # in the batch
    window: Tensor  # the squares of all windows sum to 1
    solver: PeriodicSolver


def _sine_windows(length: int, spacing: float, overlap: int) -> list[tuple[slice, Tensor]]:
    """Spans along one axis, each with its window."""
    count = max(1, round(length / spacing))
    cuts = torch.linspace(0, length, count + 1)
    cuts[0], cuts[-1] = -math.inf, math.inf
    rises = ((torch.arange(length) + 0.5 - cuts[:, None]) / min(overlap, length / count) + 0.5).clamp(0, 1)
    windows = torch.sin(math.pi / 2 * (rises[:-1] - rises[1:]))
    spans = [slice(int(at[0]), int(at[-1]) + 1) for at in map(torch.nonzero, windows)]
    return [(span, window[span]) for span, window in zip(spans, windows, strict=True)]


def _cut_patches(field: Field, item: int, weights: Tensor, sigma: float) -> list[_Patch]:
    """The patches of one `item` of the batch, each with a solver for the field's mean kernel there."""
    size = max(field.parameter.shape[-2:])
    overlap = _PATCH_OVERLAP * size
    spans = [
        _sine_windows(length, max(min(side / nodes, _WIDEST_PATCH), overlap), overlap)
        for length, side, nodes in zip(weights.shape[2:], field.size, field.parameter.shape[1:3], strict=True)
    ]
    patches = []
    for (rows, down), (columns, across) in product(*spans):
        place = (slice(item, item + 1), slice(None), rows, columns)
        if not weights[place].any():
            continue
        grid = tuple(fast_length(len(window) + size, 8) for window in (down, across))
        samples = [span.start + torch.tensor(_PATCH_SAMPLES) * (span.stop - span.start) for span in (rows, columns)]
        responses = transfer(field.sample(*samples).flatten(1, 2), grid)
        response = responses.mean(1)[None]
        known = 1 - pad_with_zeros(1 - weights[place].sign(), grid)
        blank = torch.zeros_like(known)
        solver = PeriodicSolver(blank, response) if known.all() else MaskedSolver(blank, response, known, sigma, size)
        # Where the patch's kernels disagree, the step is shorter. Otherwise its error could outgrow it.
        solver.gain = power(responses).mean(1).amax(0)
        patches.append(_Patch(place, (down[:, None] * across).to(weights), solver))
    return patches


class PatchwiseSolver(CurvedSolver):
    """For a spatially varying blur, with one field for each picture of the batch.

    The misfit is exact. The step is taken in overlapping patches, each as if its own kernel held everywhere. So it errs
    by a fraction of itself, which the next stage takes back.
    """

    def __init__(self, crops: Crops, fields: list[Field]) -> None:
        super().__init__(crops.data, crops.curve)
        self._blur = FieldBlur(fields, self.grid)
        self._opponent_blur = FieldBlur(fields, self.grid, True) if len(fields[0].parameter) > 1 else self._blur
        self._weights = torch.ones_like(crops.weights) if crops.borders is Borders.NEVER else crops.weights
        self._fills_once = crops.borders is not Borders.ALWAYS
        self._patches = []
        for item, field in enumerate(fields):
            self._patches += _cut_patches(field, item, self._weights, crops.sigma)

    def blur(self, x: Tensor, opponent: bool) -> Tensor:
        return self._opponent_blur(x) if opponent else self._blur(x)

    def start(self, weights: Tensor) -> Solved:
        # A window's own slope would be sharpened with the picture, so the smooth part stays out of the patches.
        smooth = gaussian_filter(self.data, variance=36)
        x = smooth + self.step(self.data - self.blur(smooth, opponent=True), None, weights)
        return Solved(x, self.data - self.blur(x, opponent=True))

    def step(self, misfit: Tensor, predicted: Tensor | None, weights: Tensor) -> Tensor:
        if predicted is not None:  # weights concern only what was seen
            misfit = torch.where(self._weights > 0, self._weights.square() * misfit, self.data - predicted)
        total = torch.zeros_like(misfit)
        data = self.data.clone()
        for place, window, solver in self._patches:
            inside = (..., slice(window.shape[0]), slice(window.shape[1]))
            blank = solver.data
            step = solver.step(pad_with_zeros(misfit[place] * window, solver.grid), None, weights[place[0]])
            total[place].addcmul_(step[inside], window)
            if solver.data is not blank:  # it holds the patch's change to the fill
                data[place].addcmul_(solver.data[inside], window)
                solver.data = blank
        if self._fills_once:
            self._patches = [
                each._replace(solver=PeriodicSolver(each.solver.data, each.solver.response)) for each in self._patches
            ]
            self._fills_once = False
        self.data = data
        return total


@singledispatch
def local_kernels(operator: Operator, crops: Crops) -> Tensor:
    """The kernels that the network is conditioned on: (pictures or 1, places, h, w). By default, the widest one.

    A colour crop is one picture. Otherwise each channel is a picture of its own.
    """
    kernel = crops.kernel.float()
    if not crops.opponent:
        batch, channels = crops.data.shape[:2]
        kernel = kernel.expand(channels, -1, -1).repeat(batch, 1, 1)
    return kernel[:, None]


@singledispatch
def build_data_step(operator: Operator, pictures: Crops, kernels: Tensor, first_weights: Tensor) -> Solver:
    """By default the exact one for a convolution with `kernels`, which are those of `local_kernels`.

    `pictures` are as the network takes them. `first_weights` (B, C, 2) are those of its first solve.
    """
    data = pictures.data
    response = transfer(kernels, grid_of(data))
    if pictures.borders is Borders.ALWAYS:
        return MaskedSolver(data, response, pictures.weights, pictures.sigma, max(kernels.shape[2:]), pictures.curve)
    if pictures.borders & Borders.ONCE:
        data = _fill_borders(pictures, kernels[:, 0], first_weights)
    return PeriodicSolver(data, response, pictures.curve)


def _split_fields(operator: FieldBlur, pictures_per_crop: int) -> list[Field]:
    """One for each picture that the network takes."""
    fields = [each.to(torch.float32) for each in operator.fields]
    if pictures_per_crop == 1:
        return fields
    planes = [plane % len(operator.parameter) for plane in range(pictures_per_crop)]
    return [each.with_parameter(each.parameter[None, plane]) for each in fields for plane in planes]


@local_kernels.register
def _(operator: FieldBlur, crops: Crops) -> Tensor:
    rows, columns = (torch.linspace(1 / 6, 5 / 6, 3) * side for side in operator.grid)
    fields = _split_fields(operator, 1 if crops.opponent else crops.data.shape[1])
    return torch.stack([each.sample(rows, columns).mean(0).flatten(0, 1) for each in fields])


@build_data_step.register
def _(operator: FieldBlur, pictures: Crops, kernels: Tensor, first_weights: Tensor) -> Solver:
    return PatchwiseSolver(pictures, _split_fields(operator, len(pictures.data) // len(operator.fields)))
