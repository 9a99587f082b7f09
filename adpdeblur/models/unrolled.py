"""The unrolled network that makes the guide: half-quadratic splitting, as in USRNet (Zhang, Van Gool, Timofte 2020).

Each stage is a small U-Net, followed by a data step. The network is conditioned on the kernel and the noise, and has
gates for where the model does not hold. The names of the layers are those in the files of weights.
"""

from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor, nn

from adpdeblur.compiled import integers_are_faster
from adpdeblur.errors import InputError
from adpdeblur.models.data_step import Solver
from adpdeblur.models.layers import PLANES, Convolution, Stage, asinh, pack, randomise, unpack
from adpdeblur.models.weights import REMEDY, read_tensors
from adpdeblur.operators.fourier import around_origin, gaussian_filter, laplacian, power, transfer

SHIPPED, KIND = Path(__file__).with_name("guide.safetensors"), "adpdeblur guide"
STAGES = 6
EARLY_EXIT = 2  # the stages of the shallow network
FINE, COARSE = 48, 96  # channels at a half and a quarter of the resolution
ALIGNMENT = 4  # both sides of the grid are multiples of this
_FEATURES = 32  # of a problem, before the two that go to `MismatchGates`
_HIDDEN = 96
_SHUT = -4.5  # a gate's logit before it has learned anything
_LOCKED = -100.0  # a bias under which a gate is exactly 0


class Guide(NamedTuple):
    """What the network gives its last data step."""

    picture: Tensor  # (B, C, H, W): z
    weights: Tensor  # (B, C, 2): σ² ρ₁ and σ² ρ₂
    trust: Tensor | None = None  # (B, 1, H, W): each pixel's weight in the data term
    unblurred: Tensor | None = None  # (B, 1, H, W): the weight with which the data are blended back afterwards


class Conditions(NamedTuple):
    """What the network knows of each problem in a batch, besides the kernel. Each is (B,)."""

    noise: Tensor  # σ
    processed: Tensor  # 1 if the noise has been compressed or denoised
    grey: Tensor
    mismatch: Tensor  # of the model: from 0, where the model was seen to hold, to 1
    gamma: Tensor  # of the tone curve


def encode_problem(kernel: Tensor, conditions: Conditions) -> Tensor:
    """The network's features (B, _FEATURES + 2), for kernels (B, h, w). They are the same at every picture size."""
    grid, noise = (48, 48), conditions.noise
    gain = power(transfer(kernel, grid))
    # What is left of a point after Tikhonov deconvolution. It is symmetric, so half of it tells all.
    resolution = gain / (gain + 200 * noise[:, None, None] ** 2 * laplacian(grid, noise))
    left = around_origin(torch.fft.irfft2(resolution, s=grid), (7, 7))[:, 3:].flatten(1)
    spread = kernel.square().sum((1, 2)).log() / 2 + 1.5
    scalars = torch.stack([(noise / 0.01).log(), spread, conditions.processed, conditions.grey], 1)
    of_mismatch = torch.stack([2 * conditions.mismatch, conditions.gamma - 1], 1)
    return torch.cat([scalars, 5 * left, of_mismatch], 1)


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


