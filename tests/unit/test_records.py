"""Log files and the usage file."""

import sqlite3
import subprocess
import sys
from contextlib import closing
from dataclasses import replace
from datetime import date
from pathlib import Path

import pytest
import structlog

from geminibridge.commands import usage as usage_command
from geminibridge.config.logs import DailyFile, configure_logs
from geminibridge.config.setup import Setup
from geminibridge.core.errors import SetupError
from geminibridge.core.events import Usage
from geminibridge.usage import schema
from geminibridge.usage.report import daily_totals
from geminibridge.usage.writer import UsageWriter
from tests.support.bridge import eventually
from tests.support.scripted_core import finished

FILE = Path("usage.sqlite3")


def write(path=FILE, **fields):
    with closing(UsageWriter(path)) as writer:
        writer.add(finished(**fields))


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
    assert "test_records.py" in line
    assert prompt not in line


def test_a_damaged_file_is_set_aside():
    FILE.write_bytes(b"not a database" * 100)
    write()
    (aside,) = Path().glob("usage.damaged-*")
    assert aside.read_bytes() == b"not a database" * 100
    assert requests() == 1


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
    with closing(UsageWriter(FILE)) as writer, closing(sqlite3.connect(FILE)) as other:
        other.execute("BEGIN EXCLUSIVE")
        with structlog.testing.capture_logs() as logs:
            writer.add(finished())
            eventually(lambda: logs)
        other.rollback()
    assert requests() == 2


def test_a_kill_in_mid_write_leaves_the_file_whole():
    write()
    dying = (
        "import os, sqlite3\n"
        f"database = sqlite3.connect('{FILE}'); database.execute('PRAGMA cache_size = 1')\n"
        "for _ in range(9): database.execute('INSERT INTO attempts SELECT * FROM attempts')\n"
        "os._exit(9)"
    )
    assert subprocess.run([sys.executable, "-c", dying], check=False).returncode == 9
    assert Path(f"{FILE}-journal").exists()
    assert requests() == 1


def select(query):
    with closing(sqlite3.connect(FILE)) as database:
        return database.execute(query).fetchall()


def make_format_1():
    with closing(sqlite3.connect(FILE)) as database:
        database.executescript(Path(__file__).with_name("usage-format-1.sql").read_text())


def test_a_file_of_format_1_opens_whole():
    make_format_1()
    (row,), (old,) = select("SELECT * FROM generations"), daily_totals(FILE)
    assert (old["day"], old["input_tokens"], old["cost_usd"]) == ("2026-01-15", 7, 0.5)
    assert select("PRAGMA user_version") == [(1,)], "reading changes nothing"
    write()
    assert select("PRAGMA user_version") == [(2,)]
    assert select("SELECT * FROM generations")[0][: len(row)] == row
    assert (daily_totals(FILE)[0], requests()) == (old, 2)


def test_a_mistake_in_a_migration_leaves_a_healthy_file_alone(monkeypatch):
    make_format_1()
    before = FILE.read_bytes()
    monkeypatch.setattr(schema, "MIGRATIONS", [*schema.MIGRATIONS, ["SELECT * FROM nowhere"]])
    with structlog.testing.capture_logs() as logs:
        write()
    assert [line["event"] for line in logs] == ["usage_not_written"]
    assert FILE.read_bytes() == before


def test_tokens_are_booked_to_the_model_that_used_them_and_unknown_is_not_zero():
    record = finished("lite", Usage(10, 1), 0.03)
    (pro,) = finished("pro", Usage(10, 2), 0.2).attempts
    record.attempts[:0] = [pro, pro, replace(pro, usage=None, cost=None)]
    unknown = finished("cut")
    unknown.attempts[0].usage = None
    with closing(UsageWriter(FILE)) as writer:
        writer.add(record)
        writer.add(unknown)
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
    usage_command.run(setup, 0, "csv")
    assert ",'=1+1," in capsys.readouterr().out
