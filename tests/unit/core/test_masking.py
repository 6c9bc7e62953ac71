"""Masking and restoring, in process. Every secret here is made up at run time."""

import asyncio
import json
import random
from dataclasses import replace
from urllib.parse import quote

import pytest
from hypothesis import given
from hypothesis import strategies as st

from geminibridge.core.conversation import JsonOutput, Message, Text, ToolCall, ToolResult
from geminibridge.core.errors import DamagedPlaceholder, InvalidRequest
from geminibridge.core.events import Citation, Source, Sources, TextDelta
from geminibridge.detection.finder import find_secrets
from geminibridge.policy.masking.echoes import Echoes
from geminibridge.policy.masking.masker import Masker
from geminibridge.policy.masking.placeholders import PLACEHOLDER, placeholder_for
from geminibridge.policy.masking.restorer import RestoringStream
from geminibridge.policy.masking.vault import CachedFinder, Vault
from tests.support import made_up_secrets as made_up
from tests.support.scripted_core import CALLER, FLASH, Core, ask

DICE = random.Random(2)
SECRET = made_up.value_for("ALNUM", DICE)
ENV = f"API_TOKEN={SECRET}\nPOSTGRES_PASSWORD=postgres\n"
STRONG, WEAK = (placeholder_for(value, b"key") for value in (SECRET, "postgres"))


def chat(*texts, **fields):
    roles = ("user", "assistant")
    messages = (Message(roles[at % 2], (Text(text),)) for at, text in enumerate(texts))
    return replace(ask(**fields), messages=tuple(messages))


def mask(vault, text):
    masker = Masker(vault, [CachedFinder(find_secrets)], lambda: b"key")
    return masker.mask(chat(text)).messages[0].text


def sent(core):
    return [message.text for message in core.provider.conversations[-1].messages]


PIECES = st.one_of(
    st.text(max_size=8),
    st.sampled_from([ENV, SECRET, STRONG, WEAK, STRONG[:20], "S", "SECRET_", "\n", "postgres"]),
    st.sampled_from([*made_up.vendor_keys(DICE), made_up.private_key(DICE, 130)[0]]),
    st.sampled_from([made_up.filled(f["text"], DICE)[0] for f in made_up.secret_files("tuned")]),
)


@given(st.lists(PIECES, max_size=8).map("".join), st.lists(st.integers(0, 40), min_size=1))
def test_text_is_identical_after_masking_and_restoring_in_any_chunks(text, sizes):
    vault = Vault(Echoes(lambda: b"key"))
    rest, stream, restored = mask(vault, text), RestoringStream(vault), ""
    for size in sizes * 20:
        restored += stream.feed(rest[:size])
        rest = rest[size:]
    assert restored + stream.feed(rest) + stream.flush() == text


def test_only_what_could_become_a_placeholder_is_held_back():
    mask(vault := Vault(Echoes(lambda: b"key")), ENV)
    stream = RestoringStream(vault)
    pieces = ["Use SECRET_KEY, SEC", "RET_MASKED_", "zz or ", STRONG[:-1], "S", "."]
    passed = ["Use SECRET_KEY, ", "", "SECRET_MASKED_zz or ", "", SECRET, "."]
    assert [stream.feed(piece) for piece in pieces] == passed


async def test_a_recognised_value_is_hunted_and_a_weak_one_is_not():
    core = Core()
    await core.text(chat(f"Is x{SECRET}x in postgres?", "Where?", ENV))
    masked_file = f"API_TOKEN={STRONG}\nPOSTGRES_PASSWORD={WEAK}\n"
    assert sent(core) == [f"Is x{STRONG}x in postgres?", "Where?", masked_file]
    await core.text(chat(f"After a compaction: {SECRET}"))
    assert sent(core) == [f"After a compaction: {STRONG}"]


async def test_what_was_restored_returns_as_the_model_wrote_it():
    core, written = Core(), f"Type {WEAK} into postgres, then {STRONG}."
    core.script(FLASH, [written[:12], written[12:]])
    answer = await core.text(chat(ENV), streamed=True)
    assert answer == f"Type postgres into postgres, then {SECRET}."
    await core.text(chat(ENV, answer + "\n", "And?"))
    assert sent(core)[1] == written + "\n"


async def test_a_value_is_restored_only_to_a_client_that_has_sent_it():
    core, other = Core(), replace(CALLER, client_id="other")
    core.provider.always = [STRONG]
    assert await core.text(chat(ENV)) == SECRET
    assert await core.text(chat(f"Say {STRONG}"), caller=other) == STRONG
    assert sent(core) == [f"Say {STRONG}"]


