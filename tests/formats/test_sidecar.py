"""An XMP sidecar stays true of the result that it lies beside."""

from pathlib import Path

import numpy as np
import pytest

from adpdeblur.formats import Metadata, Page, Picture
from adpdeblur.formats.sidecar import fit_sidecar, read_sidecars

PACKET = b"""<x:xmpmeta xmlns:x="adobe:ns:meta/"><rdf:RDF xmlns:rdf="http://www.w3.org/1999/02/22-rdf-syntax-ns#">
<rdf:Description xmlns:xmp="http://ns.adobe.com/xap/1.0/" xmlns:tiff="http://ns.adobe.com/tiff/1.0/"
 xmlns:crs="http://ns.adobe.com/camera-raw-settings/1.0/" xmlns:darktable="http://darktable.sf.net/"
 xmlns:photoshop="http://ns.adobe.com/photoshop/1.0/" photoshop:SidecarForExtension="NEF"
 xmp:Rating="4" tiff:Orientation="%d" crs:Exposure2012="+1.5">
<darktable:history><rdf:Seq><rdf:li darktable:operation="exposure"/></rdf:Seq></darktable:history>
</rdf:Description></rdf:RDF></x:xmpmeta>"""


def fitted(source, target, stated=6):
    picture = Picture([Page(np.zeros((6, 4, 3), np.uint8), metadata=Metadata(turn=6))], source)
    return fit_sidecar(PACKET % stated, picture, target, lambda _: None)


def test_edits_of_a_jpeg_are_still_to_be_applied():
    assert fitted("jpg", "jpg") == PACKET % 6


def test_a_developed_raw_is_not_developed_or_turned_again():
    packet = fitted("dng", "tif")
    assert b'Rating="4"' in packet and b'Orientation="1"' in packet
    assert not any(word in packet for word in (b"Exposure2012", b"operation", b"SidecarForExtension"))


@pytest.mark.parametrize(("stated", "left"), [(6, 1), (3, 6), (1, 8), (8, 3)])
def test_a_turn_by_the_user_is_kept(stated, left):
    assert b'Orientation="%d"' % left in fitted("jpg", "png", stated)


def test_a_raw_file_keeps_its_own_sidecar(tmp_path):
    (tmp_path / "a.xmp").write_bytes(PACKET % 1)
    assert list(read_sidecars(tmp_path / "a.nef", tmp_path / "a.tif")) == [tmp_path / "a.tif.xmp"]
    assert list(read_sidecars(tmp_path / "a.nef", Path("b.tif"))) == [Path("b.xmp")]
    assert not read_sidecars(tmp_path / "a.jpg", Path("b.jpg"))
