import numpy as np
from matplotlib.figure import Figure

from adpdeblur.plots.bands import convergence_band, kernels_band, pictures_band, signals_band
from adpdeblur.plots.canvas import Panel


def drawn(band):
    figure = Figure()
    band.draw(figure.subfigures(1, 1))
    return figure.axes


def test_the_kernels_are_compared_about_their_origins():
    first, learned = np.array([[0.5, 0.5]]), np.zeros((3, 5))
    learned[1, 1:3] = 0.5, 0.4
    expected = np.zeros((3, 5))
    expected[1, 2] = 0.1
    np.testing.assert_allclose(drawn(kernels_band("MAID", first, learned, "blue"))[2].images[0].get_array(), expected)


def test_every_picture_is_enlarged_where_the_input_has_detail_and_at_its_levels():
    blurred = np.full((120, 160), 1000, np.uint16)
    blurred[90:110, 120:150] = np.random.default_rng(0).integers(1000, 2000, (20, 30))
    cells = drawn(pictures_band([Panel("input", blurred), Panel("flat", np.full_like(blurred, 1500))], blurred))
    detail, flat = (axes.images[0].get_array() for axes in cells[2:])
    assert detail.std() > 0.1
    assert 0.3 < flat.min() == flat.max() < 0.4


def test_a_lone_spike_shows_in_a_long_signal():
    signal = np.zeros(100_000)
    signal[[31_337, 70_001]] = 7, np.nan
    panel = Panel("input", signal)
    overview = drawn(signals_band([panel], panel, None))[0].lines[-1].get_ydata()
    assert (overview.max(), len(overview)) == (7, 2000)


def test_convergence_shows_the_history():
    keys = ("loss", "accuracy", "step", "lower_iterations", "seconds")
    history = [dict(zip(keys, row, strict=True)) for row in [(9, 0.01, 0.1, 5, 0.5), (4, 0.02, 0.3, 80, 0.7)]]
    curves = [axes.lines[0].get_xydata().tolist() for axes in drawn(convergence_band({"maid": history}))]
    assert curves == [[[0.5, 9], [0.7, 4]], [[5, 9], [80, 4]], [[0, 0.01], [1, 0.02]], [[0, 0.1], [1, 0.3]]]
