import json
from pathlib import Path

import pytest

from adpdeblur.cli.app import run


def pinned(name):
    """(release, key, value) from each release's file of this name."""
    files = sorted(Path(__file__).parent.glob(f"v*/{name}.json"))
    rows = [(file.parent.name, *item) for file in files for item in json.loads(file.read_bytes()).items()]
    return [pytest.param(*row, id=" ".join(row[:2])) for row in rows]


def dotted_keys(value, path=""):
    """Every path through a record, such as `kernel.shape`. A list of objects is entered at its first."""
    if isinstance(value, list) and value:
        value = value[0]
    inner = value.items() if isinstance(value, dict) else ()
    return {path.lstrip(".")}.union(*(dotted_keys(item, f"{path}.{key}") for key, item in inner))


@pytest.mark.parametrize(("release", "command", "flags"), pinned("flags"))
def test_every_flag_is_still_taken(command, flags):
    words = [word for flag in flags.split() for word in flag.replace("=", " 1").split()]
    assert run([command, *words, "--help"]) == 0
    assert run([command, "--no-such-flag", "--help"]) == 2


@pytest.mark.parametrize(("release", "setting", "choices"), pinned("choices"))
def test_every_choice_is_still_taken(record_of, setting, choices):
    for choice in set(choices) - {"cuda", "mps"}:  # this machine may lack them
        record = record_of(f"deblur absent.png -k motion5 --{setting.replace('_', '-')} {choice}", status=1)
        assert "no such file" in record["error"]


def test_every_method_of_compare_is_still_taken(capsys):
    methods = "maid,ift,lista,fixed,guided,emission,colour-tv,tv,elastic-net,wiener,richardson-lucy"
    assert run(["compare", "absent.png", "-k", "motion5", "--methods", methods]) == 2
    assert "no such file" in capsys.readouterr().err


@pytest.mark.parametrize(("release", "words", "keys"), pinned("keys"))
def test_every_key_is_still_printed(record_of, words, keys):
    record = record_of(words, status=int("absent" in words))
    assert record["schema_version"] == 1
    assert set(keys.split()) - dotted_keys(record) == set()


@pytest.mark.parametrize(
    ("spec", "size"),
    [
        ("motion5", [5, 5]),
        ("gaussian5", [5, 5]),
        ("disk5", [5, 5]),
        ("motion:7@0", [1, 7]),
        ("gaussian:1", [7, 7]),
        ("disk:3.5", [7, 7]),
        ("identity", [1, 1]),
        ("motion:3@90+motion:5", [3, 5]),
    ],
)
def test_a_spec_keeps_its_meaning(record_of, spec, size):
    assert record_of(f"kernel {spec}")["kernel"]["size"] == size
