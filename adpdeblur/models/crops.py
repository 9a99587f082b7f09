"""A batch of crops with all that is known about it: what every prior is built from."""

from dataclasses import dataclass, field
from enum import Flag

from torch import Tensor

from adpdeblur.operators.base import Operator
from adpdeblur.operators.colour import ToneCurve, from_opponent, to_opponent
from adpdeblur.operators.convolution import Frame


class Borders(Flag):
    """When the data beyond a crop are inferred. Only ALWAYS copes with holes in the mask."""

    NEVER = 0  # the first guess stays, and a margin must swallow its ringing
    ROWS = 1  # once, from a strip along the top and the bottom
    COLUMNS = 2  # once, from a strip along the sides
    ONCE = ROWS | COLUMNS
    ALWAYS = 4  # at every stage, which more than doubles the cost


@dataclass(frozen=True)
class Crops:
    """A batch (B, C, ...) on a periodic grid, and what is known about it."""

    data: Tensor  # with a first guess wherever the weight is 0
    weights: Tensor
    operator: Operator
    frame: Frame  # where the crops lie on the grid
    kernel: Tensor  # the operator's widest
    sigma: float  # of the noise
    processed: bool = False  # the noise has been through compression, demosaicing or denoising
    mismatch: float = 0.0  # of the model, from 0 to 1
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
