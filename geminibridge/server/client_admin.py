"""The status page's routes that add, change and remove clients."""

import asyncio
from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from datetime import date
from enum import StrEnum

from quart import Response, request

from geminibridge import tools
from geminibridge.core.conversation import Json
from geminibridge.core.errors import InvalidRequest, SetupError
from geminibridge.dialects.shared import wire
from geminibridge.dialects.shared.context import Context
from geminibridge.dialects.shared.endpoints import Endpoint
from geminibridge.dialects.shared.responses import json_response
from geminibridge.policy.limits import HistoryLimits
from geminibridge.policy.routing import Router
from geminibridge.settings import Settings
from geminibridge.state.client import Client
from geminibridge.state.client_settings import ClientSettings, ClientTier, parse_client_settings
from geminibridge.state.client_tokens import SettingsClash, secret_id
from geminibridge.state.folder import State
from geminibridge.state.usage_reports import spending_by_payer


class _Action(StrEnum):
    ADD = "add"
    CONNECT = "connect"  # like ADD, but a client of that name gets another secret
    CHANGE = "change"
    REVOKE = "revoke"
    ADD_SECRET = "add-secret"
    REPLACE_ALL_SECRETS = "replace-all-secrets"
    REPLACE_SECRET = "replace-secret"
    REVOKE_SECRET = "revoke-secret"


class _ActionRequest(wire.Wire):
    name: str
    id: str | None = None  # if given, another client that has since taken the name is left alone
    secret_id: str | None = None  # the one to replace or to end
    daily_usd: float | str | None = None  # text is read as on the command line, so "none" lifts it
    monthly_usd: float | str | None = None
    whole_history: bool | None = None
    model: wire.Name | None = None
    tier: ClientTier | None = None
    seen: dict[str, float | str | None] = {}  # what the form showed at first


class _SecretSearch(wire.Wire):
    secret: str


@dataclass(frozen=True)
class _StoredClients:
    """One reading of the clients' file."""

    clients: list[Client] = field(default_factory=list)
    descriptions: dict[str, Json] = field(default_factory=dict)  # by the client's id
    problem: str | None = None  # why the file cannot be read


