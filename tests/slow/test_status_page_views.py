"""The status page's clients, requests and prompt views, in a real Chromium at 320 px."""

from contextlib import ExitStack

import pytest
from playwright.sync_api import expect

from geminibridge.demo import demo_picture
from geminibridge.state.client_tokens import ClientTokens
from tests.standin.replies import chunk, grounded, inline
from tests.support.bridge import CHAT, FLASH, TOKEN, ForkedBridge, chat_body
from tests.support.browser import CHROMIUM, clipboard, press
from tests.support.shared_bridge import SharedBridge
from tests.support.upstream import Hold, says

pytestmark = pytest.mark.skipif(not CHROMIUM, reason="install Chromium, or set CHROMIUM")


@pytest.fixture(scope="module")
def shared_bridge(tmp_path_factory, shared_upstream):
    settings = {"BACKEND": "gemini-api", "RATE_LIMIT_MAX_REQUESTS": 100}

    def make_bridge():
        return ForkedBridge(tmp_path_factory.mktemp("page"), shared_upstream, **settings)

    with SharedBridge(make_bridge, shared_upstream) as shared:
        yield shared


@pytest.fixture
def tokens(bridge):
    """The clients' file, as the command line changes it."""
    return ClientTokens(bridge.state / "clients.json")


def opens(bridge, secret):
    return bridge.anonymous("GET", "/v1/models", {"authorization": f"Bearer {secret}"}).is_success


def test_a_refused_save_says_why_and_changes_nothing(signed_in, bridge, tokens):
    tokens.add("zed", daily_usd=1, monthly_usd=9, whole_history=True)
    page = signed_in(bridge, "clients")
    outcome, daily = page.locator("#client-outcome"), page.get_by_label("USD a day")
    expect(page.locator("#history-help")).to_contain_text("last 20 messages")
    page.get_by_label("Name").fill("zed")
    daily.fill("2")
    press(page, "Add")
    expect(outcome).to_contain_text("already")
    expect(outcome).to_have_class("outcome bad")

    press(page, "Edit zed")
    expect(page.get_by_label("Name")).to_be_hidden()
    tokens.change("zed", monthly_usd=7)
    daily.fill("1e12")
    press(page, "Save")
    expect(outcome).to_contain_text("USD a day")
    daily.clear()
    press(page, "Save")
    expect(outcome).to_have_class("outcome good")
    zed = tokens.named("zed")
    assert (zed.daily_usd, zed.monthly_usd, zed.whole_history) == (None, 7, True)

    press(page, "Edit zed")
    tokens.revoke("zed")
    tokens.add("zed")
    daily.fill("3")
    press(page, "Save")
    expect(outcome).to_contain_text("no such client")
    assert tokens.named("zed").daily_usd is None


def test_a_token_is_never_lost_and_never_dead(signed_in, bridge, tokens):
    page = signed_in(bridge, "clients")
    page.get_by_label("Name").fill("new")
    page.locator("#client-submit").dblclick()
    expect(page.locator("#client-outcome")).to_have_text("Added new: no cap, any model.")
    press(page, "Edit new")
    press(page, "Save")
    expect(page.locator("#client-outcome")).to_have_text("Saved new: no cap, any model.")
    press(page, "Copy the token of new")
    expect(page.locator("#client-outcome")).to_contain_text("Copied")
    assert opens(bridge, clipboard(page))

    def copied_secret(read):
        press(page, "Copy")
        expect(page.locator("#copied")).not_to_be_empty()
        return "gb-" + read().split("gb-")[1][:48]

    first = copied_secret(lambda: clipboard(page))
    assert copied_secret(lambda: clipboard(page)) == first
    tokens.revoke(tokens.holder_of(first.encode()).name)
    assert opens(bridge, copied_secret(lambda: clipboard(page)))
    page.evaluate("() => { navigator.clipboard.writeText = () => Promise.reject(new Error()) }")
    assert opens(bridge, copied_secret(page.locator("#copied code").inner_text))


def test_a_spent_cap_is_plain_and_the_focus_stays_in_view(signed_in, bridge, tokens):
    name = "n" * 40
    tokens.add(name, model=FLASH)
    tokens.add("scraper", is_monitor=True)
    page = signed_in(bridge, "clients")
    expect(page.locator("#clients")).to_contain_text(FLASH)
    expect(page.locator("#clients")).to_contain_text("metrics only")
    revoke = page.get_by_role("button", name=f"Revoke {name}")
    revoke.focus()
    tokens.change(name, daily_usd=0)
    expect(page.locator("#clients")).to_contain_text("spent")
    expect(page.locator("#readiness")).to_have_text("Cap spent")
    expect(page.locator("#notice")).to_contain_text("is spent")
    expect(revoke).to_be_focused()

    page.locator("#sign-out").focus()
    while page.evaluate("document.activeElement.textContent") != "Overview":
        page.keyboard.press("Shift+Tab")
        box = page.locator(":focus").bounding_box()
        assert box["y"] >= page.locator("header").bounding_box()["height"]
        assert box["x"] + box["width"] <= 320
    assert page.evaluate("document.documentElement.scrollWidth") <= 320


