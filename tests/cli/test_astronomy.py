"""A night's frames through the whole command."""

from pathlib import Path

import numpy as np
from astropy.io import fits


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
