"""Log files, the usage file and prices."""

import sqlite3
import subprocess
import sys
from contextlib import closing
from datetime import date
from pathlib import Path

import pytest
import structlog

from geminibridge.commands import usage as usage_command
from geminibridge.config.logs import DailyFile, configure_logs
from geminibridge.config.setup import Setup
from geminibridge.core.catalog import Catalog
from geminibridge.core.errors import SetupError
from geminibridge.core.events import Usage
from geminibridge.core.records import Caller, Record
from geminibridge.usage.report import daily_totals
from geminibridge.usage.writer import UsageWriter
from tests.support.bridge import eventually

FILE = Path("usage.sqlite3")


def record(model="model"):
    return Record(Caller("id", "openai", "client"), "alias", "cli", model, streamed=False)


def write(path=FILE, **fields):
    with closing(UsageWriter(path)) as writer:
        writer.add(record(**fields))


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


@pytest.mark.parametrize(
    ("model", "tokens", "day", "cost"),
    [
        ("gemini-3.8-flash", 10**6, date(2026, 12, 31), 0.75),
        ("gemini-3.8-flash", 10**6, date(2027, 1, 1), 1.5),
        ("gemini-3.1-pro-preview", 200_000, date(2027, 1, 1), 0.4),
        ("gemini-3.1-pro-preview", 250_000, date(2027, 1, 1), 1),
        ("gemini-unknown", 1, date(2027, 1, 1), None),
    ],
)
def test_the_price_of_the_moment(model, tokens, day, cost):
    assert Catalog().facts(model).cost(Usage(input=tokens), day) == cost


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
            writer.add(record())
            eventually(lambda: logs)
        other.rollback()
    assert requests() == 2


def test_a_kill_in_mid_write_leaves_the_file_whole():
    write()
    dying = (
        "import os, sqlite3\n"
        f"database = sqlite3.connect('{FILE}'); database.execute('PRAGMA cache_size = 1')\n"
        "for _ in range(9): database.execute('INSERT INTO generations SELECT * FROM generations')\n"
        "os._exit(9)"
    )
    assert subprocess.run([sys.executable, "-c", dying], check=False).returncode == 9
    assert Path(f"{FILE}-journal").exists()
    assert requests() == 1


def test_a_file_of_format_1_opens_whole():
    with closing(sqlite3.connect(FILE)) as database:
        database.executescript(Path(__file__).with_name("usage-format-1.sql").read_text())
    write()
    old, _ = daily_totals(FILE)
    assert (old["day"], old["input_tokens"], old["cost_usd"]) == ("2026-01-15", 7, 0.5)


def test_csv_holds_no_formula(capsys):
    setup = Setup.load()
    write(setup.state.usage_file, model="=1+1")
    usage_command.run(setup, 0, "csv")
    assert ",'=1+1," in capsys.readouterr().out
