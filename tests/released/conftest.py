"""What release 0.1.0 promised. That release wrote or read the files in `v0.1.0`, so they are never made anew."""

import json
import shutil
from pathlib import Path

import pytest

from adpdeblur.cli.app import run


@pytest.fixture(autouse=True)
def among_the_released_files(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(Path(__file__).with_name("v0.1.0"), tmp_path / "copy"))


@pytest.fixture
def record_of(capsys):
    """The JSON line that a command prints."""

    def call(words, status=0):
        assert run(words.split()) == status, capsys.readouterr().err
        return json.loads(capsys.readouterr().out)

    return call
