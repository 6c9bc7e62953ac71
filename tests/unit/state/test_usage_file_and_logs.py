"""Log files and the usage file."""

import asyncio
import sqlite3
import subprocess
import sys
import threading
from contextlib import closing
from dataclasses import replace
from datetime import date
from pathlib import Path

import pytest
import structlog

from geminibridge.commands import usage as usage_command
from geminibridge.config.setup import Setup
from geminibridge.core.caller import SpendLimits
from geminibridge.core.errors import SetupError, SpendingUnknown
from geminibridge.core.events import Usage
from geminibridge.engine.budget import span_of
from geminibridge.logs import DailyFile, configure_logs
from geminibridge.state import usage_schema
from geminibridge.state.stored_ledger import StoredLedger
from geminibridge.state.usage_file import read_totals
from geminibridge.state.usage_reports import daily_rows
from tests.support.bridge import eventually
from tests.support.scripted_core import Core, enter, finished

FILE = Path("usage.sqlite3")


def write(path=FILE, **fields):
    with closing(StoredLedger(path)) as ledger:
        enter(ledger, finished(**fields))


def daily_totals(path, **options):
    return daily_rows(read_totals(path), **options)


def requests():
    return sum(row["requests"] for row in daily_totals(FILE))


def test_logs_rotate_daily_and_expire(tmp_path):
    (tmp_path / "theirs.jsonl").touch()
    file = DailyFile(tmp_path, retention_days=2)
    for day in (1, 2, 3, 4):
        file.write("{}", date(2026, 1, day))
    kept = sorted(path.stem[-2:] for path in tmp_path.glob("*.jsonl"))
    assert kept == ["02", "03", "04", "rs"]


def test_a_logged_exception_keeps_its_place_and_loses_its_text(tmp_path):
    configure_logs("DEBUG", DailyFile(tmp_path, 1))
    prompt = "canary"
    try:
        raise ValueError(prompt)
    except ValueError as error:
        structlog.get_logger().error("bug", exc_info=error)
    finally:
        structlog.reset_defaults()
    line = next(tmp_path.glob("*.jsonl")).read_text()
    assert "test_usage_file_and_logs.py" in line
    assert prompt not in line


@pytest.mark.parametrize(
    "spoil", [lambda: FILE.write_bytes(b"damage" * 100), lambda: select("PRAGMA user_version = 99")]
)
async def test_under_a_cap_spending_that_cannot_be_read_is_not_zero(spoil, monkeypatch):
    monkeypatch.setenv("GEMINIBRIDGE_HOME", str(Path.cwd()))
    write(cost=1)
    with pytest.raises(SetupError, match="can be read"):
        usage_command.reset_usage_file(Setup.load().state)
    spoil()
    before = FILE.read_bytes()
    write()  # a caller with no cap must not start the count again for those who have one
    with closing(StoredLedger(FILE)) as ledger:
        core = Core(spend_limits=SpendLimits(daily=9), ledger=ledger)
        with pytest.raises(SpendingUnknown, match="geminibridge usage --reset"):
            await core.text()
        assert not core.provider.asked
        usage_command.reset_usage_file(Setup.load().state)
        eventually(lambda: ledger.is_known)
        assert await core.text() == "Hello"
    (aside,) = Path().glob("usage.damaged-*")
    assert (aside.read_bytes(), requests(), ledger.warning) == (before, 1, None)


def test_a_later_releases_file_is_left_alone():
    with closing(sqlite3.connect(FILE)) as database:
        database.execute("PRAGMA user_version = 99")
    before = FILE.read_bytes()
    write()
    assert FILE.read_bytes() == before
    with pytest.raises(SetupError, match="Upgrade"):
        requests()


def test_rows_wait_while_the_file_is_locked():
    write()
    with closing(StoredLedger(FILE)) as ledger, closing(sqlite3.connect(FILE)) as other:
        other.execute("BEGIN EXCLUSIVE")
        with structlog.testing.capture_logs() as logs:
            enter(ledger, finished())
            eventually(lambda: logs)
        other.rollback()
    assert requests() == 2


def test_a_kill_in_mid_write_leaves_the_file_whole():
    write()
    dying = (
        "import os, sqlite3\n"
        f"database = sqlite3.connect('{FILE}'); database.execute('PRAGMA cache_size = 1')\n"
        "columns = 'provider, model, status'\n"
        "for _ in range(11):\n"
        "    database.execute(f'INSERT INTO attempts ({columns}) SELECT {columns} FROM attempts')\n"
        "os._exit(9)"
    )
    assert subprocess.run([sys.executable, "-c", dying], check=False).returncode == 9
    assert Path(f"{FILE}-journal").exists()
    assert requests() == 1


