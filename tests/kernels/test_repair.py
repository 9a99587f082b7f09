"""Measured kernels are corrected, and right ones are left alone."""

import numpy as np
import pytest

from adpdeblur.errors import InputError
from adpdeblur.kernels import load_kernel, shapes

COMET = np.array([[0, 1, 0, 0, 0], [0, 4, 2, 0, 0], [0, 2, 9, 3, 1], [0, 0, 3, 1, 0], [0, 0, 0, 0, 0]]) / 26


def loaded(values, **options):
    warnings = []
    return load_kernel(values, warn=warnings.append, **options), " ".join(warnings)


def padded_to(kernel, side):
    return np.pad(kernel, [((side - n) // 2,) * 2 for n in kernel.shape])


def bell(side, down, across):
    t = np.arange(side) - side // 2
    return np.exp(-0.5 * np.add.outer((t / down) ** 2, (t / across) ** 2))


@pytest.mark.parametrize("before", [(9, 9), (3, 12), (8, 7)])
@pytest.mark.parametrize("side", [20, 21])
def test_trimming_keeps_the_origin(before, side):
    frame = np.zeros((side, side))
    frame[before[0] : before[0] + 5, before[1] : before[1] + 5] = 1000 * COMET
    kernel, _ = loaded(frame)
    assert kernel.size < frame.size
    peak = np.unravel_index(kernel.argmax(), kernel.shape)
    assert [at - n // 2 for at, n in zip(peak, kernel.shape, strict=True)] == [at + 2 - side // 2 for at in before]
    np.testing.assert_allclose(kernel[kernel > 0], COMET[COMET > 0])


@pytest.mark.parametrize(
    ("kernel", "shift"),
    [
        (np.pad(shapes.disk(4), [(8, 8), (12, 4)]), "4.0 px left"),
        (np.pad(shapes.disk(12), [(0, 2), (0, 0)]), "1.0 px down"),
        (np.pad(shapes.gaussian(2), [(6, 0), (0, 4)]), "2.0 px right and 3.0 px up"),
        (np.pad(COMET, (0, 30)), "15.0 px right and 15.2 px down"),
    ],
)
def test_an_off_centre_kernel_is_kept_and_its_shift_named(kernel, shift):
    result, warnings = loaded(kernel)
    assert f"will shift {shift};" in warnings
    assert np.isclose(result.max(), kernel.max() / kernel.sum())


def test_a_tail_that_starts_at_the_origin_is_not_off_centre():
    assert loaded(np.pad(0.8 ** np.arange(20), (19, 0)), dimensions=1)[1] == ""


@pytest.mark.parametrize(
    "kernel",
    [
        np.ones((7, 7)),
        np.eye(5),
        np.eye(9)[::-1],
        1 - np.outer([1, 0, 0, 0, 1], [1, 0, 0, 0, 1]),
        np.diag([1, 0, 0, 0, 0, 0, 1]),
        np.diag([5, 2, 1, 1, 1, 2, 5]),
        shapes.disk(7.5)[1:-1, 1:-1] - 0.16 * np.pad(shapes.disk(3), 4).clip(max=0.03),
        shapes.moffat(3, 1.2),
        shapes.airy(3)[1:-1, 1:-1],
        *(shapes.disk_in_square(side / 2, side) for side in (5, 6, 7, 9, 15, 31)),
        *(bell(side, side * a, side * b) for side in (5, 9, 31) for a in (0.1, 0.2, 0.35, 1) for b in (0.15, 0.3, 0.6)),
    ],
)
def test_right_kernels_are_only_scaled(kernel):
    result, warnings = loaded(kernel)
    assert not warnings
    np.testing.assert_allclose(result, kernel / kernel.sum())


@pytest.mark.parametrize("rim", [0, 1e-3])
def test_a_learned_kernel_comes_back_bit_for_bit(tmp_path, rim):
    kernel = np.pad(COMET, 2) + rim + 1e-3 * np.random.default_rng(0).standard_normal((9, 9))
    kernel /= kernel.sum()
    np.save(tmp_path / "photo.kernel.npy", kernel)
    result, warnings = loaded(tmp_path / "photo.kernel.npy")
    assert not warnings
    np.testing.assert_array_equal(result, kernel)


@pytest.mark.parametrize(("level", "noise"), [(30, 0), (30, 1.5), (2, 0.7)])
@pytest.mark.parametrize("seed", range(3))
def test_a_photographed_point_loses_its_background(level, noise, seed):
    truth = padded_to(shapes.disk(4), 65)
    photo = level + 200 * truth / truth.max() + noise * np.random.default_rng(seed).standard_normal(truth.shape)
    kernel, warnings = loaded(photo.round().clip(0, 255).astype(np.uint8))
    assert "background" in warnings
    assert abs(padded_to(kernel, 65) - truth).sum() < 0.03


@pytest.mark.parametrize("truth", [np.eye(5) / 5, np.pad(COMET, 4)])
def test_dark_on_light_is_inverted(truth):
    kernel, warnings = loaded(255 - 255 * truth / truth.max())
    assert "inverted" in warnings
    np.testing.assert_allclose(padded_to(kernel, len(truth)), truth)


@pytest.mark.parametrize("padding", [(4, 4), (14, 13)])
def test_a_kernel_on_the_corners_is_centred(padding):
    kernel, warnings = loaded(np.fft.ifftshift(np.pad(COMET, padding)))
    assert "corners" in warnings
    top, left = (side // 2 - 2 for side in kernel.shape)
    np.testing.assert_allclose(kernel[top : top + 5, left : left + 5].sum(), 1)
    np.testing.assert_allclose(kernel[top : top + 4, left : left + 5], COMET[:4])


def test_each_channel_sums_to_one_in_either_layout():
    planes = np.array([COMET, 2 * COMET.T, 3 * np.eye(5)])
    truth = np.dstack([COMET, COMET.T, np.eye(5) / 5])
    np.testing.assert_allclose(load_kernel(planes), truth)
    np.testing.assert_allclose(load_kernel(np.moveaxis(planes, 0, -1)), truth)


@pytest.mark.parametrize(
    ("values", "words"),
    [
        (np.zeros((5, 5)), "all zeros"),
        (np.full((5, 5), np.nan), "NaN"),
        ([[0, 1, 0], [1, -4, 1], [0, 1, 0]], "sums to zero"),
        (np.ones((9, 9, 9)), "3D kernel"),
        (np.ones((9, 9, 2, 2)), "shape"),
        (np.ones((3, 3), complex), "real numbers"),
        ([[1, 2], [3]], "equal length"),
        (np.ones((1, 1027)), "limit is 1025"),
    ],
)
def test_unusable_arrays_are_refused(values, words):
    with pytest.raises(InputError, match=words):
        load_kernel(values)


def test_a_signal_needs_a_line():
    assert load_kernel([[1], [2], [1]], dimensions=1).tolist() == [0.25, 0.5, 0.25]
    with pytest.raises(InputError, match="one row or one column"):
        load_kernel(COMET, dimensions=1)
