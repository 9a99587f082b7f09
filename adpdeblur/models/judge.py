"""The shipped judge on pictures of any size."""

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

# --- A U-Net looks at a picture beside one restoration of it. Three small heads use what it sees.
#
# `rated` takes quick trials of all candidates, and says what each would gain. `logits` takes the real restorations, and
# gives each its share of each place. `outcome` says what that blend gains, and the chance that it gains at all.
#
# Pictures are luminance, with sides that are multiples of ALIGNMENT. Gains are asinh(dB).

ALIGNMENT = 32
CELL = 8  # side of the places that have shares
FACTS = 36
FLOOR = 2e-5  # a squared error that nobody sees
_WIDTHS = (32, 32, 48, 64, 64)  # from half the resolution down
_BLOCKS = (3, 2, 2, 1)  # from a quarter of the resolution down
_SEEN, _HIDDEN = _WIDTHS[2], 32
_ENERGIES = 8
_MISSED = 0.1  # the share of a restoration's harm that the last check lets through


def after_check(before: Tensor, after: Tensor, missed: float = _MISSED) -> Tensor:
    """The squared error that is left where the harm is taken back."""
    return after.minimum(before.lerp(after, missed))


class Seen(NamedTuple):
    """Each is (restorations, ..., rows, columns)."""

    features: Tensor
    before: Tensor  # log(the input's squared error + FLOOR)
    fall: Tensor  # by how much the restoration lowers that
    change: Tensor  # its mean square


