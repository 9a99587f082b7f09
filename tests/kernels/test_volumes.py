"""3D kernels against closed forms and SciPy."""

import numpy as np
import pytest
import tifffile
from scipy import ndimage, signal, special

from adpdeblur.errors import InputError
from adpdeblur.formats.scenes import UNKNOWN_VOXEL
from adpdeblur.kernels.load import load_volume_kernel

# At a low aperture, light is a scalar wave and the paraxial forms hold.
NA, MICRONS, VOXEL = 0.1, 0.5, (5.0, 0.25, 0.25)


def load(spec, voxel=UNKNOWN_VOXEL, warn=pytest.fail):
    return load_volume_kernel(spec, voxel, warn)[..., 0]


def airy(radius):
    v = 2 * np.pi * NA / MICRONS * np.maximum(radius, 1e-9)
    return (2 * special.j1(v) / v) ** 2


def from_the_middle(kernel):
    z, y, x = (side // 2 for side in kernel.shape)
    return kernel[z:, y:, x:] / kernel[z, y, x]


def sigmas(kernel):
    places = np.indices(kernel.shape)
    return [np.sqrt((kernel * (at - side // 2) ** 2).sum()) for at, side in zip(places, kernel.shape, strict=True)]


def test_widefield_is_airys_pattern_in_focus_and_a_sinc_along_the_axis():
    kernel = from_the_middle(load(f"widefield:{NA},1,{1000 * MICRONS}", VOXEL))
    np.testing.assert_allclose(kernel[0, 0, :30], airy(0.25 * np.arange(30)), atol=0.005)
    np.testing.assert_allclose(kernel[:16, 0, 0], np.sinc(5 * np.arange(16) * NA**2 / (2 * MICRONS)) ** 2, atol=0.005)


def test_every_plane_near_the_focus_of_a_wide_aperture_holds_the_same_light():
    kernel = load("widefield:1.4,1.515,520", (0.1, 0.055, 0.055))
    planes = kernel.sum((1, 2))[len(kernel) // 2 :]
    np.testing.assert_allclose(planes[:4], planes[0], rtol=0.02)


@pytest.mark.parametrize(
    ("options", "pinhole", "laser"),
    [("", 1, 500), (",pinhole=0.3", 0.3, 500), (", Pinhole=2.5AU, excitation=400nm", 2.5, 400)],
)
def test_confocal_is_the_spot_times_what_passes_the_pinhole(options, pinhole, laser):
    line = 0.05 * np.arange(-300, 301)
    radius = np.hypot(line[:, None], line)
    passed = signal.fftconvolve(airy(radius), radius <= pinhole * 0.61 * MICRONS / NA, "same")
    expected = airy(radius * 500 / laser) * passed
    kernel = from_the_middle(load(f"confocal:{NA},1,{1000 * MICRONS}{options}", VOXEL))
    np.testing.assert_allclose(kernel[0, 0, :20], expected[300, 300:400:5] / expected.max(), atol=0.01)


def test_along_the_axis_a_shut_pinhole_squares_the_sinc_and_an_open_one_leaves_it():
    sinc = np.sinc(5 * np.arange(16) * NA**2 / (2 * MICRONS)) ** 2
    for pinhole, expected in [(0.05, sinc**2), (50, sinc)]:
        kernel = from_the_middle(load(f"confocal:{NA},1,{1000 * MICRONS},pinhole={pinhole}", VOXEL))
        np.testing.assert_allclose(kernel[:16, 0, 0], expected, atol=0.01)


def test_two_photons_have_the_widths_that_zipfel_williams_and_webb_fitted():
    """Nature Biotechnology 21 (2003), figure 4: the radii at which the squared light has fallen to 1/e."""
    aperture, index, laser = 0.5, 1.33, 0.92
    sideways = 0.320 * laser / (2**0.5 * aperture)
    along = 0.532 * laser / (2**0.5 * (index - np.sqrt(index**2 - aperture**2)))
    kernel = from_the_middle(load(f"twophoton:{aperture},{index},920", (along / 8, sideways / 8, sideways / 8)))
    assert [kernel[0, 0, 8], kernel[8, 0, 0]] == pytest.approx([1 / np.e] * 2, abs=0.03)


def test_a_3d_gaussian_is_scipys_and_joins_a_flat_kernel():
    point = np.pad([[[1.0]]], [(6, 6), (3, 3), (2, 2)])
    expected = ndimage.gaussian_filter(point, (2, 1, 0.6), radius=(6, 3, 2), mode="constant")
    np.testing.assert_allclose(load("gaussian:2,1,0.6"), expected)
    np.testing.assert_allclose(load("gaussian:2,1,0.6+motion:3@0"), signal.convolve(expected, np.ones((1, 1, 3)) / 3))


def test_a_measured_psf_loses_its_background_and_takes_the_inputs_voxel(tmp_path):
    bead = ndimage.gaussian_filter(np.pad([[[1e6]]], 16), (3, 2, 2)) + 100
    facts = {"axes": "ZYX", "spacing": 0.1, "unit": "um"}
    tifffile.imwrite(tmp_path / "bead.tif", bead.astype("f4"), imagej=True, resolution=(10, 10), metadata=facts)
    warnings = []
    kernel = load(tmp_path / "bead.tif", (0.25, 0.1, 0.05), warnings.append)
    assert sigmas(kernel) == pytest.approx([1.2, 2, 4], rel=0.03)
    assert ["background" in warnings[0], "resampled" in warnings[1]] == [True, True]


def test_a_psf_from_fft_code_is_moved_to_the_middle():
    kernel, warnings = np.pad(load("gaussian:1,1,1"), 4), []
    np.testing.assert_allclose(load(np.fft.ifftshift(kernel), warn=warnings.append), load("gaussian:1,1,1"))
    assert "corners" in warnings[0]


@pytest.mark.parametrize(
    ("spec", "voxel", "words"),
    [
        ("widefield:1.4,1.515,520", UNKNOWN_VOXEL, "--voxel"),
        ("widefield:1.4,1.515,520", (300, 100, 100), "in µm"),
        ("widefield:1.4,1.33,520", VOXEL, "below INDEX"),
        ("confocal:1.4,1.515,0.52", VOXEL, "nanometres"),
        ("confocal:1.4", VOXEL, "NA,INDEX,NM"),
        ("confocal:1.4,1.515,520,pinhole=0", VOXEL, "Airy units"),
        ("confocal:1.4,1.515,520,laser=488", VOXEL, "excitation="),
        ("widefield:1.4,1.515,520,pinhole=2", VOXEL, "NA,INDEX,NM"),
        ("gaussian:1,0,1", VOXEL, "above 0"),
        ("gaussian:1,1,90", VOXEL, "limit is 257"),
        (np.full((5, 5, 5), np.nan), VOXEL, "NaN"),
    ],
)
def test_unusable_kernels_are_refused(spec, voxel, words):
    with pytest.raises(InputError, match=words):
        load(spec, voxel)
