"""What a prior is built from."""

from dataclasses import dataclass, field

from torch import Tensor

from adpdeblur.guide.borders import Borders
from adpdeblur.operators.base import Operator
from adpdeblur.operators.tone import ToneCurve


@dataclass(frozen=True)
class Crops:
    """A batch (B, C, ...) on a periodic grid, and what is known about it."""

    data: Tensor  # with a first guess wherever the weight is 0
    weights: Tensor
    operator: Operator
    kernel: Tensor  # the operator's widest
    sigma: float
    processed: bool = False
    mismatch: float = 0.0
    opponent: bool = False  # otherwise each channel is a grey picture of its own
    curve: ToneCurve = field(default_factory=ToneCurve)
    borders: Borders = Borders.ALWAYS
    coarse: Tensor | None = None  # a rough restoration
