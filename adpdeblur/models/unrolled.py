"""The guide's weights."""

from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor, nn

from adpdeblur.errors import InputError
from adpdeblur.models.data_step import Solver
from adpdeblur.models.layers import PLANES, Convolution, Stage, asinh, pack, randomise, unpack
from adpdeblur.models.weights import REMEDY, read_tensors
from adpdeblur.operators.fourier import around_origin, gaussian_filter, laplacian, power, transfer

# --- The guide: an unrolled half-quadratic splitting, as in USRNet (Zhang, Van Gool and Timofte 2020).
#
# Each stage is a small U-Net, followed by an exact Fourier solve that puts the data back.

STAGES = 6
EARLY_EXIT = 2
FINE, COARSE = 48, 96  # channels at a half and a quarter of the resolution
ALIGNMENT = 4  # both sides of the grid are multiples of this
_FEATURES = 32
_HIDDEN = 96
_SHUT = -4.5  # a gate's logit before it has learned anything


class Guide(NamedTuple):
    picture: Tensor  # z
    weights: Tensor  # (B, C, 2): σ² ρ₁ and σ² ρ₂
    trust: Tensor | None = None  # (B, 1, H, W): how far the last solve is to believe each pixel
    unblurred: Tensor | None = None  # (B, 1, H, W): the share of the data that is blended back after it


class Conditions(NamedTuple):
    """What the network is told of each problem in a batch, besides the kernel. Each is (B,)."""

    noise: Tensor
    processed: Tensor
    grey: Tensor
    mismatch: Tensor  # of the model: from 0, where the model was seen to hold, to 1
    gamma: Tensor


def encode_problem(kernel: Tensor, facts: Conditions) -> Tensor:
    """The network's features; the same at every picture size."""
    grid, noise = (48, 48), facts.noise
    gain = power(transfer(kernel, grid))
    # What is left of a point after Tikhonov deconvolution. It is symmetric, so half of it tells all.
    resolution = gain / (gain + 200 * noise[:, None, None] ** 2 * laplacian(grid, noise))
    left = around_origin(torch.fft.irfft2(resolution, s=grid), (7, 7))[:, 3:].flatten(1)
    spread = kernel.square().sum((1, 2)).log() / 2 + 1.5
    plain = torch.stack([(noise / 0.01).log(), spread, facts.processed, facts.grey], 1)
    return torch.cat([plain, 5 * left, torch.stack([2 * facts.mismatch, facts.gamma - 1], 1)], 1)


class MismatchGates(nn.Module):
    """The parts that allow for model mismatch. They start at zero, where they change next to nothing."""

    def __init__(self, stages: int) -> None:
        super().__init__()
        self.to_hidden = nn.Parameter(torch.empty(2, _HIDDEN))
        self.clues = nn.ModuleList(Convolution(PLANES, FINE) for _ in range(stages))
        self.gates = nn.ModuleList(Convolution(FINE, PLANES, size=1) for _ in range(stages))
        self.early_gates = Convolution(FINE, PLANES, size=1)
        for parameter in self.parameters():
            nn.init.zeros_(parameter)


def _opened(gates: nn.Module | None, fine: Tensor) -> tuple[Tensor | None, ...]:
    """Three gates in 0..1, packed: take the last solve back, distrust the data, and return to the data at the end."""
    return (None,) * 3 if gates is None else (2 * gates(fine).float() + _SHUT).sigmoid().chunk(3, 1)


def _taken_back(x: Tensor, before: Tensor, gate: Tensor | None) -> Tensor:
    """A convolution can hardly cancel the ringing of a solve that went wrong; a gate can."""
    if gate is None:
        return x
    x, before = (planes.permute(0, 2, 3, 1).unflatten(3, (3, -1)) for planes in (x, before))  # stays channels-last
    return x.lerp(before, gate.permute(0, 2, 3, 1)[..., None, :]).flatten(3).permute(0, 3, 1, 2)


