import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import click
import pytest

from adpdeblur import __version__
from adpdeblur.cli.app import app

REFERENCE = (Path(__file__).parents[2] / "docs/commands.md").read_text(encoding="utf-8")


def flags(command):
    options = [parameter for parameter in command.params if isinstance(parameter, click.Option)]
    return {flag for option in options for flag in option.opts}


@pytest.mark.parametrize("name", app.commands)
def test_every_command_and_flag_is_documented(name):
    assert f"adpdeblur {name}" in REFERENCE
    documented = set(re.findall(r"(?<![\w-])--?[a-z][\w-]*", REFERENCE))
    assert flags(app.commands[name]) - documented == set()


def test_the_tables_of_options_name_no_flag_that_is_gone():
    listed = {
        flag for cell in re.findall(r"^\| (`-[^|]*)", REFERENCE, re.M) for flag in re.findall(r"`(-[\w-]+)", cell)
    }
    existing = set().union(*map(flags, [app, *app.commands.values()]))
    assert listed - existing == set()


@pytest.mark.parametrize("name", app.commands)
def test_help_shows_examples_that_parse(adpdeblur, name):
    outcome = adpdeblur(name, "--help")
    examples = re.findall(r"^  .*?adpdeblur (\w+ [^|)#\n]*)", outcome.stdout, re.M)
    assert outcome.status == 0
    assert any(example.startswith(name) for example in examples)
    for command, *words in map(shlex.split, examples):
        app.commands[command].make_context(command, words)


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "adpdeblur", "deblur", "--help"]
    imports = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    modules = {line.rpartition("|")[2].strip() for line in imports.splitlines()}
    assert "click" in modules
    assert not modules & {"torch", "numpy", "rich", "yaml", "PIL"}


def test_help_survives_a_legacy_code_page(start):
    process = start("--help", env=os.environ | {"PYTHONIOENCODING": "cp1252"})
    assert "MAID-ADP-?" in process.communicate()[0]


def test_version(adpdeblur):
    assert adpdeblur("--version").stdout == f"adpdeblur {__version__}\n"


def test_no_arguments_show_the_commands(adpdeblur):
    outcome = adpdeblur()
    assert outcome.status == 2
    assert "semiblind" in outcome.stderr


@pytest.mark.parametrize(
    ("typed", "expected"), [("semi", "semiblind"), ("deblur --skip", "--skip-existing"), ("deblur --method l", "lista")]
)
def test_bash_completes(typed, expected):
    script = f"""
        eval "$(adpdeblur completion bash)"
        COMP_WORDS=(adpdeblur {typed}) COMP_CWORD={len(typed.split())}
        _adpdeblur_completion adpdeblur
        echo "${{COMPREPLY[@]}}"
    """
    environment = {"PATH": f"{Path(sys.executable).parent}:/usr/bin:/bin"}
    assert subprocess.check_output(["bash", "-c", script], env=environment, text=True).strip() == expected
