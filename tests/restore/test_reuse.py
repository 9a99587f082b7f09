"""What one run hands to the next, and a kernel that lies off its origin."""

import numpy as np
import pytest
from scipy import ndimage

import adpdeblur
from adpdeblur.kernels import load_kernel

QUICK = {"preset": "fast", "method": "fixed"}
OFF_CENTRE = np.pad(np.ones((1, 5)), [(6, 14), (4, 12)])  # 4 px up and 4 px left


def test_another_frame_gets_the_kernel_and_its_own_sky(counted, stars):
    scene, kernel = stars((64, 64), (16, 16), 20_000)[0], load_kernel("gaussian:1.5")
    bright, dark = (counted(scene + sky, kernel)[1] for sky in (500, 10))
    first = adpdeblur.deblur(bright, kernel, noise_model="photon", method="fixed")
    second = adpdeblur.deblur(dark, reuse=first, noise_model="photon")
    assert np.median(second.image) == pytest.approx(120, abs=3)
    np.testing.assert_allclose(second.kernel, kernel, atol=1e-7)


def test_a_map_of_subjects_serves_only_its_own_picture(photograph):
    sharp = photograph("identity", 0.003, (96, 128), "astronaut")[1]
    mixed = np.hstack([ndimage.gaussian_filter(sharp, (2, 2, 0))[:, :64], sharp[:, 64:]])
    first = adpdeblur.semiblind(mixed, vary="layers", **QUICK)
    assert adpdeblur.deblur(mixed, first.field, amount=0, **QUICK).metrics["warnings"] == []
    for aid in {"reuse": first}, {"kernel": first.field}:
        with pytest.raises(adpdeblur.InputError, match="another picture is blurred"):
            adpdeblur.deblur(mixed[::-1], **aid)


@pytest.mark.filterwarnings("ignore:.*off centre")
@pytest.mark.parametrize("amount", [0.5, 1])
def test_an_off_centre_kernel_gives_its_centred_twins_result_in_the_scenes_place(photograph, amount):
    blurred = photograph("motion:5@0", 0.005, (64, 64))[1]
    centred, shifted = (adpdeblur.deblur(blurred, each, amount=amount, **QUICK) for each in ("motion:5@0", OFF_CENTRE))
    np.testing.assert_allclose(shifted.image[4:, 4:], centred.image[:-4, :-4], atol=1e-4)
    np.testing.assert_allclose(shifted.kernel, load_kernel(OFF_CENTRE))
    again = adpdeblur.deblur(blurred, reuse=shifted, amount=amount, **QUICK)
    np.testing.assert_allclose(again.image, shifted.image, atol=1e-4)


def test_an_off_centre_kernel_does_not_tear_a_part_from_the_rest(photograph):
    blurred = photograph("motion:5@0", 0.005, (64, 64))[1]
    centred, off = (
        adpdeblur.deblur(blurred, each, only=(8, 8, 48, 48), **QUICK) for each in ("motion:5@0", OFF_CENTRE)
    )
    np.testing.assert_allclose(off.image, centred.image, atol=1e-4)
