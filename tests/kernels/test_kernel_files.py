import numpy as np
import pytest
import tifffile
from astropy.io import fits
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from PIL import Image
from scipy import special

from adpdeblur.errors import InputError
from adpdeblur.kernels import kernel_picture, load_kernel

KERNEL = np.array([[0.5, 1.25, 0], [2, 4, 1], [0, 0.75, 0.5]])


def from_text(folder, text, **options):
    (folder / "psf.csv").write_text(text, encoding="utf-8")
    return load_kernel(folder / "psf.csv", **options)


@pytest.mark.filterwarnings("ignore:.*off centre")
@settings(derandomize=True, database=None, deadline=None, max_examples=250)
@given(
    values=arrays(float, st.tuples(st.integers(2, 4), st.integers(2, 4)), elements=st.floats(0.01, 900)),
    marks=st.sampled_from([",.", ";,", ";.", "\t.", "\t,", " .", " ,"]),
    number=st.sampled_from(["{:.6f}", "{:.7e}", "{:.8G}", "{:12.6f}", '"{:.6f}"']),
    title=st.sampled_from(["", "# σ = 1.5, 2 px", "Messung vom 3. März", "Kernel 5", "% 3 by 3", "PSF{0}{0}"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252", "shift_jis"]),
    newline=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    trailing=st.booleans(),
)
def test_text_in_any_locale(tmp_path_factory, values, marks, number, title, encoding, newline, trailing):
    delimiter, decimal = marks
    values = values.round(3) + 0.0001
    rows = [
        delimiter.join(number.format(v).replace(".", decimal) for v in row) + delimiter * trailing for row in values
    ]
    path = tmp_path_factory.getbasetemp() / "locale.txt"
    path.write_bytes(newline.join([title.format(delimiter), *rows, ""]).encode(encoding, "replace"))
    np.testing.assert_allclose(load_kernel(path), values / values.sum(), rtol=1e-5)


def test_a_comma_between_two_quoted_cells_is_no_decimal_mark(tmp_path):
    np.testing.assert_allclose(from_text(tmp_path, '"1.0","2.0"\n"3.0","4.0"'), [[0.1, 0.2], [0.3, 0.4]])


@pytest.mark.parametrize(
    "text",
    [
        str(KERNEL),
        repr(KERNEL),
        str(KERNEL.tolist()),
        "k = [0.5 1.25 0; 2 4 1; 0 0.75 0.5];",
        ",0,1,2\n0,0.5,1.25,0\n1,2,4,1\n2,0,0.75,0.5\n",
        '"","V1","V2","V3"\n"1",0.5,1.25,0\n"2",2,4,1\n"3",0,0.75,0.5\n',
        'sep=,\n"0,5","1,25",0\n2,4,1\n,,\n0,"0,75","0,5"\n',
        "1/20 1/8 0  # top\n1/5 2/5 1/10\n// bottom\n0 3/40 1/20\nEnd of data\n",
        "5%;12,5%;0%\n20%;40%;10%\n0%;7,5%;5%\n",
        "500,0;1.250,0;0\n2.000,0;4.000,0;1.000,0\n0;750,0;500,0\n",
        "０．５,1.25,0\n2,4,1\n0,0.75,0.5\n",
    ],
)
def test_text_as_programs_print_it(tmp_path, text):
    np.testing.assert_allclose(from_text(tmp_path, text), KERNEL / 10)


@pytest.mark.parametrize("text", ["0,25\n0,5\n0,25", "1 2 1", "1\n2\n1", "x,weight\n-1,1\n0,2\n1,1"])
def test_text_for_a_signal(tmp_path, text):
    assert from_text(tmp_path, text, dimensions=1).tolist() == [0.25, 0.5, 0.25]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("1,2,1\n2,4\n1,2,1", "line 2 has 2 values"),
        ("1,2,1\n2,,2\n1,2,1", "line 2: a value is missing"),
        ("1,2,l\n2,4,2\n1,2,1", "line 1: 'l' is not a number"),
        ("#DIV/0!,2,1\n2,4,2\n1,2,1", "line 1: '#DIV/0!' is not a number"),
        ("12\t1,250\t30\n14\t2,500\t11", "decimals or thousands"),
        ("just words", "ends in a number"),
        ("", "empty"),
    ],
)
def test_bad_text_is_refused_by_line(tmp_path, text, words):
    with pytest.raises(InputError, match=f"psf.csv: .*{words}"):
        from_text(tmp_path, text)


