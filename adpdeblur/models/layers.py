"""The networks' parts: convolutions, residual blocks, and pictures packed to half their size."""

import math
from itertools import product

import torch
from torch import Tensor, nn
from torch.nn import functional

from adpdeblur.compiled import IntegerTaps, add_products, can_add_products, can_convolve, convolve, convolve_integers

PLANES = 12  # of a packed picture: three opponent channels, 2×2 pixels each


def fast_dtype(device: torch.device) -> torch.dtype:
    """bfloat16 where the hardware multiplies it natively; elsewhere it is slower than float32."""
    if device.type == "cuda":
        native = torch.cuda.is_bf16_supported(including_emulation=False)
    else:  # torch has no public test for this
        supported = getattr(torch.cpu, "_is_avx512_bf16_supported", bool)
        native = device.type == "cpu" and torch.backends.mkldnn.is_available() and supported()
    return torch.bfloat16 if native else torch.float32


def asinh(x: Tensor) -> Tensor:
    """torch's own is not vectorised."""
    return x.abs().add_((x * x).add_(1).sqrt_()).log_().copysign_(x)


def pad_to_multiple(x: Tensor, multiple: int) -> Tensor:
    """With its last two axes mirrored out to multiples of this."""
    for axis in (-2, -1):
        length = x.shape[axis]
        extra = -length % multiple
        if extra:
            x = torch.cat([x, x.index_select(axis, (length - 1 - torch.arange(extra)).abs() % length)], axis)
    return x


def randomise(network: nn.Module) -> None:
    """Gives every convolution its first weights."""
    for module in network.modules():
        if isinstance(module, Convolution):
            module.weight.detach().normal_(0, module.spread)