def select(query):
    with closing(sqlite3.connect(FILE)) as database:
        return database.execute(query).fetchall()


def make_format(number):
    with closing(sqlite3.connect(FILE)) as database:
        database.executescript(Path(__file__).with_name(f"usage-format-{number}.sql").read_text())


def test_a_file_of_format_1_opens_whole():
    make_format(1)
    (row,), (old,) = select("SELECT * FROM generations"), daily_totals(FILE)
    assert (old["day"], old["input_tokens"], old["cost_usd"]) == ("2026-01-15", 7, 0.5)
    assert select("PRAGMA user_version") == [(1,)], "reading changes nothing"
    write()
    assert select("PRAGMA user_version") == [(5,)]
    assert select("SELECT * FROM generations")[0][: len(row)] == row
    assert (daily_totals(FILE)[0], requests()) == (old, 2)


def test_a_mistake_in_a_migration_leaves_a_healthy_file_alone(monkeypatch):
    make_format(1)
    before = FILE.read_bytes()
    monkeypatch.setattr(
        usage_schema, "MIGRATIONS", [*usage_schema.MIGRATIONS, ["SELECT * FROM nowhere"]]
    )
    with structlog.testing.capture_logs() as logs:
        write()
    assert [line["event"] for line in logs] == ["usage_not_written"]
    assert FILE.read_bytes() == before


def test_tokens_are_booked_to_the_model_that_used_them_and_unknown_is_not_zero():
    record = finished("lite", Usage(10, 1), 0.03)
    (pro,) = finished("pro", Usage(10, 2), 0.2).attempts
    record.attempts[:0] = [
        replace(pro, id="a"),
        replace(pro, id="b"),
        replace(pro, usage=None, cost=None),
    ]
    unknown = finished("cut")
    unknown.attempts[0].usage = None
    with closing(StoredLedger(FILE)) as ledger:
        enter(ledger, record)
        enter(ledger, unknown)
    shown = ("model", "requests", "input_tokens", "cost_usd", "uncounted")
    assert [[row[name] for name in shown] for row in daily_totals(FILE)] == [
        ["cut", 1, 0, None, 1],
        ["lite", 1, 10, 0.03, 0],
        ["pro", 0, 20, 0.4, 1],
    ]
    assert select("SELECT input_tokens, round(cost_usd, 2) FROM generations") == [
        (30, 0.43),
        (None, None),
    ]
    assert select("SELECT generation, output_tokens FROM attempts") == [
        *[(1, count) for count in (2, 2, None, 1)],
        (2, None),
    ]


def test_csv_holds_no_formula(capsys):
    setup = Setup.load()
    write(setup.state.usage_file, model="=1+1")
    usage_command.usage(days=0, as_csv=True)
    assert ",'=1+1," in capsys.readouterr().out


def test_a_file_of_format_2_opens_whole_with_its_estimates():
    make_format(2)
    attempts, before = select("SELECT * FROM attempts"), read_totals(FILE)
    write()
    after = read_totals(FILE)
    assert after.by_model.items() > before.by_model.items()
    assert after.by_client.items() > before.by_client.items()
    assert [row[:12] for row in select("SELECT * FROM attempts")][:2] == attempts
    for by in ("model", "client"):
        rows = daily_rows(before, by)
        sums = [sum(row[name] or 0 for row in rows) for name in ("cost_usd", "estimated_usd")]
        assert sums == [0.5, 0.25]


def test_a_file_of_format_3_opens_whole_and_gains_its_cached_and_thinking_tokens():
    make_format(3)
    write()
    for by in ("model", "client"):
        old = daily_totals(FILE, by=by)[0]
        assert (old["day"], old["input_tokens"], old["cost_usd"]) == ("2026-01-15", 7, 0.5)
        assert (old["cached_tokens"], old["thinking_tokens"]) == (4, 2)
    assert select("SELECT count(*) FROM attempts") == [(2,)]


def spent(usage_totals):
    return usage_totals.spent(*span_of("daily", date.today()))  # noqa: DTZ011


