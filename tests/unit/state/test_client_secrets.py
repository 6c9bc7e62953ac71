"""Each secret of a client has a record of its own."""

import hashlib
import json
import os
import time

import pytest

from geminibridge.core.errors import SetupError
from geminibridge.state.client_tokens import ClientTokens, secret_id


@pytest.fixture
def path(tmp_path):
    return tmp_path / "clients.json"


def test_version_1_opens_whole_and_is_rewritten_only_by_a_change(path):
    secrets = [b"gb-" + b"a" * 48, b"gb-" + b"b" * 48]
    settings = {
        "id": "0123456789abcdef",
        "name": "editor",
        "daily_usd": 1.5,
        "monthly_usd": None,
        "whole_history": True,
    }
    hashes = [hashlib.sha256(secret).hexdigest() for secret in secrets]
    released = json.dumps({"version": 1, "clients": [settings | {"secret_hashes": hashes}]})
    path.write_text(released)
    tokens = ClientTokens(path)

    def opened():
        return [tokens.holder_of(secret).model_dump(include=set(settings)) for secret in secrets]

    assert (opened(), path.read_text()) == ([settings, settings], released)
    before = tokens.named("editor").secrets
    tokens.add("other")
    assert (opened(), json.loads(path.read_text())["version"]) == ([settings, settings], 4)
    assert tokens.named("editor").secrets == before


def test_a_later_version_is_left_alone(path):
    path.write_text(later := '{"version": 5, "clients": []}')
    with pytest.raises(SetupError, match="later release"):
        ClientTokens(path).add("editor")
    assert path.read_text() == later


def test_one_secret_is_revoked_alone(path):
    tokens = ClientTokens(path)
    first, second = (tokens.add("editor", or_another_secret=True, daily_usd=2) for _ in "12")
    tokens.revoke_secret("editor", secret_id(first))
    assert tokens.holder_of(first.encode()) is None
    assert tokens.holder_of(second.encode()).daily_usd == 2
    assert tokens.has_issued(first)
    with pytest.raises(SetupError, match="no secret of that id"):
        tokens.revoke_secret("editor", secret_id(first))


def test_a_use_is_written_once_a_minute(path, monkeypatch):
    tokens = ClientTokens(path)
    secret = tokens.add("editor").encode()
    [record] = tokens.named("editor").secrets
    assert tokens.last_use(record) is None
    tokens.holder_of(secret)
    os.utime(path.with_suffix(".used") / record.id, (5, 5))
    tokens.holder_of(secret)
    assert ClientTokens(path).last_use(record) == 5
    later = time.monotonic() + 61
    monkeypatch.setattr(time, "monotonic", lambda: later)
    tokens.holder_of(secret)
    assert tokens.last_use(record) > 5


def test_a_launchs_secret_does_not_pass_to_the_next_process_of_that_id(path):
    tokens = ClientTokens(path)
    secret = tokens.add_for_launch("tool", {})
    assert tokens.holder_of(secret.encode()).presented.id == secret_id(secret)
    assert tokens.launch_ids() == {secret_id(secret)}
    content = json.loads(path.read_text())
    content["clients"][0]["secrets"][0]["lasts_for"]["started"] -= 100
    path.write_text(json.dumps(content))
    assert (tokens.holder_of(secret.encode()), tokens.launch_ids()) == (None, set())
