"""Sends a chat to the bridge's own API, and prints the answer as it comes."""

import http.client
import json
import re
import sys
from collections.abc import Callable, Generator, Iterator
from contextlib import closing

from geminibridge.commands import bridge_api
from geminibridge.commands.output import printable, say
from geminibridge.core.conversation import Json
from geminibridge.core.errors import SetupError
from geminibridge.state.running_bridges import RunningBridge

_TERMINAL_CONTROL = re.compile(r"\r(?!\n)|[\x00-\x08\x0b\x0c\x0e-\x1f\x7f-\x9f]")
_EARLY_ENDS = {
    "length": "The answer was cut short, since it reached the model's limit on output.",
    "content_filter": "The upstream's content filter blocked the prompt or its answer.",
}


class Chat:
    """One conversation. A turn that fails or is interrupted is left out of it."""

    def __init__(self, find_bridge: Callable[[], RunningBridge], secret: str, model: str) -> None:
        self._find_bridge = find_bridge
        self.bridge = find_bridge()
        self._secret = secret
        self._model = model
        self._answering_model: str | None = None
        self.messages: list[Json] = []

    def ask(self, prompt: str) -> None:
        """Prints the answer. It raises SetupError unless that came whole."""
        if not self.bridge.is_running():
            self.bridge = self._find_bridge()
        messages = [*self.messages, {"role": "user", "content": prompt}]
        answer: list[str] = []
        try:
            with closing(self._stream(messages)) as stream:
                for text in stream:
                    answer.append(text)
                    _print_text(text)
        finally:
            if answer and not answer[-1].endswith("\n"):
                _print_text("\n")
        self.messages = [*messages, {"role": "assistant", "content": "".join(answer)}]

    def _stream(self, messages: list[Json]) -> Generator[str, None, None]:
        body = {"model": self._model, "messages": messages, "stream": True}
        try:
            # It has no time limit of its own, since the bridge ends every request.
            with bridge_api.open_request(
                self.bridge, "POST", "/v1/chat/completions", self._secret, body, timeout=None
            ) as response:
                if response.status != 200:
                    raise _refusal(json.loads(response.read()))
                self._tell_of_fallback(response)
                yield from _texts_in(response)
        except bridge_api.NO_ANSWER_ERRORS:
            raise SetupError("The bridge stopped before the answer ended. Try again.") from None

    def _tell_of_fallback(self, response: http.client.HTTPResponse) -> None:
        model = response.getheader("X-GeminiBridge-Model")
        reason = response.getheader("X-GeminiBridge-Fallback")
        if reason and model != self._answering_model:
            provider = response.getheader("X-GeminiBridge-Provider")
            say(f"{provider}/{model} answers, because {reason}.")
        self._answering_model = model


def _texts_in(response: http.client.HTTPResponse) -> Iterator[str]:
    for line in response:
        if line.strip() == b"data: [DONE]":
            return
        if not line.startswith(b"data: "):  # a keep-alive, or the end of an event
            continue
        event = json.loads(line.removeprefix(b"data: "))
        if "error" in event:
            raise _refusal(event)
        for choice in event["choices"]:
            if text := choice["delta"].get("content"):
                yield text
            if choice["delta"].get("images"):
                say("The answer has a picture, which `run` cannot show. The status page can.")
            if early_end := _EARLY_ENDS.get(choice["finish_reason"]):
                raise SetupError(early_end)
    raise http.client.IncompleteRead(b"")


def _refusal(body: Json) -> SetupError:
    return SetupError(printable(body["error"]["message"]))


def _print_text(text: str) -> None:
    if sys.stdout.isatty():  # the model may repeat what was piped in, and must not steer it
        text = _TERMINAL_CONTROL.sub(lambda control: printable(control[0]), text)
    print(text, end="", flush=True)
