"""Pictures, speech and transcription, through OpenAI's SDK."""

import base64
import io
import wave
from concurrent.futures import ThreadPoolExecutor

import httpx
import pytest
import soundfile

from geminibridge.demo import demo_picture, demo_sound
from tests.standin.loopback import Reply
from tests.standin.replies import chunk, demo_answer, inline, refusal
from tests.support.bridge import FLASH, answer_of, error_of, user
from tests.support.upstream import Hold, copying_placeholders, says, text

PNG, SOUND = demo_picture(), demo_sound()
ENCODED = base64.b64encode(PNG).decode()
PAINTER = "gemini-nano-banana-2.1"
DRAWN = Reply(
    [
        chunk(inline("image/png", b"draft") | {"thought": True}),
        chunk(inline("image/png", PNG) | {"thoughtSignature": "c2ln"}, finish="STOP"),
    ]
)
WEBM = b"\x1a\x45\xdf\xa3canary-recording"
SPEECH, TRANSCRIPTIONS = "/v1/audio/speech", "/v1/audio/transcriptions"


def samples(data, **ending):
    return chunk(inline("audio/L16;codec=pcm;rate=24000", data), **ending)


def test_pictures_are_made_and_edited(sdk, upstream):
    upstream.always = DRAWN
    made = sdk.images.generate(prompt="An otter", model="dall-e-3", n=2, size="1792x1024")
    assert [each.b64_json for each in made.data] == [ENCODED] * 2
    assert (len(upstream.received), PAINTER in upstream.last.target) == (2, True)
    assert upstream.body["generationConfig"] == {
        "responseModalities": ["TEXT", "IMAGE"],
        "imageConfig": {"aspectRatio": "16:9"},
    }
    files = [("a.png", PNG), ("b", PNG + b"!")]
    assert sdk.images.edit(image=files, prompt="Bluer", n=1).data[0].b64_json == ENCODED
    assert upstream.body["contents"][0]["parts"] == [
        {"text": "Bluer"},
        *(inline("image/png", data) for _, data in files),
    ]


def test_googles_options_and_search_add_to_a_pictures_shape(sdk, upstream):
    upstream.always = DRAWN
    larger = {"google": {"image_config": {"image_size": "2K"}}}
    sdk.images.generate(prompt="Hi", model="dall-e-3:search", size="1792x1024", extra_body=larger)
    shape = upstream.body["generationConfig"]["imageConfig"]
    assert shape == {"aspectRatio": "16:9", "imageSize": "2K"}
    assert (PAINTER in upstream.last.target, upstream.body["tools"][0]) == (
        True,
        {"googleSearch": {}},
    )


def test_a_forbidden_picture_tool_draws_nothing(sdk, upstream):
    asked = {"model": "gemini", "input": "Hi", "tools": [{"type": "image_generation"}]}
    assert sdk.responses.create(**asked, tool_choice="none").output_text == "Hello there."
    assert PAINTER not in upstream.last.target


def test_no_picture_is_an_error_that_says_why(bridge, upstream):
    def draw(**fields):
        return bridge.http.post("/v1/images/generations", json={"prompt": "Hi", **fields})

    upstream.reply(says("I cannot."), says(finish="IMAGE_SAFETY"))
    assert "I cannot." in draw().json()["error"]["message"]
    assert error_of(draw()) == (400, "content_policy_violation")
    assert "making pictures" in draw(model="gemini-3.8-flash").text
    assert draw(size="big").json()["error"]["param"] == "size"
    files = {"image": PNG, "mask": PNG}
    assert "mask" in bridge.http.post("/v1/images/edits", data={"prompt": "Hi"}, files=files).text
    broken = {"content-type": "multipart/form-data; boundary=x"}
    assert bridge.http.post("/v1/images/edits", content=b"--x", headers=broken).status_code == 400
    assert len(upstream.received) == 2


