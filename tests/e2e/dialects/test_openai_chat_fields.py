"""Media, structured output, thinking and the other fields of a chat request."""

import pydantic
import pytest

from tests.support.bridge import FLASH, answer_of, chat_body, error_of, eventually, user
from tests.support.samples import PDF, PNG, PNG_PART, PNG_URL, WAV, called, response_part, result
from tests.support.upstream import Hold, says, thought

IMAGE = {"type": "image_url", "image_url": {"url": PNG_URL}}


def test_media_goes_inline_in_any_turn(sdk, upstream):
    document = {"type": "file", "file": {"file_data": f"data:application/pdf;base64,{PDF}"}}
    audio = {"type": "input_audio", "input_audio": {"data": WAV, "format": "wav"}}
    messages = [user([IMAGE, document]), called("a"), result("a", [IMAGE]), user([audio])]
    sdk.chat.completions.create(model="gemini", messages=messages)
    first, _, *later = [content["parts"] for content in upstream.body["contents"]]
    assert first == [PNG_PART, {"inlineData": {"mimeType": "application/pdf", "data": PDF}}]
    assert later == [
        [response_part("", parts=[PNG_PART])],
        [{"inlineData": {"mimeType": "audio/wav", "data": WAV}}],
    ]


def test_no_url_is_fetched_and_no_path_is_opened(cli_bridge, upstream, tmp_path):
    picture = tmp_path / "cat.png"
    picture.write_text(PNG)
    for address in (f"{upstream.url}/cat.png", picture.as_uri(), str(picture), "C:\\cat.png"):
        response = cli_bridge.chat([{"type": "image_url", "image_url": {"url": address}}])
        assert error_of(response) == (400, "invalid_request")
        assert "Send the data" in response.json()["error"]["message"]
    assert not upstream.received


class Stop(pydantic.BaseModel):
    city: str
    nights: int | None


class Trip(pydantic.BaseModel):
    stops: list[Stop]


def test_parse_with_a_nested_model(sdk, upstream):
    upstream.reply(says('{"stops": [{"city": "Oslo",', ' "nights": 2}]}'))
    completion = sdk.chat.completions.parse(
        model="gemini", messages=[user("Plan")], response_format=Trip
    )
    assert completion.choices[0].message.parsed == Trip(stops=[Stop(city="Oslo", nights=2)])
    config = upstream.body["generationConfig"]
    assert config["responseMimeType"] == "application/json"
    assert config["responseJsonSchema"]["properties"]["stops"]["items"] == {"$ref": "#/$defs/Stop"}


def test_json_object(bridge, upstream):
    bridge.chat(response_format={"type": "json_object"})
    assert upstream.body["generationConfig"]["responseMimeType"] == "application/json"
    assert "responseJsonSchema" not in upstream.body["generationConfig"]


@pytest.mark.parametrize(
    ("model", "effort", "setting"),
    [
        (FLASH, "none", {"thinkingLevel": "low"}),
        (FLASH, "medium", {"thinkingLevel": "medium"}),
        ("gemini-3.5-flash-lite", "none", {"thinkingLevel": "minimal"}),
        ("gemini-4-neon", "xhigh", {"thinkingLevel": "xhigh"}),
        ("gemini-4-carbon", "xhigh", {"thinkingLevel": "high"}),
        ("gemini-3.6-flash", "none", {"thinkingLevel": "minimal"}),
        ("gemini-3.1-flash-lite", "medium", {"thinkingLevel": "medium"}),
        ("gemini-pro-latest", "low", {"thinkingLevel": "low"}),
        ("gemini-2.5-pro", "low", {"thinkingLevel": "low"}),
        ("gemini-2.5-flash", "none", {"thinkingLevel": "minimal"}),
        ("gemini-2.5-flash-lite", "low", {"thinkingBudget": 1024}),
        ("gemini-2.5-flash-lite", "none", {"thinkingBudget": 0, "includeThoughts": False}),
    ],
)
def test_effort_is_mapped_to_what_the_family_accepts(bridge, upstream, model, effort, setting):
    assert answer_of(bridge.chat(model=model, reasoning_effort=effort))
    sent = upstream.body["generationConfig"]["thinkingConfig"]
    assert sent == {"includeThoughts": True, **setting}


