"""What each release promised. It wrote or read the files in the folder of its name, so they are never made anew."""

import json
import shutil
from pathlib import Path

import pytest

from adpdeblur.cli.app import run


@pytest.fixture
def release():
    """A test or a module may name another."""
    return "v0.1.0"


@pytest.fixture(autouse=True)
def among_the_released_files(tmp_path, monkeypatch, release):
    monkeypatch.chdir(shutil.copytree(Path(__file__).with_name(release), tmp_path / "copy"))


@pytest.fixture
def record_of(capsys):
    """The JSON line that a command prints."""

    def call(words, status=0):
        assert run(words.split()) == status, capsys.readouterr().err
        return json.loads(capsys.readouterr().out)

    return call
