"""The status page, in a real Chromium."""

import pytest
from playwright.sync_api import expect

from tests.standin.replies import refusal
from tests.support.bridge import FLASH, TOKEN
from tests.support.browser import CHROMIUM
from tests.support.upstream import Hold, says

pytestmark = pytest.mark.skipif(not CHROMIUM, reason="install Chromium, or set CHROMIUM")
MARKUP = "<img src=x onerror=alert(1)>"


@pytest.fixture
def bridge(cli_bridge):
    return cli_bridge


@pytest.fixture
def page(browser, bridge):
    with browser.new_context(permissions=["clipboard-read", "clipboard-write"]) as context:
        page = context.new_page()
        requested, faults = [], []
        page.on("request", lambda request: requested.append(request.url))
        page.on("pageerror", lambda error: faults.append(error))
        page.on(
            "console", lambda line: "Content Security" in line.text and faults.append(line.text)
        )
        yield page
    assert not faults
    assert all(url.startswith(bridge.url) and TOKEN not in url for url in requested)


def test_the_command_signs_in_once_and_the_page_shows_live_data(page, bridge, upstream):
    bridge.chat(f"Is {TOKEN} mine?")
    link = bridge.command("ui").stdout.split()[-1]
    page.goto(link)
    expect(page.locator("#readiness")).to_have_text("Ready")
    assert page.url == f"{bridge.url}/ui"
    expect(page.locator("#workers")).to_contain_text("serving")
    expect(page.locator("#masked")).to_contain_text("1 known value")
    expect(page.locator("#latency")).to_contain_text("Median")
    expect(page.locator("#cost rect")).to_have_count(14)
    expect(page.locator("#tokens p")).not_to_have_text("0 in 14 days")

    page.get_by_role("link", name="Requests").click()
    expect(page.locator("#recent")).to_contain_text(FLASH)
    assert TOKEN not in page.content()
    page.get_by_role("link", name="Clients").click()
    page.get_by_role("button", name="Copy", exact=True).click()
    expect(page.locator("#copied")).to_contain_text("Copied")
    assert "='gb-" in page.evaluate("navigator.clipboard.readText()")

    backgrounds = set()
    for scheme in ("light", "dark"):
        page.emulate_media(color_scheme=scheme)
        backgrounds.add(page.evaluate("getComputedStyle(document.body).backgroundColor"))
    assert len(backgrounds) == 2

    other_tab = page.context.new_page()
    other_tab.goto(link)
    expect(other_tab.get_by_role("alert")).to_contain_text("expired")
    expect(other_tab.locator("#dashboard")).to_be_hidden()


def tab_to(page, wanted):
    for _ in range(25):
        page.keyboard.press("Tab")
        if page.evaluate("document.activeElement.id") == wanted:
            return
    pytest.fail(f"#{wanted} is over 25 tab stops away")


def test_by_keyboard_a_prompt_streams_and_text_stays_text(page, bridge, upstream):
    policy = page.goto(f"{bridge.url}/ui").headers["content-security-policy"]
    assert "default-src 'none'" in policy
    assert "unsafe" not in policy
    expect(page.get_by_label("Token", exact=True)).to_be_focused()
    page.keyboard.type("wrong\n")
    expect(page.get_by_role("alert")).to_contain_text("token is wrong")
    page.keyboard.type(f"{TOKEN}\n")
    expect(page.locator("#dashboard")).to_be_visible()
    page.get_by_role("link", name="Try it").press("Enter")
    tab_to(page, "prompt")

    hold = Hold()
    upstream.reply(says(MARKUP, hold, " and more"), refusal(400, MARKUP))
    page.keyboard.type("Hi")
    page.keyboard.press("Control+Enter")
    expect(page.locator("#answer")).to_have_text(MARKUP)
    page.get_by_role("link", name="Overview").click()
    expect(page.locator("#active")).to_have_text("1 of 5")
    page.go_back()
    page.locator("#prompt").focus()
    hold.release()
    expect(page.locator("#answer")).to_have_text(f"{MARKUP} and more")
    expect(page.locator("#send")).to_be_enabled()
    page.keyboard.press("Control+Enter")
    expect(page.locator("#answer")).to_contain_text(f"refused the request: {MARKUP}")
    expect(page.locator("main img")).to_have_count(0)