def test_a_picture_in_each_dialect_goes_back_with_its_signature(sdk, llama, bridge, upstream):
    upstream.always = DRAWN
    asked = [user("Draw")]
    said = sdk.chat.completions.create(model=PAINTER, messages=asked).choices[0].message
    url = f"data:image/png;base64,{ENCODED}"
    assert said.images == [{"type": "image_url", "image_url": {"url": url}}]
    assert len(upstream.received) == 1
    sdk.chat.completions.create(model=PAINTER, messages=[*asked, said, user("Bluer")])
    signed = [inline("image/png", PNG) | {"thoughtSignature": "c2ln"}]
    assert upstream.body["contents"][1]["parts"] == signed

    drawing = {"model": "gpt-5", "tools": [{"type": "image_generation"}]}
    with sdk.responses.stream(**drawing, input="Draw") as stream:
        response = stream.get_final_response()
    assert [(each.type, each.result) for each in response.output] == [
        ("image_generation_call", ENCODED)
    ]
    sdk.responses.create(**drawing, input="Bluer", previous_response_id=response.id)
    assert upstream.body["contents"][1]["parts"] == signed

    whole = {"model": PAINTER, "messages": asked, "stream": False}
    assert bridge.http.post("/api/chat", json=whole).json()["message"]["images"] == [ENCODED]
    assert llama.generate(PAINTER, "Draw").image == ENCODED
    refused = bridge.http.post("/v1/messages", json={"model": PAINTER, "messages": asked})
    assert (refused.is_error, "no place" in refused.text) == (True, True)


def test_speech_in_each_format(sdk, upstream):
    upstream.always = Reply([samples(SOUND[:1001]), samples(SOUND[1001:], finish="STOP")])
    asked = {"model": "tts-1", "input": "Hello", "voice": "onyx"}
    assert (
        sdk.audio.speech.create(**asked, response_format="pcm", instructions="Calm").content
        == SOUND
    )
    assert upstream.body["contents"][0]["parts"] == [
        {"text": "Hello", "speechMetadata": {"style": "Calm"}}
    ]
    assert upstream.body["generationConfig"]["speechConfig"] == {"voiceConfig": {"voice": "Charon"}}
    whole = sdk.audio.speech.create(**asked, response_format="wav").content
    with wave.open(io.BytesIO(whole)) as file:
        assert (file.getframerate(), file.readframes(len(SOUND))) == (24000, SOUND)
    mp3 = sdk.audio.speech.create(**asked).content
    assert mp3[:2] == b"\xff\xf3"
    assert len(mp3) / 12_000 == pytest.approx(len(SOUND) / 48_000, abs=0.2)

    upstream.reply(Reply([chunk(inline("audio/wav", whole), finish="STOP")]))
    assert sdk.audio.speech.create(**asked, response_format="pcm").content == SOUND


