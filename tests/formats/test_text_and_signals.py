from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from adpdeblur.errors import InputError
from adpdeblur.formats import Picture, read_picture, write_picture
from adpdeblur.formats.axis import Grid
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


def table(*columns, heading=""):
    return heading + "".join(" ".join(f"{value:g}" for value in row) + "\n" for row in zip(*columns, strict=True))


X = 10 + np.arange(40) / 4
Y, OTHER = np.random.default_rng(0).poisson([400, 900], (40, 2)).T


@pytest.mark.parametrize(
    ("name", "heading", "errors"),
    [
        ("a.xye", "", 1 + 0 * X),
        ("a.txt", "# 2theta counts esd\n", 1 + 0 * X),
        ("a.txt", "angle counts error\ndeg cps cps\n", 1 + 0 * X),
        ("a.dat", "", np.sqrt(Y).round()),
    ],
)
def test_a_column_of_errors(tmp_path, name, heading, errors):
    (tmp_path / name).write_text(table(X, Y, errors, heading=heading))
    [page] = read_picture(tmp_path / name).pages
    np.testing.assert_array_equal([page.positions, page.pixels, page.metadata.variance], [X, Y, errors**2])


def test_several_spectra_beside_one_axis_with_remarks_among_them(tmp_path):
    def text(*columns):
        rows = table(X, *columns, heading="nm a b\n").split("\n")
        return "\n".join([*rows[:9], "", "# refocused", rows[9] + "  # spike", *rows[10:]]) + "END\n"

    (tmp_path / "a.txt").write_text(text(Y, OTHER))
    picture = read_picture(tmp_path / "a.txt")
    np.testing.assert_array_equal([page.pixels for page in picture.pages], [Y, OTHER])
    pages = [replace(page, pixels=page.pixels + 0.5) for page in picture.pages]
    write_picture(replace(picture, pages=pages), tmp_path / "b", "txt")
    assert (tmp_path / "b").read_text() == text(Y + 0.5, OTHER + 0.5)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (table(np.r_[X, X + 0.1], np.r_[Y, OTHER]), "line 41: the axis turns back"),
        (table(X, Y, 2 * X, OTHER), "column 3 seems to be a second axis"),
        (table(*np.column_stack([X, Y])), "give each signal a column"),
    ],
    ids=["two scans", "two axes", "rows"],
)
def test_an_ambiguous_table_is_refused_with_its_cause(tmp_path, text, words):
    (tmp_path / "a.txt").write_text(text)
    with pytest.raises(InputError, match=words):
        read_picture(tmp_path / "a.txt")


def test_a_rounded_axis_is_even_and_missing_rows_are_holes():
    grid = Grid.of(np.delete(np.round(np.arange(300) * 0.0133, 2), range(100, 120)), in_axis_units=True)
    assert grid.is_whole and grid.step == pytest.approx(0.0133, rel=0.01)
    assert len(grid.runs) == 2
    assert Grid.of(np.delete(np.arange(50.0), [7, 20, 21]), False).places[-1] == 49
