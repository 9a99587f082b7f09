"""The PSF from points, against the simulation that made the frame."""

import numpy as np
import pytest
from scipy import ndimage

from adpdeblur.blind.stars import measure_psf
from adpdeblur.kernels import load_kernel
from adpdeblur.observation.photons import fit_photon_transfer

BLUR = load_kernel("gaussian:1.5")  # 3.5 px at half height


def psf_of(frame, **options):
    return measure_psf(frame[..., None], None, fit_photon_transfer(frame[..., None]).photons, **options)


def distance(kernel, truth):
    shape = np.maximum(kernel.shape, truth.shape)
    first, second = (np.pad(each, (shape - each.shape)[:, None] // 2) for each in (kernel, truth))
    return np.abs(first - second).sum()


@pytest.mark.parametrize(
    ("shape", "spacing", "sigmas"), [((120, 120), (30, 30), (1.3, 2)), ((30, 96, 96), (30, 30, 30), (1.8, 1.2, 1.5))]
)
def test_points_give_the_psf(counted, stars, shape, spacing, sigmas):
    truth = ndimage.gaussian_filter(np.pad(np.ones((1,) * len(shape)), 7), sigmas, mode="constant")
    scene, places = stars(shape, spacing, 1e5)
    psf = psf_of(counted(scene + 20, truth)[1])
    assert sorted(tuple(np.rint(point.place)) for point in psf.used) == sorted(zip(*places, strict=True))
    assert distance(psf.kernel, truth) < 0.08


def test_coma_is_taken_where_both_halves_of_the_points_show_it(counted, stars):
    truth = 0.85 * np.pad(BLUR, 3) + 0.15 * np.roll(np.pad(BLUR, 3), 3, 1)
    centred = ndimage.shift(truth, (0, -0.3))
    assert distance(psf_of(counted(stars((160, 160), (32, 32), 1e5)[0] + 20, truth)[1]).kernel, centred) < 0.1


def test_a_few_points_give_a_narrower_psf_unless_they_are_trusted(counted, stars):
    frame = counted(stars((64, 64), (32, 32), 1e5)[0] + 20, BLUR)[1]
    assert psf_of(frame).kernel.max() > 1.5 * BLUR.max()
    assert distance(psf_of(frame, trusted=True).kernel, BLUR) < 0.08


def test_spots_of_many_sizes_give_no_psf_wider_than_the_true_one(counted, stars):
    rng, scene = np.random.default_rng(0), np.zeros((160, 160))
    for place in zip(*stars((160, 160), (26, 26), 1)[1], strict=True):
        scene[place] = 1e5
        scene[place[0] - 10 : place[0] + 11, place[1] - 10 : place[1] + 11] = ndimage.gaussian_filter(
            np.pad([[1e5]], 10), rng.uniform(0.5, 1.8)
        )
    assert psf_of(counted(scene + 20, BLUR)[1]).kernel.max() > BLUR.max()


def test_neither_soft_cells_nor_nuclei_of_one_size_are_points(counted, stars):
    cells = ndimage.gaussian_filter(np.random.default_rng(0).standard_normal((160, 160)), 8).clip(0)
    nuclei = ndimage.distance_transform_edt(stars((160, 160), (32, 32), 1)[0] == 0) < 5
    assert psf_of(counted(300 * cells / cells.max(), BLUR)[1]) is None
    assert psf_of(counted(2000.0 * nuclei + 20, BLUR)[1]) is None
