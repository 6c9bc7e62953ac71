"""Pairs each tool call in a history with exactly one result."""

from collections import defaultdict, deque

from geminibridge.core.conversation import Message, Part, Text, ToolCall, ToolResult
from geminibridge.core.trace import note_change

MISSING_RESULT = "(No result is attached. The next message may hold it.)"
_NO_RESULT = "(No result is attached.)"  # where the next message holds another call's


def pair_results(messages: list[Message]) -> list[Message]:
    """Follows each turn that calls tools with one `tool` message: one result a call, in order."""
    paired = [message for message in messages if message.role == "system"]
    assistant_parts: list[Part] = []
    replies: list[Message] = []
    for message in messages:
        if message.role == "assistant":
            if replies:
                paired += _pair_one_turn(assistant_parts, replies)
                assistant_parts = []
                replies = []
            assistant_parts += message.parts
        elif message.role != "system":
            replies.append(message)
    return paired + _pair_one_turn(assistant_parts, replies)


def _pair_one_turn(assistant_parts: list[Part], replies: list[Message]) -> list[Message]:
    """Returns the assistant's turn, the results of its calls, and then the rest of the replies."""
    calls = [part for part in assistant_parts if isinstance(part, ToolCall)]
    results = [part for reply in replies for part in reply.parts if isinstance(part, ToolResult)]
    matched = _match_results(calls, results)
    if len(matched) < len(calls):
        note_change("A tool call had no result, and was given a note that says so.")
    has_stray_results = len(matched) < len(results)
    if has_stray_results:
        note_change("A tool result had no call, and was sent as text.")

    messages = []
    if assistant_parts:
        messages.append(Message("assistant", tuple(assistant_parts)))
    if calls:
        placeholder = ToolResult("", "", _NO_RESULT if has_stray_results else MISSING_RESULT)
        in_order = [
            _answering(call, matched.get(index, placeholder)) for index, call in enumerate(calls)
        ]
        messages.append(Message("tool", tuple(in_order)))
    matched_ids = {id(result) for result in matched.values()}
    for reply in replies:
        if rest := [part for part in reply.parts if id(part) not in matched_ids]:
            messages.append(_as_user_message(rest))
    return messages


def _answering(call: ToolCall, result: ToolResult) -> ToolResult:
    return ToolResult(call.id, call.name, result.text, result.is_error, result.media)


def _as_user_message(parts: list[Part]) -> Message:
    """Makes a user message, in which a result whose call is gone becomes plain text and media."""
    plain: list[Part] = []
    for part in parts:
        if isinstance(part, ToolResult):
            tool = f" ({part.name})" if part.name else ""
            plain += [Text(f"Tool result{tool}: {part.text}"), *part.media]
        else:
            plain.append(part)
    has_result = any(isinstance(part, ToolResult) for part in parts)
    return Message("user", tuple(plain), stands_alone=has_result)


def _match_results(calls: list[ToolCall], results: list[ToolResult]) -> dict[int, ToolResult]:
    """Pairs by id, then name, then order, since some clients strip ids. Keyed by call index.

    Without a common id, a result never answers a call whose id or name differs from its own.
    """
    matched: dict[int, ToolResult] = {}

    def pair(result: ToolResult, candidates: deque[int]) -> bool:
        while candidates:
            index = candidates.popleft()
            if index not in matched:
                matched[index] = result
                return True
        return False

    by_id: dict[str, deque[int]] = defaultdict(deque)
    for index, call in enumerate(calls):
        if call.id:
            by_id[call.id].append(index)
    unmatched = [result for result in results if not pair(result, by_id[result.call_id])]
    if not unmatched:
        return matched

    # Each call is also listed under "", for a result that states no name.
    by_name: dict[str, deque[int]] = defaultdict(deque)
    without_id_by_name: dict[str, deque[int]] = defaultdict(deque)
    for index, call in enumerate(calls):
        for name in (call.name, ""):
            by_name[name].append(index)
            if not call.id:
                without_id_by_name[name].append(index)
    for result in sorted(unmatched, key=lambda result: not result.name):  # named ones first
        candidates = without_id_by_name if result.call_id else by_name
        pair(result, candidates[result.name])
    return matched
