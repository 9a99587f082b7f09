import re
import sys
from pathlib import Path

import pytest

from adpdeblur.cli.display import Printing, open_display
from adpdeblur.progress import Progress


@pytest.fixture
def terminal(capsys, monkeypatch):
    """Call it to make both streams pass for an 80-column terminal."""

    def pretend():
        monkeypatch.setenv("TERM", "xterm")
        monkeypatch.setenv("COLUMNS", "80")
        for stream in (sys.stdout, sys.stderr):
            monkeypatch.setattr(stream, "isatty", lambda: True)

    return pretend


def visible(text):
    return re.sub(r"\x1b\[[0-9;?]*[a-zA-Z]", "", text)


def test_a_log_gets_plain_lines(deblur, picture):
    stderr = deblur(picture("a.png")).stderr
    assert "a.png: writing\n" in stderr
    assert "\x1b" not in stderr


def test_quiet_leaves_only_errors_and_json(deblur, picture):
    outcome = deblur(picture("a.png"), "absent.png", "--quiet")
    assert outcome.statuses == ["ok", "error"]
    assert outcome.stderr == f"error: {outcome.records[1]['error']}\n"


def test_a_terminal_gets_a_summary_unless_json_is_asked_for(deblur, picture, terminal):
    terminal()
    assert deblur(picture("a.png")).stdout.startswith(f"a.png → {Path('deblurred/a.png')}")
    assert deblur("a.png", "--json").statuses == ["ok"]


def test_the_live_display_shows_the_solver_and_the_tiles_in_80_columns(terminal, capsys):
    terminal()
    with open_display([Path("[bold]" + "long " * 20), Path("b.png")], Printing()) as display:
        display.progress(0, Progress("learning", None, None, 100, 12345.678, 1e-6, 0.00012, 123456))
        display.progress(0, Progress("restoring", 3, 48))
    shown = visible(capsys.readouterr().err)
    for part in (
        "[bold]long",
        "restoring",
        "step 100",
        "accuracy 1.0e-06",
        "iterations 123456",
        "3/48",
        "0/2",
        "left",
    ):
        assert part in shown
    assert max(map(len, shown.splitlines())) <= 80


def test_a_kernel_is_drawn_the_right_way_up(adpdeblur, terminal):
    terminal()
    *drawing, words = visible(adpdeblur("kernel", "motion:15@45").stdout).splitlines()
    indents = [len(line) - len(line.lstrip()) for line in drawing if line.strip()]
    assert indents == sorted(indents, reverse=True) != sorted(indents)
    assert "45°" in words
