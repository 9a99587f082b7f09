"""A night's frames through the whole command."""

from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from scipy import ndimage


def test_a_folder_of_compressed_colour_frames(deblur):
    noise = np.random.default_rng(0).normal(0, 300, (24, 24))
    frame = (np.tile([[30000, 20000], [20000, 10000]], (12, 12)) + noise).astype(np.uint16)
    header = fits.Header({"BAYERPAT": "RGGB"})
    Path("night").mkdir()
    fits.writeto("night/a.fits.gz", frame, header)
    fits.HDUList([fits.PrimaryHDU(), fits.CompImageHDU(frame, header)]).writeto("night/b.fit.fz")
    records = deblur("night").records
    assert [record["files"][:2] for record in records] == [["a.fits.gz", "a.json"], ["b.fit.fz", "b.json"]]
    for record in records:
        colours = fits.getdata(record["output"]).reshape(12, 2, 12, 2).mean((0, 2))
        np.testing.assert_allclose(colours, [[30000, 20000], [20000, 10000]], rtol=0.02)
    assert "only earlier results" in deblur("deblurred", "--out-dir", "again").stderr
    assert deblur("night/b.fit.fz", "-o", "c.fits.gz").record["files"][:2] == ["c.fits.gz", "c.json"]


def test_only_a_result_that_was_changed_says_so_and_disowns_the_variance(deblur):
    frame = np.random.default_rng(0).poisson(200, (24, 24)).astype(np.float32)
    fits.HDUList([fits.PrimaryHDU(frame), fits.ImageHDU(frame, name="VAR")]).writeto("a.fits")
    with fits.open(deblur("a.fits", "--no-guard").record["output"]) as units:
        assert "deconvolved by adpdeblur" in units[0].header["HISTORY"][0]
        assert units[1].name == "INPUT_VAR"
    with fits.open(deblur("a.fits", "--amount", 0, "-o", "same.fits").record["output"]) as units:
        assert ("HISTORY" in units[0].header, units[1].name) == (False, "VAR")


def test_a_files_own_errors_are_taken_and_the_residual_and_the_points_are_written(adpdeblur, counted, stars):
    scene, places = stars((96, 96), (30, 30), 1e5)
    frame = counted(scene + 100, ndimage.gaussian_filter(np.pad([[1.0]], 7), 1.5))[1]
    variance = 2 * (frame - 98)
    fits.HDUList([fits.PrimaryHDU(frame), fits.ImageHDU(variance**0.5, name="ERR")]).writeto("a.fits")
    record = adpdeblur("a.fits", "--residual", "--plots", "--method", "fixed").record
    assert record["noise_model"] == {"kind": "variance"}
    assert (fits.getdata("deblurred/a.residual.fits") / variance**0.5).std() == pytest.approx(1, abs=0.1)
    found = sorted((95 - round(point["y"]), round(point["x"])) for point in record["points"] if point["used"])
    assert found == sorted(zip(*places, strict=True))  # a FITS frame is displayed with its first row at the bottom

    fits.writeto("plain.fits", frame)
    fits.writeto("variance.fits", variance)
    fits.writeto("small.fits", variance[1:])
    words = "deblur", "plain.fits", "-k", "gaussian:1.5", "--method", "fixed", "--variance"
    assert adpdeblur(*words, "variance.fits").record["noise"] == pytest.approx(record["noise"])
    assert "is 96×95 and the input 96×96" in adpdeblur(*words, "small.fits").record["error"]
