"""The owner is told of each event once, by a real program."""

import json
import shlex
import sys

import pytest

from tests.e2e.server.test_client_tokens import A_DOLLAR, PRICES
from tests.standin.replies import refusal
from tests.support.bridge import FLASH, GEMINI_KEY, OLDER_FLASH, eventually
from tests.support.upstream import BAD_KEY, over_quota, says

RECORDER = """
import json, os, sys
with open(sys.argv[1], "a") as file:
    print(json.dumps(json.load(sys.stdin) | {"argv": sys.argv[2:], "env": str(os.environ)}), file=file)
"""  # noqa: E501
PROMPT = "a private prompt"


def command_for(script, source, *arguments):
    script.write_text(source)
    return shlex.join([sys.executable.replace("\\", "/"), script.as_posix(), *arguments])


@pytest.fixture
def told(tmp_path):
    (file := tmp_path / "told.jsonl").touch()
    yield lambda: [json.loads(line) for line in file.read_text().split("\n")[:-1]]
    assert [secret for secret in (PROMPT, GEMINI_KEY) if secret in file.read_text()] == []


@pytest.fixture
def start(new_bridge, upstream, tmp_path):
    def start(**settings):
        file = (tmp_path / "told.jsonl").as_posix()
        command = command_for(tmp_path / "record.py", RECORDER, file, "$HOME;")
        bridge = new_bridge(**{"BACKEND": "gemini-api", "NOTIFY_COMMAND": command, **settings})
        bridge.own("geminibridge.toml").write_text(PRICES)
        upstream.always = lambda _: says("Hi", **A_DOLLAR)
        return bridge.start()

    return start


def events(told):
    return [notice["event"] for notice in told()]


def test_a_cap_is_told_at_80_percent_and_when_spent_and_not_again_after_a_restart(start, told):
    bridge = start(DAILY_BUDGET_USD=10)
    for _ in range(8):
        bridge.chat(PROMPT)
    [notice] = eventually(told)
    assert (notice["cap"], notice["cap_usd"], round(notice["spent_usd"])) == (
        "DAILY_BUDGET_USD",
        10,
        8,
    )
    assert notice["argv"] == ["$HOME;"]
    bridge.stop()
    bridge.start()
    assert [bridge.chat(PROMPT).status_code for _ in range(4)] == [200, 200, 429, 429]
    bridge.stop()  # at once, as a launch's bridge does
    assert events(told) == ["cap_nearly_spent", "cap_spent"]


@pytest.mark.parametrize(("cap", "expected"), [(None, ["costly_day"]), (500, [])])
def test_a_day_over_ten_dollars_is_told_only_without_a_cap(start, told, cap, expected):
    bridge = start(MONTHLY_BUDGET_USD=cap)
    for _ in range(13):
        bridge.chat(PROMPT)
    bridge.stop()
    assert events(told) == expected


def test_a_cap_that_is_lowered_below_the_spending_is_told_at_its_first_refusal(start, told):
    bridge = start()
    bridge.chat(PROMPT)
    bridge.edit_settings("DAILY_BUDGET_USD=0.5")
    assert bridge.chat(PROMPT).status_code == 429
    eventually(lambda: events(told) == ["cap_spent"])


def test_the_command_is_never_shown_and_doctor_finds_a_missing_program(start):
    bridge = start(NOTIFY_COMMAND="no-such-program https://push.example/private-topic")
    report = bridge.command("doctor").stdout
    assert "NOTIFY_COMMAND names a program that is not on" in report
    assert "private-topic" not in report + bridge.command("config", "list").stdout


def test_a_step_down_and_a_refused_key(start, told, upstream):
    bridge = start()
    spent = over_quota(7200, "GenerateRequestsPerDayPerProjectPerModel-FreeTier")
    upstream.always = lambda received: spent if FLASH in received.target else says("Hi")
    assert [bridge.chat(PROMPT).status_code for _ in range(3)] == [200] * 3
    [notice] = eventually(told)
    assert notice["message"].startswith(f"{FLASH} is out for the day, so {notice['model']} answers")
    upstream.always = BAD_KEY
    assert [bridge.chat(PROMPT).status_code for _ in range(3)] == [500] * 3
    bridge.stop()
    assert events(told) == ["step_down", "key_refused"]
    assert told()[1]["key"] == "GEMINI_API_KEY"


def test_an_outage_and_its_end_and_watching_sends_nothing(start, told, upstream):
    bridge = start()
    upstream.always = refusal(500, f"Internal error near '{PROMPT}'.")
    assert [bridge.chat(PROMPT).status_code for _ in range(3)] == [500] * 3
    eventually(lambda: events(told) == ["outage"])
    assert all(PROMPT.encode() in received.raw for received in upstream.received)
    upstream.always = says("Hi")
    assert bridge.chat(PROMPT, model=OLDER_FLASH).is_success  # which says nothing of the other
    bridge.stop()
    assert events(told) == ["outage"]
    assert bridge.start().chat(PROMPT).is_success
    eventually(lambda: events(told) == ["outage", "outage_ended"])


def test_a_notifier_that_hangs_holds_up_no_request_and_is_killed(start, tmp_path):
    hangs = command_for(tmp_path / "hang.py", "import time; time.sleep(600)")
    bridge = start(NOTIFY_COMMAND=hangs, DAILY_BUDGET_USD=1.2)
    bridge.chat()
    [notifier, *_] = eventually(bridge.children)
    assert bridge.chat().is_success
    assert notifier.is_running()
    [failure, *_] = eventually(lambda: bridge.logs("notify_command_failed"))
    assert failure["reason"] == "NOTIFY_COMMAND did not end within 10 seconds."
    eventually(lambda: not notifier.is_running())