def test_stop_follows_send_and_stays_in_view_with_the_picture(signed_in, bridge, upstream):
    page = signed_in(bridge)
    picture = chunk(inline("image/png", demo_picture()))
    upstream.reply(says("Line\n" * 200, picture, Hold()))
    page.locator("#prompt").fill("Hi")
    page.locator("#send").press("Enter")
    expect(page.locator("#answer img")).to_be_in_viewport(ratio=0.9)
    expect(page.locator("#stop")).to_be_in_viewport(ratio=1)
    page.keyboard.press("Tab")
    page.keyboard.press("Enter")
    expect(page.locator("#answer")).to_contain_text("[Stopped]")
    expect(page.locator("#prompt")).to_have_value("Hi")
    assert bridge.http.get("/ui/api/status").json()["recent"][0]["client"] == "status-page"

    upstream.reply(says("Look", grounded("Look", "Look", "https://example.com/", "Title")))
    page.locator("#model").select_option("gemini:search")
    press(page, "Send")
    expect(page.locator("#answer a")).to_have_count(1)
    expect(page.locator("#answer")).to_have_text("LookTitle")

    page.route("**/*", lambda route: route.abort())
    press(page, "Send")
    expect(page.locator("#answer")).to_have_text("[The bridge does not answer. Is it running?]")


def test_requests_wait_keep_the_focus_and_can_be_filtered(signed_in, bridge, upstream):
    page = signed_in(bridge, "requests")
    hold, rows = Hold(), page.locator("#recent tbody")
    upstream.reply(*(says("Half", hold) for _ in range(7)))
    with ExitStack() as calls:
        for _ in range(7):
            calls.enter_context(bridge.begin(chat_body()))
        expect(page.get_by_role("button", name="waiting")).to_have_count(2)
        page.get_by_role("button", name="running").first.focus()
        hold.release()
        expect(page.locator(":focus")).to_have_text("ok")
        bridge.wait_until_idle()

    bridge.http.get(f"/v1/wrong/{TOKEN}?key=hidden", headers={"user-agent": "Lost"})
    page.get_by_label("Filter by client").select_option("Lost")
    expect(rows).to_have_count(1)
    expect(rows).to_contain_text("GET /v1/wrong/…")
    page.get_by_label("Filter by outcome").select_option("ok")
    expect(page.locator("#recent")).to_have_text("No request matches.")


def test_an_old_row_has_its_date_and_the_status_is_shown_whole(signed_in, bridge):
    bridge.chat()
    status = bridge.http.get("/ui/api/status").json()
    row = status["recent"][0] | {"time": 1592222400, "changes": ["<b>Cut"], "is_inspected": True}
    inspector = {"on": True, "client": "zed", "seconds_left": 90, "kept": 1}
    status |= {"recent": [row], "warnings": ["Restart it."], "inspector": inspector}
    page = signed_in(bridge, "requests")
    page.route("**/api/status", lambda route: route.fulfill(json=status))
    expect(page.locator("#recent")).to_contain_text("Jun 2020")
    page.locator("#recent button").click()
    expect(page.locator("#recent ul")).to_have_text("<b>Cut")
    expect(page.locator("#recent a")).to_have_attribute("href", f"#inspector/{row['request_id']}")
    expect(page.locator("#warnings")).to_have_text("Restart it.")
    expect(page.locator("#inspector-notice")).to_contain_text("zed")


def test_refusals_fold_into_one_row_for_each_cause(signed_in, bridge):
    real = bridge.chat().headers["x-request-id"]
    bridge.anonymous("POST", CHAT, {"authorization": "Bearer wrong"}, json=chat_body())
    for _ in range(104):
        last = bridge.anonymous("POST", CHAT, json=chat_body())
    assert last.status_code == 429
    page = signed_in(bridge, "requests")
    rows = ["rate_limit_exceeded \xd7 5", "missing_auth_header \xd7 99", "invalid_token"]
    for index, outcome in enumerate(rows):
        expect(page.locator("#recent button").nth(index)).to_have_text(outcome)
    expect(page.locator("#recent tbody").nth(3)).to_have_attribute("data-key", real)
    press(page, "Sign out")
    page.get_by_label("Token", exact=True).fill("wrong")
    press(page, "Sign in")
    expect(page.locator("#notice")).to_contain_text("token is wrong")
