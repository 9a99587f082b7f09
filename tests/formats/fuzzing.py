"""Damages small files of every format, and has each read and written again under caps on CPU time and memory.

    python -m tests.formats.fuzzing ROUNDS [FILE...]

A file must be refused in one line, or come through. Whatever else happens is printed, and that input is saved in the
working folder. A round's damage depends only on its number. It needs Linux, for the cap on memory.
"""

import faulthandler
import gzip
import io
import multiprocessing
import random
import re
import resource
import signal
import sys
from functools import cache
from pathlib import Path

import numpy as np
import OpenEXR
import psutil
from astropy.io import fits
from PIL import Image, PngImagePlugin

from adpdeblur.errors import InputError
from adpdeblur.formats import output_format, read_picture, write_picture
from adpdeblur.formats.stack import volumes_of
from tests.formats import makers

CPU_SECONDS, SPARE_BYTES, MOST_PIXELS = 10, 1 << 29, 100_000
EXTREMES = [0, 1, 2, 8, 127, 255, 65535, 10**6, 2**31 - 1, 2**32 - 1, -1, -32, -48, -2880]
STACK = np.random.default_rng(0).integers(1, 4000, (2, 2, 2, 6, 8), np.uint16)  # T, C, Z, Y, X
COLOURS = np.random.default_rng(0).integers(0, 256, (16, 16, 3), np.uint8)


def photograph(format, **options):
    exif, file = Image.Exif(), io.BytesIO()
    exif.update({271: "Maker", 274: 6, 282: 72.0, 283: 72.0})
    exif.get_ifd(0x8769).update({33434: 0.01, 37396: (4, 4), 37500: b"Nikon\0\2\0\0\0II*\0\x08\0\0\0\0\0"})
    xmp = b'<x:xmpmeta xmlns:x="adobe:ns:meta/" xmlns:tiff="t" tiff:Orientation="6" tiff:ImageWidth="16"/>'
    Image.fromarray(COLOURS).save(file, format, exif=exif, xmp=xmp, **options)
    return file.getvalue()


def units(*every):
    file = io.BytesIO()
    fits.HDUList(list(every)).writeto(file)
    return file.getvalue()


@cache
def sound_files():
    plane, text, exr, array = STACK[0, 0, 0], PngImagePlugin.PngInfo(), io.BytesIO(), io.BytesIO()
    text.add_itxt("XML:com.adobe.xmp", "<a/>", zip=True)
    OpenEXR.File({"owner": "me"}, {"RGB": COLOURS.astype("f2"), "Z": np.ones((16, 16), "f4")}).write(exr)
    np.save(array, STACK)
    table = fits.BinTableHDU.from_columns([fits.Column("flux", "E", array=[1, 2])])
    bayer = fits.Header({"BAYERPAT": "RGGB", "XBAYROFF": 0, "DATAMAX": 9, "CRPIX1": 1.0})
    geo = [(33550, "d", 3, (1, 1, 0)), (33922, "d", 6, (0,) * 6), (42113, "s", 0, "7")]
    animated = {"save_all": True, "append_images": [Image.fromarray(COLOURS[::-1])], "duration": 50}
    return {
        "plain.tif": makers.tiff(STACK[0, 0], metadata=None, rowsperstrip=2, extratags=geo),
        "tiled.tif": makers.tiff(COLOURS, photometric="rgb", tile=(16, 16), compression="lzw", bigtiff=True),
        "jpeg.tif": makers.tiff(COLOURS, photometric="rgb", compression="jpeg"),
        "shaped.tif": makers.tiff(STACK, compression="zlib", metadata={"axes": "TCZYX"}),
        "imagej.tif": makers.tiff(STACK, imagej=True, metadata={"unit": "um", "Labels": [*"abcdefgh"]}),
        "truncated.tif": makers.tiff(STACK, imagej=True, truncate=True),
        "ome.tif": makers.tiff(STACK, ome=True, metadata={"UUID": "0", "axes": "TCZYX", "PhysicalSizeX": 0.1}),
        "manager.tif": makers.micro_manager(STACK[0, 0], [(0, 0, 0, 1), (1, 0, 0, 1)]),
        "exif.tif": photograph("TIFF"),
        "bayer.fits": units(fits.PrimaryHDU(plane, bayer), table),
        "cube.fits": units(fits.PrimaryHDU(), fits.ImageHDU(STACK[0].astype("f4")), fits.ImageHDU(plane)),
        "tiled.fits": units(fits.PrimaryHDU(), fits.CompImageHDU(plane.astype("i2"))),
        "a.fits.gz": gzip.compress(units(fits.PrimaryHDU(plane)), mtime=0),
        "a.png": photograph("PNG", pnginfo=text, icc_profile=bytes(200), dpi=(72, 72)),
        "a.jpg": photograph("MPO", save_all=True, append_images=[Image.fromarray(COLOURS)]),
        "a.webp": photograph("WEBP"),
        "a.bmp": photograph("BMP"),
        "a.gif": photograph("GIF", **animated),
        "moving.png": photograph("PNG", **animated),
        "a.avif": photograph("AVIF", icc_profile=bytes(200)),
        "a.ppm": b"P6 # note\n8 2 4000\n" + plane.astype(">u2").tobytes(),
        "a.exr": exr.getvalue(),
        "a.npy": array.getvalue(),
        "a.csv": b'"t";"value"\r\n0,5;1,5\r\n1,0;-2e3\r\n1,5;NA\r\n2,0;4\r\n',
        "a.dng": makers.dng(np.full((32, 32), 0.2), (50719, "I", 2, (2, 2)), (50720, "I", 2, (24, 24))),
        "a.czi": makers.czi_of(STACK[:, None, :, :1]),
        "a.lif": makers.lif((STACK, "TCZYX")),
        "a.nd2": makers.nd2(STACK[:1]),
    }


