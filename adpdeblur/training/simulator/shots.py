"""Whole photographs with known truth: a scene, a kind of blur and a camera."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator
from torch import Tensor

from adpdeblur.operators.fourier import fast_length, gaussian_filter
from adpdeblur.training.simulator import blurs, kernels
from adpdeblur.training.simulator.blurs import Blur, Exposure
from adpdeblur.training.simulator.camera import Camera, maybe_enlarge
from adpdeblur.training.simulator.chance import log_uniform, one_of
from adpdeblur.training.simulator.props import (
    SUN,
    add_bright_lights,
    add_highlights,
    add_lit_signs,
    add_overlays,
    add_rows_of_lights,
    silhouette,
)
from adpdeblur.training.simulator.scenes import Scenes

KINDS = ("none", "spot", "defocus", "streak", "shake", "turn", "lens", "tilt", "depths", "moving")
_LONG_EXPOSURES = ("streak", "shake", "turn")
_RIM = 12  # is cut off, with the edge where the periodic scene meets itself


@dataclass(frozen=True)
class Shot:
    values: Tensor
    sharp: Tensor  # what the same camera would have made with no blur and no noise
    blur: Blur
    kind: str
    camera: Camera

    @property
    def pixels(self) -> np.ndarray:
        """H×W×3, or H×W×1, as a file holds them."""
        pixels = self.values[: 1 if self.camera.grey else 3].permute(1, 2, 0).contiguous()
        return ((255 * pixels).round().byte() if self.camera.clips else pixels).numpy()


def _radius(rng: Generator) -> float:
    return log_uniform(rng, 8, 22) if rng.random() < 0.14 else rng.uniform(0.9, 3) ** 2


def _at_some_depth(rng: Generator, side: int, aperture: kernels.Aperture) -> Blur:
    if rng.random() < 0.25:
        return Blur.uniform(kernels.POINT)
    if rng.random() < 0.5:
        return Blur.uniform(aperture.kernel(_radius(rng)))
    return blurs.defocus(aperture, blurs.surface(rng, side, _radius(rng)))


def _blur(kind: str, rng: Generator, side: int, aperture: kernels.Aperture) -> Blur:
    """That of the rearmost layer."""
    longest = min(side / 3, 100)
    match kind:
        case "spot":
            return Blur.uniform(kernels.soft_spot(rng))
        case "defocus":
            return Blur.uniform(aperture.kernel(_radius(rng)))
        case "streak":
            return Blur.uniform(kernels.streak(rng, log_uniform(rng, 4, 0.7 * longest)))
        case "shake":
            return Blur.uniform(kernels.shake(rng, log_uniform(rng, 6, longest)))
        case "turn":
            return blurs.turning_camera(rng, side, log_uniform(rng, 6, 0.6 * longest))
        case "lens":
            return blurs.soft_lens(rng, side)
        case "tilt":
            return blurs.defocus(aperture, blurs.surface(rng, side, _radius(rng)))
        case "depths":
            return _at_some_depth(rng, side, aperture)
        case "moving" if rng.random() < 0.2:  # the camera follows the subject
            return Blur.uniform(kernels.streak(rng, log_uniform(rng, 4, 40)))
    return Blur.uniform(kernels.POINT)


def _exposure(scenes: Scenes, kind: str, camera: Camera, rng: Generator, side: int) -> Exposure:
    # A sharp picture has been through a lens too, and a camera sharpens only what needs it.
    lens = rng.uniform(0.1, 0.45) if camera.processing else rng.uniform(0, 0.3) * (rng.random() < 0.5)
    dim = log_uniform(rng, 0.3, 1) if rng.random() < 0.2 else 1
    haze = rng.uniform(0, 0.35) * (rng.random() < 0.25)
    beyond_white, night = rng.random() < 0.3, rng.random() < (0.45 if kind in _LONG_EXPOSURES else 0.13)

    def layer() -> Tensor:
        values = scenes.patch(rng, side, in_focus=True)
        values = dim * (values.mean(0).expand(3, -1, -1) if camera.grey else values)
        light = camera.response.light(values + haze * (1 - values))
        if night and rng.random() < 0.3:
            light = add_lit_signs(light, rng, camera.grey)
        elif night and rng.random() < 0.35:
            light = add_rows_of_lights(light, rng, camera.grey)
        elif night or not camera.clips:
            brightest = SUN if rng.random() < 0.15 or not camera.clips else 60
            light = add_bright_lights(light, rng, 3 + side // 30, brightest, camera.grey)
        elif beyond_white:
            light = add_highlights(light, rng)
        return gaussian_filter(light, lens) if lens else light

    aperture, first = kernels.Aperture.random(rng), layer()
    rear = _blur(kind, rng, side, aperture)
    exposure = Exposure.of(first, rear)
    for _ in range(rng.integers(1, 3) if kind in ("depths", "moving") or rng.random() < 0.15 else 0):
        blur = rear
        if kind == "depths":
            blur = _at_some_depth(rng, side, aperture)
        elif kind == "moving":
            length = log_uniform(rng, 4, 70)
            blur = Blur.uniform(kernels.streak(rng, length) if rear.kernels[0].size == 1 else kernels.POINT)
        cover = gaussian_filter(silhouette(rng, side), lens).clamp(0, 1)
        exposure = exposure.behind(layer() if rng.random() < 0.7 else first.flip(1).mT, cover, blur)
    return exposure


def take_shot(
    scenes: Scenes, rng: Generator, side: int, kinds: Mapping[str, float], camera: Camera | None = None, rim: int = _RIM
) -> Shot:
    """`kinds` gives the share of each of KINDS. With no rim, the shot is periodic."""
    kind, camera = one_of(rng, kinds), camera or Camera.random(rng)
    exposure = _exposure(scenes, kind, camera, rng, fast_length(side + 2 * rim, 2))
    light = maybe_enlarge(exposure.light, min(exposure.blur.kernels, key=np.size), rng)
    values = camera.develop(camera.sense(light, rng))
    ideal = replace(camera, processing=camera.processing and replace(camera.processing, denoising=0))
    sharp = ideal.develop(camera.response.values(exposure.sharp))
    inner = np.s_[:, rim : rim + side, rim : rim + side]
    sharp, values = sharp[inner], values[inner]
    if rng.random() < 0.03:
        sharp, values = add_overlays(sharp, values, camera.grey, rng)
    blur = Blur(exposure.blur.kernels, exposure.blur.shares[inner])
    return Shot(camera.store(values, rng), sharp, blur, kind, camera)


def take_plain_shot(scenes: Scenes, rng: Generator, side: int, kinds: Mapping[str, float], rim: int = _RIM) -> Shot:
    """As in a paper's experiment, whose test pictures are mostly crisp."""
    return take_shot(replace(scenes, crisp=0.7), rng, side, kinds, Camera.plain(rng), rim)
