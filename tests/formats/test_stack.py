"""Axes and voxels, from files that tifffile wrote."""

import numpy as np
import ome_types
import pytest
import tifffile
from astropy.io import fits

from adpdeblur.formats import read_picture, write_picture
from adpdeblur.formats.header import stated_gain, stated_offset
from adpdeblur.formats.stack import volumes_of
from tests.formats import makers

SERIES = np.random.default_rng(0).integers(0, 4000, (2, 3, 5, 6, 7), np.uint16)  # T, C, Z, Y, X
SIZES = {"PhysicalSizeZ": 300, "PhysicalSizeZUnit": "nm", "PhysicalSizeY": 0.2, "PhysicalSizeX": 0.1}


@pytest.mark.parametrize(
    ("axes", "options", "facts", "voxel"),
    [
        ("TZCYX", {"imagej": True, "resolution": (10, 5)}, {"spacing": 0.3, "unit": "micron"}, (0.3, 0.2, 0.1)),
        ("TZCYX", {"imagej": True}, {}, (np.nan,) * 3),
        ("CZTYX", {"ome": True}, SIZES, (0.3, 0.2, 0.1)),
        ("ZTCYX", {"ome": True}, {}, (np.nan,) * 3),
        ("ZCTYX", {"resolution": (1e5, 5e4), "resolutionunit": "centimeter"}, {}, (np.nan, 0.2, 0.1)),
    ],
)
def test_each_channel_and_time_is_a_volume(tmp_path, axes, options, facts, voxel):
    stored = SERIES.transpose(["TCZYX".index(axis) for axis in axes])
    tifffile.imwrite(tmp_path / "a.tif", stored, photometric="minisblack", metadata={"axes": axes} | facts, **options)
    picture = read_picture(tmp_path / "a.tif")
    volumes = volumes_of(picture)
    assert [volume.channel for volume in volumes] == [0, 1, 2] * 2
    assert np.array_equal([volume.of(picture) for volume in volumes], SERIES.reshape(6, 5, 6, 7))
    np.testing.assert_allclose(volumes[0].voxel, voxel)


@pytest.mark.parametrize(
    ("cards", "gain", "offset"),
    [
        ({"EGAIN": 0.25, "GAIN": 120, "PEDESTAL": -100, "BLKLEVEL": 800}, 4, 100),
        ({"PEDESTAL": 0, "BLKLEVEL": 800}, None, 800),
        ({"GAIN": True, "BIAS": "master.fits", "OFFSET": 30}, None, None),
    ],
)
def test_a_fits_header_states_gain_and_offset(tmp_path, cards, gain, offset):
    fits.writeto(tmp_path / "a.fits", SERIES[0, 0, 0], fits.Header(cards))
    picture = read_picture(tmp_path / "a.fits")
    assert (stated_gain(picture), stated_offset(picture)) == (gain, offset)


def ome(data, depth=3):
    pixels = f'<Pixels DimensionOrder="XYZCT" SizeX="7" SizeY="6" SizeZ="{depth}" SizeC="1" SizeT="1">{data}</Pixels>'
    return f"<OME><Image>{pixels}</Image></OME>"


@pytest.mark.parametrize(
    ("description", "pages", "is_guess"),
    [
        (ome("".join(f'<TiffData IFD="{2 - z}" FirstZ="{z}"/>' for z in range(3))), (2, 1, 0), False),
        (ome("<TiffData/>", depth=2), (0, 1, 2), True),
        (ome("<TiffData/>", depth=2**40), (0, 1, 2), True),
        ('<OME><BinaryOnly MetadataFile="b.ome.tif"/></OME>', (0, 1, 2), True),
        (ome("<TiffData"), (0, 1, 2), True),
        ("ImageJ=1.53\nimages=3\nslices=many\n", (0, 1, 2), True),
        ("a note", (0, 1, 2), False),
    ],
)
def test_pages_are_depth_unless_a_sound_description_orders_them(tmp_path, description, pages, is_guess):
    path = tmp_path / "a.tif"
    tifffile.imwrite(path, SERIES[0, 0, :3], photometric="minisblack", description=description, metadata=None)
    assert [volume.pages for volume in volumes_of(read_picture(path))] == [pages]
    assert bool(read_picture(path).scenes[0].guess) == is_guess


