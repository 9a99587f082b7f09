from pathlib import Path

import numpy as np
import pytest
import torch


@pytest.mark.parametrize(
    ("words", "named"),
    [
        ("a.png --candidate 2 --operator matrix", "--candidate"),
        ("a.png --reuse absent.json", "absent.json"),
        ("a.png --find-in 1,2", "--find-in"),
        ("a.png --kernal motion5", "--kernel"),
        ("a.png -k moton5", "motion"),
        ("a.png -k zero.npy", "zero.npy"),
        ("a.png -k motion5 --noise nan", "--noise"),
        ("a.png -k motion5 --method made", "maid"),
        ("a.png -k motion5 --region 1,2,3", "--region"),
        ("a.png -k motion5 --workers 0", "--workers"),
        ("a.png -k motion5 --workers 2 --scheduler 127.0.0.1:1", "--workers"),
        ("a.png -k motion5 --format xyz", "xyz"),
        ("a.png -k motion5 -o out.xyz", "xyz"),
        ("a.png -k motion5 -o out", "suffix"),
        ("a.png -k motion5 -o empty", "--out-dir"),
        ("a.png -k motion5 -o out.png --format jpg", "--format"),
        ("a.png -k motion5 -o out.png --out-dir out", "--out-dir"),
        ("a.png b.png -k motion5 -o out.png", "2 inputs"),
        ("a.png -k motion5 --out-dir b.png/out", "not a folder"),
        ("a.png -k motion5 --reference absent.png", "absent.png"),
        ("a.png -k motion5 --config absent.yaml", "absent.yaml"),
        ("a.png -k motion5 --weights b.png", "b.png"),
        ("empty -k motion5", "--recursive"),
        pytest.param(
            "a.png -k motion5 --device cuda", "cuda", marks=pytest.mark.skipif(torch.cuda.is_available(), reason="GPU")
        ),
    ],
)
def test_a_wrong_call_gets_one_line_and_does_nothing(adpdeblur, picture, snapshot, words, named):
    picture("a.png"), picture("b.png")
    np.save("zero.npy", np.zeros((3, 3)))
    Path("empty").mkdir()
    before = snapshot()
    outcome = adpdeblur("deblur", *words.split())
    (line,) = outcome.stderr.splitlines()
    assert named in line
    assert (outcome.status, outcome.stdout, snapshot()) == (2, "", before)
    assert not Path("deblurred").exists()


@pytest.mark.parametrize(
    ("words", "named"),
    [
        ("absent.png", "no such file"),
        ("cut.png", "damaged"),
        ("a.png --region 0,0,999,9", "32×24"),
        ("a.png --reference small.png", "8×8"),
        ("a.png --format csv", "csv"),
    ],
)
def test_a_bad_input_gets_one_line_and_an_error_record(deblur, picture, words, named):
    Path("cut.png").write_bytes(picture("a.png").read_bytes()[:200])
    picture("small.png", size=(8, 8))
    outcome = deblur(*words.split())
    assert outcome.status == 1
    assert outcome.stderr == f"error: {outcome.record['error']}\n"
    assert named in outcome.stderr
    assert words.split()[0] in outcome.stderr
    assert not Path("deblurred").exists()


@pytest.mark.parametrize(("error", "named"), [(MemoryError(), "out of memory"), (KeyError("x"), "ADPDEBLUR_DEBUG")])
def test_an_unforeseen_failure_is_one_line_too(deblur, picture, monkeypatch, error, named):
    def fail(*_, **__):
        raise error

    monkeypatch.setattr("adpdeblur.pipeline.restore", fail)
    outcome = deblur(picture("a.png"))
    assert outcome.status == 1
    assert named in outcome.record["error"]
