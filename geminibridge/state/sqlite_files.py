"""What SQLite says about a file: its format's version, and why it cannot be used."""

import sqlite3


def user_version(database: sqlite3.Connection) -> int:
    """Returns the version of the file's format, which is 0 for a new file."""
    return int(database.execute("PRAGMA user_version").fetchone()[0])


def is_damage(error: Exception) -> bool:
    return _primary_code(error) in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)


def is_busy(error: Exception) -> bool:
    return _primary_code(error) == sqlite3.SQLITE_BUSY


def _primary_code(error: Exception) -> int:
    return int(getattr(error, "sqlite_errorcode", 0)) & 0xFF
