"""Which PSF `--kernel optics` takes from each maker's metadata, and which channels it leaves."""

import numpy as np
import pytest

from adpdeblur.formats import read_picture, write_picture
from adpdeblur.formats.stack import volumes_of
from adpdeblur.kernels.stated_optics import UnknownOptics, remedy_for, with_optics
from tests.formats import makers

STACK = np.ones((1, 2, 2, 4, 4), "u2")  # T, C, Z, Y, X
SCANNED = "LaserScanningConfocalMicroscopy"


def outcomes(name, content, warn=lambda _: None):
    """For each channel, its spec or why it has none."""
    picture, texts = read_picture(name, content), []
    for volume in volumes_of(picture):
        try:
            texts.append(with_optics("optics", [volume], picture.scenes[0], warn))
        except UnknownOptics as error:
            texts.append(str(error))
    return texts


def czi(name="", depth=2, **tags):
    tags = {"AcquisitionMode": SCANNED, "EmissionWavelength": 520} | tags
    channel = "".join(f"<{key}>{value}</{key}>" for key, value in tags.items())
    blocks = [({"Z": z}, STACK[0, 0, z]) for z in range(depth)]
    return makers.czi(blocks, channels=f'<Channel Name="{name}">{channel}</Channel>')


@pytest.mark.parametrize(
    ("tags", "spec"),
    [
        ({"PinholeSizeAiry": 4, "ExcitationWavelength": 488}, "confocal:1.2,1.333,520,pinhole=4,excitation=488"),
        ({"ExcitationWavelength": 340, "name": "Transferrin"}, "confocal:1.2,1.333,520"),
        ({"DetectionWavelength": "<Ranges>600-610</Ranges>"}, "confocal:1.2,1.333,605"),
        ({"DetectionWavelength": "<Ranges>500-700</Ranges>", "name": "tdTomato"}, "confocal:1.2,1.333,520"),
        ({"ContrastMethod": "MultiPhotonFluorescence", "ExcitationWavelength": 920}, "twophoton:1.2,1.333,920"),
        ({"ExcitationWavelength": 920, "PinholeSizeAiry": 12}, "twophoton:1.2,1.333,920"),
        ({"ExcitationWavelength": 730, "EmissionWavelength": 780}, "confocal:1.2,1.333,780,excitation=730"),
        ({"AcquisitionMode": "TIRF", "depth": 1}, "widefield:1.2,1.333,520"),
    ],
)
def test_what_is_modelled(tags, spec):
    assert outcomes("a.czi", czi(**tags)) == [spec]


@pytest.mark.parametrize(
    ("tags", "cause"),
    [
        ({"ChannelType": "AiryScanSr2D"}, "Airyscan"),
        ({"ChannelType": "SimHR"}, "structured light"),
        ({"ContrastMethod": "PolarizedLight"}, "transmitted"),
        ({"IlluminationType": "Transmitted"}, "transmitted"),
        ({"name": "T PMT-T2"}, "transmitted"),
        ({"name": "STAR RED_STED"}, "STED"),
        ({"AcquisitionMode": "TIRF"}, "through a stack"),
        ({"AcquisitionMode": "LatticeLightsheet"}, "no model"),
        ({"IlluminationType": "NonLinear", "ExcitationWavelength": 488}, "infrared laser"),
        ({"ExcitationWavelength": 1040}, "harmonic"),
        ({"ExcitationWavelength": 920, "PinholeSizeAiry": 1}, "through a pinhole"),
    ],
)
def test_what_is_left(tags, cause):
    assert cause in outcomes("a.czi", czi(**tags))[0]


def test_the_remedy_names_no_psf_of_the_wrong_kind():
    remedy = remedy_for(read_picture("a.czi", czi(ChannelType="AiryScanSr")).scenes[0].channels)
    assert ("beads" in remedy, "confocal" in remedy) == (True, False)


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"lasers": (405, 488, 633)}, ["461,excitation=405", "520,excitation=488"]),
        ({"more": 'EmissionWavelengthForPinholeAiryCalculation="580"'}, ["461,pinhole=1.26", "520,pinhole=1.12"]),
        ({"more": 'IsSTEDActive="1"'}, ["STED"] * 2),
        ({"lasers": (458,)}, ["reflected light", "520,excitation=458"]),
        ({"lasers": (405, 850)}, ["one- and two-photon"] * 2),
        ({"lasers": (850,)}, ["two photons"] * 2),
        ({"name": "Series001_Lng"}, ["deconvolved"] * 2),
    ],
)
def test_leicas_settings(options, expected):
    for text, words in zip(outcomes("a.lif", makers.lif((STACK, "TCZYX"), **options)), expected, strict=True):
        assert words in text


def test_each_step_of_an_emission_scan_is_a_channel_with_its_own_wavelength():
    """The steps begin at 500 nm and lie 50 apart, and the bands are 40 wide."""
    scan = np.arange(2 * 3 * 16).reshape(2, 3, 4, 4)
    content = makers.lif((scan, "CLYX"))
    assert outcomes("a.lif", content) == [f"confocal:1.2,1.333,{nm}" for nm in (520, 520, 570, 570, 620, 620)]
    pages = [page.pixels[..., 0] for page in read_picture("a.lif", content).pages]
    np.testing.assert_array_equal(pages, scan.swapaxes(0, 1).reshape(6, 4, 4))


def test_nikons_pinhole_is_followed_and_reaches_the_result(tmp_path):
    content = makers.nd2(STACK, pinhole=10)
    write_picture(read_picture("a.nd2", content), tmp_path / "a.ome.tif", "tif")
    expected = [f"confocal:1.2,1.333,{nm},pinhole=10" for nm in (461, 520)]
    assert outcomes("a.nd2", content, pytest.fail) == expected
    assert outcomes("a.ome.tif", (tmp_path / "a.ome.tif").read_bytes(), pytest.fail) == expected


def ome(attributes, pixel='PhysicalSizeX="0.1" PhysicalSizeY="0.1"'):
    xml = (
        '<OME><Instrument><Objective LensNA="1.22" Immersion="Oil" NominalMagnification="60"/></Instrument><Image>'
        f'<Pixels DimensionOrder="XYCZT" SizeX="4" SizeY="4" SizeZ="1" SizeC="1" SizeT="1" {pixel}>'
        f'<Channel AcquisitionMode="{SCANNED}" EmissionWavelength="500" {attributes}/>'
        "<TiffData/></Pixels></Image></OME>"
    )
    return makers.described_tiff(STACK[0, 0, :1], xml)[0]


@pytest.mark.parametrize(("microns", "option"), [(15, ",pinhole=0.5"), (60, ""), (450, ",pinhole=5")])
def test_a_pinhole_in_microns_bounds_the_one_that_is_taken(microns, option):
    """An Airy unit is 30 µm in the objective's image, and up to 90 at the pinhole."""
    warnings = []
    assert outcomes("a.tif", ome(f'PinholeSize="{microns}"'), warnings.append) == [f"confocal:1.22,1.515,500{option}"]
    assert "pinhole" in warnings[0]


def test_ome_channels_that_are_left():
    assert "transmitted" in outcomes("a.tif", ome('ContrastMethod="DIC"'))[0]
    assert "--voxel" in outcomes("a.tif", ome("", pixel=""))[0]
