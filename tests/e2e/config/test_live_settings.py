"""`geminibridge config`, and settings that change under a running bridge."""

import subprocess

from tests.support.bridge import FLASH, error_of, eventually, user

LITE = "gemini-3.5-flash-lite"


def warnings_of(bridge):
    return " ".join(bridge.http.get("/ui/api/status").json()["warnings"])


def model_of(response):
    return response.headers.get("x-geminibridge-model")


def test_edits_apply_without_a_restart(direct_bridge, upstream):
    bridge = direct_bridge(RATE_LIMIT_MAX_REQUESTS=None)
    file = bridge.own(".env")
    file.write_text(
        f"FLASH_MODEL={LITE}\nMAX_HISTORY_MESSAGES=2\nRATE_LIMIT_MAX_REQUESTS=900\nQUEUE_TIMEOUT=9"
    )
    eventually(lambda: "QUEUE_TIMEOUT has changed. Restart" in warnings_of(bridge))
    response = bridge.chat(model="gemini", messages=[user("a")] * 3)
    assert (model_of(response), response.headers["x-ratelimit-limit"]) == (LITE, "900")
    assert len(upstream.body["contents"]) == 2

    file.write_text(f"FLASH_MODEL={LITE}\nDAILY_BUDGET_USD=0")
    eventually(lambda: not warnings_of(bridge))
    for content, words in [
        ("FALLBACK_MODELS=nothing", "FALLBACK_MODELS"),
        ("DAILY_BUDGET_USD=five", "DAILY_BUDGET_USD"),
        ("A=1\nGEMINI_API_KEY=a\0b", "NUL"),
    ]:
        file.write_text(content)
        eventually(lambda words=words: words in warnings_of(bridge))
        assert error_of(bridge.chat()) == (429, "budget_exceeded")

    file.write_text(f"FLASH_MODEL={LITE}")
    eventually(lambda: not warnings_of(bridge))
    assert model_of(bridge.chat(model="gemini")) == LITE


def test_commands_tell_what_the_running_bridge_goes_by(new_bridge):
    bridge = new_bridge(BACKEND="gemini-api", MONTHLY_BUDGET_USD=50)
    (bridge.work / ".env").write_text("DAILY_BUDGET_USD=9")
    bridge.command("trust")
    bridge.start()
    elsewhere = new_bridge(GEMINIBRIDGE_HOME=bridge.state, BEARER_TOKEN=None)
    for name, rival in (("DAILY", bridge.work / ".env"), ("MONTHLY", "the environment")):
        stored = elsewhere.command("config", "set", f"{name}_BUDGET_USD", "1")
        assert (stored.returncode, f"is set in {rival}" in stored.stderr) == (1, True)
    assert elsewhere.command("config", "get", "DAILY_BUDGET_USD").stdout == "9\n"
    for command in ("status", "config list", "doctor"):
        done = elsewhere.command(*command.split())
        assert str(bridge.work / ".env") in done.stdout + done.stderr
    assert "does not open it" in elsewhere.command("token").stderr


def test_a_key_from_stdin_serves_at_once(new_bridge, upstream):
    bridge = new_bridge(BACKEND="gemini-api", GEMINI_API_KEY=None).start(ready=False)
    stored = subprocess.run(
        [*bridge.program, "config", "set", "gemini_api_key"],
        input="a-new-key\n",
        cwd=bridge.work,
        env=bridge.environment,
        text=True,
        capture_output=True,
        check=True,
    )
    assert "a-new-key" not in stored.stdout + stored.stderr
    assert bridge.chat().is_success
    assert upstream.last.headers["x-goog-api-key"] == "a-new-key"


def test_a_pinned_clients_chat_goes_to_one_model(bridge, upstream):
    token = bridge.command("client", "add", "pinned", "--model", LITE).stdout.strip()

    def post(path, **body):
        return bridge.http.post(path, json=body, headers={"Authorization": f"Bearer {token}"})

    for name in (FLASH, "llama3:8b"):
        assert model_of(post("/api/chat", model=name, messages=[user("Hi")])) == LITE
        contents = [{"parts": [{"text": "Hi"}]}]
        assert model_of(post(f"/v1beta/models/{name}:generateContent", contents=contents)) == LITE
    embedded = post("/v1/embeddings", model="gemini-embedding-2", input="Hi")
    assert model_of(embedded) == "gemini-embedding-2"
    assert "no model" in bridge.command("client", "set", "pinned", "--model", "oops").stderr
    bridge.command("client", "set", "pinned", "--model", "none")
    assert model_of(post("/api/chat", model=FLASH, messages=[user("Hi")])) == FLASH
