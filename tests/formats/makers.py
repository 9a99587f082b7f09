"""Small files of cameras and microscopes, put together byte by byte. No product code makes them."""

import io
import json
import struct
import uuid

import imagecodecs
import numpy as np
import tifffile

SRGB_FROM_XYZ = [3.2406, -1.5372, -0.4986, -0.9689, 1.8758, 0.0415, 0.0557, -0.2040, 1.0570]
VOXEL = (0.3, 0.2, 0.1)
DYES = [("DAPI", 461), ("α-tubulin <488>", 520)]


def tiff(data, **options):
    file = io.BytesIO()
    tifffile.imwrite(file, data, **{"photometric": "minisblack"} | options)
    return file.getvalue()


def dng(light, *more, from_xyz=SRGB_FROM_XYZ, has_neutral=True):
    """From the light on an RGGB sensor whose red is half as sensitive. Black is 200 and white 4200."""
    light = np.array(light, float)
    light[::2, ::2] /= 2
    tags = [
        (271, "s", 0, "Maker"),
        (272, "s", 0, "Model"),
        (33421, "H", 2, (2, 2)),
        (33422, "B", 4, (0, 1, 1, 2)),
        (50706, "B", 4, (1, 4, 0, 0)),
        (50714, "H", 1, 200),
        (50717, "H", 1, 4200),
        (50721, "2i", 9, [part for value in from_xyz for part in (round(value * 1e4), 10_000)]),
    ]
    if has_neutral:
        tags.append((50728, "2I", 3, (1, 2, 1, 1, 1, 1)))
    return tiff((200 + 4000 * light).astype(np.uint16), photometric="cfa", extratags=[*tags, *more], metadata=None)


def described_tiff(planes, *descriptions, tags=(), preamble=b""):
    """16-bit pages, each before its pixels as Micro-Manager lays them. Gives the file and the pages' offsets."""
    data, offsets = bytearray(b"II*\0" + struct.pack("<I", 8 + len(preamble)) + preamble), []
    for number, plane in enumerate(planes):
        texts = [(270, text) for text in descriptions if not number] + list(tags)
        height, width = plane.shape
        start = len(data) + 6 + 12 * (8 + len(texts))
        numbers = {256: width, 257: height, 258: 16, 259: 1, 262: 1, 273: start, 278: height, 279: plane.nbytes}
        rows, body = [(code, 4, 1, value) for code, value in numbers.items()], plane.astype("<u2").tobytes()
        for code, text in texts:
            value = text.encode() + b"\0" * (2 - len(text.encode()) % 2)
            rows.append((code, 2, len(value), start + len(body)))
            body += value
        offsets.append(len(data))
        following = 0 if number == len(planes) - 1 else start + len(body)
        table = b"".join(struct.pack("<HHII", *row) for row in sorted(rows, key=lambda row: row[0]))
        data += struct.pack("<H", len(rows)) + table + struct.pack("<I", following) + body
    return bytes(data), offsets


def micro_manager(planes, places):
    """Its index lists each page's channel, depth, time and position."""
    summary = json.dumps({"MicroManagerVersion": "2.0", "Frames": 1, "Positions": 2}).encode()
    summary += b" " * (len(summary) % 2)
    head = struct.pack("<8I", 54773648, 40 + len(summary), 483765892, 0, 99384722, 0, 2355492, len(summary)) + summary
    link = '<OME><BinaryOnly MetadataFile="a.ome.tif"/></OME>'

    def laid(offsets):
        rows = b"".join(struct.pack("<5I", *place, at) for place, at in zip(places, offsets, strict=True))
        index = struct.pack("<2I", 3453623, len(places)) + rows
        return described_tiff(planes, link, tags=[(51123, '{"Camera": "one"}')], preamble=head + index)

    return laid(laid([0] * len(places))[1])[0] + bytes(162)  # its own directories are that long


