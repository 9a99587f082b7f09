"""The judge: a network that estimates the error of a restoration at each place, without the sharp picture.

A U-Net looks at a picture beside one restoration of it, and gives an `Assessment`. Three small heads use that:

- `rate` takes quick trials of all candidates, and says what each would gain.
- `blend_logits` takes the real restorations, and gives each its blend weight at each place.
- `predict_outcome` says what that blend gains, and the chance that it gains at all.

Pictures are luminance, and gains are asinh(dB). The heads also take a leading axis of several pictures. The names of
the layers are those in the file of weights.
"""

from itertools import pairwise, product
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from adpdeblur.kernels import describe
from adpdeblur.models.layers import Block, Convolution, NormalisedBlock, ascend, asinh, descend, pack, pad_to_multiple
from adpdeblur.models.weights import load_shipped_network
from adpdeblur.operators.fourier import gaussian_filter

SHIPPED, KIND = Path(__file__).with_name("judge.safetensors"), "adpdeblur judge"
ALIGNMENT = 32  # the network takes sides that are multiples of this
CELL = 8  # px, the side of the places that it assesses
MARGIN = 96  # px, beyond which a cut hardly shows in its results
FACTS = 36  # numbers that describe a candidate and its picture
FLOOR = 2e-5  # a squared error that nobody sees

_WIDTHS = (32, 32, 48, 64, 64)  # channels, from half the resolution down
_BLOCKS = (3, 2, 2, 1)  # from a quarter of the resolution down
_FEATURES, _HIDDEN = _WIDTHS[2], 32
_ENERGIES = 8
_MISSED = 0.1  # the fraction of a restoration's harm that the last check lets through
_PLACES = -2, -1  # the axes of the cells
_DECIBELS = 4.34  # in one unit of a natural logarithm


def after_check(before: Tensor, after: Tensor, missed: float = _MISSED) -> Tensor:
    """The squared error that is left where the harm is taken back."""
    return after.minimum(before.lerp(after, missed))


class Assessment(NamedTuple):
    """Of each restoration in each cell: (restorations, rows, columns)."""

    features: Tensor  # (restorations, channels, rows, columns)
    before: Tensor  # log(the input's squared error + FLOOR)
    log_ratio: Tensor  # by how much the restoration lowers that
    change: Tensor  # the mean square of restoration − input


