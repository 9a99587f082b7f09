from pathlib import Path

import numpy as np
import pytest

CONFIG = "Kernel: motion3\nMETHOD: fixed\nregularizer: color-tv\nnoise: 2e-2\nmax-steps: 3\nregion: [1, 2, 20, 16]\n"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_config_as_editors_save_it(adpdeblur, picture, encoding):
    Path("c.yaml").write_text(CONFIG, encoding=encoding, newline="\r\n")
    settings = adpdeblur("deblur", picture("a.png"), "--config", "c.yaml").record["settings"]
    expected = {"kernel": "motion3", "regulariser": "colour-tv", "noise": 0.02, "max_steps": 3, "region": "1,2,20,16"}
    assert {key: settings[key] for key in expected} == expected


def test_flag_beats_file_beats_preset(deblur, picture):
    Path("c.yaml").write_text("preset: best\nviews: 2\nsmooth: 2\nlinear: yes\nkernel: disk3\nformat: tif\nquiet: on")
    outcome = deblur(picture("a.png"), "--config", "c.yaml", "--smooth", 3, "--no-linear")
    expected = {"preset": "best", "views": 2, "smooth": 3, "linear": False, "kernel": "motion3", "format": "tif"}
    assert {key: outcome.record["settings"][key] for key in expected} == expected
    assert outcome.stderr == ""


def test_the_suffix_of_the_output_beats_the_files_format(deblur, picture):
    Path("c.yaml").write_text("format: tif")
    assert deblur(picture("a.png"), "--config", "c.yaml", "-o", "b.jpg").record["settings"]["format"] == "jpg"


def test_metrics_repeat_the_run_from_another_folder(adpdeblur, deblur, picture, snapshot, monkeypatch):
    np.save("psf.npy", np.eye(3))
    first = deblur(picture("a.png"), "-k", "psf.npy", "--smooth", 2, "--region", "0,0,20,20", "--format", "tif")
    before = snapshot("deblurred")
    monkeypatch.chdir("deblurred")
    second = adpdeblur("deblur", "../a.png", "--config", "a.json", "--out-dir", "again")
    assert second.record["settings"] == first.record["settings"] | {"kernel": str(Path("../psf.npy"))}
    assert snapshot("again")["a.tif"] == before["a.tif"]


def test_a_kernel_file_is_found_beside_its_config(adpdeblur, picture):
    Path("lab").mkdir()
    np.save("lab/psf.npy", np.eye(3))
    Path("lab/c.yaml").write_text("kernel: psf.npy\nmethod: fixed\nregulariser: tv")
    assert adpdeblur("deblur", picture("a.png"), "--config", "lab/c.yaml").status == 0


@pytest.mark.parametrize(
    ("text", "named"),
    [
        ("kernal: motion5", "'kernel'"),
        ("smooth: 1,5", "decimal point"),
        ("workers: many", "workers"),
        ("force: true", "command line"),
        ("scheduler: 127.0.0.1:1", "command line"),
    ],
)
def test_a_faulty_config_is_named(deblur, picture, text, named):
    Path("c.yaml").write_text(text)
    outcome = deblur(picture("a.png"), "--config", "c.yaml")
    (line,) = outcome.stderr.splitlines()
    assert outcome.status == 2
    assert "c.yaml" in line
    assert named in line


def test_a_faulty_flag_is_not_blamed_on_the_config(deblur, picture):
    Path("c.yaml").write_text("smooth: 2")
    outcome = deblur(picture("a.png"), "--config", "c.yaml", "--amount", 7)
    assert "--amount" in outcome.stderr
    assert "c.yaml" not in outcome.stderr
