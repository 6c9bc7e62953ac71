"""A state folder that release 2.2.0 wrote, with its commands and its bridge, opens whole."""

import json
import sqlite3
from contextlib import closing
from pathlib import Path

from tests.support.bridge import CHAT, OLDER_FLASH, answer_of, chat_body, user

STORED = json.loads(Path(__file__).with_name("state-of-2.2.0.json").read_text())


def restore(bridge):
    """Returns the name of the cache that the client `job` made."""
    folder = json.dumps(str(bridge.work.resolve()))
    for name, text in STORED["files"].items():
        bridge.own(name).parent.mkdir(exist_ok=True)
        bridge.own(name).write_text(text.replace('"<WORK>"', folder))
    for name, statements in STORED["databases"].items():
        with closing(sqlite3.connect(bridge.own(name))) as database:
            database.executescript("\n".join(statements))
    (bridge.work / ".env").write_text(STORED["project_env"])
    with closing(sqlite3.connect(bridge.own("ownership.sqlite3"))) as database, database:
        database.execute("UPDATE names SET expires = 1e10")  # or the test would age
        (name,) = database.execute("SELECT name FROM names").fetchone()
    return name.replace("cachedcontents", "cachedContents")


def test_what_the_last_release_stored_opens_whole(new_bridge, upstream):
    bridge = new_bridge(BACKEND="gemini-api", BEARER_TOKEN=None, URL_KEY=None)
    cache = restore(bridge)
    bridge.start()
    assert json.loads(bridge.command("usage", "--days", "0", "--json").stdout) == STORED["usage"]
    assert (bridge.state / "token").read_text() == STORED["files"]["token"]
    assert bridge.queue["max_concurrent"] == 3  # from the project that was trusted

    assert answer_of(bridge.chat(model="mine", messages=[user(str(n)) for n in range(9)]))
    assert f"/{OLDER_FLASH}:" in upstream.last.target
    assert len(upstream.body["contents"]) == 7
    url_key = STORED["files"]["url-key"].strip()
    assert answer_of(bridge.anonymous("POST", f"/k/{url_key}{CHAT}", json=chat_body()))

    def as_client(name, method, path, **options):
        headers = {"authorization": f"Bearer {STORED['tokens'][name]}"}
        return bridge.anonymous(method, path, headers, **options)

    assert answer_of(as_client("job", "POST", CHAT, json=chat_body()))
    assert f"/{OLDER_FLASH}:" in upstream.last.target
    assert "of $2.00" in bridge.command("client", "list").stdout
    assert as_client("gone", "GET", "/v1/models").status_code == 401

    upstream.received.clear()
    as_client("other", "GET", f"/v1beta/{cache}")
    assert not upstream.received
    as_client("job", "GET", f"/v1beta/{cache}")
    assert cache in upstream.last.target