def ome_set(axis):
    """The second of two files that divide the series along that axis, or else hold a position each."""
    sizes = dict(zip("TCZ", SERIES.shape, strict=False)) | ({axis: 2} if axis in "TC" else {})
    places = [dict(zip("TCZ", at, strict=True)) for at in np.ndindex(*sizes.values())]
    own = [place for place in places if place.get(axis, 1) == 1]

    def image(files):
        pages, planes = [0, 0], ""
        for place, file in zip(places, files, strict=True):
            firsts = " ".join(f'First{name}="{at}"' for name, at in place.items())
            planes += (
                f'<TiffData {firsts} IFD="{pages[file]}"><UUID FileName="{file}.ome.tif">urn:{file}</UUID></TiffData>'
            )
            pages[file] += 1
        facts = " ".join(f'Size{name}="{side}"' for name, side in sizes.items())
        return f'<Image><Pixels DimensionOrder="XYCZT" SizeX="7" SizeY="6" {facts}>{planes}</Pixels></Image>'

    files = [[place[axis] for place in places]] if axis in "TC" else [[0] * len(places), [1] * len(places)]
    xml = f'<OME UUID="urn:1">{"".join(map(image, files))}</OME>'
    return makers.described_tiff([SERIES[tuple(place.values())] for place in own], xml)[0]


@pytest.mark.parametrize(("axis", "own"), [("T", SERIES[1]), ("C", SERIES[:, 1]), ("position", SERIES)])
def test_a_file_of_an_ome_set_has_its_own_part_of_the_axes(tmp_path, rewrite, axis, own):
    (tmp_path / "1.ome.tif").write_bytes(ome_set(axis))
    (tmp_path / "0.ome.tif").write_bytes(b"never opened")
    for path in (tmp_path / "1.ome.tif", rewrite(tmp_path / "1.ome.tif", "renamed.ome.tif")[0]):
        picture = read_picture(path)
        np.testing.assert_array_equal([volume.of(picture) for volume in volumes_of(picture)], own.reshape(-1, 5, 6, 7))
        assert not picture.scenes[0].guess


@pytest.mark.parametrize("unit", ["\\u00B5m", "µm", "um"])
def test_imagej_spells_microns_in_several_ways(unit):
    content = makers.described_tiff(SERIES[0, 0], f"ImageJ=1.53\nslices=5\nunit={unit}\nspacing=0.4\n")[0]
    assert read_picture("a.tif", content).scenes[0].voxel[0] == 0.4


LINK = '<OME><BinaryOnly MetadataFile="other.ome.tif"/></OME>'
BY_DEPTH = SERIES[0].swapaxes(0, 1).reshape(-1, 6, 7)


@pytest.mark.parametrize(
    "content",
    [
        makers.described_tiff(BY_DEPTH, LINK, "ImageJ=1.53\nchannels=3\nslices=5\n")[0],
        makers.described_tiff(SERIES[0].reshape(-1, 6, 7), LINK, "ImageJ=1.53\nchannels=3\nslices=5\norder=zct\n")[0],
        makers.micro_manager(BY_DEPTH, [(channel, depth, 0, 1) for depth, channel in np.ndindex(5, 3)]),
    ],
    ids=["ImageJ", "ImageJ's order", "Micro-Manager's index"],
)
def test_beside_a_mere_link_to_ome_metadata_the_axes_come_from_elsewhere(tmp_path, rewrite, content):
    (tmp_path / "a.ome.tif").write_bytes(content)
    for path in (tmp_path / "a.ome.tif", rewrite(tmp_path / "a.ome.tif", "b.tif")[0]):
        picture = read_picture(path)
        np.testing.assert_array_equal([volume.of(picture) for volume in volumes_of(picture)], SERIES[0])