def write(text):
    return ToolCall("", "write", {"lines": [f"API_TOKEN={text}"]})


@pytest.mark.parametrize("streamed", [False, True])
@pytest.mark.parametrize(
    "damaged",
    [
        STRONG[:-3],
        STRONG[:20],
        STRONG.lower(),
        STRONG.replace("_", "\\_"),
        STRONG.replace("_", "-"),
        STRONG[14:26],
        STRONG[7:],
        STRONG[:20] + STRONG[21:],
        "SECRET_MASKED",
        STRONG + "_USE_AS_IS",
        placeholder_for("another", b"key"),
    ],
)
async def test_a_bad_placeholder_never_reaches_a_tool(damaged, streamed):
    core = Core()
    core.script(FLASH, ["On it.", write("fine"), write(damaged)], [write(STRONG)])
    events = await core.events(chat(ENV), streamed=streamed)
    assert [event for event in events if isinstance(event, ToolCall)] == [write(SECRET)]

    core.provider.always = [write(damaged)]
    with pytest.raises(DamagedPlaceholder):
        await core.events(chat(ENV, f"It is {damaged}", "Go on."), streamed=streamed)
    assert len(core.provider.asked) == 2 + 3


@pytest.mark.parametrize("text", [STRONG[:20], placeholder_for("another", b"key")])
async def test_such_text_from_the_client_itself_is_ordinary(text):
    core = Core()
    core.script(FLASH, [write(text)])
    assert (await core.events(chat(f"{ENV}Write {text}")))[0] == write(text)
    assert sent(core)[0].endswith(text)


async def test_a_placeholder_that_was_let_out_in_text_is_not_the_clients_own_in_a_summary():
    core = Core()
    core.script(FLASH, [f"The token is {STRONG}."])
    summary = await core.text(chat("Sum it up."))
    core.provider.always = [write(STRONG)]
    with pytest.raises(DamagedPlaceholder):
        await core.events(chat(summary))


async def test_a_known_value_is_found_as_json_or_an_address_spells_it():
    value = f"{SECRET}/é&"
    core = Core()
    escaped = json.dumps(value).replace("/", "\\/")
    await core.text(chat(f'password = "{value}"', f"{escaped} {quote(value, safe='')}", "So?"))
    assert SECRET not in "".join(sent(core))


async def test_a_field_of_a_call_is_judged_by_its_name():
    core, call = Core(), ToolCall("1", "login", {"user": "me", "auth": {"password": SECRET}})
    turns = (Message("assistant", (call,)), Message("tool", (ToolResult("1", "login", "ok"),)))
    await core.text(replace(ask(), messages=(*ask().messages, *turns)))
    (masked,) = core.provider.conversations[0].messages[1].calls
    assert masked.arguments == {"user": "me", "auth": {"password": STRONG}}


async def test_json_stays_valid_and_citations_stay_on_their_words():
    core, value = Core(), SECRET + '"\\n'
    file = f"password = '{value}'"
    placeholder = placeholder_for(value, b"key")
    core.script(FLASH, [json.dumps({"a": placeholder})])
    assert json.loads(await core.text(chat(file, json_output=JsonOutput()))) == {"a": value}

    text = f"{placeholder} has leaked."
    cited = Citation(Source("https://a.example", ""), text.index("has"), len(text))
    core.script(FLASH, [text, Sources((), (), (cited,))])
    *deltas, sources, _ = await core.events(chat(file))
    answer = "".join(delta.text for delta in deltas if isinstance(delta, TextDelta))
    assert answer[sources.citations[0].start : sources.citations[0].end] == "has leaked."


async def test_memory_is_bounded_and_what_does_not_fit_is_not_sent():
    dice = random.Random(6)

    def dump(count):
        return "".join(f"API_TOKEN={made_up.letters(dice, 32)}\n" for _ in range(count))

    core = Core()
    agent = replace(CALLER, client_id="agent")
    with pytest.raises(InvalidRequest, match="more secrets than the bridge can mask"):
        await core.text(chat(dump(4000)), caller=agent)
    assert not core.provider.asked
    core.provider.always = [STRONG]
    assert await core.text(chat(ENV), caller=agent) == SECRET
    await asyncio.gather(*(core.text(chat(dump(3000)), caller=agent) for _ in range(3)))
    assert PLACEHOLDER.fullmatch(await core.text(caller=agent))
