import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
import typer

from adpdeblur import __version__
from adpdeblur.cli.app import app

REFERENCE = (Path(__file__).parents[2] / "docs/commands.md").read_text(encoding="utf-8")
PROGRAM = typer.main.get_command(app)
HELP_FLAGS = pytest.mark.parametrize("flag", ["--help", "--help-all"])


def flags(command):
    return {flag for parameter in command.params for flag in parameter.opts if flag.startswith("-")}


def imported_by(*words):
    command = [sys.executable, "-X", "importtime", "-m", "adpdeblur", *words]
    imports = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    return {line.rpartition("|")[2].strip() for line in imports.splitlines()}


@pytest.mark.parametrize("name", PROGRAM.commands)
def test_every_command_and_flag_is_documented(name):
    assert f"adpdeblur {name}" in REFERENCE
    documented = set(re.findall(r"(?<![\w-])--?[a-z][\w-]*", REFERENCE))
    assert flags(PROGRAM.commands[name]) - documented == set()


def test_the_tables_of_options_name_no_flag_that_is_gone():
    listed = {
        flag for cell in re.findall(r"^\| (`-[^|]*)", REFERENCE, re.M) for flag in re.findall(r"`(-[\w-]+)", cell)
    }
    existing = set().union(*map(flags, [PROGRAM, *PROGRAM.commands.values()]))
    assert listed - existing == set()


def listed_in(text):
    """The flags that begin a row of the help."""
    rows = re.findall(r"^│ [ *]*?(--[\w,-]+(?: +-\w\b)?)", re.sub(r"^│ {8}.*", "", text, flags=re.M), re.M)
    return set(" ".join(rows).replace(",", " ").split())


@pytest.mark.parametrize("name", PROGRAM.commands)
def test_help_fits_two_screens_and_points_to_the_rest(adpdeblur, name, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    brief, whole = adpdeblur(name, "--help").stdout, adpdeblur(name, "--help-all").stdout
    assert len(brief.splitlines()) <= 62
    assert listed_in(whole) >= flags(PROGRAM.commands[name])
    assert brief == whole or brief.rstrip().endswith(f"adpdeblur {name} --help-all")


def test_an_option_that_help_leaves_out_is_suggested_for_a_typo(adpdeblur):
    assert "--lower-solver" not in adpdeblur("deblur", "--help").stdout
    assert "--lower-solver" in adpdeblur("deblur", "a.png", "--lower-sovler", "cg").stderr


@HELP_FLAGS
@pytest.mark.parametrize("name", PROGRAM.commands)
def test_help_shows_examples_that_parse(adpdeblur, name, flag, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    outcome = adpdeblur(name, flag)
    examples = re.findall(r"^  .*?adpdeblur (\w+ [^|)#<\n]*)", outcome.stdout, re.M)
    assert outcome.status == 0
    assert "…" not in outcome.stdout  # no flag is cut short
    assert all("adpdeblur" in line for line in outcome.stdout.partition("Examples:")[2].strip().splitlines())
    assert any(example.startswith(name) for example in examples)
    for command, *words in map(shlex.split, examples):
        PROGRAM.commands[command].make_context(command, words)


@HELP_FLAGS
def test_help_imports_nothing_heavy(flag):
    modules = imported_by("deblur", flag)
    assert "typer" in modules
    assert not modules & {"torch", "numpy", "pydantic", "yaml", "PIL"}


def test_a_piped_run_does_not_import_rich():
    assert "rich" not in imported_by("kernel", "motion5")


def test_help_survives_a_legacy_code_page(start):
    process = start("--help", env=os.environ | {"PYTHONIOENCODING": "cp1252"})
    assert "MAID-ADP-?" in process.communicate()[0]


def test_version(adpdeblur):
    assert adpdeblur("--version").stdout == f"adpdeblur {__version__}\n"


def test_no_arguments_show_the_commands(adpdeblur):
    outcome = adpdeblur()
    assert outcome.status == 2
    assert "semiblind" in outcome.stderr


@pytest.mark.parametrize("shell", ["zsh", "fish"])
def test_the_completion_script_is_for_the_shell_that_is_named(adpdeblur, shell):
    outcome = adpdeblur("completion", shell)
    assert (outcome.status, f"complete_{shell}" in outcome.stdout) == (0, True)
    assert adpdeblur("--version").stdout.startswith("adpdeblur")


@pytest.mark.posix
@pytest.mark.parametrize(
    ("typed", "expected"),
    [
        ("semi", "semiblind"),
        ("deblur --skip", "--skip-existing"),
        ("deblur --method l", "lista"),
        ("deblur --help-", "--help-all"),
    ],
)
def test_bash_completes(typed, expected):
    script = f"""
        eval "$(adpdeblur completion bash)"
        COMP_WORDS=(adpdeblur {typed}) COMP_CWORD={len(typed.split())}
        _adpdeblur_completion adpdeblur
        echo "${{COMPREPLY[@]}}"
    """
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}:/usr/bin:/bin"}
    assert subprocess.check_output(["bash", "-c", script], env=environment, text=True).strip() == expected


@pytest.mark.parametrize("name", PROGRAM.commands)
def test_help_names_no_python_type(adpdeblur, name):
    assert re.findall(r"<[a-zA-Z]\S*>|[{}]", adpdeblur(name, "--help-all").stdout) == []


@pytest.mark.parametrize("name", ["deblur", "semiblind"])
def test_the_first_screen_holds_the_everyday_options(adpdeblur, name, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    screen = " ".join(adpdeblur(name, "--help").stdout.splitlines()[:24]).replace(",", " ").split()
    assert {"--kernel", "--output", "--out-dir", "--preset", "--smooth", "--amount", "--region", "--mask"} <= set(
        screen
    )
