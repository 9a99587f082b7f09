import numpy as np
import pytest
import torch
from scipy import ndimage
from skimage import data

from adpdeblur.kernels import load_kernel
from adpdeblur.models.dictionary import ATOMS
from adpdeblur.training.simulator import blurs, kernels
from adpdeblur.training.simulator.blurs import Blur, Exposure
from adpdeblur.training.simulator.camera import Camera, Response, demosaic, grain, maybe_enlarge
from adpdeblur.training.simulator.drawings import draw_scenes
from adpdeblur.training.simulator.scenes import Scenes
from adpdeblur.training.simulator.shots import KINDS, take_shot
from training.blur_map import nearest_atoms

SCENES = Scenes([data.astronaut()], [])


def centroid(kernel):
    return np.array(ndimage.center_of_mass(kernel)) - len(kernel) // 2


def test_kernels_are_odd_squares_that_keep_the_light():
    rng = np.random.default_rng(0)
    for kernel in (kernels.random_kernel(rng) for _ in range(200)):
        wrong = kernels.misjudge(kernel, 1, rng)
        for each in kernel, wrong:
            assert each.shape == (len(each) | 1,) * 2 and each.min() >= 0 and each.sum() == pytest.approx(1)
        assert np.abs(centroid(kernel)).max() < 0.51
        np.testing.assert_allclose(centroid(wrong), centroid(kernel), atol=0.02)


def test_a_plain_aperture_is_a_disk():
    ours, disk = kernels.Aperture().kernel(5.3), load_kernel("disk:5.3")
    assert np.abs(ours - np.pad(disk, (len(ours) - len(disk)) // 2)).sum() < 0.02


def test_a_layer_is_blurred_with_its_edge_as_scipy_would():
    rng = np.random.default_rng(0)
    front, back, cover = *torch.from_numpy(rng.random((2, 3, 32, 32), np.float32)), torch.zeros(1, 32, 32)
    cover[:, 8:20, 10:] = 1
    near, far = kernels.shake(rng, 7), kernels.Aperture().kernel(2)
    seen = Exposure.of(back, Blur.uniform(far)).behind(front, cover, Blur.uniform(near))

    def blurred(x, kernel):
        return ndimage.convolve(x.numpy(), kernel[None], mode="wrap")

    expected = blurred(front * cover, near) + (1 - blurred(cover, near)) * blurred(back, far)
    np.testing.assert_allclose(seen.light, expected, atol=1e-5)
    np.testing.assert_allclose(seen.blur.shares.sum(0), 1, atol=1e-5)


def test_a_tilted_plane_spreads_a_point_as_its_own_radius_does():
    radii, point = torch.linspace(2, 6, 96).expand(96, -1), torch.zeros(1, 96, 96)
    point[0, 48, 48] = 1
    spread = blurs.defocus(kernels.Aperture(), radii)(point)[0]
    variance = float((spread.sum(1) * (torch.arange(96) - 48) ** 2).sum())
    assert variance == pytest.approx(4.02**2 / 4 + 1 / 12, rel=0.06)


def test_demosaicing_gives_a_smooth_picture_back_and_grain_spans_pixels():
    waves = 0.5 + 0.3 * torch.sin(2 * torch.pi * torch.arange(64) / 32 + torch.arange(3)[:, None, None]).expand(
        3, 64, 64
    )
    np.testing.assert_allclose(demosaic(waves), waves, atol=0.012)
    noise = grain(torch.randn(3, 128, 128, generator=torch.Generator().manual_seed(0)), np.random.default_rng(4)).mean(
        0
    )
    assert np.corrcoef(noise[1:].flatten(), noise[:-1].flatten())[0, 1] > 0.4


@pytest.mark.parametrize("kind", KINDS)
def test_a_shot_repeats_from_its_seed_and_its_shares_sum_to_one(kind):
    for seed in range(3):
        first, again = (take_shot(SCENES, np.random.default_rng(seed), 48, {kind: 1}) for _ in range(2))
        assert torch.equal(first.values, again.values) and first.values.isfinite().all()
        assert first.pixels.shape[:2] == first.sharp.shape[1:] == (48, 48)
        np.testing.assert_allclose(first.blur.shares.sum(0), 1, atol=1e-4)


def test_with_no_blur_and_no_noise_the_shot_is_its_truth():
    taken = take_shot(SCENES, np.random.default_rng(1), 48, {"none": 1}, Camera(Response(2.4, 0.3), 0))
    np.testing.assert_allclose(taken.values, taken.sharp, atol=0.51 / 255)


def test_every_kind_of_drawing_has_contrast():
    assert min(each.std() for each in draw_scenes(np.random.default_rng(0), 14)) > 3


@pytest.mark.parametrize(
    ("spec", "atom"), [("identity", ("none", 0, 0)), ("disk:4.4", ("disk", 9, 0)), ("motion:10@31", ("streak", 10, 30))]
)
def test_a_blur_is_labelled_with_its_nearest_atom(spec, atom):
    assert ATOMS[nearest_atoms(load_kernel(spec)).argmax()] == atom


def test_enlarging_leaves_steps_on_a_widely_blurred_picture_but_does_not_move_it():
    rng, wave = np.random.default_rng(0), 2 * torch.pi * torch.arange(96) / 48
    light = (0.5 + 0.4 * wave.sin()).expand(3, 96, 96)
    assert all(maybe_enlarge(light, load_kernel("motion:15@0"), rng) is light for _ in range(50))
    tries = [maybe_enlarge(light, load_kernel("disk:8"), rng) for _ in range(150)]
    errors = [each - light for each in tries if each is not light]
    assert 0.01 < max(error.abs().max() for error in errors) < 0.1
    shifts = [(error * wave.cos()).mean() / (0.2 * wave[1]) for error in errors]  # in px, by least squares
    assert max(map(abs, shifts)) < 0.3
