"""Launches the Gemini CLI as `geminibridge login` signed it in. The tap is never loaded into it."""

import asyncio
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager
from pathlib import Path

from geminibridge.config.routes_file import AcpSpec
from geminibridge.core.conversation import Conversation, Json
from geminibridge.core.errors import BridgeError, CutOff
from geminibridge.core.events import FinishReason, TextDelta, ThoughtDelta, Usage
from geminibridge.core.provider import AttemptContext
from geminibridge.providers.acp.connection import AgentError
from geminibridge.providers.acp.launchers import AgentLauncher, TokenCounts
from geminibridge.providers.acp.refusals import from_gemini_cli
from geminibridge.providers.acp.worker import Worker
from geminibridge.providers.google.cli.home import (
    CliHome,
    escape_variables,
    model_override,
    write_settings,
)
from geminibridge.providers.google.cli.install import Installer
from geminibridge.providers.google.generation_config import GenerationConfig
from geminibridge.providers.shared import network
from geminibridge.providers.shared.network import CurrentSettings
from geminibridge.providers.shared.optional_fields import retrying_without_refused

GOOGLE_LOGIN = "oauth-personal"
_READING_TOOLS = ["read_file", "read_many_files", "list_directory", "glob", "grep_search"]
_MAX_READING_STEPS = 50
# With no tool at all the CLI sends an empty one, which Google refuses. So a plain request declares
# one that can only list the session's empty folder, and forbids calling it.
_PLACEHOLDER_TOOLS = ["list_directory"]
_NO_CALLS: Json = {"toolConfig": {"functionCallingConfig": {"mode": "NONE"}}}
# The CLI merges its own sampling and thinking into a request's, so these presets are emptied.
_NO_PRESETS: Json = {
    name: {"modelConfig": {}} for name in ("chat-base", "chat-base-2.5", "chat-base-3")
}


class SignedInCli(AgentLauncher):
    name = "The Gemini CLI"
    how_to_sign_in = "Run `geminibridge login`."

    def __init__(
        self,
        spec: AcpSpec,
        current_settings: CurrentSettings,
        *,
        install_folder: Path,
        login_folder: Path,
    ) -> None:
        super().__init__(spec, current_settings)
        self.auth_method = spec.auth_method or GOOGLE_LOGIN
        self.home = CliHome(login_folder)
        self.command: list[str] = []
        self._installer = Installer(install_folder)

    def is_installing(self) -> bool:
        return self._installer.is_installing

    async def prepare(self) -> None:
        self.command = await self._installer.command(self._current_settings().settings)

    def variables(self) -> dict[str, str]:
        return super().variables() | self._current_settings().values(["GOOGLE_CLOUD_PROJECT"])

    def is_signed_in(self) -> bool:
        return self.auth_method != GOOGLE_LOGIN or self.home.is_signed_in()

    async def launch(self, worker: Worker, variables: dict[str, str]) -> None:
        overrides = self.home.prepare_for(worker, self.auth_method) | {"NO_BROWSER": "true"}
        overrides |= await asyncio.to_thread(
            network.node_trust, self._current_settings(), worker.folder
        )
        await worker.spawn([*self.command, "--acp"], variables | overrides)

    @contextmanager
    def generation_config(
        self, conversation: Conversation, context: AttemptContext
    ) -> Iterator[Json]:
        """Gives the config of the other Gemini routes, and marks the fields that Google refuses."""
        config = GenerationConfig(conversation, context.facts, context.omitted_fields)
        with retrying_without_refused(context, config.optional_fields):
            yield config.fields

    @asynccontextmanager
    async def session(
        self, worker: Worker, model: str, project: Path | None, config: Json
    ) -> AsyncIterator[str]:
        override = model_override(escape_variables(config if project else config | _NO_CALLS))
        settings: Json = {
            "model": {"name": model},
            "modelConfigs": {"customAliases": _NO_PRESETS, "customOverrides": [override]},
            "tools": {"core": _READING_TOOLS if project else _PLACEHOLDER_TOOLS},
        }
        if project:
            settings["model"]["maxSessionTurns"] = _MAX_READING_STEPS
            settings["context"] = {"includeDirectories": [escape_variables(str(project))]}
        with self.home.scratch(worker) as folder:
            opened = await self.home.open_session(worker, folder, write_settings(folder, settings))
            yield opened["sessionId"]

    def output_in(self, update: Json) -> TextDelta | ThoughtDelta:
        """Returns the output, less the empty heading that the CLI puts on a plain thought."""
        output = super().output_in(update)
        if isinstance(output, TextDelta):
            return output
        thought = output.text.removeprefix("****\n")
        return ThoughtDelta(f"{thought}\n\n" if thought else "")

    def usage_in(self, result: Json) -> Usage | None:
        counts = TokenCounts.read(result)
        if not counts.input:
            return None
        output = counts.output + counts.thoughts
        return Usage(counts.input, output, cached=counts.cache_read, reasoning=counts.thoughts)

    def finish_reason(self, result: Json, config: Json) -> FinishReason:
        """Works the reason out from the usage, because the CLI calls every ending `end_turn`."""
        reason = super().finish_reason(result, config)
        if reason != "stop":
            return reason
        if not (usage := self.usage_in(result)):
            raise CutOff  # the CLI's only sign of a stream that ended without a reason
        cap = config.get("maxOutputTokens")
        return "length" if cap and usage.output >= cap else "stop"

    def read_error(self, error: AgentError) -> BridgeError:
        return from_gemini_cli(error, self.how_to_sign_in)
