from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from adpdeblur.errors import InputError
from adpdeblur.formats import Picture, read_picture, write_picture
from adpdeblur.formats.streams import read_text

seeded = settings(derandomize=True, database=None, deadline=None)


@seeded
@given(
    lines=st.lists(st.text("abc 12:,.é€ß", max_size=9).map("key".__add__), min_size=1, max_size=4),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
)
def test_text_in_any_encoding(tmp_path_factory, lines, encoding, newline):
    path = tmp_path_factory.getbasetemp() / "settings.yaml"
    path.write_bytes(newline.join(lines).encode(encoding))
    assert read_text(path, 1000) == "\n".join(lines)


@pytest.mark.parametrize(("content", "words"), [(b"x" * 101, "over the limit"), (bytes(20), "not text")])
def test_text_that_is_refused(tmp_path, content, words):
    (tmp_path / "a.yaml").write_bytes(content)
    with pytest.raises(InputError, match=f"a.yaml: .*{words}"):
        read_text(tmp_path / "a.yaml", 100)


@pytest.mark.parametrize(
    "form",
    [
        "{}\n{}\n{}\n",
        "{},{},{}\n",
        "# volts\n{} {} {}\n",
        "time,value\n0.00,{}\n0.10,{}\n0.20,{}\n",
        ",0\n0,{}\n1,{}\n2,{}\n",
        "Run 7\nindex\tnm\tcounts\n1\t400\t{}\n2\t399\t{}\n3\t398\t{}\n",
        "1.0   {}\n2.0   {}\n3.0   {}\n",
        'when,level\n"Jan 1, 2024",{}\n"Jan 2, 2024",{}\n"Jan 3, 2024",{}\n',
        "2024-01-01 10:00\t{}\n2024-01-01 10:01\t{}\n2024-01-01 10:02\t{}\n",
    ],
)
def test_only_the_values_of_a_signal_change(tmp_path, form):
    (tmp_path / "a.csv").write_text(form.format(1.5, -2, 3e-7))
    picture = read_picture(tmp_path / "a.csv")
    assert picture.is_signal
    assert picture.pages[0].pixels.tolist() == [1.5, -2, 3e-7]
    restored = replace(picture, pages=[replace(picture.pages[0], pixels=np.array([0.1, 0.2, 0.3]))])
    assert write_picture(restored, tmp_path / "b", "csv") == []
    assert (tmp_path / "b").read_text("utf-8") == form.format(0.1, 0.2, 0.3)


@pytest.mark.parametrize("text", ["1,5\n-2,25\n0,5\n", "Zeit;Wert\n0,1;1,5\n0,2;-2,25\n0,3;0,5\n", "1,5 -2,25 0,5\n"])
def test_decimal_commas_are_read_and_kept(tmp_path, text):
    (tmp_path / "a.csv").write_text(text)
    picture = read_picture(tmp_path / "a.csv")
    assert picture.pages[0].pixels.tolist() == [1.5, -2.25, 0.5]
    write_picture(picture, tmp_path / "b", "csv")
    assert (tmp_path / "b").read_text("utf-8") == text


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("0,15\n1,22\n2,17\n", [15, 22, 17]),
        ("0,15\n1,22\n1,17\n", [0.15, 1.22, 1.17]),
        ("t,y\n0,\n1,2\n2,#N/A\n3,4\n", [np.nan, 2, np.nan, 4]),
        ("day,y\n2024-01-02,n/a\n2024-01-03,\n2024-01-04,2\n2024-01-05,3\n", [np.nan, np.nan, 2, 3]),
        ("t,y\n0,#DIV/0!\n1,2\n2,3\n", [np.nan, 2, 3]),
        ("NA\n2\n3\n", [np.nan, 2, 3]),
        (str(np.arange(40.0)), np.arange(40)),
    ],
)
def test_signals_that_need_a_second_look(tmp_path, text, values):
    (tmp_path / "a.txt").write_text(text)
    np.testing.assert_array_equal(read_picture(tmp_path / "a.txt").pages[0].pixels, values)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("3,1,4\n1,5,9\n2,6,5\n", "3 columns"),
        ("1\n2\noops\n4\n", "line 3: 'oops'"),
        ("day,rain\n2024-01-01,1\n2024-01-02,2\nTotal,3\n", "'Total,3' is unlike"),
        ("t,y\n0,\n1,\n2,\n", "'y' has no values"),
        ("42", "two or more"),
    ],
)
def test_text_that_is_no_signal(tmp_path, text, words):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(InputError, match=f"a.csv: .*{words}"):
        read_picture(tmp_path / "a.csv")


@seeded
@given(arrays(float, st.integers(2, 20), elements=st.floats(allow_nan=False, allow_infinity=False)))
def test_a_signal_comes_back_from_text_exactly(tmp_path_factory, values):
    path = tmp_path_factory.getbasetemp() / "signal.csv"
    write_picture(Picture.from_array(values), path, "csv")
    np.testing.assert_array_equal(np.loadtxt(path), values)
    np.testing.assert_array_equal(read_picture(path).pages[0].pixels, values)
