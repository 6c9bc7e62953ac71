"""Reads the usage file, and never changes it."""

import sqlite3
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from datetime import date
from pathlib import Path

from geminibridge.core.budget import OWNER, OWNER_NAME, Account, Books, Totals, span_of
from geminibridge.core.conversation import Json
from geminibridge.core.errors import SetupError
from geminibridge.usage.schema import MIGRATIONS, TOTALS, NewerFormat, migrate, version_of

COLUMNS = tuple(name.replace("charged_usd", "estimated_usd") for name in Totals._fields)
GROUPS = {"model": ("provider", "model"), "client": ("client",), "launch": ("client", "launch")}


@contextmanager
def in_latest_format(database: sqlite3.Connection) -> Iterator[sqlite3.Connection]:
    """Gives the database, or else an upgraded copy, so that an older bridge can go on with it."""
    if version_of(database) == len(MIGRATIONS):
        yield database
        return
    with closing(sqlite3.connect("")) as copy:  # a temporary file
        database.backup(copy)
        migrate(copy)
        yield copy


def books_in(database: sqlite3.Connection, since: str = "") -> Books:
    def table(name: str) -> dict[Account, Totals]:
        rows = database.execute(f"SELECT * FROM {name} WHERE day >= ?", [since])
        return {(row[0], row[1], row[2]): Totals(*row[3:]) for row in rows}

    return Books(*map(table, TOTALS))


def read_books(path: Path, since: str = "") -> Books:
    with _opened(path) as database:
        return books_in(database, since)


def daily_rows(books: Books, by: str = "model") -> list[Json]:
    """Lists the totals by day, and by one of `GROUPS`.

    `cost_usd` is what the upstreams' counts come to, and `estimated_usd` what the caps add to that.
    """
    names = ("day", *GROUPS[by])
    merged: dict[tuple[str, ...], Totals] = {}
    for account, totals in getattr(books, f"by_{by}").items():
        group = account[: len(names)]
        if by == "client" and account[2] == OWNER:  # its name is only what a header claimed
            group = (account[0], OWNER_NAME)
        merged[group] = merged.get(group, Totals()).plus(totals)
    rows = []
    for group, totals in sorted(merged.items()):
        cost = totals.cost_usd and round(totals.cost_usd, 8)
        estimated = max(round(totals.charged_usd - (totals.cost_usd or 0), 8), 0) + 0.0
        figures = totals._replace(cost_usd=cost, charged_usd=estimated)
        if any(figures):  # a booking that was taken back leaves a row of zeros
            rows.append(dict(zip((*names, *COLUMNS), (*group, *figures), strict=True)))
    return rows


def spending(books: Books, clients: Mapping[str, str], today: date) -> list[Json]:
    """Lists what each payer was charged today and this month, so that the rows add up to all.

    `clients` has the names by id. Revoked clients and the owner's token follow them.
    """
    periods = {"today": span_of("daily", today), "this_month": span_of("monthly", today)}
    others = {owner: f"{name} (revoked)" for _, name, owner in books.by_client if owner != OWNER}
    others[OWNER] = "The owner's token"
    rows = []
    for owner in dict.fromkeys([*clients, *others]):
        row: Json = {"id": owner, "name": clients.get(owner) or others[owner]}
        for period, span in periods.items():
            row[f"spent_{period}"] = books.spent(*span, owner)
            row[f"unpriced_{period}"] = sum(each.unpriced for each in books.between(*span, owner))
        if owner in clients or row["spent_this_month"] or row["unpriced_this_month"]:
            rows.append(row)
    return rows


def latest_requests(path: Path, count: int) -> list[Json]:
    """Returns the last requests with their attempts, newest first, and one choice of each."""
    with _opened(path) as database:

        def last(table: str, limit: int) -> list[Json]:
            query = f"SELECT * FROM {table} ORDER BY rowid DESC LIMIT ?"
            return [dict(row) for row in database.execute(query, [limit])]

        rows = last("generations", count)
        attempts = last("attempts", 10 * count)[::-1]
    for row in rows:
        row["attempts"] = [each for each in attempts if each["generation"] == row["id"]]
    return list({row["request_id"]: row for row in reversed(rows)}.values())[::-1]


@contextmanager
def _opened(path: Path) -> Iterator[sqlite3.Connection]:
    try:
        with (
            closing(sqlite3.connect(path if path.exists() else ":memory:", timeout=5)) as file,
            in_latest_format(file) as database,
        ):
            database.row_factory = sqlite3.Row
            yield database
    except NewerFormat:
        raise SetupError(f"A later GeminiBridge wrote {path}. Upgrade to read it.") from None
    except sqlite3.Error as error:
        raise SetupError(
            f"Cannot read {path}: {error}. If it is damaged, `geminibridge usage --reset` sets "
            "it aside, and counts from zero."
        ) from None
