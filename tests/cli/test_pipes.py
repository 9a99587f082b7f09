"""`-`, `-o -`, `--metrics`, and pipes in the place of any file."""

import io
import json
import os
import sys
import threading
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from adpdeblur.cli.app import run
from adpdeblur.formats import read_picture


@pytest.fixture
def stdin(monkeypatch):
    return lambda content: monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(content)))


@pytest.fixture
def piped():
    """The name that `<(cat file)` would give."""
    readers = []

    def pipe(path):
        reader, writer = os.pipe()
        readers.append(reader)
        os.write(writer, Path(path).read_bytes())
        os.close(writer)
        return f"/dev/fd/{reader}"

    yield pipe
    for reader in readers:
        os.close(reader)


@pytest.fixture
def filtered(capsysbinary, quick, stdin):
    """What `deblur - -o -` makes of some bytes."""

    def call(content, *words):
        stdin(content)
        assert run(["deblur", "-", "-o", "-", *quick, *words]) == 0
        return capsysbinary.readouterr().out

    return call


def test_a_filter_gives_the_bytes_of_an_ordinary_run_and_writes_no_file(filtered, quick, picture, snapshot):
    content = picture("a.jpg").read_bytes()
    result = filtered(content, "--plots")
    assert list(snapshot()) == ["a.jpg"]
    run(["deblur", "a.jpg", *quick])
    assert result == Path("deblurred/a.jpg").read_bytes()


@pytest.mark.parametrize("name", ["png", "tif", "webp", "npy", "fits", "exr"])
def test_any_format_goes_out_and_comes_in(filtered, picture, name):
    converted = filtered(picture("a.png").read_bytes(), "--amount", "0", "--format", name)
    result = read_picture("-", filtered(converted, "--amount", "0"))
    assert (result.format, result.pages[0].pixels.shape) == (name, (24, 32, 3))


def test_the_metrics_of_a_filter_repeat_it(filtered, picture):
    content = picture("a.png").read_bytes()
    first = filtered(content, "--smooth", "3", "--format", "tif", "--metrics", "m.json")
    record = json.loads(Path("m.json").read_bytes())
    assert (record["status"], record["input"], record["output"], record["files"]) == ("ok", "-", "-", [])
    assert record["history"]
    assert filtered(content, "--config", "m.json") == first != filtered(content, "--metrics", "m.json")


@pytest.mark.posix
def test_blur_feeds_deblur_a_whole_signal(adpdeblur, deblur, piped):
    """It has more rows than one buffer holds, and its kernel is needed in two meanings."""
    rows = np.column_stack([np.arange(700), np.sin(np.arange(700) / 9)])
    np.savetxt("a.csv", rows, delimiter=",")
    Path("blurred").write_text(adpdeblur("blur", "a.csv", "-k", "identity", "-o", "-").stdout)
    Path("psf.txt").write_text("1 2 1\n")
    result = deblur(piped("blurred"), "-k", piped("psf.txt"), "--alpha", 0.01, "--amount", 0, "-o", "/dev/stdout")
    np.testing.assert_allclose(np.loadtxt(io.StringIO(result.stdout), delimiter=","), rows, atol=1e-6)


def test_a_piped_input_is_known_by_its_content(deblur, picture, stdin):
    first, second = picture("a.png").read_bytes(), picture("b.png").read_bytes()
    for content, flags, status in [(first, [], "ok"), (first, ["--skip-existing"], "skipped"), (second, [], "error")]:
        stdin(content)
        assert deblur("-", *flags).record["status"] == status
    assert Path("deblurred/stdin.png").is_file()


@pytest.mark.posix
def test_every_file_of_a_batch_may_be_a_pipe(deblur, picture, piped, pixels):
    sources = picture("a.png"), picture("b.png")
    Image.fromarray(np.tri(24, 32, dtype=bool)).save("mask.png")
    np.save("psf.npy", np.eye(3))
    Path("run.json").write_text('{"schema_version": 1, "settings": {"smooth": 3}}')
    files = {"--kernel": "psf.npy", "--mask": "mask.png", "--reference": picture("c.png"), "--config": "run.json"}
    direct = deblur(*sources, *(word for pair in files.items() for word in pair)).records
    through = deblur(*map(piped, sources), *(word for flag in files for word in (flag, piped(files[flag])))).records
    for one, other in zip(direct, through, strict=True):
        assert (pixels(one["output"]) == pixels(other["output"])).all()
        assert (other["psnr"], other["settings"]["smooth"]) == (one["psnr"], 3)


