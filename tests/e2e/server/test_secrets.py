"""Canaries: no secret and no conversation where it does not belong."""

import stat

from tests.standin.loopback import Cut, Reply
from tests.standin.replies import refusal
from tests.support.bridge import CHAT, GEMINI_KEY, TOKEN, URL_KEY, chat_body, eventually
from tests.support.samples import tool
from tests.support.systems import ON_WINDOWS
from tests.support.upstream import Hold, calls, function_call, says, text, thought

PROMPT, ANSWER, STRANGER = "canary-prompt-71c2", "canary-answer-93ab", "canary-other-55ef"
SECRETS = (TOKEN, URL_KEY, GEMINI_KEY)


def test_canaries(new_bridge, upstream):
    bridge = new_bridge(AWS_SECRET_ACCESS_KEY=STRANGER).start()
    upstream.reply(
        says(thought(ANSWER), ANSWER),
        calls(function_call("weather", city=ANSWER)),
        refusal(400, f"Bad text {PROMPT}"),
        Reply([text(ANSWER), Cut()]),  # and so tried again
        refusal(403, f"The key {GEMINI_KEY} is suspended."),
    )
    keyed = f"/k/{URL_KEY}"
    responses = [
        bridge.anonymous("POST", keyed + CHAT, json=chat_body(PROMPT)),
        *(bridge.chat(PROMPT, tools=[tool()]) for _ in range(4)),
        bridge.chat(model=f"{PROMPT}!"),
        bridge.chat(temperature=PROMPT),
        bridge.http.post(CHAT, content=f'{{"{PROMPT}'),
        bridge.anonymous("GET", f"{keyed}/{PROMPT}?key={TOKEN}"),
        bridge.anonymous("GET", f"{keyed}x/api/tags", {"authorization": f"Bearer {TOKEN}x"}),
        *map(bridge.http.get, ("/metrics", "/ready", "/ui/api/status")),
    ]
    assert ANSWER in responses[0].text
    for response in responses:
        assert not any(secret in f"{response.headers}{response.text}" for secret in SECRETS)
    bridge.raw(f"GET {keyed}/{PROMPT} HTTP/1.1\r\n{TOKEN}\r\n\r\n".encode())

    upstream.reply(says(ANSWER, Hold()))
    with bridge.stream(PROMPT) as response:
        assert any(ANSWER in line for line in response.iter_lines())
    bridge.wait_until_idle()

    for child in bridge.children():
        visible = f"{child.environ()}{child.cmdline()}"
        assert not any(secret in visible for secret in (TOKEN, URL_KEY, STRANGER))
    eventually((bridge.state / "usage.sqlite3").exists)
    assert len(bridge.logs()) > len(responses)
    assert bridge.files_holding(PROMPT, ANSWER, *SECRETS) == []
    for path in (bridge.state, *bridge.state.rglob("*"), *bridge.tmp.iterdir()):
        assert ON_WINDOWS or not stat.S_IMODE(path.stat().st_mode) & 0o077, path
    assert not list((bridge.folder / "home").iterdir())


def test_a_conversation_is_never_on_disk(cli_bridge, upstream):
    upstream.reply(says(ANSWER, Hold()))
    with cli_bridge.stream(PROMPT) as response:
        lines = response.iter_lines()
        assert any(ANSWER in line for line in lines)
        assert cli_bridge.files_holding(PROMPT, ANSWER) == []