def test_thoughts_stay_out_of_the_content(sdk, upstream):
    upstream.always = says(
        thought("Let me see."), "Four", thoughtsTokenCount=20, cachedContentTokenCount=5
    )
    request = {"model": "gemini", "messages": [user("2+2")]}
    whole = sdk.chat.completions.create(**request)
    assert whole.choices[0].message.content == "Four"
    assert whole.choices[0].message.reasoning_content.strip() == "Let me see."
    assert (whole.usage.completion_tokens, whole.usage.total_tokens) == (23, 30)
    assert whole.usage.completion_tokens_details.reasoning_tokens == 20
    assert whole.usage.prompt_tokens_details.cached_tokens == 5
    deltas = [each.choices[0].delta for each in sdk.chat.completions.create(**request, stream=True)]
    assert "".join(delta.content or "" for delta in deltas) == "Four"
    assert deltas[1].reasoning_content.strip() == "Let me see."


def test_tuning_is_passed_on_or_ignored(bridge, upstream):
    knobs = {"seed": 7, "presence_penalty": 0.5, "frequency_penalty": -1, "logit_bias": {"1": 5}}
    bridge.chat(max_completion_tokens=10**6, **knobs)
    assert upstream.body["generationConfig"] == {
        "maxOutputTokens": 65536,
        "seed": 7,
        "thinkingConfig": {"includeThoughts": True},
    }
    assert answer_of(bridge.chat(model="gemini-4-neon", **knobs))
    assert upstream.body["generationConfig"].keys() == {"seed", "thinkingConfig"}


def test_more_stop_sequences_than_google_takes_still_stop(bridge, upstream):
    upstream.reply(says("one S", "IX two", Hold()))
    assert answer_of(bridge.chat(stop=[*"12345", "SIX"])) == "one "
    eventually(lambda: upstream.last.hung_up)


@pytest.mark.parametrize(
    ("field", "value"),
    [
        ("logprobs", True),
        ("audio", {"voice": "alloy"}),
        ("modalities", ["text", "audio"]),
    ],
)
def test_what_would_change_the_meaning_is_refused_by_name(bridge, field, value):
    error = bridge.chat(**{field: value}).json()["error"]
    assert error["param"] == field
    assert error["message"].startswith(f"{field} is not supported")


def test_each_choice_takes_its_own_slot(sdk, bridge, upstream):
    upstream.reply(says("A"), says("B"))
    completion = sdk.chat.completions.create(model="gemini", messages=[user("Hi")], n=2)
    assert [choice.index for choice in completion.choices] == [0, 1]
    assert {choice.message.content for choice in completion.choices} == {"A", "B"}
    assert completion.usage.total_tokens == 20
    upstream.always = says(Hold())
    with bridge.begin(chat_body(n=7)):
        eventually(lambda: len(upstream.received) == 2 + 4)
        assert (bridge.queue["active_requests"], bridge.queue["queued_requests"]) == (4, 0)


@pytest.mark.filterwarnings("ignore:deprecated")  # the SDK frowns on this whole route
def test_completions_with_a_list_echo_and_n(sdk, upstream):
    completion = sdk.completions.create(
        model="gemini", prompt=["A:", "B:"], n=2, echo=True, stop=" "
    )
    assert [choice.text for choice in completion.choices] == ["A:Hello"] * 2 + ["B:Hello"] * 2
    assert len(upstream.received) == 4


def test_fill_in_the_middle_returns_only_the_missing_text(bridge, upstream):
    upstream.always = says("``", "`python\n  a +", " b\n`", "``\n")
    body = {"model": "gemini-3.5-flash-lite", "prompt": "return", "suffix": "\n# end"}
    assert bridge.http.post("/completions", json=body).json()["choices"][0]["text"] == "  a + b"
    assert upstream.body["contents"][0]["parts"] == [{"text": "return<FILL_HERE>\n# end"}]
    assert upstream.body["generationConfig"]["thinkingConfig"]["thinkingLevel"] == "minimal"


@pytest.mark.filterwarnings("ignore:deprecated")  # the SDK frowns on this whole route
def test_completions_stream(sdk):
    # The SDK's type demands a finish_reason in every chunk, which OpenAI does not send either.
    lenient = sdk.copy(_extra_kwargs={"_strict_response_validation": False})
    chunks = [
        c.choices[0] for c in lenient.completions.create(model=FLASH, prompt="A", stream=True)
    ]
    assert [(chunk.text, chunk.finish_reason) for chunk in chunks] == [
        ("", None),
        ("Hello", None),
        (" there.", None),
        ("", "stop"),
    ]
