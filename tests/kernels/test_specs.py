import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import convolve2d

from adpdeblur.errors import InputError
from adpdeblur.kernels import load_kernel

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=150)
sizes = st.floats(0.05, 6)
terms = st.one_of(
    st.just("identity"),
    st.builds("{}{}".format, st.sampled_from(["motion", "gaussian", "disk"]), st.integers(1, 8)),
    st.builds("{}:{}".format, st.sampled_from(["gaussian", "disk", "airy"]), sizes),
    st.builds("motion:{:e}@{:+}".format, sizes, st.floats(-720, 720)),
    st.builds("moffat:{},{}".format, sizes, st.floats(0.5, 10)),
)


def centroid(kernel):
    return np.array(
        [
            (axis - side // 2).ravel() @ kernel.ravel()
            for axis, side in zip(np.indices(kernel.shape), kernel.shape, strict=True)
        ]
    )


def test_sized_presets():
    np.testing.assert_array_equal(load_kernel("motion5"), np.eye(5) / 5)
    bell = np.exp(-(np.arange(-2, 3) ** 2) / 2)
    np.testing.assert_allclose(load_kernel("gaussian5"), np.outer(bell, bell) / bell.sum() ** 2)
    np.testing.assert_allclose(load_kernel("disk5"), load_kernel("disk:2.5"))
    np.testing.assert_allclose(load_kernel("disk2"), np.full((2, 2), 0.25))
    assert load_kernel("identity").tolist() == [[1]]


def test_angles_run_counter_clockwise_as_displayed():
    assert load_kernel("motion:5@0").shape == (1, 5)
    assert load_kernel("motion:5@90").shape == (5, 1)
    rising = load_kernel("motion:7@45")
    assert rising[1, -2] > 0 == rising[1, 1]


def test_plus_is_convolution():
    truth = convolve2d(load_kernel("motion5"), load_kernel("gaussian:0.5"))
    np.testing.assert_allclose(load_kernel("motion5+gaussian:0.5"), truth, atol=1e-15)


@pytest.mark.parametrize(
    ("spec", "weights"),
    [
        ("motion4", [1, 1, 1, 1]),
        ("disk3", [1, 1, 1]),
        ("motion:4@30", [0.5, 1, 1, 1, 0.5]),
        ("disk:1", [0.5, 1, 0.5]),
        ("gaussian:1", np.exp(-(np.arange(-3, 4) ** 2) / 2)),
        ("motion3+motion3", [1, 2, 3, 2, 1]),
        ("identity", [1]),
    ],
)
def test_specs_in_one_dimension(spec, weights):
    np.testing.assert_allclose(load_kernel(spec, dimensions=1), np.divide(weights, np.sum(weights)), strict=True)


@seeded
@given(terms, terms, st.sampled_from([1, 2]))
def test_joined_kernels_sum_to_one_and_their_shifts_add(first, second, dimensions):
    a, b, both = (load_kernel(spec, dimensions=dimensions) for spec in (first, second, f"{first}+{second}"))
    assert both.ndim == dimensions
    assert both.min() >= 0
    assert both.sum() == pytest.approx(1)
    np.testing.assert_allclose(centroid(both), centroid(a) + centroid(b), atol=1e-6)


@seeded
@given(terms)
def test_case_and_spaces_do_not_matter(term):
    shouted = f" {term} + disk3 ".upper().replace(":", " : ").replace("@", " @ ").replace(",", ", ")
    np.testing.assert_array_equal(load_kernel(shouted), load_kernel(f"{term}+disk3"))


@seeded
@given(st.lists(st.sampled_from(["motion", "moffat", "disk", "e", "999", "nan", *"01:@,.+-/ ~\0²"]), max_size=6))
def test_any_text_is_a_kernel_or_one_line(parts):
    try:
        assert load_kernel("".join(parts)).sum() == pytest.approx(1)
    except InputError as error:
        assert "\n" not in str(error)


@pytest.mark.parametrize(
    ("spec", "words"),
    [
        ("moton5", "did you mean 'motion5'"),
        ("gaussian:-1", "above 0"),
        ("gaussian:1e9", "limit is 1025"),
        ("gaussian:1e308", "limit is 1025"),
        ("gaussian:nan", "gaussian:SIGMA"),
        ("gaussian:1,5", "decimals take a point"),
        ("motion", "motion:LENGTH@ANGLE"),
        ("motion0", "at least 1"),
        ("motion1026", "limit is 1025"),
        ("motion600+motion600", "limit is 1025"),
        ("moffat:3,0", "BETA"),
        ("motion5+", "missing"),
        ("psf.npy", "psf.npy: no such kernel file"),
        ("motion5.npy", "no such kernel file"),
    ],
)
def test_bad_specs_name_the_cause(spec, words):
    with pytest.raises(InputError, match=words):
        load_kernel(spec)
