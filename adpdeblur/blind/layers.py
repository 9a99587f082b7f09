"""Proposals from the blur map: a few atoms with their weights at each place, and one blur in part of the picture."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from adpdeblur.blind.blur_map import BlurHistogram, infer_blur_at, map_blur
from adpdeblur.blind.candidates import Candidate, Description
from adpdeblur.blind.fits import fit_no_blur, make_candidate
from adpdeblur.blind.kernels import frame_square
from adpdeblur.blind.parametric import fit_near
from adpdeblur.blind.patches import choose_patches
from adpdeblur.blind.spectrum import Spectra
from adpdeblur.kernels.fields import KernelField
from adpdeblur.models.blur_map import CELL
from adpdeblur.models.dictionary import ATOMS, SHAKES, WITH_KERNELS, Atom, atom_distances, kernel_of
from adpdeblur.observation.observation import Observation
from adpdeblur.observation.pyramid import downsample, downsample_box, upsample_kernel
from adpdeblur.operators.filters import dilate, erode
from adpdeblur.operators.varying import layers_of, sample_maps

_MOST_LAYERS = 5
_WORTH_A_LAYER = 0.03  # of the error that no blur leaves
_LEAST_PART, _MOST_PART = 0.06, 0.9  # of the picture, that a blur in part of it covers
_MOST_CELLS = 512  # along a side of a map
_LIMIT = 41  # px, the side of the largest kernel
_OPENING, _NEAR = (2, 2), (3, 3)  # cells to each side
_SURE = 0.75  # of a map's highest value


def propose_layers(observation: Observation, histogram: BlurHistogram, vary: str) -> list[Candidate]:
    """`vary` is layers, local, or auto for both. `histogram` is the observation's."""
    factor = histogram.dictionary_factor
    if histogram.factor != factor:
        histogram = infer_blur_at(observation, factor)
    chosen = _choose_atoms(histogram.fractions)
    atoms = [ATOMS[index] for index in chosen]
    # The first atom stands for the blur that matters most. A last map holds all that is more like it than like none.
    maps = map_blur(observation, factor, torch.cat([_group_atoms(chosen), _group_atoms(chosen[:1])]))

    found = []
    if vary != "local":
        found.append(_make_layers(atoms, maps[:-1], factor, observation.box.shape))
    if vary != "layers":
        blurred = _clean_map(torch.from_numpy(maps[-1])).numpy()
        if _LEAST_PART < (blurred > 127).mean() < _MOST_PART:
            found += _fit_local_blur(observation, atoms[0], blurred, factor)
    return found


def _clean_map(blurred: Tensor) -> Tensor:
    """Without narrow strips and doubtful islands. Those are mostly the soft edges and shading of sharp things."""
    blurred = dilate(erode(blurred, _OPENING), _OPENING)
    is_near_sure = dilate(blurred, _NEAR) > _SURE * blurred.max()
    return torch.where(is_near_sure, blurred, blurred.clamp(max=127))


def _choose_atoms(fractions: Tensor) -> list[int]:
    """Indices into ATOMS, by greedy k-medoids: each best serves the detail that no blur and the others serve badly."""
    errors = atom_distances().square() * fractions[:WITH_KERNELS]
    left = errors[0]
    chosen: list[int] = []
    while len(chosen) < _MOST_LAYERS:
        gain, best = (left - errors[1:]).clamp(min=0).sum(1).max(0)
        if chosen and gain <= _WORTH_A_LAYER * errors[0].sum():
            break
        chosen.append(int(best) + 1)
        left = left.minimum(errors[chosen[-1]])
    return chosen


def _group_atoms(chosen: list[int]) -> Tensor:
    """(chosen, atoms): 1 where a chosen atom is the nearest, and nearer than no blur."""
    nearest = atom_distances()[[0, *chosen]].argmin(0)
    members = functional.one_hot(nearest, 1 + len(chosen)).T[1:]
    return functional.pad(members.float(), (0, len(SHAKES)))


def _fit_maps_to_picture(maps: np.ndarray, cell: int, shape: tuple[int, ...]) -> np.ndarray:
    """Resamples maps (n, rows, columns) to cells that end where the picture does, and are not too many."""
    step = math.ceil(max(maps.shape) / _MOST_CELLS)
    cells = [math.ceil(count / step) for count in maps.shape[1:]]
    size = [cell * count * new / side for count, new, side in zip(maps.shape[1:], cells, shape, strict=True)]
    return (255 * sample_maps(torch.from_numpy(maps), size, (0, 0), cells)).round().byte().numpy()


def _make_layers(atoms: list[Atom], maps: np.ndarray, factor: int, shape: tuple[int, ...]) -> Candidate:
    """From each atom's map. Both are of the picture downsampled by `factor`; `shape` is the picture's own."""
    planes = [torch.from_numpy(kernel_of(atom)) for atom in atoms]
    side = max(max(plane.shape) for plane in planes)
    small = torch.stack([frame_square(plane, side) for plane in planes])
    kernels = (small if factor == 1 else upsample_kernel(small, factor)).numpy()
    kernels /= kernels.sum((1, 2), keepdims=True)
    commonest = kernels[maps.sum((1, 2)).argmax()]
    maps = _fit_maps_to_picture(maps, CELL * factor, shape)
    nowhere = np.zeros_like(maps[0])
    field = KernelField(
        commonest[None, None, ..., None], shape, "layers", nowhere, layers=kernels, shares=maps, layers_factor=factor
    )
    return Candidate(layers_of(field), _describe_layers(atoms, maps, factor), factor=factor, field=field)


def _describe_layers(atoms: list[Atom], maps: np.ndarray, factor: int) -> Description:
    areas = maps.mean((1, 2)) / 255

    def area_of(kind: str) -> float:
        return sum(area for area, atom in zip(areas, atoms, strict=True) if atom.kind == kind)

    def phrase(kind: str) -> str:
        name, unit = ("defocus of radius", 2) if kind == "disk" else ("motion of", 1)
        sizes = [round(factor * atom.length / unit) for atom in atoms if atom.kind == kind]
        least, most = min(sizes), max(sizes)
        return f"{name} {least} px" if least == most else f"{name} {least} to {most} px"

    kinds = sorted(dict.fromkeys(atom.kind for atom in atoms), key=area_of, reverse=True)
    words = f"{' and '.join(map(phrase, kinds))}, in about {areas.sum():.0%} of the picture"
    return Description(kinds[0], words, vary="layers")


def _fit_local_blur(observation: Observation, atom: Atom, blurred: np.ndarray, factor: int) -> list[Candidate]:
    """One candidate or none. The spectrum of the cells that `blurred` marks gives a far better kernel than the atom."""
    small = downsample(observation, factor)
    sharp = (blurred < 128).repeat(CELL, 0).repeat(CELL, 1)[downsample_box(observation.box, factor).slices]
    spectra = Spectra(choose_patches(small.without(sharp), _LIMIT), _LIMIT, resolution=64)
    if not spectra.shows_detail():
        return []
    best = make_candidate(fit_near(atom.kind, atom.length, atom.degrees, spectra), fit_no_blur(spectra), factor)
    assert best.description is not None
    words = f"{best.description.words}, in about {(blurred > 127).mean():.0%} of the picture"
    kernel = frame_square(best.blur.kernel[0]).numpy()[None, None, ..., None]
    shape = observation.box.shape
    field = KernelField(kernel, shape, "local", _fit_maps_to_picture(blurred[None], CELL * factor, shape)[0])
    return [replace(best, description=Description(best.kind, words, vary="local"), field=field)]
