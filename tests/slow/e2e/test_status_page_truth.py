"""What the status page says after a step down, a restart or a slip, in a real Chromium."""

import sqlite3
from contextlib import closing

import pytest
from playwright.sync_api import expect

from tests.support.bridge import FLASH, OLDER_FLASH, answer_of, chat_body, eventually, user
from tests.support.browser import CHROMIUM, press
from tests.support.upstream import Hold, over_quota, says

pytestmark = pytest.mark.skipif(not CHROMIUM, reason="install Chromium, or set CHROMIUM")


def booked(bridge):
    with closing(sqlite3.connect(bridge.state / "usage.sqlite3")) as database:
        return database.execute("SELECT count(*) FROM attempts").fetchone()[0]


def test_it_says_who_answers_and_how_long_a_quota_holds(signed_in, new_bridge, upstream, tmp_path):
    bridge = new_bridge(BACKEND=None, PATH=tmp_path, FALLBACK_MODELS=OLDER_FLASH).start()
    page = signed_in(bridge)
    expect(page.locator("#model")).to_have_value("gemini")
    upstream.reply(over_quota(quota="GenerateRequestsPerDayPerProjectPerModel"), over_quota(50))
    bridge.chat()
    page.get_by_role("link", name="Overview").click()
    notice = page.locator("#answering")
    expect(notice).to_contain_text(f"{OLDER_FLASH} answers for gemini, because {FLASH} is out")
    expect(notice).to_contain_text("The direct route answers, because Node.js is not installed.")
    expect(page.locator("#keys tr", has_text=OLDER_FLASH)).to_contain_text("s from now")
    bridge.stop()
    expect(page.locator("#keys")).to_contain_text("Unknown")
    expect(notice).to_be_empty()


def test_a_stopped_and_a_killed_request_keep_their_cost(signed_in, direct_bridge, upstream):
    bridge = direct_bridge()
    upstream.reply(says("Half " * 500, Hold()), says("Half", Hold()))
    with bridge.stream() as stopped:
        next(stopped.iter_lines())
    bridge.wait_until_idle()
    page = signed_in(bridge, "requests")
    costs = page.locator("#recent [data-heading=Cost]")
    expect(costs).to_contain_text("$")
    cost = costs.inner_text()
    eventually(lambda: '"requests": 1' in bridge.command("usage", "--json").stdout)
    with bridge.stream() as killed:
        next(lines := killed.iter_lines())
        eventually(lambda: booked(bridge) == 2)
        bridge.process.kill()
        lines.close()
    bridge.process.wait()
    bridge.start("--port", str(bridge.port))
    expect(page.locator("#recent button")).to_have_text(["unfinished", "cancelled"])
    expect(costs.last).to_have_text(cost)
    expect(costs.first).to_contain_text("$")


def test_the_inspector(signed_in, direct_bridge):
    page = signed_in(bridge := direct_bridge(MAX_HISTORY_MESSAGES=1), "inspector")
    page.get_by_label("Minutes").clear()
    assert bridge.command("inspect", "--on").returncode == 0
    messages = [{"role": "system", "content": "Be brief."}, user("A"), user("B")]
    assert answer_of(bridge.http.post("/v1/chat/completions", json=chat_body(messages=messages)))
    link = page.locator("#inspected a")
    address = link.get_attribute("href")
    link.press("Enter")
    expect(page.locator(".turn", has_text="Be brief.").locator("h3")).to_have_text("System")
    expect(page.get_by_role("heading", name="System, added by the bridge")).to_be_visible()
    assert "System, added by the bridge" in bridge.command("inspect", "last").stdout
    bridge.chat()
    expect(link).to_have_count(2)
    expect(page.locator(":focus")).to_have_attribute("href", address)

    press(page, "Turn off and forget")
    expect(page.locator("#inspector-switch")).to_have_text("Turn on")
    page.get_by_role("link", name="Requests").click()
    expect(page.locator("#recent tbody")).to_have_count(2)
    expect(page.get_by_role("link", name="Inspect", exact=True)).to_have_count(0)


def test_a_mistyped_address_is_no_expired_link(signed_in, direct_bridge):
    page = signed_in(bridge := direct_bridge(), "clinets")
    expect(page.locator("#address-notice")).to_contain_text("names no view")
    expect(page.locator("#view-overview")).to_be_visible()
    press(page, "Sign out")
    expect(page.locator("#sign-in")).to_be_visible()
    expect(page.locator("#notice")).to_be_empty()
    page.goto(f"{bridge.url}/ui#{'ab' * 24}")
    expect(page.locator("#notice")).to_contain_text("expired")