def _clues(before: Tensor, after: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Packed planes of brightness, detail and change; their sizes in each cell; and the change's mean square there."""
    before, after = (each.reshape(-1, 1, *after.shape[1:]).clamp(-0.5, 2) for each in (before, after))
    level = gaussian_filter(before, 9)
    parts = level - 0.4, before - level, after - level, after - before
    planes = pack(torch.cat([part.expand_as(after) for part in parts], 1))
    pictures = before, after, parts[3]
    corners = ([x[..., row::2, column::2] for row, column in product(range(2), repeat=2)] for x in pictures)
    slopes = [functional.avg_pool2d((a - d).abs_() + (b - c).abs_(), CELL // 2) for a, b, c, d in corners]
    squared, detail = (functional.avg_pool2d(each, CELL) for each in (parts[3].square(), parts[1].abs()))
    logs = [(size.expand_as(squared) + 1e-3).log() / 2 + 2 for size in (squared.sqrt(), *slopes, detail)]
    energies = torch.cat([*logs, *(3 * (logs[each] - logs[1]) for each in (0, 2, 3))], 1)
    planes = asinh(planes.mul_(planes.new_tensor([3, 40, 25, 40]).repeat_interleave(4)[:, None, None])).mul_(0.6)
    return planes, energies.contiguous(memory_format=torch.channels_last), squared[:, 0]


def _perceptron(inputs: int, outputs: int) -> nn.Sequential:
    return nn.Sequential(nn.Linear(inputs, 2 * _HIDDEN), nn.SiLU(), nn.Linear(2 * _HIDDEN, outputs))


class Judge(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.head = Convolution(16, _WIDTHS[0], gain=1.2)
        self.of_trials = nn.Parameter(torch.zeros(1, _WIDTHS[0]))
        self.of_energies = Convolution(_ENERGIES, _SEEN, gain=0.5)
        self.downs = nn.ModuleList(Convolution(fine, coarse, 2, 2) for fine, coarse in pairwise(_WIDTHS))
        self.encoders = nn.ModuleList(
            nn.Sequential(*((NormalisedBlock if level else Block)(width) for _ in range(blocks)))
            for level, (width, blocks) in enumerate(zip(_WIDTHS[1:], _BLOCKS, strict=True))
        )
        self.ups = nn.ModuleList(Convolution(coarse, 4 * fine, 1, gain=0.5) for fine, coarse in pairwise(_WIDTHS[2:]))
        self.decoders = nn.ModuleList(map(NormalisedBlock, _WIDTHS[2:-1]))
        self.errors_tail = Convolution(_SEEN, 2, 1, gain=0.1)
        self.pooled = nn.Linear(2 * _SEEN, _HIDDEN // 2)
        self.rating = _perceptron(_HIDDEN // 2 + 5 + FACTS, _HIDDEN)
        self.ranking = _perceptron(3 * _HIDDEN, 1)
        self.sharing = Convolution(2 * _SEEN + 8, _HIDDEN, 1)
        self.shares_tail = Convolution(_HIDDEN, 1, gain=0.1)
        self.summary = _perceptron(_SEEN + 7, 2)

    def forward(self, before: Tensor, after: Tensor, are_trials: bool) -> Seen:
        """For restorations (n, H, W), of one picture (H, W) or each of its own."""
        planes, energies, change = _clues(before, after)
        x = self.head(planes, self.of_trials * are_trials, rectify=True)
        levels = []
        for depth, (down, encoder) in enumerate(zip(self.downs, self.encoders, strict=True)):
            assert isinstance(down, Convolution)
            beside = self.of_energies(energies) if depth == 1 else None
            levels.append(x := encoder(descend(down, x, None, beside)))
        for up, decoder, finer in zip(self.ups[::-1], self.decoders[::-1], levels[-2:0:-1], strict=True):
            assert isinstance(up, Convolution)
            x = decoder(ascend(up, x, finer))
        features = functional.layer_norm(x.permute(0, 2, 3, 1), (_SEEN,)).permute(0, 3, 1, 2)
        errors = self.errors_tail(features)
        return Seen(features, (2 * errors[:, 0] - 7.5).clamp(max=1), errors[:, 1] * change / (change + FLOOR), change)

    def _ratios(self, trials: Seen, weights: Tensor) -> list[Tensor]:
        """The logarithms of what each leaves of the squared error, without the last check and with it."""
        before = trials.before.mean(0).exp().detach()
        after = before * (-trials.fall).clamp(max=8).exp()
        shares = weights / ((weights * before).sum() + 1e-12)
        return [((each * shares).sum((1, 2)) + 1e-6).log() for each in (after, after_check(before, after))]

    def predict_gains(self, trials: Seen, weights: Tensor) -> Tensor:
        """(n,): the gains by the trials alone. `weights` (rows, columns) says how much of each place was observed."""
        return asinh(-4.34 * self._ratios(trials, weights)[1])

    def rate(self, trials: Seen, weights: Tensor, facts: Tensor) -> Tensor:
        """Those gains, corrected by the facts (n, FACTS) and by the rivals."""
        before, ratios = trials.before.mean(0).exp().detach(), self._ratios(trials, weights)
        even, heavy = (each / (each.sum() + 1e-12) for each in (weights, weights * before))
        pooled = torch.cat([(trials.features * each).sum((2, 3)) for each in (even, heavy)], 1)
        others = (
            (trials.fall * even).sum((1, 2)),
            (before * even).sum().add(FLOOR).log() / 2 + 3.5,
            (weights.sum() + 1).log() - 7,
        )
        figures = torch.stack([-2 * ratios[0], -2 * ratios[1], *(each.expand(len(facts)) for each in others)], 1)
        own = self.rating(torch.cat([self.pooled(pooled), asinh(figures), facts], 1))
        rivals = (each.expand_as(own) for each in (own.mean(0), own.amax(0)))
        return asinh(-4.34 * ratios[1]) + self.ranking(torch.cat([own, *rivals], 1))[:, 0]

    def logits(self, seen: Seen, context: Tensor) -> Tensor:
        """(1 + n, rows, columns), with the input first. `context` (n, 3) is what the whole picture says of each."""
        everywhere = context[..., None, None].expand(-1, -1, *seen.fall.shape[1:])
        own = torch.cat([seen.features, everywhere, seen.fall[:, None]], 1)
        both = torch.cat([own, own.sum(0) - own], 1).contiguous(memory_format=torch.channels_last)
        logits = 3 * (self.shares_tail(self.sharing(both, rectify=True))[:, 0] + seen.fall)
        return functional.pad(logits, (0, 0, 0, 0, 1, 0))

    def sums(self, seen: Seen, context: Tensor, shares: Tensor, weights: Tensor) -> Tensor:
        """What `outcome` needs of one part of the picture. Those of several parts add up."""
        before, taken = seen.before.mean(0).exp(), shares[1:] * weights
        after = before * (shares[0] * weights + (taken * (-seen.fall).clamp(max=8).exp()).sum(0))
        changed = taken * shares[1:] * seen.change
        totals = [weights.sum(), (before * weights).sum(), after.sum(), changed.sum(), (taken * before).sum()]
        by_change = changed.sum((1, 2)) @ context, torch.einsum("nchw,nhw->c", seen.features, changed)
        return torch.cat([torch.stack(totals), *by_change]).double()

    def outcome(self, sums: Tensor) -> Tensor:
        """The gain, and the logit of the chance that it is above 0."""
        area, before, after, changed, taken = sums[:5] + 1e-12
        gain, size = asinh(4.34 * (before / after).log()), changed / (changed + before)
        figures = torch.stack([gain, (before / area).log() / 2 + 3.5, (size + 1e-3).log() / 2 + 1, taken / before])
        correction, logit = self.summary(torch.cat([figures, sums[5:] / changed]).float())
        return torch.stack([gain.float() + correction * size.float().sqrt(), 2 * logit + 2 * gain.float()])


# --- The shipped judge on pictures of any size.

SHIPPED, KIND = Path(__file__).with_name("judge.safetensors"), "adpdeblur judge"
MARGIN = 96  # px, beyond which a cut hardly shows in its shares


def load_judge() -> Judge:
    return load_shipped_network(Judge, SHIPPED, KIND)


def register(restoration: Tensor, kernel: Tensor, factor: int) -> Tensor:
    """Moved back onto the input, from which a kernel that is off centre shifts it. It is shrunk by `factor`."""
    offsets = describe(kernel.mean(0).cpu().numpy())["centroid_offset"]
    rows, columns = (
        (torch.arange(side) - round(offset / factor)).clamp(0, side - 1)
        for side, offset in zip(restoration.shape, offsets, strict=True)
    )
    return restoration[rows][:, columns]


def run_judge(network: Judge, before: Tensor, after: Tensor, are_trials: bool) -> Seen:
    rows, columns = (-(-side // CELL) for side in before.shape)
    seen = network(pad_to_multiple(before, ALIGNMENT), pad_to_multiple(after, ALIGNMENT), are_trials)
    return Seen(*(part[..., :rows, :columns] for part in seen))


def smooth_weights(shares: Tensor, change: Tensor, length: float) -> Tensor:
    """Shares (n, rows, columns), averaged over a blur's length in pixels, where the change is largest.

    A thing that is only half given back would stand beside its own trail.
    """
    offsets = (torch.arange(cells) - torch.arange(cells)[:, None] for cells in change.shape)
    down, across = (torch.exp(-2 * (CELL * each / max(length, 1)).square().clamp(max=15)) for each in offsets)
    sums = down @ ((change + FLOOR) * torch.cat([torch.ones_like(shares[:1]), shares])) @ across
    return sums[1:] / sums[0]


def context_of(gains: Tensor, do_hold: list[bool], are_rough: list[bool]) -> Tensor:
    """(n, 3), from the gains that the trials promised, and whether each model left only white noise."""
    return torch.stack([gains, *torch.tensor([do_hold, are_rough]).float()], 1)