def czi(blocks, compression=0, channels=None):
    """From pairs of a subblock's place, such as {"Z": 1}, and its pixels: 16-bit grey or 8-bit RGB.

    A place may also have "shrunk", "tags" in XML, and a "mask" of valid pixels. `channels` are in XML.
    """

    def segment(name, body):
        return struct.pack("<16sqq", name, len(body), len(body)) + body

    channels = channels or "".join(
        f'<Channel Name="{_escaped(name)}"><EmissionWavelength>{wavelength}</EmissionWavelength>'
        "<AcquisitionMode>WideField</AcquisitionMode><Color>#FF00FF00</Color></Channel>"
        for name, wavelength in DYES
    )
    scales = "".join(f'<Distance Id="{a}"><Value>{v}e-6</Value></Distance>' for a, v in zip("ZYX", VOXEL, strict=True))
    xml = (
        f"<ImageDocument><Metadata><Scaling><Items>{scales}</Items></Scaling><Information><Image><Dimensions>"
        f"<Channels>{channels}</Channels></Dimensions></Image><Instrument><Objectives><Objective>"
        "<LensNA>1.2</LensNA><Immersion>Water</Immersion></Objective></Objectives></Instrument></Information>"
        "</Metadata></ImageDocument>"
    ).encode()
    start = 32 + 512
    data, entries = segment(b"ZISRAWMETADATA", struct.pack("<ii248x", len(xml), 0) + xml), []
    for place, pixels in blocks:
        sides = {"X": pixels.shape[1], "Y": len(pixels)}
        shrunk = place.get("shrunk", 1)
        axes = [(axis, place.get(axis, 0), sides.get(axis, 1)) for axis in "XYCZTSM"]
        entry = struct.pack("<2siqiiB5xi", b"DV", 1 if pixels.ndim == 2 else 3, start + len(data), 0, compression, 0, 7)
        for axis, first, side in axes:
            entry += struct.pack("<4siifi", axis.encode(), first, side * (shrunk if axis in sides else 1), 0, side)
        stored = (pixels.astype("<u2") if pixels.ndim == 2 else pixels[..., ::-1]).tobytes()
        if compression == 2:
            stored = imagecodecs.lzw_encode(stored)
        elif compression == 5:
            stored = imagecodecs.zstd_encode(stored)
        elif compression == 6:  # the low bytes, and then the high ones
            stored = b"\3\1\1" + imagecodecs.zstd_encode(stored[::2] + stored[1::2])
        notes, mask = f"<METADATA><Tags>{place.get('tags', '')}</Tags></METADATA>".encode(), b""
        if "mask" in place:
            bits = np.packbits(place["mask"], axis=1)
            chunk = struct.pack("<4I", *place["mask"].shape[::-1], 0, bits.shape[1]) + bits.tobytes()
            mask = uuid.UUID("CBE3EA67-5BFC-492B-A16A-ECE378031448").bytes_le + struct.pack("<i", len(chunk)) + chunk
        head = (struct.pack("<iiq", len(notes), len(mask), len(stored)) + entry).ljust(256, b"\0")
        data += segment(b"ZISRAWSUBBLOCK", head + notes + stored + mask)
        entries.append(entry)
    header = struct.pack("<ii8x32xiqqiq", 1, 0, 0, start + len(data), start, 0, 0).ljust(512, b"\0")
    directory = segment(b"ZISRAWDIRECTORY", struct.pack("<i124x", len(entries)) + b"".join(entries))
    return segment(b"ZISRAWFILE", header) + data + directory


def czi_of(scenes):
    """From S×T×C×Z×Y×X."""
    return czi([(dict(zip("STCZ", at, strict=True)), scenes[at]) for at in np.ndindex(scenes.shape[:4])])


