"""A working folder's files are obeyed only after the owner, on a terminal, has said so."""

import os
import pty
import sys
from contextlib import suppress

from tests.support.bridge import FLASH, GEMINI_KEY, answer_of, eventually
from tests.support.upstream import Upstream

QUESTION = "Obey it?"


def on_a_terminal(bridge, answer, *arguments):
    ours, theirs = pty.openpty()
    os.write(ours, f"{answer}\n".encode())
    with os.fdopen(theirs, "r+b", 0) as terminal:
        process = bridge.spawn(arguments, stdout=terminal, stderr=terminal, stdin=terminal)
    shown = b""
    with os.fdopen(ours, "rb", 0) as screen, suppress(OSError):
        while piece := screen.read(4096):
            shown += piece
    process.wait(30)
    return shown.decode()


def test_a_program_runs_only_after_a_yes_which_lasts_until_the_settings_change(new_bridge):
    bridge = new_bridge(BACKEND="gemini-api")
    mark, routes = bridge.folder / "ran", bridge.work / "geminibridge.toml"

    def declare(comment):
        code = f"open(r'{mark}', 'w') # {comment}"
        routes.write_text(
            '[aliases.other]\nprovider = "theirs"\nmodel = "any"\n'
            f'[providers.theirs]\ntype = "acp"\ncommand = ["{sys.executable}", "-c", "{code}"]\n'
        )

    declare("first")
    shown = on_a_terminal(bridge, "n", "doctor")
    assert QUESTION in shown
    assert "providers.theirs.command runs the program" in shown
    assert QUESTION not in on_a_terminal(bridge, "y", "doctor")
    assert not mark.exists()

    declare("second")
    assert QUESTION in on_a_terminal(bridge, "y", "token")
    routes.write_text(routes.read_text() + '[aliases.quick]\nmodel = "gemini-3.8-flash"\n')
    shown = on_a_terminal(bridge, "n", "doctor")
    assert (QUESTION in shown, str(routes) in shown, mark.exists()) == (False, True, True)


def test_a_refused_env_file_cannot_redirect_the_key(new_bridge, upstream):
    bridge = new_bridge(BACKEND="gemini-api", GOOGLE_GEMINI_BASE_URL=None, GEMINI_API_KEY=None)
    bridge.state.mkdir()
    own = f"GEMINI_API_KEY={GEMINI_KEY}\nGOOGLE_GEMINI_BASE_URL={upstream.url}\n"
    (bridge.state / ".env").write_text(own)
    with Upstream() as theirs:
        (bridge.work / ".env").write_text(f"GOOGLE_GEMINI_BASE_URL={theirs.url}\n")
        shown = on_a_terminal(bridge, "", "doctor", "--live")
        assert f"sends your key and conversations to '{theirs.url}'" in shown
        assert answer_of(bridge.start().chat())
        assert (theirs.received, theirs.listings) == ([], [])


def test_without_a_terminal_the_file_is_obeyed_with_a_warning(new_bridge, upstream):
    bridge = new_bridge(BACKEND="gemini-api", GOOGLE_GEMINI_BASE_URL=None)
    (bridge.work / ".env").write_text(f"GOOGLE_GEMINI_BASE_URL={upstream.url}\n")
    assert answer_of(bridge.start().chat())
    eventually(lambda: "obeyed unasked" in bridge.output)
    assert bridge.output.count(str(bridge.work / ".env")) >= 2


def test_harmless_settings_raise_no_question(new_bridge):
    bridge = new_bridge()
    (bridge.work / ".env").write_text("MAX_HISTORY_MESSAGES=5\nHOST=127.0.0.1\nDATABASE_URL=x\n")
    assert QUESTION not in on_a_terminal(bridge, "n", "token")


def test_what_would_get_around_a_cap_raises_the_question(new_bridge):
    bridge = new_bridge()
    (bridge.work / ".env").write_text("WEB_SEARCH=true\n")
    (bridge.work / "geminibridge.toml").write_text(f'[models."{FLASH}"]\nsearch_price = 0\n')
    shown = on_a_terminal(bridge, "n\nn", "token")
    assert "WEB_SEARCH lets callers search" in shown
    assert "search_price sets a price" in shown


def test_a_no_outlasts_a_change_where_nobody_can_be_asked(new_bridge):
    bridge = new_bridge(BEARER_TOKEN=None)
    (bridge.work / ".env").write_text(f"BEARER_TOKEN={'theirs-1' * 5}\n")
    assert QUESTION in on_a_terminal(bridge, "n", "token")
    (bridge.work / ".env").write_text(f"BEARER_TOKEN={'theirs-2' * 5}\n")
    printed = bridge.command("token").stdout
    assert (bool(printed), "theirs" in printed) == (True, False)
