"""Changing clients and their tokens, on the page and on the command line."""

import re
import shutil

import pytest
from playwright.sync_api import expect

from geminibridge.state.client_tokens import ClientTokens
from tests.support.bridge import FLASH, OLDER_FLASH, TOKEN
from tests.support.browser import CHROMIUM, clipboard, press

needs_chromium = pytest.mark.skipif(not CHROMIUM, reason="install Chromium, or set CHROMIUM")


@pytest.fixture
def bridge(direct_bridge):
    return direct_bridge()


@pytest.fixture
def tokens(bridge):
    return ClientTokens(bridge.state / "clients.json")


@pytest.fixture
def open_clients(signed_in, bridge):
    def open_page():
        page = signed_in(bridge, "clients")
        page.on("dialog", lambda dialog: dialog.accept())
        return page, page.locator("#client-outcome")

    return open_page


def opens(bridge, secret):
    return bridge.anonymous("GET", "/v1/models", {"authorization": f"Bearer {secret}"}).is_success


def token_in(text):
    return re.search("gb-[0-9a-f]{48}", text)[0]


@needs_chromium
def test_a_save_keeps_changes_made_elsewhere_and_tells_of_a_clash(open_clients, bridge, tokens):
    tokens.add("zed", daily_usd=1)
    page, outcome = open_clients()
    press(page, "Edit zed")
    changes = ["--monthly-usd", "9", "--model", OLDER_FLASH, "--tier", "flex", "--no-whole-history"]
    assert bridge.command("client", "set", "zed", *changes).returncode == 0
    page.get_by_label("USD a day").fill("2")
    press(page, "Save")
    expect(outcome).to_contain_text("Saved zed: $2.00 a day and $9.00 a month")
    zed = tokens.named("zed")
    assert (zed.model, zed.tier, zed.whole_history) == (OLDER_FLASH, "flex", False)

    press(page, "Edit zed")
    tokens.change("zed", monthly_usd=3)
    page.get_by_label("USD a day").fill("5 USD")
    page.get_by_label("USD a month").fill("50")
    press(page, "Save")
    expect(outcome).to_contain_text("a change elsewhere has set USD a month to 3")
    assert (tokens.named("zed").daily_usd, tokens.named("zed").monthly_usd) == (2, 3)
    press(page, "Save")
    expect(outcome).to_contain_text("Saved zed: $5.00 a day and $50.00 a month")

    press(page, "Edit zed")
    page.get_by_label("USD a day").fill("five")
    press(page, "Save")
    expect(outcome).to_have_text("USD a day must be a plain number, such as 5 or 0.50.")


@needs_chromium
def test_all_clashes_are_told_at_once_and_a_first_value_can_be_put_back(open_clients, tokens):
    tokens.add("zed", daily_usd=1, monthly_usd=10)
    page, outcome = open_clients()
    press(page, "Edit zed")
    tokens.change("zed", daily_usd=2, monthly_usd=20)
    page.get_by_label("USD a day").fill("3")
    page.get_by_label("USD a month").fill("no cap")
    press(page, "Save")
    expect(outcome).to_contain_text("USD a day to 2.0 and USD a month to 20")
    page.get_by_label("USD a day").fill("1")
    press(page, "Save")
    expect(outcome).to_contain_text("Saved zed: $1.00 a day, any model")


@needs_chromium
def test_a_new_token_is_shown_though_its_files_cannot_be_written(open_clients, bridge, tokens):
    assert bridge.command("connect", "codex").returncode == 0
    (folder,) = (bridge.state / "tools").glob("codex-*")
    shutil.rmtree(folder)
    folder.write_text("in the way")
    replaced = bridge.command("client", "token", "codex", "--replace")
    assert (replaced.returncode, "Cannot write" in replaced.stderr) == (1, True)
    assert opens(bridge, token_in(replaced.stdout))
    page, _ = open_clients()
    press(page, "Replace tokens codex")
    expect(page.locator("#new-tokens")).to_contain_text("Cannot write")
    assert opens(bridge, token_in(page.locator("#new-tokens").inner_text()))


def test_new_settings_name_the_model_that_is_asked_for_and_nothing_of_a_pin(bridge, tokens):
    tokens.change("claude-code", model=f"gemini-api/{OLDER_FLASH}")
    pinned = bridge.command("client", "token", "claude")
    assert "gemini-api/" not in pinned.stdout
    assert "add --model" in pinned.stderr
    assert OLDER_FLASH in bridge.command("client", "token", "claude", "--model", OLDER_FLASH).stdout


@needs_chromium
def test_the_page_ends_a_leaked_token_by_itself_or_replaces_all(open_clients, bridge, tokens):
    leaked, second, third = (tokens.add("job", or_another_secret=True) for _ in range(3))
    page, outcome = open_clients()
    expect(page.locator("#secrets")).to_contain_text(f"gb-…{leaked[-4:]}")
    for pasted, words in (
        (f" {bridge.url}/k/{leaked}/v1", "Its 2 other tokens still work"),
        (leaked, "ended already"),
        (TOKEN, "token --rotate --url-key"),
        (f"{second} {third}", "holds 2 tokens"),
        (second[:-1], "only part of a token"),
    ):
        page.get_by_label("A token that has leaked").fill(pasted)
        press(page, "End it")
        expect(outcome).to_contain_text(words)
    assert [opens(bridge, secret) for secret in (leaked, second, third)] == [False, True, True]
    press(page, "Replace tokens job")
    expect(outcome).to_contain_text("Replaced every token")
    new = page.locator("#new-tokens code").inner_text()
    assert [opens(bridge, secret) for secret in (second, third, new)] == [False, False, True]
    assert not bridge.files_holding(leaked, new)