def _take_back(x: Tensor, before: Tensor, gate: Tensor) -> Tensor:
    """Blends packed pictures. A convolution can hardly cancel the ringing of a solve that went wrong; a gate can."""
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
        self.doubt = MismatchGates(STAGES)

    def initialise(self) -> None:
        """Random convolutions, and solve weights that grow from stage to stage as in half-quadratic splitting."""
        randomise(self)
        self.doubt = MismatchGates(STAGES)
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
        del self.doubt.clues[EARLY_EXIT:], self.doubt.gates[EARLY_EXIT:]
        kept = self.to_biases.out_features = EARLY_EXIT * (FINE + COARSE)
        self.to_biases.weight = nn.Parameter(self.to_biases.weight.detach()[:kept].clone())
        self.to_biases.bias = nn.Parameter(self.to_biases.bias.detach()[:kept].clone())

    def use_integers(self) -> None:
        """But for the heads: they read the picture itself, and rounding that would cost more than all the rest."""
        for name, layer in self.stages.named_modules():
            if isinstance(layer, Convolution) and not name.endswith("head"):
                layer.use_integers()

    @property
    def knows_tone_curves(self) -> bool:
        """Whether it has learned anything from γ. One that has not loses 8 dB under a curve, and must work in light."""
        return bool(self.doubt.to_hidden[1].any())

    def _encode(self, features: Tensor) -> Tensor:
        hidden = self.encoder[0](features[:, :_FEATURES]) + features[:, _FEATURES:] @ self.doubt.to_hidden
        return self.encoder[1:](hidden)

    def solve_weights(self, features: Tensor) -> Tensor:
        """w₁ and w₂ for each opponent channel: (B, solves, 3, 2). Each is a power of σ times a learned factor."""
        factor = 3 * self.to_weights(self._encode(features)).view(len(features), -1, 3, 2)
        return (factor + self.slopes * features[:, 0, None, None, None]).clamp(-20, 5).exp()

    def forward(
        self, solve: Solver, features: Tensor, exits: tuple[int, ...], dtype: torch.dtype, gated: bool = True
    ) -> list[Guide]:
        """The guide at each depth in `exits`. The last data step is left to the caller.

        `features` are those of `encode_problem`. Convolutions run in `dtype`. Unless it is `gated`, the network
        neither lowers the weight of a pixel nor blends the data back.
        """
        channels = solve.data.shape[1]
        noise = 0.01 * features[:, 0, None, None, None].exp()
        grey = features[:, 3, None, None, None]
        unit = noise.sqrt() / 2  # restoration errors grow about as √σ
        stride = unit / 2
        if grey.any():  # only a colour picture may change the colour planes
            stride = stride * (1 - grey * (torch.arange(PLANES, device=grey.device) >= 4)[:, None, None])
        weights = self.solve_weights(features)[:, :, :channels]
        biases = self.to_biases(self._encode(features)).to(dtype).view(len(features), len(self.stages), -1)

        solved = solve.start(weights[:, 0])
        # Without its smooth part, a picture fits the 8 bits of bfloat16 and its brightness does not matter.
        smooth = pack(gaussian_filter(solved.x.detach(), variance=16))
        x, z = pack(solved.x), pack(solve.data)
        change = (z - x).div_(unit).to(dtype)
        # The signs of mismatch are all of luminance: the data's detail, their brightness, and the misfit.
        of_data = torch.cat([(z - smooth)[:, :4] / unit, 2 * smooth[:, :4] - 1.5], 1).to(dtype)

        def make_guide(tail: nn.Module, gates: nn.Module, fine: Tensor, weights: Tensor) -> tuple[Tensor, Guide]:
            """The packed z, and the guide. The gates take the last solve back, distrust the data, and return to it."""
            back, distrust, unblurred = (2 * gates(fine).float() + _SHUT).sigmoid().chunk(3, 1)
            planes = torch.addcmul(_take_back(x, z, back), tail(fine).float(), stride)
            if not gated:
                return planes, Guide(unpack(planes, channels), weights)
            return planes, Guide(unpack(planes, channels), weights, unpack(1 - distrust, 1), unpack(unblurred, 1))

        state, guides = None, []
        for index, stage in enumerate(self.stages[: max(exits)]):
            assert isinstance(stage, Stage)
            depth = index + 1
            detail = (x - smooth).div_(unit).to(dtype)
            misfit = pack(asinh(solved.misfit[:, :1] / (3 * noise)))[:, :4].to(dtype)
            planes = torch.cat([detail, change, of_data, misfit], 1)
            state = stage(planes, state, biases[:, index], self.doubt.clues[index])
            if depth == EARLY_EXIT and depth in exits:
                _, guide = make_guide(self.early_tail, self.doubt.early_gates, state[0], weights[:, -1])
                guides.append(guide)
                if depth == max(exits):
                    break
            z, guide = make_guide(stage.tail, self.doubt.gates[index], state[0], weights[:, depth])
            if depth == STAGES:
                guides.append(guide)
            else:
                solved = solve(guide.picture, guide.weights, guide.trust, damped=True)
                x = pack(solved.x)
                change = (x - z).div_(unit * noise.sqrt().sqrt() * 0.7).to(dtype)
        return guides


def _is_shallow(tensors: dict[str, Tensor]) -> bool:
    return not any(name.startswith(f"stages.{EARLY_EXIT}.") for name in tensors)


def upgrade_weights(tensors: dict[str, Tensor], to_train: bool = True) -> dict[str, Tensor]:
    """Gives weights of formats 1 and 2 the `MismatchGates` that they lack.

    Locked gates leave such a network's results as they were, but could never learn. So `to_train` leaves them ajar.
    """
    if any(name.startswith("doubt.") for name in tensors):
        return tensors
    added = MismatchGates(EARLY_EXIT if _is_shallow(tensors) else STAGES).state_dict(prefix="doubt.")
    for name, tensor in added.items():
        if not to_train and "gates" in name and name.endswith(".bias"):
            tensor.fill_(_LOCKED)
    return tensors | added


def read_network(path: Path, to_train: bool = False) -> UnrolledNetwork:
    """From a file of any format version, deep or shallow."""
    tensors, _ = read_tensors(path, KIND)
    with torch.random.fork_rng([]):  # torch fills new layers from the caller's random numbers
        network = UnrolledNetwork()
    if _is_shallow(tensors):
        network.cut_short()
    try:
        network.load_state_dict(upgrade_weights(tensors, to_train))
    except RuntimeError:
        raise InputError(f"{path}: the weights do not fit the guide network; {REMEDY}.") from None
    if not all(tensor.sum().isfinite() for tensor in network.parameters()):
        raise InputError(f"{path}: the weights are not finite; train again with a lower --learning-rate.")
    return network


def shipped_weights(shallow: bool) -> Path:
    """A shallow network beats the deep one's early exit."""
    return SHIPPED.with_stem("shallow") if shallow else SHIPPED


@lru_cache(maxsize=4)
def _load_frozen(path: Path, changed: int, device: torch.device, dtype: torch.dtype) -> UnrolledNetwork:
    """`changed` is the file's time, so that the cache forgets a file that was written anew."""
    network = read_network(path).requires_grad_(False).to(device)
    if device.type == "cpu" and dtype == torch.bfloat16 and integers_are_faster():
        network.use_integers()
    for module in network.modules():
        if isinstance(module, Convolution):
            module.to(dtype)
    return network


def load_network(path: Path, device: torch.device, dtype: torch.dtype) -> UnrolledNetwork:
    """A network to restore with, shared between the pictures of a batch."""
    return _load_frozen(path, path.stat().st_mtime_ns if path.is_file() else 0, device, dtype)