@pytest.mark.parametrize("damage", [b"not a database" * 100, b"", None])
@pytest.mark.parametrize("more", [0, 2])
def test_known_totals_outlast_damage_and_a_restart(damage, more):
    write(cost=1)
    with closing(StoredLedger(FILE)) as ledger:
        FILE.unlink() if damage is None else FILE.write_bytes(damage)
        if more:
            enter(ledger, finished(cost=more))
    assert spent(ledger.usage_totals) == spent(read_totals(FILE)) == 1 + more
    assert bool(ledger.warning) == bool(damage)


def make_read_only():
    """Through SQLite's own header, since file modes do not stop root."""
    with FILE.open("r+b") as file:
        file.seek(18)
        file.write(b"\x03")


@pytest.mark.parametrize(
    ("spoil", "known", "words"),
    [(make_read_only, 1, "readonly"), (lambda: select("PRAGMA user_version = 99"), 0, "later")],
)
def test_a_file_that_cannot_be_written_is_counted_in_memory_with_a_warning(
    monkeypatch, spoil, known, words
):
    monkeypatch.setattr("geminibridge.state.usage_writes._MAX_ROWS", 3)
    write(cost=1)
    spoil()
    with closing(StoredLedger(FILE)) as ledger:
        assert words in ledger.warning
        for _ in range(10):
            enter(ledger, finished(cost=1))
    assert (spent(ledger.usage_totals), ledger.is_known) == (known + 10, bool(known))
    assert ("memory only" if known else "usage --reset") in ledger.warning


@pytest.mark.parametrize("spend_limits", [SpendLimits(), SpendLimits(daily=9)])
async def test_only_a_request_under_a_cap_waits_for_the_disk(spend_limits):
    write()
    with closing(StoredLedger(FILE)) as ledger, closing(sqlite3.connect(FILE)) as other:
        core = Core(spend_limits=spend_limits, ledger=ledger)
        other.execute("BEGIN EXCLUSIVE")
        answer = asyncio.ensure_future(core.text())
        for _ in range(50):
            await asyncio.sleep(0)
        assert answer.done() == bool(core.provider.asked) == (spend_limits == SpendLimits())
        other.rollback()
        assert await answer == "Hello"


def test_an_older_file_is_read_once_its_own_bridge_has_written():
    with closing(sqlite3.connect(FILE, check_same_thread=False)) as writer:
        writer.executescript(Path(__file__).with_name("usage-format-3.sql").read_text())
        writer.execute("BEGIN IMMEDIATE")
        (ending := threading.Timer(0.2, writer.rollback)).start()
        assert read_totals(FILE).by_model
        ending.join()
        assert writer.execute("PRAGMA user_version").fetchone() == (3,)


def delete_totals(_older_copy):
    with closing(sqlite3.connect(FILE)) as database, database:
        for table in usage_schema.TOTALS_TABLES:
            database.execute(f"DELETE FROM {table}")


@pytest.mark.parametrize("is_running", [True, False], ids=["running", "stopped"])
@pytest.mark.parametrize(
    "lose",
    [FILE.write_bytes, lambda _: FILE.write_bytes(b""), lambda _: FILE.unlink(), delete_totals],
    ids=["older copy", "emptied", "deleted", "rows deleted"],
)
def test_a_file_that_has_lost_spending_gets_it_back(lose, is_running):
    write(cost=1)
    older_copy = FILE.read_bytes()
    write(cost=2)
    if not is_running:
        lose(older_copy)
    with closing(StoredLedger(FILE)) as ledger, closing(StoredLedger(FILE)) as other_bridge:
        if is_running:
            lose(older_copy)
        enter(ledger, finished(cost=4))
        enter(other_bridge, finished(cost=0))
    with closing(StoredLedger(FILE)) as ledger:
        assert ledger.usage_totals.spent(date.min, date.max) == 7
    assert sum(row["cost_usd"] for row in daily_totals(FILE)) == 7


@pytest.mark.parametrize("is_emptied", [True, False])
async def test_a_booking_that_the_file_has_lost_is_not_taken_off_twice(is_emptied):
    write(cost=1)
    older_copy = b"" if is_emptied else FILE.read_bytes()
    record = finished(cost=0.25)
    (attempt,) = record.attempts
    with closing(StoredLedger(FILE)) as ledger:
        ledger.book(record.caller, replace(attempt, usage=None, charge=0.75, outcome="running"))
        await ledger.flush()
        FILE.write_bytes(older_copy)
        ledger.settle(record.caller, attempt)
    assert read_totals(FILE).spent(date.min, date.max) == 1.25