@pytest.mark.parametrize(("kind", "codec"), [("flac", "PCM_16"), ("opus", "OPUS")])
def test_speech_as_a_whole_file(sdk, bridge, upstream, kind, codec):
    upstream.always = Reply([samples(SOUND[:1001]), samples(SOUND[1001:], finish="STOP")])
    made = sdk.audio.speech.create(model="tts-1", input="Hi", voice="onyx", response_format=kind)
    with soundfile.SoundFile(io.BytesIO(made.content)) as file:
        assert (file.subtype, file.samplerate, file.frames) == (codec, 24000, len(SOUND) // 2)
        assert kind == "opus" or bytes(file.buffer_read(dtype="int16")) == SOUND
    upstream.reply(Reply([samples(SOUND, finish="MAX_TOKENS")]))
    cut = bridge.http.post(SPEECH, json={"input": "Hi", "response_format": kind})
    assert error_of(cut) == (500, "model_error")


def test_speech_streams_and_a_cut_is_never_a_whole_answer(cli_bridge, upstream):
    hold, asked = Hold(), {"input": "Hello", "response_format": "pcm"}
    upstream.reply(Reply([samples(b"abcd"), hold, samples(b"ef", finish="MAX_TOKENS")]))
    with cli_bridge.http.stream("POST", SPEECH, json=asked) as response:
        pieces = response.iter_raw()
        assert next(pieces) == b"abcd"
        hold.release()
        with pytest.raises(httpx.RemoteProtocolError):
            list(pieces)
    assert cli_bridge.log_of(response)["error"] == "model_error"
    upstream.reply(says("I would sooner write."))
    assert "no sound" in cli_bridge.http.post(SPEECH, json=asked).text
    assert "mp3" in cli_bridge.http.post(SPEECH, json=asked | {"response_format": "aac"}).text


def test_a_transcript_in_each_format(sdk, bridge, upstream):
    times = [("Hello", None, "0.4s"), ("there.", "0.5s", "1s"), ("A<b", "3661.25s", "3662s")]
    words = [{"word": w, "startOffset": start, "endOffset": end} for w, start, end in times]
    heard = {"text": "Hello there. A<b", "words": words}
    upstream.always = Reply([chunk({"audioTranscription": heard}, finish="STOP")])

    def transcript(kind, **more):
        return sdk.audio.transcriptions.create(
            file=("blob", WEBM), model="whisper-1", response_format=kind, **more
        )

    assert transcript("json", language="en", prompt="Ada, otter").text == heard["text"]
    assert upstream.body["contents"][0]["parts"] == [inline("audio/webm", WEBM)]
    assert upstream.body["generationConfig"] == {
        "audioTranscriptionConfig": {"languageCodes": ["en"], "customVocabulary": ["Ada", "otter"]}
    }
    assert transcript("text") == "Hello there. A<b\n"
    assert transcript("srt") == (
        "1\n00:00:00,000 --> 00:00:01,000\nHello there.\n\n"
        "2\n01:01:01,250 --> 01:01:02,000\nA<b\n\n"
    )
    assert transcript("vtt").endswith("01:01:01.250 --> 01:01:02.000\nA&lt;b\n\n")
    verbose = transcript("verbose_json", timestamp_granularities=["word"])
    assert (len(verbose.segments), verbose.words[1].start, verbose.duration) == (2, 0.5, 3662)
    assert not bridge.files_holding("canary-recording")


def test_hints_and_a_part_that_has_only_words(sdk, upstream):
    words = [{"word": "Hello", "endOffset": "1s"}, {"word": "Ada.", "endOffset": "2s"}]
    upstream.always = Reply([chunk({"audioTranscription": {"words": words}}, finish="STOP")])
    asked = {"file": ("blob", WEBM), "model": "gpt-transcribe", "prompt": "otter"}
    hints = {"keywords": ["Lovelace, Ada"], "languages": ["en", "de"]}
    assert sdk.audio.transcriptions.create(**asked, **hints).text == "Hello Ada."
    assert upstream.body["generationConfig"]["audioTranscriptionConfig"] == {
        "languageCodes": ["en", "de"],
        "customVocabulary": ["Lovelace, Ada", "otter"],
    }
    assert "Hello Ada." in sdk.audio.transcriptions.create(**asked, **hints, response_format="srt")
    sdk.audio.transcriptions.create(**asked | {"model": "gemini"}, **hints)
    assert "Lovelace, Ada" in str(upstream.body["systemInstruction"])


def test_a_translation_is_asked_of_a_chat_model(sdk, bridge, upstream):
    with pytest.deprecated_call():  # by OpenAI
        made = sdk.audio.translations.create(file=("blob", WEBM), model="whisper-1", prompt="Ada")
    assert (made.text, FLASH in upstream.last.target) == ("Hello there.", True)
    assert "into English" in str(upstream.body["systemInstruction"])
    assert upstream.body["contents"][0]["parts"] == [inline("audio/webm", WEBM)]
    for fields in ({"response_format": "srt"}, {"model": "gemini-3.5-transcribe"}):
        refused = bridge.http.post("/v1/audio/translations", data=fields, files={"file": WEBM})
        assert refused.status_code == 400
    assert len(upstream.received) == 1


def test_timestamps_are_never_made_up_and_a_chat_model_stands_in(bridge, upstream):
    def transcribe(file=WEBM, **fields):
        return bridge.http.post(TRANSCRIPTIONS, data=fields, files={"file": file})

    assert "no timestamps" in transcribe(response_format="srt").text
    assert "timestamps" in transcribe(model="gemini", response_format="vtt").text
    assert transcribe(PNG).json()["error"]["param"] == "file"
    upstream.reply(says(), refusal(404, "It is not supported for generateContent."))
    assert transcribe().json()["text"] == ""
    assert transcribe(language="de").json()["text"] == "Hello there."
    assert "The language is de" in str(upstream.body["systemInstruction"])
    half_timed = {"text": "Hello there", "words": [{"word": "Hello", "endOffset": "1s"}]}
    upstream.reply(Reply([chunk({"audioTranscription": half_timed}, finish="STOP")]))
    assert "no timestamps" in transcribe(response_format="srt").text


def test_a_recording_is_known_by_its_first_bytes(bridge, upstream):
    starts = {b"\xff\xf1": "audio/aac", b"\xff\xfb": "audio/mpeg", b"fLaC": "audio/flac"}
    for start, kind in starts.items():
        assert bridge.http.post(TRANSCRIPTIONS, files={"file": start + bytes(20)}).is_success
        assert upstream.body["contents"][0]["parts"] == [inline(kind, start + bytes(20))]


def test_an_upload_obeys_the_body_limit_and_a_picture_the_caps(direct_bridge, upstream):
    bridge = direct_bridge(MAX_BODY_BYTES=2000, DAILY_BUDGET_USD=0.03)
    assert bridge.http.post(TRANSCRIPTIONS, files={"file": WEBM * 200}).status_code == 413
    upstream.reply(DRAWN)
    assert answer_of(bridge.chat(model=PAINTER)) == ""
    assert error_of(bridge.http.post(SPEECH, json={"input": "Hi"})) == (429, "budget_exceeded")


def test_the_demo_shows_each_ability_and_doctor_tries_each(new_bridge, upstream):
    demo = new_bridge(BACKEND="gemini-api", GEMINI_API_KEY=None).start("--demo")
    drawn = demo.http.post("/v1/images/generations", json={"prompt": "Hi"}).json()["data"][0]
    assert (drawn["b64_json"], "demo" in drawn["revised_prompt"]) == (ENCODED, True)
    assert demo.http.post(SPEECH, json={"input": "Hi", "response_format": "pcm"}).content == SOUND
    assert "demo" in demo.http.post(TRANSCRIPTIONS, files={"file": WEBM}).json()["text"]
    assert "[A demo source]" in answer_of(demo.chat(model="gemini:search"))

    upstream.always = copying_placeholders(demo_answer)
    abilities = ("search", "pictures", "speech", "transcription")
    flags = [f"--also={each}" for each in abilities]
    report = new_bridge(BACKEND="gemini-api").command("doctor", *flags)
    assert report.returncode == 0, report.stdout
    assert all(f"Live {each}" in report.stdout for each in abilities)


def test_five_large_pictures_do_not_pass_for_a_frozen_worker(cli_bridge, upstream):
    upstream.always = Reply([chunk(inline("image/png", bytes(20_000_000)), finish="STOP")])
    with ThreadPoolExecutor(5) as pool:
        answers = pool.map(lambda _: cli_bridge.chat(model=PAINTER), range(5))
        assert [len(each.content) > 26_000_000 for each in answers] == [True] * 5
    assert len(upstream.received) == 5


def test_a_form_loses_no_file(bridge, upstream):
    upstream.reply(DRAWN)
    files = [("image", ("http://[a.png", PNG, "")), ("image[]", PNG)]
    assert bridge.http.post("/v1/images/edits", data={"prompt": "Hi"}, files=files).is_success
    assert upstream.body["contents"][0]["parts"][1:] == [inline("image/png", PNG)] * 2


def test_a_picture_that_is_paid_for_outlasts_a_sibling_that_is_not_drawn(bridge, upstream):
    upstream.reply(says(text("No.")), says(chunk(inline("image/png", demo_picture()))))
    made = bridge.http.post("/v1/images/generations", json={"prompt": "Hi", "n": 2})
    assert [each["b64_json"] for each in made.json()["data"]] == [ENCODED]
    assert "Only 1 of 2 pictures were drawn." in bridge.http.get("/ui/api/status").text