def lif(*series, name="Series{}", more="", lasers=(), inside="", recorded=None):
    """From pairs of a 16-bit array and its axes. It is confocal, with two detectors and one that is off.

    L is an emission scan, M tiles, and S a channel's blue, green and red. `more` are attributes of the settings, and
    `inside` elements of each image. The first series stops after `recorded` bytes.
    """
    steps = dict(zip("ZYXTLM", [*(side * 1e-6 for side in VOXEL), 2, 50e-9, 1], strict=True))
    kinds = dict(zip("XYZTLM", (1, 2, 3, 4, 5, 10), strict=True))
    lines = "".join(f'<LaserLineSetting LaserLine="{nm}" IntensityDev="5"/>' for nm in lasers)
    bands = "".join(
        f'<MultiBand Channel="{number}" LeftWorld="{nm - 20}" RightWorld="{nm + 20}" DyeName="Leica/{_escaped(name)}"/>'
        for number, (name, nm) in zip((1, 3), DYES, strict=True)
    )
    detectors = "".join(f'<Detector Channel="{number}" IsActive="{number % 2}"/>' for number in (1, 2, 3))
    settings = (
        '<Attachment Name="HardwareSetting"><ATLConfocalSettingDefinition NumericalAperture="1.2" '
        f'RefractionIndex="1.333" PinholeAiry="1" {more}><Spectro>{bands}</Spectro>'
        f"<DetectorList>{detectors}</DetectorList><AotfList><Aotf>{lines}</Aotf></AotfList>"
        "</ATLConfocalSettingDefinition></Attachment>"
    )
    elements, blocks = "", b""
    for number, (array, axes) in enumerate(series):
        array = np.ascontiguousarray(array, "<u2")
        strides, sides = dict(zip(axes, array.strides, strict=True)), dict(zip(axes, array.shape, strict=True))
        planes = [(0, channel * strides["C"]) for channel in range(sides.pop("C", 0))]
        planes += [(3 - sample, 2 * sample) for sample in range(sides.pop("S", 0))]
        channels = "".join(
            f'<ChannelDescription DataType="0" ChannelTag="{tag}" Resolution="16" NameOfMeasuredQuantity="" Min="0" '
            f'Max="1" Unit="" LUTName="Green" IsLUTInverted="0" BytesInc="{offset}" BitInc="0"/>'
            for tag, offset in planes
        )
        dimensions = "".join(
            f'<DimensionDescription DimID="{kinds[axis]}" NumberOfElements="{side}" BitInc="0" '
            f'Origin="{500e-9 if axis == "L" else 0}" Length="{steps[axis] * (side - 1)}" '
            f'Unit="{"s" if axis == "T" else "m"}" BytesInc="{strides[axis]}"/>'
            for axis, side in sides.items()
        )
        memory = array.tobytes()[: None if number else recorded]
        elements += (
            f'<Element Name="{name.format(number)}"><Data><Image><ImageDescription><Channels>{channels}</Channels>'
            f"<Dimensions>{dimensions}</Dimensions></ImageDescription>{settings}{inside}</Image></Data>"
            f'<Memory Size="{len(memory)}" MemoryBlockID="Block{number}"/></Element>'
        )
        key = f"Block{number}".encode("utf-16-le")
        blocks += struct.pack("<IIBQBI", 0x70, 14 + len(key), 0x2A, len(memory), 0x2A, len(key) // 2) + key + memory
    xml = f'<LMSDataContainerHeader Version="2"><Element Name="a"><Children>{elements}</Children></Element>'
    text = f"{xml}</LMSDataContainerHeader>".encode("utf-16-le")
    return struct.pack("<IIBI", 0x70, 5 + len(text), 0x2A, len(text) // 2) + text + blocks


def nd2(stack, masks=(0x201, 0x201), recorded=None, planned=None, clock=None, pinhole=1.0):
    """From T×C×Z×Y×X with two channels. The masks say how each was taken: 0x201 is confocal and 2 brightfield.

    `recorded` counts frames, and `planned` times. `clock` has each frame's seconds. The pinhole is in Airy units.
    """
    times, channels, depth, height, width = stack.shape
    attributes = {"uiWidth": width, "uiWidthBytes": 2 * channels * width, "uiHeight": height, "uiComp": channels}
    attributes |= {"uiBpcInMemory": 16, "uiBpcSignificant": 16, "uiSequenceCount": recorded or times * depth}
    planes = {
        f"a{number}": {
            "sDescription": name,
            "uiModalityMask": mask,
            "uiColor": 0x00FF00,
            "dPinholeDiameter": pinhole * 60 * 1.22 * nm / 1000 / 1.2,
            "pFluorescentProbe": {
                "m_EmissionSpectrum": {"uiCount": 1, "pPoint": {"Point0": {"dWavelength": nm + 0.0}}}
            },
        }
        for number, ((name, nm), mask) in enumerate(zip(DYES, masks, strict=True))
    }
    picture = {"bCalibrated": 1, "dCalibration": VOXEL[2], "dObjectiveNA": 1.2, "dRefractIndex1": 1.333}
    picture |= {"dObjectiveMag": 60.0, "dXPos": 1500.0, "dYPos": -250.0}
    picture["sPicturePlanes"] = {"uiCount": channels, "sPlaneNew": planes}
    slices = {"eType": 4, "uLoopPars": {"uiCount": depth, "dZStep": VOXEL[0]}}
    timing = {"uiCount": planned or times, "dStart": 0.0, "dPeriod": 1.0, "dDuration": 0.0}
    timing |= {f"d{name}PeriodDiff": 2000.0 for name in ("Min", "Max", "Avg")}
    loops = {"eType": 1, "uLoopPars": timing, "ppNextLevelEx": {"i0000000000": slices}}
    chunks = {
        b"ImageAttributesLV!": _variant("SLxImageAttributes", attributes),
        b"ImageMetadataSeqLV|0!": _variant("SLxPictureMetadata", picture),
        b"ImageMetadataLV!": _variant("SLxExperiment", loops),
    }
    if clock is not None:
        chunks[b"CustomData|AcqTimesCache!"] = (1000.0 * np.array(clock)).tobytes()
    for number, frame in enumerate(np.moveaxis(stack, 1, -1).reshape(-1, height, width, channels)[:recorded]):
        chunks[b"ImageDataSeq|%d!" % number] = bytes(8) + frame.astype("<u2").tobytes()

    def chunk(name, body):
        return struct.pack("<IIQ", 0x0ABECEDA, len(name), len(body)) + name + body

    data, listed = chunk(b"ND2 FILE SIGNATURE CHUNK NAME01!", b"Ver3.0".ljust(64, b"\0")), b""
    for name, body in chunks.items():
        listed += name + struct.pack("<QQ", len(data), len(body))
        data += chunk(name.ljust(4072, b"\0") if name.startswith(b"ImageData") else name, body)
    listed += b"ND2 CHUNK MAP SIGNATURE 0000001!" + struct.pack("<Q", len(data))
    return data + chunk(b"ND2 FILEMAP SIGNATURE NAME 0001!", listed)


def _variant(name, value):
    """A named value in ND2's own notation."""
    kind = {int: 3, float: 6, str: 8, dict: 11}[type(value)]
    head = bytes([kind, len(name) + 1]) + f"{name}\0".encode("utf-16-le")
    if isinstance(value, dict):
        body = b"".join(_variant(*item) for item in value.items())
        return head + struct.pack("<IQ", len(value), len(head) + 12 + len(body)) + body + bytes(8 * len(value))
    if isinstance(value, str):
        return head + f"{value}\0".encode("utf-16-le")
    return head + struct.pack("<I" if kind == 3 else "<d", value)


def _escaped(text):
    return text.replace("<", "&lt;")