def _mean_slope(x: Tensor) -> Tensor:
    """Roberts' cross, averaged over each cell."""
    a, b, c, d = (x[..., row::2, column::2] for row, column in product(range(2), repeat=2))
    return functional.avg_pool2d((a - d).abs_() + (b - c).abs_(), CELL // 2)


def _encode_pair(before: Tensor, after: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Packed planes of brightness, detail and change; their sizes in each cell; and the change's mean square there."""
    before, after = (each.reshape(-1, 1, *after.shape[1:]).clamp(-0.5, 2) for each in (before, after))
    level = gaussian_filter(before, 9)
    detail, change = before - level, after - before

    planes = pack(torch.cat([part.expand_as(after) for part in (level - 0.4, detail, after - level, change)], 1))
    scales = planes.new_tensor([3, 40, 25, 40]).repeat_interleave(4)[:, None, None]
    planes = asinh(planes.mul_(scales)).mul_(0.6)

    squared_change = functional.avg_pool2d(change.square(), CELL)
    mean_detail = functional.avg_pool2d(detail.abs(), CELL)
    sizes = squared_change.sqrt(), _mean_slope(before), _mean_slope(after), _mean_slope(change), mean_detail
    logs = [(size.expand_as(squared_change) + 1e-3).log() / 2 + 2 for size in sizes]
    over_input_slope = [3 * (logs[index] - logs[1]) for index in (0, 2, 3)]
    energies = torch.cat(logs + over_input_slope, 1)
    return planes, energies.contiguous(memory_format=torch.channels_last), squared_change[:, 0]


def _perceptron(inputs: int, outputs: int) -> nn.Sequential:
    return nn.Sequential(nn.Linear(inputs, 2 * _HIDDEN), nn.SiLU(), nn.Linear(2 * _HIDDEN, outputs))


class Judge(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.head = Convolution(16, _WIDTHS[0], gain=1.2)
        self.of_trials = nn.Parameter(torch.zeros(1, _WIDTHS[0]))
        self.of_energies = Convolution(_ENERGIES, _FEATURES, gain=0.5)
        self.downs = nn.ModuleList(Convolution(fine, coarse, 2, 2) for fine, coarse in pairwise(_WIDTHS))
        self.encoders = nn.ModuleList(
            nn.Sequential(*((NormalisedBlock if level else Block)(width) for _ in range(blocks)))
            for level, (width, blocks) in enumerate(zip(_WIDTHS[1:], _BLOCKS, strict=True))
        )
        self.ups = nn.ModuleList(Convolution(coarse, 4 * fine, 1, gain=0.5) for fine, coarse in pairwise(_WIDTHS[2:]))
        self.decoders = nn.ModuleList(map(NormalisedBlock, _WIDTHS[2:-1]))
        self.errors_tail = Convolution(_FEATURES, 2, 1, gain=0.1)
        self.pooled = nn.Linear(2 * _FEATURES, _HIDDEN // 2)
        self.rating = _perceptron(_HIDDEN // 2 + 5 + FACTS, _HIDDEN)
        self.ranking = _perceptron(3 * _HIDDEN, 1)
        self.sharing = Convolution(2 * _FEATURES + 10, _HIDDEN, 1)
        self.shares_tail = Convolution(_HIDDEN, 1, gain=0.1)
        self.summary = _perceptron(_FEATURES + 8, 2)

    def forward(self, before: Tensor, after: Tensor, are_trials: bool) -> Assessment:
        """`after` are restorations (n, H, W), of one picture `before` (H, W) or each of its own (n, H, W)."""
        planes, energies, change = _encode_pair(before, after)
        x = self.head(planes, self.of_trials * are_trials, rectify=True)
        levels = []
        for depth, (down, encoder) in enumerate(zip(self.downs, self.encoders, strict=True)):
            assert isinstance(down, Convolution)
            beside = self.of_energies(energies) if depth == 1 else None
            x = encoder(descend(down, x, None, beside))
            levels.append(x)
        for up, decoder, finer in zip(self.ups[::-1], self.decoders[::-1], levels[-2:0:-1], strict=True):
            assert isinstance(up, Convolution)
            x = decoder(ascend(up, x, finer))
        features = functional.layer_norm(x.permute(0, 2, 3, 1), (_FEATURES,)).permute(0, 3, 1, 2)
        errors = self.errors_tail(features)
        log_error = (2 * errors[:, 0] - 7.5).clamp(max=1)
        log_ratio = errors[:, 1] * change / (change + FLOOR)  # no change can gain nothing
        return Assessment(features, log_error, log_ratio, change)

    def predict_gains(self, trials: Assessment, weights: Tensor) -> Tensor:
        """(n,): the gains by the trials alone. `weights` (rows, columns) says how much of each cell was observed."""
        _, checked = _log_error_left(trials, weights)
        return asinh(-_DECIBELS * checked)

    def rate(self, trials: Assessment, weights: Tensor, facts: Tensor) -> Tensor:
        """(n,): those gains, corrected by the candidates' facts (n, FACTS) and by their rivals."""
        before = _input_error(trials).detach()
        unchecked, checked = _log_error_left(trials, weights)
        by_area, by_error = (each / (each.sum(_PLACES, True) + 1e-12) for each in (weights, weights * before))
        pooled = torch.cat([(trials.features * each.unsqueeze(-3)).sum(_PLACES) for each in (by_area, by_error)], -1)
        mean_log_ratio = (trials.log_ratio * by_area).sum(_PLACES)
        log_error = (before * by_area).sum(_PLACES).add(FLOOR).log() / 2 + 3.5
        log_area = (weights.sum() + 1).log() - 7
        columns = -2 * unchecked, -2 * checked, mean_log_ratio, log_error, log_area
        figures = torch.stack(torch.broadcast_tensors(*columns), -1)
        own = self.rating(torch.cat([self.pooled(pooled), asinh(figures), facts], -1))
        with_rivals = torch.cat(torch.broadcast_tensors(own, own.mean(-2, True), own.amax(-2, True)), -1)
        return asinh(-_DECIBELS * checked) + self.ranking(with_rivals)[..., 0]

    def blend_logits(self, results: Assessment, context: Tensor) -> Tensor:
        """(1 + n, rows, columns), with the input first. `context` (n, 4) is that of `encode_context`."""
        log_ratio = results.log_ratio
        everywhere = context[..., None, None].expand(*context.shape, *log_ratio.shape[-2:])
        own = torch.cat([results.features, everywhere, log_ratio.unsqueeze(-3)], -3)
        with_rivals = torch.cat([own, own.sum(-4, True) - own], -3).flatten(0, -4)
        hidden = self.sharing(with_rivals.contiguous(memory_format=torch.channels_last), rectify=True)
        logits = 3 * (self.shares_tail(hidden).reshape_as(log_ratio) + log_ratio)
        return functional.pad(logits, (0, 0, 0, 0, 1, 0))

    def sum_blend(self, results: Assessment, context: Tensor, blend: Tensor, observed: Tensor) -> Tensor:
        """What `predict_outcome` needs of one part of the picture. The sums of several parts add up.

        `blend` (1 + n, rows, columns) are the blend weights, and `observed` says how much of each cell was seen.
        """
        before = _input_error(results)
        kept, own = blend[..., :1, :, :], blend[..., 1:, :, :]
        taken = own * observed
        after = before * (kept * observed + (taken * (-results.log_ratio).clamp(max=8).exp()).sum(-3, True))
        changed = taken * own * results.change
        maps = observed.expand_as(before), before * observed, after, changed, taken * before
        totals = torch.stack([each.sum((-3, -2, -1)) for each in maps], -1)
        contexts = torch.einsum("...nc,...nhw->...c", context, changed)
        features = torch.einsum("...nchw,...nhw->...c", results.features, changed)
        return torch.cat([totals, contexts, features], -1).double()

    def predict_outcome(self, sums: Tensor) -> tuple[Tensor, Tensor]:
        """The blend's gain, and the logit of the chance that it is above 0."""
        area, before, after, changed, taken = (sums[..., :5] + 1e-12).unbind(-1)
        gain = asinh(_DECIBELS * (before / after).log())
        size = changed / (changed + before)
        figures = torch.stack([gain, (before / area).log() / 2 + 3.5, (size + 1e-3).log() / 2 + 1, taken / before], -1)
        correction, logit = self.summary(torch.cat([figures, sums[..., 5:] / changed[..., None]], -1).float()).unbind(
            -1
        )
        return gain.float() + correction * size.float().sqrt(), 2 * logit + 2 * gain.float()


def _input_error(assessed: Assessment) -> Tensor:
    """(1, rows, columns): its squared error, by all assessments together."""
    return assessed.before.mean(-3, True).exp()


def _log_error_left(trials: Assessment, weights: Tensor) -> tuple[Tensor, Tensor]:
    """log of the fraction of the squared error that each trial leaves: without the last check, and with it."""
    before = _input_error(trials).detach()
    after = before * (-trials.log_ratio).clamp(max=8).exp()
    weights = weights / ((weights * before).sum(_PLACES, True) + 1e-12)
    unchecked, checked = (((each * weights).sum(_PLACES) + 1e-6).log() for each in (after, after_check(before, after)))
    return unchecked, checked


def load_judge() -> Judge:
    return load_shipped_network(Judge, SHIPPED, KIND)


def register(restoration: Tensor, kernel: Tensor, factor: int) -> Tensor:
    """Moves a restoration (H, W) back onto the input, from which an off-centre kernel (C, h, w) shifts it.

    The restoration is downsampled by `factor`, and the kernel is not.
    """
    offsets = describe(kernel.mean(0).cpu().numpy())["centroid_offset"]
    rows, columns = (
        (torch.arange(side) - round(offset / factor)).clamp(0, side - 1)
        for side, offset in zip(restoration.shape, offsets, strict=True)
    )
    return restoration[rows][:, columns]


def run_judge(network: Judge, before: Tensor, after: Tensor, are_trials: bool) -> Assessment:
    """On a picture (H, W) of any size, and its restorations (n, H, W)."""
    rows, columns = (-(-side // CELL) for side in before.shape)
    padded = network(pad_to_multiple(before, ALIGNMENT), pad_to_multiple(after, ALIGNMENT), are_trials)
    return Assessment._make(part[..., :rows, :columns] for part in padded)


def smooth_weights(weights: Tensor, change: Tensor, length: float) -> Tensor:
    """Averages blend weights (n, rows, columns) over a blur's `length` in pixels, mostly where `change` is large.

    A thing that is only half given back would stand beside its own trail. The Gaussian is two small matrix products.
    """
    offsets = (torch.arange(cells) - torch.arange(cells)[:, None] for cells in change.shape)
    down, across = (torch.exp(-2 * (CELL * each / max(length, 1)).square().clamp(max=15)) for each in offsets)
    sums = down @ ((change + FLOOR) * torch.cat([torch.ones_like(weights[:1]), weights])) @ across
    return sums[1:] / sums[0]


def encode_context(gains: Tensor, are_exact: Tensor, are_layered: Tensor) -> Tensor:
    """(n, 4) from three (n,): the gain that each trial promised, whether its model left only white noise, and whether
    it has layers. The gain is NaN where there was no trial.
    """
    return torch.stack([gains.nan_to_num(), are_exact, are_layered, gains.isnan()], -1)
