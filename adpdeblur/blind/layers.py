"""The local network's proposals: a few kernels with their shares of each place, and one blur in part of the picture."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from adpdeblur.blind.blur_map import BlurHistogram, infer_blur_at, map_blur
from adpdeblur.blind.candidates import Candidate, Description
from adpdeblur.blind.kernels import frame_square
from adpdeblur.blind.parametric import Spectra, candidate_of, fit_near, fit_no_blur
from adpdeblur.blind.spectrum import choose_patches
from adpdeblur.kernels.fields import KernelField
from adpdeblur.models.blur_map import CELL
from adpdeblur.models.dictionary import ATOMS, SHAKES, WITH_KERNELS, Atom, atom_distances, kernel_of
from adpdeblur.observation.observation import Observation
from adpdeblur.observation.pyramid import downsample, downsample_box, upsample_kernel
from adpdeblur.operators.filters import dilate, erode
from adpdeblur.operators.varying import layers_of, sample_maps

_MOST_LAYERS, _WORTH_A_LAYER = 5, 0.03  # the second is a share of the error that no blur leaves
_PART = 0.06, 0.9  # the least and the most of the picture that a blur in part of it covers
_MOST_CELLS = 512  # along a side of a map
_LIMIT = 41  # px
_OPENING = 2, 2  # cells to each side


def _chosen_rungs(shares: Tensor) -> list[int]:
    """Greedy k-medoids: each is the one that best serves the shares that no blur and the others serve badly."""
    errors = atom_distances().square() * shares[:WITH_KERNELS]
    left, chosen = errors[0], list[int]()
    while len(chosen) < _MOST_LAYERS:
        gain, rung = (left - errors[1:]).clamp(min=0).sum(1).max(0)
        if chosen and gain <= _WORTH_A_LAYER * errors[0].sum():
            break
        left, chosen = left.minimum(errors[rung + 1]), [*chosen, int(rung) + 1]
    return chosen


def _nearest(rungs: list[int]) -> Tensor:
    """(chosen, all rungs): 1 where a chosen rung is the nearest, and nearer than no blur."""
    members = functional.one_hot(atom_distances()[[0, *rungs]].argmin(0), 1 + len(rungs)).T[1:]
    return functional.pad(members.float(), (0, len(SHAKES)))


def _described(rungs: list[Atom], maps: np.ndarray, factor: int) -> Description:
    areas = maps.mean((1, 2)) / 255

    def span(kind: str, unit: float) -> str:
        sizes = sorted(f"{factor * rung.length / unit:4.0f}" for rung in rungs if rung.kind == kind)
        return " to ".join(dict.fromkeys(size.strip() for size in sizes[:1] + sizes[-1:]))

    by_kind = {kind: sum(areas[[rung.kind == kind for rung in rungs]]) for kind in {rung.kind for rung in rungs}}
    kinds = sorted(by_kind, key=lambda kind: -by_kind[kind])
    phrases = {"disk": f"defocus of radius {span('disk', 2)} px", "streak": f"motion of {span('streak', 1)} px"}
    words = f"{' and '.join(phrases[kind] for kind in kinds)}, in about {areas.sum():.0%} of the picture"
    return Description(kinds[0], words, vary="layers")


def _on_picture(maps: np.ndarray, cell: int, shape: tuple[int, ...]) -> np.ndarray:
    """With cells that end where the picture does, and not too many."""
    cells = [math.ceil(count / math.ceil(max(maps.shape) / _MOST_CELLS)) for count in maps.shape[1:]]
    size = [cell * count * new / side for count, new, side in zip(maps.shape[1:], cells, shape, strict=True)]
    return (255 * sample_maps(torch.from_numpy(maps), size, (0, 0), cells)).round().byte().numpy()


def _layered(rungs: list[int], maps: np.ndarray, factor: int, shape: tuple[int, ...]) -> Candidate:
    planes = [torch.from_numpy(kernel_of(ATOMS[rung])) for rung in rungs]
    small = torch.stack([frame_square(plane, max(max(each.shape) for each in planes)) for plane in planes])
    kernels = (small if factor == 1 else upsample_kernel(small, factor)).numpy()
    kernels /= kernels.sum((1, 2), keepdims=True)
    middle, maps = kernels[None, None, maps.sum((1, 2)).argmax(), ..., None], _on_picture(maps, CELL * factor, shape)
    field = KernelField(
        middle, shape, "layers", np.zeros_like(maps[0]), layers=kernels, shares=maps, layers_factor=factor
    )
    description = _described([ATOMS[rung] for rung in rungs], maps, factor)
    return Candidate(layers_of(field), description, factor=factor, field=field)


def _opened(blurred: np.ndarray) -> np.ndarray:
    """Without strips too narrow to deconvolve, which are mostly the soft edges of sharp things."""
    return dilate(erode(torch.from_numpy(blurred), _OPENING), _OPENING).numpy()


def _in_part(observation: Observation, rung: Atom, blurred: np.ndarray, factor: int) -> list[Candidate]:
    """The spectrum of the places that the map marks gives their kernel far more exactly than the ladder does."""
    small = downsample(observation, factor)
    sharp = (blurred < 128).repeat(CELL, 0).repeat(CELL, 1)[downsample_box(observation.box, factor).slices]
    spectra = Spectra(choose_patches(small.without(sharp), _LIMIT), _LIMIT, resolution=64)
    if not spectra.shows_detail():
        return []
    none = fit_no_blur(spectra)
    best = candidate_of(fit_near(rung.kind, rung.length, rung.degrees, spectra), none, factor)
    assert best.description is not None
    words = f"{best.description.words}, in about {(blurred > 127).mean():.0%} of the picture"
    kernel, shape = frame_square(best.blur.kernel[0]).numpy()[None, None, ..., None], observation.box.shape
    field = KernelField(kernel, shape, "local", _on_picture(blurred[None], CELL * factor, shape)[0])
    return [replace(best, description=Description(best.kind, words, vary="local"), field=field)]


def propose_layers(observation: Observation, reading: BlurHistogram, vary: str) -> list[Candidate]:
    """`vary` is layers, local, or auto for both."""
    factor = reading.dictionary_factor
    shares = (reading if reading.factor == factor else infer_blur_at(observation, factor)).shares
    rungs = _chosen_rungs(shares)
    # The first rung stands for the blur that matters most. A second map holds all that is more like it than like none.
    maps = map_blur(observation, factor, torch.cat([_nearest(rungs), _nearest(rungs[:1])]))
    found = [] if vary == "local" else [_layered(rungs, maps[:-1], factor, observation.box.shape)]
    if vary != "layers" and _PART[0] < ((blurred := _opened(maps[-1])) > 127).mean() < _PART[1]:
        found += _in_part(observation, ATOMS[rungs[0]], blurred, factor)
    return found