@cache
def places(name):
    """Where something is written, and among that the numbers in text. Padding would take most of the damage."""
    data = sound_files()[name]
    numbers = re.finditer(rb"-?\d+(?:\.\d+)?|(?:\d\0)+", data)
    return [match.start() for match in re.finditer(rb"[^\0 ]", data)], [match.span() for match in numbers]


def damaged(name, round):
    rng, data = random.Random(f"{name} {round}"), bytearray(sound_files()[name])
    written, numbers = places(name)
    for _ in range(rng.choice([1, 1, 2, 4])):
        at, value, kind = rng.choice(written), rng.choice(EXTREMES), rng.randrange(4)
        if kind == 0:
            data[at] = rng.randrange(256)
        elif kind == 1 and numbers:  # it may grow over the spaces before it
            start, stop = rng.choice(numbers)
            room = stop - len(data[:start].rstrip(b" =")) - 2
            text = str(value).encode("utf-16-le" if not data[stop - 1] else "ascii")[: max(room, stop - start)]
            data[min(start, stop - len(text)) : stop] = text.rjust(stop - start)
        else:  # an extreme, or an offset within the file
            size, value = rng.choice([2, 4, 4, 8]), rng.choice([value, value, 8, rng.choice(written)])
            data[at : at + size] = (value % 256**size).to_bytes(size, rng.choice(["little", "little", "big"]))
    return bytes(data[: rng.choice(written)] if rng.random() < 0.05 else data)


def check(name, data):
    try:
        picture = read_picture(name, data, limit=MOST_PIXELS)
    except InputError as error:
        assert str(error).startswith(f"{name}: ") and "\n" not in str(error) and "memory" not in str(error), error
        return False
    if not picture.is_signal:
        samples = sum(len(volume.pages) for volume in volumes_of(picture))
        assert samples == sum(page.pixels.shape[2] for page in picture.pages)
    result, format = io.BytesIO(), output_format(picture)
    write_picture(picture, result, format)
    again = read_picture(f"result.{format}", result.getvalue())
    assert [page.pixels.shape[:2] for page in again.pages] == [page.pixels.shape[:2] for page in picture.pages]
    return True


def run_capped(name, rounds, current):
    assert check(name, sound_files()[name])
    cap = psutil.Process().memory_info().vms + SPARE_BYTES
    resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
    faulthandler.enable()
    faulthandler.register(signal.SIGPROF, chain=True)
    for current.value in rounds:
        signal.setitimer(signal.ITIMER_PROF, CPU_SECONDS)  # ends the process, even within a library's C
        check(name, damaged(name, current.value))


def failures(rounds, names):
    context = multiprocessing.get_context("fork")
    for name in names:
        current = context.Value("q", -1)
        while (first := current.value + 1) < rounds:
            current.value = first
            process = context.Process(target=run_capped, args=(name, range(first, rounds), current))
            process.start()
            process.join()
            if process.exitcode:
                Path(f"damaged-{current.value}-{name}").write_bytes(damaged(name, current.value))
                yield f"damaged-{current.value}-{name} ended with status {process.exitcode}"


if __name__ == "__main__":
    every = sound_files()
    sys.exit("\n".join(failures(int(sys.argv[1]), sys.argv[2:] or every)) or None)
