"""Sends one exact request through the CLI, and reads Google's answer back.

The CLI hands `generateContentConfig` from a folder's settings to Google's SDK, which merges
`httpOptions.extraBody` into the HTTP body. Google's address and the key travel the same way, and
the worker's own lead nowhere. So a CLI that ignores the override cannot reach Google at all.
"""

import asyncio
import re
from collections.abc import AsyncGenerator
from contextlib import aclosing, suppress
from dataclasses import dataclass
from pathlib import Path

from geminibridge.core.conversation import Json, ToolCall
from geminibridge.core.errors import BridgeError, ModelError, cut_off
from geminibridge.core.events import Event, TextDelta, ThoughtDelta
from geminibridge.core.tasks import uninterrupted
from geminibridge.providers.acp.connection import AgentError
from geminibridge.providers.acp.updates import output_in
from geminibridge.providers.acp.worker import Prompt, Worker
from geminibridge.providers.failures import expecting_shape, from_refusal, reason_in
from geminibridge.providers.gemini.request import GeminiRequest
from geminibridge.providers.gemini.response import GeminiResponse
from geminibridge.providers.gemini_cli.home import CliHome, literal, write_settings
from geminibridge.providers.gemini_cli.recording import Recording

NOWHERE = "http://127.0.0.1:0"
# Never the caller's text: a prompt that starts with / or $ is a command to the CLI.
_PLACEHOLDER_PROMPT = [{"type": "text", "text": "Go."}]
_NOT_FOUND = re.compile(r"is not found|was not found|no longer available|NOT_FOUND")
_NETWORK = re.compile(r"fetch failed|terminated|ECONN|ENOTFOUND|EAI_AGAIN|socket", re.IGNORECASE)
_SIGN_IN = re.compile(r"default credentials|invalid_grant|GOOGLE_APPLICATION_CRED", re.IGNORECASE)


@dataclass(frozen=True)
class Destination:
    model: str
    vertex: bool
    may_store: bool
    base_url: str
    headers: dict[str, str]  # a value may be $NAME, so that a key never reaches the disk

    @property
    def model_name(self) -> str:
        """Spelled as a path, which the CLI neither renames nor swaps for another after an error."""
        return f"publishers/google/models/{self.model}" if self.vertex else f"./{self.model}"


class CliWorker:
    def __init__(self, worker: Worker) -> None:
        self._worker = worker
        self.home = CliHome(worker.folder / "home")
        self.recording = Recording(worker.folder / "responses.jsonl")
        self._running = 0
        worker.vital_paths.append(self.recording.path)

    async def exchange(
        self, request: GeminiRequest, destination: Destination
    ) -> AsyncGenerator[Event, None]:
        self._running += 1
        try:
            with self.home.scratch(self._worker) as folder:
                prompt = await self._open(folder, request, destination)
                said: list[str] = []
                async with aclosing(prompt.updates()) as updates:
                    async for update in updates:
                        event = streamed_event(update)
                        said += [event.text] if isinstance(event, TextDelta) else []
                        yield event
                with expecting_shape("The Gemini CLI"):
                    chunks = self.recording.claim(
                        "".join(said), prompt.result, lambda: self.home.recorded_calls(folder)
                    )
            for closing_event in _ending(request, chunks):
                yield closing_event
        except AgentError as error:
            raise translate(error) from None
        finally:
            self._running -= 1
            with suppress(OSError):
                self.recording.collect() if self._running else self.recording.clear()

    async def _open(self, folder: Path, request: GeminiRequest, destination: Destination) -> Prompt:
        def write() -> Path:
            return write_settings(folder, _settings(request, destination))

        settings = await uninterrupted(asyncio.to_thread(write))
        session = await self.home.open_session(self._worker, folder, settings)
        with expecting_shape("The Gemini CLI"):
            model = (session.get("models") or {}).get("currentModelId")
        if model != destination.model_name:
            raise ModelError(
                "The Gemini CLI ignored the request's settings. Look for a machine-wide CLI "
                "settings file that sets the model, or set BACKEND=gemini-api."
            )
        return Prompt(self._worker, session["sessionId"], _PLACEHOLDER_PROMPT)


def _settings(request: GeminiRequest, destination: Destination) -> Json:
    # Arrays replace the CLI's own, objects merge with them, and null clears them.
    body = {"systemInstruction": None, "tools": [], **request.body(may_store=destination.may_store)}
    config = {
        **dict.fromkeys(("temperature", "topP", "topK", "thinkingConfig")),
        "httpOptions": {
            "baseUrl": literal(destination.base_url),
            "headers": destination.headers,
            "extraBody": literal(body),
        },
    }
    override = {
        "match": {"overrideScope": "core"},
        "modelConfig": {"generateContentConfig": config},
    }
    return {
        "model": {"name": destination.model_name},
        "modelConfigs": {"customOverrides": [override]},
    }


def streamed_event(update: Json) -> TextDelta | ThoughtDelta:
    """The CLI trims each thought, and gives one with no heading an empty heading."""
    event = output_in(update, "The Gemini CLI")
    if isinstance(event, TextDelta):
        return event
    thought = event.text.removeprefix("****\n")
    return ThoughtDelta(thought and f"{thought}\n\n")


def _ending(request: GeminiRequest, chunks: list[Json] | None) -> list[Event]:
    if not chunks:
        raise cut_off()
    if not any(chunk.get("candidates") for chunk in chunks):
        # A blocked prompt. The recording leaves out the field that says so.
        chunks = [*chunks, {"promptFeedback": {"blockReason": "OTHER"}}]
    response = GeminiResponse(request)
    events = [event for chunk in chunks for event in response.read(chunk)]
    return [*(event for event in events if isinstance(event, ToolCall)), response.finish()]


def translate(error: AgentError) -> BridgeError:
    if _SIGN_IN.search(error.message):
        return from_refusal("Google", 401, error.message)
    if error.code == 500 and _NOT_FOUND.search(error.message):  # the CLI drops a 404's status
        return from_refusal("Google", 404, error.message)
    if error.code == 500 and _NETWORK.search(error.message):
        return ModelError(
            f"The Gemini CLI's connection to Google failed: {reason_in(error.message)} "
            "Check the network and the proxy settings.",
            passing=True,
        )
    if error.code >= 400:
        return from_refusal("Google", error.code, error.message)
    return ModelError(f"The Gemini CLI failed: {reason_in(error.message)} Try again.", passing=True)
