"""The file of notes: private, bounded, expiring, kept apart by client, and never in the way."""

import sqlite3
import time
from contextlib import closing
from pathlib import Path

import pytest

from geminibridge.core.notes import Notes, note_key
from geminibridge.state import note_file
from geminibridge.state.note_file import KEPT_SECONDS, SealedNoteFile
from tests.support.systems import has_mode

FILE = Path("notes.sqlite3")
KEY = note_key("a conversation")


def store(client, notes_by_key):
    file = SealedNoteFile(FILE)
    for key, note in notes_by_key.items():
        Notes(file).remember(client, [key], note)
    file.flush()


async def after_a_restart(client, *keys):
    file = SealedNoteFile(FILE)
    found = await Notes(file).recall(client, keys)
    file.flush()
    return found


def execute(statement):
    with closing(sqlite3.connect(FILE)) as database, database:
        return database.execute(statement).fetchall()


async def test_a_note_is_for_its_own_client_and_cannot_be_read_in_the_file():
    store("a", {KEY: {"thought": "a private thought"}})
    assert await after_a_restart("a", KEY) == {KEY: {"thought": "a private thought"}}
    assert await after_a_restart("b", KEY) == await after_a_restart(None, KEY) == {}
    assert [part for part in (b"thought", KEY, KEY[:8]) if part in FILE.read_bytes()] == []
    assert has_mode(FILE, 0o600)
    assert execute("PRAGMA user_version") == [(1,)]


async def test_a_note_expires_unless_it_is_used(monkeypatch):
    unused, began = note_key("another"), time.time()
    store("a", {KEY: 1, unused: 2})
    monkeypatch.setattr(time, "time", lambda: began + 0.9 * KEPT_SECONDS)
    assert await after_a_restart("a", KEY) == {KEY: 1}
    monkeypatch.setattr(time, "time", lambda: began + 1.1 * KEPT_SECONDS)
    assert await after_a_restart("a", KEY, unused) == {KEY: 1}
    assert execute("SELECT count(*) FROM notes") == [(1,)]


async def test_one_clients_flood_pushes_out_only_its_own_oldest_notes(monkeypatch):
    monkeypatch.setattr(note_file, "BYTES_FOR_A_CLIENT", 100_000)
    store("quiet", {KEY: "kept"})
    keys = [note_key(number) for number in range(100)]
    store("busy", dict.fromkeys(keys, "x" * 10_000))
    assert list(await after_a_restart("busy", keys[0], keys[-1])) == [keys[-1]]
    assert await after_a_restart("quiet", KEY) == {KEY: "kept"}
    assert FILE.stat().st_size < 150_000


@pytest.mark.parametrize("damage", ["a row", "the file"])
async def test_damage_loses_the_old_notes_and_no_later_one(damage):
    store("a", {KEY: "old"})
    if damage == "a row":
        execute("UPDATE notes SET sealed = zeroblob(40)")
    else:
        FILE.write_bytes(b"not a database" * 100)
    assert await after_a_restart("a", KEY) == {}
    store("a", {KEY: "new"})
    assert await after_a_restart("a", KEY) == {KEY: "new"}


async def test_a_locked_file_is_not_asked_again_at_once_and_gets_its_notes_later(monkeypatch):
    store("a", {KEY: "old"})
    connections = []
    connect = sqlite3.connect

    def impatient(path, timeout=0):
        connections.append(path)
        return connect(path, timeout=0)

    monkeypatch.setattr(sqlite3, "connect", impatient)
    notes = Notes(file := SealedNoteFile(FILE))
    with closing(connect(FILE)) as other_program:
        other_program.execute("BEGIN EXCLUSIVE")
        assert [await notes.recall("a", [KEY]) for _ in range(3)] == [{}] * 3
        assert len(connections) == 1
        notes.remember("a", [KEY], "new")
        file.flush()
    file.flush()
    assert await after_a_restart("a", KEY) == {KEY: "new"}


async def test_a_later_releases_file_is_left_alone_and_notes_last_in_memory():
    store("a", {KEY: "old"})
    execute("PRAGMA user_version = 2")
    before = FILE.read_bytes()
    notes = Notes(file := SealedNoteFile(FILE))
    notes.remember("a", [KEY], "new")
    file.flush()
    assert await notes.recall("a", [KEY, note_key("unknown")]) == {KEY: "new"}
    assert FILE.read_bytes() == before
