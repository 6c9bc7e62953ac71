"""Metrics, usage records and the commands that look after a bridge."""

import csv
import json
import plistlib
import re
import socket
import sqlite3
from contextlib import closing
from xml.etree import ElementTree

import pytest
from prometheus_client.parser import text_string_to_metric_families

from geminibridge import tools
from tests.standin.implicit_cache import with_implicit_cache
from tests.standin.replies import demo_answer, refusal
from tests.support.bridge import CHAT, FLASH, GEMINI_KEY, TOKEN, chat_body
from tests.support.systems import ON_WINDOWS, UNDER_WINE
from tests.support.upstream import copying_placeholders, says

LITE = "gemini-3.5-flash-lite"


def test_metrics_count_and_callers_cannot_make_labels(direct_bridge, upstream):
    bridge = direct_bridge()
    bridge.http.post("/api/chat", json=chat_body())
    for number in range(5):
        bridge.chat(model=f"gemini-made-up-{number}")
        bridge.chat(model=f"made-up-{number}")
        bridge.http.get(f"/made-up-{number}")
    exposed = bridge.http.get("/metrics").text
    values = {
        (sample.name.removeprefix("geminibridge_"), *sorted(sample.labels.values())): sample.value
        for family in text_string_to_metric_families(exposed)
        for sample in family.samples
    }
    assert "made-up" not in exposed
    assert values["requests_total", FLASH, "ok", "ollama"] == 1
    assert values["requests_total", "ok", "openai", "other"] == 5
    assert values["requests_total", "model_not_found", "none", "openai"] == 5
    assert values["tokens_total", FLASH, "input"] == 7
    assert values["first_output_seconds_count", FLASH] == 1
    assert (values["queue_wait_seconds_count",], values["queue_depth",]) == (6, 0)


def test_every_generation_is_recorded_with_its_cost(direct_bridge, upstream):
    bridge = direct_bridge(FLASH_MODEL=LITE)
    upstream.reply(
        says("Hi", promptTokenCount=10**6, candidatesTokenCount=10**5), refusal(400, "No")
    )
    headers = {"user-agent": "Zed/1.0 (secret)"}
    first = bridge.http.post(CHAT, json=chat_body(stream=True), headers=headers)
    bridge.chat()
    bridge.chat(model="gemini-unpriced")
    bridge.stop()
    with closing(sqlite3.connect(bridge.state / "usage.sqlite3")) as database:
        database.row_factory = sqlite3.Row
        priced, failed, unpriced = map(dict, database.execute("SELECT * FROM generations"))
    expected = {
        "request_id": first.headers["x-request-id"],
        "client": "Zed",
        "alias": "gemini",
        "provider": "gemini-api",
        "model": LITE,
        "key_label": "GEMINI_API_KEY",
        "streamed": 1,
        "status": "ok",
        "cost_usd": 0.55,
    }
    assert priced.items() >= expected.items()
    assert (failed["status"], unpriced["cost_usd"]) == ("invalid_request", None)

    totals = json.loads(bridge.command("usage", "--json").stdout)
    assert [(t["requests"], t["failed"], t["cost_usd"]) for t in totals] == [
        (2, 1, 0.55),
        (1, 0, None),
    ]
    sheet = list(csv.DictReader(bridge.command("usage", "--csv").stdout.splitlines()))
    assert [row["cost_usd"] for row in sheet] == ["0.55", ""]
    assert "$0.55+" in bridge.command("usage").stdout.splitlines()[-2]


def test_doctor_passes_a_good_set_up_and_spends_only_when_asked(new_bridge, upstream):
    bridge = new_bridge()
    outcome = bridge.command("doctor")
    assert outcome.returncode == 0, outcome.stdout
    assert all(line.startswith("ok ") for line in outcome.stdout.splitlines())
    assert "passed its self-test" in outcome.stdout
    assert not upstream.received


@pytest.mark.parametrize("backend", ["cli", "gemini-api"])
def test_doctor_live_tries_each_ability_and_says_the_cost_first(new_bridge, upstream, backend):
    upstream.always = with_implicit_cache(copying_placeholders(demo_answer))
    outcome = new_bridge(BACKEND=backend).command("doctor", "--live")
    cost, *checks = outcome.stdout.splitlines()[-11:]
    assert outcome.returncode == 0, outcome.stdout
    assert f"12 small requests follow, through {backend} to {FLASH}: at most $0." in cost
    assert all(line.startswith("ok   Live ") for line in checks)
    assert "Live cache: a second request hit the cache, for " in outcome.stdout
    assert len(upstream.received) == 12


