"""The status page's buttons, and what it shows when things go wrong, in a real Chromium."""

import json
import re
import signal

import pytest
from playwright.sync_api import expect

from geminibridge.demo import demo_picture
from geminibridge.state.client_tokens import ClientTokens, secret_id
from geminibridge.system.files import locked
from tests.standin.replies import chunk, grounded, inline
from tests.support.bridge import CHAT, FLASH, OLDER_FLASH, answer_of, chat_body, eventually
from tests.support.browser import CHROMIUM, press
from tests.support.upstream import BAD_KEY, Hold, over_quota, pause, says

pytestmark = pytest.mark.skipif(not CHROMIUM, reason="install Chromium, or set CHROMIUM")


def test_stop_stops_and_nothing_else_does(signed_in, direct_bridge, upstream):
    bridge = direct_bridge()
    page = signed_in(bridge)
    upstream.reply(says("Half", Hold()))
    page.locator("#prompt").fill("Hi")
    page.keyboard.press("Control+Enter")
    expect(page.locator("#answer")).to_have_text("Half")
    expect(page.locator("#answer")).to_be_in_viewport()
    page.keyboard.press("Control+Enter")
    assert bridge.queue["active_requests"] == 1
    page.locator("#prompt").clear()
    page.locator("#stop").dblclick()
    bridge.wait_until_idle()
    expect(page.locator("#answer")).to_have_text("Half\n[Stopped]")
    assert len(upstream.received) == 1
    page.get_by_role("link", name="Requests").click()
    expect(page.locator("#recent tbody").first).to_contain_text("cancelled")
    assert page.evaluate("document.documentElement.scrollWidth") <= 375


def test_a_silent_bridge_is_seen_from_anywhere_and_a_restart_keeps_the_past(
    signed_in, direct_bridge, upstream
):
    bridge = direct_bridge(RATE_LIMIT_MAX_REQUESTS=2)
    page = signed_in(bridge, "overview")
    for _ in range(30):
        bridge.http.get("/ui/api/status")
    assert bridge.http.get("/api/tags").status_code == 200
    upstream.reply(says("Quick"), says(pause(1), "Slow"))
    waits = [bridge.log_of(bridge.chat())["first_output_ms"] for _ in range(2)]
    expect(page.locator("#latency")).to_contain_text("over the last 2")
    median = page.locator("#latency p").inner_text().split()[1]
    assert float(median) == pytest.approx(sum(waits) / 2, abs=2)
    page.locator("#latency summary").press("Enter")
    expect(page.locator("#latency details")).to_contain_text(" s")

    page.locator("#cost").scroll_into_view_if_needed()
    bridge.process.send_signal(signal.SIGSTOP)
    try:
        expect(page.locator("#readiness")).to_have_text("No answer")
        expect(page.locator("#readiness")).to_be_in_viewport()
        expect(page.locator("#workers")).to_contain_text("Unknown")
    finally:
        bridge.process.send_signal(signal.SIGCONT)
    bridge.stop()
    (bridge.state / "geminibridge.toml").write_text(f'[aliases.quick]\nmodel = "{FLASH}"\n')
    bridge.start("--port", str(bridge.port))
    page.get_by_role("link", name="Try it").click()
    expect(page.locator("#model")).to_contain_text("quick")
    page.get_by_role("link", name="Requests").click()
    expect(page.locator("#recent tbody")).to_have_count(2)

    upstream.always = BAD_KEY
    bridge.chat()
    expect(page.locator("#notice")).to_contain_text("GEMINI_API_KEY")
    assert "`" not in page.locator("#notice").inner_text()