def test_commands_end_a_leaked_token_by_itself_or_replace_all(bridge, tokens):
    leaked, kept = (tokens.add("job", or_another_secret=True) for _ in range(2))
    other = tokens.add("other")
    wrong = bridge.command("client", "revoke", "job", "--secret", other)
    assert (wrong.returncode, "the client other's" in wrong.stderr) == (1, True)
    ended = bridge.command("client", "revoke", "job", "--secret", leaked)
    assert "still has 1 other token" in ended.stderr
    assert leaked not in ended.stderr + ended.stdout
    assert [opens(bridge, secret) for secret in (leaked, kept, other)] == [False, True, True]
    new = bridge.command("client", "token", "job", "--replace").stdout.strip()
    assert [opens(bridge, secret) for secret in (kept, new, other)] == [False, True, True]


@pytest.mark.parametrize("typed", ["gemini-3.8-flsh", "gemini-3.8-flashh", "gemni-3.8-flash"])
def test_a_command_refuses_a_mistyped_model_with_a_guess(new_bridge, typed):
    refused = new_bridge().command("client", "set", "zed", "--model", typed)
    assert (refused.returncode, f"Did you mean {FLASH}?" in refused.stderr) == (1, True)


def test_a_model_that_the_owner_has_declared_may_be_pinned(new_bridge):
    bridge = new_bridge(PRO_MODEL="gemini-9-pro")
    bridge.own("geminibridge.toml").write_text('[models."gemini-9-flash"]\ncontext_tokens = 9000\n')
    for model in ("gemini-9-flash", "gemini-9-pro", "gpt-4o", f"gemini-api/{FLASH}"):
        assert bridge.command("client", "set", "zed", "--model", model).returncode == 0


@needs_chromium
def test_the_page_refuses_a_mistyped_model_with_a_guess(open_clients, tokens):
    tokens.add("zed")
    page, outcome = open_clients()
    press(page, "Edit zed")
    page.locator("[name=model]").fill("gemini-3.8-flsh")
    press(page, "Save")
    expect(outcome).to_contain_text(f"Did you mean {FLASH}?")
    assert tokens.named("zed").model is None


@needs_chromium
def test_a_client_with_no_token_gets_another_and_keeps_its_cap(open_clients, bridge, tokens):
    only = tokens.add("job", daily_usd=2)
    before = tokens.named("job")
    assert "client token job" in bridge.command("client", "revoke", "job", "--secret", only).stderr
    page, outcome = open_clients()
    press(page, "New token job")
    expect(outcome).to_contain_text("$2.00 a day")
    assert opens(bridge, page.locator("#new-tokens code").inner_text())
    assert opens(bridge, bridge.command("client", "token", "job").stdout.strip())
    assert tokens.named("job").id == before.id  # by which its spending is kept


@needs_chromium
def test_settings_do_not_name_a_pinned_model(open_clients, bridge, tokens, upstream):
    tokens.change("claude-code", model=OLDER_FLASH)
    printed = bridge.command("connect", "claude").stdout
    page, _ = open_clients()
    page.locator("#tool").select_option(label="Claude Code")
    page.locator("#copy").click()
    expect(page.locator("#copied")).to_contain_text("Copied")
    for settings in (printed, clipboard(page)):
        model = re.search(r"ANTHROPIC_MODEL\W+([\w.-]+)", settings)[1]
        body = {"model": model, "max_tokens": 9, "messages": [{"role": "user", "content": "Hi"}]}
        for pinned, answering in ((OLDER_FLASH, OLDER_FLASH), (None, FLASH)):
            tokens.change("claude-code", model=pinned)
            bridge.anonymous("POST", "/v1/messages", {"x-api-key": token_in(settings)}, json=body)
            assert f"/{answering}:" in upstream.last.target


@needs_chromium
def test_replacing_a_tools_token_gives_its_settings(open_clients, bridge, tokens):
    old = token_in(bridge.command("connect", "ollama").stdout)
    page, outcome = open_clients()
    press(page, f"Replace the token {tokens.named('ollama').secrets[0].id}")
    press(page, "Copy the settings of ollama")
    expect(outcome).to_contain_text("Copied")
    settings = clipboard(page)
    assert f"{bridge.url}/k/{token_in(settings)}" in settings
    assert (opens(bridge, old), opens(bridge, token_in(settings))) == (False, True)
    page.locator("#tool").select_option(label="The ollama command and Ollama SDKs")
    page.locator("#copy").click()
    expect(page.locator("#copied")).to_contain_text("Copied")
    assert (clipboard(page), len(tokens.named("ollama").secrets)) == (settings, 1)

    printed = bridge.command("client", "token", "ollama", "--replace").stdout
    assert f"{bridge.url}/k/{token_in(printed)}" in printed
    assert not opens(bridge, token_in(settings))
