"""Any ACP agent that the user has declared."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from pathlib import Path

from geminibridge.config.files import typed_path
from geminibridge.config.programs import command_for, find_program
from geminibridge.config.routes_file import AcpSpec
from geminibridge.config.setup import Setup
from geminibridge.core.conversation import Json
from geminibridge.core.errors import (
    InvalidRequest,
    ModelNotFound,
    SetupError,
)
from geminibridge.providers.acp.agent import AgentLauncher
from geminibridge.providers.acp.connection import AgentError
from geminibridge.providers.acp.worker import Worker
from geminibridge.providers.shared.failures import expecting_shape
from geminibridge.providers.shared.refusals import reason_in


class OtherAgent(AgentLauncher):
    def __init__(self, name: str, spec: AcpSpec, setup: Setup) -> None:
        super().__init__(spec, setup)
        self.name = f"The agent {name}"

    async def launch(self, worker: Worker, variables: dict[str, str]) -> None:
        if not (program := find_program(str(typed_path(self.spec.command[0])))):
            raise SetupError(f"{self.name}'s command was not found. Correct geminibridge.toml.")
        await worker.spawn(command_for(program, self.spec.command[1:]), variables)
        if self.spec.auth_method:
            await worker.ask("authenticate", {"methodId": self.spec.auth_method})

    @asynccontextmanager
    async def session(
        self, worker: Worker, model: str, project: Path | None, config: Json
    ) -> AsyncIterator[str]:
        with expecting_shape(self.name):
            able = worker.capabilities.get("sessionCapabilities") or {}
            extra = {"additionalDirectories": [str(project)]} if project else {}
            if project and able.get("additionalDirectories") is None:
                raise InvalidRequest(
                    f"{self.name} takes no folder beside its own, so it does not support "
                    "X-Working-Directory. Leave the header out."
                )
        with worker.scratch() as folder:
            async with worker.session_lock:
                opened = await worker.open_session(folder, **extra)
            session = {"sessionId": opened["sessionId"]}
            try:
                if model != "default":
                    await self._choose_model(worker, opened, model)
                yield opened["sessionId"]
            finally:
                for ending in ("delete", "close"):
                    if able.get(ending) is not None:
                        worker.connection.call(f"session/{ending}", session)
                        break

    async def _choose_model(self, worker: Worker, opened: Json, model: str) -> None:
        with expecting_shape(self.name):
            options = opened.get("configOptions") or []
            option = next((each["id"] for each in options if each.get("category") == "model"), None)
        session = {"sessionId": opened["sessionId"]}
        try:
            if option:
                await worker.ask(
                    "session/set_config_option", {**session, "configId": option, "value": model}
                )
            else:
                await worker.ask("session/set_model", {**session, "modelId": model})
        except AgentError as error:
            raise ModelNotFound(
                f"{self.name} cannot switch to {model}: {reason_in(error.message)} "
                "The model name `default` keeps its own."
            ) from None
