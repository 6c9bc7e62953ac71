import hmac

import pytest

from geminibridge.config.setup import Setup
from geminibridge.core.errors import Denied
from geminibridge.server import auth
from geminibridge.server.visit import Visit
from tests.support.bridge import URL_KEY


def test_secrets_are_compared_in_constant_time_at_one_length(monkeypatch):
    lengths, compare = [], hmac.compare_digest

    def spy(left, right):
        lengths.append((len(left), len(right)))
        return compare(left, right)

    monkeypatch.setattr(hmac, "compare_digest", spy)
    assert [auth.matches(guess, "abc") for guess in (b"abc", b"", b"\xff" * 99)] == [1, 0, 0]
    assert not auth.matches(b"", None)
    assert lengths == [(32, 32)] * 4


def test_the_url_key_works_for_loopback_peers_only():
    setup = Setup.load({"URL_KEY": URL_KEY})
    gate = auth.Gate(setup.settings, setup.state)

    def admit(peer):
        scope = {"client": (peer, 1), "scheme": "http", "headers": [], "path": f"/k/{URL_KEY}/x"}
        gate.admit(Visit(scope, None), "full")

    for peer in ("127.0.0.1", "::1", "::ffff:127.0.0.1"):
        admit(peer)
    with pytest.raises(Denied):
        admit("192.0.2.1")


def test_a_ticket_is_good_once_and_not_for_long(monkeypatch):
    tickets = auth.Tickets()
    ticket = tickets.issue().encode()
    assert [tickets.redeem(guess) for guess in (b"wrong", ticket, ticket)] == [False, True, False]
    monkeypatch.setattr(auth, "_TICKET_SECONDS", 0)
    assert not tickets.redeem(tickets.issue().encode())
