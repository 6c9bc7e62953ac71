"""Says why a request does not extend the one before, since only a matching prefix is cached."""

import zlib
from functools import partial
from typing import NamedTuple

from msgspec import msgpack

from geminibridge.core.attempt_events import AttemptEvent, Emit, PromptBuilt, ProviderReturned
from geminibridge.core.conversation import Conversation, Media, Part, ToolCall, ToolResult
from geminibridge.core.event_loop import DIGEST_SPEED, in_thread_if_large
from geminibridge.core.notes import Notes
from geminibridge.core.prompt import CacheablePrompt
from geminibridge.core.requests import RelayedGeneration
from geminibridge.core.token_estimates import estimated_bytes
from geminibridge.core.trace import note_change
from geminibridge.policy.conversation_keys import conversation_keys
from geminibridge.policy.pipeline import Outbound, Step

# A tool also sends side requests that branch off a conversation, so one is not enough to keep.
_REQUESTS_KEPT = 4
_BEFORE_THE_TURNS = ("the model", "the tools", "the system text")


class _Digests(NamedTuple):
    """One request. Each list has a digest for each of `_BEFORE_THE_TURNS`, and for each turn."""

    received: list[int]
    sent: list[int]
    dropped_messages: int


class PrefixCheckStep(Step):
    """Changes nothing. It compares what the provider sends with the last answered requests."""

    def __init__(self, notes: Notes) -> None:
        self._notes = notes

    def on_answer(self, outbound: Outbound, emit: Emit) -> Emit:
        if not isinstance(outbound.original, Conversation | RelayedGeneration):
            return emit
        if outbound.outline.infill or outbound.outline.media_task or outbound.caller.is_probe:
            return emit
        sent: CacheablePrompt | None = None

        async def check(event: AttemptEvent) -> None:
            nonlocal sent
            if isinstance(event, PromptBuilt):
                sent = event.prompt
            elif isinstance(event, ProviderReturned) and sent:
                await self._compare(outbound, sent)
                sent = None
            await emit(event)

        return check

    async def _compare(self, outbound: Outbound, sent: CacheablePrompt) -> None:
        size = estimated_bytes(outbound.outline) // DIGEST_SPEED
        current = await in_thread_if_large(size, partial(_digests_of, outbound, sent))
        client_id = outbound.caller.client_id
        opening, answered = conversation_keys(outbound, "prefix")
        if answered:
            found = await self._notes.recall(client_id, [answered, opening])
            is_second = sum(turn.role == "assistant" for turn in outbound.outline.messages) == 1
            earlier = found.get(answered) or (found.get(opening) if is_second else None)
            if earlier and (change := _first_change([_Digests(*row) for row in earlier], current)):
                note_change(
                    "This request does not extend the conversation's last one, so the upstream's "
                    f"cache cannot match all of that: {change}."
                )
        key = answered or opening
        recent = self._notes.recall_recent(client_id, key) or []
        others = [row for row in recent if list(row) != list(current)]
        # Most plain requests never get a second turn, and are not worth a write to the disk.
        lasts = answered is not None or outbound.outline.is_agent_request
        self._notes.remember(client_id, [key], [current, *others][:_REQUESTS_KEPT], lasts=lasts)


def _first_change(earlier: list[_Digests], current: _Digests) -> str | None:
    """Says what differs first from the closest earlier request, unless one of them is extended."""
    if any(current.sent[: len(request.sent)] == request.sent for request in earlier):
        return None
    before = max(earlier, key=lambda request: _common_length(request.sent, current.sent))
    place = _common_length(before.sent, current.sent)
    has_window_moved = current.dropped_messages != before.dropped_messages
    if place < len(_BEFORE_THE_TURNS):
        if before.received[place] != current.received[place]:
            return f"the tool changed {_BEFORE_THE_TURNS[place]}"
        if not (has_window_moved and place == len(_BEFORE_THE_TURNS) - 1):  # the window's notice
            return f"the bridge changed {_BEFORE_THE_TURNS[place]}"
    if has_window_moved:
        return "the bridge moved the history window"
    turns_before = before.received[len(_BEFORE_THE_TURNS) :]
    turns_now = current.received[len(_BEFORE_THE_TURNS) :]
    who = "the bridge" if turns_now[: len(turns_before)] == turns_before else "the tool"
    return f"{who} changed an earlier turn, number {place - len(_BEFORE_THE_TURNS) + 1}"


def _common_length(first: list[int], second: list[int]) -> int:
    for place, (one, other) in enumerate(zip(first, second, strict=False)):
        if one != other:
            return place
    return min(len(first), len(second))


def _digests_of(outbound: Outbound, sent: CacheablePrompt) -> _Digests:
    original = outbound.original
    if isinstance(original, RelayedGeneration):
        received = original.prompt()
    else:
        assert isinstance(original, Conversation)
        received = _prompt_of(original)
    return _Digests(
        received=_digest_each(outbound.route.name, received),
        sent=_digest_each(outbound.target.model, sent),
        dropped_messages=outbound.dropped_messages,
    )


def _digest_each(model: str, prompt: CacheablePrompt) -> list[int]:
    return [_checksum(piece) for piece in (model, prompt.tools, prompt.system, *prompt.turns)]


def _checksum(piece: object) -> int:
    """A checksum will do, and is the quickest: a collision could only hide a remark."""
    try:
        return zlib.crc32(msgpack.encode(piece))  # it copies a text, where JSON would escape it
    except OverflowError:  # MessagePack's integers end at 64 bits
        return zlib.crc32(repr(piece).encode())


def _prompt_of(conversation: Conversation) -> CacheablePrompt:
    """A system message that comes after another message counts as a turn, as it is sent as one."""
    system: list[str] = []
    turns: list[object] = []
    for message in conversation.messages:
        if message.role == "system" and not turns:
            system.append(message.text)
        else:
            turns.append([message.role, *map(_without_id, message.parts)])
    tools = [(tool.name, tool.description, tool.parameters) for tool in conversation.tools]
    return CacheablePrompt([tools, sorted(conversation.web)], system, turns)


def _without_id(part: Part) -> object:
    """Clients rewrite ids, and the upstream never sees theirs."""
    match part:
        case ToolCall():
            return [part.name, part.arguments]
        case ToolResult():
            return [part.text, part.is_error, *map(_without_id, part.media)]
        case Media():
            return part.digest()
    return part.text
