"""The page in Debian's chromium. With ADPDEBLUR_BROWSER set, as in `.ci/run`, a missing browser is a failure."""

import os
import shutil
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from playwright.sync_api import expect, sync_playwright
from scipy.ndimage import convolve, gaussian_filter
from skimage import data

from adpdeblur.kernels import load_kernel

BROWSER = os.environ.get("ADPDEBLUR_BROWSER") or shutil.which("chromium")
pytestmark = pytest.mark.skipif(not BROWSER, reason="needs chromium")
expect.set_options(timeout=60_000)


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=BROWSER)


@pytest.fixture
def page(browser):
    page, faults = browser.new_page(viewport={"width": 1366, "height": 650}), []
    page.on("pageerror", faults.append)
    page.on(
        "request", lambda sent: sent.url.startswith(("http://127.0.0.1:", "data:", "blob:")) or faults.append(sent.url)
    )
    yield page
    page.close()
    assert not faults


def drag_box(page, start, end):
    """Between these shares of the picture's diagonal."""
    place = page.locator("#original").bounding_box()
    for share, press in ((start, page.mouse.down), (end, page.mouse.up)):
        page.mouse.move(place["x"] + share * place["width"], place["y"] + share * place["height"], steps=2)
        press()


def test_a_picture_is_steered_exported_and_found_so_after_a_reload(page, view, shoot):
    page.goto(view(shoot, searches=True).server.address)
    expect(page.locator("#preview")).to_be_visible()
    expect(page.locator("#totals")).to_have_text("1 blurred 1 sharp 1 failed", use_inner_text=True)
    page.keyboard.down("Space")
    expect(page.locator("#preview")).to_be_hidden()
    page.keyboard.up("Space")

    drag_box(page, 0.1, 0.4)
    page.get_by_role("button", name="Measure here").focus()
    page.keyboard.press("Space")
    expect(page.locator("#hint")).to_contain_text("at least 128 px")
    page.locator("#strength").fill("0.5")
    page.get_by_role("radio").nth(1).click()
    expect(page.locator("#command")).to_contain_text("--candidate")
    page.keyboard.press("e")
    expect(page.locator("#written")).to_contain_text("Written to")
    assert Path("deblurred/a &lt;b&gt;  'soft'.png").exists()

    width = page.locator("#preview").evaluate("image => image.style.width")
    page.reload()
    expect(page.locator("#preview")).to_have_css("width", width)
    expect(page.locator("#strength")).to_have_value("0.5")
    expect(page.get_by_role("radio").nth(1)).to_be_checked()
    assert page.locator("#name").inner_text() == "a &lt;b&gt;  'soft'.png"
    assert "  " in page.locator("#command").inner_text()
    page.get_by_role("button", name="Reset").click()
    expect(page.locator("#written")).to_contain_text("other settings")


def test_a_soft_background_is_sharpened_at_the_press_of_a_button(page, view):
    behind = convolve(data.coffee()[100:260, 160:320].mean(2), load_kernel("disk:3"))
    scene = np.hstack([data.astronaut()[20:180, 150:250].mean(2), behind])
    Image.fromarray(scene.round().astype(np.uint8)).save("a.png")
    page.goto(view("a.png", searches=True, vary="auto").server.address)
    expect(page.locator("#outcome")).to_contain_text("Sharp")
    page.get_by_role("button", name="Background too").click()
    expect(page.locator("#outcome")).to_contain_text("estored")
    expect(page.locator("#command")).to_contain_text("--background")


def test_a_bad_file_and_a_silent_server_are_told_apart_and_both_recover(page, view, shoot, picture):
    page.goto(view(shoot).server.address)
    page.get_by_role("button", name="1 failed").click()
    expect(page.locator("#notice")).to_contain_text("c.png")
    expect(page.locator("#export")).to_be_disabled()
    picture("shoot/c.png")
    expect(page.locator("#preview")).to_be_visible()
    expect(page.locator("#next-failed")).to_be_hidden()

    page.context.set_offline(True)
    page.keyboard.press("ArrowLeft")
    expect(page.locator("#offline")).to_be_visible()
    expect(page.locator("#notice")).to_be_hidden()
    page.context.set_offline(False)
    expect(page.locator("#command")).to_contain_text("b.png")
    expect(page.locator("#offline")).to_be_hidden()


def test_a_spectrum_shows_its_residual_and_the_lines_that_gave_its_psf(page, view):
    lines = np.zeros(400)
    lines[50::100] = 20_000
    np.save("spectrum.npy", np.random.default_rng(0).poisson(gaussian_filter(lines, 3) + 50).astype(float))
    page.goto(view("spectrum.npy", searches=True).server.address)
    for name in ("Residual", "Points"):
        page.get_by_role("button", name=name).click()
    expect(page.locator("#plot path.used")).to_have_count(4)
    for name in ("before", "after", "residual"):
        expect(page.locator(f"#plot path.{name}")).to_be_visible()


def test_a_withheld_result_has_a_tile_that_shows_it(page, view, picture, monkeypatch):
    monkeypatch.setattr("adpdeblur.restore.outcome.is_clearly_better", lambda *_: False)
    page.goto(view(picture("a.png", size=(176, 144)), searches=True).server.address)
    tile = page.get_by_role("radio").filter(has_text="Withheld")
    expect(tile).to_be_visible()
    expect(page.locator("body")).to_contain_text("--candidate 1")
    unchanged = page.locator("#preview").get_attribute("src")
    tile.click()
    expect(tile).to_be_checked()
    expect(page.locator("#command")).to_contain_text("--candidate 1")
    expect(page.locator("#preview")).not_to_have_attribute("src", unchanged)