def test_zeiss_lsm_keeps_its_axes_and_voxel_in_the_result(tmp_path, rewrite):
    info = np.zeros((), np.dtype(tifffile.TIFF.CZ_LSMINFO).newbyteorder("<"))
    facts = {"MagicNumber": 67127628, "StructureSize": info.nbytes, "ScanType": 6, "DimensionChannels": 3}
    facts |= {"DimensionX": 7, "DimensionY": 6, "DimensionZ": 5, "DimensionTime": 2}
    for key, value in (facts | {"VoxelSizeZ": 3e-7, "VoxelSizeY": 2e-7, "VoxelSizeX": 1e-7}).items():
        info[key] = value
    options = {"metadata": None, "photometric": "minisblack", "planarconfig": "separate"}
    with tifffile.TiffWriter(tmp_path / "a.lsm") as file:
        for number, page in enumerate(SERIES.swapaxes(1, 2).reshape(-1, 3, 6, 7)):
            file.write(page, extratags=[] if number else [(34412, "B", info.nbytes, info.tobytes())], **options)
            file.write(page[:, :2, :2], subfiletype=1, **options)
    for path in (tmp_path / "a.lsm", rewrite(tmp_path / "a.lsm")[0]):
        picture = read_picture(path)
        np.testing.assert_array_equal([one.of(picture) for one in volumes_of(picture)], SERIES.reshape(6, 5, 6, 7))
        np.testing.assert_allclose(picture.scenes[0].voxel, (0.3, 0.2, 0.1))


def test_pages_that_were_appended_one_by_one_are_depth(tmp_path):
    for plane in SERIES[0, 0]:
        tifffile.imwrite(tmp_path / "a.tif", plane, append=True)
    assert [volume.pages for volume in volumes_of(read_picture(tmp_path / "a.tif"))] == [(0, 1, 2, 3, 4)]


@pytest.mark.parametrize(
    ("cards", "order", "is_guess"),
    [({}, (0, 1), True), ({"CTYPE4": "TIME"}, (0, 1), False), ({"CTYPE3": "STOKES"}, (1, 0), False)],
)
def test_a_fits_cube_of_four_axes_is_several_volumes(tmp_path, cards, order, is_guess):
    fits.writeto(tmp_path / "a.fits", SERIES[0].transpose(*order, 2, 3), fits.Header(cards))
    picture = read_picture(tmp_path / "a.fits")
    np.testing.assert_array_equal([volume.of(picture) for volume in volumes_of(picture)], SERIES[0, :, :, ::-1])
    assert bool(picture.scenes[0].guess) == is_guess


@pytest.mark.parametrize(
    ("options", "name", "kind"),
    [
        ({"metadata": None, "description": "a note"}, "b.tif", "imagej"),
        ({}, "b.tif", "imagej"),
        ({"imagej": True, "metadata": {"axes": "ZYX", "unit": "nm", "spacing": 7, "zunit": "mm"}}, "b.tif", "imagej"),
        ({"ome": True, "metadata": {"axes": "ZYX"} | SIZES}, "b.tif", "ome"),
        ({}, "b.ome.tif", "ome"),
    ],
)
def test_a_given_voxel_is_written(tmp_path, options, name, kind):
    picture = read_picture("a.tif", makers.tiff(SERIES[0, 0], **options))
    assert write_picture(picture.with_metadata(given_voxel=(0.5, 0.25, 0.13)), tmp_path / name, "tif") == []
    with tifffile.TiffFile(tmp_path / name) as file:
        assert (file.series[0].kind, file.series[0].axes) == (kind, "ZYX")
        np.testing.assert_array_equal(file.asarray(), SERIES[0, 0])
        if kind == "imagej":
            facts = file.imagej_metadata
            assert (facts["spacing"], facts["unit"], facts.get("zunit")) == (0.5, "micron", None)
            assert file.pages[0].resolution == pytest.approx((1 / 0.13, 4))
        else:
            pixels = ome_types.from_xml(file.ome_metadata).images[0].pixels
            assert (pixels.physical_size_z, pixels.physical_size_z_unit.value, pixels.physical_size_x) == (
                0.5,
                "µm",
                0.13,
            )
        assert options.get("description", "") in file.pages[0].description