def test_jetbrains_is_connected_field_by_field_and_its_client_managed(signed_in, direct_bridge):
    bridge = direct_bridge(URL_KEY=None)
    page = signed_in(bridge, "clients")
    title = page.locator("#tool option", has_text="JetBrains").first.inner_text()
    page.locator("#tool").select_option(label=title)
    instruction = page.locator("#where").inner_text()
    page.get_by_role("button", name="Copy URL").click()
    expect(page.locator("#copied")).to_contain_text("Copied")
    address = page.evaluate("navigator.clipboard.readText()")
    assert answer_of(bridge.anonymous("POST", address + CHAT, json=chat_body()))
    assert address not in page.content()
    expect(page.locator("#where")).to_have_text(instruction)

    page.get_by_role("button", name="Edit jetbrains").click()
    page.keyboard.type("0\n")
    expect(page.locator("#client-outcome")).to_have_text("Saved jetbrains: $0.00 a day, any model.")
    assert bridge.anonymous("POST", address + CHAT, json=chat_body()).status_code == 429
    page.on("dialog", lambda dialog: dialog.accept())
    page.get_by_role("button", name="Revoke jetbrains").click()
    eventually(lambda: bridge.anonymous("GET", f"{address}/api/tags").status_code == 401)


def test_the_prompt_box_shows_sources_and_pictures_safely(signed_in, direct_bridge, upstream):
    page = signed_in(direct_bridge())
    title, drawn = "<b>Title</b>", inline("image/png", demo_picture())
    source = grounded("Look", "Look", "https://example.com/", title)
    upstream.reply(says("Look", chunk(drawn, inline("image/svg+xml", b"<svg/>")), source))
    page.locator("#prompt").fill("Hi")
    page.locator("#send").click()
    expect(page.get_by_role("link", name=title)).to_have_attribute("href", "https://example.com/")
    expect(page.locator("#answer img")).to_have_js_property("naturalWidth", 400)
    expect(page.locator("#answer")).to_contain_text("does not show")


def tokens_of(bridge):
    return ClientTokens(bridge.state / "clients.json")


def test_a_cap_and_a_model_are_checked_and_saved(signed_in, direct_bridge):
    tokens = tokens_of(bridge := direct_bridge())
    tokens.add("aider", daily_usd=7)
    page = signed_in(bridge, "clients")
    expect(page.locator(":focus")).to_have_text("Clients")
    outcome, model = page.locator("#client-outcome"), page.locator("[name=model]")
    press(page, "Edit aider")
    model.fill(OLDER_FLASH)
    press(page, "Save")
    expect(outcome).to_have_text(f"Saved aider: $7.00 a day, {OLDER_FLASH}.")
    saved = tokens.named("aider")
    assert (saved.daily_usd, saved.model, saved.whole_history) == (7, OLDER_FLASH, None)

    press(page, "Edit aider")
    page.get_by_label("USD a day").fill("0,50")
    press(page, "Save")
    expect(outcome).to_contain_text("no comma")
    page.get_by_label("USD a day").fill("0.50 USD")
    model.fill("nonsense")
    press(page, "Save")
    expect(outcome).to_contain_text("no model")
    assert tokens.named("aider") == saved
    model.clear()
    press(page, "Save")
    expect(outcome).to_have_text("Saved aider: $0.50 a day, any model.")


def test_a_client_is_put_on_the_flex_tier(signed_in, direct_bridge, upstream):
    secret = tokens_of(bridge := direct_bridge()).add("nightly")
    page = signed_in(bridge, "clients")
    press(page, "Edit nightly")
    page.get_by_label("Flex tier").check()
    press(page, "Save")
    expect(page.locator("#client-outcome")).to_contain_text("on the Flex tier")
    bridge.http.post(CHAT, json=chat_body(), headers={"authorization": f"Bearer {secret}"})
    assert upstream.body["serviceTier"] == "flex"
    press(page, "Edit nightly")
    expect(page.get_by_label("Flex tier")).to_be_checked()


def test_a_replaced_token_keeps_the_cap_and_a_dead_one_is_not_offered(signed_in, direct_bridge):
    tokens = tokens_of(bridge := direct_bridge())
    leaked = tokens.add("zed", daily_usd=0, model=FLASH)
    tokens.add("scraper", is_monitor=True)
    bridge.command("connect", "aider")
    page = signed_in(bridge, "clients")
    expect(page.locator("#secrets tr", has_text="aider")).to_contain_text("never")
    expect(page.get_by_role("button", name="Edit scraper")).to_have_count(0)
    page.on("dialog", lambda dialog: dialog.accept())
    press(page, f"Replace the token {secret_id(leaked)}")
    expect(page.locator("#client-outcome")).to_contain_text(f"$0.00 a day, {FLASH}")
    new = re.search("gb-[0-9a-f]+", page.locator("#new-tokens code").inner_text())[0]
    for secret, status in ((leaked, 401), (new, 429)):
        signed = {"authorization": f"Bearer {secret}"}
        assert bridge.anonymous("POST", CHAT, signed, json=chat_body()).status_code == status
    press(page, f"End the token {secret_id(new)}")
    expect(page.locator("#new-tokens")).to_be_empty()
    assert tokens.named("zed").daily_usd == 0
    press(page, "Revoke zed")
    expect(page.locator("#clients")).not_to_contain_text("zed")
    expect(page.locator("#clients-title")).to_be_focused()


