"""Reads the usage file. A format-1 file is read as it is, so an older bridge can go on with it."""

import sqlite3
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager
from datetime import date
from pathlib import Path

from geminibridge.core.conversation import Json
from geminibridge.core.errors import SetupError
from geminibridge.usage.schema import BY_CLIENT_IN_FORMAT_1, NewerFormat, version_of

TOTALS = (
    "requests",
    "failed",
    "input_tokens",
    "output_tokens",
    "cost_usd",
    "unpriced",
    "uncounted",
)
Charge = tuple[str, str, float]  # the day, the client's id, USD


def daily_totals(path: Path, since: str = "") -> list[Json]:
    """Returns the totals for each day and model.

    `cost_usd` leaves out `unpriced` and `uncounted` attempts, and is None if there are no others.
    """
    with _Reader.of(path) as reader:
        rows = reader.rows("SELECT * FROM daily WHERE day >= ? ORDER BY 1, 2, 3", since)
    return [row | {"uncounted": row.get("uncounted", 0)} for row in rows]


def client_totals(path: Path, since: str = "") -> list[Json]:
    sums = ", ".join(f"sum({name}) AS {name}" for name in TOTALS)
    with _Reader.of(path) as reader:
        query = f"SELECT day, client, {sums} FROM {reader.by_client} WHERE day >= ? GROUP BY 1, 2"
        return reader.rows(query, since)


def charges_this_month(path: Path) -> list[Charge]:
    first = str(date.today().replace(day=1))  # noqa: DTZ011
    with _Reader.of(path) as reader:
        rows = reader.rows(f"SELECT * FROM {reader.by_client} WHERE day >= ?", first)
    return [(row["day"], row["client_id"], row["charged_usd"]) for row in rows]


def total_of(charges: Iterable[Charge], since: date, client_id: str | None) -> float:
    start = str(since)
    return sum(usd for day, owner, usd in charges if day >= start and client_id in (None, owner))


def latest_requests(path: Path, count: int) -> list[Json]:
    """Returns recent requests and their attempts, newest first.

    A request with several choices shows only the last.
    """
    with _Reader.of(path) as reader:
        rows = reader.rows("SELECT * FROM generations ORDER BY rowid DESC LIMIT ?", count)
        query = "SELECT * FROM (SELECT rowid, * FROM attempts ORDER BY 1 DESC LIMIT ?) ORDER BY 1"
        attempts = reader.rows(query, 10 * count) if reader.version > 1 else []
    for row in rows:
        row["attempts"] = [each for each in attempts if each["generation"] == row["id"]]
    return list({row["request_id"]: row for row in reversed(rows)}.values())[::-1]


class _Reader:
    def __init__(self, database: sqlite3.Connection | None) -> None:
        self._database = database
        self.version = version_of(database) if database else 0
        self.by_client = f"({BY_CLIENT_IN_FORMAT_1})" if self.version == 1 else "daily_by_client"

    @classmethod
    @contextmanager
    def of(cls, path: Path) -> Iterator["_Reader"]:
        if not path.exists():
            yield cls(None)
            return
        try:
            with closing(sqlite3.connect(path, timeout=5)) as database:
                database.row_factory = sqlite3.Row
                yield cls(database)
        except NewerFormat:
            raise SetupError(f"A later GeminiBridge wrote {path}. Upgrade to read it.") from None
        except sqlite3.Error as error:
            raise SetupError(
                f"Cannot read {path}: {error}. If it is corrupt, the bridge sets it aside at its "
                "next request."
            ) from None

    def rows(self, query: str, value: object) -> list[Json]:
        if self._database is None or not self.version:
            return []
        return [dict(row) for row in self._database.execute(query, [value])]