def test_pictures_as_kernels(tmp_path):
    Image.fromarray((KERNEL * 16000).astype(np.uint16)).save(tmp_path / "deep.png")
    Image.fromarray((KERNEL * 60).astype(np.uint8)).convert("RGB").save(tmp_path / "a+b (1).bmp")
    Image.fromarray(np.dstack([0 * KERNEL, KERNEL * 60]).astype(np.uint8)).save(tmp_path / "black on clear.png")
    tifffile.imwrite(tmp_path / "float.tif", KERNEL.astype(np.float32), photometric="minisblack")
    for path in tmp_path.iterdir():
        np.testing.assert_allclose(load_kernel(str(path)), KERNEL / 10, strict=True)
    assert load_kernel(f"{tmp_path}/float.tif + motion3").shape == (5, 5)


@pytest.mark.parametrize("side", [4, 5])
def test_a_fits_kernel_is_turned_like_a_fits_picture_about_its_origin(tmp_path, side):
    stored = np.zeros((side, side))
    stored[2, 2], stored[3, 2] = 3, 1
    fits.writeto(tmp_path / "psf.fits", stored)
    assert load_kernel(tmp_path / "psf.fits")[:, -1].tolist() == [0.25, 0.75, 0]


@pytest.mark.parametrize("spec", ["motion5", "motion4", "identity", "disk2", "motion:40@30", "motion:200@0", "airy:1"])
def test_the_preview_can_be_given_back(tmp_path, spec):
    kernel = load_kernel(spec)
    picture = kernel_picture(kernel)
    assert max(picture.shape) > 128
    Image.fromarray(picture).save(tmp_path / "photo.kernel.png")
    back = load_kernel(tmp_path / "photo.kernel.png", warn=lambda message: None)
    back = np.pad(back, [((whole - side) // 2,) * 2 for whole, side in zip(kernel.shape, back.shape, strict=True)])
    np.testing.assert_allclose(back, kernel, atol=0.02 * kernel.max())


def test_an_ordinary_block_is_not_taken_for_a_preview(tmp_path):
    Image.fromarray(np.pad(np.full((5, 5), 255, np.uint8), 5)).save(tmp_path / "box.png")
    np.testing.assert_allclose(load_kernel(tmp_path / "box.png"), np.full((5, 5), 0.04))


def test_corrections_reach_python_callers_as_warnings(tmp_path):
    with pytest.warns(UserWarning, match=r"psf\.csv: .*column names"):
        kernel = from_text(tmp_path, "0,1,2\n0.5,1.25,0\n2,4,1\n0,0.75,0.5\n")
    np.testing.assert_allclose(kernel, KERNEL / 10)


@pytest.mark.parametrize(
    ("side", "cards"), [(60, {"DET_SAMP": 4, "OVERSAMP": 8}), (56, {"OVERSAMP": 4}), (61, {"OVERSAMP": 4})]
)
def test_an_oversampled_psf_is_binned_about_its_middle(tmp_path, side, cards):
    line = np.exp(-0.5 * ((np.arange(side) - (side - 1) / 2) / 4.8) ** 2)
    fits.writeto(tmp_path / "psf.fits", np.outer(line, line), fits.Header(cards))
    warnings = []
    kernel = load_kernel(tmp_path / "psf.fits", warn=warnings.append)
    shares = np.diff(special.ndtr((np.arange(len(kernel) + 1) - len(kernel) / 2) / 1.2))
    np.testing.assert_allclose(kernel, np.outer(shares, shares), atol=1e-3)
    assert ["oversampled 4 times" in text for text in warnings] == [True]
