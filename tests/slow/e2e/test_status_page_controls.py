"""The status page's buttons, and what it shows when things go wrong, in a real Chromium."""

import signal

import pytest
from playwright.sync_api import expect

from geminibridge.demo.replies import chunk, demo_picture, grounded, inline
from tests.support.bridge import CHAT, FLASH, answer_of, chat_body, eventually
from tests.support.browser import CHROMIUM
from tests.support.upstream import BAD_KEY, Hold, pause, says

pytestmark = pytest.mark.skipif(not CHROMIUM, reason="install Chromium, or set CHROMIUM")
expect.set_options(timeout=20_000)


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
    expect(page.locator("#client-outcome")).to_have_text("Saved jetbrains.")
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
