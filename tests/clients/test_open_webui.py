"""Open WebUI's server, driven through the API that its own page uses."""

import httpx
import pytest

from geminibridge.demo import LABEL, demo_picture
from tests.clients.programs import WEBUI
from tests.clients.reading import embedded, said
from tests.standin.replies import demo_answer, inline
from tests.support.bridge import FLASH, answer_of, chat_body, events_in, eventually
from tests.support.servers import listening, spare_port
from tests.support.upstream import says


@pytest.fixture
def webui(desk, settings_for):
    port = spare_port()
    serve = f"exec {WEBUI}/bin/open-webui serve --host 127.0.0.1 --port {port}"
    command = ["bash", "-ec", settings_for("open-webui") + serve]
    environment = desk.environment | {
        "DATA_DIR": str(desk.home),
        "STATIC_DIR": str(desk.home / "static"),
    }
    with (
        listening(command, port, desk.work, environment, 180),
        httpx.Client(base_url=f"http://127.0.0.1:{port}/api", timeout=120, trust_env=False) as http,
    ):
        account = {"name": "Ada", "email": "ada@example.com", "password": "made-up-password"}
        token = http.post("/v1/auths/signup", json=account).raise_for_status().json()["token"]
        http.headers["authorization"] = f"Bearer {token}"
        yield http


def test_a_chat_then_a_large_upload_and_a_chat_about_it(webui, upstream):
    assert FLASH in [model["id"] for model in webui.get("/models").json()["data"]]
    streamed = webui.post("/chat/completions", json=chat_body(model=FLASH, stream=True))
    deltas = [choice["delta"] for each in events_in(streamed)[:-1] for choice in each["choices"]]
    assert "".join(delta.get("content") or "" for delta in deltas) == "Hello there."
    assert said(upstream.last) == ["Hi"]

    paragraphs = [f"Rule {number}." + " Feed the otters." * 50 for number in range(400)]
    upload = {"file": ("rules.txt", "\n\n".join(paragraphs), "text/plain")}
    file = webui.post("/v1/files/", files=upload).raise_for_status().json()["id"]

    def status():
        return webui.get(f"/v1/files/{file}/process/status").json()["status"]

    eventually(lambda: status() in ("completed", "failed"), 120)
    assert status() == "completed"
    assert sorted(embedded(upstream)) == sorted(paragraphs)

    upstream.reply(says('{"queries": ["feeding rules"]}'))  # it first asks what to search for
    about = chat_body("Who is fed?", model=FLASH, files=[{"type": "file", "id": file}])
    assert answer_of(webui.post("/chat/completions", json=about)) == "Hello there."
    assert embedded(upstream)[-1] == "feeding rules"
    assert b"Feed the otters." in upstream.last.raw


def test_a_picture_read_aloud_and_dictation(webui, upstream):
    upstream.always = demo_answer
    (drawn,) = webui.post("/v1/images/generations", json={"prompt": "An otter"}).json()
    assert webui.get(drawn["url"].removeprefix("/api")).content == demo_picture()
    assert said(upstream.last) == ["An otter"]

    spoken = webui.post("/v1/audio/speech", json={"input": "Hello", "voice": "alloy"})
    assert spoken.content[:2] == b"\xff\xf3"
    assert said(upstream.last) == ["Hello"]

    recording = {"file": ("recording.mp3", spoken.content, "audio/mpeg")}
    assert webui.post("/v1/audio/transcriptions", files=recording).json()["text"] == LABEL
    assert upstream.body["contents"][0]["parts"] == [inline("audio/mpeg", spoken.content)]