def test_a_slow_add_still_shows_its_token(signed_in, direct_bridge):
    page = signed_in(bridge := direct_bridge(), "clients")
    page.get_by_label("Name").fill("late")
    with locked(bridge.state / "clients.json"):
        press(page, "Add")
        page.wait_for_timeout(4300)  # longer than a reading may take
    expect(page.locator("#new-tokens")).to_contain_text("gb-")


def test_the_page_and_the_commands_agree_on_who_spent_what(signed_in, direct_bridge):
    tokens_of(bridge := direct_bridge()).add("zed")
    body = chat_body(model="gemini-9.9-unheard")
    assert answer_of(bridge.http.post(CHAT, json=body, headers={"user-agent": "zed"}))
    rows = signed_in(bridge, "clients").locator("#clients tr")
    expect(rows.filter(has_text="owner")).to_contain_text("+ unpriced")
    expect(rows.filter(has_text="Total")).to_contain_text("+ unpriced")
    expect(rows.filter(has_text="zed")).not_to_contain_text("unpriced")
    bridge.stop()
    assert bridge.command("client", "list").stdout.count("+ unpriced") == 4
    usage = json.loads(bridge.command("usage", "--by", "client", "--json").stdout)
    assert [row["client"] for row in usage] == ["(owner)"]


def test_a_wait_a_fallback_and_a_block_are_named(signed_in, direct_bridge, upstream):
    page = signed_in(direct_bridge(FALLBACK_MODELS=OLDER_FLASH))
    hold, spent = Hold(), over_quota(quota="GenerateRequestsPerDayPerProjectPerModel")
    upstream.reply(spent, says(hold, "Hi"), says("No", finish="SAFETY"))
    page.locator("#prompt").fill("Hi")
    press(page, "Send")
    assert "Waiting" in page.evaluate("getComputedStyle(answer, '::before').content")
    hold.release()
    expect(page.locator("#fallback")).to_contain_text(f"{OLDER_FLASH} answered, because {FLASH}")
    expect(page.locator("#fallback")).to_be_in_viewport(ratio=1)
    press(page, "Send")
    page.get_by_role("link", name="Requests").click()
    expect(page.locator("#recent button")).to_have_text(["blocked", "ok"])
    expect(page.locator("#recent tbody").first).to_contain_text("content filter")
    expect(page.locator("#recent tbody").last).to_contain_text("so the fallback")


def test_a_running_request_has_no_cost_yet_and_its_report_follows(
    signed_in, direct_bridge, upstream
):
    page = signed_in(bridge := direct_bridge(), "inspector")
    press(page, "Turn on")
    expect(page.locator("#inspector-hint")).to_have_text("Waiting for a request.")
    upstream.reply(says("Half", hold := Hold()))
    call = {"id": "mine", "type": "function", "function": {"name": "look", "arguments": "{}"}}
    messages = [
        {"role": "user", "content": "Hi"},
        {"role": "assistant", "tool_calls": [call]},
        {"role": "tool", "tool_call_id": "mine", "content": "Seen"},
    ]
    with bridge.begin(chat_body(model="gpt-4o", messages=messages)):
        page.get_by_role("link", name="Requests").click()
        expect(page.locator("#recent button")).to_have_text("running")
        expect(page.locator("#recent [data-heading=Cost]")).to_be_empty()
        page.get_by_role("link", name="Inspect", exact=True).click()
        expect(page.locator("#inspector-hint")).to_contain_text("still running")
        hold.release()
        for change in ("name was mapped", "were rewritten", "signature was added"):
            expect(page.locator("#report")).to_contain_text(change)
