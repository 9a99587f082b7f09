"""The page in Debian's chromium. With ADPDEBLUR_BROWSER set, as in `.ci/run`, a missing browser is a failure."""

import os
import shutil
from pathlib import Path

import pytest
from playwright.sync_api import expect, sync_playwright

BROWSER = os.environ.get("ADPDEBLUR_BROWSER") or shutil.which("chromium")
pytestmark = pytest.mark.skipif(not BROWSER, reason="needs chromium")
expect.set_options(timeout=60_000)


@pytest.fixture
def page(address):
    with sync_playwright() as driver:
        page, faults = driver.chromium.launch(executable_path=BROWSER).new_page(), []
        page.on("pageerror", faults.append)
        page.on("request", lambda sent: sent.url.startswith(("http://127.0.0.1:", "data:")) or faults.append(sent.url))
        page.goto(address)
        yield page
        assert not faults


def test_a_picture_is_tried_steered_and_exported(page):
    expect(page.locator("#name")).to_have_text("a &lt;b&gt; 'soft'.png")
    expect(page.locator("#preview")).to_be_visible()
    expect(page.locator("#totals")).to_have_text("1 blurred · 1 sharp · 1 failed")
    page.keyboard.down("Space")
    expect(page.locator("#preview")).to_be_hidden()
    page.keyboard.up("Space")

    place = page.locator("#original").bounding_box()
    page.mouse.move(place["x"] + 20, place["y"] + 20)
    page.mouse.down()
    page.mouse.move(place["x"] + 0.8 * place["width"], place["y"] + 0.8 * place["height"], steps=3)
    page.mouse.up()
    page.locator("#strength").fill("0.5")
    page.get_by_role("radio").nth(1).click()
    expect(page.locator("#command")).to_contain_text("--candidate")
    expect(page.locator("#command")).to_contain_text("--strength 0.5")
    assert page.locator("#preview").bounding_box()["width"] < 0.85 * place["width"]
    page.get_by_role("button", name="Blur map").click()
    expect(page.locator("#map")).to_be_visible()
    page.keyboard.press("e")
    expect(page.locator("#written")).to_contain_text("Written to")
    assert Path("deblurred/a &lt;b&gt; 'soft'.png").exists()


def test_a_bad_file_has_its_own_message_and_no_stale_answer_arrives(page):
    expect(page.locator("#busy")).to_contain_text("Finding the blur")
    page.keyboard.press("ArrowRight")
    page.keyboard.press("ArrowRight")
    expect(page.get_by_role("alert")).to_contain_text("c.png")
    expect(page.locator("#export")).to_be_disabled()
    page.keyboard.press("ArrowLeft")
    expect(page.locator("#command")).to_contain_text("shoot/b.png")
    expect(page.locator("#prospect")).to_contain_text("sharp already")
