"""The status page's routes for connecting tools and managing their tokens."""

import asyncio
from collections.abc import Callable
from dataclasses import asdict
from datetime import date
from typing import Any, Literal

from quart import Response, request

from geminibridge import clients as tools
from geminibridge.config.client_tokens import Client, secret_id
from geminibridge.config.setup import Setup
from geminibridge.core.errors import InvalidRequest, SetupError
from geminibridge.core.history import HistoryLimits
from geminibridge.core.ledger import Ledger
from geminibridge.dialects.shared import wire
from geminibridge.dialects.shared.endpoints import Context, Endpoint
from geminibridge.dialects.shared.replies import json_response
from geminibridge.usage.report import spending


class _Change(wire.Wire):
    name: str
    id: str | None = None  # if given, another client that has since taken the name is left alone
    remove: list[Literal["daily_usd", "monthly_usd"]] = []  # for `change`, since null is absent
    daily_usd: float | None = None
    monthly_usd: float | None = None
    whole_history: bool | None = None


class ClientAdmin:
    def __init__(self, setup: Setup, ledger: Ledger) -> None:
        self._setup = setup
        self._tokens = setup.state.clients
        self._ledger = ledger

    def endpoints(self) -> list[Endpoint]:
        return [
            Endpoint("GET", "/ui/api/clients", self._list, "owner"),
            Endpoint("POST", "/ui/api/clients/<action>", self._act, "owner"),
        ]

    async def _list(self, context: Context) -> Response:
        """Lists the clients, and each tool's settings.

        The page fills in the secret, so that it can show that masked.
        """
        setup, today = self._setup, date.today()  # noqa: DTZ011
        blanks = tools.Blanks(
            request.host_url.rstrip("/"),
            "<TOKEN>",
            context.engine.router.default_model,
            vertex=setup.settings.is_on_vertex,
            state=setup.state.home,
        )
        blanks = blanks.with_facts_of(context.engine.router.resolve(blanks.model).first)
        templates = [
            asdict(tool) | {"settings": tool.filled(blanks)} for tool in tools.load().values()
        ]
        try:
            known, problem = self._tokens.all(), None
        except SetupError as error:
            known, problem = [], error.message
        settings = {each.id: _settings_of(each, setup.settings.history_limits) for each in known}
        rows = spending(self._ledger.books, {each.id: each.name for each in known}, today)
        listed = [
            row | settings.get(row["id"], {}) | {"is_live": row["id"] in settings} for row in rows
        ]
        return json_response(
            {
                "tools": templates,
                "clients": listed,
                "problem": problem,
                "is_whole_by_default": setup.settings.history_limits.is_whole(None),
                "history_window": setup.settings.max_history_messages,
            }
        )

    async def _act(self, context: Context, action: str) -> Response:
        """Acts on one client. `set` replaces all its settings, and `change` only those given."""
        change, tokens = await context.read(_Change.read), self._tokens
        settings = change.model_dump(exclude={"name", "id", "remove"})
        given = {name: settings[name] for name in change.model_fields_set & settings.keys()}
        given |= dict.fromkeys(change.remove)
        name = change.name
        actions: dict[str, Callable[[], Any]] = {
            "add": lambda: tokens.add(name, **settings),
            "connect": lambda: tokens.add(name, or_another_secret=True, **settings),
            "set": lambda: tokens.change(name, **settings),
            "change": lambda: tokens.change(name, **given),
            "revoke": lambda: tokens.revoke(name),
        }
        if action not in actions:
            raise InvalidRequest(f"The action must be one of {', '.join(actions)}.")
        try:
            if action in ("add", "connect"):
                name = tools.client_name(name, tokens.all())
            else:
                tokens.named(name)
            if change.id and change.id not in (each.id for each in tokens.all()):
                raise InvalidRequest("There is no such client any more. It has been revoked.")
            outcome = await asyncio.to_thread(actions[action])
        except SetupError as error:
            raise InvalidRequest(error.message) from None
        secret = outcome if isinstance(outcome, str) else None
        return json_response({"secret": secret, "secret_id": secret and secret_id(secret)})


def _settings_of(client: Client, limits: HistoryLimits) -> dict[str, Any]:
    secret_ids = [each.id for each in client.live_secrets()]
    return client.model_dump(exclude={"secrets"}) | {
        "secret_ids": secret_ids,
        "whole_history": limits.is_whole(client.whole_history),
    }
