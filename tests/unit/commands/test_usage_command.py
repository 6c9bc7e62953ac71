"""`geminibridge usage`, for people and for programs."""

import json
import sqlite3
import time
from contextlib import closing
from dataclasses import replace
from datetime import datetime
from pathlib import Path

import pytest
from typer.testing import CliRunner

from geminibridge.commands.cli import application
from geminibridge.config.setup import Setup
from geminibridge.core.caller import Launch
from geminibridge.core.errors import SetupError
from geminibridge.core.events import Usage
from geminibridge.state.stored_ledger import StoredLedger
from tests.support.scripted_core import CALLER, enter, finished

LONG_FOLDER = "/srv/" + "a-folder-with-a-long-name/" * 4 + "end"
STARTED = datetime(2027, 1, 2, 9, 30).timestamp()  # noqa: DTZ001


def usage(*arguments):
    return CliRunner().invoke(application(), ["usage", *arguments], catch_exceptions=False).stdout


def cells(*arguments):
    lines = usage(*arguments).splitlines()
    return [line.split() for line in lines[1:] if not line.startswith("Only launches")]


def spend(client, model, cost, *, folder=None, days_ago=0, is_sent=True):
    launch = folder and Launch(f"{client}{len(folder)}", started=STARTED, folder=folder)
    record = finished(model, Usage(20_000, 5, cached=10_000), cost)
    record.caller = replace(CALLER, client=client or "codex", client_id=client, launch=launch)
    record.time = time.time() - days_ago * 86_400
    record.attempts[0].start(record.time)
    if not is_sent:
        record.attempts, record.outcome = [], "queue_timeout"
    with closing(StoredLedger(Setup.load().state.usage_file)) as ledger:
        enter(ledger, record)


@pytest.fixture
def a_week():
    spend("codex", "flash", 1, folder="/shop", days_ago=3)
    spend("codex", "lite", 2, folder="/shop")
    spend("codex", "lite", 0, is_sent=False)
    spend("aider", "flash", 4, folder="/shop")
    spend("aider", "flash", 8, folder=LONG_FOLDER)
    spend(None, "flash", 16)  # the owner's token, from a program that calls itself codex


@pytest.mark.usefixtures("a_week")
def test_people_get_one_total_for_each_group_in_80_columns():
    assert cells("--by", "client") == [
        ["(owner)", "1", "0", "20.0k", "50%", "5", "$16.00"],
        ["aider", "2", "0", "40.0k", "50%", "10", "$12.00"],
        ["codex", "3", "1", "40.0k", "50%", "10", "$3.00"],
        ["Total", "6", "1", "100.0k", "50%", "25", "$31.00"],
    ]
    assert ["2027-01-02", "09:30", "codex", "/shop", "2", "$3.00"] in cells("--by", "launch")
    projects = cells("--by", "project")
    assert projects[-2] == ["/shop", "3", "0", "60.0k", "50%", "15", "$7.00"]
    assert "".join(row[0] for row in projects[:-2]) == LONG_FOLDER
    for by in ("model", "client", "launch", "project"):
        assert max(map(len, usage("--by", by).splitlines())) <= 80


@pytest.mark.usefixtures("a_week")
def test_one_client_adds_up_to_the_same_in_every_grouping():
    assert [(row[0], row[1], row[-1]) for row in cells("--client", "Codex")] == [
        ("lite", "1", "$2.00"),
        ("flash", "1", "$1.00"),
        ("unknown", "1", "$0.00"),
        ("Total", "3", "$3.00"),
    ]
    for by in ("client", "launch", "project"):
        assert cells("--client", "codex", "--by", by)[-1][-1] == "$3.00"
    assert cells("--client", "codex", "--days", "2")[-1][-1] == "$2.00"
    assert cells("--client", "owner")[-1][-1] == "$16.00"
    with pytest.raises(SetupError, match="no client of that name"):
        usage("--client", "codx")


@pytest.mark.usefixtures("a_week")
def test_programs_keep_their_daily_rows_and_columns():
    rows = json.loads(usage("--by", "launch", "--json"))
    assert [row["cost_usd"] for row in rows] == [1, 8, 4, 2]
    assert list(rows[0])[:4] == ["day", "client", "launch", "requests"]
    assert usage("--by", "project", "--csv").startswith("day,project,requests,")


def test_a_file_of_format_4_opens_whole_and_its_launches_have_no_folder():
    script = Path(__file__).parents[1] / "state" / "usage-format-4.sql"
    with closing(sqlite3.connect(Setup.load().state.usage_file)) as database:
        database.executescript(script.read_text())
    [before] = json.loads(usage("--days", "0", "--by", "launch", "--json"))
    spend("codex", "flash", 1, folder="/shop")
    assert before in json.loads(usage("--days", "0", "--by", "launch", "--json"))
    assert [row[0] for row in cells("--days", "0", "--by", "project")] == [
        "(unknown)",
        "/shop",
        "Total",
    ]
    assert cells("--days", "0", "--client", "launch")[0][0] == "gemini-3.8-flash"