class Convolution(nn.Module):
    """Keeps its weight as a matrix: the shape that Muon needs, and already in channels-last order."""

    def __init__(self, inputs: int, outputs: int, size: int = 3, stride: int = 1, gain: float = 1.0) -> None:
        super().__init__()
        self.size, self.stride = size, stride
        fan_in = inputs * size * size
        self.weight = nn.Parameter(torch.empty(outputs, fan_in))
        self.bias = nn.Parameter(torch.zeros(outputs))
        self.spread = gain / math.sqrt(fan_in)
        self.integers: IntegerTaps | None = None

    def taps(self) -> Tensor:
        """(outputs, size, size, inputs), as a view of the weight."""
        return self.weight.view(len(self.bias), self.size, self.size, -1)

    def use_integers(self) -> None:
        """From now on it multiplies bytes. It then takes only bfloat16 on the CPU, and nothing `beside` it."""
        self.integers = IntegerTaps.of(self.taps())

    def forward(
        self,
        x: Tensor,
        shift: Tensor | None = None,
        beside: "Convolution | None" = None,
        rectify: bool = False,
        onto: Tensor | None = None,
    ) -> Tensor:
        """`shift` (1 or B, outputs) is a further bias. `beside` reads the last channels of `x`, in the same pass.

        The result is rectified if asked, and then added to `onto`, which may be overwritten.
        """
        if self.integers:
            return convolve_integers(x, self.integers, self.bias if shift is None else self.bias + shift, rectify, onto)
        taps, bias = self.taps().to(x.dtype), self.bias.to(x.dtype)
        if beside is not None:
            taps, bias = torch.cat([taps, beside.taps().to(x.dtype)], 3), bias + beside.bias.to(x.dtype)
        if can_convolve(x, taps):
            return convolve(x, taps, bias[None] if shift is None else bias + shift, rectify, onto)
        if shift is not None and len(shift) == 1:  # spares a pass over the result
            bias, shift = bias + shift[0], None
        result = functional.conv2d(x, taps.permute(0, 3, 1, 2), bias, self.stride, (self.size - 1) // 2)
        result = result if shift is None else result.add_(shift[..., None, None])
        result = result.relu_() if rectify else result
        return result if onto is None else result.add_(onto)


class Block(nn.Module):
    """A residual block of two convolutions."""

    def __init__(self, channels: int) -> None:
        super().__init__()
        self.first = Convolution(channels, channels, gain=1.2)
        self.second = Convolution(channels, channels, gain=0.2)

    def forward(self, x: Tensor) -> Tensor:
        """May overwrite `x`."""
        return self.second(self.first(x, rectify=True), onto=x)


class NormalisedBlock(Block):
    """It sees each place's features at unit size, which suits telling things apart rather than restoring them."""

    def forward(self, x: Tensor) -> Tensor:
        normalised = functional.layer_norm(x.permute(0, 2, 3, 1), x.shape[1:2]).permute(0, 3, 1, 2)
        return self.second(self.first(normalised, rectify=True), onto=x)


def _in_pairs(fine: Tensor) -> Tensor:
    """A view (B, H/2, 2, W/2, 2C): the upper and the lower two pixels under each coarse one."""
    batch, channels, height, width = fine.shape
    return fine.permute(0, 2, 3, 1).view(batch, height // 2, 2, width // 2, 2 * channels)


def descend(down: Convolution, fine: Tensor, shift: Tensor | None, coarse: Tensor | None) -> Tensor:
    """`coarse`, which may be overwritten, plus a 2×2 convolution of stride 2."""
    if not can_add_products(fine, down.weight):
        return down(fine, shift, onto=coarse)
    pairs = _in_pairs(fine)
    biases = (down.bias if shift is None else down.bias + shift).expand(len(fine), -1)
    total = fine.new_zeros(*pairs[:, :, 0].shape[:3], len(down.bias)) if coarse is None else coarse.permute(0, 2, 3, 1)
    for item, (row, weight) in product(range(len(fine)), enumerate(down.weight.chunk(2, 1))):
        add_products(total[item], pairs[item, :, row], weight, row * biases[item])  # the bias is added once
    return total.permute(0, 3, 1, 2)


def ascend(up: Convolution, coarse: Tensor, fine: Tensor) -> Tensor:
    """`fine`, which may be overwritten, plus a 1×1 convolution whose outputs are shuffled into 2×2 pixels."""
    if up.integers:
        return up(coarse, onto=fine)
    # The gradient of the descent needs it unchanged. Not every device keeps the channels last by itself.
    fine = fine.clone() if fine.requires_grad else fine
    fine = fine.contiguous(memory_format=torch.channels_last)
    pairs = _in_pairs(fine)
    if not can_add_products(coarse, up.weight):
        pairs.add_(up(coarse).permute(0, 2, 3, 1).unflatten(3, (2, -1)).transpose(2, 3))
        return fine
    for item, row in product(range(len(fine)), range(2)):
        add_products(pairs[item, :, row], coarse[item].permute(1, 2, 0), up.weight.chunk(2)[row], up.bias.chunk(2)[row])
    return fine


class Stage(nn.Module):
    """A U-Net of two levels, whose features go on to the next stage. The caller applies its tail."""

    def __init__(self, inputs: int, fine: int, coarse: int) -> None:
        super().__init__()
        self.head = Convolution(inputs, fine, gain=0.7)
        self.down = Convolution(fine, coarse, size=2, stride=2, gain=0.7)
        self.coarse = Block(coarse)
        self.up = Convolution(coarse, 4 * fine, size=1, gain=0.2)
        self.fine = Block(fine)
        self.tail = Convolution(fine, PLANES, gain=0.02)

    def forward(
        self,
        planes: Tensor,
        state: tuple[Tensor, Tensor] | None,
        bias: Tensor | None = None,
        beside_head: Convolution | None = None,
    ) -> tuple[Tensor, Tensor]:
        """The features at both levels, added to the last stage's `state`, which may be overwritten.

        `bias` (B, fine + coarse) is for both levels. `beside_head` reads the last of the `planes`.
        """
        fine, coarse = state or (None, None)
        shifts = (None, None) if bias is None else bias.tensor_split([len(self.head.bias)], 1)
        fine = self.head(planes, shifts[0], beside_head, onto=fine)
        coarse = self.coarse(descend(self.down, fine, shifts[1], coarse))
        return self.fine(ascend(self.up, coarse, fine)), coarse


def pack(x: Tensor) -> Tensor:
    """(B, C, H, W) to 4 C channels-last planes at half the size; grey gets zeros for colour."""
    batch, channels, height, width = x.shape
    # Two neighbours move as one complex number, here and in `unpack`: several times as fast as a pixel shuffle.
    pairs = torch.view_as_complex(x.reshape(batch, channels, height // 2, 2, width // 2, 2))
    planes = (pairs.new_empty if channels > 1 else pairs.new_zeros)(batch, height // 2, width // 2, max(channels, 3), 2)
    for channel, row in product(range(channels), range(2)):
        planes[..., channel, row] = pairs[:, channel, :, row]
    return torch.view_as_real(planes).flatten(3).permute(0, 3, 1, 2)


def unpack(planes: Tensor, channels: int) -> Tensor:
    """Undoes `pack`, for the first `channels` of the picture."""
    batch, _, height, width = planes.shape
    pairs = torch.view_as_complex(planes.permute(0, 2, 3, 1).contiguous().view(batch, height, width, -1, 2, 2))
    pairs = pairs[..., :channels, :].permute(0, 3, 1, 4, 2).contiguous()
    return torch.view_as_real(pairs).view(batch, channels, 2 * height, 2 * width)
