import json
from pathlib import Path

import numpy as np
import pytest
from skimage.metrics import peak_signal_noise_ratio

HISTORY_KEYS = {"loss", "accuracy", "step", "gradient_norm", "lower_iterations", "seconds"}


@pytest.fixture
def compare(adpdeblur):
    return lambda *words: adpdeblur("compare", "--kernel", "motion5", *words)


def test_it_scores_and_writes_every_method(compare, picture, pixels):
    picture("cat.png", corner=(120, 100))
    sharp = pixels(picture("sharp.png", "chelsea.png", corner=(120, 100)))
    options = "--regulariser", "colour-tv", "--max-steps", 1
    outcome = compare("cat.png", "--reference", "sharp.png", "--methods", "MAID, tv,wiener,rl", *options)
    record = outcome.record
    assert list(record["methods"]) == ["maid", "tv", "wiener", "richardson-lucy"]
    for name, method in record["methods"].items():
        assert method["psnr"] == pytest.approx(peak_signal_noise_ratio(sharp, pixels(f"compared/cat.{name}.png")))
        assert method.keys() == record["methods"]["maid"].keys()
        assert any(name in line and f"{method['psnr']:.2f}" in line for line in outcome.stderr.splitlines())
    assert [set(entry) for entry in record["methods"]["maid"]["history"]] == [HISTORY_KEYS] * 2
    assert {path.name for path in Path("compared").iterdir()} == set(record["files"])
    assert json.loads(Path("compared/cat.compare.json").read_text()) == record
    assert min(pixels(record[figure]).std() for figure in ("output", "plots")) > 10


def test_a_signal_needs_no_reference_and_its_metrics_repeat_the_run(adpdeblur):
    np.savetxt("sharp.csv", np.repeat([0, 1, 0.3, 0], 15))
    adpdeblur("blur", "sharp.csv", "--kernel", "gaussian:2", "--noise", 0.005, "-o", "steps.csv")
    options = "--kernel", "gaussian:2", "--preset", "paper-1d-code", "--max-steps", 2, "--methods", "lista,fixed"
    first = adpdeblur("compare", "steps.csv", *options).record
    assert "psnr" not in first["methods"]["lista"]
    assert np.load("compared/steps.lista.kernel.npy").shape == (60, 60)
    restored = np.loadtxt("compared/steps.fixed.csv")

    again = adpdeblur("compare", "steps.csv", "--config", "compared/steps.compare.json", "--methods", "fixed").record
    assert again["plots"] is None
    assert np.array_equal(np.loadtxt("compared/steps.fixed.csv"), restored)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["cat.png", "--methods", "maid,weiner"], "did you mean 'wiener'?"),
        (["cat.png", "--methods", ","], "--methods is empty"),
        (["gone.png"], "gone.png"),
        (["cat.png", "--reference", "small.png"], "--reference"),
        (
            ["cat.png", "--methods", "wiener", "--out-dir", ".", "--reference", "cat.wiener.png", "--force"],
            "is an input",
        ),
        (["cat.png", "--methods", "wiener", "--out-dir", "."], "already exists"),
        (["signal.npy", "--methods", "tv,guided"], "needs a picture"),
    ],
)
def test_a_wrong_call_is_one_line_and_writes_nothing(compare, picture, snapshot, words, message):
    picture("cat.png"), picture("cat.wiener.png"), picture("small.png", size=(8, 8))
    np.save("signal.npy", np.zeros(30))
    before = snapshot()
    outcome = compare(*words)
    assert (outcome.status, outcome.stdout, outcome.stderr.count("\n")) == (2, "", 1)
    assert message in outcome.stderr
    assert snapshot() == before


def test_plots_come_on_request_whatever_the_file_is_called(deblur, picture, pixels):
    name = "a$\\frac{$ 猫"
    picture(f"{name}.png")
    assert f"{name}.plots.png" not in deblur(f"{name}.png").record["files"]
    outcome = deblur(f"{name}.png", "--plots")
    assert f"{name}.plots.png" in outcome.record["files"]
    assert pixels(f"deblurred/{name}.plots.png").std() > 10
    assert "Warning" not in outcome.stderr
