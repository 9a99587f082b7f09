import numpy as np
import pytest
import torch
from skimage import data

import adpdeblur
from adpdeblur.observation.box import Box
from adpdeblur.restore import highlights, tiling
from adpdeblur.restore.tiling import plan_tiles


def with_lamps(*places):
    scene = data.coffee() / 255
    rows, columns = np.ogrid[:400, :600]
    for row, column in places:
        scene[np.hypot(rows - row, columns - column) < 3.5] = 8
    return scene


@pytest.mark.parametrize("sigma", [0.002, 0.03])
@pytest.mark.parametrize("shape", [(1, 500_000), (9, 70_000), (701, 1003), (4000, 6000)])
def test_tiles_cover_each_pixel_once(shape, sigma):
    covered = np.zeros(shape, np.uint8)
    for kept, read, _ in plan_tiles(Box.of(shape), torch.eye(5)[None] / 5, sigma, 300, is_unrolled=True):
        covered[kept.slices] += 1
        assert kept.within(read) == kept
        assert max(read.shape) < 700
        assert read.start[0] % 8 == read.start[1] % 8 == 0
    assert (covered == 1).all()


@pytest.mark.parametrize(
    ("kernel", "noise", "regulariser"),
    [("gaussian:1", 0.01, "guided"), ("motion:9@30", 0.01, "guided"), ("motion5", 0.02, "tv")],
)
def test_tiled_matches_untiled_with_a_lamp_on_the_seam(photograph, psnr, kernel, noise, regulariser):
    scene = with_lamps((80, 150), (60, 260))[..., 1]
    blurred = photograph(kernel, noise, (200, 300), scene, (0, 0))[1].clip(0, 1)
    options = {"method": "fixed", "regulariser": regulariser}
    whole, tiled = (adpdeblur.deblur(blurred, kernel, tile=side, **options).image for side in (1000, 152))
    assert not np.array_equal(whole, tiled)
    assert psnr(tiled, whole) > 50


@pytest.mark.parametrize("kernel", ["motion:60@20", "disk:30"])
def test_tiled_matches_untiled_under_a_blur_of_60_pixels(photograph, psnr, kernel):
    blurred = photograph(kernel, 0.01, (130, 530), with_lamps((90, 295))[..., 1], (0, 0))[1].clip(0, 1)
    options = {"method": "fixed", "noise": 0.01}
    whole, tiled = (adpdeblur.deblur(blurred, kernel, tile=side, **options).image for side in (1000, 200))
    assert not np.array_equal(whole, tiled)
    assert psnr(tiled, whole) > 50


@pytest.mark.parametrize("kernel", ["gaussian:1", "disk:3", "motion:9@10"])
def test_the_cheaper_borders_of_large_pictures_cost_little(photograph, psnr, monkeypatch, kernel):
    sharp, blurred = photograph(kernel, 0.01, (310, 330), "camera")
    options = {"method": "fixed", "noise": 0.01}
    exact = adpdeblur.deblur(blurred, kernel, **options).image
    monkeypatch.setattr(tiling, "_SHORTCUTS_FROM", 0)
    rough = adpdeblur.deblur(blurred, kernel, tile=128, **options).image
    assert psnr(rough, exact) > 46  # here the borders are five times the share that they are of 2 MP
    assert not np.array_equal(exact, rough)
    assert psnr(rough, sharp) == pytest.approx(psnr(exact, sharp), abs=0.1)


@pytest.mark.parametrize("column", [200, 260])  # the second is on the boundary of two blocks
@pytest.mark.parametrize(
    "lead", [1, pytest.param(4, marks=pytest.mark.xfail(strict=True, reason="the judge takes back a good solve"))]
)
def test_lamps_do_not_ring(photograph, psnr, column, lead):
    sharp, blurred = photograph("motion:11@30", 0.01, (64, 320), with_lamps((36, column)), (0, 0))
    near = np.s_[:, column - 40 : column + 40]
    plain, careful = (
        psnr(
            adpdeblur.deblur(blurred.clip(0, 1), "motion:11@30", highlights=flag, method="fixed").image[near],
            sharp[near],
        )
        for flag in (False, True)
    )
    assert careful > max(plain + lead, psnr(blurred.clip(0, 1)[near], sharp[near]) + 6, 28)


def test_a_lone_large_lamp_is_not_taken_for_white_paper(photograph, psnr):
    scene = data.coffee()[..., 1] / 400
    rows, columns = np.ogrid[:400, :600]
    scene[np.hypot(rows - 50, columns - 50) < 12] = 10
    sharp, blurred = photograph("motion5", 0.02, (96, 96), scene, (0, 0))
    plain, careful = (
        psnr(adpdeblur.deblur(blurred.clip(0, 1), "motion5", noise=0.02, highlights=flag, method="fixed").image, sharp)
        for flag in (False, True)
    )
    assert careful > plain + 3


@pytest.mark.parametrize("kernel", ["motion:17@0", "gaussian:2", "disk:4"])
def test_a_lamp_in_a_nearly_noiseless_picture_does_not_ring(photograph, psnr, kernel):
    scene = data.coffee()[..., 1] / 255
    scene[40:48, 50:58] = 60
    sharp, blurred = photograph(kernel, 0.001, (80, 112), scene, (0, 0))
    blurred = blurred.clip(0, 1)
    restored = adpdeblur.deblur(blurred, kernel, noise=0.001, method="fixed").image
    unlit = blurred < 1
    assert psnr(restored[unlit], sharp[unlit]) > psnr(blurred[unlit], sharp[unlit]) + 3


def test_a_bright_sky_takes_fewer_rounds_than_a_lamp(monkeypatch, photograph):
    rounds, solve = [], highlights.nonlinear_cg
    monkeypatch.setattr(highlights, "nonlinear_cg", lambda *arguments: rounds.append(level) or solve(*arguments))
    for level in (1.2, 6):
        scene = data.coffee()[..., 1] / 500
        scene[30:58, 40:70] = level
        blurred = photograph("motion:15@30", 0.01, (96, 112), scene, (0, 0))[1].clip(0, 1)
        adpdeblur.deblur(blurred, "motion:15@30", noise=0.01, method="fixed", preset="fast")
    assert 0 < 2 * rounds.count(1.2) < rounds.count(6)
