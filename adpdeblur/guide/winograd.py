"""3×3 convolutions with 4/9 of the multiplications: Winograd's F(6, 3) down the columns, a plain one along the rows.

Eight rows are mixed into eight others, each of those meets one 1×3 filter, and the eight results mix into six rows.
In channels-last order a row is one long vector, so each mixing is a single matrix product.
"""

import torch
from torch import Tensor
from torch.nn import functional

_POINTS = (1, -1, 2, -2, 0.5, -0.5, 0)  # and infinity; these keep the rounding error near that of a plain sum
_ROWS_IN, _ROWS_OUT = 8, 6
_STRIP = 3_000_000  # values that are worked on at once, so that they stay in the cache
_LEAST_VALUES = 500_000


def _powers(count: int) -> Tensor:
    """Evaluates a polynomial with `count` coefficients at the points."""
    finite = [[point**power for power in range(count)] for point in _POINTS]
    return torch.tensor([*finite, [0] * (count - 1) + [1]], dtype=torch.float64, device="cpu")


# Correlation is the transpose of polynomial multiplication, which is evaluation, a product and interpolation.
_MIX_INPUT = _powers(_ROWS_IN).inverse().T.float().contiguous()
_MIX_FILTER = _powers(3).float()
_MIX_OUTPUT = _powers(_ROWS_OUT).T.float().contiguous()


def pays_off(x: Tensor) -> bool:
    """Wider vectors and bfloat16 multiply so fast that the mixing would cost what it saves."""
    plain = x.is_cpu and x.dtype == torch.float32 and not x.requires_grad
    return plain and x[0].numel() >= _LEAST_VALUES and torch.backends.cpu.get_cpu_capability() == "AVX2"


def add_convolution(x: Tensor, weight: Tensor, bias: Tensor, total: Tensor, keep: bool = True) -> Tensor:
    """Adds the zero-padded convolution of `x` (B, C, H, W) to `total`, or overwrites it. Both are channels-last."""
    _, channels, height, width = x.shape
    filters = torch.einsum("pr,oirc->poci", _MIX_FILTER, weight).contiguous()[:, :, None].permute(0, 1, 4, 2, 3)
    biases = [bias, *[None] * (_ROWS_IN - 1)]  # the point 1 reaches every row with weight 1
    groups = torch.arange(0, height, _ROWS_OUT)
    strips = [strip.tolist() for strip in groups.tensor_split(-(-x[0].numel() // _STRIP)) if len(strip)]

    for rows, sums in zip(*(t.permute(0, 2, 3, 1).view(len(x), height, -1) for t in (x, total)), strict=True):
        for tops in strips:
            mixed = x.new_empty(_ROWS_IN, len(tops), width * channels)
            for top, group in zip(tops, mixed.unbind(1), strict=True):
                above = min(top, 1)
                seen = rows[top - above : top + _ROWS_IN - 1]
                torch.mm(_MIX_INPUT.narrow(1, 1 - above, len(seen)), seen, out=group)
            planes = mixed.view(_ROWS_IN, 1, len(tops), width, channels).permute(0, 1, 4, 2, 3)
            products = [
                functional.conv2d(*terms, padding=(0, 1)) for terms in zip(planes, filters, biases, strict=True)
            ]
            stacked = torch.stack([product[0].permute(1, 2, 0).flatten(1) for product in products], 1)
            for top, group in zip(tops, stacked, strict=True):
                sums[top : top + _ROWS_OUT].addmm_(_MIX_OUTPUT[: height - top], group, beta=keep)
    return total