def test_doctor_live_says_when_the_cache_was_missed(new_bridge, upstream):
    upstream.always = copying_placeholders(demo_answer)
    outcome = new_bridge(BACKEND="gemini-api").command("doctor", "--live")
    assert "Live cache: a second request missed the cache" in outcome.stdout


def test_doctor_live_gives_each_cause_and_nothing_private(new_bridge, upstream):
    words = f"{GEMINI_KEY} of me@example.com is denied on projects/my-secret, in project 123456."
    upstream.always = lambda got: refusal(403, words) if b"inlineData" in got.raw else says("Hi")
    bridge = new_bridge(BACKEND="gemini-api", GEMINIBRIDGE_HOME=None)
    report = bridge.command("doctor", "--live").stdout
    failed = [line[5:].partition(":")[0] for line in report.splitlines() if line.startswith("FIX")]
    assert failed == ["Live tool loop", "Live masking", "Live structured output", "Live image"]
    assert "is denied on projects/[hidden]" in report
    for private in (GEMINI_KEY, "me@", "my-secret", "123456", str(bridge.folder / "home")):
        assert private not in report


def test_doctor_gives_a_fix_for_each_fault(new_bridge, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as holder:
        bridge = new_bridge(
            PORT=holder.getsockname()[1],
            PATH=tmp_path,
            GEMINI_API_KEY=None,
            PRO_MODEL="gemini-2.5-pro",
        )
        bridge.own(".env").write_text("QUEUE_TIMEOUTS=5\n")
        bridge.own(".env").chmod(0o644)
        outcome = bridge.command("doctor")
    fixes = dict(line[5:].split(": ", 1) for line in outcome.stdout.splitlines() if line[0] == "F")
    assert outcome.returncode == 1
    faults = {"Settings", "File modes", "Port", "Models", "Credentials (cli)", "Ready"}
    faults.add("Gemini CLI")  # there is no Node
    if ON_WINDOWS:  # it has no mode bits
        faults.remove("File modes")
    assert fixes.keys() == faults
    # Wine 8 does not say whose socket it is.
    assert ("is taken" if UNDER_WINE else "holds") in fixes["Port"]


def test_doctor_gives_a_warning_once_though_the_bridge_has_it_too(new_bridge):
    bridge = new_bridge(BACKEND="gemini-api")
    bridge.state.mkdir()
    with closing(sqlite3.connect(bridge.state / "usage.sqlite3")) as database:
        database.execute("PRAGMA user_version = 999")
    assert "a later release wrote it" in bridge.start().http.get("/ui/api/status").text
    assert bridge.command("doctor").stdout.count("a later release wrote it") == 1


def test_status(cli_bridge, new_bridge):
    shown = cli_bridge.command("status")
    assert shown.returncode == 0
    assert "0 of 5 slots busy" in shown.stdout
    assert "serving" in shown.stdout
    assert "No bridge of yours runs" in new_bridge().command("status").stderr


@pytest.mark.parametrize(
    ("manager", "arguments_in"),
    [
        ("systemd", lambda unit: unit.partition("ExecStart=")[2].splitlines()[0]),
        ("launchd", lambda unit: plistlib.loads(unit.encode())["ProgramArguments"]),
        ("windows", lambda unit: ElementTree.fromstring(unit).findtext(".//{*}Arguments")),
    ],
)
def test_service_units_start_the_bridge_and_hold_no_secret(new_bridge, manager, arguments_in):
    unit = new_bridge().command("service", manager).stdout
    assert "serve" in arguments_in(unit)
    assert "canary" not in unit


def test_connect(new_bridge):
    bridge = new_bridge(PORT=12345)
    assert "jetbrains" in bridge.command("connect").stdout
    assert "http://127.0.0.1:12345/k/gb-" in bridge.command("connect", "Copilot").stdout
    settings = json.loads(bridge.command("connect", "opencode").stdout)
    assert settings["provider"]["geminibridge"]["options"]["apiKey"].startswith("gb-")
    assert "claude-code" in bridge.command("connect", "clod").stderr
    for client in tools.load().values():
        filled = client.render_settings(tools.TemplateVars("url", TOKEN, "model"))
        assert not re.search("<[A-Z_]+>", filled)
        assert TOKEN in filled
