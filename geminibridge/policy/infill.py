"""Inline completion on a chat model: where the gap is, how to ask, and what of the answer fits."""

import re
import secrets
from dataclasses import replace

from geminibridge.core.conversation import Conversation, Gap, Message, Text
from geminibridge.core.trace import own_text

# A family of markers is one frame around the words for the three parts, as in <|fim_prefix|>.
# With no word such as "fim" in the frame it must be in capitals, or <pre> would be one.
_MARKER = re.compile(
    r"(?P<open><[|｜\[]?[a-z]{3,8}[_▁-]|<\|)(?P<part>prefix|suffix|middle|begin|hole|end)[|｜\]]?>"  # noqa: RUF001
    r"|(?P<capitals>[<\[])(?P<word>PREFIX|SUFFIX|MIDDLE|PRE|SUF|MID)[>\]]"
)
_PART_BY_STEM = {"pre": "prefix", "beg": "prefix", "suf": "suffix", "hol": "suffix"}
_FILL_MARKER = r"<FILL_HERE\w*>"
_END_OF_TEXT = re.compile(r"<\|(endoftext|file_sep\w*|fim_pad|im_end)\|>| ?<EOT>")
# A fence around the whole answer, but for prose around it. Code may hold one of its own.
_FENCED = re.compile(
    r"\s*(?P<prose>([A-Z][^\n\"]*[:.!]\s*\n){0,3})(?P<fence>`{3,}+)([\w+#.-]*[ \t]*\r?\n)?"
    r"(?P<code>.*?)((\r?\n|^)(?P=fence)|(?<=\S)(?P=fence)\s*$|\Z)",
    re.DOTALL | re.MULTILINE,
)
_OPENING_BRACKETS = {")": "(", "]": "[", "}": "{"}
_MIN_SURE_REPEAT = 8  # letters and digits; a shorter repeat may be what belongs there
_Markers = dict[str, re.Match[str]]  # of one family, by part: "prefix", "suffix" or "middle"


def find_gap(prompt: str, suffix: str | None) -> Gap | None:
    """Finds the gap, from a `suffix` field or from markers in the prompt. An empty one counts."""
    if suffix:
        return Gap(prompt, suffix)
    for markers in _markers_by_family(prompt).values():
        if _marks_a_gap(markers):
            return _split_at_markers(prompt, markers)
    return None if suffix is None else Gap(prompt, suffix)


def _markers_by_family(prompt: str) -> dict[str, _Markers]:
    """Finds each family's first prefix marker, its first suffix marker and its last middle one."""
    families: dict[str, _Markers] = {}
    for marker in _MARKER.finditer(prompt):
        word = marker["part"] or marker["word"]
        part = _PART_BY_STEM.get(word[:3].lower(), "middle")
        family = families.setdefault(marker["open"] or marker["capitals"], {})
        if part == "middle" or part not in family:  # the document itself may mention markers
            family[part] = marker
    return families


def _marks_a_gap(markers: _Markers) -> bool:
    if "prefix" not in markers or "suffix" not in markers:
        return False
    if "middle" in markers:
        return True
    # Without a third marker, only the order or the place tells a gap from a mention.
    prefix_start = markers["prefix"].start()
    return prefix_start == 0 or prefix_start > markers["suffix"].start()


def _split_at_markers(prompt: str, markers: _Markers) -> Gap:
    """Cuts a prompt into its parts. What comes before the first marker is context."""
    parts = sorted(markers, key=lambda part: markers[part].start())
    starts = [markers[part].start() for part in parts]
    ends = [*starts[1:], len(prompt)]
    texts = {part: prompt[markers[part].end() : end] for part, end in zip(parts, ends, strict=True)}
    if markers["prefix"][0] == "<PRE>":  # this family sets its markers off with a space
        texts["prefix"] = texts["prefix"].removeprefix(" ").removesuffix(" ")
        texts["suffix"] = texts["suffix"].removesuffix(" ")
    # The model is to go on from the last marker, so what follows that is before the gap too.
    prefix = texts["prefix"] + texts.get("middle", "")
    return Gap(prefix, texts["suffix"], context=prompt[: starts[0]], marked=prompt)


def build_conversation(base: Conversation, gap: Gap) -> Conversation:
    """Returns `base` with the messages that ask a chat model to fill the gap."""
    marker = "<FILL_HERE>"
    while marker in gap.prefix or marker in gap.suffix:
        marker = f"<FILL_HERE_{secrets.token_hex(4)}>"
    instruction = (
        f"The user sends a document with one gap, marked {marker}. Reply with exactly the text "
        "that belongs in the gap, whitespace included. Do not repeat the text around it. "
        "Add no code fence and no explanation."
    )
    messages = [message for message in base.messages if message.role == "system"]
    messages.append(Message("system", (Text(own_text(instruction)),)))
    messages += [message for message in base.messages if message.role != "system"]
    if gap.context.strip():
        messages.append(Message("user", (Text(f"Other files, only as context:\n{gap.context}"),)))
    messages.append(Message("user", (Text(gap.prefix + marker + gap.suffix),)))
    return replace(base, messages=tuple(messages), effort="none", infill=gap)


