from pathlib import Path

import numpy as np
import pytest
import tifffile
from astropy.io import fits
from scipy import ndimage

from tests.formats import makers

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


@pytest.mark.parametrize("regulariser", ["emission", "tv"])
def test_a_star_that_outgrows_16_bits_keeps_its_light(adpdeblur, counted, stars, regulariser):
    scene = stars((48, 48), (48, 48), 1.5e5)[0]
    frame = counted(scene + 50, ndimage.gaussian_filter(np.pad([[1.0]], 5), 1.5, radius=5))[1]
    fits.writeto("a.fits", frame.astype("uint16"), fits.Header({"EGAIN": 0.5}))
    words = "deblur", "a.fits", "-k", "gaussian:1.5", "--regulariser", regulariser, "--method", "fixed"
    for options, bits in ([], -32), (["--float"], -32), (["--depth", 16], 16):
        record = adpdeblur(*words, *options).record
        assert record["warnings"] == []
        assert regulariser == "tv" or record["noise_model"]["gain"] == 2
        assert fits.getheader("deblurred/a.fits")["BITPIX"] == bits
        assert (fits.getdata("deblurred/a.fits") - 200.0).sum() / 2 == pytest.approx(scene.sum(), rel=0.03)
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


def beads():
    """T×C×Z×Y×X."""
    light = ndimage.gaussian_filter(np.pad([[[4e4]]], [(3, 3), (8, 7), (8, 7)]), 1.2) + 30
    return np.random.default_rng(0).poisson(light, (1, 2, *light.shape)).astype("uint16")


def test_optics_is_the_spec_that_the_file_states_and_the_result_states_it_too(adpdeblur):
    Path("a.nd2").write_bytes(makers.nd2(beads()))
    record = adpdeblur("deblur", "a.nd2", "-k", "optics", *FIXED).record
    assert [page["optics"] for page in record["pages"]] == ["confocal:1.2,1.333,461", "confocal:1.2,1.333,520"]
    assert record["files"][0] == "a.ome.tif"
    spelled = "-k", "confocal:1.2,1.333,461,520", "--voxel", "0.3,0.1,0.1"
    np.save("a.npy", np.moveaxis(beads()[0], 0, -1))
    expected = np.moveaxis(np.load(adpdeblur("deblur", "a.npy", *spelled, *FIXED).record["output"]), -1, 1)
    np.testing.assert_allclose(tifffile.imread(record["output"]), expected, rtol=0.02, atol=3)
    again = adpdeblur("blur", record["output"], "-k", "optics").record
    assert again["kernel"] == adpdeblur("blur", "a.nd2", "-k", "optics", "-o", "b.tif").record["kernel"]


def test_a_channel_without_a_model_is_left_as_it_is(adpdeblur):
    Path("a.nd2").write_bytes(makers.nd2(beads(), masks=(2, 0x201)))
    record = adpdeblur("deblur", "a.nd2", "-k", "optics", *FIXED).record
    assert record["warnings"][0].startswith("channel 1 (DAPI) shows transmitted or reflected light")
    restored = tifffile.imread(record["output"])
    np.testing.assert_array_equal(restored[:, 0], beads()[0, 0])
    assert restored[:, 1].max() > 1.3 * beads()[0, 1].max()


def test_an_aborted_stack_is_restored_as_far_as_it_goes_and_has_a_page_for_each_plane(adpdeblur):
    Path("a.czi").write_bytes(makers.czi([({"C": c, "Z": z}, beads()[0, c, z]) for c, z in np.ndindex(2, 7)][:-2]))
    record = adpdeblur("deblur", "a.czi", "-k", "gaussian:1,1,1", *FIXED).record
    assert [page["volume"]["depth"] for page in record["pages"]] == [7, 5]
    with tifffile.TiffFile(record["output"]) as file:
        assert (len(file.pages), file.asarray()[5:, 1].any()) == (14, False)
        assert "deconvolved by adpdeblur" in file.ome_metadata


def test_a_series_without_optics_does_not_stop_the_others(adpdeblur):
    """The settings list two channels, so they say nothing of a series of one."""
    Path("a.lif").write_bytes(makers.lif((beads()[0, :1, 3], "CYX"), (beads()[0], "CZYX")))
    record = adpdeblur("deblur", "a.lif", "-k", "optics", *FIXED).record
    assert record["warnings"][0].startswith("channel 1 of Series0 has no emission wavelength or kind of microscope")
    np.testing.assert_array_equal(tifffile.imread(record["output"], series=0), beads()[0, 0, 3])
    assert len(record["pages"]) == 2


def test_an_xz_scan_gets_the_psf_along_depth(adpdeblur):
    Path("a.lif").write_bytes(makers.lif((beads()[0, :, :, 8], "CZX")))
    adpdeblur("deblur", "a.lif", "-k", "optics", *FIXED)
    adpdeblur("kernel", "confocal:1.2,1.333,461", "--voxel", "0.3,0.1,0.1", "-o", "psf.npy")
    psf = np.load("psf.npy")
    section = psf[:, psf.shape[1] // 2]
    np.testing.assert_allclose(np.load("deblurred/a.ome.kernel.npy"), section / section.sum(), atol=1e-6)


def test_optics_names_what_the_file_lacks(adpdeblur):
    facts = {"axes": "CZYX", "Channel": {"Name": ["DAPI", "GFP"], "EmissionWavelength": [461, 520]}}
    tifffile.imwrite("a.ome.tif", beads()[0], metadata=facts)
    error = adpdeblur("deblur", "a.ome.tif", "-k", "optics").record["error"]
    assert "channel 1 (DAPI) of Image0 has no aperture, immersion index or kind of microscope in the file" in error
    assert "widefield:NA,INDEX,461,520 or confocal:NA,INDEX,461,520" in error
    assert "from an input file" in adpdeblur("kernel", "optics").stderr


def test_a_given_voxel_reaches_the_result_and_a_guess_at_the_axes_is_told(adpdeblur):
    tifffile.imwrite("a.tif", beads()[0, 0], description="ImageJ=1.53\nchannels=2\nslices=9\n", metadata=None)
    record = adpdeblur("deblur", "a.tif", "-k", "gaussian:1,1,1", "--voxel", "0.5,0.2,0.2", *FIXED).record
    assert "all were taken as depth" in record["warnings"][0]
    with tifffile.TiffFile(record["output"]) as file:
        assert (file.imagej_metadata["spacing"], file.pages[0].resolution) == (0.5, (5, 5))