@pytest.mark.posix
def test_workers_get_what_only_their_parent_can_read(deblur, picture, piped):
    """The pictures are cut short, so that the workers answer without loading torch."""
    Path("cut.png").write_bytes(picture("a.png").read_bytes()[:200])
    records = deblur(piped("cut.png"), piped("cut.png"), "--workers", 2).records
    assert ["PNG file is cut short" in record["error"] for record in records] == [True, True]


@pytest.mark.posix
def test_a_named_pipe_is_opened_once(adpdeblur):
    os.mkfifo("psf")
    threading.Thread(target=Path("psf").write_text, args=["1 2 1\n"], daemon=True).start()
    assert adpdeblur("kernel", "psf+identity").record["kernel"]["size"] == [1, 3]


def test_compare_and_kernel_read_stdin(adpdeblur, picture, stdin):
    stdin(b"1 2 1\n")
    assert adpdeblur("kernel", "-").record["kernel"]["size"] == [1, 3]
    stdin(picture("a.png").read_bytes())
    assert "stdin.wiener.png" in adpdeblur("compare", "-", "-k", "motion3", "--methods", "wiener").record["files"]


def test_a_file_may_be_called_dash(deblur, picture):
    picture("a.png").rename("-")
    assert deblur("./-", "-o", "b.png").status == 0


def test_a_file_behind_stdin_is_an_input_too(start, quick, picture):
    with picture("a.png").open("rb") as file:
        process = start("deblur", "-", *quick, "-o", "a.png", "--force", stdin=file)
    assert "is an input" in process.communicate()[1]


def test_metrics_hold_each_line_of_a_batch_and_are_renewed(deblur, picture):
    Path("log").touch()
    for _ in range(2):
        outcome = deblur(picture("a.png"), "absent.png", "--metrics", "log")
        assert Path("log").read_text() == outcome.stdout
    assert deblur("a.png", "-o", "b.png", "--metrics", "b.json").status == 0
    assert json.loads(Path("b.json").read_bytes())["history"]


def test_a_failed_filter_sends_nothing_but_its_metrics(deblur, stdin):
    stdin(b"")
    outcome = deblur("-", "-o", "-", "--metrics", "m.json")
    assert (outcome.status, outcome.stdout) == (1, "")
    assert "nothing came" in json.loads(Path("m.json").read_bytes())["error"]


@pytest.mark.parametrize(
    ("words", "named"),
    [
        ("- --kernel -", "twice"),
        ("a.png --weights -", "--weights"),
        ("a.png b.png -o -", "2 inputs"),
        ("a.png -o - --json", "--metrics"),
        ("a.png -o - --metrics -", "--metrics"),
        ("a.png -o - --scheduler 127.0.0.1:1", "--scheduler"),
        ("a.png --metrics a.png --force", "is an input"),
        ("a.png --metrics b.png", "--force"),
        ("a.png --metrics .", "not a plain file"),
        ("a.png b.png --metrics deblurred/b.json", "name of a result"),
        ("a.png --config metrics.yaml", "command line"),
    ],
)
def test_refusals(deblur, picture, snapshot, stdin, words, named):
    stdin(picture("a.png").read_bytes()), picture("b.png")
    Path("metrics.yaml").write_text("metrics: b.png")
    before = snapshot()
    outcome = deblur(*words.split())
    (line,) = outcome.stderr.splitlines()
    assert named in line
    assert (outcome.status, outcome.stdout, snapshot()) == (2, "", before)


@pytest.mark.parametrize(("stream", "words"), [("stdin", ["-"]), ("stdout", ["a.png", "-o", "-"])])
def test_a_terminal_is_no_pipe(deblur, picture, stdin, monkeypatch, stream, words):
    stdin(picture("a.png").read_bytes())
    monkeypatch.setattr(getattr(sys, stream), "isatty", lambda: True)
    outcome = deblur(*words)
    assert (outcome.status, outcome.stdout) == (2, "")
