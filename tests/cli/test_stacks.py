from pathlib import Path

import numpy as np
import pytest
import tifffile
from astropy.io import fits
from scipy import ndimage

FIXED = ["--method", "fixed"]


def hyperstack(name, values, axes):
    facts = {"axes": axes, "spacing": 0.3, "unit": "um"}
    tifffile.imwrite(name, values.astype("uint16"), imagej=True, resolution=(10, 10), metadata=facts)


def test_each_channel_is_blurred_and_restored_along_depth_with_its_own_psf(adpdeblur):
    sharp = np.full((8, 2, 16, 16), 120)
    sharp[3, 0, 8, 8] = sharp[5, 1, 6, 9] = 60_000
    hyperstack("sharp.tif", sharp, "ZCYX")
    optics = ["--kernel", "confocal:1.4,1.515,450,700"]
    assert adpdeblur("blur", "sharp.tif", *optics, "--gain", 2, "--offset", 100, "-o", "a.tif").status == 0
    record = adpdeblur("deblur", "a.tif", *optics, *FIXED, "--gain", 2, "--plots").record
    blurred, restored = tifffile.imread("a.tif"), tifffile.imread("deblurred/a.tif")
    assert 20_000 > blurred[:, 0].max() > 1.5 * blurred[:, 1].max()
    assert restored[3, 0, 8, 8] > 2.5 * blurred[3, 0, 8, 8]
    assert restored[5, 1, 6, 9] > 2.5 * blurred[5, 1, 6, 9]
    assert record["pages"][1]["volume"] == {"depth": 8, "channel": 1, "voxel": [0.3, 0.1, 0.1]}
    assert list(np.load("deblurred/a.kernel.npy").shape) == record["kernel"]["shape"]
    assert Path("deblurred/a.plots.png").is_file()


def test_beads_give_a_psf_that_compare_takes(adpdeblur, counted, stars):
    bell = ndimage.gaussian_filter(np.pad([[[1.0]]], 5), (1.2, 1, 1))
    hyperstack("beads.tif", counted(stars((14, 24, 48), (14, 24, 24), 2e4)[0] + 5, bell)[1], "ZYX")
    record = adpdeblur("kernel", "beads.tif", "--from-points", "-o", "psf.tif").record
    assert record["points"] == 2
    assert record["kernel"]["extent"] == pytest.approx([2.83, 2.35, 2.35], abs=0.2)
    with tifffile.TiffFile("psf.tif") as file:
        assert file.imagej_metadata["spacing"] == 0.3
    words = "compare", "beads.tif", "-k", "psf.tif", "--methods", "fixed,rl", "--region", "0,0,24,24"
    assert list(adpdeblur(*words).record["methods"]) == ["fixed", "richardson-lucy"]
    peak = tifffile.imread("beads.tif")[..., :24].max()
    assert all(tifffile.imread(f"compared/beads.{name}.tif").max() > 2 * peak for name in ("fixed", "richardson-lucy"))


def test_float_keeps_the_light_that_16_bits_would_clip(adpdeblur, counted, stars):
    scene = stars((48, 48), (48, 48), 1.5e5)[0]
    frame = counted(scene + 50, ndimage.gaussian_filter(np.pad([[1.0]], 5), 1.5, radius=5))[1]
    fits.writeto("a.fits", frame.astype("uint16"), fits.Header({"EGAIN": 0.5}))
    words = "deblur", "a.fits", "-k", "gaussian:1.5", *FIXED
    assert "--float" in adpdeblur(*words).record["warnings"][0]
    record = adpdeblur(*words, "--float").record
    assert (record["warnings"], record["noise_model"]["gain"]) == ([], 2)
    assert (fits.getdata("deblurred/a.fits") - 200).sum() / 2 == pytest.approx(scene.sum(), rel=0.03)
    assert "--format tif" in adpdeblur(*words, "--float", "--format", "png").record["error"]


def test_float_renews_the_type_in_ome_metadata(adpdeblur):
    values = np.arange(5 * 6 * 7, dtype="uint16").reshape(5, 6, 7)
    tifffile.imwrite("a.ome.tif", values, metadata={"axes": "ZYX"})
    adpdeblur("deblur", "a.ome.tif", "-k", "gaussian:1,1,1", *FIXED, "--amount", 0, "--float")
    with tifffile.TiffFile("deblurred/a.ome.tif") as file:
        assert 'Type="float"' in file.ome_metadata
        assert np.array_equal(file.asarray(), values)


@pytest.mark.parametrize(
    ("words", "status", "message"),
    [
        (["deblur", "a.npy", "-k", "widefield:1.4,1.515,520"], 1, "--voxel"),
        (["deblur", "a.npy", "-k", "widefield:1.4,1.515,520", "--voxel", "0,3,0,1,0,1"], 2, "decimal points"),
        (["deblur", "a.npy", "-k", "confocal:1.4,1.515,520,600", "--voxel", "0.3,0.1,0.1"], 1, "2 channels"),
        (["deblur", "a.npy", "-k", "gaussian:1,1,1", "--regulariser", "guided"], 1, "emission or tv"),
        (["semiblind", "a.npy", "--volume"], 1, "no separate beads"),
        (["kernel", "a.npy", "--from-points"], 2, "no clear stars"),
        (["kernel", "gaussian:1,1,1", "-o", "a.csv"], 2, "use .tif or .npy"),
    ],
)
def test_refusals_name_the_remedy(adpdeblur, words, status, message):
    np.save("a.npy", np.random.default_rng(0).poisson(20, (5, 20, 20)).astype("uint16"))
    outcome = adpdeblur(*words)
    assert (outcome.status, message in outcome.stderr) == (status, True)
