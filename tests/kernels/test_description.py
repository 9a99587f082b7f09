import json

import numpy as np
import pytest

from adpdeblur.kernels import describe, kernel_picture, load_kernel


@pytest.mark.parametrize(
    ("spec", "phrase"),
    [
        ("identity", "no blur"),
        ("motion:13@30", "a streak about 13 px long at 30°"),
        ("motion:40@-20", "a streak about 40 px long at 160°"),
        ("motion:9@0", "a streak about 9 px long at 0°"),
        ("disk:6", "a blur about 12 px across"),
    ],
)
def test_the_phrase_gives_back_the_spec(spec, phrase):
    assert describe(load_kernel(spec))["phrase"] == phrase


def test_the_figures_are_plain_json():
    kernel = np.zeros((5, 7))
    kernel[1, 4:] = 1 / 3
    facts = json.loads(json.dumps(describe(kernel), allow_nan=False))
    assert [facts[key] for key in ("size", "centroid_offset", "extent", "angle")] == [[5, 7], [-1, 2], [3, 1], 0]


def test_a_line_has_no_angle():
    facts = describe(np.full(9, 1 / 9))
    assert [facts[key] for key in ("size", "extent", "angle")] == [[9], [9], None]


def test_the_picture_is_linear_with_negatives_black():
    assert kernel_picture(np.array([[-0.2, 1, 0.2]]), enlarge=False).tolist() == [[0, 255, 51]]
