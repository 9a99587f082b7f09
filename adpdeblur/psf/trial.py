"""Quick restorations for the judge to look at. Tikhonov's shows a kernel's errors more plainly than the guide's."""

from functools import singledispatch

from torch import Tensor

from adpdeblur.estimate.box import Box
from adpdeblur.estimate.clipping import clipped_areas
from adpdeblur.estimate.holes import filled
from adpdeblur.estimate.observation import Observation
from adpdeblur.estimate.shrinking import block_means, enlarged
from adpdeblur.guide.crops import Crops
from adpdeblur.guide.data_step import data_step, local_kernels
from adpdeblur.local.running import restored
from adpdeblur.operators.blur import Blur
from adpdeblur.operators.convolution import Frame
from adpdeblur.operators.fourier import grid_of
from adpdeblur.operators.layers import Layers, map_over
from adpdeblur.psf.estimate import Candidate

_WEIGHTS = 0.012, 1e-6  # of ‖∇x‖² and ‖x‖²
_LOOSE = 0.1  # the noise that says how exactly unknown borders are inferred
_MOSTLY_WHITE = 0.2  # of a window: that is paper or sky, whose outline may be all the detail there is


@singledispatch
def _restored(blur: Blur, values: Tensor, weights: Tensor, box: Box, zoom: float) -> Tensor:
    """(h, w), for values (1, C, h, w) that start at the box. The blur was found `zoom` times as coarsely."""
    grey, frame = values.mean(1, keepdim=True), Frame.around(box.shape, grid_of(blur.kernel), 2)
    operator, first = blur.grey().to(grey).operator(frame, [box.start]), grey.new_tensor(_WEIGHTS)[None, None]
    crops = Crops(frame.extend(filled(grey, weights)), frame.embed(weights), operator, blur.grey().widest, _LOOSE)
    x = data_step(operator, crops, local_kernels(operator, crops), first).start(first).x
    return grey.lerp(frame.crop(x), weights.sign())[0, 0]


@_restored.register
def _(blur: Layers, values: Tensor, weights: Tensor, box: Box, zoom: float) -> Tensor:
    factor = max(1, round(zoom))
    small = block_means(values, factor)
    change = enlarged((restored(small) - small).mean(1, keepdim=True), factor)
    return values[0].mean(0) + change[0, 0, : box.shape[0], : box.shape[1]]


class Window:
    """A part of a picture that is shrunk by `factor`. `screened` is that picture without what was never blurred."""

    def __init__(self, whole: Observation, screened: Observation, box: Box, factor: int) -> None:
        values, self.observed = whole.crops([box])
        self.values, self.box, self.factor = filled(values, self.observed).clamp(-10, 10), box, factor
        clipped = clipped_areas(whole, box).amin(0)
        self.weights = screened.crops([box])[1] * (1 if clipped.mean() > _MOSTLY_WHITE else 1 - clipped)

    @property
    def grey(self) -> Tensor:
        return self.values[0].mean(0)

    def trial(self, candidate: Candidate) -> Tensor:
        weights, field = self.weights, candidate.field
        if field and field.blurred is not None and field.layers is None:
            size = [side / self.factor for side in field.size]
            corner = [at / self.factor - start for at, start in zip(field.corner, self.box.start, strict=True)]
            weights = weights * (map_over(weights.new_tensor(field.blurred[None]), size, corner, self.box.shape) > 0.5)
        zoom = (candidate.factor or 1) / self.factor
        return _restored(candidate.blur.shrunk(self.factor), self.values, weights, self.box, zoom)