def clean_completion(answer: str, gap: Gap) -> str:
    """Returns what can be inserted as it is. Models add the rest even when told not to."""
    document = gap.prefix + gap.suffix
    answer = _without_fence(answer, document)
    answer = _without_markers(answer, document)
    answer = _without_repeated_prefix(answer, gap.prefix)
    return _without_repeated_suffix(answer, gap.suffix)


def _without_fence(answer: str, document: str) -> str:
    """Removes a code fence around the answer, and the prose around the fence."""
    fenced = _FENCED.match(answer)
    if fenced is None:
        return answer
    # In a document that has fences, a sentence and a fence may both belong there.
    if fenced["prose"] and "```" in document:
        return answer
    return fenced["code"]


def _without_markers(answer: str, document: str) -> str:
    """Removes markers, and all from an end-of-text token on, unless the document has them too."""

    def keep_if_in_document(marker: re.Match[str]) -> str:
        return marker[0] if marker[0] in document else ""

    for pattern in (_FILL_MARKER, _MARKER):
        answer = re.sub(pattern, keep_if_in_document, answer)
    end = _END_OF_TEXT.search(answer)
    if end and end[0] not in document:
        return answer[: end.start()]
    return answer


def _without_repeated_prefix(answer: str, prefix: str) -> str:
    """Removes a repeat of the last lines before the gap, or of the line that it is in."""
    gap_line = prefix.rpartition("\n")[2]
    shortest_repeat = 2 if _count_alphanumerics(gap_line) else 3
    stripped_answer = answer.lstrip()
    tail = prefix[-2 * len(answer) - 200 :]  # no more of it can be in the answer
    for line_start in re.finditer(r"^", tail, re.MULTILINE):
        before_gap = tail[line_start.start() :]
        if not stripped_answer.startswith(before_gap.lstrip()):
            continue
        repeats_gap_line = before_gap == gap_line and len(gap_line.strip()) >= shortest_repeat
        if repeats_gap_line or _count_alphanumerics(before_gap) >= _MIN_SURE_REPEAT:
            return stripped_answer.removeprefix(before_gap.lstrip())
    return answer.removeprefix(gap_line) if gap_line.isspace() else answer


def _without_repeated_suffix(answer: str, suffix: str) -> str:
    """Removes a repeat of the first lines after the gap, or of the rest of its line."""
    stripped_answer = answer.rstrip()
    head = suffix[: len(answer) + 200]  # no more of it can be in the answer
    gap_line_goes_on = bool(head.partition("\n")[0].strip())
    line_ends = list(re.finditer(r"(?<=\S)[ \t\r]*$", head, re.MULTILINE))
    for line_end in reversed(line_ends):
        after_gap = head[: line_end.start()]
        if gap_line_goes_on:
            repeat = after_gap.lstrip(" \t")
        else:
            # A later line is a repeat only at the same indentation: another `end` is new code.
            repeat = re.sub(r"\A\s*\n", "\n", after_gap)
        if not f"\n{stripped_answer}".endswith(repeat):
            continue
        if stripped_answer.endswith(after_gap):
            rest = stripped_answer.removesuffix(after_gap)
        else:
            rest = stripped_answer.removesuffix(repeat.lstrip("\n"))
        is_sure_repeat = _count_alphanumerics(after_gap) >= _MIN_SURE_REPEAT
        if is_sure_repeat or not _closes_something(after_gap, opened_in=rest):
            return rest.rstrip() if after_gap[0].isspace() else rest
    return answer


def _closes_something(ending: str, *, opened_in: str) -> bool:
    """Says whether `ending` closes a bracket, tag or quote that the other text leaves open.

    So in the answer `f(1)` before a `)`, the last bracket is no repeat.
    """
    opening_tags = {f"</{name}>": f"<{name}" for name in re.findall(r"</([\w.-]+)>", ending)}
    for closer, opener in (_OPENING_BRACKETS | opening_tags).items():
        if closer in ending and opened_in.count(opener) > opened_in.count(closer):
            return True
    return any(quote in ending and opened_in.count(quote) % 2 == 1 for quote in "\"'`")


def _count_alphanumerics(text: str) -> int:
    return sum(map(str.isalnum, text))