class ClientAdmin:
    def __init__(self, state: State, current_settings: Callable[[], Settings]) -> None:
        self._state_folder = state.home
        self._current_settings = current_settings
        self._tokens = state.clients

    def endpoints(self) -> list[Endpoint]:
        return [
            Endpoint("GET", "/ui/api/clients", self._list, "owner"),
            Endpoint("POST", "/ui/api/find-secret", self._find_secret, "owner"),
            Endpoint("POST", "/ui/api/clients/<action>", self._act, "owner"),
        ]

    @property
    def _history_limits(self) -> HistoryLimits:
        return self._current_settings().history_limits

    async def _list(self, context: Context) -> Response:
        """Lists the clients with their spending, and each tool's settings."""
        stored = await asyncio.to_thread(self._read_clients)
        engine = context.engine
        names = {client.id: client.name for client in stored.clients}
        today = date.today()  # noqa: DTZ011
        payers = []
        for spending in spending_by_payer(engine.budget.ledger.usage_totals, names, today):
            description = stored.descriptions.get(spending["id"], {})
            payers.append({**spending, **description, "is_live": spending["id"] in names})
        return json_response(
            {
                "tools": [
                    self._describe_tool(tool, stored.clients, engine.router)
                    for tool in tools.load().values()
                ],
                "clients": payers,
                "problem": stored.problem,
                "is_whole_by_default": self._history_limits.sends_whole_history(None),
                "history_window": self._history_limits.window,
            }
        )

    def _read_clients(self) -> _StoredClients:
        """Reads the clients' file, and looks up each secret's last use and launch."""
        try:
            clients = self._tokens.all()
        except SetupError as error:
            return _StoredClients(problem=error.message)
        descriptions = {client.id: self._describe_client(client) for client in clients}
        return _StoredClients(clients, descriptions)

    def _describe_tool(
        self, tool: tools.Integration, clients: list[Client], router: Router
    ) -> Json:
        settings = tool.render_settings(self._template_vars(tool, clients, router))
        return asdict(tool) | {"settings": settings}

    def _template_vars(
        self, tool: tools.Integration, clients: list[Client], router: Router
    ) -> tools.TemplateVars:
        client_name = tools.client_name(tool.name, clients)
        client = next((client for client in clients if client.name == client_name), None)
        template_vars = tools.TemplateVars(
            url=request.host_url.rstrip("/"),
            secret="<TOKEN>",  # the page fills it in, so that it can show that masked
            model=router.default_model,
            state=self._state_folder,
        )
        return template_vars.completed(client, self._current_settings(), router)

    def _describe_client(self, client: Client) -> Json:
        secrets = [
            {
                "id": secret.id,
                "ends_in": secret.ends_in,
                "made": secret.made,
                "last_used": self._tokens.last_use(secret),
                "is_launch": secret.lasts_for is not None,
            }
            for secret in client.live_secrets()
        ]
        is_whole = self._history_limits.sends_whole_history(client.whole_history)
        return client.model_dump() | {"secrets": secrets, "whole_history": is_whole}

    async def _find_secret(self, context: Context) -> Response:
        body = await context.read(_SecretSearch.read)
        try:
            client, secret = await asyncio.to_thread(self._tokens.find_secret, body.secret)
        except SetupError as error:
            raise InvalidRequest(error.message) from None
        return json_response(
            {"secret_id": secret.id, "client": {"id": client.id, "name": client.name}}
        )

    async def _act(self, context: Context, action: str) -> Response:
        """Acts on one client."""
        body = await context.read(_ActionRequest.read)
        if action not in list(_Action):
            raise InvalidRequest(f"The action must be one of {', '.join(_Action)}.")
        try:
            settings = parse_client_settings(
                context.engine.router.check_pin,
                daily_usd=body.daily_usd,
                monthly_usd=body.monthly_usd,
                whole_history=body.whole_history,
                model=body.model,
                tier=body.tier,
            )
            # It may wait for the lock of the clients' file.
            result = await asyncio.to_thread(self._perform, _Action(action), body, settings)
            if tool_name := result["tool"]:
                result |= await self._new_settings(tools.load()[tool_name], context.engine.router)
        except SettingsClash as clash:
            return json_response({"clash": {"stored": clash.stored, "message": clash.message}})
        except SetupError as error:
            raise InvalidRequest(error.message) from None
        return json_response(result)

    async def _new_settings(self, tool: tools.Integration, router: Router) -> Json:
        """Returns the settings that a new secret goes into, and writes the files that they name."""
        clients = await asyncio.to_thread(self._tokens.all)
        template_vars = self._template_vars(tool, clients, router)
        problem = None
        try:
            await asyncio.to_thread(tool.write_own_files, template_vars)
        except SetupError as error:  # the secret must still be shown, since the old one has ended
            problem = error.message
        return {
            "settings": tool.render_settings(template_vars),
            "where": tool.where,
            "problem": problem,
        }

    def _perform(self, action: _Action, body: _ActionRequest, settings: ClientSettings) -> Json:
        """Changes the clients' file. It returns any new secret, and the client as it now is."""
        tokens = self._tokens
        name = body.name
        if action in (_Action.ADD, _Action.CONNECT):
            name = tools.client_name(name, tokens.all())
        else:
            name = tokens.named(name).name
        if body.id and body.id not in [client.id for client in tokens.all()]:
            raise InvalidRequest("There is no such client any more. It has been revoked.")

        secret = None
        match action:
            case _Action.ADD:
                secret = tokens.add(name, **settings)
            case _Action.CONNECT:
                secret = tokens.add(name, or_another_secret=True, **settings)
            case _Action.CHANGE:
                tokens.change(name, body.seen, **settings)
            case _Action.REVOKE:
                tokens.revoke(name)
            case _Action.ADD_SECRET:
                secret = tokens.add_secret(name)
            case _Action.REPLACE_ALL_SECRETS:
                secret = tokens.add_secret(name, ending_others=True)
            case _Action.REPLACE_SECRET:
                secret = tokens.replace_secret(name, body.secret_id or "")
            case _Action.REVOKE_SECRET:
                tokens.revoke_secret(name, body.secret_id or "")
        client = None if action is _Action.REVOKE else tokens.named(name)
        tool = tools.of_client(client) if client and secret else None
        return {
            "secret": secret,
            "secret_id": secret_id(secret) if secret else None,
            "client": self._describe_client(client) if client else None,
            "tool": tool.name if tool else None,  # whose settings the new secret goes into
        }
