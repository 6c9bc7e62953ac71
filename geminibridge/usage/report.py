"""Totals by day and model."""

import sqlite3
from contextlib import closing
from pathlib import Path

from geminibridge.core.conversation import Json
from geminibridge.core.errors import SetupError
from geminibridge.usage.rows import NewerFormat, version_of

COLUMNS = (
    "day",
    "provider",
    "model",
    "requests",
    "failed",
    "input_tokens",
    "output_tokens",
    "cost_usd",
    "unpriced",
)


def daily_totals(path: Path, since: str = "") -> list[Json]:
    """`cost_usd` leaves out the `unpriced` requests, and is None if none had a price."""
    if not path.exists():
        return []
    try:
        with closing(sqlite3.connect(path, timeout=5)) as database:
            if not version_of(database):
                return []
            query = f"SELECT {', '.join(COLUMNS)} FROM daily WHERE day >= ? ORDER BY 1, 2, 3"
            return [
                dict(zip(COLUMNS, row, strict=True)) for row in database.execute(query, [since])
            ]
    except NewerFormat:
        raise SetupError(f"A later GeminiBridge wrote {path}. Upgrade to read it.") from None
    except sqlite3.Error as error:
        raise SetupError(
            f"Cannot read {path}: {error}. If it is damaged, the bridge sets it aside at its next "
            "request."
        ) from None