class UnrolledNetwork(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.exits: tuple[int, ...] = (EARLY_EXIT, STAGES)
        self.stages = nn.ModuleList(Stage(2 * PLANES, FINE, COARSE) for _ in range(STAGES))
        self.early_tail = Convolution(FINE, PLANES, gain=0.02)
        # One set of solve weights for the start, one for each stage and one for the early exit.
        solves = STAGES + 2
        self.encoder = nn.Sequential(nn.Linear(_FEATURES, _HIDDEN), nn.SiLU(), nn.Linear(_HIDDEN, _HIDDEN), nn.SiLU())
        self.to_biases = nn.Linear(_HIDDEN, STAGES * (FINE + COARSE))
        self.to_weights = nn.Linear(_HIDDEN, solves * 6)
        self.slopes = nn.Parameter(torch.zeros(solves, 1, 1))
        self.doubt: MismatchGates | None = None  # the name in its files; versions 1 and 2 have none

    def initialise(self) -> None:
        """Random convolutions, and solve weights that grow from stage to stage as in half-quadratic splitting."""
        randomise(self)
        with torch.no_grad():
            depth = torch.cat([torch.linspace(0, 1, STAGES + 1), torch.ones(1)])
            weights = torch.stack([0.015 * 4**depth, 0.004 * 30**depth], 1)[:, None].repeat(1, 3, 1)
            weights[0, :, 1] = 1e-6
            weights[:, 1:] *= 5
            self.to_weights.weight.zero_()
            self.to_weights.bias.copy_(weights.log().flatten() / 3)
            self.slopes.copy_((1.8 - 0.8 * depth)[:, None, None])

    def cut_short(self) -> None:
        """Makes it a shallow network, which ends at the early exit."""
        self.exits = (EARLY_EXIT,)
        del self.stages[EARLY_EXIT:]
        if self.doubt is not None:
            del self.doubt.clues[EARLY_EXIT:], self.doubt.gates[EARLY_EXIT:]
        kept = self.to_biases.out_features = EARLY_EXIT * (FINE + COARSE)
        self.to_biases.weight = nn.Parameter(self.to_biases.weight.detach()[:kept].clone())
        self.to_biases.bias = nn.Parameter(self.to_biases.bias.detach()[:kept].clone())

    def _encoded(self, features: Tensor) -> Tensor:
        hidden = self.encoder[0](features[:, :_FEATURES])
        if self.doubt is not None:
            hidden = hidden + features[:, _FEATURES:] @ self.doubt.to_hidden
        return self.encoder[1:](hidden)

    def solve_weights(self, features: Tensor) -> Tensor:
        """(B, solves, 3, 2), each a power of σ times a learned factor."""
        factor = 3 * self.to_weights(self._encoded(features)).view(len(features), -1, 3, 2)
        return (factor + self.slopes * features[:, 0, None, None, None]).clamp(-20, 5).exp()

    def forward(
        self, solve: Solver, features: Tensor, exits: tuple[int, ...], dtype: torch.dtype, gated: bool = True
    ) -> list[Guide]:
        """The guide at each depth in `exits`, with convolutions in `dtype`. The last solve is left to the caller."""
        channels, doubt = solve.data.shape[1], self.doubt
        noise = 0.01 * features[:, 0, None, None, None].exp()
        unit = noise.sqrt() / 2  # restoration errors grow about as √σ
        stride, grey = unit / 2, features[:, 3, None, None, None]
        if grey.any():  # only a colour picture may change the colour planes
            stride = stride * (1 - grey * (torch.arange(PLANES, device=grey.device) >= 4)[:, None, None])
        weights = self.solve_weights(features)[:, :, :channels]
        biases = self.to_biases(self._encoded(features)).to(dtype).view(len(features), len(self.stages), -1)

        solved = solve.start(weights[:, 0])
        # Without its smooth part, a picture fits the 8 bits of bfloat16 and its brightness does not matter.
        smooth = pack(gaussian_filter(solved.x.detach(), variance=16))
        x, z = pack(solved.x), pack(solve.data)
        change = (z - x).div_(unit).to(dtype)
        # The clues to mismatch are all of luminance: the data's detail, their brightness, and the misfit.
        seen = torch.cat([(z - smooth)[:, :4] / unit, 2 * smooth[:, :4] - 1.5], 1).to(dtype) if doubt else None
        state, guides = None, []

        def guide(tail: nn.Module, gates: nn.Module | None, fine: Tensor, weights: Tensor) -> tuple[Tensor, Guide]:
            back, doubted, unblurred = _opened(gates, fine)
            planes = torch.addcmul(_taken_back(x, z, back), tail(fine).float(), stride)
            if doubted is None or unblurred is None or not gated:
                return planes, Guide(unpack(planes, channels), weights)
            return planes, Guide(unpack(planes, channels), weights, unpack(1 - doubted, 1), unpack(unblurred, 1))

        for index, stage in enumerate(self.stages[: max(exits)]):
            assert isinstance(stage, Stage)
            depth, planes = index + 1, [(x - smooth).div_(unit).to(dtype), change]
            if seen is not None:
                planes += [seen, pack(asinh(solved.misfit[:, :1] / (3 * noise)))[:, :4].to(dtype)]
            state = stage(torch.cat(planes, 1), state, biases[:, index], doubt.clues[index] if doubt else None)
            if depth == EARLY_EXIT and depth in exits:
                guides.append(guide(self.early_tail, doubt.early_gates if doubt else None, state[0], weights[:, -1])[1])
                if depth == max(exits):
                    break
            z, made = guide(stage.tail, doubt.gates[index] if doubt else None, state[0], weights[:, depth])
            if depth == STAGES:
                guides.append(made)
            else:
                solved = solve(made.picture, made.weights, made.trust, damped=True)
                x = pack(solved.x)
                change = (x - z).div_(unit * noise.sqrt().sqrt() * 0.7).to(dtype)
        return guides


# --- The guide's weights.

SHIPPED, KIND = Path(__file__).with_name("guide.safetensors"), "adpdeblur guide"


def read_network(path: Path) -> UnrolledNetwork:
    tensors, _ = read_tensors(path, KIND)
    with torch.random.fork_rng([]):  # torch fills new layers from the caller's random numbers
        network = UnrolledNetwork()
    if not any(name.startswith(f"stages.{EARLY_EXIT}.") for name in tensors):
        network.cut_short()
    if any(name.startswith("doubt.") for name in tensors):
        network.doubt = MismatchGates(len(network.stages))
    try:
        network.load_state_dict(tensors)
    except RuntimeError:
        raise InputError(f"{path}: the weights do not fit the guide network; {REMEDY}.") from None
    if not all(tensor.sum().isfinite() for tensor in network.parameters()):
        raise InputError(f"{path}: the weights are not finite; train again with a lower --learning-rate.")
    return network


def shipped_weights(shallow: bool) -> Path:
    """A shallow network beats the deep one's early exit."""
    return SHIPPED.with_stem("shallow") if shallow else SHIPPED


@lru_cache(maxsize=4)
def _frozen(path: Path, changed: int, device: torch.device, dtype: torch.dtype) -> UnrolledNetwork:
    network = read_network(path).requires_grad_(False).to(device)
    for module in network.modules():
        if isinstance(module, Convolution):
            module.to(dtype)
    return network


def load_network(path: Path, device: torch.device, dtype: torch.dtype) -> UnrolledNetwork:
    """A network to restore with, shared between the pictures of a batch."""
    return _frozen(path, path.stat().st_mtime_ns if path.is_file() else 0, device, dtype)
