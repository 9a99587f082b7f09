import pytest

from adpdeblur.errors import InputError
from adpdeblur.jobs.inputs.config import CONFIG_LIMIT_BYTES, read_config

ALIAS_BOMB = "a0: &a0 [x, x]\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}, *a{n}]\n" for n in range(60))


@pytest.mark.parametrize(
    ("name", "text", "expected"),
    [
        ("c.yaml", "# nothing yet\n", {}),
        ("c.yaml", "schema_version: 1\nnoise:\nMax Steps: 010", {"max_steps": "010"}),
        ("c.yaml", "--kernel: motion:12@30  # shake", {"kernel": "motion:12@30"}),
        ("c.yaml", "smooth:\t2\t\nkernel:\u00a0motion5\u00a0", {"smooth": "2", "kernel": "motion5"}),
        ("c.yaml", "region: 1,2,3,4", {"region": "1,2,3,4"}),
        ("c.json", '{\n\t"Smooth": 2, "region": [1, 2, 3, 4]}', {"smooth": 2, "region": "1,2,3,4"}),
        ("c.json", '{"schema_version": 1, "noise": 0.3, "settings": {"noise": null, "nu": 1}}', {"nu": 1}),
    ],
)
def test_reading(tmp_path, name, text, expected):
    (tmp_path / name).write_text(text, encoding="utf-8")
    assert read_config(tmp_path / name) == expected


@pytest.mark.parametrize(
    ("name", "text", "named"),
    [
        ("c.yaml", "max-steps: 1\nMAX_STEPS: 2", "twice"),
        ("c.yaml", "kernel:motion5", "space after the colon"),
        ("c.yaml", "smooth: 1\nkernel: 'motion5", "line 2"),
        ("c.yaml", "method:\n  name: maid", "line 2"),
        ("c.yaml", "smooth: [1, 2]", "one value"),
        ("c.yaml", "kernel: !!python/object/apply:os.getcwd []", "line 1"),
        ("c.yaml", "schema_version: 2", "upgrade"),
        ("c.yaml", r'kernel: "C:\U00990000.npy"', "backslash"),
        ("c.yaml", r'kernel: "C:\UFFFFFFFF.npy"', "backslash"),
        ("c.yaml", r'kernel: "C:\Users\me.npy"', "backslash"),
        ("c.yaml", r'kernel: "C:\psf.npy"', "backslash"),
        ("c.yaml", r'weights: "C:\new\table"', "backslash"),
        ("c.yaml", r'reference: "C:\0\ud800"', "backslash"),
        ("c.json", r'{"reference": "C:\temp"}', "backslash"),
        pytest.param("c.yaml", ALIAS_BOMB, "one value", id="aliases"),
        pytest.param("c.yaml", "a: " + "[" * 1000, "YAML", id="nesting"),
        pytest.param("c.yaml", "#" * (CONFIG_LIMIT_BYTES + 1), "limit", id="size"),
        ("c.json", '{"schema_version": 2, "settings": {}}', "upgrade"),
        ("c.json", '{"smooth": 2', "JSON"),
        ("c.json", "[]", "no options"),
    ],
)
def test_refusals(tmp_path, name, text, named):
    (tmp_path / name).write_text(text)
    with pytest.raises(InputError, match=f"{name}.*{named}"):
        read_config(tmp_path / name)
